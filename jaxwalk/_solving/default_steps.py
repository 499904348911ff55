"""Measuring what a reacting walk's default steps depend on. `_chain/steps.py` has the rules."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._chain import steps as rules
from .._chain.chain import require_steps
from .._chain.steps import Steps, fastest_rate
from .._geometry.lattice import grid_of
from .._geometry.tensor import as_device_array
from .._interactions.doses import Doses
from .._interactions.kinetics import Kinetics
from .._interactions.react import first_order_rate
from .._interactions.system import functions_of, has_transport
from .._model.model import Dynamics, Model
from .._support.checks import warn
from .._support.compile import WORTH_SPLITTING, compiled
from .._support.threads import outside_jit
from .._support.tracing import on_host
from .._support.types import Numbers
from .field import Field, added, non_negative
from .transport_trial import fastest_events

# By chance a site holds this many more particles than its mean, and a step must allow for that.
_CROWD = 6
# The mean may be off by this much of a walk's standard deviation, or else of a species' peak.
_OF_DEVIATION, _OF_PEAK = 0.005, 1e-4
# Past this chance in one step, a trial no longer follows the model.
_UNSTABLE = 0.5
_MOVES = "enough for the moves"


class WalkSteps(NamedTuple):
    model: Model  # on the steps that the walk takes
    # The most moves that may pass between two reaction steps, at no loss of accuracy.
    moves_per_reaction_step: int = 1
    reason: str | None = None  # for steps that were chosen here


def walkable_steps(model: Model, starts: Sequence[Numbers], particle_mass: Numbers) -> WalkSteps:
    require_steps(model.chains[0], "walk")
    if not model.interacts:
        return WalkSteps(model)
    concrete = on_host(model) if functions_of(model) else None
    doses = concrete and outside_jit(Doses.of, concrete)
    if model.steps_given:
        if doses and doses.are_missed(model):
            warn(
                f"A rate changes too quickly in time for steps={model.steps:,}, so its doses are "
                "counted wrongly. List its jumps in react(breaks=), or leave out steps=."
            )
        return WalkSteps(model)
    known = on_host((model, list(starts), particle_mass))
    if known is None:
        return _untried_steps(model, on_host(particle_mass))
    least = _without_a_start(model, known[2])
    if doses:
        # A rate that varies in time is read at every step.
        model = dataclasses.replace(model, breaks=doses.breaks)
        least = max(least, Steps(model.steps, _MOVES), doses.steps, key=lambda need: need.number)
    trial = dataclasses.replace(known[0], breaks=model.breaks), *known[1:]
    if has_transport(model):
        moving, reacting = outside_jit(fastest_events, *trial)
        needs = (
            _for_transport(model, moving, known[2]),
            rules.reaction_steps(reacting, model.reaction_order),
        )
        needed = max(Steps(model.steps, _MOVES), least, *needs, key=lambda need: need.number)
        needed = needed._replace(number=max(rules.round_steps(needed.number), model.steps))
    else:
        needed = outside_jit(rules.refined_steps, least, functools.partial(_trial_steps, *trial))
    if needed.number < model.steps:
        return WalkSteps(model, model.steps // needed.number, _MOVES)
    if needed.number >= rules.MANY_STEPS and needed.reason != _MOVES:
        warn(
            f"This walk takes {needed.number:,} steps, {needed.reason}. To be quicker, shorten the "
            "duration, replace a fast pair of reactions by their equilibrium, or use solve. To "
            "walk without this warning, give react those steps and order=2."
        )
    return WalkSteps(model.with_steps(needed.number), 1, needed.reason)


def _for_transport(model: Model, moves: float, particle_mass: Numbers | None) -> Steps:
    if model.capacity is None:
        return rules.transport_steps(moves)
    room, capacity = 1.0, on_host(model.capacity)
    if capacity is not None and particle_mass is not None:
        usual = np.median(np.extract(capacity > 0, capacity))
        room = float(usual * grid_of(model.lattice).interior_volume / particle_mass)
    biased = bool(model.potential) or not all(c.transitions.balanced for c in model.chains)
    return rules.transport_steps(moves, room, biased)


def _without_a_start(
    model: Model, particle_mass: Numbers | None, order: int | None = None
) -> Steps:
    """Where sites hold few particles, a pair reacts far faster than the mean density tells."""
    duration, crowded = model.problem.duration, 0.0
    linear = first_order_rate(model.names, model.reactions) * duration
    mass = 0 if particle_mass is None else float(particle_mass)
    # Sites on a periodic seam share one whole cell.
    volumes = on_host(model.chains[0].transitions.cells.volumes)
    grid = grid_of(model.lattice)
    least_volume = grid.volumes().min() if volumes is None else volumes.min() * grid.interior_volume
    crowd = _CROWD * mass / float(least_volume)
    for reaction in model.reactions:
        partners = sum(reaction.reactants.values()) - 1
        rate = None if callable(reaction.rate) else on_host(reaction.rate)
        if partners > 0 and rate is not None:
            crowded += float(np.nan_to_num(rate).max()) * crowd**partners * duration
    accurate = rules.reaction_steps(linear, order or model.reaction_order)
    least = max(accurate, rules.crowded_steps(crowded))
    return least._replace(number=rules.round_steps(least.number))


def _untried_steps(model: Model, particle_mass: Numbers | None) -> WalkSteps:
    """Traced values allow no trial. The steps that forward Euler would take leave a margin."""
    if model.occupants:
        rates = on_host([fastest_rate(chain.transitions) for chain in model.chains])
        moves = model.steps * (1 / 3 if rates is None else float(max(rates)))
        model = model.with_steps(
            max(model.steps, _for_transport(model, moves, particle_mass).number)
        )
    if not (model.motility or model.potential) and all(
        not callable(r.rate) and on_host(r.rate) is not None and sum(r.reactants.values()) < 2
        for r in model.reactions
    ):
        return WalkSteps(model)
    steps = max(model.steps, _without_a_start(model, particle_mass, order=1).number)
    warn(
        f"The rates or the start are traced, so walk cannot find the steps that they need, and "
        f"takes {steps:,}. Give react order=2, and as steps= the `problem.steps` of a walk outside "
        "jit and vmap with the largest values."
    )
    return WalkSteps(model.with_steps(steps))


def _trial_steps(model: Model, starts: list[Numbers], particle_mass: Numbers, steps: int) -> Steps:
    moves, order = -(-model.steps // steps), model.reaction_order
    dynamics = model.with_steps(steps * moves).dynamics()
    whole, half = (Kinetics.of(model.with_steps(n)) for n in (steps, 2 * steps))
    run = compiled(_trial, split_loops=whole.cells.count >= WORTH_SPLITTING)
    amounts = list(map(as_device_array, starts)), particle_mass / model.lattice.volumes
    counts = np.array([min(steps, rules.MANY_STEPS), moves], np.int32)
    chance, error = map(float, run(dynamics, whole, half, *amounts, counts))
    if (needed := rules.reaction_steps(chance * steps, order)).number > steps:
        return needed
    return rules.error_steps(steps, error, order)


class _Trial(NamedTuple):
    """Arrays are by species, and then by cell."""

    step: Array
    densities: Array
    errors: Array  # summed over the steps so far
    variances: Array  # likewise
    chance: Array  # the largest so far
    worst: Array  # by species, the largest error in standard deviations, error, and density


def _trial(
    dynamics: Dynamics,
    whole: Kinetics,
    half: Kinetics,
    starts: Sequence[Array],
    density_of_one: Array,
    counts: Array,
) -> tuple[Array, Array]:
    """A particle's largest chance of reacting in a step; and the error, over what is tolerated.

    It follows the mean densities, and compares each reaction step with two of half the length.
    """
    field, cells, (steps, moves) = Field.of(dynamics), whole.cells, counts
    one, zero = 1 / cells.total(1 / density_of_one), jnp.zeros(cells.count)
    squares = np.square([reaction.change for reaction in whole.stoichiometries])

    def change(kinetics: Kinetics, densities: Array, step: Array) -> Array:
        events = kinetics.stages(list(densities), step)[-1].events
        return jnp.stack(added([zero] * len(starts), kinetics.changes(events)))

    def one_step(now: _Trial) -> _Trial:
        u, stages = now.densities, whole.stages(list(now.densities), now.step)
        first = change(half, u, 2 * now.step)
        finer = first + change(half, non_negative(u + first), 2 * now.step + 1)
        # Richardson's estimate. Errors that cancel over a cycle still shift its phase.
        errors = now.errors + abs(change(whole, u, now.step) - finer) / (
            1 - 0.5**whole.timing.order
        )
        noise = sum(by[:, None] * each for by, each in zip(squares, stages[-1].events, strict=True))
        variances = now.variances + noise * one
        sizes = errors / jnp.sqrt(variances + one**2), errors, u
        worst = jnp.fmax(now.worst, jnp.stack([each.max(axis=1) for each in sizes]))
        chance = jnp.fmax(now.chance, whole.largest_chance(list(u), stages[0].events))
        moved = lax.fori_loop(
            0, moves, lambda _, u: added(u, field.moves(u)), tuple(non_negative(u + finer))
        )
        return _Trial(
            now.step + 1, non_negative(jnp.stack(moved)), errors, variances, chance, worst
        )

    u = jnp.stack(list(map(cells.average, starts)))
    last = lax.while_loop(
        lambda now: (now.step < steps) & (now.chance < _UNSTABLE),
        one_step,
        _Trial(jnp.int32(0), u, 0 * u, 0 * u, jnp.zeros(()), jnp.zeros((3, len(u)))),
    )
    deviations, error, peak = last.worst
    shares = jnp.minimum(deviations / _OF_DEVIATION, error / (_OF_PEAK * peak))
    return jnp.nan_to_num(last.chance), jnp.nan_to_num(shares).max()
