"""The form in which a scheme answers: weights on integer directions."""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from .._support.types import Numbers

Integers = TypeVar("Integers", bound=Numbers)

# A direction is packed into one integer, as digits from -512 to 511. A move is a direction with
# a sign, and its integer has that sign.
_BASE = 1024


class Terms(NamedTuple):
    """tensor = sum of weight * e e^T. A constant tensor has one column, a field one a cell."""

    weights: Float[Numbers, "terms columns"]
    directions: Int32[Numbers, "terms columns"]


def encode(directions: Integers) -> Integers:
    """One integer for each `(..., d)` direction; the same for e and -e."""
    digits: list = [directions[..., axis] * _BASE**axis for axis in range(directions.shape[-1])]
    return abs(sum(digits[1:], digits[0]))


def decode(codes: Integers, ndim: int) -> Integers:
    places = _BASE ** np.arange(ndim)
    digits = (codes[..., None] + places.sum() * (_BASE // 2)) // places % _BASE
    return (digits - _BASE // 2).astype(np.int32)


def positions_by_value(codes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each distinct code in order, with its flat indices in order."""
    distinct = np.unique(codes)
    # NumPy sorts integers of 16 bits or fewer in linear time.
    ranks = np.searchsorted(distinct, codes.ravel()).astype(np.min_scalar_type(len(distinct)))
    order = ranks.argsort(kind="stable").astype(np.int32)
    return zip(distinct, np.split(order, np.bincount(ranks).cumsum()), strict=False)


def with_derivative_of(value: Numbers, differentiable: Numbers) -> Numbers:
    """`value`, a better-rounded copy of `differentiable`, with the latter's derivatives."""
    return lax.stop_gradient(value) + (differentiable - lax.stop_gradient(differentiable))


def snap_to_zero(weights: Array, tolerance: Array) -> Numbers:
    """Make zero what is zero but for rounding, and keep its derivative."""
    return with_derivative_of(jnp.where(abs(weights) <= tolerance, 0, weights), weights)
