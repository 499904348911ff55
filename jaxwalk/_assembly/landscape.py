"""What a `scale` and a `potential` do to the edges. Neither changes the moves.

The cells that a jump crosses act in series, so a long jump cannot hop a thin barrier.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from .._chain.cells import Cells
from .._domain.domain import Domain
from .._domain.links import Links
from .._domain.paths import path_of
from .._schemes.terms import decode
from .._support.checks import float_dtype
from .._support.types import Numbers
from .edges import Edges

# So that the exponential of a barrier, and its square in a derivative, stay within float32.
_HIGHEST_BARRIER = 40.0


class _Interior(eqx.Module):
    """The cells that long jumps cross between their ends, with an entry for each crossing."""

    jumps: Int32[Array, " entries"]  # flat
    cells: Int32[Array, " entries"]
    lengths: Float[Array, " entries"]  # as shares of the jump
    times: Float[Array, " entries"]  # at which it is halfway through the cell, from 0 to 1

    def of_jumps(self, values: Array) -> Array:
        return _take(values.reshape(-1), self.jumps)

    def mean(self, at_the_ends: Array, inside: Array) -> Array:
        """Along each jump, from the mean of its two ends and a value for each entry."""
        change = self.lengths * (inside - self.of_jumps(at_the_ends))
        return self.added(at_the_ends, change)

    def added(self, by_jump: Array, by_entry: Array) -> Array:
        flat = by_jump.reshape(-1).at[self.jumps]
        total = flat.add(by_entry, mode="promise_in_bounds", wrap_negative_indices=False)
        return total.reshape(by_jump.shape)


class Landscape(eqx.Module):
    """Reads site arrays along the jumps. Lists hold the links, and then each wall's exits."""

    links: Links
    cells: Cells
    interiors: list[_Interior]
    # Of the tensor, where it varies: by cell, and its mean along each jump.
    resistivity: Float[Array, " cells"] | None = None
    resistances: list[Array] | None = None

    @classmethod
    def of(cls, domain: Domain, links: Links, cells: Cells) -> "Landscape":
        open_moves = np.where(np.asarray(links.share) > 0, np.asarray(links.moves), 0)
        interiors = [_interior(domain, open_moves, np.arange(cells.count), None)]
        for exits in links.exits:
            moves, starts, reach = map(np.asarray, (exits.moves, exits.cells, exits.reach))
            interiors.append(_interior(domain, moves[None], starts, reach))
        return cls(links, cells, interiors)

    def with_diffusivity(self, diffusivity: Float[Numbers, " cells"]) -> "Landscape":
        """The scale then counts most in the cells that hold a jump back most."""
        resistivity, resistances = self._resistances(diffusivity)
        return dataclasses.replace(self, resistivity=resistivity, resistances=resistances)

    @eqx.filter_jit
    def scaled(self, edges: list[Edges], scale: Float[Array, "*shape"], rule: str) -> list[Edges]:
        """`rule` is "harmonic" along the jump, "arithmetic" of its ends, or "myopic": its start."""
        scale = self.cells.average(scale)
        if rule == "myopic":
            factors = [start for start, _ in self._ends(scale)]
        elif rule == "arithmetic":
            factors = [(start + end) / 2 for start, end in self._ends(scale)]
        else:
            largest = jax.lax.stop_gradient(scale).max()
            slowness = (1 if self.resistivity is None else self.resistivity) / (scale / largest)
            unscaled = self.resistances or [1] * len(edges)
            factors = [
                largest * (a / b) for a, b in zip(unscaled, self._means(slowness), strict=True)
            ]
        return list(map(scaled_by, edges, factors))

    @eqx.filter_jit
    def tilted(self, edges: list[Edges], potential: Float[Array, "*shape"]) -> list[Edges]:
        potential, tilted = self.cells.average(potential), []
        for own, (start, end), interior in zip(
            edges, self._ends(potential), self.interiors, strict=True
        ):
            peclet = start - end if own.peclet is None else own.peclet + (start - end)
            if len(interior.jumps):
                own = scaled_by(own, _permeability(interior, start, end, potential))
            tilted.append(own._replace(peclet=peclet))
        return tilted

    @eqx.filter_jit
    def _resistances(self, diffusivity: Numbers) -> tuple[Array, list[Array]]:
        resistivity = jax.lax.stop_gradient(diffusivity).min() / diffusivity
        return resistivity, self._means(resistivity)

    def _means(self, values: Array) -> list[Array]:
        return [
            interior.mean((start + end) / 2, _take(values, interior.cells))
            for (start, end), interior in zip(self._ends(values), self.interiors, strict=True)
        ]

    def _ends(self, values: Array) -> list[tuple[Array, Array]]:
        starts = jnp.broadcast_to(values, self.links.share.shape)
        on_walls = [(values[exits.cells], exits.at_wall(values)) for exits in self.links.exits]
        return [(starts, self.links.routes.opposite(starts)), *on_walls]


def scaled_by(edges: Edges, factor: Array) -> Edges:
    """Diffusion that many times as fast. What the drift carries, and walls' areas, stay."""
    conductance, peclet, opening = edges
    if opening is not None:
        opening = opening._replace(by_jump=opening.by_jump / factor)
    return Edges(conductance * factor, None if peclet is None else peclet / factor, opening)


def _permeability(interior: _Interior, start: Array, end: Array, potential: Array) -> Array:
    """A jump's resistance is the mean of exp(U). The Bernoulli function takes U as linear."""
    top = jnp.maximum(start, end)
    ends = (jnp.exp(start - top) + jnp.exp(end - top)) / 2
    start, end, top = map(interior.of_jumps, (start, end, top))
    linear = (start - top) + interior.times * (end - start)
    excess = _take(potential, interior.cells) - top - linear
    # The cells lie to either side of the jump, so in a mere slope their excesses cancel.
    excess *= -jnp.expm1(-(interior.of_jumps(interior.added(0 * ends, excess)) ** 2))
    actual = jnp.minimum(linear + excess, _HIGHEST_BARRIER)
    return interior.mean(ends, jnp.exp(linear)) / interior.mean(ends, jnp.exp(actual))


def _interior(
    domain: Domain, moves: np.ndarray, starts: np.ndarray, reach: np.ndarray | None
) -> _Interior:
    """`moves` is `(rows, jumps)`, packed, and zero where there is none."""
    types = np.int32, np.int32, float_dtype(), float_dtype()
    columns = [[np.zeros(0, dtype)] for dtype in types]
    # A hexagonal lattice has only nearest moves.
    for row, packed in enumerate(moves if domain.grid.staggered_axis is None else []):
        for code in np.unique(packed):
            move = decode(code, len(domain.boundary))
            if abs(move).max() < 2:
                continue
            path, jumps = path_of(move), np.flatnonzero(packed == code)
            made = np.ones(len(jumps)) if reach is None else reach[jumps]
            for k in range(1, np.count_nonzero(path.lengths) - 1):
                whole = path.entered[k] + path.lengths[k] <= made + 1e-6
                sites = domain.nearest_site(domain.origins[starts[jumps[whole]]] + path.offsets[k])
                entries = (
                    row * len(starts) + jumps[whole],
                    domain.cell_of_site.ravel()[sites],
                    path.lengths[k] / made[whole],
                    (path.entered[k] + path.lengths[k] / 2) / made[whole],
                )
                for column, values, dtype in zip(columns, entries, types, strict=True):
                    column.append(values.astype(dtype))
    with jax.ensure_compile_time_eval():
        return _Interior(*(jax.device_put(np.concatenate(column)) for column in columns))


def _take(values: Array, indices: Numbers) -> Array:
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
