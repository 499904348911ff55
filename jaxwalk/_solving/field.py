"""What one step does to densities: they move, and then they react."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._chain.stencil import Stencil, density_stencil
from .._interactions.faults import Fault
from .._interactions.kinetics import Kinetics
from .._model.model import Dynamics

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

    @classmethod
    def of(cls, dynamics: Dynamics) -> "Field":
        stencils, kinetics = tuple(map(density_stencil, dynamics.species)), dynamics.kinetics
        # Without reactions, the mass that is left tells what was removed.
        return cls(stencils, kinetics, tuple(kinetics and t.absorbing for t in dynamics.species))

    def state(self, starts: Sequence[Array]) -> State:
        lost = tuple(None if each is None else jnp.zeros_like(each) for each in self.absorbing)
        return State.of(Amounts(tuple(starts), lost))

    def with_stencils(self, stencils: Sequence[Stencil]) -> "Field":
        return dataclasses.replace(self, stencils=tuple(stencils))

    def removed(self, values: Sequence[Array]) -> Lost:
        pairs = zip(self.absorbing, values, strict=True)
        return tuple(None if chance is None else chance * u for chance, u in pairs)

    def moves(self, values: Sequence[Array]) -> list[Array]:
        """What the moves add to each species."""
        return [s.change(s.pad(u)) for s, u in zip(self.stencils, values, strict=True)]

    def reactions(self, values: Sequence[Array], step: Array, marking: bool = False) -> list:
        """What the reactions add, or None. With `marking`, a fault is NaN, which costs nothing."""
        if (kinetics := self.kinetics) is None:
            return [None] * len(values)
        values = list(map(non_negative, values))
        events, bad_rates = kinetics.events(values, step)
        changes = kinetics.changes(events)
        for species, change in enumerate(changes if marking else ()):
            if change is not None:
                faulty = kinetics.is_faulty(species, values[species], events, bad_rates)
                changes[species] = jnp.where(faulty, jnp.nan, change)
        return changes

    def step(self, amounts: Amounts, step: Array) -> Amounts:
        """Plainly, with no care for speed or rounding."""
        moved = added(amounts.values, self.moves(amounts.values))
        after = added(moved, self.reactions(moved, step))
        return Amounts(after, added(amounts.lost, self.removed(amounts.values)))


def added(first: Sequence, second: Sequence) -> tuple:
    """Species by species. None is zero."""
    pairs = zip(first, second, strict=True)
    return tuple(a if b is None else b if a is None else a + b for a, b in pairs)


def non_negative(values: Array) -> Array:
    """Unlike jnp.maximum, it keeps the whole derivative at zero."""
    return jnp.where(values < 0, 0, values)
