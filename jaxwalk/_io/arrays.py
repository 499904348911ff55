"""Starts, masks and fields from .npy, CSV, PNG, TIFF and NIfTI files."""

import math
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from .._chain.walls import Boundary
from .._domain.boundary import kind_of, walls_by_side
from .._geometry.lattice import Lattice, grid_of, untiled
from .._geometry.tensor import component_names
from .._support.atomic import user_path
from .._support.checks import warn
from .nifti import is_nifti, read_voxels
from .pixels import Pick, ShapeCheck, index_for
from .png import read_png
from .scans import TensorVolume, place_of
from .table import Table, read_table
from .tiff import read_tiff

_TABLES = (".csv", ".tsv", ".txt")
# A text file may take this much, which is far more than its numbers need.
_TEXT_BYTES, _TEXT_BYTES_PER_SITE = 10**6, 1000


def read_array(
    path: str | os.PathLike,
    lattice: Lattice,
    *,
    plane: tuple[str, int] | None = None,
    like: TensorVolume | None = None,
    labels: bool = False,
    boundary: Boundary = "no-flux",
    pick: Pick | None = None,
) -> np.ndarray:
    """Read a site array `shape`, vectors `(*shape, d)` or a tensor field `(*shape, d, d)`.

    - .npy: as stored, x first. Pickled data is refused.
    - .png: brightness from 0 (black) to 1 (white). The first row is the top, the largest y. A
        picture with no value above 15 of 255, or 255 of 65,535, holds labels.
    - .tif, .tiff: the stored numbers, laid out like a picture. The first page is the lowest z.
        GDAL's no-data value is read as NaN.
    - .csv, .tsv, .txt: a grid laid out like a picture; or a row for each site, under a header of
        x (y, z) and then one value, or vx, vy and so on, or Dxx, Dxy, Dyy and so on.
    - .nii, .nii.gz: voxel axes i, j, k as x, y, z.

    Args:
        plane: such as `("z", 12)`, one slice of a NIfTI volume.
        like: a scan. A NIfTI file is turned to match it, and refused if it lies elsewhere.
        labels: read a picture's stored numbers or palette numbers, whatever they look like.
        boundary: as for `discretize`. Along a periodic axis the file may be a tile, one line short.
        pick: such as `{"channel": 1, "time": 0}`, one image of a TIFF, PNG or NIfTI file that holds
            several, counted from 0. `"z"` in place of an index takes that axis as the depth.
    """
    path, shape, ndim = user_path(path), grid_of(lattice).shape, lattice.ndim
    periodic, pick, hint = periodic_axes(boundary, ndim), {} if pick is None else pick, ""
    if not isinstance(pick, Mapping):
        raise ValueError(f"pick must be a dict such as {{'channel': 1, 'time': 0}}, not {pick!r}.")

    def check(declared: tuple[int, ...]) -> None:
        if math.prod(declared) > lattice.num_sites:
            raise ValueError(_shape_mismatch(path, declared[::-1], lattice))

    if is_nifti(path):
        place = None if like is None else place_of(like, lattice, plane)
        plane = plane if place is None else place.plane
        values = read_voxels(path, plane, place if like is not None and like.space else None, pick)
    elif plane is not None:
        raise ValueError(f"plane= picks a slice of a NIfTI volume, which {path} is not.")
    elif path.suffix.lower() in _TABLES:
        index_for(path, (), (), pick)
        limit = _TEXT_BYTES + _TEXT_BYTES_PER_SITE * lattice.num_sites
        table = read_table(path, "xy"[:ndim], limit, f"{lattice.num_sites:,} sites")
        if table.header:
            values = _from_rows(path, table, lattice)
        else:
            values = _from_picture(table.values, ndim)
            hint = _numbering_hint(path, table, lattice, periodic) + table.hint
    else:
        values = read_raster(path, ndim, labels, check, pick)
    values = untiled(lattice, values, periodic)
    if values.shape not in [shape + (ndim,) * rank for rank in range(3)]:
        raise ValueError(hint + _shape_mismatch(path, values.shape, lattice))
    return np.array(values, float)


def periodic_axes(boundary: Boundary, ndim: int) -> list[bool]:
    walls = walls_by_side(boundary, ndim)
    return [kind_of(walls[f"{axis}-"]) == "periodic" for axis in "xyz"[:ndim]]


def is_raster(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".png", ".tif", ".tiff")


def read_raster(
    path: Path,
    ndim: int,
    labels: bool,
    check: ShapeCheck = lambda _: None,
    pick: Pick | None = None,
) -> np.ndarray:
    """An array or an image, x first, whatever its shape. An `ndim` of zero is not known."""
    ending, pick = path.suffix.lower(), pick or {}
    if ending == ".npy":
        index_for(path, (), (), pick)
        return _read_npy(path)
    if ending == ".png":
        return _from_picture(read_png(path, labels, pick, check), ndim)
    if ending in (".tif", ".tiff"):
        return _from_picture(read_tiff(path, ndim, labels, pick, check), ndim)
    raise ValueError(
        f"Cannot tell how to read {path}. Use .npy, .csv, .png, .tif, .nii or .nii.gz."
    )


def column_names(ndim: int) -> list[dict[str, tuple[int, ...]]]:
    """For a number, a vector and a tensor: each column's name, and its place in the value."""
    vector = {f"v{axis}": (index,) for index, axis in enumerate("xyz"[:ndim])}
    return [{"value": ()}, dict(vector), dict(component_names(ndim))]


def _shape_mismatch(path: Path, found: tuple[int, ...], lattice: Lattice) -> str:
    fix = (
        "Nothing is resampled: match the intervals to the file, which for a rectangular lattice is "
        "one fewer than the values along each axis. Leave out any row and column numbers."
    )
    if found == lattice.shape[::-1]:
        fix = "Transpose it."
    elif found == lattice.intervals:
        fix = f"If it is a periodic tile, pass boundary='periodic'. {fix}"
    elif found[: lattice.ndim] == lattice.shape:
        fix = f"A site takes one number, a vector, or a {lattice.ndim} x {lattice.ndim} tensor."
    return f"{path} holds {found} values, x first, but the lattice has {lattice.shape} sites. {fix}"


def _numbering_hint(path: Path, table: Table, lattice: Lattice, periodic: list[bool]) -> str:
    """A sentence, if a grid's first row or column counts the others, as pandas writes them.

    Such a grid is one line too large, so it is mostly refused anyway. But a periodic tile with that
    line has the lattice's own shape, and shows it only in that its two ends differ.
    """
    grid, ndim = _from_picture(table.values, lattice.ndim), lattice.ndim
    fits = untiled(lattice, grid, periodic).shape == lattice.shape
    for line, axis, values, written_as_float in [
        ("row", min(1, ndim - 1), table.values, table.written_as_float),
        ("column", 0, table.values.T, table.written_as_float.T),
    ]:
        first = values[0]
        long, unlike_the_rest = len(first) > 2, written_as_float[1:].all()
        counts = (first == np.arange(len(first)) + (long and first[0] == 1)).all()
        if len(values) == 1 or written_as_float[0].any() or not counts:
            continue
        sentence = (
            f"The first {line} of {path} counts up from {first[0]:g}, like the numbers that pandas "
            "adds. If it is no data, remove it, or save with header=False and index=False; if it "
            "is, write it with decimal points. "
        )
        if not fits:
            return sentence
        seam = periodic[axis] and len(values) == lattice.shape[axis] and (first != values[-1]).any()
        if seam and (long or unlike_the_rest):
            raise ValueError(sentence.strip())
        if seam or (long and unlike_the_rest):
            warn(sentence.strip())
    return ""


def _from_picture(pages: np.ndarray, ndim: int) -> np.ndarray:
    pages = pages.squeeze()
    return pages if ndim == pages.ndim == 1 else np.flip(np.atleast_2d(pages), -2).T


def _read_npy(path: Path) -> np.ndarray:
    try:
        # Mapped, so that a file of the wrong size is refused before it is read.
        values = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"{path} is not a whole .npy array of numbers ({error}). Write it with numpy.save; "
            "pickled objects are never loaded."
        ) from None
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{path} holds {values.dtype} values. Save an array of real numbers.")
    return values


def _from_rows(path: Path, table: Table, lattice: Lattice) -> np.ndarray:
    header, axes, grid = table.header, "xyz"[: lattice.ndim], grid_of(lattice)
    others = [name for name in header if name not in tuple(axes)]
    _, *kinds = column_names(lattice.ndim)
    kinds = [{name.lower(): place for name, place in kind.items()} for kind in kinds]
    places = next(
        (kind for kind in kinds if set(kind) == set(others)), dict.fromkeys(others[:1], ())
    )
    named = len(set(header)) == len(header) == table.values.shape[1] == len(others) + len(axes)
    if not (named and others and len(places) == len(others)):
        listed = "; or ".join(", ".join(kind) for kind in column_names(lattice.ndim)[:0:-1])
        raise ValueError(
            f"{path} has {table.values.shape[1]} columns under the header {header}. It needs "
            f"{', '.join(axes)}, and then one value or {listed}."
        )
    columns = dict(zip(header, table.values.T, strict=True))
    positions = np.stack([columns[axis] for axis in axes], axis=1)
    sites = KDTree(grid.coordinates().reshape(-1, len(axes)))
    distance, site = sites.query(
        np.nan_to_num((positions - grid.origin) / grid.unit, nan=-1, posinf=-1, neginf=-1)
    )
    if np.max(distance) > 0.1:
        raise ValueError(
            f"{path}: the position {positions[np.argmax(distance)].tolist()} is not a site of "
            f"{lattice}. Give the positions in lattice.points."
        )
    rows = np.bincount(site, minlength=lattice.num_sites)
    if (rows != 1).any():
        first = np.argmax(rows != 1)
        raise ValueError(
            f"{table.hint}{path} has {rows[first]} rows for the site at "
            f"{grid.points().reshape(-1, len(axes))[first].tolist()}. Give each site one row."
        )
    values = np.empty(grid.shape + (lattice.ndim,) * len(places[others[0]]))
    for name, place in places.items():
        column = columns[name][np.argsort(site)].reshape(grid.shape)
        values[..., *place] = values[..., *place[::-1]] = column
    return values
