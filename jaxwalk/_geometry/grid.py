"""The integer geometry behind a lattice, exact and on the host.

Every site has integer coordinates. On a rectangular lattice they count spacings. On a hexagonal
one they count half spacings, and only those with an even sum are sites.
"""

import dataclasses
import math
from typing import TypeVar

import numpy as np

Count = TypeVar("Count", int, np.ndarray)

# One element of each orientation, with its vertices anticlockwise.
ELEMENTS = {
    "rectangular": np.array([[(0, 0), (1, 0), (1, 1), (0, 1)]]),
    "flat-top": np.array([[(0, 0), (2, 0), (1, 1)], [(0, 0), (1, 1), (-1, 1)]]),
    "pointy-top": np.array([[(0, 0), (1, 1), (0, 2)], [(0, 0), (1, -1), (1, 1)]]),
}
KINDS = tuple(ELEMENTS)
# The axis along which every other line of a hexagonal lattice is displaced.
_STAGGERED_AXIS = {"flat-top": 0, "pointy-top": 1}


def site_shape(kind: str, intervals: tuple[Count, ...]) -> tuple[Count, ...]:
    staggered = _STAGGERED_AXIS.get(kind)
    return tuple(
        count + 1 if staggered in (None, axis) else 2 * count + 1
        for axis, count in enumerate(intervals)
    )


@dataclasses.dataclass(frozen=True)
class Grid:
    kind: str
    size: tuple[float, ...]
    intervals: tuple[int, ...]
    origin: tuple[float, ...] | float = 0.0

    @property
    def staggered_axis(self) -> int | None:
        return _STAGGERED_AXIS.get(self.kind)

    @property
    def shape(self) -> tuple[int, ...]:
        return site_shape(self.kind, self.intervals)

    @property
    def period(self) -> np.ndarray:
        """The coordinates of the box's far corner."""
        return np.array(self.intervals, np.int32) * (1 if self.staggered_axis is None else 2)

    @property
    def last(self) -> np.ndarray:
        """The largest coordinates. A hexagonal lattice overhangs its box by one."""
        return self.period + (np.arange(len(self.size)) == self.staggered_axis)

    @property
    def unit(self) -> np.ndarray:
        """The length of one coordinate step along each axis."""
        return np.array(self.size) / self.period

    @property
    def interior_volume(self) -> float:
        return math.prod(self.unit) * (1 if self.staggered_axis is None else 2)

    def coordinates(self) -> np.ndarray:
        """`(*shape, d)` integers."""
        coordinates = np.moveaxis(np.indices(self.shape, np.int32), 0, -1)
        if (axis := self.staggered_axis) is not None:
            coordinates[..., axis] = 2 * coordinates[..., axis] + coordinates[..., 1 - axis] % 2
        return coordinates

    def points(self) -> np.ndarray:
        return self.coordinates() / self.period * self.size + self.origin

    def site_at(self, coordinates: np.ndarray) -> np.ndarray:
        """The flat index in a site array."""
        halve = np.arange(len(self.size)) == self.staggered_axis
        indices = tuple(np.moveaxis(coordinates >> halve, -1, 0))
        return np.asarray(np.ravel_multi_index(indices, self.shape))

    def line_position(self, coordinates: np.ndarray) -> np.ndarray:
        """A numbering of the sites, without gaps, that is linear in the coordinates.

        In this order each move is a shift by the same amount at every site.
        """
        if (axis := self.staggered_axis) is None:
            return coordinates @ np.cumprod((1, *self.shape[:0:-1]))[::-1]
        return (coordinates[..., axis] * self.shape[1 - axis] + coordinates[..., 1 - axis]) // 2

    def relative_volumes(self) -> np.ndarray:
        """Control volumes over the interior's. A vertex owns an equal part of each element."""
        return self.element_share(self.coordinates(), np.zeros(len(self.size), int))

    def volumes(self) -> np.ndarray:
        return self.relative_volumes() * self.interior_volume

    def element_share(
        self, origins: np.ndarray, move: np.ndarray, walls: np.ndarray | None = None
    ) -> np.ndarray:
        """The fraction of the elements about an edge, or a vertex, that lie within the walls.

        `walls` is `(d, 2)`: whether the lattice ends at the low and high side of each axis.
        """
        walls = np.ones((len(self.size), 2), bool) if walls is None else walls
        low = np.where(walls[:, 0], 0, np.iinfo(np.int32).min)
        high = np.where(walls[:, 1], self.last, np.iinfo(np.int32).max)
        share = np.ones(origins.shape[:-1])
        if self.staggered_axis is None:
            for axis in np.flatnonzero(move == 0):
                share[(origins[..., axis] == low[axis]) | (origins[..., axis] == high[axis])] /= 2
            return share
        about = [element - vertex for element in ELEMENTS[self.kind] for vertex in element]
        inside = [
            ((origins + element.min(0) >= low) & (origins + element.max(0) <= high)).all(axis=-1)
            for element in about
            if (element == move).all(axis=1).any()
        ]
        return np.mean(inside, axis=0)
