"""What can go wrong partway through a run, noted on the device and explained on the host."""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support.checks import INT32_MAX, fail_if
from .._support.types import Numbers
from .system import System

T = TypeVar("T")

NONE, TOO_LONG, BAD_RATE, OVERFLOW, TOO_MANY_BORN, TOO_STIFF = range(6)
BAD_MOTILITY, BAD_POTENTIAL, MOVES_TOO_LONG = range(6, 9)
# In continuous time, a fault's step counts this many to the whole run.
TICKS = 2**30
# Totals are watched in float32, so the line is drawn a little short of what a count holds.
MOST_PARTICLES = 2**31 * (1 - 1e-4)


class Fault(NamedTuple):
    """The first one of a run."""

    kind: Array
    culprit: Array  # the reaction; for births and moves, the species
    step: Array
    size: Array  # the chance or the rate

    @classmethod
    def none(cls) -> "Fault":
        return cls(jnp.int32(NONE), jnp.int32(0), jnp.int32(0), jnp.float32(0))

    def noting(
        self,
        happened: Array,
        kind: Array | int,
        culprit: Array | int,
        step: Array,
        size: Array | int = 0,
    ) -> "Fault":
        new = happened & (self.kind == NONE)
        found = zip((kind, culprit, step, size), self, strict=True)
        return Fault(*(jnp.where(new, now, old).astype(old.dtype) for now, old in found))

    def earliest(self, counted: Numbers | bool = True) -> "Fault":
        """Of a batch of them."""
        kind = jnp.where(counted, self.kind, NONE)
        first = jnp.where(kind == NONE, INT32_MAX, self.step).argmin()
        return jax.tree.map(lambda leaf: leaf[first], self._replace(kind=kind))


def raise_fault(
    value: T, fault: Fault, model: System, walking: bool, continuous: bool = False
) -> T:
    """Return `value`, to be used in place of the original so that a traced check is kept."""
    steps, time_step = (
        model.steps,
        model.problem.duration / TICKS if continuous else model.time_step,
    )
    equations = [reaction.equation for reaction in model.reactions]
    names = [name and f" of {name}" for name in model.names]
    fewer = "Raise particle_mass, so that each particle stands for more, or shorten the duration."

    def describe(kind: np.ndarray, culprit: np.ndarray, step: np.ndarray, size: np.ndarray) -> str:
        when = f"at t = {int(step) * time_step:.4g}"
        if kind == TOO_MANY_BORN:
            return (
                f"The source or the walls take the particles{names[culprit]} past {INT32_MAX:,} "
                f"{when}, the most that the counts hold: an overflow. {fewer}"
            )
        if kind == TOO_STIFF:
            return (
                f"Error control gave up {when}, after {int(size):,} steps: the model is too stiff, "
                "or too rough in time, for the tolerance. Check the units of the rates, raise "
                "tolerance=, list the jumps as breaks=, or solve a shorter duration at a time."
            )
        if kind == BAD_MOTILITY:
            return (
                f"The motility{names[culprit]} is negative or not finite, {size:.3g}, {when}. It "
                "multiplies the tensor, so clip it: `jnp.maximum(..., 0)`."
            )
        if kind == BAD_POTENTIAL:
            return (
                f"The potential{names[culprit]} is NaN or infinite {when}. If it takes a logarithm "
                "or a ratio of a density, add a small floor to that."
            )
        if kind == MOVES_TOO_LONG:
            return (
                f"The step is {size:.3g} times too long for the moves{names[culprit]} {when}, with "
                "its motility, potential or crowding (the CFL limit). Pass "
                f"steps={steps * math.ceil(min(1.5 * size, 1e6))} or more to react."
            )
        reaction = f"The reaction {equations[culprit]!r}" if equations else "The chain"
        if kind == BAD_RATE:
            return (
                f"{reaction} has a negative or non-finite rate, {size:.3g}, {when}. Write a loss "
                "as a reaction of its own: for logistic growth, 'A -> 2 A' and '2 A -> A'."
            )
        if kind == OVERFLOW and walking:
            return (
                f"{reaction} takes the particles past {INT32_MAX:,} {when}, the most that the "
                f"counts hold: an overflow. {fewer}"
            )
        if kind == OVERFLOW or not size < 1e9:
            return (
                f"{reaction} takes a density past the largest float {when}: an overflow. Limit "
                "its growth, shorten the duration, or change the units."
            )
        return (
            f"{reaction} is too fast for the time step {when}: one step would change a species by "
            f"{size:.3g} of itself. Pass steps={steps * math.ceil(50 * size)} or more to react; "
            "if the density grows without bound, limit its growth."
        )

    return fail_if(value, fault.kind != NONE, describe, *fault)
