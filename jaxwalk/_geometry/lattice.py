"""Lattices: where the sites are and what volume each owns."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._support.checks import (
    INT32_MAX,
    float_dtype,
    length_of,
    one_of,
    positive_number,
    real_array,
    warn,
    whole_number,
)
from .._support.memory import require_memory
from .._support.tracing import array_module, is_traced, own_view
from .._support.types import Numbers, Values
from .grid import KINDS, Grid, site_shape
from .tensor import as_device_array

# What the leanest chain and one solve take together.
_BYTES_PER_SITE = 250


class Lattice(eqx.Module):
    """A regular grid, whose sites cover the box from `origin`, by default zero, to `origin + size`.

    `kind` is "rectangular", "flat-top" or "pointy-top", and `intervals` counts the spacings along
    each axis. A rectangular lattice takes one, two or three lengths. Site arrays have `shape`, x
    first:

        rectangular  (Ix + 1[, Iy + 1[, Iz + 1]])
        flat-top     (Ix + 1, 2 Iy + 1), with every other row half a spacing further along x
        pointy-top   (2 Ix + 1, Iy + 1), with every other column half a spacing further along y
    """

    kind: str = eqx.field(static=True)
    size: tuple[float, ...] = eqx.field(static=True)
    intervals: tuple[int, ...] = eqx.field(static=True)
    origin: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self,
        kind: str,
        size: Sequence[float],
        intervals: Sequence[int],
        origin: Sequence[float] | None = None,
    ) -> None:
        self.kind = one_of(kind, "kind", KINDS)
        self.size = checked_size(size)
        self.origin = _checked_origin(origin, len(self.size))
        if length_of(intervals) != len(self.size):
            raise ValueError(
                f"intervals must be {len(self.size)} whole numbers, one for each length in size, "
                f"not {intervals!r}. To have some chosen for you, use lattice_for."
            )
        swapped = f"Are size={tuple(size)} and intervals={tuple(intervals)} swapped? Size is first."
        counted = all(length % 1 == 0 and length > 1 for length in self.size)
        try:
            self.intervals = tuple(whole_number(count, "Each of intervals") for count in intervals)
        except ValueError as error:
            raise ValueError(f"{error} {swapped}" if counted else str(error)) from None
        typed_as_lengths = all(
            isinstance(length, int) and isinstance(count, float) and count < length
            for length, count in zip(size, intervals, strict=True)
        )
        if counted and min(self.size) >= 8 and (typed_as_lengths or max(self.intervals) == 1):
            warn(swapped)

    def __check_init__(self) -> None:
        if self.ndim != 2 and self.kind != "rectangular":
            raise ValueError(
                f"A {self.kind} lattice is 2D. In {self.ndim}D, use kind='rectangular'."
            )
        what = f"A lattice of {self.num_sites:,} sites"
        require_memory(self.num_sites * _BYTES_PER_SITE, what, "Use fewer intervals.")
        if self.num_sites > INT32_MAX // 2:
            raise ValueError(f"{what} is too large to index. Use at most 2**30 sites.")

    @property
    def ndim(self) -> int:
        """The number of dimensions, d."""
        return len(self.size)

    @property
    def spacing(self) -> tuple[float, ...]:
        """`size / intervals`, by axis."""
        return tuple(size / count for size, count in zip(self.size, self.intervals, strict=True))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a site array."""
        return site_shape(self.kind, self.intervals)

    @property
    def num_sites(self) -> int:
        """The number of sites, the product of `shape`."""
        return math.prod(self.shape)

    @property
    def points(self) -> Float[Array, "*shape d"]:
        """The position of each site, `(*shape, d)`."""
        grid = grid_of(self)
        if (np.finfo(float_dtype()).eps * np.abs(self.origin) > 0.05 * grid.unit).any():
            warn(
                f"The origin {self.origin} is so far from zero that float32 blurs the sites' "
                "positions. Measure from a nearer point, or enable float64 in JAX."
            )
        return as_device_array(grid.points())

    @property
    def volumes(self) -> Float[Array, "*shape"]:
        """Each site's control volume, `shape`. Those on a wall are smaller."""
        return as_device_array(grid_of(self).volumes())

    def mass(self, density: Float[ArrayLike, "*batch_and_shape"]) -> Float[Array, "*batch"]:
        """The integral of densities `(..., *shape)`: their sum weighted by `volumes`."""
        if np.shape(density)[-self.ndim :] != self.shape:
            raise ValueError(
                f"The density has shape {np.shape(density)}, but must end in the lattice's "
                f"shape {self.shape}."
            )
        masses = jnp.asarray(own_view(density)) * self.volumes
        return jnp.sum(masses, axis=tuple(range(-self.ndim, 0)))

    def __repr__(self) -> str:
        origin = f", origin={self.origin}" if any(self.origin) else ""
        return f"Lattice({self.kind!r}, size={self.size}, intervals={self.intervals}{origin})"


def grid_of(lattice: Lattice) -> Grid:
    if not isinstance(lattice, Lattice):
        raise ValueError(f"Expected a Lattice, not {type(lattice).__name__}. See lattice_for.")
    return Grid(lattice.kind, lattice.size, lattice.intervals, lattice.origin)


def checked_size(size: Sequence[float]) -> tuple[float, ...]:
    if length_of(size) not in (1, 2, 3):
        raise ValueError(
            f"size must list one, two or three lengths, such as (1.0,) or (1.0, 0.8), not {size!r}."
        )
    return tuple(positive_number(length, "Each length in size") for length in size)


def _checked_origin(origin: Sequence[float] | None, ndim: int) -> tuple[float, ...]:
    corner = np.zeros(ndim) if origin is None else real_array(origin, "origin")
    if is_traced(corner) or corner.shape != (ndim,) or not np.isfinite(corner).all():
        raise ValueError(f"origin must be {ndim} finite numbers, the low corner, not {origin!r}.")
    return tuple(corner.tolist())


def untiled(lattice: Lattice, array: Numbers, periodic: Sequence[bool]) -> Numbers:
    """A tile lacks the last line of each periodic axis, which repeats the first. This adds it."""
    lacking = np.subtract(
        lattice.shape, array.shape[: lattice.ndim] if array.ndim >= lattice.ndim else 0
    )
    if (
        not lacking.any()
        or not ((lacking == 0) | (lacking == 1) & np.array(periodic or False)).all()
    ):
        return array
    widths = [(0, int(n)) for n in lacking] + [(0, 0)] * (array.ndim - lattice.ndim)
    return array_module(array).pad(array, widths, mode="wrap")


def site_array(
    lattice: Lattice, values: Values, name: str, periodic: Sequence[bool] = ()
) -> Numbers:
    """`periodic` says along which axes the values may be a tile."""
    array = untiled(lattice, real_array(values, name), periodic)
    if array.shape != lattice.shape:
        hint = ", x first: transpose it" if array.shape == lattice.shape[::-1] else ""
        raise ValueError(
            f"{name} has shape {array.shape}, but needs one value for each site, in the "
            f"lattice's shape {lattice.shape}{hint}."
        )
    return array


def checked_plane(plane: Sequence, shape: tuple[int, ...]) -> tuple[int, int]:
    """The axis and index of a slice named as ("z", 12)."""
    if length_of(plane) != 2:
        raise ValueError(f"plane must be an axis and an index, such as ('z', 12), not {plane!r}.")
    axis = "xyz".index(one_of(plane[0], "The plane's axis", "xyz"))
    return axis, whole_number(plane[1], "The plane's index", 0, shape[axis] - 1)
