"""What a model does to densities: in one step, or as a slope in continuous time."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._chain.stencil import Stencil, density_stencil
from .._interactions.crowding import crowded_changes, placed_in_the_mean
from .._interactions.faults import Fault
from .._interactions.kinetics import Kinetics, non_negative
from .._interactions.transport import Transport
from .._model.model import Dynamics
from .._support.platforms import unfused
from .._support.progress import Meter

# By species: what its chain has removed from each cell, where that is counted.
Lost = tuple[Array | None, ...]


class Density(NamedTuple):
    """Values, with the part of them that rounding has left over so far."""

    values: Float[Array, " cells"]
    remainder: Float[Array, " cells"]

    @classmethod
    def of(cls, values: Array) -> "Density":
        return cls(values, jnp.zeros_like(values))

    @classmethod
    def summing(cls, large: Array, small: Array) -> "Density":
        values = large + small
        return cls(values, small - (values - large))

    def plus(self, change: Array) -> "Density":
        return self.summing(self.values, change + self.remainder)


class Amounts(NamedTuple):
    """The part of a state that has derivatives."""

    values: tuple[Array, ...]
    lost: Lost


class State(NamedTuple):
    densities: tuple[Density, ...]
    lost: Lost
    fault: Fault

    @classmethod
    def of(cls, amounts: Amounts) -> "State":
        return cls(tuple(map(Density.of, amounts.values)), amounts.lost, Fault.none())

    @property
    def amounts(self) -> Amounts:
        return Amounts(tuple(density.values for density in self.densities), self.lost)


class Field(eqx.Module):
    stencils: tuple[Stencil, ...]
    kinetics: Kinetics | None = None
    # Each species' chance of removal, where what it takes is counted.
    absorbing: tuple[Array | None, ...] = (None,)
    transport: Transport | None = None
    meter: Meter | None = None

    @classmethod
    def of(cls, dynamics: Dynamics, counting: bool = False) -> "Field":
        stencils, kinetics = tuple(map(density_stencil, dynamics.species)), dynamics.kinetics
        # In steps without interactions, the mass that is left tells what was removed.
        counting |= kinetics is not None or dynamics.transport is not None
        absorbing = tuple(each.absorbing if counting else None for each in dynamics.species)
        return cls(stencils, kinetics, absorbing, dynamics.transport, dynamics.meter)

    @property
    def interacts(self) -> bool:
        return self.kinetics is not None or self.transport is not None

    def state(self, starts: Sequence[Array]) -> State:
        lost = tuple(None if each is None else jnp.zeros_like(each) for each in self.absorbing)
        return State.of(Amounts(tuple(starts), lost))

    def with_stencils(self, stencils: Sequence[Stencil]) -> "Field":
        return dataclasses.replace(self, stencils=tuple(stencils))

    def compacted(self) -> "Field":
        return self.with_stencils([stencil.compacted() for stencil in self.stencils])

    def about(self, bases: Sequence[Array]) -> list[Stencil]:
        """Stencils for the offsets from these densities."""
        return list(map(Stencil.with_source, self.stencils, self.moves(bases)))

    def removed(self, values: Sequence[Array], step: Array) -> Lost:
        pairs = zip(self.absorbing, values, strict=True)
        lost = tuple(None if chance is None else chance * u for chance, u in pairs)
        if (transport := self.transport) is None or not (transport.walls and jax.tree.leaves(lost)):
            return lost
        return added(lost, transport.removed(transport.chances(values, step), values))

    def moves(self, values: Sequence[Array]) -> list[Array]:
        """What the moves add to each species."""
        return [s.change(s.pad(u)) for s, u in zip(self.stencils, values, strict=True)]

    def interactions(self, values: Sequence[Array], step: Array, marking: bool = False) -> Sequence:
        """What the modulated moves add, and then the reactions."""
        if (transport := self.transport) is None:
            return self.reactions(values, step, marking)
        values = unfused(lambda: list(values), step)
        moves = unfused(
            lambda: transport.changes(transport.in_step(values, step), values, marking), step
        )
        return list(added(moves, self.reactions(added(values, moves), step, marking)))

    def changes(self, events: Sequence[Array], values: Sequence[Array]) -> list:
        """What these reactions' events add, as far as there is room."""
        assert self.kinetics is not None
        if (transport := self.transport) is None or not transport.occupants:
            return self.kinetics.changes(events)
        place = placed_in_the_mean(transport.vacancy(values))
        return crowded_changes(transport, self.kinetics, events, place)

    def reactions(self, values: Sequence[Array], step: Array, marking: bool = False) -> list:
        """What the reactions add, or None. With `marking`, a fault is NaN, which costs nothing."""
        if (kinetics := self.kinetics) is None:
            return [None] * len(values)
        values = list(map(non_negative, values))
        stages = kinetics.stages(values, step)
        changes = self.changes(stages[-1].events, values)
        for species, change in enumerate(changes if marking else ()):
            if change is not None:
                faulty = (kinetics.is_faulty(species, u[species], e, bad) for u, e, bad in stages)
                changes[species] = jnp.where(
                    functools.reduce(jnp.logical_or, faulty), jnp.nan, change
                )
        return changes

    def step(self, amounts: Amounts, step: Array) -> Amounts:
        """Plainly, with no care for speed or rounding."""
        moved = added(amounts.values, self.moves(amounts.values))
        after = added(moved, self.interactions(moved, step))
        return Amounts(after, added(amounts.lost, self.removed(amounts.values, step)))

    def slope(self, values: Sequence[Array], step: Array, moves: Sequence | None = None) -> Amounts:
        """The change for each step's worth of continuous time. `moves` may be known already."""
        local = self.beside_moves(values, step)
        return local._replace(values=added(moves or self.moves(values), local.values))

    def beside_moves(self, values: Sequence[Array], step: Array) -> Amounts:
        """The slope without the stencils' part. None is zero."""
        slopes: list = [None] * len(values)
        if self.kinetics is not None:
            slopes = self.changes(self.kinetics.signed_events(values, step), values)
        if (transport := self.transport) is not None:
            slopes[:] = added(slopes, transport.changes(transport.chances(values, step), values))
        return Amounts(tuple(slopes), self.removed(values, step))

    def fastest_moves(self) -> Array:
        """Gershgorin's bound on the stencils' spectral radius."""
        return jnp.stack([stencil.spectral_bound() for stencil in self.stencils]).max()

    def fastest_reactions(self, values: Sequence[Array], step: Array) -> tuple[Array, Array]:
        """From the reactions' Jacobian: its spectral radius, and its fastest growth or turning."""
        if (kinetics := self.kinetics) is None:
            return jnp.zeros(()), jnp.zeros(())
        zero, species = jnp.zeros_like(values[0]), range(len(values))
        derivative = jax.linearize(
            lambda *u: added([zero] * len(u), kinetics.changes(kinetics.signed_events(u, step))),
            *values,
        )[1]
        columns = [derivative(*(zero + (i == k) for i in species)) for k in species]
        own, turning = [columns[k][k] for k in species], zero
        for i, k in itertools.combinations(species, 2):
            square = -columns[i][k] * columns[k][i] - ((own[i] - own[k]) / 2) ** 2
            turning += jnp.sqrt(square.clip(0))
        radius, growth = sum(map(abs, own)), functools.reduce(jnp.maximum, own, zero)
        largest = (jnp.nan_to_num(each + turning, posinf=0).max() for each in (radius, growth))
        return 1.1 * next(largest), next(largest)


def added(first: Sequence, second: Sequence) -> tuple:
    """Species by species. None is zero."""
    pairs = zip(first, second, strict=True)
    return tuple(a if b is None else b if a is None else a + b for a, b in pairs)
