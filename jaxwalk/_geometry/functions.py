"""Evaluating users' functions of position on a lattice."""

import contextlib
import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._support.checks import real_array, warn
from .._support.types import Numbers
from .lattice import Lattice

_TIME = ("t", "time")
_CONSTANT_IN_TIME = (
    "A chain's coefficients are constant in time. Make one chain for each period, and start each "
    "from the last one's result; or add and remove mass by a Reaction whose rate is `lambda u, t:`."
)


def evaluate(function: Callable, lattice: Lattice, name: str, tails: list[tuple]) -> Numbers:
    """A function of all positions at once, or else of one. Each value has one of these shapes."""
    _check_arguments(function, name)
    try:
        with jax.ensure_compile_time_eval():
            return _at_sites(function, lattice, name, tails)
    except ValueError:
        # Inside shard_map, JAX cannot evaluate early what meets a value that varies over the mesh.
        if not jax.sharding.get_abstract_mesh().manual_axes:
            raise
        return _at_sites(function, lattice, name, tails)


def _at_sites(function: Callable, lattice: Lattice, name: str, tails: list[tuple]) -> Numbers:
    points, shape, ndim = lattice.points, lattice.shape, lattice.ndim
    # On a lattice as short as d, `p[0]` of all positions could pass for a field.
    if shape != (ndim,) * ndim:
        with contextlib.suppress(TypeError, ValueError, IndexError):
            field = real_array(function(points), name)
            if field.shape in [shape + tail for tail in tails]:
                return field.astype(jax.dtypes.canonicalize_dtype(field.dtype))
    try:
        at_each = jax.vmap(lambda p: jnp.asarray(function(p)))(points.reshape(-1, ndim))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            f"A function of one position, as for {name}, must use jax.numpy, without `if`. Or "
            "write it for all positions at once, with p[..., 0] for x."
        ) from error
    if at_each.shape[1:] not in tails:
        raise ValueError(
            f"The function for {name} gives shape {at_each.shape[1:]} at a position, but "
            f"should give {' or '.join(map(str, tails))}."
        )
    return at_each.reshape(shape + at_each.shape[1:])


def evaluate_scalar(function: Callable, lattice: Lattice, name: str) -> Numbers:
    return evaluate(function, lattice, name, [(), (1,)]).reshape(lattice.shape)


def _check_arguments(function: Callable, name: str) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:
        return  # A built-in function may have no signature.
    names = list(signature.parameters)
    try:
        signature.bind(None)
    except TypeError:
        raise ValueError(
            f"The function for {name} must take one argument, the position. {_advice(names, name)}"
        ) from None
    if names[0] in _TIME:
        warn(
            f"The function for {name} is given the position, though it calls its argument "
            f"`{names[0]}`. {_CONSTANT_IN_TIME}"
        )


def _advice(arguments: list[str], name: str) -> str:
    if not set(arguments) & set(_TIME):
        return "Write `lambda p:` with p[0] for x and p[1] for y, not `lambda x, y:`."
    if name in ("tensor", "scale"):
        return (
            "For a diffusivity that depends on the densities or the time, pass the function to "
            "react: react({'A': chain}, motility={'A': lambda u, t: ...})."
        )
    if name in ("drift", "potential"):
        return (
            "For a drift that depends on the densities or the time, pass its potential to react: "
            "react({'A': chain}, potential={'A': lambda u, t: ...})."
        )
    return _CONSTANT_IN_TIME
