"""How fast particles move and react along a trial solve, where moves depend on densities."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._geometry.tensor import as_device_array
from .._interactions.modulation import total
from .._interactions.transport import rough_signs
from .._model.model import Dynamics, Model
from .._results.schedule import continuous_schedule
from .._support.compile import WORTH_SPLITTING, compiled
from .._support.types import Numbers
from .continuous import run_continuously

_FRAMES, _TIMES, _TOLERANCE = 32, 256, 0.05
# In standard deviations: how far above its mean a site may be, somewhere in a large ensemble.
_EXCURSION = 6


def fastest_events(
    model: Model, starts: list[Numbers], particle_mass: Numbers
) -> tuple[float, float]:
    """How often in the whole run a particle would move, and react, at the highest rates met."""
    duration, breaks, dynamics = model.problem.duration, model.breaks or (), model.dynamics()
    frames = np.linspace(0, duration, _FRAMES + 1)
    pieces = continuous_schedule(model.problem, frames, breaks)[1]
    jitted = functools.partial(compiled, split_loops=model.lattice.num_sites >= WORTH_SPLITTING)
    arguments = list(map(as_device_array, starts)), pieces, as_device_array(_TOLERANCE), None
    densities = jitted(run_continuously)(dynamics, *arguments)[0].densities
    edges = np.union1d(np.linspace(0, duration, _TIMES + 1), breaks)
    times = np.r_[0, (edges[1:] + edges[:-1]) / 2]
    nearest = np.rint(times / duration * _FRAMES).astype(np.int32)
    one = as_device_array(particle_mass / np.asarray(model.lattice.volumes))
    chances = jitted(_chances)(
        dynamics, densities, nearest, as_device_array(times / model.time_step), one
    )
    moving, reacting = np.nan_to_num(chances, posinf=0).max(axis=0) * model.steps
    return float(moving), float(reacting)


def _chances(
    dynamics: Dynamics, densities: list[Array], frames: Array, steps: Array, one: Array
) -> Array:
    transport, kinetics, cells = dynamics.transport, dynamics.kinetics, dynamics.species[0].cells
    assert transport is not None
    one, signs = 1 / cells.total(1 / one), rough_signs(cells.count)

    def load(means: list[Array], raised: Array | bool, step: Array) -> Array:
        noisy = [u + raised * _EXCURSION * (jnp.sqrt(u * one) + one) for u in means]
        if transport.capacity is not None:
            fullest = jnp.maximum(transport.capacity, one)
            kept = jnp.minimum(fullest / total([noisy[k] for k in transport.occupants]), 1)
            noisy = [u * kept if k in transport.occupants else u for k, u in enumerate(noisy)]
            within = transport.with_capacity(fullest)
        else:
            within = transport
        found = within.chances(noisy, step)
        return jnp.array([0, *(jnp.nanmax(within.load(k, found, noisy)) for k in found)]).max()

    def at(frame_and_step: tuple[Array, Array]) -> Array:
        frame, step = frame_and_step
        means = [cells.pick(each[frame]) for each in densities]
        moving = jnp.fmax(load(means, signs > 0, step), load(means, True, step))
        reacting = (
            0
            if kinetics is None
            else kinetics.largest_chance(means, kinetics.events(means, step)[0])
        )
        return jnp.array([moving, reacting])

    return lax.map(at, (frames, steps))
