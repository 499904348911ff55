import nibabel
import numpy as np
import pandas
import pytest
from helpers import random_tensors
from PIL import Image

import jaxwalk as jw

LATTICE = jw.Lattice("rectangular", (3, 2), (3, 2))
PICTURE = np.array([[1, 0, 0, 0], [1, 0, 0, 0], [1, 1, 0.2, 0]])  # a letter L
BY_SITE = np.array([[1, 1, 1], [1, 0, 0], [0.2, 0, 0], [0, 0, 0]])
CLEAN = "1,0,0,0\n1,0,0,0\n1,1,0.2,0\n"


def read(tmp_path, contents, name="values.csv", lattice=LATTICE):
    (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return jw.read_array(tmp_path / name, lattice)


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "LA", "P", "16"])
def test_an_images_first_row_is_its_top(mode, tmp_path):
    image = Image.fromarray(np.uint8(255 * PICTURE))
    image = Image.fromarray(np.uint16(65535 * PICTURE)) if mode == "16" else image.convert(mode)
    image.save(tmp_path / "L.PNG")
    values = jw.read_array(tmp_path / "L.PNG", LATTICE)
    np.testing.assert_allclose(values, BY_SITE)
    assert LATTICE.points[values == 0.2].tolist() == [[2, 0]]


def test_npy_and_nifti_are_x_first(tmp_path):
    np.save(tmp_path / "values.npy", np.asfortranarray(BY_SITE.astype(">f8")))
    nibabel.save(
        nibabel.Nifti1Image(np.dstack([0 * BY_SITE, BY_SITE]), np.eye(4)),
        tmp_path / "values.nii.gz",
    )
    assert (jw.read_array(tmp_path / "values.npy", LATTICE) == BY_SITE).all()
    assert (jw.read_array(tmp_path / "values.nii.gz", LATTICE, plane=("z", 1)) == BY_SITE).all()


@pytest.mark.parametrize(
    "contents",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n,,,,\n")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "   ", ", ", "|")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace("0.2", '"0,2"'),
        CLEAN.replace("1,", "TRUE,").replace("0.2", "2E-1"),
        "Densité au jour 3; 2026\n\n".encode("cp1252") + CLEAN.encode(),
        ",0,1,2,3\n0,1,0,0,0\n1,1,0,0,0\n2,1,1,0.2,0\n",
        CLEAN.replace(",", ",0 ").replace(".2,0", ",2"),
        f"```csv\n{CLEAN}```\n",
        "sep=,\n# a comment\nA,B,C,D\n" + CLEAN,
    ],
)
def test_a_grid_reads_the_same_however_it_was_saved(contents, tmp_path):
    assert (read(tmp_path, contents) == BY_SITE).all()


def test_a_row_for_each_site_in_any_order(tmp_path):
    lattice = jw.Lattice("flat-top", (1, 1), (3, 2))
    field = random_tensors(0, lattice.shape, 2, 5)
    columns = np.hstack([field.reshape(-1, 4)[:, [3, 0, 1]], np.reshape(lattice.points, (-1, 2))])
    rows = [
        "; ".join(f"{v:.9g}".replace(".", ",") for v in row)
        for row in np.random.default_rng(0).permutation(columns)
    ]
    np.testing.assert_allclose(
        read(tmp_path, "\n".join(["Fibres", "DYY;dxx;Dxy;X;Y", *rows]), lattice=lattice),
        field,
        rtol=1e-8,
    )


@pytest.mark.parametrize(
    ("header", "row"),
    [("# x y u", "{} {} {}"), (",x,y,u,note\n,mm,mm,1/mm2,", "7,{},{},{},checked")],
)
def test_headers_as_numpy_and_pandas_write_them(header, row, tmp_path):
    rows = [row.format(*site, value) for site, value in np.ndenumerate(BY_SITE)]
    assert (read(tmp_path, "\n".join([header, *rows])) == BY_SITE).all()


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (CLEAN.replace(",", ";").replace("0.2", "1,234"), "line 3: '1,234' is ambiguous"),
        (CLEAN.replace(",", ";").replace("1;1", "1,5;1"), "one decimal mark"),
        (CLEAN.replace(".", ","), "line 3: 5 values"),
        (CLEAN.replace("0.2", ""), "line 3: an empty cell"),
        (CLEAN + "#DIV/0!,1,1,1", "line 4: '#div/0!' is not a number"),
        (CLEAN.replace("0.2", "20%"), "line 3: '20%' is not a number"),
        ("0,1,2,3\n" + CLEAN, r"holds \(4, 4\) values"),
        ("x,y,u\n0,0,1\n", "0 rows for the site"),
        ("x,y,u\n0.5,0,1\n", "not a site"),
        ("x,y,u,v\n0,0,1,1\n", "one value or Dxx"),
        ("x,y,u\n0,0,\n0,1,1\n", "line 2: an empty cell"),
        ("x,y,vx,vy\n0,0,1,\n0,1,1,\n", "line 2: an empty cell"),
        ("x;y;id;u\n0;0;1;2 000,5\n", "line 2: '2 000,5' is not a number"),
        ("", "no row of numbers"),
        (b"PK\x03\x04\x00\x00 a spreadsheet", "not a text file"),
    ],
)
def test_an_ambiguous_table_names_the_cause(contents, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, contents)


def test_numbered_rows_and_columns_are_not_taken_for_a_periodic_tile(tmp_path):
    tile, path = np.arange(12).reshape(3, 4) + 0.5, tmp_path / "tile.csv"
    lattice, frame = jw.Lattice("rectangular", (4, 3), (4, 3)), pandas.DataFrame(tile)
    for options, line in [({"index": False}, "row"), ({"header": False}, "column")]:
        frame.to_csv(path, **options)
        with pytest.raises(ValueError, match=f"first {line} .* counts up from 0"):
            jw.read_array(path, lattice, boundary="periodic")
    frame.to_csv(path)
    found = jw.read_array(path, lattice, boundary="periodic")
    np.testing.assert_array_equal(found[:-1, :-1], tile[::-1].T)


def test_a_ramp_of_whole_numbers_is_data(tmp_path):
    assert (read(tmp_path, "0,1,2,3\n" * 3) == np.arange(4)[:, None]).all()


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("x,u\n0,oops\n1,2\n2,3\n", "line 2: 'oops' is not a number"),
        ("x,u\n0,#N/A\n1,2\n2,3\n", "line 2: '#n/a' is not a number"),
        ("0,5\n1,5\n2,25\n", "one column with decimal commas"),
    ],
)
def test_a_narrow_table_names_the_true_cause(contents, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, contents, lattice=jw.Lattice("rectangular", (2,), (2,)))


def test_other_refusals(tmp_path):
    np.save(tmp_path / "objects.npy", np.full((4, 3), None))
    Image.new("RGB", (4, 3), "red").save(tmp_path / "red.png")
    Image.new("RGBA", (4, 3)).save(tmp_path / "clear.png")
    for name in ("text.png", "text.npy", "text.nii", "text.xlsx"):
        (tmp_path / name).write_text(CLEAN)
    for name, message in {
        "objects.npy": "pickled objects are never loaded",
        "red.png": "in colour",
        "clear.png": "transparent",
        "text.png": "not a whole PNG",
        "text.npy": "not a whole .npy",
        "text.nii": "not a whole NIfTI",
        "text.xlsx": "Cannot tell",
    }.items():
        with pytest.raises(ValueError, match=message):
            jw.read_array(tmp_path / name, LATTICE)
