"""The variance of a walk at every site, predicted without walking, by random probes.

A system's probes are deviations of its linearised walk. A chain's particles are independent, which
allows far more precise ones. The count at site k after n steps has the variance
sum_j N_j P^n_jk - sum_j N_j (P^n_jk)^2. The first sum is a solve. The second is the expected square
of a solve that starts from sqrt(N_j) with random signs. Births are Poisson, and add to the first
sum alone.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypedDict, Unpack, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from scipy.interpolate import CubicSpline

from .._chain.chain import Chain
from .._chain.stencil import Stencil, density_stencil
from .._chain.transitions import Transitions
from .._geometry.lattice import grid_of
from .._geometry.tensor import as_device_array
from .._interactions.faults import Fault, raise_fault
from .._interactions.system import System, gives_nan
from .._model.model import Dynamics, Model, packed
from .._model.start import Start, starts_for
from .._results.scaling import scaled
from .._results.schedule import schedule_for
from .._solving.choice import buffer_steps, leaping_cost
from .._solving.field import Amounts, Density
from .._solving.leaping import Leaping
from .._solving.stepping import Stepping
from .._support.checks import checked_key, positive_number, whole_number
from .._support.compile import WORTH_SPLITTING, compiled
from .._support.memory import require_memory
from .._support.tracing import is_traced, python_number
from .._support.types import Numbers, Values
from .._walking.rounding import release
from .few_particles import warn_of_few_particles
from .probes import Probed, scan_steps
from .step_noise import StepNoise
from .walk_steps import on_walk_steps

# Leaping, the mean over steps comes from samples: every one at first, and then ever further apart.
_EVERY_STEP, _SAMPLE_RATIO = 12, 1.5


class Noise(eqx.Module):
    """What to expect of the mean density of an ensemble.

    Attributes:
        times: `(T,)`, the times reached.
        variance: `(T, *shape)`. Times the number of replicates, it is that of one walk.
        bias: `(T, *shape)`, the expected difference from `solve` that rounding the start leaves.
        mse: the expected result of `compare`, over every step: variance plus squared bias.
        bias_mse: the part of `mse` that more replicates do not reduce.
        variance_error: the standard error that the random probes leave in `variance`.
        mse_error: the same for `mse`.
        particles: the number in each replicate, after rounding.
    """

    times: Float[Array, " T"]
    variance: Float[Array, "T *shape"]
    variance_error: Float[Array, "T *shape"]
    bias: Float[Array, "T *shape"]
    mse: float
    mse_error: float
    bias_mse: float
    particles: int

    def particles_for(self, mse: float) -> int:
        """The particles for an expected `mse` with the same replicates, if the bias is small.

        The variance falls as 1 / particles, and the squared bias about as its square.
        """
        if not self.particles:
            raise ValueError("The start is empty. The variance is in proportion to particle_mass.")
        variance = float(self.mse - self.bias_mse)
        return math.ceil(int(self.particles) * variance / positive_number(mse, "mse"))

    def __repr__(self) -> str:
        return f"Noise(mse={self.mse}, particles={self.particles}, variance={self.variance.shape})"


class NoiseOptions(TypedDict, total=False):
    """The keywords of `predict_noise`, so that an editor completes and checks them."""

    particles: int | None
    particle_mass: float | None
    replicates: int
    times: Values | None
    rounding: str
    probes: int
    key: PRNGKeyArray | None


@overload
def predict_noise(chain: Chain, start: Values, **options: Unpack[NoiseOptions]) -> Noise: ...
@overload
def predict_noise(
    chain: System, start: Mapping[str, Values], **options: Unpack[NoiseOptions]
) -> dict[str, Noise]: ...
def predict_noise(  # pyright: ignore[reportInconsistentOverload]
    chain: Chain | System,
    start: Start,
    *,
    particles: int | None = None,
    replicates: int = 1,
    times: Values | None = None,
    rounding: str = "nearest",
    probes: int = 32,
    key: PRNGKeyArray | None = None,
    particle_mass: float | None = None,
) -> Noise | dict[str, Noise]:
    """The variance and the MSE that `walk` and `compare` would show with these arguments.

    A system gives a dict by species, in the linear-noise approximation. Each of the `probes`, drawn
    from `key`, costs a few solves; their errors fall as the square root of their number.
    """
    model = Model.of(chain)
    replicates = whole_number(replicates, "replicates")
    probes = whole_number(probes, "probes", 2)
    key = jax.random.key(0) if key is None else checked_key(key)
    exact = starts_for(model, start)
    released = release(model, exact, particles, particle_mass, rounding)
    model = on_walk_steps(model, exact, released.particle_mass)
    dynamics, schedule = model.dynamics(walking=True), schedule_for(model.problem, times)
    frames, cells = len(schedule.stops), dynamics.species[0].cells
    held = 0 if not model.interacts else probes * sum(len(t.moving) + 8 for t in dynamics.species)
    require_memory(
        (64 * frames * len(exact) + 8 * held) * model.lattice.num_sites,
        f"Noise at {frames:,} times from {probes:,} probes",
        "Use fewer.",
    )

    # Densities are in particles per interior volume, to stay within float32 in any units.
    grid, mass = grid_of(model.lattice), released.particle_mass
    unit, scattered = as_device_array(mass / grid.interior_volume), released.shares is not None
    counts = released.counts if released.shares is None else released.shares
    starts = [
        _Starts(as_device_array(n), as_device_array(u), unit, scattered)
        for n, u in zip(counts, exact, strict=True)
    ]
    volumes, split = as_device_array(grid.relative_volumes()), cells.count >= WORTH_SPLITTING
    if not model.interacts:
        estimate, found = compiled(_of_a_chain, split_loops=split), []
        for own, transitions, first in zip(model.chains, dynamics.species, starts, strict=True):
            course, keys = _course(own, schedule.stops), jax.random.split(key, probes)
            found.append(estimate(transitions, volumes, first, course, keys))
    else:
        stops = jnp.append(schedule.stops, model.steps)
        found, course, fault = compiled(_of_a_system, split_loops=split)(
            dynamics, volumes, starts, stops, probes, key
        )
        found = found if gives_nan(model) else raise_fault(found, fault, model, walking=False)
        first = [each.counts * unit / volumes for each in starts]
        warn_of_few_particles(model, dynamics.kinetics, first, course, stops, unit)

    def in_units(values: Numbers, power: int = 2) -> PyTree:
        return scaled(values, mass, grid.interior_volume, power)

    def noise(histories: tuple[_History, _History, _History], particles: Numbers) -> Noise:
        variance, error, bias = histories
        return Noise(
            times=schedule.times,
            variance=in_units(schedule.reorder(variance.frames) / replicates),
            variance_error=in_units(schedule.reorder(error.frames) / replicates),
            bias=in_units(schedule.reorder(bias.frames), 1),
            mse=python_number(in_units(variance.mean / replicates + bias.mean)),
            mse_error=python_number(in_units(error.mean / replicates)),
            bias_mse=python_number(in_units(bias.mean)),
            particles=python_number(particles),
        )

    return packed(model.names, map(noise, found, released.particles))


class _History(NamedTuple):
    frames: Array  # at the saved times
    mean: Array  # over all sites and steps


class _Starts(NamedTuple):
    counts: Array
    exact: Array
    unit: Array
    scattered: bool  # whether each replicate draws its own counts, with those as their mean


class _Steps(eqx.Module):
    """Evolving a density step by step."""

    gaps: Array  # to each saved time, and then to the end

    def evolve(self, stencil: Stencil, first: Array, power: int) -> tuple[Array, Array]:
        """The values at the saved times, and each cell's mean power over the steps."""

        def step(_: Array, state: tuple) -> tuple:
            buffer, values, total = state
            buffer = stencil.write(values, buffer)
            return buffer, stencil.step(buffer), total + stencil.read(buffer) ** power

        def to_next_frame(state: tuple, gap: Array) -> tuple[tuple, Array]:
            state = lax.fori_loop(0, gap, step, state)
            return state, state[1]

        (_, last, total), frames = lax.scan(
            to_next_frame, (stencil.pad(first), first, -(first**power)), self.gaps
        )
        return frames[:-1], (total + last**power) / self.gaps.sum()


class _Leaps(eqx.Module):
    """Evolving it from sample to sample, whose `weights` give the mean over all steps."""

    method: Leaping
    gaps: Array
    weights: Array
    saved: Array  # which of the samples are the saved times

    def evolve(self, stencil: Stencil, first: Array, power: int) -> tuple[Array, Array]:
        def to_next(state: tuple, sample: tuple) -> tuple[tuple, None]:
            (density, frames, total), (index, gap, weight) = state, sample
            density, _ = self.method.evolve(stencil, density, gap)
            frames = jnp.where((self.saved == index)[:, None], density.values, frames)
            return (density, frames, total + weight * density.values**power), None

        state = Density.of(first), jnp.zeros((len(self.saved), len(first))), jnp.zeros_like(first)
        return lax.scan(to_next, state, (jnp.arange(len(self.gaps)), self.gaps, self.weights))[0][
            1:
        ]


def _course(chain: Chain, stops: Numbers) -> _Steps | _Leaps:
    steps = chain.steps
    if chain.transitions.balanced and not is_traced(stops) and steps > 4 * _EVERY_STEP:
        count = math.ceil(math.log(steps / _EVERY_STEP, _SAMPLE_RATIO)) + 1
        knots = np.unique(np.r_[1:_EVERY_STEP, np.geomspace(_EVERY_STEP, steps, count).round()])
        samples = np.union1d(knots, stops).astype(np.int32)
        gaps = np.diff(samples, prepend=0).astype(np.int32)
        # A step here also sums the powers, which doubles its cost.
        if leaping_cost(gaps) + len(samples) * len(stops) < 2 * steps:
            # Sums of decaying exponentials are smooth in the logarithm of time.
            basis = CubicSpline(np.log(knots), np.eye(len(knots)))
            every = np.linspace(1, steps, min(steps, 200_000))
            weights = np.zeros(len(samples))
            weights[np.searchsorted(samples, knots)] = basis(np.log(every)).mean(axis=0)
            saved = np.searchsorted(samples, stops)
            return _Leaps(Leaping(buffer_steps(steps)), *map(jnp.asarray, (gaps, weights, saved)))
    return _Steps(jnp.diff(jnp.asarray(stops), prepend=0, append=steps))


def _of_a_chain(
    transitions: Transitions, volumes: Array, starts: _Starts, course: _Steps | _Leaps, keys: Array
) -> tuple[_History, _History, _History]:
    """One replicate's variance, its standard error, and the bias with its mean square."""
    cells, stencil, counts = transitions.cells, density_stencil(transitions), starts.counts
    births = None if stencil.source is None else stencil.source / starts.unit

    def evolve(start: Array, power: int, source: Array | None = None) -> tuple[Array, Array]:
        frames, mean = course.evolve(stencil.with_source(source), cells.average(start), power)
        return jax.vmap(cells.to_sites)(frames), cells.to_sites(mean)

    expected, mean_expected = evolve(counts / volumes, 1, births)
    bias, mean_square_bias = evolve(counts / volumes - starts.exact / starts.unit, 2)

    def probe(state: tuple, drawn: tuple) -> tuple[tuple, None]:
        (mean, squares), (key, count) = state, drawn
        if starts.scattered:
            # Every particle has the same law, so the second sum is known exactly.
            probed = counts / jnp.sqrt(jnp.maximum(counts.sum(), 1))
        else:
            probed = jax.random.rademacher(key, counts.shape) * jnp.sqrt(counts)
        frames, mean_square = evolve(probed / volumes, 2)
        sample = _History(
            expected / volumes - frames**2, jnp.mean(mean_expected / volumes - mean_square)
        )
        # Welford's update.
        change = jax.tree.map(jnp.subtract, sample, mean)
        mean = jax.tree.map(lambda m, c: m + c / count, mean, change)
        return (mean, jax.tree.map(lambda s, c: s + c * c * (1 - 1 / count), squares, change)), None

    zeros, probes = _History(jnp.zeros_like(expected), jnp.zeros(())), len(keys)
    (mean, squares), _ = lax.scan(probe, (zeros, zeros), (keys, 1.0 + jnp.arange(probes)))
    error = jax.tree.map(lambda s: jnp.sqrt(s / (probes * (probes - 1))), squares)
    # Where the true variance is within the error of zero, its estimate can fall below.
    variance = jax.tree.map(lambda v: jnp.maximum(v, 0), mean)
    return variance, error, _History(bias, mean_square_bias.mean())


def _of_a_system(
    dynamics: Dynamics,
    volumes: Array,
    starts: Sequence[_Starts],
    stops: Array,
    probes: int,
    key: Array,
) -> tuple[list[tuple[_History, _History, _History]], Sequence[Array], Fault]:
    """The same for each species; the mean densities at the stops; and any fault on the way."""
    noise, unit = StepNoise.of(dynamics), starts[0].unit
    cells = noise.cells
    rounded = [cells.average(each.counts * unit / volumes) for each in starts]
    first = Probed.at_start(noise, rounded, starts[0].scattered, probes, key)
    exact = noise.field.state([cells.average(each.exact) for each in starts]).amounts
    # The particles of a cell on a periodic seam each pick one of its sites.
    picking = (1 - cells.site_share) / volumes

    def squares(now: Probed) -> Float[Array, "species probes *shape"]:
        deviations = jax.vmap(jax.vmap(cells.to_sites))(jnp.stack(now.deviations) / jnp.sqrt(unit))
        return (
            deviations**2
            + picking * jax.vmap(cells.to_sites)(jnp.stack(now.values) / unit)[:, None]
        )

    def biases(now: Probed, exact: Amounts) -> Float[Array, "species *shape"]:
        return jax.vmap(cells.to_sites)(jnp.stack(now.values) - jnp.stack(exact.values)) / unit

    def step(index: Array, state: tuple) -> tuple:
        now, exact = state[0].stepped(noise, index, key), noise.field.step(state[1], index)
        total = state[2] + squares(now).reshape(len(starts), probes, -1).mean(axis=2)
        return (
            now,
            exact,
            total,
            state[3] + (biases(now, exact) ** 2).reshape(len(starts), -1).mean(axis=1),
        )

    def over_probes(samples: Array) -> tuple[Array, Array]:
        return samples.mean(axis=1), samples.std(axis=1, ddof=1) / math.sqrt(probes)

    def read(state: tuple) -> tuple:
        return (*over_probes(squares(state[0])), biases(*state[:2])), state[0].values

    zeros = jnp.zeros((len(starts), probes)), jnp.zeros(len(starts))
    (*_, total, bias), (frames, course) = scan_steps(step, read, (first, exact, *zeros), stops)
    pairs = list(zip(frames, (*over_probes(total), bias), strict=True))
    found = [
        tuple(_History(f[:-1, k], sums[k] / stops[-1]) for f, sums in pairs)
        for k in range(len(starts))
    ]
    span = 0 * stops[-1], stops[-1]
    return found, course, Stepping(1).run(noise.field, noise.field.state(rounded), span)[0].fault  # type: ignore[return-value]
