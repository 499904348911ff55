"""The deterministic solution: a chain applied to a density."""

from collections.abc import Mapping
from typing import Any, overload

import jax
from jaxtyping import Array, ArrayLike, Float

from .._chain.chain import Chain
from .._chain.stencil import density_stencil
from .._chain.transitions import Transitions
from .._geometry.tensor import as_device_array
from .._interactions.system import System
from .._model.start import starts_for
from .._results.observe import Observe, observed_shapes
from .._results.schedule import schedule_for
from .._results.solution import Solution
from .._results.species import SystemResult
from .._support.checks import length_of, one_of
from .._support.compile import WORTH_SPLITTING, compiled
from .._support.memory import require_memory, tree_bytes
from .choice import METHODS, density_method
from .derivatives import advance
from .frames import scan_frames, stays_non_negative, surviving, without_rounding_errors
from .leaping import Leaping
from .method import AbstractMethod, Density
from .systems import solve_system


@overload
def solve(chain: Chain, start: Float[ArrayLike, "*shape"], **options: Any) -> Solution: ...
@overload
def solve(chain: System, start: Mapping[str, Any], **options: Any) -> SystemResult: ...
def solve(  # pyright: ignore[reportInconsistentOverload]
    chain: Chain | System,
    start: Any,
    *,
    times: Any = None,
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
    starts, frames = starts_for(chain, start), length_of(times) or 1
    starts = [as_device_array(start) for start in starts]
    frame_bytes = tree_bytes(starts if observe is None else observed_shapes(observe, chain))
    require_memory(
        frames * frame_bytes,
        f"A solution at {frames:,} times",
        "Save fewer times, or keep a summary of each with observe=.",
    )
    if isinstance(chain, System):
        if one_of(method, "method", METHODS) == "leap":
            raise ValueError(
                "method='leap' cannot skip the steps between reactions. Use 'step' or 'auto'."
            )
        return solve_system(chain, starts, times, observe)
    problem, transitions = chain.problem, chain.transitions
    schedule = schedule_for(problem, times)
    chosen = density_method(chain, schedule.stops, method)
    run = compiled(_run, split_loops=transitions.cells.count >= WORTH_SPLITTING)
    saved, survival = jax.tree.map(
        schedule.reorder, run(transitions, starts[0], schedule.stops, chosen, observe)
    )
    density, observed = (saved, None) if observe is None else (None, saved)
    name = "leap" if isinstance(chosen, Leaping) else "step"
    return Solution(
        problem=problem,
        times=schedule.times,
        density=density,
        observed=observed,
        survival=survival,
        method=name,
    )


def _run(
    transitions: Transitions,
    start: Array,
    stops: Array,
    method: AbstractMethod,
    observe: Observe | None,
) -> tuple[Any, Array]:
    cells, stencil = transitions.cells, density_stencil(transitions)
    start = cells.average(start)
    non_negative = stays_non_negative(transitions, start)

    def to_next_frame(state: Density, span: tuple[Array, Array]) -> tuple[Density, Any]:
        before, stop = span
        state = advance(method, stencil, state, stop - before)
        values = without_rounding_errors(transitions, state.values, stop, non_negative)
        density = cells.to_sites(values)
        survival = surviving(transitions, start, values, stop)
        return state, (density if observe is None else observe(density), survival)

    return scan_frames(to_next_frame, Density.of(start), stops, observe is not None)[1]
