"""A method's run, with derivatives that are its own sweeps.

JAX's reverse mode through the loop would cost tens of solves and keep every step.
"""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._support.compile import compiled
from .field import Amounts, Field, State
from .method import AbstractMethod, Span


def advance(method: AbstractMethod, field: Field, state: State, span: Span) -> State:
    return _advance(field, state, method, span)[0]


@eqx.filter_custom_jvp
def _advance(field: Field, state: State, method: AbstractMethod, span: Span) -> tuple:
    return _run(method, field, state, span)


def _run(method: AbstractMethod, field: Field, state: State, span: Span) -> tuple:
    """Under a jit of its own, so that a derivative's three uses of it share one trace."""
    return compiled(type(method).run, split_loops=True)(method, field, state, span)


@_advance.def_jvp
def _advance_jvp(primals: tuple, tangents: tuple) -> tuple:
    field, state, method, span = primals
    result, first = _advance(*primals), state.amounts
    # Only these leaves of the field have a tangent, so the sweeps sum no others.
    varies = jax.tree.map(lambda _, tangent: tangent is not None, field, tangents[0])
    varied, fixed = eqx.partition(field, varies)
    moved = eqx.combine(tangents[1].amounts, jax.tree.map(jnp.zeros_like, first))

    def plain(varied: Field, first: Amounts) -> Amounts:
        step = functools.partial(method.plain_step, eqx.combine(varied, fixed))
        return bounded_loop(span, method.most, step, first)

    tangent = _linear_map(
        lambda inputs: jax.linearize(plain, varied, first)[1](*inputs),
        functools.partial(in_turn_on_cpu(_push_forward), method, varied, fixed, first, span),
        functools.partial(
            in_turn_on_cpu(_pull_back), method, varied, fixed, first, span, result[1]
        ),
        (tangents[0], moved),
        first,
    )
    none = jax.tree.map(lambda _: None, result)
    return result, (State.of(tangent)._replace(fault=none[0].fault), none[1])


def _push_forward(
    method: AbstractMethod, varied: Field, fixed: Field, first: Amounts, span: Span, tangents: tuple
) -> Amounts:
    def run(varied: Field, first: Amounts) -> Amounts:
        return _run(method, eqx.combine(varied, fixed), State.of(first), span)[0].amounts

    return jax.jvp(run, (varied, first), tangents)[1]


def _pull_back(
    method: AbstractMethod,
    varied: Field,
    fixed: Field,
    first: Amounts,
    span: Span,
    notes: PyTree,
    adjoint: Amounts,
) -> tuple[Field, Amounts]:
    zeros = jax.tree.map(jnp.zeros_like, varied)
    return method.pull_back(eqx.combine(varied, fixed), first, span, notes, adjoint, zeros)


def in_turn_on_cpu(loop: Callable) -> Callable:
    """Under vmap, a CPU runs one problem at a time in its cache, three times as fast.

    Only for loops that are never transposed, since custom_vmap does not survive that.
    """
    if jax.default_backend() != "cpu":
        return loop
    in_turn = jax.custom_batching.custom_vmap(lambda *arguments: loop(*arguments))

    # jax.custom_batching.sequential_vmap, except that it allows for nothing being batched.
    @in_turn.def_vmap
    def _(size: int, batched: list, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        mapped, shared = eqx.partition(list(arguments), batched)
        result = lax.map(lambda one: loop(*eqx.combine(one[1], shared)), (jnp.arange(size), mapped))
        return result, jax.tree.map(lambda _: True, result)

    return in_turn


def _linear_map(
    definition: Callable, apply: Callable, transpose: Callable, inputs: PyTree, like: PyTree
) -> PyTree:
    """L(inputs), with its own code for L and L^T; `definition` serves higher derivatives.

    custom_vjp would rule out forward mode. custom_linear_solve does not, and L x is the second
    half of the solution of the triangular system (x, y - L x) = (inputs, 0).
    """
    (flat, to_inputs), (outputs, to_outputs) = ravel_pytree(inputs), ravel_pytree(like)

    def adding(function: Callable, both: Array, sign: int) -> Array:
        x, y = jnp.split(both, [len(flat)])
        return jnp.concatenate([x, y + sign * ravel_pytree(function(to_inputs(x)))[0]])

    def solve_transposed(_: Callable, both: Array) -> Array:
        x, y = jnp.split(both, [len(flat)])
        return jnp.concatenate([x + ravel_pytree(transpose(to_outputs(y)))[0], y])

    # One array, because the transpose rule wants every part of the right-hand side to be linear.
    solution = lax.custom_linear_solve(
        matvec=lambda both: adding(definition, both, -1),
        b=jnp.pad(flat, (0, len(outputs))),
        solve=lambda _, both: adding(apply, both, 1),
        transpose_solve=solve_transposed,
    )
    return to_outputs(solution[len(flat) :])


def bounded_loop(span: Span, most: int, step: Callable, state: PyTree) -> PyTree:
    """`step(state, index)` over the span, in a form that reverse mode takes in blocks."""
    (begin, end), block = span, math.isqrt(max(most, 1) - 1) + 1

    def one_step(state: PyTree, index: Array) -> tuple[PyTree, None]:
        after = step(state, jnp.minimum(index, end - 1))
        return jax.tree.map(lambda new, old: jnp.where(index < end, new, old), after, state), None

    def one_block(state: PyTree, first: Array) -> tuple[PyTree, None]:
        indices = first + jnp.arange(block, dtype=first.dtype)
        run = functools.partial(lax.scan, jax.checkpoint(one_step, prevent_cse=False), xs=indices)
        return lax.cond(first < end, lambda state: run(state)[0], lambda state: state, state), None

    firsts = begin + block * jnp.arange(block, dtype=begin.dtype)
    return lax.scan(jax.checkpoint(one_block, prevent_cse=False), state, firsts)[0]
