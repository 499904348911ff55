"""Every TIFF reads exactly, or is refused by its true cause."""

import contextlib
import itertools
import json
import logging
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from helpers import ROOT
from PIL import Image

import jaxwalk as jw

TYPES = ["bool", "u1", "i1", "u2", "i2", "u4", "i4", "i8", "f2", "f4", "f8"]
COMPRESSIONS = [None, "lzw", "zlib", "packbits", "zstd", "lzma"]
# A stack three or four thick is saved as colour planes unless its writer is told otherwise.
LAYOUTS = {
    "picture": (1, {}),
    "tiles": (1, {"tile": (16, 16)}),
    "overview": (1, {}),
    "white is zero": (1, {"photometric": "miniswhite"}),
    "grey as rgb": (1, {"photometric": "rgb"}),
    "three thick": (3, {"photometric": "rgb", "planarconfig": "separate"}),
    "four thick": (4, {"photometric": "rgb", "planarconfig": "separate"}),
    "stack": (5, {"rowsperstrip": 2}),
}
# Reads each file in a folder, in a process that cannot import imagecodecs.
WITHOUT_CODECS = """
import json, pathlib, sys
sys.modules["imagecodecs"] = None
sys.path[:0] = sys.argv[2:]
from test_tiff import outcomes
print(json.dumps(outcomes(pathlib.Path(sys.argv[1]))))
"""
STACK = np.arange(6 * 8 * 7, dtype=np.uint16).reshape(6, 8, 7)


def read(path, shape, **options):
    """As pages, rows and columns, of which the file is thought to have this `shape`."""
    intervals = [n - 1 for n in shape[::-1]]
    lattice = jw.Lattice("rectangular", intervals, intervals)
    return np.flip(jw.read_array(path, lattice, **options).T, -2)


def outcomes(folder):
    found = {}
    for right in sorted(folder.glob("*.npy")):
        path, stored = right.with_suffix(".tif"), np.load(right)
        try:
            exact = np.array_equal(read(path, stored.shape, labels=True), stored)
            found[path.stem] = "exact" if exact else "misread"
        except (ValueError, ImportError) as error:
            found[path.stem] = "needs the extra" if "jaxwalk[tiff]" in str(error) else str(error)
    return found


def whole_range(dtype, shape):
    random = np.random.default_rng(0)
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        return random.integers(max(limits.min, -(2**52)), min(limits.max, 2**52), shape, dtype)
    return (
        random.random(shape) > 0.5 if dtype.kind == "b" else dtype.type(random.normal(0, 40, shape))
    )


@pytest.fixture(scope="module")
def valid_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiffs")
    for kind, order, compression, predictor, layout in itertools.product(
        TYPES, "<>", COMPRESSIONS, (False, True), LAYOUTS
    ):
        depth, options = LAYOUTS[layout]
        if predictor and (kind in ("bool", "i8") or compression not in ("lzw", "zlib")):
            continue
        if kind == "bool" and options.get("photometric") == "rgb":
            continue
        stored = whole_range(np.dtype(kind), (depth, 6, 7)[depth == 1 :])
        name = f"{kind} {'little' if order == '<' else 'big'} {compression} {predictor} {layout}"
        options = {"photometric": "minisblack", "compression": compression, **options}
        with tifffile.TiffWriter(folder / f"{name}.tif", byteorder=order) as file:
            pixels = np.dstack([stored] * 3) if layout == "grey as rgb" else stored
            file.write(pixels, predictor=predictor, metadata=None, **options)
            if layout == "overview":
                file.write(stored[::2, ::2], subfiletype=1, metadata=None, **options)
        np.save(folder / f"{name}.npy", stored)
    picture = whole_range(np.dtype("u1"), (6, 7))
    for name in ("group3", "group4", "tiff_ccitt"):
        Image.fromarray(picture > 127).save(folder / f"{name}.tif", compression=name)
        np.save(folder / f"{name}.npy", picture > 127)
    for mode, compression in itertools.product(("P", "LA", "RGBA"), ("tiff_lzw", "raw")):
        name = f"{mode} {compression}"
        Image.fromarray(picture).convert(mode).save(folder / f"{name}.tif", compression=compression)
        np.save(folder / f"{name}.npy", picture)
    for name, pixels in [("jpeg", picture), ("jpeg as colour", np.dstack([picture] * 3))]:
        tifffile.imwrite(folder / f"{name}.tif", pixels, compression="jpeg")
        np.save(folder / f"{name}.npy", tifffile.imread(folder / "jpeg.tif"))
    for bits in (2, 4, 12):
        stored = picture.astype("u2" if bits > 8 else "u1") % 2**bits
        with contextlib.suppress(NotImplementedError):  # an old imagecodecs cannot write these
            tifffile.imwrite(folder / f"{bits} bits.tif", stored, bitspersample=bits)
            np.save(folder / f"{bits} bits.npy", stored)
    return folder


@pytest.mark.slow
def test_with_imagecodecs_every_file_is_read_exactly(valid_files):
    found = outcomes(valid_files)
    assert len(found) > 1000
    assert {name: said for name, said in found.items() if said != "exact"} == {}


@pytest.mark.slow
def test_without_it_a_file_is_read_exactly_or_the_extra_is_named(valid_files):
    folders = [valid_files, ROOT, ROOT / "tests", ROOT / "tests/io"]
    run = subprocess.run([sys.executable, "-c", WITHOUT_CODECS, *folders], capture_output=True)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    assert {n: said for n, said in found.items() if said not in ("exact", "needs the extra")} == {}
    assert found["f4 big lzw False picture"] == "needs the extra"
    usual = [f"{kind} little lzw False stack" for kind in ("bool", "u1", "u2", "i2", "f4")]
    usual += ["u1 little lzw True grey as rgb", "group4", "jpeg", "P tiff_lzw"]
    usual += [name for name in found if " None " in name or "zlib False" in name]
    assert {found[name] for name in usual} == {"exact"}


def by_pillow(path, stack):
    first, *others = map(Image.fromarray, stack)
    first.save(path, save_all=True, append_images=others, compression="tiff_lzw")


WRITERS = {
    "imagej": {"imagej": True, "metadata": {"axes": "ZYX"}},
    "imagej with one header": {"imagej": True, "metadata": {"axes": "ZYX"}, "truncate": True},
    "ome": {"ome": True, "metadata": {"axes": "ZYX"}},
    "shaped": {},
    "shaped with one header": {"truncate": True},
    "bare": {"metadata": None},
    "compressed": {"compression": "zlib", "rowsperstrip": 3, "bigtiff": True},
    "pillow": None,
}


@pytest.fixture
def silenced_log():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.parametrize("writer", WRITERS)
def test_a_stack_cut_anywhere_is_refused_or_whole(writer, tmp_path, silenced_log):
    path, options = tmp_path / "cut.tif", WRITERS[writer]
    by_pillow(path, STACK) if options is None else tifffile.imwrite(path, STACK, **options)
    np.testing.assert_array_equal(read(path, STACK.shape), STACK)
    whole = path.read_bytes()
    for length in range(0, len(whole), 23):
        path.write_bytes(whole[:length])
        try:
            np.testing.assert_array_equal(read(path, STACK.shape), STACK)
        except ValueError as error:
            assert "not a whole TIFF" in str(error), length


def test_a_damaged_strip_is_not_blamed_on_a_decoder(tmp_path):
    tifffile.imwrite(path := tmp_path / "bad.tif", STACK, compression="zlib")
    with tifffile.TiffFile(path) as file:
        start = file.pages[2].dataoffsets[0]
    whole = path.read_bytes()
    path.write_bytes(whole[: start + 5] + bytes(20) + whole[start + 25 :])
    with pytest.raises(ValueError, match="not a whole TIFF"):
        read(path, STACK.shape)


def test_an_ome_set_needs_all_its_files(tmp_path, silenced_log):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(2)
    )
    for z in range(2):
        description = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{z}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint16" '
            'DimensionOrder="XYZCT" SizeX="7" SizeY="8" SizeZ="2" SizeC="1" SizeT="1">'
            f"{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(
            tmp_path / f"{z}.ome.tif", STACK[z], description=description, metadata=None
        )
    np.testing.assert_array_equal(read(tmp_path / "0.ome.tif", (2, 8, 7)), STACK[:2])
    (tmp_path / "1.ome.tif").unlink()
    with pytest.raises(ValueError, match="missing"):
        read(tmp_path / "0.ome.tif", (2, 8, 7))


@pytest.mark.parametrize("metadata", [{}, None])
@pytest.mark.parametrize("cuts", [[1], [4], [3], [2, 3], [1, 2, 3, 4, 5]])
def test_appended_blocks_are_read_whole_and_in_order(cuts, metadata, tmp_path):
    for k, block in enumerate(np.split(STACK, cuts)):
        options = {"compression": [None, "zlib"][k % 2], "metadata": metadata, "append": True}
        tifffile.imwrite(tmp_path / "a.tif", block.squeeze(), photometric="minisblack", **options)
    np.testing.assert_array_equal(read(tmp_path / "a.tif", STACK.shape), STACK)


@pytest.mark.parametrize("writer", ["imagej", "ome"])
def test_pages_that_the_description_leaves_out_are_refused(writer, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:5], **WRITERS[writer])
    tifffile.imwrite(tmp_path / "a.tif", STACK[5], append="force", metadata=None)
    with pytest.raises(ValueError, match="6 pages, but describes 5"):
        read(tmp_path / "a.tif", (5, 8, 7))


def test_a_page_of_another_size_is_not_dropped_silently(tmp_path):
    by_pillow(tmp_path / "a.tif", [STACK[0], STACK[1, :5]])
    with pytest.warns(UserWarning, match=r"\(5, 7\)"):
        np.testing.assert_array_equal(read(tmp_path / "a.tif", (8, 7)), STACK[0])


@pytest.mark.parametrize("kind", ["imagej", "ome", "shaped"])
def test_channels_and_times_are_picked_and_never_taken_for_z(kind, tmp_path):
    path, options = tmp_path / "a.tif", {kind: True, "photometric": "minisblack"}
    for axis, name in [("C", "channel"), ("T", "time")]:
        tifffile.imwrite(path, STACK, metadata={"axes": f"{axis}YX"}, **options)
        with pytest.raises(ValueError, match=f"6 {name}s.*pick={{'{name}': 0}}"):
            read(path, STACK.shape)
        np.testing.assert_array_equal(read(path, (8, 7), pick={name: 4}), STACK[4])
        np.testing.assert_array_equal(read(path, STACK.shape, pick={name: "z"}), STACK)
    movie = np.arange(2 * 5 * 3 * 56, dtype=np.uint16).reshape(2, 5, 3, 8, 7)
    tifffile.imwrite(path, movie, metadata={"axes": "TZCYX"}, **options)
    found = read(path, (5, 8, 7), pick={"channel": 2, "time": 1})
    np.testing.assert_array_equal(found, movie[1, :, 2])
    for pick, message in [
        ({"time": 1}, "2 times and 3 channels"),
        ({"time": 1, "channel": 3}, "from 0 to 2"),
        ({"colour": 1}, "no 'colour' axis"),
        (1, "pick must be a dict"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(path, (5, 8, 7), pick=pick)


def test_colours_bands_and_scenes_are_picked(tmp_path):
    path, bands = tmp_path / "a.tif", np.moveaxis(STACK, 0, -1)
    for count, photometric, message in [(3, "rgb", "in colour"), (2, "minisblack", "2 channels")]:
        tifffile.imwrite(path, bands[..., :count], photometric=photometric, planarconfig="contig")
        with pytest.raises(ValueError, match=message):
            read(path, (8, 7))
        np.testing.assert_array_equal(read(path, (8, 7), pick={"channel": 1}), STACK[1])
    with tifffile.TiffWriter(path, ome=True) as file:
        for scene in STACK[:2]:
            file.write(scene)
    with pytest.raises(ValueError, match="2 images"):
        read(path, (2, 8, 7))
    np.testing.assert_array_equal(read(path, (8, 7), pick={"image": 1}), STACK[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"photometric": "miniswhite"}, "white as zero"),
        ({"colormap": np.tile(np.arange(256, dtype="u2")[::-1] * 257, (3, 1))}, "palette"),
        ({"colormap": np.tile(np.arange(256, dtype="u2") * 257, (3, 1))}, None),
    ],
)
def test_a_mask_that_looks_like_its_inverse_warns(options, message, tmp_path):
    mask = np.uint8(255 * (STACK[0] % 3 == 0))
    tifffile.imwrite(tmp_path / "a.tif", mask, **options)
    with pytest.warns(UserWarning, match=message) if message else contextlib.nullcontext():
        np.testing.assert_array_equal(read(tmp_path / "a.tif", mask.shape), mask)
    np.testing.assert_array_equal(read(tmp_path / "a.tif", mask.shape, labels=True), mask)


@pytest.mark.parametrize(
    ("dtype", "stored", "text"),
    [
        ("i2", -9999, "-9999"),
        ("u1", 255, "255.0"),
        ("f4", -99.9, "-99.9"),
        ("f4", np.finfo("f4").min, "-3.40282e+38"),
        ("f8", np.finfo("f8").min, "-1.7976931348623157e+308"),
        ("f4", np.nan, "nan"),
    ],
)
def test_a_maps_no_data_value_is_missing(dtype, stored, text, tmp_path):
    missing = STACK[0] % 5 == 1
    pixels = np.where(missing, np.array(stored, dtype), STACK[0].astype(dtype))
    tifffile.imwrite(tmp_path / "a.tif", pixels, extratags=[(42113, "s", 0, text)])
    found = read(tmp_path / "a.tif", missing.shape)
    np.testing.assert_array_equal(found, np.where(missing, np.nan, STACK[0]))
