"""One step of reactions among whole particles.

Each reaction's expected events come from the counts before any has run: as they are, or in the
midpoint rule as they are expected to be half a step later. One that uses particles up draws a
binomial over the events that those still unspent allow, so no count can fall below zero. Any other
draws a Poisson number.
"""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._sampling import Chance, Variate, binomial, poisson
from .._support.platforms import only_if, unfused
from . import midpoint
from .faults import MOST_PARTICLES, OVERFLOW, TOO_LONG, Fault
from .kinetics import Kinetics, Stage, Stoichiometry

_ALARMING = 0.99 * MOST_PARTICLES


class ReactionDraws(eqx.Module):
    kinetics: Kinetics
    density_of_one: Float[Array, " cells"]
    # The steps that one draw covers, from its `step` on. It may be traced.
    span: Array = eqx.field(default_factory=lambda: jnp.int32(1))

    @property
    def working_bytes(self) -> int:
        return 4 * self.density_of_one.nbytes * (self.draws + len(self.kinetics.names))

    @property
    def draws(self) -> int:
        """The variates that each cell takes."""
        return len(self._sequence)

    def spanning(self, steps: Array | int) -> "ReactionDraws":
        """The draws of one reaction step that lasts for `steps` of the model's."""
        return eqx.tree_at(lambda draws: draws.span, self, jnp.asarray(steps, jnp.int32))

    def gains(
        self,
        drawn: list[Variate],
        counts: Sequence[Array],
        fault: Fault,
        step: Array,
        changes: Callable | None = None,
    ) -> tuple[list[Array | None], Fault]:
        """The change in each species' counts. `changes(events)` is for where room is limited."""
        stoichiometries, sequence = self.kinetics.stoichiometries, self._sequence
        # Those of first order are so cheap that each kernel makes its own, and drops the others.
        laws = unfused(lambda: self._laws(counts, step), step) if self._is_midpoint else None
        unspent, by_reaction = list(counts), {}

        def draw(place: int) -> Array:
            law = (laws or self._laws(counts, step))[place]
            return _draw(stoichiometries[sequence[place]], law, drawn[place], unspent)

        for place, reaction in enumerate(sequence):
            new = unfused(functools.partial(draw, place), step)
            by_reaction[reaction] = by_reaction.get(reaction, 0) + new
            for species, by in enumerate(stoichiometries[reaction].change):
                if by < 0 or (by and self._is_midpoint):
                    unspent[species] += by * new
        events = [by_reaction[reaction] for reaction in range(len(stoichiometries))]
        inputs = counts, laws, events, step

        def looks_wrong() -> Array:
            return ~(unfused(lambda: self._alarms(*inputs), step).sum() < _ALARMING)

        return (changes or self.kinetics.changes)(events), only_if(
            looks_wrong, self._inspected, fault, *inputs
        )

    @property
    def _is_midpoint(self) -> bool:
        return self.kinetics.timing.order == 2

    @property
    def _sequence(self) -> Sequence[int]:
        """The reaction of each draw."""
        each = self.kinetics.stoichiometries
        return midpoint.draw_sequence(each) if self._is_midpoint else range(len(each))

    def _laws(self, counts: Sequence[Array], step: Array) -> list[Array]:
        """For each draw, the chance of each trial; or if it uses nothing up, its mean."""
        amounts, expected = self._amounts(counts), self._stages(counts, step)[-1].events
        if self._is_midpoint:
            return midpoint.laws(self.kinetics.stoichiometries, amounts, expected)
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

    def _alarms(
        self, counts: Sequence[Array], laws: list | None, events: Sequence[Array], step: Array
    ) -> Array:
        """By cell, the particles; or infinity, wherever `_inspected` might find a fault."""
        amounts, expected, bad_rates = self._checked_stage(counts, step)
        wrong = [chance > 1 for chance in self._chances(counts, laws, step).values()]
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
        self,
        fault: Fault,
        counts: Sequence[Array],
        laws: list | None,
        events: Sequence[Array],
        step: Array,
    ) -> Fault:
        amounts, expected, bad_rates = self._checked_stage(counts, step)
        fault = self.kinetics.inspect(fault, step, amounts, expected, bad_rates)
        for index, chance in self._chances(counts, laws, step).items():
            fault = fault.noting(chance.max() > 1.001, TOO_LONG, index, step, chance.max())
        for species, amount in enumerate(amounts):
            added = self.kinetics.contributions(self._amounts(events), species)
            if gains := [r for r in added if self.kinetics.stoichiometries[r].change[species] > 0]:
                total = functools.reduce(jnp.add, added.values(), amount).sum()
                most = jnp.array(gains)[jnp.stack([added[r].sum() for r in gains]).argmax()]
                fault = fault.noting(total > 0.9999 * MOST_PARTICLES, OVERFLOW, most, step)
        return fault

    def _checked_stage(self, counts: Sequence[Array], step: Array) -> Stage:
        """The first, with the bad rates of any."""
        stages = self._stages(counts, step)
        bad_rates = jax.tree.map(jnp.minimum, stages[0].bad_rates, stages[-1].bad_rates)
        return stages[0]._replace(bad_rates=bad_rates)

    def _chances(self, counts: Sequence[Array], laws: list | None, step: Array) -> dict[int, Array]:
        """Those that the first stage does not bound. Pairs can run out before the particles do."""
        each = self.kinetics.stoichiometries
        return {
            r: law
            for r, law in zip(self._sequence, laws or self._laws(counts, step), strict=True)
            if each[r].uses and (self._is_midpoint or max(each[r].takes) > 1)
        }

    def _amounts(self, counts: Sequence[Array]) -> list[Array]:
        return [n.astype(self.density_of_one.dtype) for n in counts]

    def _stages(self, counts: Sequence[Array], step: Array) -> list[Stage]:
        """The propensities of these counts; and in the midpoint rule, those half a step later."""
        kinetics, amounts = self.kinetics, self._amounts(counts)
        first = self._stage(amounts, [_ways(r, amounts) for r in kinetics.stoichiometries], step)
        if not self._is_midpoint:
            return [first]
        halves, jumps = [each / 2 for each in first.events], []
        for half, reaction in zip(halves, kinetics.stoichiometries, strict=True):
            changes = zip(reaction.change, kinetics.held, strict=True)
            jumps.append(
                (half, [by if held is None else by and by * ~held for by, held in changes])
            )

        def ways_later(reaction: Stoichiometry) -> list[Array]:
            def product(amounts: Sequence[Array]) -> Array:
                return self._with_partners(*_ways(reaction, amounts))

            return [midpoint.expectation(product, reaction, amounts, jumps)]

        ways = [ways_later(r) if r.particles else [] for r in kinetics.stoichiometries]
        return [first, self._stage(kinetics.after(amounts, halves), ways, step)]

    def _stage(self, amounts: Sequence[Array], ways: Sequence[list[Array]], step: Array) -> Stage:
        kinetics, one, expected, bad_rates = self.kinetics, self.density_of_one, [], {}
        read = functools.partial(kinetics.rates_at, [n * one for n in amounts])
        for index, rate in enumerate(kinetics.timing.mean(read, step, self.span)):
            if callable(kinetics.rates[index]):
                # Where a reactant is missing, a rate such as S / (S + I) may be undefined.
                for way in ways[index]:
                    rate = jnp.where(way > 0, rate, 0)
                bad_rates[index] = jnp.where(rate < jnp.inf, jnp.minimum(rate, 0), jnp.nan)
            first, *others = ways[index] or [1 / one]
            rate = self._with_partners(rate, *others)
            expected.append(rate * (kinetics.time_step * self.span) * first)
        return Stage(amounts, expected, bad_rates)

    def _with_partners(self, value: Array, *partners: Array) -> Array:
        """Each further reactant counts by its density."""
        return functools.reduce(lambda v, n: v * (n * self.density_of_one), partners, value)


def _ways(reaction: Stoichiometry, amounts: Sequence[Array]) -> list[Array]:
    """To choose each of its reactant particles."""
    return [jnp.maximum(amounts[s] - before, 0) for s, before in reaction.particles]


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
