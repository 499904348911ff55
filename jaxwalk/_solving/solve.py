"""The deterministic solution: a chain applied to a density."""

from collections.abc import Mapping
from typing import TypedDict, Unpack, overload

import jax

from .._chain.chain import Chain
from .._geometry.tensor import as_device_array
from .._interactions.faults import raise_fault
from .._interactions.system import System, gives_nan
from .._model.model import Model
from .._model.start import Start, starts_for
from .._results.observe import Observe, observed_shapes
from .._results.schedule import schedule_for
from .._results.solution import Solution
from .._results.species import SystemResult, result_of
from .._support.checks import length_of
from .._support.compile import WORTH_SPLITTING, compiled
from .._support.memory import require_memory, tree_bytes
from .._support.types import Values
from .choice import density_method
from .default_steps import solvable_steps
from .frames import run_frames


class SolveOptions(TypedDict, total=False):
    """The keywords of `solve`, so that an editor completes and checks them."""

    times: Values | None
    observe: Observe | None
    method: str


@overload
def solve(chain: Chain, start: Values, **options: Unpack[SolveOptions]) -> Solution: ...
@overload
def solve(
    chain: System, start: Mapping[str, Values], **options: Unpack[SolveOptions]
) -> SystemResult: ...
def solve(  # pyright: ignore[reportInconsistentOverload]
    chain: Chain | System,
    start: Start,
    *,
    times: Values | None = None,
    observe: Observe | None = None,
    method: str = "step",
) -> Solution | SystemResult:
    """Evolve a density by forward Euler: the mean of infinitely many walks.

    It is differentiable in the chain and the start, in either mode.

    Args:
        start: the density at time zero, `shape`. For a `System`, a dict of them by species, in
            which a missing one is zero.
        times: `(T,)` times to save, each rounded to the nearest step. The default is the end.
        observe: a JAX function of one density `shape`, or of a system's dict. Its values are
            saved, as `observed`, in place of the densities.
        method: "step" takes each step. "leap" gives the same within 2e-5 of the peak, at the cost
            of the steps' square root; it needs a reversible chain. "auto" picks the faster.
    """
    model, saved = Model.of(chain), length_of(times) or 1
    starts = list(map(as_device_array, starts_for(model, start)))
    require_memory(
        saved * tree_bytes(starts if observe is None else observed_shapes(observe, model)),
        f"A solution at {saved:,} times",
        "Save fewer times, or keep a summary of each with observe=.",
    )
    model, limit = solvable_steps(model, starts)
    schedule = schedule_for(model.problem, times)
    chosen = density_method(model, schedule.stops, method)
    run = compiled(
        run_frames, split_loops=model.chains[0].transitions.cells.count >= WORTH_SPLITTING
    )
    frames, fault = run(model.dynamics(limit=limit), starts, schedule.stops, chosen, observe)
    if model.reactions and not gives_nan(model):
        frames = raise_fault(frames, fault, model, walking=False)
    densities, observed, survival = jax.tree.map(schedule.reorder, frames)
    members = [
        Solution(
            problem=own.problem,
            times=schedule.times,
            density=densities and densities[k],
            observed=None,
            survival=survival[k],
            method=chosen.name,
        )
        for k, own in enumerate(model.chains)
    ]
    return result_of(model, members, observed)
