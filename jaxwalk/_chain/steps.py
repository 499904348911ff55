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
from .._support.tracing import array_module, jit_if_traced
from .._support.types import Scalar
from .problem import Problem
from .transitions import Transitions

# A bound on the steps is met if it is missed by no more than this many rounding errors.
SLACK = 4
# A particle's chance in one step. Forward Euler errs by half of it in each e-folding. The midpoint
# rule's mean errs far less, and its variance by about that chance.
_EULER_CHANCE, _MIDPOINT_CHANCE, _COARSEST_CHANCE = 0.005, 0.02, 0.1
# A process that would need more steps than this is over early in the run, and then in balance.
_PLENTY = 20_000
# Refining stops here, for a density may be growing without bound.
MANY_STEPS, _MOST_FINER = 200_000, 64
_CROWDED_CHANCE = 0.25
# A count that is a multiple of one of these meets simple fractions of the duration.
_ROUND_COUNTS, _MOST_ROUNDING = (600, 300, 100, 60, 20), 1.1
_MOST_ROUND_STEPS = INT32_MAX - INT32_MAX % _ROUND_COUNTS[0]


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


@jit_if_traced
def fastest_rate(rates: Transitions) -> Array:
    """The steps it takes to leave no negative chance of staying, or else to stay stable.

    With negative weights the positive ones alone bound the spectrum, by Gershgorin's theorem.
    """
    xp = array_module(rates)
    leaving = rates.leaving() - xp.minimum(rates.moving, 0).sum(axis=0)
    return (leaving if xp is np else jax.lax.stop_gradient(leaving)).max()


def mixing_steps(fewest: int) -> int:
    """Enough that particles sometimes stay put."""
    return fewest + 3 + fewest // 5


def accurate_steps(events: float, chance: float = _EULER_CHANCE) -> float:
    """The default for a decay or reaction that befalls a particle this often in the whole run."""
    return max(min(events / chance, _PLENTY), events / _COARSEST_CHANCE)


def reaction_steps(events: float, order: int) -> Steps:
    """`events` is how often the fastest reaction befalls a particle."""
    # Even slow reactions feed each other, and rates may vary in time.
    least = accurate_steps(max(events, 1), _EULER_CHANCE if order == 1 else _MIDPOINT_CHANCE)
    hundreds = math.ceil(min(least, _MOST_ROUND_STEPS) / 100 * (1 - 1e-5))
    return Steps(100 * hundreds, "enough that few particles react in any one")


def error_steps(steps: int, error: float, order: int) -> Steps:
    """`error` is that of `steps`, over what is tolerated."""
    return Steps(
        math.ceil(min(steps * error ** (1 / order), _PLENTY)),
        "enough for an error well below the noise",
    )


def crowded_steps(events: float) -> Steps:
    """`events` is how often a particle would react on a site that chance has crowded."""
    least = min(events / _CROWDED_CHANCE, _MOST_ROUND_STEPS)
    return Steps(math.ceil(least), "enough for pairs on a crowded site")


def transport_steps(moves: float, room: float | None = None, biased: bool = False) -> Steps:
    """`moves` is how often a particle moves at the highest rates that are foreseen.

    Exclusion errs by about a quarter of a move's chance over the `room`, and most in a current.
    """
    chance = 2 / 3 if room is None else min(1 / 3, max(room, 1) * (0.04 if biased else 0.1))
    least = math.ceil(min(moves / chance, _MOST_ROUND_STEPS))
    return Steps(least, "enough for moves that depend on the densities")


def refined_steps(steps: Steps, needed: Callable[[int], Steps]) -> Steps:
    """`needed(steps)` is what a trial on so many asks for."""
    most = max(MANY_STEPS, _MOST_FINER * steps.number)
    while (wanted := needed(steps.number)).number > steps.number:
        if wanted.number > most:
            return Steps(most, "the most that it takes unasked, though its reactions need more")
        steps = wanted._replace(number=round_steps(wanted.number))
    return steps


def round_steps(least: int) -> int:
    """The roundest count that is little more."""
    counts = [unit * math.ceil(least / unit) for unit in _ROUND_COUNTS]
    roundest = next((n for n in counts if n <= _MOST_ROUNDING * least), counts[-1])
    return min(roundest, _MOST_ROUND_STEPS)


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
