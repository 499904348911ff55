"""Bringing numbers back from counts to the user's units, which float32 may not hold."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._geometry.tensor import as_device_array
from .._support.checks import float_dtype, require
from .._support.tracing import is_traced
from .._support.types import Numbers, Scalar

# Squared densities leave float32's range when volumes are about this small.
_TINY_VOLUME = 1e-12


def scaled(values: Numbers, mass: Scalar, volumes: Scalar, power: int = 1) -> Array:
    """`values * (mass / volumes)**power`; a float64 NumPy array where float32 would lose it."""
    if is_traced((values, mass)):
        one = mass / as_device_array(volumes)
        product = jnp.asarray(values * one if power == 1 else values * one * one)
        if power == 1 or np.min(volumes) > _TINY_VOLUME:
            return product
        message = "The variance is past float32's range. Enable float64, or use larger units."
        return require(product, ~jnp.isinf(product), message)
    values = np.asarray(values) * (np.asarray(mass, float) / volumes) ** power
    largest, limits = abs(values).max(), np.finfo(float_dtype())
    lost = largest > limits.max or 0 < largest < limits.tiny / limits.eps
    return cast(Array, values) if lost else as_device_array(values)
