"""How much of a wall each site owns."""

import functools

import numpy as np

from .._schemes.finite_volume import interior_stencil
from .domain import Domain

# In spacings: enough to see the slope of a staircase, and little enough to keep corners.
_SMOOTHING = 1.2


def side_areas(domain: Domain, side: int) -> np.ndarray:
    """A site array. The zigzag side of a hexagonal lattice counts as the straight one it spans."""
    lines = []
    for axis, (length, count) in enumerate(zip(domain.grid.size, domain.grid.shape, strict=True)):
        if axis == side // 2:
            lines.append(np.arange(count) == side % 2 * (count - 1))
        else:
            # Between zigzag sides, the sites' faces lie a quarter of a spacing further along.
            first = 0.25 if axis == domain.grid.staggered_axis else 0.5
            lines.append(np.r_[first, np.ones(count - 2), 1 - first] * length / (count - 1))
    return functools.reduce(np.multiply.outer, lines) * domain.inside


def mask_areas(domain: Domain) -> np.ndarray:
    """A site array: the area of the smooth surface for which the mask is a staircase.

    The steps of a disc add up to 4 / pi of its perimeter at any resolution. But a flat patch of
    area A and normal n cuts A |e.n| / volume of the links along e, so nearby counts give A.
    """
    from scipy import ndimage  # Slow to load, and most chains never need it.

    grid, inside, ndim = domain.grid, domain.inside, len(domain.boundary)
    moves = (
        np.eye(ndim, dtype=int) if grid.staggered_axis is None else interior_stencil(grid.kind)[0]
    )
    coordinates, links = grid.coordinates(), moves * grid.unit
    cut = np.zeros((len(moves), *grid.shape))
    for counts, direction in zip(cut, moves, strict=True):
        for move in (direction, -direction):
            ends = domain.wrap(coordinates + move)
            in_box = ((ends >= 0) & (ends <= grid.last)).all(axis=-1)
            blocked = inside & in_box & ~inside.ravel()[domain.nearest_site(ends)]
            counts += blocked * grid.element_share(coordinates, move, domain.reflecting)
    # The copies of a site on periodic sides each saw all of its links.
    cut *= np.asarray(domain.cells().site_share)
    nearby = ndimage.gaussian_filter(cut, (0, *[_SMOOTHING] * ndim))
    outer = np.einsum("ki,kj->ijk", links, links).reshape(-1, len(links))
    to_identity = np.linalg.lstsq(outer, np.eye(ndim).ravel())[0]
    smooth = np.sqrt(np.tensordot(to_identity, nearby**2, 1).clip(0))
    faces = 1 / np.linalg.norm(links, axis=1)
    steps, steps_nearby = np.tensordot(faces, cut, 1), np.tensordot(faces, nearby, 1)
    return grid.interior_volume * steps * smooth / np.where(steps > 0, steps_nearby, 1)
