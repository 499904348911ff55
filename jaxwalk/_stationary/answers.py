"""Steady states, exit times and effective tensors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._chain.chain import Chain, checked_chain
from .._chain.transitions import Transitions
from .._geometry.lattice import grid_of
from .._geometry.tensor import as_device_array
from .._interactions.system import gives_nan
from .._linear.generator import Generator
from .._linear.traps import Traps
from .._model.start import start_for
from .._schemes.terms import decode
from .._solving.frames import stays_non_negative
from .._support.checks import require, whole_number
from .._support.compile import WORTH_SPLITTING, compiled
from .._support.tracing import on_host

_MOST_ITERATIONS = 20_000
# Of all that enters a closed region, what may be left over as rounding.
_IMBALANCE = 1e-4


def steady_state(
    chain: Chain,
    start: Float[ArrayLike, "*shape"] | None = None,
    *,
    max_iterations: int = _MOST_ITERATIONS,
) -> Float[Array, "*shape"]:
    """The density that `solve` tends to, `shape`. It is differentiable, and free of the time step.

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
    generator, traps = _prepared(chain, max_iterations, "pinned")
    density, settles = _compiled(_steady_state, chain)(generator, traps, start)
    message = (
        "There is no steady state: a source or an inflow feeds a region that nothing leaves, so "
        "its mass grows for ever. Give it a decay or an open wall, or mask out isolated pores."
    )
    return _converged(chain, density, ~settles, message)


def exit_time(chain: Chain, *, max_iterations: int = _MOST_ITERATIONS) -> Float[Array, "*shape"]:
    """The mean time until a wall, the target or decay removes a particle from each site, `shape`.

    It is infinite where removal is not certain, and zero on an absorbing wall and outside the mask.
    It is differentiable, and free of the time step.
    """
    generator, _ = _prepared(checked_chain(chain), max_iterations, "reaching")
    steps, certain = _compiled(_exit_steps, chain)(generator)
    times = jnp.where(certain, _converged(chain, steps) * chain.time_step, jnp.inf)
    return times if chain.problem.mask is None else jnp.where(chain.problem.mask, times, 0)


def effective_tensor(
    chain: Chain, *, max_iterations: int = _MOST_ITERATIONS
) -> Float[Array, "d d"]:
    """A particle's covariance over 2 t, at long times in a periodic medium. It is differentiable.

    The particle starts anywhere inside the mask, so isolated pores lower it. It is zero along an
    axis that is not periodic. With a drift it is the dispersion about each region's mean velocity.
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
    generator, traps = _prepared(chain, max_iterations, "pinned")
    inside = np.ones(chain.lattice.shape, bool) if problem.mask is None else problem.mask
    unit = grid_of(chain.lattice).unit
    spread = _compiled(_spread_per_step, chain)(generator, traps, inside)
    return _converged(chain, spread) * as_device_array(np.outer(unit, unit) / (2 * chain.time_step))


def _prepared(chain: Chain, max_iterations: int, held: str) -> tuple[Generator, Traps]:
    leaves, tree = jax.tree.flatten(chain.transitions)
    values = list(map(on_host, leaves))
    sound = all(value is not None and not np.isnan(value).any() for value in values)
    known = tree.unflatten(values) if sound else None
    traps = Traps.of(chain.transitions, known)
    coordinates = grid_of(chain.lattice).coordinates().reshape(-1, chain.lattice.ndim)
    most = whole_number(max_iterations, "max_iterations")
    return Generator.of(chain.transitions, ~getattr(traps, held), known, coordinates, most), traps


def _compiled(function: Any, chain: Chain) -> Any:
    return compiled(function, split_loops=chain.transitions.cells.count >= WORTH_SPLITTING)


def _converged(chain: Chain, values: Array, impossible: Any = False, why: str = "") -> Array:
    if gives_nan(chain):
        return jnp.where(impossible, jnp.nan, values)
    message = (
        "The linear solve did not converge. Raise max_iterations; enable float64 if the contrast "
        "or the drift is extreme; or call it outside jit, where it has a better preconditioner."
    )
    values = require(values, jnp.isfinite(values), message)
    return require(values, ~impossible, why) if why else values


def _exit_steps(generator: Generator) -> tuple[Array, Array]:
    transitions = generator.transitions
    cells, held = transitions.cells, transitions.held
    steps = generator.solve(
        cells.volumes if held is None else cells.volumes * ~held, transposed=False
    )
    return cells.to_sites(steps), cells.to_sites(generator.free)


def _steady_state(generator: Generator, traps: Traps, start: Array | None) -> tuple[Array, Array]:
    transitions = generator.transitions
    cells, births = transitions.cells, transitions.births
    density, settles = jnp.zeros(cells.count), jnp.array(True)
    start = None if start is None else cells.average(start)
    if births is not None:
        density = generator.solve(births * cells.volumes, transposed=True)
        gained = births * cells.volumes + _arriving(generator, traps, density)
        settles = ~(abs(_by_trap(traps, gained)) > _IMBALANCE * _by_trap(traps, abs(gained))).any()
    if start is not None or births is not None:
        masses = -density * cells.volumes + (
            0 if start is None else _final_masses(generator, traps, start)
        )
        # Births that cancel within a trap only move mass about, so without a start it has none.
        density += _at_rest(generator, traps, masses)
    non_negative = stays_non_negative(transitions, jnp.zeros(1) if start is None else start)
    density -= jnp.where(non_negative, jnp.minimum(jax.lax.stop_gradient(density), 0), 0)
    if transitions.held is not None:
        density = jnp.where(transitions.held, 0 if births is None else births, density)
    return cells.to_sites(density), settles


def _spread_per_step(generator: Generator, traps: Traps, inside: Array) -> Array:
    """In lattice units. A corrector makes the displacement a martingale, whose variances add."""
    transitions: Transitions = generator.transitions
    cells, routes, moving = transitions.cells, transitions.routes, transitions.moving
    start = _final_masses(generator, traps, cells.average(inside.astype(float)))
    masses = _at_rest(generator, traps, start) * cells.volumes
    of_trap = _by_trap(traps, masses)

    def corrected(jumps: Array) -> tuple[Array, Array]:
        mean = (moving * jumps).sum(axis=0)
        velocity = jnp.zeros_like(mean)
        if not transitions.balanced:
            velocity = _by_trap(traps, masses * mean) / jnp.where(of_trap > 0, of_trap, 1)
        shift = generator.solve(cells.volumes * (mean - velocity) * traps.trapped, transposed=False)
        far = routes.destinations(jnp.pad(shift, routes.halo), routes.halo, cells.count)
        return jumps + jnp.vstack(far) - shift, velocity

    moves = jnp.moveaxis(decode(transitions.moves, inside.ndim), -1, 0).astype(float)
    (jumps, velocity), axes = jax.lax.map(corrected, moves), range(inside.ndim)

    def covariance(i: int, j: int) -> Array:
        each = (moving * (jumps[i] * jumps[j])).sum(axis=0) - velocity[i] * velocity[j]
        return (masses * each).sum() / masses.sum()

    return jnp.array([[covariance(i, j) for j in axes] for i in axes])


def _final_masses(generator: Generator, traps: Traps, start: Array) -> Array:
    """By cell, the start's mass and what reaches each trap from outside it."""
    masses = start * generator.transitions.cells.volumes
    if generator.transitions.balanced:
        return masses
    visits = generator.solve(jnp.where(traps.trapped, 0, masses), transposed=True)
    return masses + _arriving(generator, traps, visits)


def _arriving(generator: Generator, traps: Traps, density: Array) -> Array:
    """What a density outside the traps sends into them in one step."""
    if generator.transitions.balanced:
        return jnp.zeros_like(density)
    return -generator.forward(jnp.where(traps.trapped, 0, density))


def _at_rest(generator: Generator, traps: Traps, masses: Array) -> Array:
    """The density once each trap's sum of `masses` has settled in it."""
    shape = traps.trapped.astype(float)
    if not generator.transitions.balanced:
        pins = (traps.pin == jnp.arange(len(masses))).astype(float)
        shape *= pins + generator.solve(-generator.forward(pins), transposed=True)
    room = _by_trap(traps, shape * generator.transitions.cells.volumes)
    return shape * _by_trap(traps, masses) / jnp.where(traps.trapped, room, 1)


def _by_trap(traps: Traps, values: Array) -> Array:
    """For each cell, the sum over its trap; zero outside any."""

    def total(values: Array) -> Array:
        sums = jax.ops.segment_sum(values, traps.pin, len(values))
        return sums.at[traps.pin].get(mode="fill", fill_value=0)

    # A running sum over a large trap drifts in float32, so a second pass adds what it missed.
    size = total(jnp.ones_like(values)).clip(1)
    mean = total(values) / size
    return mean * size + total(values - mean)
