"""The paper's measure of agreement between a walk and the deterministic solution."""

import collections
import contextlib
from collections.abc import Mapping
from typing import Required, TypedDict, Unpack, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._chain.cells import Cells
from .._chain.chain import Chain, require_steps
from .._ensembles.batches import begin_together, travel_together
from .._ensembles.devices import Devices
from .._ensembles.placement import ReplicateNeeds, place
from .._geometry.tensor import as_device_array
from .._interactions.faults import raise_fault
from .._interactions.system import System
from .._model.model import Model, packed
from .._model.start import Start, starts_for
from .._solving.default_steps import walkable_steps
from .._solving.field import Amounts, Field
from .._support.checks import checked_key, whole_number
from .._support.compile import compiled
from .._support.memory import require_memory
from .._support.progress import Progress
from .._support.threads import workers
from .._support.tracing import is_traced, under_jit
from .._support.types import Values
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


class CompareOptions(TypedDict, total=False):
    """The keywords of `compare`, so that an editor completes and checks them."""

    key: Required[PRNGKeyArray]
    particles: int | None
    particle_mass: float | None
    replicates: int
    rounding: str
    progress: bool | None


@overload
def compare(chain: Chain, start: Values, **options: Unpack[CompareOptions]) -> Comparison: ...
@overload
def compare(
    chain: System, start: Mapping[str, Values], **options: Unpack[CompareOptions]
) -> dict[str, Comparison]: ...
def compare(  # pyright: ignore[reportInconsistentOverload]
    chain: Chain | System,
    start: Start,
    *,
    particles: int | None = None,
    key: PRNGKeyArray,
    replicates: int = 1,
    rounding: str = "nearest",
    progress: bool | None = None,
    particle_mass: float | None = None,
) -> Comparison | dict[str, Comparison]:
    """The mean squared difference between `solve` and the mean of `walk`, over all sites and steps.

    It walks the same replicates as `walk` with these arguments, on one device, and stores no
    history. A system is solved on the walk's own steps, and gives a dict by species.
    """
    if under_jit() or is_traced((chain, start, key)):
        raise ValueError("compare streams from the host. Call it outside jit and vmap.")
    model = Model.of(chain)
    require_steps(model.chains[0], "compare")
    cells, species = model.chains[0].transitions.cells, len(model.names)
    replicates = whole_number(replicates, "replicates")
    require_memory(
        8 * replicates * species * cells.count, f"Comparing {replicates:,} replicates", "Use fewer."
    )
    starts, sites = starts_for(model, start), species * model.lattice.num_sites
    released = release(model, starts, particles, particle_mass, rounding)
    model = walkable_steps(model, starts, released.particle_mass).model
    walker = Walker.prepare(model, released, checked_key(key))
    window = int(np.clip(_WINDOW_VALUES // sites, 1, _LONGEST_WINDOW))
    plan, sizes = (
        Plan(stepping_cost(model.chains)),
        (walker.mover.working_bytes, 4 * window * sites, 0),
    )
    load = ReplicateNeeds(plan, cells.count, model.steps, *sizes)
    placement = place(load, replicates, None, Devices(tuple(jax.local_devices()[:1])))
    solve_window = compiled(_solve_window, split_loops=placement.split_loops)
    walk_window = compiled(_walk_window, split_loops=placement.split_loops)

    # In counts, so that squares stay within float32 in any units.
    unit = walker.density_of_one.min()
    field = eqx.filter_jit(Field.of)(model.dynamics())
    values = tuple(cells.average(as_device_array(each)) for each in starts)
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

    by_step, bar = [], Progress(progress, total=replicates * model.steps)
    with contextlib.closing(bar), workers(placement.threads) as submit:
        for begin in range(0, model.steps, window):
            stops = np.minimum(begin + 1 + np.arange(window), model.steps).astype(np.int32)
            values, expected = solve_window(field, cells, values, np.int32(begin), unit, window)
            error, waiting = 0, collections.deque()
            for first in firsts:
                waiting.append(submit(walk_on, first, np.int32(begin), stops, expected))
                error += waiting.popleft()() if len(waiting) > placement.in_progress else 0
            by_step.append(
                np.asarray(_mean_square(sum((rest() for rest in waiting), error)), float)
            )
            bar.advance(int(stops[-1] - begin) * replicates)
    errors = np.concatenate(by_step)[: model.steps] * (float(unit) / replicates) ** 2
    pairs = zip(errors.T, released.particles, strict=True)
    return packed(model.names, (Comparison(float(e.mean()), int(n), e) for e, n in pairs))


def _solve_window(
    field: Field, cells: Cells, values: tuple, begin: Array, unit: Array, steps: int
) -> tuple[tuple, Array]:
    def step(values: tuple, index: Array) -> tuple[tuple, Array]:
        values = field.step(Amounts(values, (None,) * len(values)), index).values
        return values, jnp.stack(list(map(cells.to_sites, values))) / unit

    return lax.scan(step, values, begin + jnp.arange(steps, dtype=begin.dtype))


def _walk_window(
    walker: Walker,
    first: Array,
    state: State,
    begin: Array,
    stops: Array,
    wanted: Array,
    expected: Array,
) -> tuple[State, Array]:
    """The state after the window, and the batch's summed error at each step, species and site."""
    state, frames = travel_together(walker, first, state, begin, stops, Outputs(True, None))
    errors = (
        jnp.stack(frames.counts, axis=2) * (walker.density_of_one / walker.density_of_one.min())
        - expected
    )
    return state, jnp.tensordot(wanted.astype(errors.dtype), errors, 1, precision="highest")


@jax.jit
def _mean_square(errors: Array) -> Array:
    return jnp.mean(errors.reshape(*errors.shape[:2], -1) ** 2, axis=2)
