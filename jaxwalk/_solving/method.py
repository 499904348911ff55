"""What `solve` asks of a way to take a field through time."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, PyTree

from .._chain.stencil import Stencil
from .field import Amounts, Density, Field, State

# The first step, and the one after the last.
Span = tuple[Array, Array]


class AbstractMethod(eqx.Module):
    """`most` bounds the count of steps, and so the size of every buffer."""

    most: eqx.AbstractVar[int]
    name: ClassVar[str]

    @abc.abstractmethod
    def run(self, field: Field, state: State, span: Span) -> tuple[State, PyTree]:
        """The state after the span, and notes for `pull_back`. Forward mode goes through it."""

    @abc.abstractmethod
    def pull_back(
        self, field: Field, first: Amounts, span: Span, notes: PyTree, adjoint: Amounts, sums: Field
    ) -> tuple[Field, Amounts]:
        """`sums` plus the derivatives by the leaves that it has; and those by `first`."""

    def plain_step(self, field: Field, amounts: Amounts, step: Array) -> Amounts:
        """One step that JAX can differentiate in any mode, for higher derivatives."""
        return field.step(amounts, step)

    def evolve(self, stencil: Stencil, density: Density, steps: Array) -> tuple[Density, PyTree]:
        """`run`, for one stencil."""
        state = State.of(Amounts((), (None,)))._replace(densities=(density,))
        state, notes = self.run(Field((stencil,)), state, (0 * steps, steps))
        return state.densities[0], notes
