"""A first tensor, from the growth of the density's second moments."""

import numpy as np
from scipy import ndimage

from ..._geometry.grid import Grid
from ..._schemes.finite_volume import interior_stencil

_MOST_ANISOTROPY = 10


def guess_from_moments(
    grid: Grid, start: np.ndarray, observed: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Away from walls the covariance grows by 2 D t, so the earliest snapshot says the most."""
    first = np.flatnonzero((times > 0) & ~np.isnan(observed).reshape(len(times), -1).all(axis=1))[0]
    nearest = ndimage.distance_transform_edt(
        np.isnan(observed[first]), return_distances=False, return_indices=True
    )
    growth = _covariance(grid, observed[first][tuple(np.asarray(nearest))]) - _covariance(
        grid, start
    )
    spread, axes = np.linalg.eigh(growth)
    # A start that fills the box does not spread. Begin then from a few spacings.
    largest = max(spread[-1], 4 * grid.unit.max() ** 2)
    return axes * np.clip(spread, largest / _MOST_ANISOTROPY, None) @ axes.T / (2 * times[first])


def admissible_guess(grid: Grid, tensor: np.ndarray) -> np.ndarray:
    """The tensor, blended with one that suits the lattice until no weight is negative."""
    directions, coefficients = interior_stencil(grid.kind)
    scale = np.outer(grid.unit, grid.unit)
    balanced = directions.T @ directions * scale
    while (coefficients * tensor / scale).sum(axis=(1, 2)).min() <= 0:
        tensor = (tensor + balanced * np.trace(tensor) / np.trace(balanced)) / 2
    return tensor


def _covariance(grid: Grid, density: np.ndarray) -> np.ndarray:
    weights = (density.clip(0) * grid.relative_volumes()).ravel() + np.finfo(float).tiny
    points = grid.points().reshape(len(weights), -1).T
    return np.atleast_2d(np.cov(points, aweights=weights / weights.sum(), ddof=0))
