"""The paper's measure of agreement between a walk and the deterministic solution."""

import collections
import contextlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._chain.cells import Cells
from .._chain.chain import Chain, checked_chain, require_steps
from .._chain.stencil import Stencil, density_stencil
from .._ensembles.batches import begin_together, travel_together
from .._ensembles.devices import Devices
from .._ensembles.placement import ReplicateNeeds, place
from .._geometry.tensor import as_device_array
from .._interactions.faults import raise_fault
from .._model.model import Model
from .._model.start import start_for
from .._support.checks import checked_key, whole_number
from .._support.compile import compiled
from .._support.memory import require_memory
from .._support.progress import Progress
from .._support.threads import workers
from .._support.tracing import is_traced, under_jit
from .._walking.costs import stepping_cost
from .._walking.mover import State
from .._walking.rounding import release
from .._walking.stride import Plan
from .._walking.walker import Outputs, Walker

# Densities held at once: all replicates cross one window of steps before any starts the next.
_WINDOW_VALUES, _LONGEST_WINDOW = 2**20, 128


class Comparison(eqx.Module):
    """`mse` is the mean of `by_step`, `(steps,)`: each step's squared error averaged over sites.

    `particles` is the number in each replicate, after rounding.
    """

    mse: float
    particles: int
    by_step: Float[np.ndarray, " steps"]

    def __repr__(self) -> str:
        return f"Comparison(mse={self.mse:.4g}, particles={self.particles})"


def compare(
    chain: Chain,
    start: Float[ArrayLike, "*shape"],
    *,
    particles: int | None = None,
    key: PRNGKeyArray,
    replicates: int = 1,
    rounding: str = "nearest",
    progress: bool | None = None,
    particle_mass: float | None = None,
) -> Comparison:
    """The mean squared difference between `solve` and the mean of `walk`, over all sites and steps.

    It walks the same replicates as `walk` with these arguments, on one device, and stores no
    history. `start` has the lattice's `shape`.
    """
    if under_jit() or is_traced((chain, start, key)):
        raise ValueError("compare streams from the host. Call it outside jit and vmap.")
    cells, sites = checked_chain(chain).transitions.cells, chain.lattice.num_sites
    require_steps(chain, "compare")
    replicates = whole_number(replicates, "replicates")
    require_memory(
        8 * replicates * cells.count, f"Comparing {replicates:,} replicates", "Use fewer."
    )
    model = Model.of(chain)
    start = start_for(chain.problem, start)
    released = release(model, [start], particles, particle_mass, rounding)
    walker = Walker.prepare(model, released, checked_key(key))
    window = int(np.clip(_WINDOW_VALUES // sites, 1, _LONGEST_WINDOW))
    plan, sizes = Plan(stepping_cost((chain,))), (walker.mover.working_bytes, 4 * window * sites, 0)
    load = ReplicateNeeds(plan, cells.count, chain.steps, *sizes)
    placement = place(load, replicates, None, Devices(tuple(jax.local_devices()[:1])))
    solve_window = compiled(_solve_window, split_loops=placement.split_loops)
    walk_window = compiled(_walk_window, split_loops=placement.split_loops)

    # In counts, so that squares stay within float32 in any units.
    unit = walker.density_of_one.min()
    stencil = eqx.filter_jit(density_stencil)(chain.transitions)
    stencil = stencil.with_source(None if stencil.source is None else stencil.source / unit)
    values = cells.average(as_device_array(start)) / unit
    firsts = range(0, replicates, placement.width)
    begin_batch = eqx.filter_jit(begin_together)
    states = {
        first: begin_batch(walker, np.uint32(first), None, placement.width) for first in firsts
    }

    def walk_on(first: int, begin: np.int32, stops: np.ndarray, expected: Array) -> Array:
        wanted = np.arange(first, first + placement.width) < replicates
        arguments = np.uint32(first), states[first], begin, stops, wanted, expected
        states[first], error = walk_window(walker, *arguments)
        if (fault := states[first].fault) is not None:
            raise_fault(None, fault.earliest(wanted), model, walking=True)
        return error.block_until_ready()

    by_step, bar = [], Progress(progress, total=replicates * chain.steps)
    with contextlib.closing(bar), workers(placement.threads) as submit:
        for begin in range(0, chain.steps, window):
            stops = np.minimum(begin + 1 + np.arange(window), chain.steps).astype(np.int32)
            values, expected = solve_window(stencil, cells, values, window)
            error, waiting = 0, collections.deque()
            for first in firsts:
                waiting.append(submit(walk_on, first, np.int32(begin), stops, expected))
                error += waiting.popleft()() if len(waiting) > placement.in_progress else 0
            by_step.append(
                np.asarray(_mean_square(sum((rest() for rest in waiting), error)), float)
            )
            bar.advance(int(stops[-1] - begin) * replicates)
    errors = np.concatenate(by_step)[: chain.steps] * (float(unit) / replicates) ** 2
    return Comparison(float(errors.mean()), int(released.particles[0]), errors)


def _solve_window(stencil: Stencil, cells: Cells, values: Array, steps: int) -> tuple[Array, Array]:
    def step(values: Array, _: None) -> tuple[Array, Array]:
        values = stencil.step(stencil.pad(values))
        return values, cells.to_sites(values)

    return lax.scan(step, values, length=steps)


def _walk_window(
    walker: Walker,
    first: Array,
    state: State,
    begin: Array,
    stops: Array,
    wanted: Array,
    expected: Array,
) -> tuple[State, Array]:
    """The state after the window, and the batch's summed error at each step and site."""
    state, frames = travel_together(walker, first, state, begin, stops, Outputs(True, None))
    errors = frames.counts[0] * (walker.density_of_one / walker.density_of_one.min()) - expected
    return state, jnp.tensordot(wanted.astype(errors.dtype), errors, 1, precision="highest")


@jax.jit
def _mean_square(errors: Any) -> Array:
    return jnp.mean(errors.reshape(len(errors), -1) ** 2, axis=1)
