"""TIFF pictures and stacks, as arrays of pages, rows and columns."""

import math
from pathlib import Path

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC, TiffPage, TiffPageSeries

from .._support.checks import warn
from .._support.memory import require_memory
from .pixels import Pick, ShapeCheck, grey, index_for
from .tiff_pages import decoded, refusing_damage, whole_series

# tifffile's letters for space, for pages that nothing describes, and for a pixel's samples.
_UNNAMED_AXES = "XYZIQS"


def read_tiff(path: Path, ndim: int, labels: bool, pick: Pick, check: ShapeCheck) -> np.ndarray:
    """The stored numbers, with NaN for those that are marked as missing."""
    with path.open("rb") as stream:
        with refusing_damage(path):
            blocks = whole_series(path, tifffile.TiffFile(stream))
        page = blocks[0].keyframe
        if page.dtype is None or page.dtype.kind not in "biuf":
            raise ValueError(f"{path} holds {page.dtype} values. Save real numbers.")
        if any(block.keyframe.tags.valueof("Orientation", 1) != 1 for block in blocks):
            raise ValueError(f"{path} is stored turned or flipped. Save it upright.")
        shape, axes = _shape_and_axes(path, blocks)
        names = ["" if a in _UNNAMED_AXES else tifffile.TIFF.AXES_NAMES.get(a, a) for a in axes]
        names = ["image" if a == "R" else name for a, name in zip(axes, names, strict=True)]
        samples, colours = axes.find("S"), False
        # A stack three or four thick is saved as if those were colours.
        if samples >= 0 and not (ndim == len(shape) == 3 and "channel" not in pick):
            name = "sample" if "channel" in names else "channel"
            colours = name not in pick and _is_colour(page)
            names[samples] = "" if colours else name
        index = index_for(path, names, shape, pick)
        wanted = np.broadcast_to(False, shape)[index].shape
        samples = sum(isinstance(each, slice) for each in index[:samples])
        check(tuple(n for axis, n in enumerate(wanted) if not (colours and axis == samples)))
        require_memory(16 * math.prod(shape), str(path), "Crop it first.")
        with refusing_damage(path):
            pixels, palette = decoded(path, blocks).reshape(shape)[index], page.colormap
        if colours:
            white = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
            pixels = grey(path, np.moveaxis(pixels, samples, -1), white)
        if not labels:
            _warn_if_shown_otherwise(path, page, palette, pixels)
        return _no_data_as_nan(pixels, page.tags.valueof("GDAL_NODATA"))


def _shape_and_axes(path: Path, blocks: list[TiffPageSeries]) -> tuple[tuple[int, ...], str]:
    """The shape and the axes of the blocks, one after another, less those of length one."""
    layouts = [
        [(n, axis) for n, axis in zip(block.shape, block.axes, strict=True) if n > 1]
        for block in blocks
    ]
    layout, page = layouts[0], blocks[0].keyframe
    plain = all(axis in _UNNAMED_AXES for each in layouts for _, axis in each)
    if len(blocks) > 1 and plain and blocks[0].kind != "ome":
        # Pages, or stacks of them, were appended to make one stack.
        depth = sum(block.size for block in blocks) // page.size
        layout = [(depth, "Z"), *zip(page.shape, page.axes, strict=True)]
    elif len(blocks) > 1:
        if any(each != layout for each in layouts):
            raise ValueError(
                f"{path} holds images of different shapes, {[block.shape for block in blocks]}. "
                "Save the one that you want alone."
            )
        layout = [(len(blocks), "R"), *layout]
    return tuple(n for n, _ in layout), "".join(axis for _, axis in layout)


def _is_colour(page: TiffPage) -> bool:
    """Whether a pixel's samples make one picture, unlike a map's bands."""
    opacity = page.extrasamples in [(1,), (2,)]
    if page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR):
        # Only the JPEG decoder turns YCbCr into RGB.
        rgb = page.photometric == PHOTOMETRIC.RGB or page.compression in (6, 7)
        return rgb and page.samplesperpixel <= 4
    return opacity and page.samplesperpixel == 2


def _warn_if_shown_otherwise(
    path: Path, page: TiffPage, palette: np.ndarray | None, pixels: np.ndarray
) -> None:
    cause = "stores white as zero" if page.photometric == PHOTOMETRIC.MINISWHITE else None
    if page.photometric == PHOTOMETRIC.PALETTE and palette is not None:
        used = np.unique(pixels).astype(int)
        shown = palette.reshape(3, -1).take(used, axis=1, mode="clip").sum(axis=0, dtype=int)
        if (np.diff(shown) < 0).any() or shown[used == 0].any():
            cause = "has a palette that does not rise from black"
    if cause:
        warn(
            f"{path} {cause}. Its stored numbers are read, so as a mask it may be the inverse of "
            "what you see. Save it as a PNG to read its brightness, or pass labels=True if the "
            "numbers are what you want."
        )


def _no_data_as_nan(pixels: np.ndarray, no_data: str | None) -> np.ndarray:
    try:
        value = float(str(no_data).replace(",", "."))
    except ValueError:
        return pixels
    if pixels.dtype.kind != "f":
        missing = pixels == value
    elif math.isclose(abs(value), largest := float(np.finfo(pixels.dtype).max), rel_tol=1e-5):
        # The type's extreme is often written with too few digits to come back as itself.
        missing = np.sign(value) * pixels >= largest * (1 - 1e-5)
    else:
        with np.errstate(over="ignore"):
            missing = pixels == pixels.dtype.type(value)
    return np.where(missing, np.nan, pixels) if missing.any() else pixels
