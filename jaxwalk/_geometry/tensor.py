"""Diffusion tensors: making them and checking them."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._support.checks import float_dtype, real_array, require, warn
from .._support.memory import aligned_zeros
from .._support.tracing import array_module, is_traced, on_host
from .._support.types import Numbers, Values

# Products such as R @ D @ R.T come out asymmetric by rounding. Real mistakes are far larger.
_ASYMMETRY = 1e-5
_BLOCK = 2**14


def rotated_tensor(along: Values, across: Values, angle: Values) -> Float[Array, "*shape 2 2"]:
    """The tensor with diffusivity `along` in the direction `angle`, and `across` normal to it.

    The angle is in radians, anticlockwise from the x axis. Numbers give a `(2, 2)` array; arrays
    broadcast together and give a field `(*shape, 2, 2)`.
    """
    arguments = [real_array(along, "along"), real_array(across, "across"),
                 real_array(angle, "angle")]  # fmt: skip
    # Known numbers are rounded once, at the end, so a tensor on the edge of a lattice's
    # admissible range stays on it.
    _warn_of_degrees(on_host(arguments[2]))
    xp = array_module(arguments)
    a, b, turn = (xp.asarray(argument, float) for argument in arguments)
    cos, sin = xp.cos(turn), xp.sin(turn)
    xx = a * cos**2 + b * sin**2
    xy = (a - b) * sin * cos
    yy = a * sin**2 + b * cos**2
    tensor = xp.stack([xp.stack([xx, xy], axis=-1), xp.stack([xy, yy], axis=-1)], axis=-2)
    return as_device_array(tensor)


def _warn_of_degrees(angle: np.ndarray | None) -> None:
    if angle is None or not np.isfinite(angle).any():
        return
    largest = np.nanmax(abs(angle))
    # A field may wind a few times, but then its angles are not all round numbers.
    if (2 * np.pi if (2 * angle == np.round(2 * angle)).all() else 8 * np.pi) < largest <= 360:
        warn(f"The angle {largest:g} is taken in radians. If it is in degrees, use np.radians.")


def as_device_array(array: PyTree, dtype: DTypeLike | None = None) -> Array:
    """A JAX array in the working precision, whose value stays known inside jit if it was."""
    dtype = float_dtype() if dtype is None else dtype
    if is_traced(array):
        return array.astype(dtype)
    if isinstance(array, jax.Array) and array.dtype == dtype and not array.weak_type:
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(_aligned_copy(np.asarray(array), dtype))


def _aligned_copy(array: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    copy = aligned_zeros(array.shape, dtype)
    copy[...] = array
    return copy


def checked_tensor(
    given: Values,
    shape: tuple[int, ...],
    mask: np.ndarray | None = None,
    require: Callable = require,
) -> Numbers:
    """A symmetric positive definite `(d, d)` or `(*shape, d, d)` array, in its own precision.

    It may be zero along whole axes. Where `mask` is false, a field is not looked at and becomes
    zero.
    """
    ndim = len(shape)
    tensor: Numbers = real_array(given, "The tensor")
    if tensor.shape not in [(), shape, (ndim, ndim), (*shape, ndim, ndim)]:
        raise ValueError(
            f"The tensor has shape {tensor.shape}, but must be a scalar, a {(ndim, ndim)} matrix, "
            f"or a field of shape {shape} or {(*shape, ndim, ndim)}."
        )
    xp = array_module(tensor)
    if tensor.shape in [(), shape] and tensor.shape != (ndim, ndim):
        tensor = xp.where(np.eye(ndim, dtype=bool), tensor[..., None, None], 0)
    inside = None if mask is None or tensor.ndim == 2 else mask
    known = on_host(tensor)
    if known is None and inside is not None:
        tensor = xp.where(inside[..., None, None], tensor, 0)
    for fault, found in (
        _faults(tensor) if known is None else _faults_inside(known, inside)
    ).items():
        found = found if inside is None else found & inside
        place = "" if known is None or not found.any() else _describe(known, found)
        fix = "A diffusion tensor is finite and symmetric, with positive eigenvalues"
        fix += "." if tensor.ndim == 2 else ": repair those sites, or leave them out with mask=."
        if "definite" in fault:
            fix += " It may be zero along a whole axis; along any other direction, make it small."
        if "symmetric" in fault:
            fix += (
                " On a GPU or TPU, R @ D @ R.T comes out so unless it asks for full precision: "
                "compute it under jax.default_matmul_precision('highest')."
            )
        tensor = require(tensor, ~found, f"The tensor is {fault}{place}. {fix}")
    return (_symmetrised if xp is np else jax.jit(_symmetrised))(tensor, inside)


def _symmetrised(tensor: Numbers, inside: Numbers | None) -> Numbers:
    if inside is not None:
        tensor = array_module(tensor).where(inside[..., None, None], tensor, 0)
    total = tensor + tensor.swapaxes(-1, -2)
    total /= 2
    return total


def still_axes(tensors: Numbers) -> Numbers:
    """`(d,)`: the axes along which every tensor is zero, so that nothing diffuses."""
    return ~array_module(tensors).any(tensors, axis=tuple(range(tensors.ndim - 1)))


def filled_in(tensors: Numbers, still: Numbers | None = None) -> Numbers:
    """With a stand-in diffusivity along the still axes, so that the tensors are definite."""
    xp, still = array_module(tensors), still_axes(tensors) if still is None else still
    if xp is np and not still.any():
        return tensors
    largest = xp.diagonal(tensors, axis1=-2, axis2=-1).max(axis=-1)[..., None, None]
    return xp.where(xp.diag(still), largest, tensors)


def _faults_inside(tensors: np.ndarray, inside: np.ndarray | None) -> dict[str, Numbers]:
    """In float64, a block at a time: a whole scan would take gigabytes."""
    inside = np.ones(tensors.shape[:-2], bool) if inside is None else inside
    used = tensors[inside]
    still = still_axes(np.isfinite(used) & (used != 0))
    # With the sites last in memory, NumPy's loops run along them.
    blocks = [
        _faults(block.astype(float, order="F"), still)
        for block in np.array_split(used, len(used) // _BLOCK + 1)
    ]
    found = {fault: np.zeros(inside.shape, bool) for fault in blocks[0]}
    for fault, sites in found.items():
        sites[inside] = np.concatenate([block[fault] for block in blocks])
    return dict(found)


def _faults(tensors: Numbers, still: Numbers | None = None) -> dict[str, Numbers]:
    """For each fault, which of the `(..., d, d)` tensors have it, whatever their units."""
    xp = array_module(tensors)
    finite = xp.isfinite(tensors)
    tensors = filled_in(xp.where(finite, tensors, 0), still)
    scale = abs(tensors).max(axis=(-1, -2), keepdims=True)
    unit = tensors / xp.where(scale > 0, scale, 1)
    # Sylvester's criterion, by elimination: every pivot is positive.
    definite, rest = xp.asarray(True), unit
    while rest.shape[-1]:
        pivot = rest[..., :1, :1]
        definite = definite & (pivot[..., 0, 0] > 0)
        multipliers = rest[..., 1:, :1] / xp.where(pivot > 0, pivot, 1)
        rest = rest[..., 1:, 1:] - multipliers * rest[..., :1, 1:]
    return {
        "not finite (NaN or infinite)": ~finite.all(axis=(-1, -2)),
        "not symmetric": abs(unit - unit.swapaxes(-1, -2)).max(axis=(-1, -2)) > _ASYMMETRY,
        "not positive definite (it is indefinite, singular or zero)": ~definite,
    }


def component_names(ndim: int) -> dict[str, tuple[int, int]]:
    """The independent components, "Dxx", "Dxy" and so on, with their indices."""
    return {f"D{'xyz'[i]}{'xyz'[j]}": (i, j) for i in range(ndim) for j in range(i, ndim)}


def from_components(components: Mapping[str, Numbers | float], ndim: int) -> np.ndarray:
    """Symmetric `(..., d, d)` tensors from arrays named as in `component_names`."""
    tensors = np.empty((*np.shape(components["Dxx"]), ndim, ndim))
    for name, (i, j) in component_names(ndim).items():
        tensors[..., i, j] = tensors[..., j, i] = components[name]
    return tensors


def rounding_error(tensor: Numbers) -> float:
    """The relative precision that a tensor has, in its own type and in the working one."""
    return float(max(np.finfo(tensor.dtype).eps, np.finfo(float_dtype()).eps))


def _describe(tensors: np.ndarray, found: Numbers) -> str:
    if tensors.ndim == 2:
        return f": {tensors.tolist()}"
    first = tuple(np.argwhere(found)[0].tolist())
    return f" at {found.sum():,} sites, the first at index {first}: {tensors[first].tolist()}"
