"""Movement that depends on the densities: motility, potentials and crowding."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._chain.cells import Cells
from .._chain.routes import Shifts
from .._chain.transitions import Transitions
from .._geometry.tensor import as_device_array
from .faults import BAD_MOTILITY, BAD_POTENTIAL, MOVES_TOO_LONG, Fault
from .kinetics import LARGEST_CHANCE, non_negative
from .modulation import Chances, Modulation, Setting, total
from .reaction import StateFunction
from .system import System
from .timing import Timing

# A motility such as 1 - u can dip this far below zero by rounding.
ROUNDING = 1e-6
# For each species whose moves are modulated: their chances, and what those came from.
Found = dict[int, tuple[Chances, Setting]]


class Transport(eqx.Module):
    """Dicts are by the index of a species. `step` is a time, in steps."""

    names: tuple[str, ...] = eqx.field(static=True)
    moving: dict[int, Modulation]
    motility: dict[int, StateFunction]
    potential: dict[int, StateFunction]
    occupants: tuple[int, ...] = eqx.field(static=True)
    capacity: Float[Array, " cells"] | None
    # Beside a Dirichlet wall, where a species' jumps take from it and give to it.
    walls: dict[int, Float[Array, "2 cells"]]
    held: dict[int, Bool[Array, " cells"]]
    cells: Cells
    time_step: Float[Array, ""]
    timing: Timing

    @classmethod
    def of(cls, system: System) -> "Transport":
        moving, index, cells = {}, system.names.index, system.chains[0].transitions.cells
        for name, chain in system.species.items():
            kinds = name in system.potential, name in system.motility, name in system.occupants
            if any(kinds) and len(chain.transitions.moving):
                moving[index(name)] = Modulation.of(chain, *kinds)
        motility, potential = (
            {index(name): f for name, f in each.items()}
            for each in (system.motility, system.potential)
        )
        capacity, species = system.capacity, dict(enumerate(c.transitions for c in system.chains))
        if capacity is not None:
            capacity = cells.average(capacity) if capacity.ndim else capacity
        return cls(
            system.names,
            moving,
            motility,
            potential,
            tuple(map(index, system.occupants)),
            capacity,
            {k: each.dirichlet for k, each in species.items() if each.dirichlet is not None},
            {k: each.held for k, each in species.items() if each.held is not None},
            cells,
            as_device_array(system.time_step),
            Timing.of(dataclasses.replace(system, order=2)),
        )

    def remaining(self, species: int, whole: Transitions) -> Transitions:
        """What is left to a species' chain: its decay, and the walls and births that are linear."""
        if species not in self.moving:
            return whole
        absorbing, births = whole.absorbing, whole.births
        if (walls := whole.dirichlet) is not None:
            absorbing = None if absorbing is None else non_negative(absorbing - walls[0])
            births = None if births is None else births - walls[1]
        if births is not None and species in self.occupants:
            births = None if whole.held is None else jnp.where(whole.held, births, 0)
        return dataclasses.replace(
            whole,
            routes=Shifts(()),
            moving=whole.moving[:0],
            absorbing=absorbing,
            births=births,
            moves=None,
            dirichlet=None,
            balanced=True,
        )

    def with_capacity(self, capacity: Array) -> "Transport":
        return dataclasses.replace(self, capacity=capacity)

    @property
    def per_room(self) -> Array:
        """One over the capacity, or zero where there is none."""
        assert self.capacity is not None
        return 1 / jnp.where(self.capacity > 0, self.capacity, jnp.inf)

    def vacancy(self, densities: Sequence[Array]) -> Array:
        occupied, per_room = total([densities[k] for k in self.occupants]), self.per_room
        return jnp.where(per_room > 0, 1 - occupied * per_room, 0)

    def settings(self, densities: Sequence[Array], step: Array) -> dict[int, Setting]:
        at_sites = dict(
            zip(self.names, map(self.cells.to_sites, map(non_negative, densities)), strict=True)
        )
        vacancy = self.vacancy(densities) if self.occupants else None

        def by_cell(function: StateFunction | None, inside: Array | None) -> Array | None:
            if function is None:
                return None
            values = jnp.asarray(
                function(dict(at_sites), step * self.time_step), self.time_step.dtype
            )
            values = self.cells.pick(jnp.broadcast_to(values, self.cells.of_site.shape))
            return values if inside is None else jnp.where(inside, values, 0)

        return {
            k: Setting(
                by_cell(self.motility.get(k), moves.inside),
                by_cell(self.potential.get(k), moves.inside),
                vacancy if k in self.occupants else None,
            )
            for k, moves in self.moving.items()
        }

    def chances(self, densities: Sequence[Array], step: Array) -> Found:
        here, at_wall = self.settings(densities, step), {}
        if self.walls.keys() & self.moving.keys():
            levels = list(densities)
            for k, (taken, given) in self.walls.items():
                levels[k] = jnp.where(taken > 0, given / jnp.where(taken > 0, taken, 1), levels[k])
            at_wall = self.settings(levels, step)
        return {
            k: (moves.chances(here[k], at_wall.get(k)), here[k]) for k, moves in self.moving.items()
        }

    def in_step(self, densities: Sequence[Array], step: Array) -> Found:
        """`chances`, over the whole of one step."""
        return self.timing.mean(functools.partial(self.chances, densities), step)

    def changes(self, found: Found, densities: Sequence[Array], marking: bool = False) -> list:
        """What the moves add to each species, or None. With `marking`, a fault is NaN."""
        changes: list = [None] * len(densities)
        for k, (chances, setting) in found.items():
            change = self.moving[k].change(densities[k], chances, setting.vacancy)
            changes[k] = jnp.where(self.held[k], 0, change) if k in self.held else change
            if marking:
                faulty = self.load(k, found, densities) > LARGEST_CHANCE
                faulty |= False if setting.motility is None else setting.motility < -ROUNDING
                changes[k] = jnp.where(faulty, jnp.nan, changes[k])
        return changes

    def removed(self, found: Found, densities: Sequence[Array]) -> list[Array | None]:
        """By the Dirichlet walls."""
        taken = {k: each.taken for k, (each, _) in found.items()}
        return [None if (by := taken.get(k)) is None else by * u for k, u in enumerate(densities)]

    def load(self, species: int, found: Found, densities: Sequence[Array]) -> Array:
        """By cell, the chance in a step that a particle leaves, or that a free place fills."""
        leaving = found[species][0].leaving
        if self.capacity is None or species != min(
            self.moving.keys() & self.occupants, default=None
        ):
            return leaving
        arriving = []
        for k in self.moving.keys() & self.occupants:
            chances, given = found[k][0], found[k][0].given
            arriving += map(jnp.multiply, chances.back, self.moving[k].far(densities[k]))
            arriving += [] if given is None else [jnp.where(self.held.get(k, False), 0, given)]
        return jnp.maximum(leaving, total(arriving) * self.per_room)

    def inspect(
        self,
        fault: Fault,
        step: Array,
        found: Found,
        densities: Sequence[Array],
        limit: float | None,
        leeway: Array | float = ROUNDING,
    ) -> Fault:
        """`limit` is on the load, and `leeway` on how far a motility dips below zero."""
        for k, (_, (motility, potential, _)) in found.items():
            if motility is not None:
                fine = (motility >= -leeway) & (motility < jnp.inf)
                worst = jnp.where(fine, 0, jnp.where(motility < 0, motility, jnp.nan)).min()
                fault = fault.noting(worst != 0, BAD_MOTILITY, k, step, worst)
            if potential is not None:
                fault = fault.noting(~jnp.isfinite(potential).all(), BAD_POTENTIAL, k, step)
        if limit is None:
            return fault
        for k in found:
            load = self.load(k, found, densities).max()
            fault = fault.noting(load > limit, MOVES_TOO_LONG, k, step, load / limit)
        return fault

    def spectral_bound(self, densities: Sequence[Array], step: Array) -> Array:
        """Gershgorin's, with the factors held still; or if more, the response to a rough ripple."""
        found = self.chances(densities, step)
        bounds = [abs(each.leaving + total(each.back)).max() for each, _ in found.values()]
        if self.motility or self.potential:
            ripple = [rough_signs(len(u)) * u for u in densities]
            responses = jax.jvp(
                lambda u: self.changes(self.chances(u, step), u), (list(densities),), (ripple,)
            )[1]
            bounds += [1.2 * abs(responses[k]).max() / abs(densities[k]).max() for k in found]
        return functools.reduce(jnp.fmax, bounds, jnp.zeros(()))


def rough_signs(count: int) -> Array:
    """Ones and minus ones, with no pattern on any lattice."""
    hashed = (jnp.arange(count, dtype=jnp.uint32) + 1) ** 3 * jnp.uint32(2654435761)
    return jnp.where(hashed >> 31 == 1, 1, -1)
