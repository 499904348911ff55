"""One step of reactions among whole particles.

Each reaction's expected events come from the counts before any has run. One that uses particles
up draws a binomial over the events that those still unspent allow, so no count can fall below
zero. Any other draws a Poisson number.
"""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._sampling import Chance, Variate, binomial, poisson, variates
from .._sampling.threefry import Key
from .._support.platforms import only_if, unfused
from .faults import MOST_PARTICLES, OVERFLOW, TOO_LONG, Fault
from .kinetics import Kinetics, Stoichiometry

_ALARMING = 0.99 * MOST_PARTICLES


class ReactionDraws(eqx.Module):
    kinetics: Kinetics
    density_of_one: Float[Array, " cells"]
    # The steps that one draw covers, from its `step` on. It may be traced.
    span: Array = eqx.field(default_factory=lambda: jnp.int32(1))

    @property
    def working_bytes(self) -> int:
        kinetics = self.kinetics
        return 4 * self.density_of_one.nbytes * (len(kinetics.rates) + len(kinetics.names))

    def spanning(self, steps: Array | int) -> "ReactionDraws":
        """The draws of one reaction step that lasts for `steps` of the model's."""
        return eqx.tree_at(lambda draws: draws.span, self, jnp.asarray(steps, jnp.int32))

    def gains(
        self, key: Key, counts: Sequence[Array], fault: Fault, step: Array
    ) -> tuple[list[Array | None], Fault]:
        """The change in each species' counts."""
        drawn = variates(key, len(self.kinetics.rates), len(counts[0]), step)
        events = self._events(drawn, counts, step)

        def looks_wrong() -> Array:
            return ~(unfused(lambda: self._alarms(counts, events, step), step).sum() < _ALARMING)

        fault = only_if(looks_wrong, self._inspected, fault, counts, events, step)
        return self.kinetics.changes(events), fault

    def _events(self, drawn: list[Variate], counts: Sequence[Array], step: Array) -> list[Array]:
        unspent, events = list(counts), []

        def draw(index: int) -> Array:
            # Made in the draw's own kernel; what is not used of the other laws is dropped.
            law = self._laws(counts, self._propensities(counts, step)[0])[index]
            return _draw(self.kinetics.stoichiometries[index], law, drawn[index], unspent)

        for index, stoichiometry in enumerate(self.kinetics.stoichiometries):
            events.append(unfused(functools.partial(draw, index), step))
            for species, by in stoichiometry.uses.items():
                unspent[species] -= by * events[-1]
        return events

    def _laws(self, counts: Sequence[Array], expected: Sequence[Array]) -> list[Array]:
        """For each reaction, the chance of each trial; or if it uses nothing up, its mean."""
        amounts = self._amounts(counts)
        unspent, laws = list(amounts), []
        for stoichiometry, mean in zip(self.kinetics.stoichiometries, expected, strict=True):
            if not stoichiometry.uses:
                laws.append(mean)
                continue
            # Earlier reactions leave fewer trials, and each must be that much more likely.
            now, before = (
                functools.reduce(
                    jnp.minimum, (each[s] / by for s, by in stoichiometry.uses.items())
                )
                for each in (unspent, amounts)
            )
            room = _trials(stoichiometry, counts).astype(mean.dtype)
            if any(unspent[s] is not amounts[s] for s in stoichiometry.uses):
                room *= now / jnp.where(before > 0, before, 1)
            laws.append(mean / jnp.where(room > 0, room, jnp.inf))
            for species, by in stoichiometry.uses.items():
                unspent[species] = unspent[species] - by * mean
        return laws

    def _alarms(self, counts: Sequence[Array], events: Sequence[Array], step: Array) -> Array:
        """By cell, the particles; or infinity, wherever `_inspected` might find a fault."""
        amounts = self._amounts(counts)
        expected, bad_rates = self._propensities(counts, step)
        wrong = [chance > 1 for chance in self._pair_chances(counts, expected).values()]
        totals = []
        for species, amount in enumerate(amounts):
            wrong.append(self.kinetics.is_faulty(species, amount, expected, bad_rates))
            totals += [
                amount,
                *self.kinetics.contributions(self._amounts(events), species).values(),
            ]
        wrong_here = functools.reduce(jnp.logical_or, wrong, False)
        return jnp.where(wrong_here, jnp.inf, functools.reduce(jnp.add, totals))

    def _inspected(
        self, fault: Fault, counts: Sequence[Array], events: Sequence[Array], step: Array
    ) -> Fault:
        amounts = self._amounts(counts)
        expected, bad_rates = self._propensities(counts, step)
        fault = self.kinetics.inspect(fault, step, amounts, expected, bad_rates)
        for index, chance in self._pair_chances(counts, expected).items():
            fault = fault.noting(chance.max() > 1.001, TOO_LONG, index, step, chance.max())
        for species, amount in enumerate(amounts):
            added = self.kinetics.contributions(self._amounts(events), species)
            if gains := [r for r in added if self.kinetics.stoichiometries[r].change[species] > 0]:
                total = functools.reduce(jnp.add, added.values(), amount).sum()
                most = jnp.array(gains)[jnp.stack([added[r].sum() for r in gains]).argmax()]
                fault = fault.noting(total > 0.9999 * MOST_PARTICLES, OVERFLOW, most, step)
        return fault

    def _pair_chances(self, counts: Sequence[Array], expected: Sequence[Array]) -> dict[int, Array]:
        """Pairs can run out before the particles do."""
        laws = zip(self.kinetics.stoichiometries, self._laws(counts, expected), strict=True)
        return {
            r: law
            for r, (stoichiometry, law) in enumerate(laws)
            if stoichiometry.uses and max(stoichiometry.takes) > 1
        }

    def _amounts(self, counts: Sequence[Array]) -> list[Array]:
        return [n.astype(self.density_of_one.dtype) for n in counts]

    def _propensities(
        self, counts: Sequence[Array], step: Array
    ) -> tuple[list[Array], dict[int, Array]]:
        """Each reaction's mean events in a step, and the functions' rates where they are bad."""
        kinetics, one, expected, bad_rates = self.kinetics, self.density_of_one, [], {}
        amounts = self._amounts(counts)
        for index, rate in enumerate(kinetics.rates_at([n * one for n in amounts], step)):
            ways = [
                jnp.maximum(amounts[s] - before, 0)
                for s, before in kinetics.stoichiometries[index].particles
            ]
            if callable(kinetics.rates[index]):
                # Where a reactant is missing, a rate such as S / (S + I) may be undefined.
                for way in ways:
                    rate = jnp.where(way > 0, rate, 0)
                bad_rates[index] = jnp.where(rate < jnp.inf, jnp.minimum(rate, 0), jnp.nan)
            for way in ways[1:]:
                rate = rate * (way * one)
            expected.append(
                rate * (kinetics.time_step * self.span) * (ways[0] if ways else 1 / one)
            )
        return expected, bad_rates


def _draw(
    stoichiometry: Stoichiometry, law: Array, variate: Variate, counts: Sequence[Array]
) -> Array:
    if not stoichiometry.uses:
        return poisson(variate, jnp.minimum(law, MOST_PARTICLES))
    return binomial(
        variate, _trials(stoichiometry, counts), Chance.of_probability(jnp.minimum(law, 1))
    )


def _trials(stoichiometry: Stoichiometry, counts: Sequence[Array]) -> Array:
    """How many times in a row the reaction could run: for 2 A -> A, one fewer than the count."""
    each = (
        lax.div(jnp.maximum(n - (takes + by), 0), jnp.int32(-by))
        for n, takes, by in zip(counts, stoichiometry.takes, stoichiometry.change, strict=True)
        if by < 0
    )
    return functools.reduce(jnp.minimum, each)
