"""Checking the functions of the densities and the time that users give."""

import inspect
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp

from .._chain.chain import Chain
from .._support.checks import float_dtype, one_of
from .._support.tracing import is_traced
from .reaction import StateFunction, as_pytree


def checked_function(
    function: StateFunction, name: str, chains: Mapping[str, Chain]
) -> StateFunction:
    shape = next(iter(chains.values())).lattice.shape
    densities = {each: jax.ShapeDtypeStruct(shape, float_dtype()) for each in chains}
    time = jax.ShapeDtypeStruct((), float_dtype())
    try:
        inspect.signature(function).bind(densities, time)
    except TypeError:
        raise ValueError(
            f"{name} must take two arguments, as in `lambda densities, time:`. For a function of "
            "position, pass `f(lattice.points)`."
        ) from None
    try:
        converted = eqx.filter_closure_convert(
            lambda u, t: jnp.asarray(function(u, t)), densities, time
        )
    except KeyError as error:
        one_of(error.args[0], f"{name} asks for a species, which", chains, cutoff=0)
        raise
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            f"{name} runs inside the compiled loop, so it must use jax.numpy, with jnp.where in "
            "place of `if`."
        ) from error
    if (found := jax.eval_shape(converted, densities, time).shape) not in [(), shape]:
        raise ValueError(f"{name} has shape {found}, but must be a number or a site array {shape}.")
    # What a function closes over can be differentiated only once it is a leaf. Otherwise the
    # function itself serves better, since its compiled code is found again.
    arrays, rest = eqx.partition(converted, eqx.is_array)
    function = as_pytree(function)
    if not is_traced(arrays) and all(map(eqx.is_array_like, jax.tree.leaves(function))):
        return function
    return jax.tree_util.Partial(lambda arrays, u, t: eqx.combine(arrays, rest)(u, t), arrays)
