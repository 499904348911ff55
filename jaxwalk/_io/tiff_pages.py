"""All of a TIFF file's pages, decoded exactly, or a refusal.

tifffile reads on past damage, and only logs it. A program may have silenced that log, so the
file's structure is checked here instead.
"""

import contextlib
import functools
import lzma
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from tifffile import PHOTOMETRIC, TiffFile, TiffFileError, TiffPage, TiffPageSeries

from .._support.checks import warn

# The tags without which the pixels would mean something else: the depth, description, strips,
# palette, tiles, type, JPEG tables and no-data value.
_VITAL_TAGS = {258, 270, 273, 279, 320, 324, 325, 339, 347, 42113}
# imagecodecs raises RuntimeErrors; tifffile raises the rest, by where a file breaks off.
_DAMAGE = (
    *(TiffFileError, ValueError, RuntimeError, LookupError, OSError),
    *(struct.error, zlib.error, lzma.LZMAError),
)


@contextlib.contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is not a whole TIFF image ({error}). Copy or export it again."
        ) from None


def whole_series(path: Path, file: TiffFile) -> list[TiffPageSeries]:
    """The blocks of pages that make up the image, in order, without overviews."""
    pages = list(file.pages)
    if not pages or _number_at(file, file.pages.next_page_offset, file.tiff.offsetformat):
        raise OSError(f"it is cut short after {len(pages)} page(s)")
    for page in pages:
        if isinstance(page, TiffPage):
            _check_page(file, page)
    full = [page for page in pages if isinstance(page, TiffPage) and not _is_overview(page)]
    blocks = [block for block in file.series if not _is_overview(block.keyframe)] or file.series
    if blocks[0].kind in ("generic", "uniform"):
        if (declared := (file.imagej_metadata or {}).get("images", 0)) > len(pages):
            raise OSError(f"it is cut short: its description lists {declared} pages")
        # As series, pages would be grouped by their compression, and so lose their order.
        blocks = [TiffPageSeries([p], p.shape, p.dtype, p.axes) for p in full] or blocks
    size = blocks[0].keyframe.shape
    if other := {block.keyframe.shape for block in blocks} - {size}:
        warn(f"{path} has pages of shape {size}, which are read, and of {other}, which are not.")
    blocks = [block for block in blocks if block.keyframe.shape == size]
    for block in blocks:
        # A contiguous block lists only its first page.
        if block.dataoffset is None and any(page is None for page in block):
            raise OSError(
                "pages that its description lists are missing, perhaps with a file of its set"
            )
    described = sum(block.size for block in blocks) // math.prod(size)
    if (found := sum(page.shape == size for page in full)) > described:
        raise OSError(f"it has {found} pages, but describes {described}, as if some were appended")
    return blocks


def decoded(path: Path, blocks: list[TiffPageSeries]) -> np.ndarray:
    """Every pixel, in one line."""
    with contextlib.ExitStack() as stack:
        # Opened at most once, since Pillow finds a page by reading all those before it.
        pillow = functools.cache(lambda: stack.enter_context(Image.open(path, formats=["TIFF"])))
        return np.concatenate([_decoded(path, block, pillow).ravel() for block in blocks])


def _decoded(path: Path, block: TiffPageSeries, pillow: Callable[[], Image.Image]) -> np.ndarray:
    try:
        return block.asarray()
    except (ValueError, ImportError, NotImplementedError) as error:
        if isinstance(error, ValueError) and not any(
            words in str(error) for words in ("imagecodecs", "not supported", "not a known")
        ):
            raise
        lacking = error
    if _pillow_is_exact(block.keyframe):
        failures = (*_DAMAGE, EOFError, Image.DecompressionBombError)
        with contextlib.suppress(*failures), warnings.catch_warnings(action="ignore"):
            return _by_pillow(pillow(), block)
    raise ImportError(
        f"{path} needs a decoder that is not installed ({lacking}). The tiff extra has nearly all: "
        "pip install 'jaxwalk[tiff]'. Or save it uncompressed, in 8, 16 or 32 bits."
    )


def _is_overview(page: TiffPage) -> bool:
    return page.is_reduced or page.is_mask


def _number_at(file: TiffFile, offset: int | None, layout: str) -> int:
    file.filehandle.seek(offset or 0)
    return struct.unpack(layout, file.filehandle.read(struct.calcsize(layout)))[0]


def _check_page(file: TiffFile, page: TiffPage) -> None:
    form, end = file.tiff, file.filehandle.size
    count = _number_at(file, page.offset, form.tagnoformat)
    if count != len(page.tags):
        places = page.offset + form.tagnosize + form.tagsize * np.arange(count)
        codes = {_number_at(file, int(place), f"{form.byteorder}H") for place in places}
        if any(code not in page.tags for code in codes & _VITAL_TAGS):
            raise OSError(f"it is cut short in the tags of page {page.index}")
    if len(page.dataoffsets) < math.prod(page.chunked) or any(
        start + length > end
        for start, length in zip(page.dataoffsets, page.databytecounts, strict=True)
    ):
        raise OSError(f"it is cut short in page {page.index}")


def _pillow_is_exact(page: TiffPage) -> bool:
    """Pillow has LZW, JPEG and the fax codecs, but swaps, rounds or rescales other types."""
    bits, photometric = page.bitspersample, page.photometric
    if page.samplesperpixel > 1:
        colour = photometric == PHOTOMETRIC.RGB or (
            page.compression == 7 and page.planarconfig == 1
        )
        opaque_or_plain = page.extrasamples in [(), (2,)]
        grey = photometric == PHOTOMETRIC.MINISBLACK and page.planarconfig == 1
        return (colour or grey) and opaque_or_plain and (bits, page.sampleformat) == (8, 1)
    if photometric == PHOTOMETRIC.PALETTE:
        return bits <= 8
    if photometric == PHOTOMETRIC.MINISWHITE:
        return bits in (1, 8)
    native = page.parent.byteorder == ("<" if np.little_endian else ">")
    return bits in (1, 8) or page.dtype == np.uint16 or (native and bits in (16, 32))


def _by_pillow(image: Image.Image, block: TiffPageSeries) -> np.ndarray:
    first, planes = block.keyframe, []
    for page in block:
        if page is None or page.parent is not block.parent or page.is_subifd:
            raise LookupError("Pillow reaches only the pages of this file's main chain")
        image.seek(page.index)
        planes.append(np.asarray(image))
    # The cast undoes Pillow's: it takes signed bytes as unsigned, and 32 bits as signed.
    pixels = np.stack(planes).astype(first.dtype)
    if first.axes.startswith("S"):
        pixels = np.moveaxis(pixels, -1, 1)
    # Pillow shows a picture whose zero is white; the stored numbers are the other way round.
    return (~pixels if first.photometric == PHOTOMETRIC.MINISWHITE else pixels).reshape(block.shape)
