"""One species' moves, each with a factor that depends on the densities and the time."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._chain.chain import Chain
from .._chain.routes import AbstractRoutes
from .._chain.stencil import density_stencil
from .._schemes.scharfetter_gummel import bernoulli, uphill_bernoulli

# By move, in the pieces that the routes loop over best.
ByMove = list[Float[Array, "*slots cells"]]

# A drift goes on where the motility vanishes, as the limit of a Peclet number that grows.
_LEAST_MOTILITY, _STEEPEST = 1e-6, 60.0


class Setting(NamedTuple):
    """What a species' moves depend on, by cell. None is no effect."""

    motility: Array | None = None
    potential: Array | None = None
    vacancy: Array | None = None  # 1 - total / capacity


class Chances(NamedTuple):
    """In one step, before crowding at the destination."""

    out: ByMove  # of each move
    back: ByMove  # what the opposite move brings, for each unit of density at its start
    taken: Array | None  # by a Dirichlet wall, after crowding there
    given: Array | None  # by walls and sources, as a density

    @property
    def leaving(self) -> Array:
        return total(self.out if self.taken is None else [*self.out, self.taken])


class Modulation(eqx.Module):
    routes: AbstractRoutes
    out: ByMove
    back: ByMove
    # Each edge as a conductance, a rise in potential along it, and a drift's Peclet number.
    edges: tuple[ByMove, ByMove | None, ByMove | None] | None
    dirichlet: Float[Array, "2 cells"] | None
    supply: Float[Array, " cells"] | None  # the other births, if they need room
    inside: Bool[Array, " cells"] | None

    @classmethod
    @eqx.filter_jit
    def of(
        cls, chain: Chain, has_potential: bool, has_motility: bool, crowded: bool
    ) -> "Modulation":
        transitions, problem = chain.transitions, chain.problem
        cells, routes, walls = transitions.cells, transitions.routes, transitions.dirichlet
        out, back, edges = (
            routes.split(transitions.moving),
            density_stencil(transitions).pulls,
            None,
        )
        carried = has_motility and problem.drift is not None
        if has_potential and transitions.balanced:
            edges = out, None, None
        elif has_potential or carried:
            conductances, peclets = map(list, zip(*map(_unfitted, out, back), strict=True))
            edges = conductances, [-each for each in peclets], None
            if carried:
                own = jnp.zeros(cells.count)
                own += 0 if problem.potential is None else cells.average(problem.potential)
                rises = [there - own for there in _far(routes, own)]
                edges = conductances, rises, list(map(jnp.add, peclets, rises))
        supply = transitions.births if crowded else None
        if supply is not None and walls is not None:
            supply = jnp.where(supply > walls[1], supply - walls[1], 0)
        inside = None if problem.mask is None else cells.pick(problem.mask)
        return cls(routes, out, back, edges, walls, supply, inside)

    def far(self, values: Array) -> Sequence[Array]:
        return _far(self.routes, values)

    def chances(self, here: Setting, at_wall: Setting | None) -> Chances:
        out, back, means = self.out, self.back, None
        if here.motility is not None:
            means = [(here.motility + there) / 2 for there in self.far(here.motility)]
        if self.edges is not None:
            conductances, rises, carried = self.edges
            if here.potential is not None:
                rises = _plus(rises, [there - here.potential for there in self.far(here.potential)])
            if means is not None and carried is not None:
                means = [jnp.where(m < _LEAST_MOTILITY, _LEAST_MOTILITY, m) for m in means]
                rises = _plus(rises, [-a / m for a, m in zip(carried, means, strict=True)])
            out, back = map(list, zip(*map(_fitted, conductances, rises or ()), strict=True))
        if means is not None:
            out, back = (list(map(jnp.multiply, side, means)) for side in (out, back))
        taken, given = self._through_the_wall(here, at_wall)
        if self.supply is not None:
            given = self.supply if given is None else self.supply + given
        return Chances(out, back, taken, given)

    def change(self, values: Array, chances: Chances, vacancy: Array | None) -> Array:
        arriving = list(map(jnp.multiply, chances.back, self.far(values)))
        arriving += [] if chances.given is None else [chances.given]
        if vacancy is None:
            return total(arriving) - chances.leaving * values
        admitted = list(map(jnp.multiply, chances.out, self.far(vacancy)))
        return total(arriving) * vacancy - chances._replace(out=admitted).leaving * values

    def _through_the_wall(self, here: Setting, wall: Setting | None) -> tuple[Array | None, ...]:
        """A jump to a Dirichlet wall is an edge whose far end has the wall's densities."""
        if self.dirichlet is None or wall is None:
            return None, None
        taken, given = self.dirichlet
        if here.motility is not None and wall.motility is not None:
            taken, given = self.dirichlet * (here.motility + wall.motility) / 2
        if here.potential is not None and wall.potential is not None:
            out, back = _fitted(1, wall.potential - here.potential)
            taken, given = taken * out, given * back
        return taken if wall.vacancy is None else taken * wall.vacancy.clip(0), given


def total(parts: Sequence[Array]) -> Array:
    """By cell."""
    return functools.reduce(jnp.add, (p.sum(axis=0) if p.ndim > 1 else p for p in parts))


def _far(routes: AbstractRoutes, values: Array) -> Sequence[Array]:
    return routes.destinations(jnp.pad(values, routes.halo), routes.halo, len(values))


def _plus(first: ByMove | None, second: ByMove) -> ByMove:
    return second if first is None else list(map(jnp.add, first, second))


def _fitted(conductance: Array | int, rise: Array) -> tuple[Array, Array]:
    """Scharfetter and Gummel's rates up and down an edge. Their difference is the rise."""
    uphill = rise >= 0
    slower = uphill_bernoulli(jnp.where(uphill, rise, -rise))
    rates = slower - jnp.where(uphill, 0, rise), slower + jnp.where(uphill, rise, 0)
    return conductance * rates[0], conductance * rates[1]


def _unfitted(out: Array, back: Array) -> tuple[Array, Array]:
    """The conductance and the Peclet number that give these rates."""
    used = (out != 0) | (back != 0)
    faster = jnp.where(used, jnp.where(abs(out) >= abs(back), out, back), 1)
    logs = [jnp.log(jnp.maximum(each / faster, jnp.exp(-_STEEPEST))) for each in (out, back)]
    peclet = logs[0] - logs[1]
    return (out + back) / (bernoulli(peclet) + bernoulli(-peclet)), peclet
