"""What draws of second order need beyond the propensities: their sequence, and their chances.

A propensity taken half a step ahead counts particles that are made within the step. So a reaction
is drawn after those that make what it uses, and may use what they made. Where a cycle forbids that,
one reaction is drawn again at the end, for the events that it could not have at first.
"""

import functools
from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from .kinetics import Stoichiometry

# A reaction's mean number of events, and what each event adds to each species.
Jump = tuple[Array, Sequence[Array | int]]


def draw_sequence(stoichiometries: Sequence[Stoichiometry]) -> list[int]:
    """The reaction of each draw."""
    # The fewer draws come before a pair's, the better its trials are foreseen.
    waiting = sorted(
        range(len(stoichiometries)),
        key=lambda r: (bool(stoichiometries[r].uses), -sum(stoichiometries[r].takes)),
    )
    sequence, again = [], []

    def is_ready(reaction: int) -> bool:
        used = stoichiometries[reaction].uses
        return not any(stoichiometries[other].change[s] > 0 for other in waiting for s in used)

    while waiting:
        chosen = next(filter(is_ready, waiting), waiting[0])
        again += [] if is_ready(chosen) else [chosen]
        sequence.append(chosen)
        waiting.remove(chosen)
    return sequence + again


def laws(
    stoichiometries: Sequence[Stoichiometry], amounts: Sequence[Array], means: Sequence[Array]
) -> list[Array]:
    """For each draw, the chance of each trial; or if it uses nothing up, its mean."""
    sequence, owed = draw_sequence(stoichiometries), list(means)
    found, earlier = [], []
    for place, reaction in enumerate(sequence):
        own, mean = stoichiometries[reaction], owed[reaction]
        if own.uses:
            trials = expectation(functools.partial(_trials, own), own, amounts, earlier)
            if reaction in sequence[place + 1 :]:
                mean = jnp.minimum(mean, trials)
                owed[reaction] = owed[reaction] - mean
            found.append(mean / jnp.where(trials > 0, trials, jnp.inf))
        else:
            found.append(mean)
        earlier.append((mean, own.change))
    return found


def expectation(
    function: Callable[[Sequence[Array]], Array],
    reaction: Stoichiometry,
    amounts: Sequence[Array],
    jumps: Iterable[Jump],
) -> Array:
    """The mean, after these jumps, of a function of a reaction's reactants. It is never negative.

    A function of whole particles, such as n (n - 1), is wrong at the mean count where few are
    present. So it is interpolated between whole numbers of events, which is right to first order.
    """
    reactants = [s for s, count in enumerate(reaction.takes) if count]
    felt = [(m, by) for m, by in jumps if any(_may_change(by[s]) for s in reactants)]
    if sum(reaction.takes) < 2:
        return jnp.maximum(function(_after(amounts, felt)), 0)
    base = _after(amounts, [(jnp.floor(mean), by) for mean, by in felt])
    slopes = (
        (m - jnp.floor(m)) * (function(_after(base, [(1, by)])) - function(base)) for m, by in felt
    )
    return jnp.maximum(sum(slopes, function(base)), 0)


def _after(amounts: Sequence[Array], jumps: Sequence[tuple[Array | int, Sequence]]) -> list[Array]:
    return [
        sum((events * by[s] for events, by in jumps if _may_change(by[s])), amount)
        for s, amount in enumerate(amounts)
    ]


def _may_change(by: Array | int) -> bool:
    return not isinstance(by, int) or by != 0


def _trials(reaction: Stoichiometry, amounts: Sequence[Array]) -> Array:
    if sum(reaction.takes) == 1:
        return amounts[reaction.takes.index(1)]
    each = (
        jnp.floor(jnp.maximum(amounts[s] - reaction.takes[s] + by, 0) / by + 1e-3)
        for s, by in reaction.uses.items()
    )
    return functools.reduce(jnp.minimum, each)
