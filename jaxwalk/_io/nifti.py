"""NIfTI files, and where their voxels lie in the scanner."""

import gzip
import zlib
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._geometry.lattice import checked_plane
from .._support.atomic import replacing
from .._support.memory import require_memory
from .pixels import Pick, index_for

if TYPE_CHECKING:
    from nibabel.nifti1 import Nifti1Image, Nifti1Pair

# In the description of a file that `write_array` wrote.
VOXEL_FRAME_NOTE = b"jaxwalk: components in the voxel axes"
# In voxels: how far two files' grids may differ and still be the same.
_SAME_PLACE = 0.05


class Place(NamedTuple):
    """The voxels that are a lattice's sites: a whole volume, or one plane of it."""

    affine: np.ndarray  # of the whole volume
    shape: tuple[int, ...]  # the lattice's
    plane: tuple[str, int] | None

    def block(self) -> tuple[np.ndarray, tuple[int, ...]]:
        """The affine and the 3D shape of those voxels alone."""
        if self.plane is None:
            return self.affine, (*self.shape, 1, 1)[:3]
        axis, shift = "xyz".index(self.plane[0]), np.eye(4)
        shift[axis, 3] = self.plane[1]
        return self.affine @ shift, (*self.shape[:axis], 1, *self.shape[axis:])


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def nibabel() -> ModuleType:
    try:
        import nibabel
    except ImportError as error:
        raise ImportError("NIfTI files need nibabel: pip install nibabel") from error
    return nibabel


def read_image(path: Path) -> tuple["Nifti1Pair", np.ndarray]:
    library = nibabel()
    damaged = library.filebasedimages.ImageFileError
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        image = library.load(path)
        if not isinstance(image, library.Nifti1Pair):
            raise damaged(f"it is a {type(image).__name__}")
        require_memory(64.0 * np.prod(image.shape, dtype=float), str(path), "Crop it first.")
        if image.get_data_dtype().kind not in "biuf":
            raise ValueError(f"{path} holds colours or complex numbers. Save one real value each.")
        return image, image.get_fdata()
    except (damaged, library.spatialimages.HeaderDataError, OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is not a whole NIfTI file ({error}). Export it again.") from None


def read_voxels(
    path: Path, plane: tuple[str, int] | None, place: Place | None = None, pick: Pick | None = None
) -> np.ndarray:
    """A value or a vector a voxel. With a `place`, its voxels, however the file orders them."""
    image, data = read_image(path)
    data, vectors = _one_volume(path, image, data, pick or {})
    extends = np.array(data.shape[:3]) > 1
    # A file with neither code set does not claim to lie anywhere.
    if place is not None and (image.header["sform_code"] or image.header["qform_code"]):
        data, turn = _reoriented(path, affine_of(image), data, place)
        if not vectors:
            return data.reshape(place.shape)
        # A slice's vectors have components only along the axes in which it extends.
        return (data @ turn[extends][:, np.array(data.shape[:3]) > 1]).reshape(*place.shape, -1)
    data, kept = sliced(data, plane)
    data = data[..., np.isin(np.flatnonzero(extends), kept)] if vectors else data
    return data.squeeze() if plane is None else data


def _one_volume(
    path: Path, image: "Nifti1Pair", data: np.ndarray, pick: Pick
) -> tuple[np.ndarray, bool]:
    """`(i, j, k)` values or `(i, j, k, components)` vectors, and whether they are vectors."""
    stored, intent = data.shape, str(image.header.get_intent()[0])
    data = data.reshape(*(*stored, 1, 1, 1)[:4], -1)
    vectors = data.shape[4] > 1
    if vectors and (intent != "vector" or image.header["descrip"] != VOXEL_FRAME_NOTE):
        fix = (
            "Its vectors' axes differ from tool to tool: turn them into the voxel axes, and save "
            "them as .npy."
            if "vector" in intent
            else "For tensors, use read_tensors."
        )
        raise ValueError(f"{path} has shape {stored}, not one value in each voxel. {fix}")
    if data.shape[3] > 1 and pick.get("time", "z") == "z":
        raise ValueError(
            f"{path} has shape {stored}, not one value in each voxel of a volume. For tensors, "
            "use read_tensors; for one of its times, pass pick={'time': 0} to read_array."
        )
    data = data[index_for(path, ("", "", "", "time"), data.shape[:4], pick)]
    return data.reshape(data.shape[:3] + (-1,) * vectors), vectors


def affine_of(image: "Nifti1Pair") -> np.ndarray:
    return np.asarray(image.affine)


def sliced(data: np.ndarray, plane: tuple[str, int] | None) -> tuple[np.ndarray, list[int]]:
    """The data, and which spatial axes it still has."""
    if plane is None:
        return data, [0, 1, 2]
    axis, index = checked_plane(plane, data.shape[:3])
    return data.take(index, axis), [other for other in range(3) if other != axis]


def write_image(path: Path, image: "Nifti1Image") -> None:
    contents = image.to_bytes()
    with replacing(path) as partial:
        zipped = path.name.lower().endswith(".gz")
        partial.write_bytes(gzip.compress(contents, 1) if zipped else contents)


def _reoriented(
    path: Path, affine: np.ndarray, data: np.ndarray, place: Place
) -> tuple[np.ndarray, np.ndarray]:
    """The place's voxels in 3D, and its axes in those of the file, as columns."""
    wanted, shape = place.block()
    to_file = (np.linalg.pinv(affine) @ wanted)[:3]
    turn, shift = to_file[:, :3], to_file[:, 3]
    fix = "Resample it onto the tensors' grid, or if only its header is wrong, copy their affine."
    if (abs(turn - turn.round()) @ shape > _SAME_PLACE).any() or (
        abs(turn.round()).sum(0) != 1
    ).any():
        raise ValueError(
            f"{path} is tilted against the tensors, or has voxels of another size: its affine "
            f"differs. {fix}"
        )
    indices = [
        round(first)
        + sum(int(t) * i for t, i in zip(row, np.indices(shape, sparse=True), strict=True) if t)
        for row, first in zip(turn.round(), shift, strict=True)
    ]
    outside = any(
        np.min(i) < 0 or np.max(i) >= n for i, n in zip(indices, data.shape, strict=False)
    )
    if outside or abs(shift - shift.round()).max() > _SAME_PLACE:
        raise ValueError(
            f"{path} lies elsewhere in the scanner than the tensors, by its affine and its shape "
            f"{data.shape}. {fix}"
        )
    return data[tuple(indices)], turn.round()
