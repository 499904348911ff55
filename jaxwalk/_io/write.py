"""Site arrays to files that other programs open."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
import tifffile

from .._geometry.lattice import Lattice, grid_of
from .._support.atomic import replacing, user_path
from .._support.checks import real_array, warn
from .._support.types import Numbers, Values
from .arrays import column_names
from .nifti import VOXEL_FRAME_NOTE, Place, is_nifti, nibabel, write_image
from .scans import LOWER_TRIANGLE, TensorVolume, place_of
from .vtk import vtk_bytes

if TYPE_CHECKING:
    from nibabel.nifti1 import Nifti1Image

_LONGEST_NIFTI_1_AXIS = 2**15 - 1
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " "}


def write_array(
    path: str | os.PathLike, lattice: Lattice, values: Values, *, like: TensorVolume | None = None
) -> None:
    """Write a site array `shape`, vectors `(*shape, d)` or tensors `(*shape, d, d)`.

    The file's ending picks its format, and an existing file is replaced whole or not at all.

    - .npy, .tif, .tiff: as `read_array` reads them. A TIFF holds one number a site.
    - .csv, .tsv, .txt: a row for each site, under a header of its coordinates and values.
    - .nii, .nii.gz: in the place of the scan `like`, or else at the lattice's own coordinates.
    - .vtk, .vti, .vts: for ParaView, as point data named "values". A .vti cannot hold hexagons.
    """
    path, grid, ndim = user_path(path), grid_of(lattice), lattice.ndim
    floats = np.asarray(real_array(values, "values"))
    whole = not np.ma.is_masked(values) and np.asarray(values).dtype.kind in "biu"
    values, ending = np.asarray(values) if whole else floats, path.suffix.lower()
    if values.shape not in [grid.shape + (ndim,) * rank for rank in range(3)]:
        raise ValueError(
            f"values has shape {values.shape}, but needs a number, a vector or a tensor for each "
            f"site of {grid.shape}. From a result, take one time: `solution.density[-1]`."
        )
    if (is_nifti(path) or ending in (".tif", ".tiff")) and lattice.kind != "rectangular":
        raise ValueError(f"The sites of a {lattice.kind} lattice are no pixels. Use .vtk or .csv.")
    if is_nifti(path):
        return write_image(path, _nifti_image(lattice, _in_viewers_types(values), like))
    with replacing(path) as partial, partial.open("wb") as file:
        if ending == ".npy":
            np.save(file, values)
        elif ending in _SEPARATORS:
            _write_rows(file, lattice, values, _SEPARATORS[ending])
        elif ending in (".vtk", ".vti", ".vts"):
            file.write(vtk_bytes(path, grid, values))
        elif ending in (".tif", ".tiff") and values.ndim == ndim:
            pages = np.flip(np.atleast_2d(_single_if_exact(path, _in_viewers_types(values)).T), -2)
            tifffile.imwrite(file, pages, photometric="minisblack")
        else:
            raise ValueError(
                f"Cannot write these values to {path}. Use .npy, .csv, .nii, .nii.gz, .vtk or "
                ".vti; or .tif for one number a site. For a picture, use plot.density."
            )


def write_frames(path: Path, frames: Numbers, like: TensorVolume) -> None:
    """Densities `(T, *shape)` as NIfTI, with several times along its fourth axis."""
    place = place_of(like, like.lattice)
    _, shape = place.block()
    values = np.moveaxis(np.asarray(frames), 0, -1).reshape(shape + (-1,) * (len(frames) > 1))
    write_image(path, _image_in_scan(values, place, like))


def _in_viewers_types(values: np.ndarray) -> np.ndarray:
    """Few viewers open booleans or 64-bit integers."""
    if values.dtype == bool:
        return values.astype(np.uint8)
    if values.dtype.kind in "iu" and values.dtype.itemsize == 8:
        return values.astype(np.int32 if abs(values).max() < 2**31 else float)
    return values


def _single_if_exact(path: Path, values: np.ndarray) -> np.ndarray:
    """In single precision, if that loses nothing."""
    if values.dtype != np.float64:
        return values
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    if np.array_equal(single, values, equal_nan=True):
        return single
    warn(
        f"{path} is written in float64 to keep every digit, which Pillow and ITK cannot open. For "
        "those, write np.float32(values)."
    )
    return values


def _write_rows(file: BinaryIO, lattice: Lattice, values: np.ndarray, separator: str) -> None:
    ndim = lattice.ndim
    named = column_names(ndim)[values.ndim - ndim]
    columns = [
        *np.moveaxis(grid_of(lattice).points(), -1, 0),
        *(values[..., *i] for i in named.values()),
    ]
    rows = np.stack([np.ravel(column) for column in columns], axis=1)
    header = separator.join([*"xyz"[:ndim], *named])
    np.savetxt(file, rows, "%.17g", separator, header=header, comments="")


def _nifti_image(lattice: Lattice, values: np.ndarray, like: TensorVolume | None) -> "Nifti1Image":
    ndim, rank = lattice.ndim, values.ndim - lattice.ndim
    if rank == 2 and ndim != 3:
        raise ValueError("A NIfTI tensor has three dimensions. Write these to .npy or .csv.")
    if rank == 2:
        pairs = [["xyz".index(axis) for axis in name] for name in LOWER_TRIANGLE.split()]
        values = np.stack([values[..., i, j] for i, j in pairs], axis=-1)
    components = (1, -1) * (rank > 0)
    if like is None:
        affine = np.diag((*lattice.spacing, 1, 1, 1)[:4])
        affine[:ndim, 3] = lattice.origin
        image = _image(values.reshape((*lattice.shape, 1, 1)[:3] + components), affine)
    else:
        place = place_of(like, lattice)
        image = _image_in_scan(values.reshape(place.block()[1] + components), place, like)
    if rank:
        image.header.set_intent(*[("vector",), ("symmetric matrix", (3,))][rank - 1])
        image.header["descrip"] = VOXEL_FRAME_NOTE
    return image


def _image(values: np.ndarray, affine: np.ndarray) -> "Nifti1Image":
    long = max(values.shape) > _LONGEST_NIFTI_1_AXIS
    return (nibabel().Nifti2Image if long else nibabel().Nifti1Image)(values, affine)


def _image_in_scan(values: np.ndarray, place: Place, like: TensorVolume) -> "Nifti1Image":
    """With both of the scan's affines and codes, since viewers differ in which they go by."""
    sform, _ = place.block()
    qform, _ = (place if like.qform is None else place._replace(affine=like.qform)).block()
    codes = like.codes if like.codes and any(like.codes) else (like.space or "aligned",) * 2
    image = _image(values, sform)
    image.header.set_xyzt_units(like.unit)
    image.set_qform(qform, codes[0])
    image.set_sform(sform, codes[1])
    return image
