"""Initial conditions. Each is a density of `lattice.shape`; any other such array serves too."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ._geometry.grid import ELEMENTS, Grid
from ._geometry.lattice import Lattice, grid_of
from ._geometry.tensor import as_device_array
from ._support.checks import (
    checked_key,
    real_array,
    require,
    warn,
    whole_number,
    without_derivative,
)
from ._support.tracing import is_traced
from ._support.types import Numbers, Values

__all__ = ["box", "gaussian", "patches", "point"]


def box(
    lattice: Lattice, lower: Values | None = None, upper: Values | None = None
) -> Float[Array, "*shape"]:
    """One between the corners `lower` and `upper`, each `(d,)`, edges included; zero elsewhere.

    The default is the paper's simple start, from 0.3 to 0.7 of each length.
    """
    grid, size = grid_of(lattice), np.array(lattice.size)
    origin = np.array(lattice.origin)
    lower = origin + 0.3 * size if lower is None else _position(lattice, lower, "lower")
    upper = origin + 0.7 * size if upper is None else _position(lattice, upper, "upper")
    lower, upper = without_derivative((lower, upper), _no_slope("box"))
    # Wide enough for a corner given in float32.
    slack = np.minimum(2e-7 * (size + abs(origin)), np.maximum(2e-7 * size, 0.1 * grid.unit))
    points = grid.points()
    inside = ((lower - slack <= points) & (upper + slack >= points)).all(axis=-1)
    box = "The box" if is_traced(inside) else f"The box from {lower} to {upper}"
    message = (
        f"{box} holds no site. Give its corners as positions in {_extent(lattice)}, with lower "
        f"below upper and at least one spacing {lattice.spacing} apart."
    )
    inside = require(inside, inside.any(), message)
    if not is_traced(inside):
        within = np.minimum(upper, origin + size) - np.maximum(lower, origin) + grid.unit
        one_sided = (lower > origin + slack) | (upper < origin + size - slack)
        if (one_sided & (upper - lower > 2.5 * within)).any():
            warn(f"{box} lies mostly outside {_extent(lattice)}. Its corners are positions.")
    return as_device_array(inside)


def gaussian(lattice: Lattice, center: Values, width: Values) -> Float[Array, "*shape"]:
    """A bell of unit mass about `center` `(d,)`; `width` is its standard deviation, or one an axis.

    It is differentiable in both.
    """
    center = _position(lattice, center, "center")
    width = real_array(width, "width")
    if width.shape not in [(), (lattice.ndim,)]:
        raise ValueError(f"width must be one number or {lattice.ndim}, not shape {width.shape}.")
    width = require(width, (width > 0) & (width < np.inf), "width must be positive and finite.")
    grid = dataclasses.replace(grid_of(lattice), origin=0.0)
    center = center - np.array(lattice.origin, center.dtype) if any(lattice.origin) else center
    exponent = -0.5 * jnp.sum(((as_device_array(grid.points()) - center) / width) ** 2, axis=-1)
    reach = 4 * width + np.array(lattice.spacing)
    near = (center > -reach) & (center < np.array(lattice.size) + reach)
    exponent = require(exponent, near, f"center is far outside {_extent(lattice)}.")
    bell = jnp.exp(exponent - exponent.max())
    return bell / lattice.mass(bell)


def point(lattice: Lattice, at: Values) -> Float[Array, "*shape"]:
    """Unit mass on the site nearest to the position `at`, `(d,)`."""
    grid = grid_of(lattice)
    at = without_derivative(_position(lattice, at, "at"), _no_slope("point"))
    origin, extent = np.array(lattice.origin), grid.unit * grid.last
    margin = 1e-6 * (extent + abs(origin))
    inside = (at >= origin - margin) & (at <= origin + extent + margin)
    at = require(at, inside, f"at must lie in {_extent(lattice)}.")
    nearest = (((grid.points() - at) / max(lattice.size)) ** 2).sum(axis=-1).argmin()
    chosen = nearest == np.arange(lattice.num_sites).reshape(lattice.shape)
    return as_device_array(chosen / grid.volumes())


def patches(
    lattice: Lattice, key: PRNGKeyArray, *, iterations: int = 25, level: float = 0.5
) -> Float[Array, "*shape"]:
    """The paper's complex start: random patches of ones among zeros.

    Uniform noise is averaged with its neighbours `iterations` times (the paper's kappa), and
    kept where it is in the top `level` of its range (gamma). Neighbours wrap around the site
    array. A hexagonal lattice has an odd number of lines, so across that seam a site's two
    neighbours are the one directly opposite and the one beside it.
    """
    iterations = whole_number(iterations, "iterations", least=0)
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, not {level}.")
    neighbours, weights = _smoothing_rule(grid_of(lattice))
    noise = jax.random.uniform(checked_key(key), (lattice.num_sites,), jnp.float32)
    smooth = jax.lax.fori_loop(
        0, iterations, lambda _, field: (weights[:, None] * field[neighbours]).sum(axis=0), noise
    )
    cut = (1 - level) * smooth.max() + level * smooth.min()
    return (smooth > cut).reshape(lattice.shape).astype(float)


def _smoothing_rule(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of each site's neighbours, itself included, and their weights."""
    if grid.staggered_axis is None:
        moves = np.array(list(itertools.product((-1, 0, 1), repeat=len(grid.size))))
        weights = np.where(moves == 0, 2 / 3, 1 / 6).prod(axis=1)
    else:
        triangle = ELEMENTS[grid.kind][0]
        moves = np.unique((triangle[:, None] - triangle).reshape(-1, 2), axis=0)
        weights = np.where(moves.any(axis=1), 1 / 12, 1 / 2)
    coordinates = grid.coordinates().reshape(-1, len(grid.size))
    neighbours = [grid.site_at((coordinates + move) % (grid.last + 1)) for move in moves]
    return np.stack(neighbours), weights.astype(np.float32)


def _extent(lattice: Lattice) -> str:
    far = tuple(float(f"{x:.12g}") for x in np.add(lattice.origin, lattice.size))
    return f"the lattice, from {lattice.origin} to {far}"


def _no_slope(name: str) -> str:
    return (
        f"The derivative by the place of initial.{name} is zero, since it jumps from site to "
        "site. Use initial.gaussian, which is differentiable in its center."
    )


def _position(lattice: Lattice, value: Values, name: str) -> Numbers:
    position = real_array(value, name)
    if position.shape != (lattice.ndim,):
        raise ValueError(f"{name} must be {lattice.ndim} coordinates, not {value!r}.")
    return require(position, abs(position) < np.inf, f"{name} must be finite.")
