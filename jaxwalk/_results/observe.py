"""Users' summaries of a density."""

from collections.abc import Callable
from typing import Any

import jax

from .._chain.chain import Chain
from .._interactions.system import System
from .._support.checks import float_dtype

# Takes one density, or a system's dict of them, to an array or a pytree of arrays.
Observe = Callable[[Any], Any]


def observed_shapes(observe: Observe, model: Chain | System) -> Any:
    if not callable(observe):
        raise ValueError(f"observe must be a function of the density, not {observe!r}.")
    density: Any = jax.ShapeDtypeStruct(model.lattice.shape, float_dtype())
    if isinstance(model, System):
        density = dict.fromkeys(model.names, density)
    try:
        return jax.eval_shape(lambda density: observe(density), density)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            "observe runs inside the compiled loop, so it must use jax.numpy, not NumPy, float() "
            "or `if` on the density."
        ) from error
