"""Exact integers beyond 32 bits on any device, as 16-bit digits along the first axis.

The least significant is first, and negative numbers are in two's complement. Results are typed as
JAX's arrays, but those of concrete arguments are NumPy's.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import Array

from .tracing import array_module
from .types import Numbers

DIGITS = 4  # of a 64-bit number
_MASK = 0xFFFF

# A value for each place, stacked or in a list.
Places = Numbers | Sequence[Numbers]


def carried(columns: Places, digits: int) -> Array:
    """The number whose places hold these sums, which may be far above a digit."""
    xp, carry, result = array_module(columns), 0 * columns[0], []
    for place in range(digits):
        total = carry + columns[place] if place < len(columns) else carry
        result.append(total & _MASK)
        carry = total >> 16
    return xp.stack(result)


def halves(words: Numbers) -> list[Numbers]:
    words = words.astype(np.uint32)
    return [words & _MASK, words >> 16]


def from_int32(values: Numbers) -> Array:
    sign = (values >> 31).astype(np.uint32) & _MASK
    return array_module(values).stack([*halves(values), sign, sign])


def from_integers(values: Numbers, digits: int = DIGITS) -> np.ndarray:
    """From int64 or Python integers, on the host."""
    return np.stack([np.asarray(values >> 16 * k & _MASK, np.uint32) for k in range(digits)])


def add(first: Numbers, second: Numbers) -> Array:
    return carried(first + second, len(first))


def subtract(first: Numbers, second: Numbers) -> Array:
    lowest, *others = first + (_MASK - second)
    return carried([lowest + 1, *others], len(first))


def product_columns(first: Places, second: Places) -> list[Numbers]:
    """The places of a product, before they are `carried`."""
    columns: list = [0] * (len(first) + len(second))
    for i, j in np.ndindex(len(first), len(second)):
        low, high = halves(first[i] * second[j])
        columns[i + j], columns[i + j + 1] = columns[i + j] + low, columns[i + j + 1] + high
    return columns


def to_float(number: Numbers) -> Array:
    """For a number that is not negative."""
    return cast(Array, sum(digit.astype(float) * 65536.0**k for k, digit in enumerate(number)))


def to_int64(number: np.ndarray) -> np.ndarray:
    places = (digit.astype(np.uint64) << np.uint64(16 * k) for k, digit in enumerate(number))
    return np.asarray(sum(places, np.uint64(0))).view(np.int64)
