"""Which steps to save, from the times that were asked for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._chain.problem import Problem
from .._geometry.tensor import as_device_array
from .._support.checks import real_array, require, warn, without_derivative
from .._support.tracing import array_module
from .._support.types import Numbers, Values

_FAR = 0.201  # of a time itself; rounding to the third step or later moves none this far


class Schedule(NamedTuple):
    times: Array  # those reached, in the order asked
    stops: Numbers  # their steps, in rising order
    order: Numbers | None  # takes frames from the order of `stops` to that of `times`

    def reorder(self, frames: Numbers, axis: int = 0) -> Numbers:
        return frames if self.order is None else frames.take(self.order, axis=axis)


def schedule_for(problem: Problem, asked: Values | None, quiet: bool = False) -> Schedule:
    times = real_array(problem.duration if asked is None else asked, "times")
    times = without_derivative(
        times,
        "The derivative by times is zero, since they are rounded to whole steps. Scale the "
        "coefficients instead, or take the difference between two saved times.",
    )
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"times must be a list of at least one time, not shape {times.shape}.")
    xp = array_module(times)
    times = xp.atleast_1d(times).astype(float)
    # The margin admits the duration itself after a trip through float32.
    inside = (times >= 0) & (times <= problem.duration * (1 + 1e-6))
    outside = "" if xp is not np else f", but {times[~inside][:3].tolist()} do not"
    message = (
        f"times must lie in the run, from 0 to {problem.duration:g}{outside}. "
        "To go further, give the chain a longer duration."
    )
    times = require(times, inside, message)
    steps = xp.minimum(xp.floor(times / problem.time_step + 0.5), problem.steps).astype(np.int32)
    if xp is np and not quiet:
        _warn_of_coarse_steps(problem, times, steps)
    in_order = xp is np and (np.diff(steps) >= 0).all()
    order = None if in_order else xp.argsort(xp.argsort(steps))
    return Schedule(as_device_array(steps * problem.time_step), xp.sort(steps), order)


def _warn_of_coarse_steps(problem: Problem, times: np.ndarray, steps: np.ndarray) -> None:
    order = np.argsort(times)
    times, reached = times[order], steps[order] * problem.time_step
    gaps = np.diff(times, prepend=0)
    distinct = gaps > 1e-6 * problem.duration
    moved = abs(reached - times) > np.maximum(_FAR * times, 1e-6 * problem.time_step)
    merged = distinct & (np.diff(reached, prepend=-1) == 0)
    if not (moved | merged).any():
        return
    first = np.argmax(moved | merged)
    finest = min(gaps[distinct].min(initial=np.inf), times[moved].min(initial=np.inf) / 3)
    warn(
        f"The chain has {problem.steps:,} steps of {problem.time_step:.3g}, so the time "
        f"{times[first]:.4g} is rounded to {reached[first]:.4g}"
        f"{', like the one before it' if merged[first] else ''}. Give it "
        f"steps={int(np.ceil(problem.duration / finest * (1 - 1e-9)))} or more."
    )
