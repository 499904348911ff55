"""The derivative of the mean of any statistic of walks, by paired differences."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from scipy import special

from .._results.record import AbstractRecord, shown
from .._support.checks import checked_key, one_of, positive_number, real_array, warn
from .._support.tracing import is_traced, under_jit
from .._support.types import Values

# With fewer pairs that differ, a standard error cannot be trusted.
_FEWEST_CHANGES = 10
_FALSE_ALARM = 0.003


class EnsembleGradient(AbstractRecord):
    """Derivatives of a statistic's mean, each shaped like one replicate's value.

    Attributes:
        gradient: a dict by parameter.
        standard_errors: those of the gradient, likewise.
        bias: by parameter, an estimate of what the finite step adds to the gradient.
        replicates: how many pairs each difference is the mean of.
    """

    gradient: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    bias: dict[str, np.ndarray]
    replicates: int = eqx.field(static=True)
    units: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())

    _settings: ClassVar = ("replicates",)
    _arrays: ClassVar = {
        "gradient": ("derivative of the statistic's mean", ()),
        "standard_errors": ("standard error of the derivative", ()),
        "bias": ("estimated bias of the finite step", ()),
    }

    def __repr__(self) -> str:
        parts = [
            f"{name}: {shown(slope, 4)} +- {shown(self.standard_errors[name], 2)}"
            for name, slope in self.gradient.items()
        ]
        return f"EnsembleGradient({', '.join(parts)}, replicates={self.replicates})"


def ensemble_gradient(
    statistic: Callable[..., ArrayLike],
    at: Mapping[str, Values],
    *,
    key: PRNGKeyArray,
    step: Mapping[str, float],
) -> EnsembleGradient:
    """The derivative of the mean of a statistic of walks, such as the chance of extinction.

    It takes central differences between walks with the same key, which share much of their noise.
    Twice the step then tells the bias, with a warning if that shows above the standard error. So
    each parameter costs four calls.

    Args:
        statistic: `statistic(key, **parameters)` returns a value for each replicate, `(R, ...)`.
            Give its model `steps`, so that the pairs draw alike.
        at: the parameters.
        step: how far to move each, both ways. One that is left out is held fixed.
    """
    if under_jit() or is_traced((at, step, key)):
        raise ValueError("ensemble_gradient runs on the host. Call it outside jit, grad and vmap.")
    if not (isinstance(at, Mapping) and isinstance(step, Mapping) and step):
        raise ValueError("at and step must be dicts, such as at={'rate': 1.0}, step={'rate': 0.1}.")
    checked_key(key)
    for name in step:
        one_of(name, "Each name in step", at, cutoff=0)
        if (value := real_array(at[name], f"at[{name!r}]")).ndim or not np.isfinite(value):
            raise ValueError(f"at[{name!r}] must be one finite number, since it has a step.")
    steps = {name: positive_number(size, f"step[{name!r}]") for name, size in step.items()}

    def slopes(name: str, size: float) -> np.ndarray:
        centre = float(np.asarray(at[name]))
        above, below = (
            _values(statistic, key, {**at, name: centre + by}, name) for by in (size, -size)
        )
        return (above - below) / (2 * size)

    gradient, errors, bias, replicates = {}, {}, {}, 0
    for name, size in steps.items():
        paired = slopes(name, size)
        try:
            ratio, other = 2, slopes(name, 2 * size)
        except ValueError:
            # That is past the model's range. Half the step tells the bias too, though less surely.
            ratio, other = 0.5, slopes(name, size / 2)
        (gradient[name], errors[name]), replicates = _mean_and_error(paired), len(paired)
        bias[name], doubt = _mean_and_error((other - paired) / (ratio**2 - 1))
        sure = abs(bias[name]) > -special.ndtri(_FALSE_ALARM / 2 / doubt.size) * doubt
        if (
            changes := np.count_nonzero(paired.reshape(replicates, -1).any(axis=1))
        ) < _FEWEST_CHANGES:
            warn(
                f"Only {changes} of {replicates:,} replicates changed with {name}, too few to "
                "trust the standard error. Use a larger step or more replicates."
            )
        elif (
            shows := sure & (abs(bias[name]) > np.maximum(errors[name], 1e-4 * abs(gradient[name])))
        ).any():
            worst = np.where(shows, abs(bias[name]), 0).argmax()
            warn(
                f"The step of {size:g} in {name} biases its derivative by about "
                f"{bias[name].flat[worst]:.2g}, more than the standard error of "
                f"{errors[name].flat[worst]:.2g}. Halving the step quarters the bias."
            )
    return EnsembleGradient(
        gradient=gradient, standard_errors=errors, bias=bias, replicates=replicates
    )


def _values(
    statistic: Callable[..., ArrayLike], key: PRNGKeyArray, parameters: dict, varied: str
) -> np.ndarray:
    values = np.asarray(real_array(statistic(key, **parameters), "The statistic"), float)
    if values.ndim == 0 or len(values) < 2:
        raise ValueError(
            f"The statistic must return a value for each of several replicates, not shape "
            f"{values.shape}. Leave the mean to ensemble_gradient."
        )
    if not np.isfinite(values).all():
        raise ValueError(
            f"The statistic is NaN or infinite at {varied}={parameters[varied]:g}. Use a smaller "
            "step, or a statistic that every replicate has."
        )
    return values


def _mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))
