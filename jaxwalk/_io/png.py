"""PNG pictures, as arrays of rows and columns."""

import warnings
import zlib
from pathlib import Path

import numpy as np
import png
from PIL import Image, ImageOps

from .._support.checks import warn
from .pixels import Pick, ShapeCheck, grey, index_for

MOST_PIXELS = 150_000_000
# A picture that is all but black holds labels: no value is above this, by its white.
_LARGEST_LABEL = {255: 15, 65535: 255}


def read_png(path: Path, labels: bool, pick: Pick, check: ShapeCheck) -> np.ndarray:
    """Brightness from 0 to 1, or for labels the stored numbers."""
    with path.open("rb") as file:
        try:
            header = png.Reader(file=file)
            header.preamble()
            if header.width * header.height > MOST_PIXELS:
                raise ValueError(
                    f"{path} has {header.width:,} x {header.height:,} pixels, past the limit of "
                    f"{MOST_PIXELS:,}. Crop it, or scale it down."
                )
            check((header.height, header.width))
            pixels, white = _pixels(path, header, labels)
        except (OSError, EOFError, SyntaxError, png.Error, zlib.error) as error:
            raise ValueError(
                f"{path} is not a whole PNG image ({error}). Export it again."
            ) from None
    if "channel" not in pick:
        pixels = grey(path, pixels, white)[..., None]
    elif pixels.shape[-1] % 2 == 0:
        pixels = pixels[..., :-1]  # the opacity, which may not be the file's own
    values = pixels[index_for(path, ("", "", "channel"), pixels.shape, pick)]
    return values if labels or pixels.max() <= _LARGEST_LABEL[white] else values / white


def _pixels(path: Path, header: png.Reader, labels: bool) -> tuple[np.ndarray, int]:
    """`(rows, columns, channels)`, and the value of white."""
    if header.bitdepth == 16 and (header.planes > 1 or header.transparent):
        # Pillow would keep only the high byte, and `asDirect` only the bits that sBIT counts.
        _, height, rows, _ = png.Reader(bytes=path.read_bytes()).read()
        pixels = np.array(list(rows), np.uint16).reshape(height, -1, header.planes)
        if header.transparent:
            pixels = np.dstack([pixels, np.uint16(65535) * (pixels != header.transparent).any(-1)])
        return pixels, 65535
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        with Image.open(path, formats=["PNG"]) as opened:
            image, frames = ImageOps.exif_transpose(opened), getattr(opened, "n_frames", 1)
    if frames > 1:
        warn(f"{path} is animated. Only the first of its {frames} frames is read.")
    if image.mode.startswith("I") or (labels and image.mode in "1P"):
        return np.asarray(image)[..., None] * 1, 65535
    if labels and header.bitdepth < 8:
        return np.asarray(image)[..., None] // (255 // (2**header.bitdepth - 1)), 255
    return np.asarray(image.convert("RGBA")), 255
