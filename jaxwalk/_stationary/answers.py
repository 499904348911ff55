"""Steady states, exit times and effective tensors."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._chain.chain import Chain, checked_chain
from .._chain.transitions import Transitions
from .._geometry.lattice import grid_of
from .._geometry.tensor import as_device_array
from .._interactions.system import gives_nan
from .._linear.generator import NOT_CONVERGED, Generator
from .._linear.traps import Traps
from .._model.start import start_for
from .._schemes.terms import decode
from .._support.checks import require, whole_number
from .._support.tracing import inspectable
from .._support.types import Numbers

_MOST_ITERATIONS = 20_000
# Of all that enters a closed region, what may be left over as rounding.
_IMBALANCE = 1e-4


def steady_state(
    chain: Chain,
    start: Float[ArrayLike, "*shape"] | None = None,
    *,
    max_iterations: int = _MOST_ITERATIONS,
) -> Float[Array, "*shape"]:
    """The density that `solve` tends to, `shape`. It is differentiable, and needs no time steps.

    `start` supplies the mass of regions that keep theirs, such as a closed box or an isolated
    pore. Without it they are empty.
    """
    transitions = checked_chain(chain).transitions
    if start is None and transitions.absorbing is None and transitions.births is None:
        raise ValueError(
            "This chain conserves mass, so its steady state depends on how much there is. Pass the "
            "start: steady_state(chain, start)."
        )
    if start is not None:
        start = as_device_array(start_for(chain.problem, start, as_density=False))
    traps = Traps.of(chain.transitions)
    generator = _generator(chain, ~traps.pinned, max_iterations)
    density, settles = _steady_state(generator, traps, start)
    message = (
        "There is no steady state: a source or an inflow feeds a region that nothing leaves, so "
        "its mass grows for ever. Give it a decay or an open wall, or mask out isolated pores."
    )
    if gives_nan(chain):
        return jnp.where(settles, density, jnp.nan)
    return require(_converged(chain, density), settles, message)


def exit_time(chain: Chain, *, max_iterations: int = _MOST_ITERATIONS) -> Float[Array, "*shape"]:
    """The mean first passage time from each site to removal by a wall, the target or decay.

    It has the lattice's `shape`. It is infinite where removal is not certain, and zero on an
    absorbing wall and outside the mask. It is differentiable, and needs no time steps.
    """
    traps = Traps.of(checked_chain(chain).transitions)
    generator = _generator(chain, ~traps.reaching, max_iterations)
    times = _exit_time(generator, chain.problem.mask, as_device_array(chain.time_step))
    return _converged(chain, times)


def effective_tensor(
    chain: Chain, *, max_iterations: int = _MOST_ITERATIONS
) -> Float[Array, "d d"]:
    """The effective diffusion tensor `(d, d)` of a periodic medium. It is differentiable.

    It is the long-time limit of a particle's covariance divided by 2 t. The particle starts
    anywhere inside the mask, so isolated pores lower it. It is zero along an axis that is not
    periodic. With a drift it is the dispersion about each region's mean velocity.
    """
    problem, transitions = checked_chain(chain).problem, chain.transitions
    if not any(problem.periodic):
        raise ValueError(
            "effective_tensor needs a periodic medium. Discretize with boundary='periodic'; an "
            "image of W x H pixels then takes intervals=(W, H)."
        )
    if transitions.absorbing is not None or transitions.births is not None:
        raise ValueError(
            "effective_tensor follows a particle for ever, so it has no meaning with a decay, a "
            "source, a target or an open wall. Leave those out."
        )
    traps = Traps.of(chain.transitions)
    generator = _generator(chain, ~traps.pinned, max_iterations)
    inside = np.ones(chain.lattice.shape, bool) if problem.mask is None else problem.mask
    unit = grid_of(chain.lattice).unit
    scale = as_device_array(np.outer(unit, unit) / (2 * chain.time_step))
    return _converged(chain, _effective_tensor(generator, traps, inside, scale, chain.steps > 0))


def _generator(chain: Chain, free: Numbers, max_iterations: int) -> Generator:
    max_iterations = whole_number(max_iterations, "max_iterations")
    return Generator(chain.transitions, free, max_iterations, gives_nan(chain))


def _converged(chain: Chain, values: Array) -> Array:
    if gives_nan(chain):
        return values
    known = inspectable(values)
    return require(values, known == known, NOT_CONVERGED)


@eqx.filter_jit
def _exit_time(generator: Generator, mask: Array | None, time_step: Array) -> Array:
    cells, held = generator.transitions.cells, generator.transitions.held
    spent = time_step * (cells.volumes if held is None else cells.volumes * ~held)
    times = generator.solve(spent, transposed=False)
    times = jnp.where(cells.to_sites(jnp.asarray(generator.free)), cells.to_sites(times), jnp.inf)
    return _nan_if_invalid(
        generator.transitions, times if mask is None else jnp.where(mask, times, 0)
    )


@eqx.filter_jit
def _steady_state(generator: Generator, traps: Traps, start: Array | None) -> tuple[Array, Array]:
    """The density by site, and whether every trap's mass stays bounded."""
    transitions = generator.transitions
    cells, births = transitions.cells, transitions.births
    start = jnp.zeros(cells.count) if start is None else cells.average(start)
    density, settles = _long_run(generator, traps, start)
    # The maximum principle rules out a negative density here, so any such is rounding.
    non_negative = (start >= 0).all() & (transitions.moving >= 0).all()
    if births is not None:
        non_negative &= (births >= 0).all()
    density -= jnp.where(non_negative, jnp.minimum(jax.lax.stop_gradient(density), 0), 0)
    if transitions.held is not None:
        density = jnp.where(transitions.held, 0 if births is None else births, density)
    return _nan_if_invalid(transitions, cells.to_sites(density)), settles


def _long_run(generator: Generator, traps: Traps, start: Array) -> tuple[Array, Array]:
    """By cell: what the births sustain, and in each trap the mass that ends there, at rest."""
    transitions, volumes = generator.transitions, generator.transitions.cells.volumes
    born = jnp.zeros_like(start) if transitions.births is None else transitions.births * volumes
    masses, gained, profile = start * volumes, born, traps.trapped.astype(float)
    if transitions.balanced:
        # Nothing enters a trap from outside, and at rest it is uniform.
        sustained = born if transitions.births is None else generator.solve(born, transposed=True)
    else:
        pins, outside = traps.pinned.astype(float), ~traps.trapped
        passing = jnp.where(traps.reaching & outside, masses, 0)
        problems = jnp.stack([born, passing, generator.arrivals(pins)])
        sustained, visits, around_pins = generator.solve(problems, transposed=True)
        masses += generator.arrivals(visits * outside)
        gained += generator.arrivals(sustained * outside)
        profile *= pins + around_pins
    grows = abs(_by_trap(traps, gained)) > _IMBALANCE * _by_trap(traps, abs(gained))
    # Births that cancel within a trap only move mass about.
    at_rest = _by_trap(traps, masses - sustained * volumes)
    room = jnp.where(traps.trapped, _by_trap(traps, profile * volumes), 1)
    return sustained + profile / room * at_rest, ~grows.any()


@eqx.filter_jit
def _effective_tensor(
    generator: Generator, traps: Traps, inside: Numbers, scale: Array, in_steps: bool
) -> Array:
    """A corrector makes the displacement a martingale, whose variances add."""
    transitions, weights = generator.transitions, generator.weights
    cells, volumes = transitions.cells, transitions.cells.volumes
    density, _ = _long_run(generator, traps, cells.average(jnp.asarray(inside, float)))
    assert transitions.moves is not None
    moves = jnp.moveaxis(decode(transitions.moves, inside.ndim), -1, 0).astype(float)
    moves = jnp.broadcast_to(moves, (inside.ndim, *weights.shape)) * traps.trapped
    velocity = none = jnp.zeros((inside.ndim, cells.count))
    if transitions.balanced:
        jumps = generator.corrected(moves, none)
    else:
        # The corrector is linear in the mean velocity, so a last problem gives that part of it.
        moves = jnp.concatenate([moves, jnp.zeros_like(moves[:1])])
        both = generator.corrected(moves, jnp.vstack([none, volumes * traps.trapped]))
        # Corrected jumps have the same mean, and are too short in fast regions to drown it.
        flux = jax.vmap(_by_trap, (None, 0))(traps, density * (weights * both[:-1]).sum(axis=1))
        mass = _by_trap(traps, density * volumes)
        velocity = flux / jnp.where(mass > 0, mass, 1)
        jumps = both[:-1] - velocity[:, None] * both[-1]

    def covariance(i: int, j: int) -> Array:
        each = (weights * (jumps[i] * jumps[j])).sum(axis=0)
        # In continuous time the number of jumps varies too, which makes up for this.
        if in_steps:
            each -= volumes * (velocity[i] * velocity[j])
        return (density * each).sum() / (density * volumes).sum()

    axes = range(inside.ndim)
    return scale * jnp.array([[covariance(i, j) for j in axes] for i in axes])


def _nan_if_invalid(transitions: Transitions, values: Array) -> Array:
    """NaN marks an invalid chain, and must show even where no solve was needed."""
    return jnp.where(jnp.isnan(transitions.leaving()).any(), jnp.nan, values)


def _by_trap(traps: Traps, values: Array) -> Array:
    """For each cell, the sum over its trap; zero outside any."""

    def total(values: Array) -> Array:
        sums = jax.ops.segment_sum(values, traps.pin, len(values))
        return sums.at[traps.pin].get(mode="fill", fill_value=0)

    # A running sum over a large trap drifts in float32, so a second pass adds what it missed.
    size = total(jnp.ones_like(values)).clip(1)
    mean = total(values) / size
    return mean * size + total(values - mean)
