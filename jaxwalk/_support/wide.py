"""Exact integers beyond 32 bits on any device, as 16-bit digits along the first axis.

The least significant is first, and negative numbers are in two's complement.
"""

from typing import Any

import numpy as np

from .tracing import array_module

DIGITS = 4  # of a 64-bit number
_MASK = 0xFFFF


def carried(columns: Any, digits: int) -> Any:
    """The number whose places hold these sums, which may be far above a digit."""
    xp, carry, result = array_module(columns), 0 * columns[0], []
    for place in range(digits):
        total = carry + columns[place] if place < len(columns) else carry
        result.append(total & _MASK)
        carry = total >> 16
    return xp.stack(result)


def halves(words: Any) -> list[Any]:
    words = words.astype(np.uint32)
    return [words & _MASK, words >> 16]


def from_int32(values: Any) -> Any:
    sign = (values >> 31).astype(np.uint32) & _MASK
    return array_module(values).stack([*halves(values), sign, sign])


def from_integers(values: Any, digits: int = DIGITS) -> np.ndarray:
    """From int64 or Python integers, on the host."""
    return np.stack([np.asarray(values >> 16 * k & _MASK, np.uint32) for k in range(digits)])


def add(first: Any, second: Any) -> Any:
    return carried(first + second, len(first))


def subtract(first: Any, second: Any) -> Any:
    lowest, *others = first + (_MASK - second)
    return carried([lowest + 1, *others], len(first))


def product_columns(first: Any, second: Any) -> list[Any]:
    """The places of a product, before they are `carried`."""
    columns: list[Any] = [0] * (len(first) + len(second))
    for i, j in np.ndindex(len(first), len(second)):
        low, high = halves(first[i] * second[j])
        columns[i + j], columns[i + j + 1] = columns[i + j] + low, columns[i + j + 1] + high
    return columns


def to_float(number: Any) -> Any:
    """For a number that is not negative."""
    return sum(digit.astype(float) * 65536.0**place for place, digit in enumerate(number))


def to_int64(number: np.ndarray) -> np.ndarray:
    places = (digit.astype(np.uint64) << np.uint64(16 * k) for k, digit in enumerate(number))
    return np.asarray(sum(places, np.uint64(0))).view(np.int64)
