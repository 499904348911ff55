"""The deterministic solution: a chain applied to a density."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypedDict, Unpack, overload

import jax

from .._chain.chain import Chain
from .._geometry.tensor import as_device_array
from .._interactions.faults import raise_fault
from .._interactions.system import System, gives_nan
from .._model.model import Model
from .._model.start import Start, starts_for
from .._results.observe import Observe, observed_shapes
from .._results.schedule import continuous_schedule, schedule_for
from .._results.solution import Solution
from .._results.species import SystemResult, result_of
from .._support.checks import flag, length_of
from .._support.compile import compiled
from .._support.memory import require_memory, tree_bytes
from .._support.progress import metered
from .._support.tracing import is_traced, under_jit, varying_like
from .._support.types import Numbers, Values
from .choice import density_method
from .continuous import run_continuously
from .frames import run_frames
from .runge_kutta import Replay
from .tolerance import tolerance_for, warn_of_errors


class SolveOptions(TypedDict, total=False):
    """The keywords of `solve`, so that an editor completes and checks them."""

    times: Values | None
    observe: Observe | None
    method: str
    tolerance: float | None
    progress: bool | None


@overload
def solve(chain: Chain, start: Values, **options: Unpack[SolveOptions]) -> Solution: ...
@overload
def solve(
    chain: System, start: Mapping[str, Values], **options: Unpack[SolveOptions]
) -> SystemResult: ...
@overload
def solve(
    chain: Chain | System, start: Start, **options: Unpack[SolveOptions]
) -> Solution | SystemResult: ...
def solve(  # pyright: ignore[reportInconsistentOverload]
    chain: Chain | System,
    start: Start,
    *,
    times: Values | None = None,
    observe: Observe | None = None,
    method: str = "step",
    tolerance: float | None = None,
    progress: bool | None = None,
) -> Solution | SystemResult:
    """Solve the model's PDE for the density: the limit of a walk of infinitely many particles.

    A chain, or a system with `steps`, goes by forward Euler on the walk's own steps. Otherwise, and
    with `tolerance`, time is continuous and the steps adapt. Either is differentiable in the model
    and the start, in forward mode and in reverse (adjoint) mode.

    Args:
        start: the initial condition, `shape`. For a `System`, a dict of them by species, in
            which a missing one is zero.
        times: `(T,)` times to save; in forward Euler, the nearest steps. The default is the end.
        observe: a JAX function of one density `shape`, or of a system's dict. Its values are
            saved, as `observed`, in place of the densities.
        method: "step" takes each step. "leap" gives the same within 2e-5 of the peak, at the cost
            of the steps' square root; it needs a reversible chain. "auto" picks the faster.
        tolerance: the largest error at a saved time, as a share of each species' peak then. The
            default in continuous time is 1e-3. The result's `error` is the estimate.
        progress: whether to show a bar. By default, for long runs in a terminal or notebook. There
            is none under `jit`, `grad` or `vmap`.
    """
    model, saved = Model.of(chain), length_of(times) or 1
    starts = varying_like(list(map(as_device_array, starts_for(model, start))), model.chains)
    require_memory(
        saved * tree_bytes(starts if observe is None else observed_shapes(observe, model)),
        f"A solution at {saved:,} times",
        "Save fewer times, or keep a summary of each with observe=.",
    )
    if (tolerance := tolerance_for(model, tolerance, method)) is None:
        schedule = schedule_for(model.problem, times)
        chosen = density_method(model, schedule.stops, method)
        arguments = starts, schedule.stops, chosen, observe
        frames, fault = _run(run_frames, model, arguments, schedule.stops, progress)
        method, errors = chosen.name, None
    else:
        schedule, pieces = continuous_schedule(model.problem, times, model.breaks or ())
        arguments = starts, pieces, as_device_array(tolerance), observe
        frames, errors, fault = _run(run_continuously, model, arguments, schedule.stops, progress)
        frames = warn_of_errors(frames, model, schedule, errors, tolerance)
        method, errors = Replay.name, schedule.reorder(errors)
    if (model.interacts or tolerance) and not gives_nan(model):
        frames = raise_fault(frames, fault, model, walking=False, continuous=bool(tolerance))
    densities, observed, survival = jax.tree.map(schedule.reorder, frames)
    members = [
        Solution(
            problem=own.problem,
            times=schedule.times,
            density=densities and densities[k],
            observed=None,
            survival=survival[k],
            method=method,
            tolerance=tolerance,
            error=None if errors is None else errors[:, k],
        )
        for k, own in enumerate(model.chains)
    ]
    return result_of(model, members, observed)


def _run(
    function: Callable, model: Model, arguments: tuple, stops: Numbers, progress: bool | None
) -> tuple:
    run, dynamics = compiled(function, split_loops=model.worth_splitting), model.dynamics()
    progress = None if progress is None else flag(progress, "progress")
    if progress is False or is_traced((dynamics, arguments)) or under_jit():
        return run(dynamics, *arguments)
    moves = sum(each.moving.size for each in dynamics.species)
    with metered(progress, float(stops[-1]), moves) as meter:
        if meter is None:
            return run(dynamics, *arguments)
        return jax.block_until_ready(run(dataclasses.replace(dynamics, meter=meter), *arguments))
