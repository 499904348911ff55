"""A progress bar for long runs, in a terminal or a notebook."""

import contextlib
import importlib.util
import itertools
import math
import sys
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from .types import Scalar

_QUIET_SECONDS = 1.0
# In moves of a density, each about a nanosecond: a run worth a bar, and the work between reports.
_LONG_RUN, _BETWEEN_REPORTS = 2e9, 5e7


class Progress:
    """Counts steps of single replicates, or other units. `show=None` decides for itself."""

    def __init__(
        self,
        show: bool | None,
        total: int | None,
        done: int = 0,
        name: str = "walk",
        unit: str = "step",
    ) -> None:
        self._bar = None
        if (_is_watched() if show is None else show) and jax.process_index() == 0:
            widget = (
                "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets") is not None
            )
            self._bar = importlib.import_module("tqdm.auto" if widget else "tqdm").tqdm(
                desc=name,
                total=total,
                initial=done,
                unit=unit,
                unit_scale=True,
                delay=0 if show else _QUIET_SECONDS,
            )

    def advance(self, steps: int) -> None:
        if self._bar is not None:
            self._bar.update(steps)

    def reach(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


# Compiled code names its bar by a number, so that it serves the next run's bar too.
_OPEN_BARS: dict[int, Progress] = {}
_NUMBERS = itertools.count()


class Meter(eqx.Module):
    """Moves a bar from inside a compiled loop."""

    bar: Array
    end: Array  # in steps
    every: Array  # the steps between reports

    def report(self, step: Scalar, before: Scalar, after: Scalar) -> None:
        """Shows `step`, if a report is due as the steps of work go from `before` to `after`."""

        def show() -> None:
            jax.debug.callback(_show, self.bar, step / self.end)

        lax.cond(after // self.every > before // self.every, show, lambda: None)


@contextlib.contextmanager
def metered(show: bool | None, end: float, moves: int) -> Iterator[Meter | None]:
    """For `end` steps of so many moves. The block must wait for its results if it gets a meter."""
    if not (_is_watched() and end * moves > _LONG_RUN if show is None else show):
        yield None
        return
    number, every = next(_NUMBERS), 2 * math.ceil(_BETWEEN_REPORTS / max(moves, 1) / 2)
    bar = _OPEN_BARS[number] = Progress(show, 100, name="solve", unit="%")
    try:
        yield Meter(*jax.device_put((np.int32(number), np.float32(end or 1), np.int32(every))))
        bar.reach(100)
    finally:
        _OPEN_BARS.pop(number).close()


def _show(number: Array, part: Array) -> None:
    if (bar := _OPEN_BARS.get(int(number))) is not None and 0 <= float(part) <= 1:
        bar.reach(int(100 * float(part)))


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
