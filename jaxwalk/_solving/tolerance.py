"""Checking a tolerance, and saying when it was not met."""

import functools
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array

from .._interactions.pulses import warn_of_hidden_pulses
from .._interactions.system import gives_nan
from .._model.model import Model
from .._results.schedule import Schedule
from .._support.checks import fail_if, float_dtype, one_of, positive_number
from .._support.tracing import inspectable, is_traced
from .choice import METHODS

T = TypeVar("T")

_DEFAULT_TOLERANCE = 1e-3


def tolerance_for(model: Model, tolerance: float | None, method: str) -> float | None:
    """None for forward Euler."""
    if tolerance is None:
        if model.steps and (model.steps_given or not model.interacts):
            return None
        tolerance = _DEFAULT_TOLERANCE
    if one_of(method, "method", METHODS) == "leap":
        raise ValueError(
            "method='leap' skips whole steps of a chain, and cannot skip reactions or keep to a "
            "tolerance in continuous time. Use 'step' or 'auto', or a chain with steps."
        )
    if positive_number(tolerance, "tolerance") >= 1:
        raise ValueError(f"tolerance is a share of the peak, such as 1e-3, not {tolerance!r}.")
    return float(tolerance)


def warn_of_errors(
    value: T, model: Model, schedule: Schedule, errors: Array, tolerance: float
) -> T:
    """Return `value`, to be used in place of the original so that a traced check is kept."""
    warn_of_hidden_pulses(model)
    if gives_nan(model) and is_traced(errors):
        return value
    describe = functools.partial(_unmet, model.names, model.time_step, tolerance, float_dtype())
    unmet = inspectable(errors).max() > tolerance
    return fail_if(value, unmet, describe, errors, jax.device_put(schedule.stops), fatal=False)


def _unmet(
    names: tuple[str, ...],
    time_step: float,
    tolerance: float,
    dtype: np.dtype,
    errors: np.ndarray,
    stops: np.ndarray,
) -> str:
    frame, species = np.unravel_index(errors.argmax(), errors.shape)
    finer = "turn on float64 with jax_enable_x64, " * (dtype.itemsize == 4)
    return (
        f"The tolerance of {tolerance:g} was not met: the error{names[species] and ' of '}"
        f"{names[species]} at t = {stops[frame] * time_step:.4g} is about {errors.max():.2g} of "
        f"its peak. The model amplifies small errors, as chaos does, or {dtype} is too coarse. "
        f"Shorten the duration, list any jumps in time as breaks=, {finer}or raise tolerance=."
    )
