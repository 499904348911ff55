"""Solving a reacting system, on steps that are fine enough for its start."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._chain.steps import accurate_steps, tolerated_chance
from .._geometry.tensor import as_device_array
from .._interactions.faults import NONE, TOO_LONG, Fault, raise_fault
from .._interactions.kinetics import LARGEST_CHANCE, Kinetics
from .._interactions.system import System, gives_nan, timeless, with_steps
from .._results.observe import Observe
from .._results.schedule import schedule_for
from .._results.solution import Solution
from .._results.species import SystemResult
from .._support.checks import INT32_MAX
from .._support.compile import WORTH_SPLITTING, compiled
from .._support.threads import outside_jit
from .._support.tracing import is_traced, on_host, under_jit
from .frames import scan_frames, stays_non_negative, without_rounding_errors
from .reacting import Mixture, Reactor, react_on

T = TypeVar("T")

# Where values are traced, the default steps cannot be refined. A change above this is an error.
_UNREFINED_LIMIT = 0.05
# Refining stops here, for a density may be growing without bound.
_MOST_STEPS, _MOST_FINER = 200_000, 64


def solve_system(
    system: System, starts: Sequence[Any], times: Any, observe: Observe | None
) -> SystemResult:
    answer = None

    def attempt(system: System, limit: float) -> tuple[Any, Fault]:
        stops = schedule_for(system.problem, times, quiet=True).stops
        return _attempt(system, starts, stops, observe, limit)

    # Where the run goes to the end with known values, it is its own trial.
    to_the_end = times is None or (
        not is_traced(times) and np.max(times) >= system.problem.duration
    )
    if not system.steps_given and to_the_end and _at_hand((system, starts)):
        system, answer = _refined(system, attempt)
        limit = LARGEST_CHANCE
    else:
        system, limit = settled(system, starts)
    schedule = schedule_for(system.problem, times)
    frames, fault = answer or attempt(system, limit)
    if not gives_nan(system):
        frames = raise_fault(frames, fault, system, walking=False)
    saved, survival = jax.tree.map(schedule.reorder, frames)
    members = tuple(
        Solution(
            problem=chain.problem,
            times=schedule.times,
            density=None if observe else saved[name],
            observed=None,
            survival=left,
        )
        for (name, chain), left in zip(system.species.items(), survival, strict=True)
    )
    return SystemResult.of(system, members, saved if observe else None)


def settled(system: System, starts: Sequence[Any]) -> tuple[System, float]:
    """The system on the steps that these starts need, and the change that a step may then make."""
    if system.steps_given:
        return system, LARGEST_CHANCE
    constant = [r for r in system.reactions if not callable(r.rate) and on_host(r.rate) is not None]
    if sum(sum(r.reactants.values()) < 2 for r in constant) == len(system.reactions):
        return system, LARGEST_CHANCE
    leaves, tree = jax.tree.flatten((system, [as_device_array(start) for start in starts]))
    leaves = [on_host(leaf) if is_traced(leaf) else leaf for leaf in leaves]
    if any(leaf is None for leaf in leaves):
        return system, _UNREFINED_LIMIT
    known, starts = tree.unflatten(leaves)

    def attempt(system: System, limit: float) -> tuple[Any, Fault]:
        return _attempt(system, starts, np.array([system.steps], np.int32), None, limit)

    steps = outside_jit(_refined, known, attempt)[0].steps
    with jax.ensure_compile_time_eval():
        return with_steps(system, steps), LARGEST_CHANCE


def _at_hand(tree: Any) -> bool:
    return not (is_traced(tree) or under_jit())


def _refined(
    system: System, attempt: Callable[[System, float], tuple[T, Fault]]
) -> tuple[System, Any]:
    """The system on fine enough steps, and the last attempt if it got to the end."""
    base, most = system, min(max(_MOST_STEPS, _MOST_FINER * system.steps), INT32_MAX)
    while True:
        answer = attempt(system, tolerated_chance(system.steps))
        kind, _, _, chance = jax.tree.map(np.asarray, answer[1])
        if kind != TOO_LONG:
            return system, answer if kind == NONE else None
        wanted = max(accurate_steps(min(float(chance), 1e9) * system.steps), 2 * system.steps)
        if system.steps >= most:
            return system, None
        system = with_steps(
            base, base.steps * math.ceil(min(wanted, max(most, 2 * system.steps)) / base.steps)
        )


def _attempt(
    system: System, starts: Sequence[Array], stops: Any, observe: Observe | None, limit: float
) -> tuple[Any, Fault]:
    most = 0
    if not _at_hand((system, starts)):
        most = system.steps if is_traced(stops) else int(np.diff(stops, prepend=0).max())
    run = compiled(_run, split_loops=starts[0].size >= WORTH_SPLITTING)
    numbers = map(as_device_array, (system.time_step, limit))
    return run(timeless(system), starts, stops, *numbers, most, observe)


def _run(
    system: System,
    starts: Sequence[Array],
    stops: Array,
    time_step: Array,
    limit: Array,
    most: int,
    observe: Observe | None,
) -> tuple[Any, Fault]:
    species = [chain.transitions for chain in system.chains]
    cells = species[0].cells
    reactor = Reactor.of(species, Kinetics.of(system, time_step), limit)
    starts = [cells.average(start) for start in starts]
    non_negative = jnp.stack(list(map(stays_non_negative, species, starts))).all()

    def to_next_frame(mixture: Mixture, span: tuple[Array, Array]) -> tuple[Mixture, Any]:
        mixture = react_on(most, reactor, mixture, *span)
        densities, survival = {}, []
        for name, each, (values, _), lost in zip(system.names, species, *mixture[:2], strict=True):
            values = without_rounding_errors(each, values, span[1], non_negative)
            values = values + jnp.where(mixture.fault.kind == NONE, 0, jnp.nan)
            left, gone = (jnp.sum((0 if u is None else u) * cells.volumes) for u in (values, lost))
            survival.append(1 - gone / jnp.where(gone == 0, 1, left + gone))
            densities[name] = cells.to_sites(values)
        return mixture, (densities if observe is None else observe(densities), survival)

    mixture, frames = scan_frames(
        to_next_frame, reactor.mixture(starts), stops, observe is not None
    )
    return frames, mixture.fault
