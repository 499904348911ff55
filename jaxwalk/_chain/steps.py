"""How many time steps a run takes, and why."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support.checks import INT32_MAX
from .._support.types import Scalar
from .problem import Problem
from .transitions import Transitions

# A bound on the steps is met if it is missed by no more than this many rounding errors.
SLACK = 4
# Forward Euler errs by half of a step's chance in each e-folding: here, by 0.25%.
_ACCURATE_CHANCE, _COARSEST_CHANCE = 0.005, 0.1
# A process that would need more steps than this is over early in the run, and then in balance.
_PLENTY = 20_000
# Refining stops here, for a density may be growing without bound.
_MOST_STEPS, _MOST_FINER = 200_000, 64
_CROWDED_CHANCE = 0.25


class Steps(NamedTuple):
    """They compare by number, so `max` gives the need that decides."""

    number: int
    reason: str


def chain_steps(problem: Problem, least: Scalar) -> Steps:
    """`least` is the stability (CFL) limit: with fewer steps, a chance of staying is negative."""
    moves = Steps(whole_steps(least), "the fewest that leave no probability negative")
    if problem.lattice.ndim == 1:
        # On a line the fewest would move every particle at every step, and never mix odd and even.
        moves = Steps(
            whole_steps(mixing_steps(moves.number)), "enough that some particles stay put"
        )
    decay = 0 if problem.decay is None else float(np.max(np.asarray(problem.decay)))
    following = whole_steps(accurate_steps(decay * problem.duration) * (1 - 1e-6))
    return max(moves, Steps(following, "enough to follow the decay"))


@eqx.filter_jit
def fastest_rate(rates: Transitions) -> Array:
    """The steps it takes to leave no negative chance of staying, or else to stay stable.

    With negative weights the positive ones alone bound the spectrum, by Gershgorin's theorem.
    """
    leaving = rates.leaving() - jnp.minimum(rates.moving, 0).sum(axis=0)
    return jax.lax.stop_gradient(leaving).max()


def mixing_steps(fewest: int) -> int:
    """Enough that particles sometimes stay put."""
    return fewest + 3 + fewest // 5


def accurate_steps(events: float) -> float:
    """The default for a decay or reaction that befalls a particle this often in the whole run."""
    return max(min(events / _ACCURATE_CHANCE, _PLENTY), events / _COARSEST_CHANCE)


def tolerated_chance(steps: int) -> float:
    """The chance in one step past which `accurate_steps` would ask for twice as many."""
    return 2 * (_ACCURATE_CHANCE if steps < _PLENTY else _COARSEST_CHANCE)


def reaction_steps(moves: int, events: float) -> Steps:
    """`events` is how often the fastest linear reaction befalls a particle, whatever the start."""
    # Even slow reactions feed each other, and rates may vary in time.
    finer = math.ceil(max(accurate_steps(max(events, 1)) / moves - 1e-6, 1))
    return Steps(whole_steps(moves * finer), "enough to follow the reactions")


def refined_steps(steps: int, excess_chance: Callable[[int, float], float]) -> Steps:
    """`excess_chance(steps, limit)` is a trial solve's first chance above the limit, or zero."""
    base, most = steps, min(max(_MOST_STEPS, _MOST_FINER * steps), INT32_MAX)
    while (chance := excess_chance(steps, tolerated_chance(steps))) and steps < most:
        wanted = max(accurate_steps(min(chance, 1e9) * steps), 2 * steps)
        steps = base * math.ceil(min(wanted, max(most, 2 * steps)) / base)
    return Steps(steps, "enough to follow the reactions")


def crowded_steps(steps: int, events: float) -> Steps:
    """`events` is how often a particle would react on a site that chance has crowded."""
    finer = max(1, math.ceil(events / _CROWDED_CHANCE / steps))
    return Steps(whole_steps(steps * finer), "enough for pairs on a crowded site")


def whole_steps(least: Scalar) -> int:
    if not float(least) <= INT32_MAX:
        raise ValueError(
            f"The run needs {float(least):.3g} steps, past the limit of {INT32_MAX:,}. Check the "
            "units of the coefficients and size, shorten the duration, or use fewer intervals."
        )
    return max(1, math.ceil(float(least)))


@eqx.filter_jit
def probabilities(rates: Transitions, fastest: Array, steps: Array, rounding: float) -> Transitions:
    # Where nothing at all stays, rounding could take more than a site holds and turn a density
    # negative. Slow the whole chain by those few rounding errors.
    safe = fastest * (1 + 6 * jnp.finfo(rates.moving.dtype).eps)
    marginal = abs(safe / steps - 1) < 4 * SLACK * rounding
    return rates.divided(jnp.where(marginal, jnp.maximum(safe, steps), steps))
