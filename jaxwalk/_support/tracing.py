"""Concrete values and traced ones. Public functions ask; the code below them need not."""

import contextlib
import functools
from collections.abc import Callable
from types import ModuleType
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import PyTree

from .types import Numbers

P = ParamSpec("P")
T = TypeVar("T")

_probe = jax.jit(lax.neg)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def under_jit() -> bool:
    """Whether operations are being recorded, as in jit or scan, rather than run."""
    return isinstance(_probe(0), Tracer)


def evaluated_now(*inputs: PyTree) -> contextlib.AbstractContextManager:
    """If the inputs are concrete, what the block makes of them is concrete too, even inside jit."""
    if under_jit() and not is_traced(inputs):
        return jax.ensure_compile_time_eval()
    return contextlib.nullcontext()


def array_module(*trees: PyTree) -> ModuleType:
    """NumPy while the values are concrete: it compiles nothing, and works in float64."""
    return jnp if is_traced(trees) else np


def own_view(values: T) -> T:
    """JAX keeps a NumPy array in the precision of its first trace, but takes a view for new."""
    return values.view() if isinstance(values, np.ndarray) else values


def on_host(tree: PyTree) -> PyTree | None:
    """The same tree of NumPy arrays, if all are concrete. They are under grad, but not jit."""
    if is_traced(tree):
        tree = jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
    return None if is_traced(tree) else jax.tree.map(np.asarray, tree)


def inspectable(tree: PyTree) -> PyTree:
    """For checks: on the host where it can be, so that they compile nothing, and else as it is."""
    concrete = on_host(tree)
    return tree if concrete is None else concrete


def jit_if_traced(function: Callable[P, T]) -> Callable[P, T]:
    """For code written with `array_module`: concrete arrays go through NumPy, uncompiled."""
    jitted = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_traced((args, kwargs)):
            return jitted(*args, **kwargs)
        arrays, others = eqx.partition((args, kwargs), eqx.is_array)
        listed, named = eqx.combine(on_host(arrays), others)
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            return jax.device_put(functools.partial(function, *listed, **named)())

    return call


def varying_like(tree: T, others: PyTree) -> T:
    """Inside shard_map, a loop's state must vary over the mesh from its start, if it will later."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    varying = [leaf for leaf in jax.tree.leaves(others) if is_traced(leaf)]
    flag = jnp.array([leaf.ravel()[:1].any() for leaf in varying]).any()
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), tree)


def python_number(scalar: Numbers) -> PyTree:
    """An int or a float, unless it is traced."""
    return scalar if is_traced(scalar) else scalar.item()
