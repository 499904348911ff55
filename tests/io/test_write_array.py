"""What `write_array` writes, read back by itself and by other libraries."""

import nibabel
import numpy as np
import pytest
from helpers import random_tensors
from PIL import Image, ImageSequence
from scans import FIELD, write
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy

import jaxwalk as jw

LATTICES = {
    "line": jw.Lattice("rectangular", (2.0,), (4,), origin=(-1,)),
    "plane": jw.Lattice("rectangular", (1.0, 0.6), (4, 3), origin=(5, -1)),
    "volume": jw.Lattice("rectangular", (1.0, 0.6, 0.8), (4, 3, 2), origin=(0, 1, 2)),
    "hexagons": jw.Lattice("flat-top", (1.0, 0.6), (4, 3), origin=(5, -1)),
}
READERS = {
    "vtk": vtkIOLegacy.vtkDataSetReader,
    "vti": vtkIOXML.vtkXMLImageDataReader,
    "vts": vtkIOXML.vtkXMLStructuredGridReader,
}


def values_on(lattice):
    return np.random.default_rng(0).random(lattice.shape)


@pytest.mark.parametrize("ending", ["npy", "csv", "tsv", "tif", "nii.gz"])
@pytest.mark.parametrize("name", LATTICES)
def test_it_is_the_inverse_of_read_array(name, ending, tmp_path):
    lattice, path = LATTICES[name], tmp_path / f"values.{ending}"
    if name == "hexagons" and ending in ("tif", "nii.gz"):
        with pytest.raises(ValueError, match="no pixels"):
            jw.write_array(path, lattice, values_on(lattice))
        return
    tensors = random_tensors(0, lattice.shape, lattice.ndim, 5)
    scalars = np.float32(values_on(lattice)) if ending == "tif" else values_on(lattice)
    for values in [scalars, tensors[..., 0], tensors][: {"tif": 1, "nii.gz": 2}.get(ending, 3)]:
        jw.write_array(path, lattice, values)
        np.testing.assert_allclose(
            np.ravel(jw.read_array(path, lattice)), values.ravel(), atol=1e-15
        )


@pytest.mark.parametrize(
    ("name", "ending"), [(n, e) for n in LATTICES for e in READERS if (n, e) != ("hexagons", "vti")]
)
def test_vtk_finds_each_value_at_its_site(name, ending, tmp_path):
    lattice, reader = LATTICES[name], READERS[ending]()
    jw.write_array(tmp_path / f"points.{ending}", lattice, lattice.points)
    reader.SetFileName(str(tmp_path / f"points.{ending}"))
    reader.Update()
    data = reader.GetOutput()
    places = [data.GetPoint(k) for k in range(lattice.num_sites)]
    np.testing.assert_allclose(
        vtk_to_numpy(data.GetPointData().GetArray("values")), places, atol=1e-6
    )


def test_pillow_sees_a_stack_upright(tmp_path):
    values = np.float64(np.float32(values_on(LATTICES["volume"])))
    jw.write_array(tmp_path / "stack.tif", LATTICES["volume"], values)
    with Image.open(tmp_path / "stack.tif") as image:
        pages = [np.asarray(page) for page in ImageSequence.Iterator(image)]
    np.testing.assert_array_equal(pages, values.T[:, ::-1])


def test_a_tiff_keeps_double_precision_and_says_who_cannot_open_it(tmp_path):
    lattice, path = LATTICES["plane"], tmp_path / "double.tif"
    with pytest.warns(UserWarning, match="Pillow and ITK cannot open"):
        jw.write_array(path, lattice, values_on(lattice))
    np.testing.assert_array_equal(jw.read_array(path, lattice), values_on(lattice))


@pytest.mark.parametrize("plane", [None, ("y", 3)])
@pytest.mark.parametrize("codes", [(1, 4), (0, 2), (1, 0)])
def test_both_of_a_scans_affines_and_codes_are_copied(codes, plane, tmp_path):
    scan = nibabel.Nifti1Image(np.tile(np.float32([1, 0, 0, 1, 0, 1]), (4, 5, 6, 1)), None)
    scan.set_qform(nibabel.affines.from_matvec(np.diag([-2, 2, 2]), (-10, 20, 5)), codes[0])
    scan.set_sform(nibabel.affines.from_matvec(2 * np.eye(3), (-90, 126, -72)), codes[1])
    nibabel.save(scan, tmp_path / "scan.nii")
    volume = jw.read_tensors(tmp_path / "scan.nii", convention="fsl", plane=plane)
    jw.write_array(tmp_path / "out.nii", volume.lattice, volume.mask, like=volume)
    written = nibabel.load(tmp_path / "out.nii")
    shift = nibabel.affines.from_matvec(np.eye(3), (0, 3 if plane else 0, 0))
    for form, code in zip(("get_qform", "get_sform"), codes, strict=True):
        assert getattr(written, form)(coded=True)[1] == code
        if code:
            np.testing.assert_allclose(getattr(written, form)(), getattr(scan, form)() @ shift)


def test_nifti_vectors_come_back_whole_or_as_a_slice(tmp_path):
    scan, path = write(tmp_path / "scan.nii", "fsl"), tmp_path / "drift.nii"
    volume, cut = (jw.read_tensors(scan, convention="fsl", plane=p) for p in (None, ("y", 3)))
    drift = np.random.default_rng(0).random((*volume.lattice.shape, 3))
    in_plane = drift[:, 3, :, ::2]
    jw.write_array(path, volume.lattice, drift, like=volume)
    np.testing.assert_array_equal(jw.read_array(path, volume.lattice, like=volume), drift)
    np.testing.assert_array_equal(jw.read_array(path, cut.lattice, like=cut), in_plane)
    np.testing.assert_array_equal(jw.read_array(path, cut.lattice, plane=("y", 3)), in_plane)
    jw.write_array(path, cut.lattice, in_plane, like=cut)
    np.testing.assert_array_equal(jw.read_array(path, cut.lattice, like=cut), in_plane)

    jw.write_array(path, volume.lattice, drift, like=volume)
    nibabel.save(nibabel.load(scan).as_reoriented([[0, -1], [1, 1], [2, 1]]), tmp_path / "m.nii")
    mirrored = jw.read_tensors(tmp_path / "m.nii", convention="fsl")
    found = jw.read_array(path, mirrored.lattice, like=mirrored)
    np.testing.assert_array_equal(found, drift[::-1] * [-1, 1, 1])

    foreign = nibabel.Nifti1Image(drift[:, :, :, None], np.eye(4))
    foreign.header.set_intent("vector")
    nibabel.save(foreign, path)
    with pytest.raises(ValueError, match="differ from tool to tool"):
        jw.read_array(path, volume.lattice)


def test_an_axis_too_long_for_nifti_1_is_written_as_nifti_2(tmp_path):
    lattice, path = jw.Lattice("rectangular", (1.0, 1.0), (2**15, 1)), tmp_path / "long.nii"
    jw.write_array(path, lattice, values_on(lattice))
    assert nibabel.load(path).header["dim"][1] == 2**15 + 1
    np.testing.assert_array_equal(jw.read_array(path, lattice), values_on(lattice))


def test_one_time_of_a_nifti_series_is_picked(tmp_path):
    lattice, path = LATTICES["volume"], tmp_path / "series.nii"
    series = np.random.default_rng(0).random((*lattice.shape, 3))
    nibabel.save(nibabel.Nifti1Image(series, np.eye(4)), path)
    np.testing.assert_array_equal(jw.read_array(path, lattice, pick={"time": 2}), series[..., 2])
    for pick in (None, {"time": "z"}):
        with pytest.raises(ValueError, match="one of its times"):
            jw.read_array(path, lattice, pick=pick)


@pytest.mark.parametrize("plane", [None, ("y", 3)])
def test_a_nifti_file_lies_in_the_scans_own_place(plane, tmp_path):
    path = write(tmp_path / "scan.nii", "fsl")
    volume, scan = jw.read_tensors(path, convention="fsl", plane=plane), nibabel.load(path)
    values = values_on(volume.lattice)
    jw.write_array(tmp_path / "out.nii.gz", volume.lattice, values, like=volume)
    written = nibabel.load(tmp_path / "out.nii.gz")
    voxel = np.linalg.solve(written.affine, scan.affine @ [4, 3, 2, 1])[:3]
    np.testing.assert_allclose(voxel, [4, 0 if plane else 3, 2], atol=1e-5)
    assert written.get_fdata()[*voxel.round().astype(int)] == values[(4, 2) if plane else (4, 3, 2)]
    again = jw.read_array(tmp_path / "out.nii.gz", volume.lattice, like=volume)
    np.testing.assert_array_equal(again, values)


def test_tensors_are_written_for_read_tensors(tmp_path):
    volume = jw.read_tensors(write(tmp_path / "scan.nii", "mrtrix"), convention="mrtrix")
    jw.write_array(tmp_path / "out.nii", volume.lattice, volume.tensor, like=volume)
    np.testing.assert_allclose(jw.read_tensors(tmp_path / "out.nii").tensor, FIELD, atol=1e-9)


def test_a_files_mode_and_a_link_stay(tmp_path):
    lattice, private, link = LATTICES["line"], tmp_path / "private.npy", tmp_path / "link.npy"
    private.touch(0o600)
    link.symlink_to(private)
    jw.write_array(link, lattice, np.arange(5))
    assert (link.is_symlink(), private.stat().st_mode & 0o777) == (True, 0o600)
    assert np.load(private).tolist() == [0, 1, 2, 3, 4]
