"""The shapes to draw: control volumes, and 2D views of a lattice."""

import operator
from typing import NamedTuple

import numpy as np

from .._geometry.grid import ELEMENTS, Grid
from .._geometry.lattice import Lattice, checked_plane, grid_of


class View(NamedTuple):
    """A 1D or 2D lattice, or one plane of a 3D one."""

    grid: Grid
    axes: list[int]
    take: tuple[slice | int, ...]  # takes the view out of a site array
    caption: str

    @classmethod
    def of(cls, lattice: Lattice, plane: tuple[str, int] | None) -> "View":
        grid = grid_of(lattice)
        if lattice.ndim < 3:
            if plane is not None:
                raise ValueError("plane= is for 3D lattices. Leave it out.")
            return cls(grid, list(range(lattice.ndim)), (), "")
        axis, index = checked_plane(plane or ("z", grid.shape[2] // 2), grid.shape)
        axes = [other for other in range(3) if other != axis]
        pair = operator.itemgetter(*axes)
        flat = Grid(grid.kind, pair(grid.size), pair(grid.intervals), pair(lattice.origin))
        place = lattice.origin[axis] + index * grid.unit[axis]
        caption = f"{'xyz'[axis]} = {place:.4g} (index {index})"
        return cls(flat, axes, (*[slice(None)] * axis, index), caption)

    def title(self, text: str | None) -> str:
        return "\n".join(filter(None, [text, self.caption]))

    @property
    def limits(self) -> np.ndarray:
        """`(axes, 2)`: from the first site to the last."""
        return (np.outer([0, 1], self.grid.last * self.grid.unit) + self.grid.origin).T


def cell_edges(grid: Grid) -> list[np.ndarray]:
    """Where a rectangular lattice's control volumes meet, along each axis."""
    return [
        low + np.clip(np.arange(count + 2) - 0.5, 0, count) * unit
        for low, count, unit in zip(np.ravel(grid.origin), grid.intervals, grid.unit, strict=True)
    ]


def control_volumes(grid: Grid, whole: bool = False) -> np.ndarray:
    """`(sites, corners, 2)` polygons, through edge midpoints and element centroids.

    With `whole`, those on a wall are not cut short, so that a zigzag side leaves no gaps.
    """
    sites = grid.coordinates().reshape(-1, 2)
    about = [
        np.roll(e - vertex, -k, axis=0) for e in ELEMENTS[grid.kind] for k, vertex in enumerate(e)
    ]
    corners = []
    for element in sorted(about, key=lambda element: np.arctan2(*element[1][::-1])):
        inside = ((sites + element.min(0) >= 0) & (sites + element.max(0) <= grid.last)).all(axis=1)
        # The part of a missing element collapses onto the site.
        outline = element[1] / 2, element.mean(axis=0), element[-1] / 2
        corners += [sites + (inside | whole)[:, None] * corner for corner in outline]
    return np.stack(corners, axis=1) * grid.unit + grid.origin
