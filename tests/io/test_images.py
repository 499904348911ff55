"""Label images, deep pictures and TIFF stacks."""

import struct
import zlib

import numpy as np
import png
import pytest
import tifffile
from PIL import Image

import jaxwalk as jw

pytestmark = pytest.mark.quick

FLAT = jw.Lattice("rectangular", (1.0, 1.0), (3, 2))
PICTURE = np.array([[0, 1, 1, 0], [0, 0, 2, 0], [3, 0, 0, 0]], np.uint8)
SITES = PICTURE[::-1].T


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_nearly_black_picture_holds_labels(dtype, tmp_path):
    Image.fromarray(PICTURE.astype(dtype)).save(tmp_path / "labels.png")
    np.testing.assert_array_equal(jw.read_array(tmp_path / "labels.png", FLAT), SITES)


def test_labels_may_be_large_or_a_palettes_numbers(tmp_path):
    image = Image.fromarray(60 * PICTURE)
    for palette in (None, np.random.default_rng(0).integers(256, size=768).tolist()):
        if palette:
            image.putpalette(palette)
        image.save(tmp_path / "labels.png")
        found = jw.read_array(tmp_path / "labels.png", FLAT, labels=True)
        np.testing.assert_array_equal(found, 60 * SITES)
    with pytest.raises(ValueError, match="labels=True"):
        jw.read_array(tmp_path / "labels.png", FLAT)


@pytest.mark.parametrize("mode", ["RGB", "LA", "RGBA"])
def test_sixteen_bit_colour_and_alpha_keep_their_depth(mode, tmp_path):
    grey = 1001 * PICTURE.astype(np.uint16)
    planes = [np.full_like(grey, 65535) if plane == "A" else grey for plane in mode]
    png.from_array(np.dstack(planes).reshape(3, -1), f"{mode};16").save(tmp_path / "deep.png")
    np.testing.assert_allclose(jw.read_array(tmp_path / "deep.png", FLAT), SITES * 1001.0 / 65535)


def test_white_is_one_however_few_of_its_bits_are_significant(tmp_path):
    white = np.repeat(np.uint16(65535) * (PICTURE > 0), 3, axis=1)
    png.from_array(white, "RGB;16").save(path := tmp_path / "deep.png")
    header, *others = png.Reader(bytes=path.read_bytes()).chunks()
    with path.open("wb") as file:
        png.write_chunks(file, [header, (b"sBIT", bytes([12] * 3)), *others])
    np.testing.assert_array_equal(jw.read_array(path, FLAT), SITES > 0)


def test_one_colour_of_a_picture_is_picked(tmp_path):
    Image.fromarray(np.dstack([0 * PICTURE, 85 * PICTURE, PICTURE])).save(tmp_path / "green.png")
    found = jw.read_array(tmp_path / "green.png", FLAT, pick={"channel": 1})
    np.testing.assert_allclose(found, SITES / 3)
    with pytest.raises(ValueError, match="from 0 to 2"):
        jw.read_array(tmp_path / "green.png", FLAT, pick={"channel": 3})


def test_an_animations_other_frames_are_not_dropped_silently(tmp_path):
    first, second = map(Image.fromarray, (PICTURE, 2 * PICTURE))
    first.save(tmp_path / "film.png", save_all=True, append_images=[second])
    with pytest.warns(UserWarning, match="first of its 2 frames"):
        np.testing.assert_array_equal(jw.read_array(tmp_path / "film.png", FLAT), SITES)


@pytest.mark.parametrize("compression", [None, "tiff_lzw", "tiff_adobe_deflate", "packbits"])
@pytest.mark.parametrize("pages", [2, 3, 5])
def test_the_first_page_of_a_stack_is_the_lowest_z(pages, compression, tmp_path):
    first, *others = (Image.fromarray(PICTURE + 10 * z) for z in range(pages))
    first.save(tmp_path / "stack.TIF", save_all=True, append_images=others, compression=compression)
    lattice = jw.Lattice("rectangular", (1.0,) * 3, (3, 2, pages - 1))
    found = jw.read_array(tmp_path / "stack.TIF", lattice)
    np.testing.assert_array_equal(found, SITES[..., None] + 10 * np.arange(pages))


@pytest.mark.parametrize("options", [{"imagej": True}, {"byteorder": ">"}, {"bigtiff": True}])
def test_a_tiff_gives_its_stored_numbers(options, tmp_path):
    tifffile.imwrite(tmp_path / "image.tiff", np.float32(PICTURE) / 4, **options)
    np.testing.assert_array_equal(jw.read_array(tmp_path / "image.tiff", FLAT), SITES / 4)


def test_a_tile_is_read_along_periodic_axes(tmp_path):
    tifffile.imwrite(tmp_path / "tile.tif", PICTURE)
    lattice = jw.Lattice("rectangular", (1.0, 1.0), (4, 3))
    found = jw.read_array(tmp_path / "tile.tif", lattice, boundary="periodic")
    np.testing.assert_array_equal(found, np.pad(SITES, (0, 1), mode="wrap"))
    with pytest.raises(ValueError, match="boundary='periodic'"):
        jw.read_array(tmp_path / "tile.tif", lattice)


def test_files_past_a_limit_or_cut_short_are_refused_by_name(tmp_path):
    Image.fromarray(PICTURE).save(tmp_path / "huge.png")
    whole = (tmp_path / "huge.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", 50_000, 50_000) + whole[24:29]
    tifffile.imwrite(tmp_path / "cut.tif", PICTURE)
    for name, contents, message in [
        (
            "huge.png",
            whole[:12] + header + struct.pack(">I", zlib.crc32(header)) + whole[33:],
            "past the limit",
        ),
        ("huge.csv", b"0,1,1,0\n" * 200_000, "past the limit of 1.01 MB"),
        ("cut.tif", (tmp_path / "cut.tif").read_bytes()[:-5], "not a whole TIFF"),
        ("text.tif", b"0,1,1,0", "not a whole TIFF"),
        ("cell.csv", b"x,y,value\n0,0,(0.5)\n1,0,(0.7)\n", r"line 2: '\(0.5\)' is not a number"),
        ("sign.csv", b"x,y,value\n0,0,0.5-\n1,0,0.7-\n", "line 2: '0.5-' is not a number"),
    ]:
        (tmp_path / name).write_bytes(contents)
        with pytest.raises(ValueError, match=message):
            jw.read_array(tmp_path / name, FLAT)
