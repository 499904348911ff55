"""The mean and the covariance of any summaries of one walk, without walking."""

import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._chain.chain import Chain
from .._geometry.lattice import grid_of
from .._geometry.tensor import as_device_array
from .._interactions.faults import raise_fault
from .._interactions.system import System, gives_nan
from .._model.model import Dynamics, Model
from .._model.start import Start, starts_for
from .._results.observe import Observe, observed_shapes
from .._results.record import AbstractRecord
from .._results.scaling import scaled
from .._support.compile import WORTH_SPLITTING, compiled
from .._support.tracing import array_module, inspectable, is_traced, on_host
from .._support.types import Numbers, Scalar, Values
from .._walking.rounding import release
from .covariance import Segments, Spread, flat_values, unflatten, walk_covariance
from .few_particles import warn_of_curved_summary, warn_of_few_particles
from .walk_steps import on_walk_steps, steps_to


class Moments(AbstractRecord):
    """What to expect of `observe` in one walk.

    Attributes:
        times: `(T,)`, the times reached.
        mean: like what `observe` returns, with a leading axis T.
        std: the standard deviation, likewise.
        covariance: `(T, ..., T, ...)`. Where `observe` returns a dict or a tuple, it is nested like
            a Hessian: `covariance["a"]["b"]`.
        particle_mass: the mass that one particle stands for.
        units: those given to `save`, for a result that was loaded.
    """

    times: Float[Array, " T"]
    mean: PyTree
    std: PyTree
    covariance: PyTree
    particle_mass: Float[Array, ""]
    units: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())

    _arrays: ClassVar = {
        "mean": ("mean of the summary in one walk", ("time",)),
        "std": ("standard deviation of the summary in one walk", ("time",)),
        "covariance": ("covariance between summaries and times", ("time",)),
        "particle_mass": ("mass of one particle", ()),
    }

    def __repr__(self) -> str:
        return (
            f"Moments({np.shape(self.times)[-1]} times, mean={jax.tree.map(np.shape, self.mean)})"
        )


def predict_moments(
    model: Chain | System,
    start: Start,
    observe: Observe,
    *,
    times: Values | None = None,
    particles: Scalar | None = None,
    particle_mass: Scalar | None = None,
    rounding: str = "nearest",
) -> Moments:
    """The mean and the covariance of `observe` in one `walk` with these arguments, without walking.

    They are exact for linear summaries of chains and of linear reactions, and otherwise the
    linear-noise approximation, with a warning where particles are too few for it. They are
    differentiable in every coefficient and the start. Under `jit`, give the model `steps`.

    Args:
        observe: a JAX function of one density `shape`, or of a system's dict. It returns an array,
            or a dict or tuple of them. Each value at each time costs an adjoint.
        times: as for `walk`.
        particles: as for `walk`.
        particle_mass: as for `walk`.
        rounding: as for `walk`.
    """
    model = Model.of(model)
    shapes = observed_shapes(observe, model)
    size = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    if not size or any(leaf.dtype.kind == "c" for leaf in jax.tree.leaves(shapes)):
        raise ValueError(f"observe must return at least one value, and real ones, not {shapes}.")
    starts, mass = _as_released(model, starts_for(model, start), particles, particle_mass, rounding)
    model = on_walk_steps(model, starts, mass)
    if is_traced(times):
        raise ValueError("predict_moments plans by its times, so they cannot be traced.")
    (reached, stops), dynamics = steps_to(model, times), model.dynamics(walking=True)
    cells = dynamics.species[0].cells.count
    segments = Segments.to(stops, cells)
    segments.require_memory(dynamics, len(stops) * size)

    volume = grid_of(model.lattice).interior_volume
    one = as_device_array(mass / volume)
    run = compiled(_moments, split_loops=cells >= WORTH_SPLITTING)
    mean, shifts, spread = run(dynamics, starts, segments, observe, one, rounding == "random")
    if model.interacts and not gives_nan(model):
        mean, spread = raise_fault((mean, spread), spread.fault, model, walking=False)

    mean, relative, scales, one = _off_device((mean, spread.relative, spread.scales, one))
    xp = array_module(relative, scales, one)
    # The root's slope is infinite at zero, as at the start.
    exact = xp.diagonal(relative) <= 0
    sizes = scales * xp.sqrt(one)
    std = xp.where(exact, 0, xp.sqrt(xp.where(exact, 1, xp.diagonal(relative)))) * sizes
    if (seen := on_host((shifts, std, mean))) is not None:
        warn_of_few_particles(
            model, dynamics.kinetics, starts, spread.course, segments.ends, as_device_array(one)
        )
        warn_of_curved_summary(seen[0], seen[1].reshape(mean.shape), seen[2])

    def split(values: Numbers, axis: int) -> PyTree:
        return jax.tree.map(lambda leaf: scaled(leaf, 1.0, 1.0), unflatten(values, shapes, axis))

    covariance = (relative * sizes * sizes[:, None]).reshape(*mean.shape, *mean.shape)
    return Moments(
        times=reached,
        mean=split(mean, 1),
        std=split(std.reshape(mean.shape), 1),
        covariance=jax.tree.map(
            lambda rows: split(rows, rows.ndim - 1), unflatten(covariance, shapes, 1)
        ),
        particle_mass=as_device_array(mass),
    )


def _off_device(tree: PyTree) -> PyTree:
    """Concrete values go on in float64, which holds their squares and compiles nothing."""
    return tree if is_traced(tree) else jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


def _as_released(
    model: Model,
    starts: Sequence[Numbers],
    particles: Scalar | None,
    particle_mass: Scalar | None,
    rounding: str,
) -> tuple[list[Array], Numbers]:
    """The rounded starts and the particle's mass, with the derivatives of unrounded ones."""
    known, count, one = inspectable((starts, particles, particle_mass))
    released = release(model, known, count, one, rounding)
    counts = released.counts if released.shares is None else released.shares
    volumes, mass = grid_of(model.lattice).volumes(), released.particle_mass
    rounded = [each * (mass / volumes) for each in counts]
    if is_traced((starts, particles, particle_mass)):
        rounded = [r + (u - lax.stop_gradient(u)) for r, u in zip(rounded, starts, strict=True)]
        total = sum(map(model.lattice.mass, starts))
        smooth = jnp.asarray(particle_mass if particles is None else total / particles, float)
        mass = mass + (smooth - lax.stop_gradient(smooth))
    return list(map(as_device_array, rounded)), mass


def _moments(
    dynamics: Dynamics,
    starts: Sequence[Array],
    segments: Segments,
    observe: Observe,
    one: Array,
    scattered: bool,
) -> tuple[Float[Array, "T K"], Float[Array, "T K"], Spread]:
    """The means; about how far counting noise moves them; and the spread."""

    def flat(densities: Sequence[Array]) -> Array:
        return flat_values(observe(dynamics.packed(densities)))

    shape = len(segments.saved), jax.eval_shape(flat, starts).size
    weights = jnp.eye(math.prod(shape)).reshape(-1, *shape)
    spread = walk_covariance(dynamics, starts, segments, observe, weights, scattered)
    cells = dynamics.species[0].cells
    volumes = cells.to_sites(cells.volumes) * cells.site_share
    reach = jnp.sqrt(one) * jnp.where(volumes > 0, lax.rsqrt(volumes), 0)
    # From the host, since JAX's generator takes longer to compile than all the rest.
    signs = np.random.default_rng(0).choice(
        np.array([-1, 1], np.int8), (2, len(starts), *volumes.shape)
    )

    def shift(densities: Sequence[Array]) -> Array:
        u = jnp.stack(densities)
        sides = (u + sign * jnp.minimum(jnp.sqrt(u) * reach, u) for sign in (signs, -signs))
        above, below = (jax.vmap(lambda each: flat(list(each)))(side) for side in sides)
        return abs((above + below) / 2 - flat(densities)).mean(axis=0)

    shifts = lax.map(shift, lax.stop_gradient(spread.densities))
    moved = jnp.asarray(segments.ends)[segments.saved, None] > 0
    return lax.map(flat, spread.densities), lax.stop_gradient(shifts) * moved, spread
