"""What `solve` asks of a way to apply a stencil many times."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._chain.stencil import Stencil

# What a run is differentiated by: the stencil's coefficients, and the starting values.
Inputs = tuple[list[Array], Array]


class Density(NamedTuple):
    """Values, with the part of them that rounding has left over so far."""

    values: Float[Array, " cells"]
    remainder: Float[Array, " cells"]

    @classmethod
    def of(cls, values: Array) -> "Density":
        return cls(values, jnp.zeros_like(values))

    @classmethod
    def summing(cls, large: Array, small: Array) -> "Density":
        values = large + small
        return cls(values, small - (values - large))


class AbstractMethod(eqx.Module):
    """`most` bounds the count of steps, and so the size of every buffer."""

    most: eqx.AbstractVar[int]

    @abc.abstractmethod
    def run(self, stencil: Stencil, density: Density, count: Array) -> tuple[Density, Any]:
        """The density after `count` steps, and any notes that the derivatives need."""

    @abc.abstractmethod
    def push_forward(
        self, stencil: Stencil, values: Array, count: Array, notes: Any, tangents: Inputs
    ) -> Array:
        """The tangent of the final values."""

    @abc.abstractmethod
    def pull_back(
        self, stencil: Stencil, values: Array, count: Array, notes: Any, cotangent: Array
    ) -> Inputs:
        """The transpose of `push_forward`."""
