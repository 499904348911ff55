"""Observations, and how they scatter about a model."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..._support.checks import float_dtype

# No count is taken as more precise than this fraction of a typical variance, since in the far
# tails the model's own error outweighs the noise.
_VARIANCE_FLOOR = 0.02


class Observations(NamedTuple):
    """Arrays are flat. A source of noise that is None is to be estimated from the residuals."""

    values: np.ndarray  # NaN where missing
    kinds: np.ndarray  # the same number for those that share their units
    particle_mass: float | None = None
    noise: np.ndarray | None = None  # the variance of each measurement

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def has_known_noise(self) -> bool:
        return self.particle_mass is not None and self.noise is not None

    def where_seen(self) -> "Observations":
        seen = self.seen
        kinds = np.unique(self.kinds[seen], return_inverse=True)[1]
        noise = None if self.noise is None else self.noise[seen]
        return Observations(self.values[seen], kinds, self.particle_mass, noise)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each observation, the sum over its kind."""
        return np.bincount(self.kinds, values)[self.kinds]


class Scatter(NamedTuple):
    """variance = particle_mass * counting + noise. For a density, `counting` is it over volume."""

    particle_mass: float
    noise: np.ndarray
    weights: np.ndarray  # about the inverse variances

    @classmethod
    def of(
        cls, data: Observations, predicted: np.ndarray, counting: np.ndarray, parameters: int
    ) -> "Scatter":
        """What is unknown comes from a regression of the squared residuals. None is missing."""
        count, ones = len(predicted), np.ones_like(predicted)
        sizes = data.totals(data.values**2 + predicted**2) / data.totals(ones)
        rounding = float(np.finfo(float_dtype()).eps) ** 2 * np.where(sizes > 0, sizes, 1)

        def scatter(mass: float, noise: np.ndarray) -> Scatter:
            variance, total = mass * counting + noise, data.totals(counting)
            typical = data.totals(variance * counting) / np.where(total > 0, total, np.inf)
            return cls(
                mass, noise, 1 / (variance + (mass > 0) * _VARIANCE_FLOOR * typical + rounding)
            )

        known = scatter(data.particle_mass or 0.0, 0 * ones if data.noise is None else data.noise)
        if data.has_known_noise:
            return known
        squares = (data.values - predicted) ** 2 * count / max(count - parameters, 1)
        excess = squares - known.particle_mass * counting - known.noise
        columns = [counting * (data.particle_mass is None)]
        columns += [(data.kinds == k) * (data.noise is None) for k in range(data.kinds.max() + 1)]
        found = known._replace(weights=1 / (data.totals(squares) / data.totals(ones) + rounding))
        for _ in range(4):
            design = np.stack(columns, axis=1) * found.weights[:, None]
            used = (norms := np.linalg.norm(design, axis=0)) > 0
            parts = np.zeros(len(columns))
            if used.any():
                parts[used] = nnls(design[:, used] / norms[used], excess * found.weights)[0]
                parts[used] /= norms[used]
            found = scatter(known.particle_mass + parts[0], known.noise + parts[1:][data.kinds])
        return found
