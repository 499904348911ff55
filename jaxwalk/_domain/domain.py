"""The region that particles move in: a lattice, its walls, its mask and its target."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping

import numpy as np

from .._chain.cells import Cells
from .._chain.walls import HOLDING, REFLECTING, Boundary, Fixed, Wall, side_names
from .._geometry.functions import evaluate_scalar
from .._geometry.grid import Grid
from .._geometry.lattice import Lattice, grid_of, site_array
from .._support.checks import warn
from .._support.tracing import is_traced
from .._support.types import Values
from .boundary import kind_of, walls_by_side

# Walls are numbered: the box's sides as in `side_names`, and then these.
MASK, TARGET, NO_WALL = 6, 7, -1
# A mask that leaves less of the box's sides than this was meant to be the whole boundary.
_BARELY_TOUCHING = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Domain:
    grid: Grid
    boundary: tuple[tuple[str, str], ...]
    mask: np.ndarray | None
    mask_edge: str = "no-flux"
    target: np.ndarray | None = None
    # For each wall that is fixed only in part, by number: the sites at which it is.
    patches: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)

    @classmethod
    def checked(
        cls, lattice: Lattice, boundary: Boundary, mask: Values | None, target: Values | None = None
    ) -> "Domain":
        grid = grid_of(lattice)
        walls = walls_by_side(boundary, lattice.ndim)
        kinds = [kind_of(walls[side]) for side in side_names(lattice.ndim)]
        edge = kind_of(walls.get("mask", "no-flux"))
        box = cls(grid, tuple(zip(kinds[::2], kinds[1::2], strict=True)), None)
        mask = box._region(lattice, mask, "mask", "inside the domain")
        target = box._region(lattice, target, "target", "where particles are absorbed")
        if mask is None and edge != "no-flux":
            raise ValueError("boundary sets a wall on the mask's edge, but there is no mask=.")
        if target is not None and mask is not None and not (target := target & mask).any():
            raise ValueError(
                "The target lies wholly outside the mask, where no particle goes. Add it to the "
                "mask, or make the mask's edge absorb with boundary={'mask': 'absorbing'}."
            )
        domain = cls(grid, box.boundary, mask, edge, target)
        domain.patches.update(domain._patches(lattice, walls))
        domain._warn_of_idle_walls("mask" in walls, everywhere=not isinstance(boundary, Mapping))
        return domain

    def sides(self, *walls: str) -> np.ndarray:
        """`(d, 2)`: which sides have one of these walls."""
        return np.isin(np.array(self.boundary), walls)

    @functools.cached_property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(low == "periodic" for low, _ in self.boundary)

    @property
    def inside(self) -> np.ndarray:
        return np.ones(self.grid.shape, bool) if self.mask is None else self.mask

    @property
    def is_plain_box(self) -> bool:
        return self.mask is None and self.target is None and bool(self.sides("no-flux").all())

    @functools.cached_property
    def is_line(self) -> bool:
        """Whether every site is a cell, so that moves are shifts. Not if most would be idle."""
        return bool(self.inside.mean() >= 0.5) and not any(self.periodic)

    def wrap(self, coordinates: np.ndarray) -> np.ndarray:
        if not any(self.periodic):
            return coordinates
        return np.where(self.periodic, coordinates % self.grid.period, coordinates)

    def nearest_site(self, coordinates: np.ndarray) -> np.ndarray:
        return self.grid.site_at(np.clip(self.wrap(coordinates), 0, self.grid.last))

    @functools.cached_property
    def cell_of_site(self) -> np.ndarray:
        position = self.grid.line_position(self.wrap(self.grid.coordinates()))
        if self.is_line:
            return position
        used = np.zeros(position.size, bool)
        used[position[self.inside]] = True
        counted = used.cumsum(dtype=np.int32)
        return np.where(self.inside, counted[position] - 1, counted[-1])

    @functools.cached_property
    def origins(self) -> np.ndarray:
        """The coordinates of each cell, `(cells, d)`."""
        cells = self.cell_of_site
        count = cells.max(where=self.is_line or self.inside, initial=0) + 1
        origins = np.empty((count + 1, len(self.boundary)), np.int32)
        origins[cells] = self.wrap(self.grid.coordinates())
        return origins[:count]

    def cells(self) -> Cells:
        return Cells.build(self.cell_of_site, len(self.origins), self.grid.relative_volumes())

    def at_cells(self, sites: np.ndarray) -> np.ndarray:
        return sites.ravel()[self.grid.site_at(self.origins)]

    def sites_about(self, places: np.ndarray, walls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites inside, and their weights, that interpolate linearly to places on walls."""
        places, ndim = places.round(9), places.shape[1]
        if self.grid.staggered_axis is None:
            steps = np.array(list(itertools.product((0, 1), repeat=ndim)))
            corners = np.floor(places) + steps[: len(steps) if (places % 1).any() else 1, None]
            weights = (1 - abs(corners - places)).prod(axis=-1)
        else:
            # Half of the points on a zigzag side lie between two sites.
            between = places.sum(axis=1, keepdims=True) % 2 * (np.arange(2) != walls[:, None] // 2)
            corners = np.stack([places - between, places + between])
            weights = np.ones((2, len(places)))
        sites = self.nearest_site(corners.astype(np.int32))
        weights = weights * self.inside.ravel()[sites]
        return sites, weights / weights.sum(axis=0).clip(1e-30)

    def held_by(self, side: int) -> np.ndarray:
        """The cells whose density a side of the box sets: those on it or beyond."""
        if side in self.patches:
            return self.at_cells(self.patches[side])
        return self._on_side(self.origins, side)

    @functools.cached_property
    def held(self) -> np.ndarray:
        """The cells whose density a wall or the target sets."""
        held = (
            np.zeros(len(self.origins), bool) if self.target is None else self.at_cells(self.target)
        )
        for side in np.flatnonzero(self.sides(*HOLDING)).tolist():
            held = held | self.held_by(side)
        return held

    @property
    def negative_weights_are_stable(self) -> bool:
        """They are while elements stay whole; cutting single edges can leave a growing mode."""
        whole_elements = self.grid.kind == "rectangular" or not self.sides(*HOLDING).any()
        return self.mask is None and self.target is None and not self.patches and whole_elements

    @functools.cached_property
    def reflecting(self) -> np.ndarray:
        """`(d, 2)`: the sides that turn particles back, if only in part."""
        patched = np.isin(np.arange(2 * len(self.boundary)), list(self.patches))
        return self.sides(*REFLECTING) | patched.reshape(-1, 2)

    def _on_side(self, coordinates: np.ndarray, side: int) -> np.ndarray:
        along = coordinates[..., side // 2]
        return along >= self.grid.period[side // 2] if side % 2 else along <= 0

    def _patches(self, lattice: Lattice, walls: dict[str, Wall]) -> dict[int, np.ndarray]:
        patches, owners = {}, {}
        for side, wall in walls.items():
            if not isinstance(wall, Fixed) or (where := wall.where) is None:
                continue
            name = f"where= of the wall on {side}"
            where = evaluate_scalar(where, lattice, name) if callable(where) else where
            where = self._region(lattice, where, name, "where the density is fixed")
            if side == "mask":
                from scipy import ndimage  # Slow to load, and most chains never need it.

                number, on_wall = MASK, ndimage.maximum_filter(~self.inside, 3, mode="wrap")
            else:
                number = side_names(3).index(side)
                on_wall = self._on_side(self.grid.coordinates(), number)
            patches[number] = where & on_wall & self.inside
            owners.setdefault(id(wall), {})[side] = patches[number].any()
        # One wall that is given for several sides need reach only one of them.
        for reached in owners.values():
            if not any(reached.values()):
                raise ValueError(
                    f"where= is true at no site of the wall on {' or '.join(reached)}. It is read "
                    "at the sites on a side of the box, or just inside the mask's edge."
                )
        return patches

    def _region(
        self, lattice: Lattice, sites: Values | None, name: str, where: str
    ) -> np.ndarray | None:
        if sites is None:
            return None
        if is_traced(sites):
            raise ValueError(
                f"The {name} cannot be traced, since it fixes the moves. Build it outside jit."
            )
        values = site_array(lattice, sites, f"The {name}", self.periodic)
        if not np.isin(values, (0, 1)).all():
            raise ValueError(
                f"The {name} must be true ({where}) or false. Threshold it: "
                f"`{name.split('=')[0]} > 0.5`; fill a masked array with `.filled(False)`."
            )
        if not values.any():
            raise ValueError(f"The {name} is false everywhere. It must be true {where}.")
        if any(self.periodic):
            first_copy = self.grid.site_at(self.wrap(self.grid.coordinates()))
            if (values != values.ravel()[first_copy]).any():
                raise ValueError(
                    f"The {name} differs between opposite periodic sides, whose sites are the same "
                    "points. Make its first and last rows agree; or for a tile of W x H pixels, "
                    "use intervals=(W, H)."
                )
        return np.asarray(values == 1)

    def _warn_of_idle_walls(self, edge_named: bool, everywhere: bool) -> None:
        if ((self.sides(*HOLDING) & ~self.reflecting).all(axis=1) & (self.grid.period == 1)).any():
            warn(
                "The lattice is one interval wide between two absorbing or fixed walls, so every "
                "site lies on one. For a line, give Lattice one length."
            )
        opened = np.argwhere(~self.sides("no-flux", "periodic"))
        if self.mask is None or edge_named or not len(opened):
            return
        reached = max(self.mask.take(-end, axis).mean() for axis, end in opened)
        if reached == 0 or (everywhere and reached < _BARELY_TOUCHING):
            warn(
                "The mask keeps particles from the sides of the box, and its own edge still "
                "reflects them. To make it absorb, pass boundary={'mask': 'absorbing'}; to keep "
                "it as it is, name it: {'mask': 'no-flux'}."
            )
