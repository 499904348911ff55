"""Volumes of diffusion tensors, and the conventions in which tools store them."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._geometry.lattice import Lattice, checked_plane, site_array
from .._geometry.tensor import from_components
from .._support.atomic import user_path
from .._support.checks import one_of, positive_number, warn
from .._support.types import Values
from .masks import mask_from
from .nifti import VOXEL_FRAME_NOTE, Place, affine_of, read_image, read_voxels, sliced

if TYPE_CHECKING:
    from nibabel.nifti1 import Nifti1Pair

LOWER_TRIANGLE = "xx xy yy xz yz zz"
_ORDERS = {
    "fsl": "xx xy xz yy yz zz",
    "mrtrix": "xx yy zz xy xz yz",
    "dipy": LOWER_TRIANGLE,
    "nifti": LOWER_TRIANGLE,
    "ants": LOWER_TRIANGLE,
}
_FRAMES = {"fsl": "fsl", "mrtrix": "scanner"}  # the other tools leave it to their b-vectors
_SYMMETRIC_MATRIX_INTENT = 1005
_FEW_INDEFINITE = 0.2


class TensorVolume(eqx.Module):
    """A tensor field on a lattice with one site at the centre of each voxel.

    Attributes:
        tensor: `(*shape, d, d)` in the voxel axes and the file's units; zero outside `mask`.
        mask: `shape`, true where the tensor can be used. Pass it to `discretize`.
        affine: `(4, 4)`, from the whole volume's voxel indices to the scanner's frame.
        faults: how many voxels were "zero", "nan", "indefinite" or "nearly singular".
        repaired: how many of those were repaired rather than masked.
        unit: the file's unit of length: "mm", "micron", "meter" or "unknown".
        plane: the slice that was taken, or None.
        space: NIfTI's code for the frame of `affine`; zero if the file names none.
        codes: the file's qform and sform codes. `affine` is its sform, unless that code is zero.
        qform: `(4, 4)`, the file's other affine, if it has both. ITK often prefers this one.
    """

    lattice: Lattice
    tensor: Float[np.ndarray, "*shape d d"]
    mask: Bool[np.ndarray, "*shape"]
    affine: Float[np.ndarray, "4 4"]
    faults: dict[str, int]
    repaired: int
    unit: str = eqx.field(static=True, default="unknown")
    plane: tuple[str, int] | None = eqx.field(static=True, default=None)
    space: int = eqx.field(static=True, default=2)
    codes: tuple[int, int] | None = eqx.field(static=True, default=None)
    qform: Float[np.ndarray, "4 4"] | None = None

    def __repr__(self) -> str:
        return (
            f"TensorVolume({self.lattice}, usable={self.mask.sum()}, faults={self.faults}, "
            f"repaired={self.repaired}, unit={self.unit!r})"
        )


def read_tensors(
    path: str | os.PathLike,
    *,
    convention: str | None = None,
    plane: tuple[str, int] | None = None,
    mask: Values | str | os.PathLike | None = None,
    invalid: str = "raise",
    max_ratio: float = 1000.0,
    frame: str | None = None,
) -> TensorVolume:
    """Read a NIfTI volume of diffusion tensors, `(i, j, k, 6)` or `(i, j, k, 1, 6)`. Needs nibabel.

    Args:
        convention: the order of the components: "fsl", "mrtrix", "dipy", "nifti" or "ants". It
            must be named unless the file declares itself a symmetric matrix.
        plane: such as `("z", 12)`, for one slice and the tensors' in-plane components.
        mask: an array of the result's `shape`, or a NIfTI file; non-zero where voxels are wanted.
            A file is turned to match the tensors, and refused if it lies elsewhere.
        invalid: what to do with zero, NaN, indefinite and nearly singular voxels. "raise" reports
            them. "mask" leaves them out. "repair" raises small eigenvalues to the largest over
            `max_ratio`, and leaves out voxels that have no positive one.
        max_ratio: the ratio of eigenvalues past which a voxel is nearly singular.
        frame: the axes of the components, which are those of the b-vectors: "voxel", "scanner", or
            "fsl" for FSL's and BIDS's. By default "fsl" and "scanner" for the conventions "fsl"
            and "mrtrix", and otherwise "voxel".
    """
    path, invalid = user_path(path), one_of(invalid, "invalid", ("raise", "mask", "repair"))
    if positive_number(max_ratio, "max_ratio") < 1:
        raise ValueError(f"max_ratio is a ratio of eigenvalues, so at least 1, not {max_ratio}.")
    image, data = read_image(path)
    if data.shape[3:] not in [(6,), (1, 6)]:
        raise ValueError(
            f"{path} has shape {data.shape}, but a tensor volume is (i, j, k, 6) or "
            "(i, j, k, 1, 6). If it is a raw diffusion scan, fit tensors to it first."
        )
    convention = _convention(path, image, convention)
    affine = affine_of(image)
    voxel, axes = _voxel_frame(path, affine)
    data, kept = sliced(data.reshape(*data.shape[:3], 6), plane)
    if min(data.shape[:-1]) < 2:
        raise ValueError(
            f"{path} is one voxel thick, {image.shape[:3]}. Pick that slice with plane=."
        )
    intervals = np.array(data.shape[:-1]) - 1
    lattice = Lattice("rectangular", (intervals * voxel[kept]).tolist(), intervals.tolist())

    plane = None if plane is None else (plane[0], int(plane[1]))
    space = int(image.header["sform_code"] or image.header["qform_code"])
    if isinstance(mask, str | os.PathLike):
        place = Place(affine, lattice.shape, plane) if space else None
        mask = read_voxels(user_path(mask), plane, place)
    wanted = np.ones(lattice.shape, bool)
    if mask is not None:
        wanted = mask_from(np.asarray(site_array(lattice, mask, "The mask")), "The mask")

    finite = np.asarray(np.isfinite(data).all(axis=-1))
    data = np.where(finite[..., None], data, 0)
    tensors, better = _in_order(data, convention), _better_order(data[wanted], convention)
    frame = _frame(path, image, convention, frame, axes, tensors)
    if frame == "scanner":
        tensors = axes.T @ tensors @ axes
    elif frame == "fsl" and np.linalg.det(axes) > 0:
        tensors *= np.outer([-1, 1, 1], [-1, 1, 1])
    usable, faults, repaired = _screen_voxels(
        tensors, finite, wanted, invalid == "repair", max_ratio
    )
    if invalid == "raise" and any(faults.values()):
        counts = ", ".join(f"{count:,} {fault}" for fault, count in faults.items() if count)
        raise ValueError(
            f"{path} has voxels that are not usable tensors: {counts}, of {wanted.sum():,}. "
            "Give a mask, or pass invalid='mask' or invalid='repair'." + better
        )
    if better:
        warn(f"{path} has {faults['indefinite']:,} indefinite voxels of {wanted.sum():,}.{better}")
    tensors = np.where(usable[..., None, None], tensors[..., kept, :][..., kept], 0)
    unit = str(image.header.get_xyzt_units()[0])
    return TensorVolume(
        lattice,
        tensors,
        usable,
        affine,
        faults,
        repaired,
        unit,
        plane,
        space,
        *_codes_and_qform(image),
    )


def _codes_and_qform(image: "Nifti1Pair") -> tuple[tuple[int, int], np.ndarray | None]:
    """A volume's `codes` and `qform`."""
    codes = int(image.header["qform_code"]), int(image.header["sform_code"])
    try:
        return codes, np.asarray(image.header.get_qform()) if all(codes) else None
    except ValueError:  # its quaternion is no rotation
        return (0, codes[1]), None


def place_of(volume: TensorVolume, lattice: Lattice, plane: tuple[str, int] | None = None) -> Place:
    """Where a lattice lies: it is the volume's own, or a `plane` of that."""
    if not isinstance(volume, TensorVolume):
        raise ValueError(f"like must be what read_tensors gave, not a {type(volume).__name__}.")
    shape = volume.lattice.shape
    if plane is not None and volume.plane is None:
        shape = tuple(np.delete(shape, checked_plane(plane, shape)[0]).tolist())
    if shape != lattice.shape:
        raise ValueError(
            f"like has {shape} voxels, but the lattice {lattice.shape} sites. Use like.lattice."
        )
    return Place(volume.affine, shape, plane or volume.plane)


def _in_order(data: np.ndarray, convention: str) -> np.ndarray:
    names = [f"D{name}" for name in _ORDERS[convention].split()]
    return from_components(dict(zip(names, np.moveaxis(data, -1, 0), strict=True)), 3)


def _better_order(voxels: np.ndarray, convention: str) -> str:
    """A sentence that names the order which fits, if this one leaves many voxels indefinite."""
    voxels = voxels[voxels.any(axis=1)]
    sample = voxels[:: 1 + len(voxels) // 20_000]
    indefinite = {
        name: (np.linalg.eigvalsh(_in_order(sample, name))[:, 0] <= 0).sum() / max(len(sample), 1)
        for name in (convention, "fsl", "mrtrix", "dipy")
    }
    best = min(indefinite, key=indefinite.__getitem__)
    if indefinite[convention] < max(_FEW_INDEFINITE, 2 * indefinite[best]):
        return ""
    return (
        f" The order is probably not {convention!r} but convention={best!r}, in which "
        f"{1 - indefinite[best]:.0%} of the voxels are positive definite."
    )


def _frame(
    path: Path,
    image: "Nifti1Pair",
    convention: str,
    named: str | None,
    axes: np.ndarray,
    tensors: np.ndarray,
) -> str:
    if named is not None:
        return one_of(str(named).lower(), "frame", ("voxel", "fsl", "scanner"))
    in_doubt = convention not in _FRAMES and image.header["descrip"] != VOXEL_FRAME_NOTE
    if in_doubt and np.linalg.det(axes) > 0 and tensors[..., 0, 1:].any():
        warn(
            f"{path} does not say in which frame its tensors are, and the voxel axes are assumed. "
            "If they were fitted with FSL or BIDS b-vectors, that mirrors the fibres: pass "
            "frame='fsl'. Otherwise pass frame='voxel'."
        )
    return _FRAMES.get(convention, "voxel")


def _convention(path: Path, image: "Nifti1Pair", named: str | None) -> str:
    declared = image.header["intent_code"] == _SYMMETRIC_MATRIX_INTENT
    if named is None and not declared:
        raise ValueError(
            f"{path} does not declare the order of its components, and tools differ. Name it: "
            f"convention= one of {', '.join(map(repr, _ORDERS))}. DIPY's dipy_fit_dti writes the "
            "order 'fsl' unless nifti_tensor is set; 'dipy' is that of its lower_triangular()."
        )
    named = one_of(str(named or "nifti").lower(), "convention", _ORDERS)
    if declared and _ORDERS[named] != LOWER_TRIANGLE:
        raise ValueError(
            f"{path} declares NIfTI's symmetric-matrix order, which is not {named!r}'s. Leave out "
            "convention=, or if the header is wrong, clear its intent code."
        )
    return named


def _voxel_frame(path: Path, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The voxel's sides, and its unit axes in the scanner's frame, as columns."""
    voxel = np.linalg.norm(affine[:3, :3], axis=0)
    axes = affine[:3, :3] / np.where(voxel > 0, voxel, 1)
    if not np.allclose(axes.T @ axes, np.eye(3), atol=1e-3):
        raise ValueError(f"{path} has sheared voxels. Resample it onto perpendicular axes.")
    return voxel, axes


def _screen_voxels(
    tensors: np.ndarray, finite: np.ndarray, wanted: np.ndarray, repair: bool, max_ratio: float
) -> tuple[np.ndarray, dict[str, int], int]:
    """The usable voxels, the count of each fault, and how many were repaired, in place."""
    smallest, _, largest = np.moveaxis(np.linalg.eigvalsh(tensors), -1, 0)
    blank, sound = ~tensors.any(axis=(-1, -2)), smallest * max_ratio * (1 + 1e-5) > abs(largest)
    faults = {
        "zero": blank & finite,
        "nan": ~finite,
        "indefinite": ~blank & (smallest <= 0),
        "nearly singular": (smallest > 0) & ~sound,
    }
    mended = wanted & ~sound & (largest > 0) & repair
    values, vectors = np.linalg.eigh(tensors[mended])
    tensors[mended] = vectors * np.maximum(values, values[:, 2:] / max_ratio)[:, None] @ vectors.mT
    counts = {name: int((found & wanted).sum()) for name, found in faults.items()}
    return wanted & sound | mended, counts, int(mended.sum())
