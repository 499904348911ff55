"""A system's reactions, cell by cell, as both engines apply them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._chain.cells import Cells
from .faults import BAD_RATE, TOO_LONG, Fault
from .system import System

# A step may take every particle, and rounding must not call that more.
LARGEST_CHANCE = 1 + 1e-5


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


class Kinetics(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)
    stoichiometries: tuple[Stoichiometry, ...] = eqx.field(static=True)
    rates: tuple[Any, ...]  # numbers, arrays by cell, or the users' functions
    # Where all of a reaction's species are inside their masks; None for everywhere.
    allowed: tuple[Bool[Array, " cells"] | None, ...]
    cells: Cells
    time_step: Float[Array, ""]

    @classmethod
    def of(cls, system: System, time_step: Array) -> "Kinetics":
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
            rates.append(rate if callable(rate) or rate.ndim == 0 else cells.average(rate))
            masks = [system.species[n].problem.mask for n in reaction.reactants | reaction.products]
            masks = [mask for mask in masks if mask is not None]
            allowed.append(cells.pick(jnp.stack(masks).all(axis=0)) if masks else None)
        return cls(
            system.names, tuple(stoichiometries), tuple(rates), tuple(allowed), cells, time_step
        )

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

    def turnover(self, events: Sequence[Array], species: int) -> list[dict[int, Array]]:
        """What each reaction takes of a species; and what each adds to it by its own presence."""
        own = [
            (r, stoichiometry.change[species])
            for r, stoichiometry in enumerate(self.stoichiometries)
            if stoichiometry.takes[species]
        ]
        sides = [{r: events[r] * abs(by) for r, by in own if by * sign > 0} for sign in (-1, 1)]
        return [side for side in sides if side]

    def inspect(
        self,
        fault: Fault,
        step: Array,
        amounts: Sequence[Array],
        events: Sequence[Array],
        bad_rates: dict[int, Array],
        limit: Any,
    ) -> Fault:
        """`bad_rates` is zero where a rate is fine. `limit` bounds a species' relative change."""
        for index, rate in bad_rates.items():
            lowest = rate.min()
            fault = fault.noting(lowest != 0, BAD_RATE, index, step, lowest)
        for species, amount in enumerate(amounts):
            per_amount = jnp.where(amount > 0, amount, jnp.inf)
            for parts in self.turnover(events, species):
                chance = jnp.max(sum(parts.values()) / per_amount)
                worst = jnp.stack([(p / per_amount).max() for p in parts.values()]).argmax()
                fault = fault.noting(
                    chance > limit, TOO_LONG, jnp.array(list(parts))[worst], step, chance
                )
        return fault
