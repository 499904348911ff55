"""Many steps of a stencil, with derivatives that are the method's own sweeps.

JAX's reverse mode through the loop would cost tens of solves and keep every step.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._chain.stencil import Stencil
from .method import AbstractMethod, Density, Inputs
from .stepping import blocks_for


def advance(method: AbstractMethod, stencil: Stencil, density: Density, count: Array) -> Density:
    """The density after `count` steps."""
    return _advance(method, stencil, density, count)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _advance(
    method: AbstractMethod, stencil: Stencil, density: Density, count: Array
) -> tuple[Density, Any]:
    return method.run(stencil, density, count)


@_advance.defjvp
def _advance_jvp(method: AbstractMethod, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    stencil, (values, _), count = primals
    result, notes = _advance(method, *primals)

    def plain(inputs: Inputs) -> Array:
        return _plain_steps(stencil.with_coefficients(inputs[0]), inputs[1], count, method.most)

    tangent = _linear_map(
        lambda inputs: jax.linearize(plain, (stencil.coefficients, values))[1](inputs),
        functools.partial(_in_turn_on_cpu(method.push_forward), stencil, values, count, notes),
        functools.partial(_in_turn_on_cpu(method.pull_back), stencil, values, count, notes),
        (tangents[0].coefficients, tangents[1].values),
    )
    fixed = jax.tree.map(lambda note: np.zeros(note.shape, jax.dtypes.float0), notes)
    return (result, notes), (Density.of(tangent), fixed)


def _in_turn_on_cpu(loop: Callable) -> Callable:
    """Under vmap, a CPU runs one problem at a time in its cache, three times as fast.

    Only for loops that are never differentiated, since custom_vmap does not survive that.
    """
    if jax.default_backend() != "cpu":
        return loop
    in_turn = jax.custom_batching.custom_vmap(lambda *arguments: loop(*arguments))

    # jax.custom_batching.sequential_vmap, except that it allows for nothing being batched.
    @in_turn.def_vmap
    def _(size: int, batched: list, *arguments: Any) -> tuple[Any, Any]:
        mapped, shared = eqx.partition(list(arguments), batched)
        result = lax.map(lambda one: loop(*eqx.combine(one[1], shared)), (jnp.arange(size), mapped))
        return result, jax.tree.map(lambda _: True, result)

    return in_turn


def _linear_map(
    definition: Callable[[Any], Array],
    apply: Callable[[Any], Array],
    transpose: Callable[[Array], Any],
    inputs: Any,
) -> Array:
    """L(inputs), with its own code for L and L^T; `definition` serves higher derivatives.

    custom_vjp would rule out forward mode. custom_linear_solve does not, and L x is the second
    half of the solution of the triangular system (x, y - L x) = (inputs, 0).
    """
    leaves, tree = jax.tree.flatten(inputs)
    ends = np.cumsum([leaf.size // leaf.shape[-1] for leaf in leaves]).tolist()

    def add_to_last(function: Callable[[Any], Array], rows: Array, sign: int) -> Array:
        *parts, last = jnp.split(rows, ends)
        parts = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
        return jnp.vstack([rows[:-1], last + sign * function(tree.unflatten(parts))])

    def solve_transposed(_: Any, rows: Array) -> Array:
        return jnp.vstack([rows[:-1] + jnp.vstack(jax.tree.leaves(transpose(rows[-1]))), rows[-1]])

    # One array, because the transpose rule wants every part of the right-hand side to be linear.
    return lax.custom_linear_solve(
        matvec=lambda rows: add_to_last(definition, rows, -1),
        b=jnp.vstack([*leaves, jnp.zeros_like(leaves[-1])]),
        solve=lambda _, rows: add_to_last(apply, rows, 1),
        transpose_solve=solve_transposed,
    )[-1]


def _plain_steps(stencil: Stencil, values: Array, count: Array, most: int) -> Array:
    blocks, block = blocks_for(most)

    def one_step(values: Array, index: Array) -> tuple[Array, None]:
        return stencil.step(stencil.pad(values), index < count), None

    def one_block(values: Array, first: Array) -> tuple[Array, None]:
        return lax.scan(jax.checkpoint(one_step), values, first + jnp.arange(block))

    return lax.scan(jax.checkpoint(one_block), values, block * jnp.arange(blocks))[0]
