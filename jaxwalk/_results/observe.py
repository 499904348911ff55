"""Users' summaries of a density."""

from collections.abc import Callable

import jax
from jaxtyping import PyTree

from .._model.model import Model, packed
from .._support.checks import float_dtype

# Takes one density, or a system's dict of them, to an array or a pytree of arrays.
Observe = Callable[[PyTree], PyTree]


def observed_shapes(observe: Observe, model: Model) -> PyTree:
    if not callable(observe):
        raise ValueError(f"observe must be a function of the density, not {observe!r}.")
    density = jax.ShapeDtypeStruct(model.lattice.shape, float_dtype())
    density = packed(model.names, [density] * len(model.names))
    try:
        return jax.eval_shape(lambda density: observe(density), density)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            "observe runs inside the compiled loop, so it must use jax.numpy, not NumPy, float() "
            "or `if` on the density."
        ) from error
