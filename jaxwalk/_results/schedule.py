"""Which steps to save, from the times that were asked for."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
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

    def reorder(self, frames: Array, axis: int = 0) -> Array:
        return frames if self.order is None else frames.take(self.order, axis=axis)


class Pieces(NamedTuple):
    """The stretches of continuous time between saved times and breaks, in units of a step."""

    begins: Array
    lengths: Array
    ends: Array  # for each saved time, the pieces before it
    duration: Array


def schedule_for(problem: Problem, asked: Values | None, quiet: bool = False) -> Schedule:
    times = _checked_times(problem, asked)
    xp = array_module(times)
    steps = xp.minimum(xp.floor(times / problem.time_step + 0.5), problem.steps).astype(np.int32)
    if isinstance(times, np.ndarray) and not quiet:
        _warn_of_coarse_steps(problem, times, steps)
    return _sorted(steps * problem.time_step, steps)


def continuous_schedule(
    problem: Problem, asked: Values | None, breaks: Sequence[float]
) -> tuple[Schedule, Pieces]:
    times = _checked_times(problem, asked)
    schedule, xp = _sorted(times, times / problem.time_step), array_module(times)
    edges = xp.sort(xp.concatenate([schedule.stops, xp.array([0, *breaks]) / problem.time_step]))
    ends = jax.device_put(xp.searchsorted(edges, schedule.stops).astype(np.int32))
    # The lengths are taken before rounding, for a short dose late in a run.
    begins, lengths, duration = map(
        as_device_array, (edges[:-1], xp.diff(edges), max(problem.steps, 1))
    )
    return schedule, Pieces(begins, lengths, ends, duration)


def _sorted(times: Numbers, stops: Numbers) -> Schedule:
    xp = array_module(stops)
    in_order = xp is np and (np.diff(stops) >= 0).all()
    order = None if in_order else xp.argsort(xp.argsort(stops))
    return Schedule(as_device_array(times), xp.sort(stops), order)


def _checked_times(problem: Problem, asked: Values | None) -> Numbers:
    times = real_array(problem.duration if asked is None else asked, "times")
    times = without_derivative(
        times,
        "The derivative by times is zero, since they only choose the steps. Scale the "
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
    return require(times, inside, message)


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
