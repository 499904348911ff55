"""Measuring what a system's default steps depend on: its rates along a trial solve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._chain.steps import accurate_steps, crowded_steps, refined_steps
from .._geometry.lattice import grid_of
from .._geometry.tensor import as_device_array
from .._interactions.faults import TOO_LONG
from .._interactions.kinetics import LARGEST_CHANCE
from .._interactions.react import first_order_rate
from .._model.model import Model
from .._support.compile import WORTH_SPLITTING, compiled
from .._support.threads import outside_jit
from .._support.tracing import on_host
from .._support.types import Numbers
from .frames import run_frames
from .stepping import Stepping

# Where values are traced, the default steps cannot be refined. A change above this is an error.
_UNREFINED_LIMIT = 0.05
# By chance a site holds this many more particles than its mean, and a step must allow for that.
_CROWD = 6


class WalkSteps(NamedTuple):
    model: Model  # on the steps that the walk takes
    # The most moves that may pass between two reaction steps, at no loss of accuracy.
    moves_per_reaction_step: int = 1


def solvable_steps(model: Model, starts: Sequence[Numbers]) -> tuple[Model, float]:
    """The model on the steps that these starts need, and the change that a step may then make."""
    linear = all(
        not callable(r.rate) and on_host(r.rate) is not None and sum(r.reactants.values()) < 2
        for r in model.reactions
    )
    if model.steps_given or linear:
        return model, LARGEST_CHANCE
    if (concrete := on_host((model, list(map(as_device_array, starts))))) is None:
        return model, _UNREFINED_LIMIT

    def excess_chance(steps: int, limit: float) -> float:
        run = compiled(run_frames, split_loops=starts[0].size >= WORTH_SPLITTING)
        dynamics, stops = (
            concrete[0].with_steps(steps).dynamics(limit=limit),
            np.array([steps], np.int32),
        )
        fault = run(dynamics, concrete[1], stops, Stepping(1), None)[1]
        return float(fault.size) if fault.kind == TOO_LONG else 0

    steps = outside_jit(refined_steps, model.steps, excess_chance)
    return model.with_steps(steps.number), LARGEST_CHANCE


def walkable_steps(model: Model, starts: Sequence[Numbers], particle_mass: Numbers) -> WalkSteps:
    """Where sites hold few particles, a pair reacts far faster than the mean density tells."""
    model, mass, events = solvable_steps(model, starts)[0], on_host(particle_mass), 0.0
    if model.steps_given or mass is None:
        return WalkSteps(model)
    crowd = _CROWD * float(mass) / grid_of(model.lattice).volumes().min()
    for reaction in model.reactions:
        order = sum(reaction.reactants.values())
        if (
            order > 1
            and not callable(reaction.rate)
            and (rate := on_host(reaction.rate)) is not None
        ):
            events += float(np.nanmax(rate)) * crowd ** (order - 1) * model.problem.duration
    model = model.with_steps(crowded_steps(model.steps, events).number)
    if any(callable(reaction.rate) for reaction in model.reactions):
        return WalkSteps(model)
    linear = first_order_rate(model.names, model.reactions) * model.problem.duration
    needed = max(accurate_steps(max(linear, 1)), crowded_steps(1, events).number)
    return WalkSteps(model, max(1, int(model.steps // needed)))
