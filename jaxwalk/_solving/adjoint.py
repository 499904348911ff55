"""The adjoint: a run undone from its end, with few of its states kept."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._chain.stencil import Stencil
from .field import Amounts, Field, added

S = TypeVar("S")
A = TypeVar("A")


def rewind(
    advance: Callable[[Array, S], S],
    undo: Callable[[Array, S, A], A],
    first: S,
    adjoint: A,
    count: Array,
    slots: int,
) -> A:
    """`undo(k, the state before k, adjoint)` for k from `count - 1` down to zero.

    States are made again from a stack of checkpoints, spaced as in binomial checkpointing
    (Griewank, 1992). Up to `slots` states are made once, and up to half its square, twice.
    """

    def forward(k: Array, wanted: Array, carry: tuple) -> tuple:
        state, saved, places, top, goal = carry
        left, free = wanted - k, slots - 1 - top
        stride = jnp.where(left <= free, 1, -(-2 * left // (free + 1)))
        top, goal = jnp.where(k == goal, top + 1, top), jnp.where(k == goal, k + stride, goal)
        state = advance(k, state)
        saved = jax.tree.map(lambda stack, leaf: stack.at[top].set(leaf), saved, state)
        return state, saved, places.at[top].set(k + 1), top, goal

    def backward(done: Array, carry: tuple) -> tuple:
        (adjoint, saved, places, top), wanted = carry, count - 1 - done
        carry = jax.tree.map(lambda stack: stack[top], saved), saved, places, top, places[top]
        state, saved, places, top, _ = lax.fori_loop(
            places[top], wanted, lambda k, carry: forward(k, wanted, carry), carry
        )
        return undo(wanted, state, adjoint), saved, places, top - 1

    saved = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), first)
    carry = adjoint, saved, jnp.zeros(slots, count.dtype), jnp.zeros((), count.dtype)
    return lax.fori_loop(jnp.zeros_like(count), count, backward, carry)[0]


def pulled_back(
    function: Callable, field: Field, values: Sequence[Array], adjoint: PyTree, sums: Field
) -> tuple[Field, tuple[Array, ...]]:
    """`sums` plus the derivatives of `function(field, values)`; and those by the values.

    It is for all but the stencils, whose own transposes gather where JAX's would scatter.
    """
    totals = sums.with_stencils(())

    def of_varied(varied: Field, values: tuple) -> PyTree:
        whole = eqx.combine(varied, field.with_stencils(()))
        return function(whole.with_stencils(field.stencils), values)

    wanted = jax.tree.map(lambda _, total: total is not None, field.with_stencils(()), totals)
    result, transpose = jax.vjp(
        of_varied, eqx.filter(field.with_stencils(()), wanted), tuple(values)
    )
    adjoint = jax.tree.map(
        lambda out, each: out if out is None else each, result, adjoint, is_leaf=_is_none
    )
    by_field, by_values = transpose(adjoint)
    return jax.tree.map(jnp.add, totals, by_field).with_stencils(sums.stencils), by_values


def slope_pulled_back(
    field: Field,
    backward: Sequence[Stencil],
    values: Sequence[Array],
    step: Array,
    adjoint: Amounts,
    sums: Field,
) -> tuple[Field, tuple[Array, ...]]:
    """`pulled_back` for the whole slope, with the stencils' transposes as `backward`."""
    sums, local = pulled_back(
        lambda field, values: field.beside_moves(values, step), field, values, adjoint, sums
    )
    parts = zip(field.stencils, sums.stencils, values, adjoint.values, strict=True)
    totals = [stencil_sums(total, s.derivatives(by, s.pad(u))) for s, total, u, by in parts]
    moved = field.with_stencils(backward).moves(adjoint.values)
    return sums.with_stencils(totals), added(moved, local)


def stencil_sums(sums: Stencil, *products: Sequence[Array]) -> Stencil:
    """`sums` plus each of these `Stencil.derivatives`."""

    def plus(total: Array | None, index: int) -> Array | None:
        if total is None:
            return None
        first, *others = (product[index] for product in products)
        return total + sum(others, first)

    pulls = [plus(total, slot) for slot, total in enumerate(sums.pulls)]
    gain, source = plus(sums.gain, len(pulls)), plus(sums.source, -1)
    return dataclasses.replace(sums, pulls=pulls, gain=gain, source=source)


def _is_none(leaf: object) -> bool:
    return leaf is None
