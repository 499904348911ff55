"""A system's reactions, cell by cell, as both engines apply them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._chain.cells import Cells
from .._geometry.tensor import as_device_array
from .._support.types import Numbers
from .faults import BAD_RATE, TOO_LONG, Fault
from .reaction import Rate
from .system import System
from .timing import Timing

# A step may take every particle, and rounding must not call that more.
LARGEST_CHANCE = 1 + 1e-5
# A rate such as 1 - u can dip below zero by rounding. That is no fault while it stays unseen.
_ROUNDING = 1e-7

# By reaction, for those whose rate is a function: that rate where it is bad, and elsewhere zero.
BadRates = dict[int, Array]


class Stoichiometry(NamedTuple):
    """A reaction in numbers, each by species."""

    takes: tuple[int, ...]
    change: tuple[int, ...]

    @property
    def uses(self) -> dict[int, int]:
        """How many of each species it uses up."""
        return {species: -by for species, by in enumerate(self.change) if by < 0}

    @property
    def particles(self) -> list[tuple[int, int]]:
        """Each reactant particle: its species, and how many of that came before it."""
        return [(s, before) for s, count in enumerate(self.takes) for before in range(count)]


class Stage(NamedTuple):
    """One reading of the rates, in a reaction step. The last stage's events are the step's."""

    amounts: Sequence[Array]
    events: Sequence[Array]
    bad_rates: BadRates


class Kinetics(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)
    stoichiometries: tuple[Stoichiometry, ...] = eqx.field(static=True)
    rates: tuple[Rate, ...]  # numbers, arrays by cell, or the users' functions
    # Where all of a reaction's species are inside their masks; None for everywhere.
    allowed: tuple[Bool[Array, " cells"] | None, ...]
    held: tuple[Bool[Array, " cells"] | None, ...]  # by species: where a wall sets its density
    cells: Cells
    time_step: Float[Array, ""]
    timing: Timing

    @classmethod
    def of(cls, system: System) -> "Kinetics":
        cells, stoichiometries, rates, allowed = system.chains[0].transitions.cells, [], [], []
        for reaction in system.reactions:
            takes, leaves = (
                [side.get(name, 0) for name in system.names]
                for side in (reaction.reactants, reaction.products)
            )
            stoichiometries.append(
                Stoichiometry(
                    tuple(takes), tuple(b - a for a, b in zip(takes, leaves, strict=True))
                )
            )
            rate = reaction.rate
            by_site = isinstance(rate, Numbers) and rate.ndim
            rates.append(cells.average(jnp.asarray(rate)) if by_site else rate)
            masks = [system.species[n].problem.mask for n in reaction.reactants | reaction.products]
            masks = [mask for mask in masks if mask is not None]
            allowed.append(cells.pick(jnp.stack(masks).all(axis=0)) if masks else None)
        held = tuple(chain.transitions.held for chain in system.chains)
        by_reaction = tuple(stoichiometries), tuple(rates), tuple(allowed)
        time_step = as_device_array(system.time_step)
        return cls(system.names, *by_reaction, held, cells, time_step, Timing.of(system))

    def rates_at(self, densities: Sequence[Array], step: Array) -> list[Array]:
        at_sites = dict(zip(self.names, map(self.cells.to_sites, densities), strict=True))
        rates = []
        for rate, allowed in zip(self.rates, self.allowed, strict=True):
            if callable(rate):
                rate = jnp.asarray(
                    rate(dict(at_sites), step * self.time_step), self.time_step.dtype
                )
                rate = self.cells.pick(rate) if rate.ndim else rate
            rates.append(rate if allowed is None else jnp.where(allowed, rate, 0))
        return rates

    def events(
        self, densities: Sequence[Array], step: Array, leeway: Array | float = _ROUNDING
    ) -> tuple[list[Array], BadRates]:
        """Each reaction's in one step, as a density, by the law of mass action."""
        events, bad_rates = [], {}
        for index, rate in enumerate(self.rates_at(densities, step)):
            stoichiometry, is_function = self.stoichiometries[index], callable(self.rates[index])
            reactants = [densities[species] for species, _ in stoichiometry.particles]
            events.append(self._mass_action(index, rate, reactants))
            if is_function:
                rate = self._defined(index, rate, reactants)
                changed = [u for u, by in zip(densities, stoichiometry.change, strict=True) if by]
                fine = events[-1] >= -leeway * functools.reduce(jnp.minimum, changed)
                negative = jnp.where(fine, 0, jnp.minimum(rate, 0))
                bad_rates[index] = jnp.where(rate < jnp.inf, negative, jnp.nan)
        return events, bad_rates

    def signed_events(self, densities: Sequence[Array], step: Array) -> list[Array]:
        """`events` for continuous time, where a stage may dip below zero.

        A reaction that uses up a negative density runs backwards, which restores it smoothly. All
        else takes that density as zero, so that nothing grows from it.
        """
        positive, events = list(map(non_negative, densities)), []
        for index, rate in enumerate(self.rates_at(positive, step)):
            stoichiometry = self.stoichiometries[index]
            own = [
                (densities if s in stoichiometry.uses else positive)[s]
                for s, _ in stoichiometry.particles
            ]
            amount = self._mass_action(index, rate, own)
            signs = [
                u < 0
                for u, (s, _) in zip(own, stoichiometry.particles, strict=True)
                if s in stoichiometry.uses
            ]
            if len(signs) > 1:
                amount = jnp.where(sum(signs) == 2, -amount, amount)
            events.append(amount)
        return events

    def _mass_action(self, index: int, rate: Array, reactants: Sequence[Array]) -> Array:
        amount = functools.reduce(jnp.multiply, reactants, self._defined(index, rate, reactants))
        return jnp.broadcast_to(amount * self.time_step, (self.cells.count,))

    def _defined(self, index: int, rate: Array, reactants: Sequence[Array]) -> Array:
        """Where a reactant is missing, a rate such as S / (S + I) may be undefined."""
        for density in reactants if callable(self.rates[index]) else ():
            rate = jnp.where((density > 0) | (abs(rate) < jnp.inf), rate, 0)
        return rate

    def changes(self, events: Sequence[Array]) -> list[Array | None]:
        """What these events add to each species; None for one that no reaction changes."""
        changes = []
        for species, held in enumerate(self.held):
            parts = list(self.contributions(events, species).values())
            change = sum(parts[1:], parts[0]) if parts else None
            changes.append(change if held is None or change is None else jnp.where(held, 0, change))
        return changes

    def stages(self, densities: Sequence[Array], step: Array) -> list[Stage]:
        """Of forward Euler, or of the explicit midpoint rule."""

        def stage(at: Sequence[Array]) -> Stage:
            return Stage(at, *self.timing.mean(functools.partial(self.events, at), step))

        first = stage(densities)
        if self.timing.order == 1:
            return [first]
        return [first, stage(self.after(densities, [each / 2 for each in first.events]))]

    def after(self, amounts: Sequence[Array], events: Sequence[Array]) -> list[Array]:
        pairs = zip(amounts, self.changes(events), strict=True)
        return [u if change is None else u + change for u, change in pairs]

    def contributions(self, events: Sequence[Array], species: int) -> dict[int, Array]:
        """What each reaction adds to one species."""
        amounts = (stoichiometry.change[species] for stoichiometry in self.stoichiometries)
        return {r: by * events[r] for r, by in enumerate(amounts) if by}

    def is_faulty(
        self, species: int, amount: Array, events: Sequence[Array], bad_rates: BadRates
    ) -> Array:
        """By cell, whether `inspect` might find a fault. This is far cheaper."""
        faulty = [rate != 0 for rate in bad_rates.values()]
        most = LARGEST_CHANCE * amount
        faulty += [sum(p.values()) > most for p in self.turnover(events, species)]
        return functools.reduce(jnp.logical_or, faulty, jnp.array(False))

    def turnover(self, events: Sequence[Array], species: int) -> list[dict[int, Array]]:
        """What each reaction takes of a species; and what each adds to it by its own presence."""
        own = [
            (r, stoichiometry.change[species])
            for r, stoichiometry in enumerate(self.stoichiometries)
            if stoichiometry.takes[species]
        ]
        sides = [{r: events[r] * abs(by) for r, by in own if by * sign > 0} for sign in (-1, 1)]
        return [side for side in sides if side]

    def largest_chance(self, amounts: Sequence[Array], events: Sequence[Array]) -> Array:
        """Of a particle's reacting, in one step."""
        chances = [
            sum(parts.values()) / jnp.where(amount > 0, amount, jnp.inf)
            for species, amount in enumerate(amounts)
            for parts in self.turnover(events, species)
        ]
        return jnp.max(functools.reduce(jnp.fmax, chances, jnp.zeros(())))

    def inspect(
        self,
        fault: Fault,
        step: Array,
        amounts: Sequence[Array],
        events: Sequence[Array],
        bad_rates: BadRates,
        leeway: float = 1,
    ) -> Fault:
        fault = noting_bad_rates(fault, step, bad_rates)
        for species, amount in enumerate(amounts):
            per_amount = jnp.where(amount > 0, amount, jnp.inf)
            for parts in self.turnover(events, species):
                chance = jnp.max(sum(parts.values()) / per_amount)
                worst = jnp.stack([(p / per_amount).max() for p in parts.values()]).argmax()
                fault = fault.noting(
                    chance > leeway * LARGEST_CHANCE,
                    TOO_LONG,
                    jnp.array(list(parts))[worst],
                    step,
                    chance,
                )
        return fault


def noting_bad_rates(fault: Fault, step: Array, bad_rates: BadRates) -> Fault:
    for index, rate in bad_rates.items():
        lowest = rate.min()
        fault = fault.noting(lowest != 0, BAD_RATE, index, step, lowest)
    return fault


def busiest(events: Sequence[Array]) -> Array:
    """The reaction to blame for an overflow."""
    return jnp.stack([each.max() for each in events]).argmax().astype(jnp.int32)


def non_negative(values: Array) -> Array:
    """Unlike jnp.maximum, it keeps the whole derivative at zero."""
    return jnp.where(values < 0, 0, values)
