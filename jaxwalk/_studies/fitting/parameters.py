"""Named parameters as one vector, with their bounds and their sizes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._support.checks import one_of, real_array
from ..._support.types import Numbers, Values

Bounds = Mapping[str, tuple[Values | None, Values | None]]


class Layout(NamedTuple):
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry of the vector, such as "D" or "drift[0]"."""
        pairs = zip(self.names, self.shapes, strict=True)
        return tuple(f"{n}{list(at) or ''}" for n, shape in pairs for at in np.ndindex(shape))

    def named(self, vector: Numbers) -> dict[str, Numbers]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = zip(self.names, self.shapes, ends, strict=True)
        return {n: vector[end - math.prod(shape) : end].reshape(shape) for n, shape, end in parts}

    def for_users(self, vector: np.ndarray) -> dict[str, float | np.ndarray]:
        return {n: np.array(v) if v.ndim else float(v) for n, v in self.named(vector).items()}


def checked_parameters(given: Mapping[str, Values], what: str) -> tuple[Layout, np.ndarray]:
    if not (isinstance(given, Mapping) and given and all(isinstance(n, str) for n in given)):
        raise ValueError(
            f"{what} must be a dict of parameters, such as {{'D': 0.1}}, not {given!r}."
        )
    arrays = [np.asarray(real_array(v, f"{what}[{n!r}]"), float) for n, v in given.items()]
    for name, array in zip(given, arrays, strict=True):
        if not (np.isfinite(array).all() and array.size):
            raise ValueError(f"{what}[{name!r}] must hold finite numbers, not {array}.")
    layout = Layout(tuple(given), tuple(array.shape for array in arrays))
    return layout, np.concatenate([array.ravel() for array in arrays])


def checked_bounds(bounds: Bounds | None, layout: Layout, guess: np.ndarray) -> np.ndarray:
    """`(2, P)`."""
    limits = np.outer([-1, 1], np.full(len(guess), np.inf))
    example = "such as {'D': (0, 1)}; None leaves a side open"
    if not isinstance(bounds, Mapping | None):
        raise ValueError(f"bounds must be a dict of pairs, {example}.")
    for name, pair in (bounds or {}).items():
        one_of(name, "Each name in bounds", layout.names, cutoff=0)
        try:
            for side, limit in zip(limits, pair, strict=True):
                if limit is not None:
                    layout.named(side)[name][...] = limit  # type: ignore[index]
        except (TypeError, ValueError):
            raise ValueError(f"The bounds of {name} must be a pair, {example}.") from None
    for label, low, value, high in zip(layout.labels, limits[0], guess, limits[1], strict=True):
        if not (low <= value <= high and low < high):
            raise ValueError(
                f"The guess for {label}, {value:g}, must lie within its bounds, from {low:g} up to "
                f"{high:g}. To hold a parameter fixed, leave it out of guess."
            )
    return limits
