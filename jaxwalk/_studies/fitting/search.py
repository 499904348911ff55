"""Weighted least squares in rounds, and the sandwich covariance of what it finds.

Each round sets the weights at the parameters so far, and runs SciPy's trust-region search with them
fixed. The search runs on the host, so the model is all that is compiled.
"""

import abc
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree
from scipy import optimize

from ..._support.checks import float_dtype
from .scatter import Observations, Scatter

_ROUNDS, _ITERATIONS_A_ROUND = 12, 15
# A round changes a parameter by at most about e to this power, which bounds a trial's cost.
FARTHEST = 4.0
# Of the relative change in the data when the parameters change by their own size.
_LEAST_RESPONSE, _FAINT_RESPONSE = 1e-4, 3e-3


class Prediction(NamedTuple):
    values: Float[np.ndarray, " N"]  # NaN if the model cannot run
    slopes: Float[np.ndarray, "P N"]
    notes: PyTree


class AbstractFamily(abc.ABC):
    """The models to search among. Near a `point`, they are told apart by P relative changes."""

    # The relative error of a prediction.
    precision: float = 0.0

    @abc.abstractmethod
    def moved(self, point: np.ndarray, change: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def limits(self, point: np.ndarray) -> Float[np.ndarray, "2 P"]:
        """The least and the largest change in one round."""

    @abc.abstractmethod
    def predict(self, point: np.ndarray, change: np.ndarray) -> Prediction: ...

    @abc.abstractmethod
    def counting(self, at: Prediction) -> Float[np.ndarray, " N"]:
        """Each value's variance if counts were Poisson, for a particle of unit mass."""

    @abc.abstractmethod
    def covariance(self, at: Prediction, weights: Float[np.ndarray, "P N"]) -> np.ndarray:
        """That of these weighted sums of the values in one walk, for a particle of unit mass."""


class Local:
    """The least-squares problem, linearised at one point. Arrays run over what was observed."""

    def __init__(
        self, family: AbstractFamily, point: np.ndarray, at: Prediction, observed: Observations
    ) -> None:
        self.family, self.point, self.at, self.seen = family, point, at, observed.seen
        data, predicted = observed.where_seen(), at.values[self.seen]
        self.data, self.jacobian = data.values, at.slopes[:, self.seen].T
        self.residuals = data.values - predicted
        counted = observed.particle_mass != 0
        self.counting = family.counting(at)[self.seen] if counted else 0 * predicted
        self.scatter = Scatter.of(data, predicted, self.counting, len(at.slopes))
        weights = self.scatter.weights
        sizes = np.maximum(*(data.totals(weights * each**2) for each in (data.values, predicted)))
        relative = self.jacobian.T * (weights / np.where(sizes > 0, sizes, 1)) @ self.jacobian
        squares, self._directions = np.linalg.eigh(relative)
        self._responses, self._size = np.sqrt(squares.clip(0)), max(sizes.max(), 1)
        self.curvature = self.jacobian.T * weights @ self.jacobian

    def flat(self, least: float = _LEAST_RESPONSE) -> np.ndarray:
        """Whether each parameter takes part in a change to which the data barely respond."""
        return np.linalg.norm(self._directions[:, self._responses <= least], axis=1) > 0.03

    @functools.cached_property
    def inverse_curvature(self) -> np.ndarray:
        """Within the changes that the data respond to."""
        basis = self._directions[:, self._responses > _LEAST_RESPONSE]
        return basis @ np.linalg.solve(basis.T @ self.curvature @ basis, basis.T)

    @functools.cached_property
    def influence(self) -> Float[np.ndarray, "P seen"]:
        """The change in the fitted parameters for a change in each observation."""
        return self.inverse_curvature @ (self.jacobian.T * self.scatter.weights)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """The sandwich estimate, for observations that share their particles."""
        total = self.influence * self.scatter.noise @ self.influence.T
        if not self.scatter.particle_mass or not self.influence.any():
            return total
        weights = np.zeros(self.at.slopes.shape)
        weights[:, self.seen] = self.influence
        return total + self.scatter.particle_mass * self.family.covariance(self.at, weights)

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(abs(np.diag(self.covariance)))

    def next_step(self) -> np.ndarray:
        """That of Gauss and Newton, within the limits."""
        step, (low, high) = self.influence @ self.residuals, self.family.limits(self.point)
        if ((low <= step) & (step <= high)).all():
            return step
        squares, axes = np.linalg.eigh(self.curvature / self._size)
        root = (axes * np.sqrt(squares.clip(1e-20))).T
        return optimize.lsq_linear(root, root @ step, (low, high), method="bvls", tol=1e-20).x

    def minimise(self, iterations: int, held: dict[int, float] | None = None) -> tuple:
        """The best change, its weighted sum of squares, and the predictions that it took.

        `held` fixes some of the changes.
        """
        scale, start = np.sqrt(self.scatter.weights / self._size), np.zeros(len(self.at.slopes))
        free = np.ones(len(start), bool)
        for index, change in (held or {}).items():
            start[index], free[index] = change, False
        # Or else rounding errors would lead the search far along a flat direction.
        ridge = _LEAST_RESPONSE * np.eye(len(start))[self.flat() & free.all()]

        @functools.lru_cache(maxsize=1)
        def linearised(chosen: tuple) -> tuple[np.ndarray, np.ndarray]:
            change = start.copy()
            change[free] = chosen
            at = self.family.predict(self.point, change) if change.any() else self.at
            # SciPy answers a residual that is not finite with a shorter step.
            residuals = scale * (at.values[self.seen] - self.data)
            jacobian = np.vstack([(scale * at.slopes[:, self.seen]).T, ridge])
            return np.r_[residuals, ridge @ change], jacobian[:, free]

        best, taken = start.copy(), 1
        if np.isfinite(residuals := linearised(tuple(start[free]))[0]).all() and free.any():
            found = optimize.least_squares(
                lambda chosen: linearised(tuple(chosen))[0],
                start[free],
                lambda chosen: linearised(tuple(chosen))[1],  # type: ignore[arg-type]
                ftol=1e-7,
                xtol=_tolerance() ** 0.5,
                gtol=1e-15,
                bounds=tuple(self.family.limits(self.point)[:, free]),
                max_nfev=iterations,
            )
            best[free], residuals, taken = found.x, found.fun, found.nfev
        return best, self._size * float(np.sum(residuals[: len(scale)] ** 2)), taken


class Found(NamedTuple):
    local: Local
    converged: bool
    flat: np.ndarray  # whether the data fail to identify each parameter


def search(
    family: AbstractFamily,
    point: np.ndarray,
    first: Prediction,
    observed: Observations,
    iterations: int,
) -> Found:
    """From a point and its prediction, which is finite."""
    local, spent = Local(family, point, first, observed), 0
    for round_ in range(_ROUNDS):
        if local.flat().all():
            return Found(local, True, local.flat())
        change, _, taken = local.minimise(min(iterations - spent, _ITERATIONS_A_ROUND))
        point, spent = family.moved(point, change), spent + taken
        if not np.isfinite((at := family.predict(point, 0 * change)).values[local.seen]).all():
            break
        local, stalled = Local(family, point, at, observed), abs(change).max() < _tolerance()
        slack = 10 * max(_tolerance(), family.precision * stalled)
        step = abs(local.next_step())
        # The covariance is dear, and is not needed to tell that the search has far to go.
        near = step <= 10 * np.sqrt(np.diag(local.inverse_curvature)) + slack
        if near.all() and (step <= 0.05 * local.errors + slack).all():
            return Found(local, True, local.flat())
        if spent >= iterations or (round_ and stalled):
            break
    # A search that drifts towards a uniform density stalls before its response vanishes.
    return Found(
        local, False, local.flat(_FAINT_RESPONSE if spent < iterations else _LEAST_RESPONSE)
    )


def _tolerance() -> float:
    return max(30 * float(np.finfo(float_dtype()).eps), 1e-9)
