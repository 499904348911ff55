"""A scenario's lattice, and the files that lie on it."""

import dataclasses
import math
from pathlib import Path

import numpy as np

from .._chain.walls import Boundary
from .._geometry.lattice import Lattice
from .._geometry.tensor import rotated_tensor
from .._io.arrays import is_raster, periodic_axes, read_array, read_raster
from .._io.masks import mask_from
from .._io.nifti import is_nifti
from .._io.scans import TensorVolume, read_tensors
from .._schemes.lattice_choice import lattice_for
from .._support.checks import positive_number, real_array
from .._support.types import Values
from .schema import Entry, Section, expect_keys

_INSIDE = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    lattice: Lattice
    plane: tuple[str, int] | None
    boundary: Boundary  # as far as it makes axes periodic
    scan: TensorVolume | None = None

    @classmethod
    def of(cls, grid: Section, tensor: Section, chain: Section, boundary: Boundary) -> "Space":
        """`tensor` and `chain` are those of the species that the lattice is to suit."""
        grid = dict(grid)
        plane = grid.pop("plane", None)
        if is_scan(tensor):
            expect_keys(grid, "With a NIfTI tensor, which sets the lattice, [lattice]", "")
            named = {key: tensor[key] for key in ("convention", "frame") if key in tensor}
            # Only its place is wanted here, so no voxel is at fault.
            scan = read_tensors(tensor["file"], plane=plane, invalid="mask", **named)
            return cls(scan.lattice, plane, boundary, scan)
        return cls(_lattice(grid, tensor, chain, boundary), plane, boundary)

    def read(self, value: Entry, labels: bool = False) -> Entry:
        """What a file holds. Any other value is left as it is."""
        if not isinstance(value, Path):
            return value
        options = {"plane": self.plane, "like": self.scan} if is_nifti(value) else {}
        return read_array(value, self.lattice, labels=labels, boundary=self.boundary, **options)

    def region(self, path: Path | None, name: str) -> np.ndarray | None:
        if path is None:
            return None
        inside = mask_from(self.read(path), f"The {name} in {path}", _INSIDE)
        if not inside.any():
            raise ValueError(
                f"The {name} in {path} has no value above {_INSIDE}. Use 1 or white inside, and 0 "
                "or black outside."
            )
        return inside


def is_scan(tensor: Section) -> bool:
    return "file" in tensor and is_nifti(tensor["file"]) and "labels" not in tensor


def constant_tensor(tensor: Section) -> Values:
    if "value" in tensor:
        return expect_keys(tensor, "[tensor] with a value", "value")["value"]
    if not tensor:
        raise ValueError("[tensor] needs a value, a file, or along and across with an angle.")
    turn = "degrees" if "degrees" in tensor else "angle"
    expect_keys(tensor, f"[tensor] by eigenvalues and {turn}", "along across", turn)
    angle = math.radians(tensor["degrees"]) if turn == "degrees" else tensor.get("angle", 0)
    return rotated_tensor(tensor["along"], tensor["across"], angle)


def _lattice(grid: Section, tensor: Section, chain: Section, boundary: Boundary) -> Lattice:
    files = filter(None, (tensor.get("file"), chain.get("mask"), chain.get("target")))
    image = next(filter(is_raster, files), None)
    if (
        image
        and not {"intervals", "sites"} & set(grid)
        and grid.get("kind") in (None, "rectangular")
    ):
        return _lattice_of_image(grid, image, tensor, chain, boundary)
    if "spacing" in grid:
        expect_keys(grid, "[lattice] with a spacing", "spacing intervals", "kind origin")
        grid = _sized(grid, grid["intervals"])
    if "file" in tensor:
        expect_keys(
            grid, "With a tensor from this file, [lattice]", "size intervals", "kind origin"
        )
        return Lattice(**{"kind": "rectangular", **grid})
    return _lattice_that_admits(grid, constant_tensor(tensor), chain)


def _lattice_that_admits(grid: Section, tensor: Values, chain: Section) -> Lattice:
    expect_keys(grid, "[lattice]", "size", "kind intervals sites origin")
    if "intervals" in grid and "auto" not in grid["intervals"] and "sites" not in grid:
        if grid.get("kind") != "auto":
            return Lattice(**{"kind": "rectangular", **grid})
    elif "intervals" in grid:
        grid = grid | {"intervals": [None if n == "auto" else n for n in grid["intervals"]]}
    if chain.get("scheme") == "selling":
        # Selling's scheme admits any tensor, so only the cells' shape is left to choose.
        return lattice_for(1.0, **{"kind": "rectangular", **grid})
    return lattice_for(tensor, **grid)


def _lattice_of_image(
    grid: Section, image: Path, tensor: Section, chain: Section, boundary: Boundary
) -> Lattice:
    length = "spacing" if "spacing" in grid else "size"
    expect_keys(grid, f"With its intervals from {image.name}, [lattice]", length, "kind origin")
    ndim = len(grid[length]) if isinstance(grid[length], list) else 0
    shape = read_raster(image, ndim, labels="labels" in tensor).shape[: ndim or 3]
    if len(shape) < ndim:
        raise ValueError(f"{image} has {len(shape)} axes, but {length} in [lattice] has {ndim}.")
    if "file" not in tensor and length == "size":
        # The file may have been made for the default lattice, which need not be rectangular.
        try:
            if (
                default := _lattice_that_admits(grid, constant_tensor(tensor), chain)
            ).shape == shape:
                return default
        except ValueError:
            pass
    intervals = [
        n - (not wraps) for n, wraps in zip(shape, periodic_axes(boundary, len(shape)), strict=True)
    ]
    return Lattice(**{"kind": "rectangular", **_sized(grid, intervals)})


def _sized(grid: Section, intervals: list) -> Section:
    """With these intervals, and any spacing turned into a size."""
    grid = grid | {"intervals": intervals}
    if "spacing" in grid:
        spacing = real_array(grid.pop("spacing"), "spacing")
        counts = real_array(intervals, "intervals")
        if spacing.shape not in [(), counts.shape]:
            raise ValueError(
                f"spacing must be one length or {len(counts)}, not {spacing.tolist()}."
            )
        grid["size"] = [positive_number(n, "spacing") for n in np.float64(counts) * spacing]
    return grid
