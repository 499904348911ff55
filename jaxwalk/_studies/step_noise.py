"""The noise that one step of a walk adds to a summary, to first order.

The summary's adjoint gives each cell and species a worth: what one more particle there adds to the
summary. Each move, birth and reaction changes the total worth, and so adds its mean count times
the square of that change to the variance. Worth is the adjoint over the cell's relative volume,
and counts are densities times that volume, so variances lack the density of one particle.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._chain.cells import Cells
from .._chain.stencil import Stencil, expectation_stencil
from .._interactions.crowding import for_each_move, newborn, newborns_moves
from .._interactions.modulation import Modulation, total
from .._interactions.transport import Transport
from .._model.model import Dynamics
from .._solving.field import Field, added, non_negative

BySpecies = Sequence[Float[Array, " cells"]]


class Outcome(NamedTuple):
    """It adds `events * effect**2` to the variance, cell by cell."""

    events: Float[Array, "... cells"]
    effect: Float[Array, "... cells"]


class StepNoise(eqx.Module):
    field: Field
    expectations: tuple[Stencil, ...]
    cells: Cells

    @classmethod
    def of(cls, dynamics: Dynamics) -> "StepNoise":
        expectations = tuple(map(expectation_stencil, dynamics.species))
        return cls(Field.of(dynamics), expectations, dynamics.species[0].cells)

    def moved(self, padded: BySpecies, step: Array) -> BySpecies:
        """The densities between a step's moves and its reactions."""
        return list(map(Stencil.step, self.field.stencils, padded))

    def reacted(self, moved: BySpecies, step: Array) -> BySpecies:
        return added(moved, self.field.interactions(moved, step))

    def before_moves(
        self, values: BySpecies, padded: Sequence[Array], step: Array
    ) -> tuple[BySpecies, list[Outcome]]:
        """The worth before the moves and births, from the padded one after; and their outcomes."""
        volumes, chances, outcomes = self.cells.volumes, self.expectations, []
        worths = list(map(Stencil.read, chances, padded))
        changes = list(map(Stencil.change, chances, padded))
        for k, stencil in enumerate(chances):
            each = list(
                map(Outcome._make, zip(stencil.pulls, stencil.factors(padded[k]), strict=False))
            )
            each += [] if stencil.gain is None else [Outcome(-stencil.gain, -worths[k])]
            outcomes += _multinomial(values[k] * volumes, each, changes[k])
            if (births := self.field.stencils[k].source) is not None:
                outcomes.append(Outcome(births * volumes, worths[k]))
        return added(worths, changes), outcomes

    def before_reactions(
        self, moved: BySpecies, worths: BySpecies, step: Array
    ) -> tuple[BySpecies, list[Outcome]]:
        """The worth before modulated moves and reactions, from the one after; and outcomes."""
        if (transport := self.field.transport) is None:
            return self._before_events(moved, worths, step)

        def carried(values: BySpecies) -> list:
            return transport.changes(transport.in_step(values, step), values)

        worths, reacting = self._before_events(added(moved, carried(moved)), worths, step)
        moving = _modulated(transport, moved, worths, step)
        return self._before(carried, moved, worths), reacting + moving

    def scattered(self, values: BySpecies) -> list[Array]:
        """The variance of each count in a random start, were its total not fixed."""
        counts, transport = [u * self.cells.volumes for u in values], self.field.transport
        for k in transport.occupants if transport else ():
            assert transport is not None
            counts[k] *= transport.vacancy([u * (s == k) for s, u in enumerate(values)])
        return counts

    def _before(self, changing: Callable, values: BySpecies, worths: BySpecies) -> BySpecies:
        """The worth before `changing(values)` is added to them."""
        volumes, (changes, by_values) = self.cells.volumes, jax.vjp(changing, tuple(values))
        (more,) = by_values(
            [None if c is None else w * volumes for c, w in zip(changes, worths, strict=True)]
        )
        return added(worths, [each / volumes for each in more])

    def _before_events(
        self, moved: BySpecies, worths: BySpecies, step: Array
    ) -> tuple[BySpecies, list[Outcome]]:
        if (kinetics := self.field.kinetics) is None:
            return worths, []
        volumes, amounts = self.cells.volumes, list(map(non_negative, moved))
        transport = self.field.transport
        free = [
            w if held is None else jnp.where(held, 0, w)
            for w, held in zip(worths, kinetics.held, strict=True)
        ]
        outcomes, rivals = [], [[] for _ in moved]
        events = kinetics.stages(amounts, step)[-1].events
        for reaction, count in zip(kinetics.stoichiometries, events, strict=True):
            first, *others = (by * w for by, w in zip(reaction.change, free, strict=True) if by)
            effect, uses = sum(others, first), reaction.uses
            if transport and (species := newborn(reaction, transport.occupants)) is not None:
                moves, vacancy = newborns_moves(transport, reaction), transport.vacancy(moved)
                outcomes += _placed(moves, count * volumes, effect, free[species], vacancy)
                continue
            if not uses:
                outcomes.append(Outcome(count * volumes, effect))
                continue
            # It is a binomial over its scarcest reactant, for which other reactions compete.
            scarcest = jnp.stack([amounts[s] / by for s, by in uses.items()]).argmin(axis=0)
            for index, (s, by) in enumerate(uses.items()):
                share = _quotient(by * count, amounts[s])
                share = jnp.where(scarcest == index, share, 0) if len(uses) > 1 else share
                rivals[s].append(Outcome(share, effect * by**-0.5))
        for amount, each in zip(amounts, rivals, strict=True):
            mean = sum((p * by for p, by in each), jnp.zeros(()))
            outcomes += _multinomial(amount * volumes, each, mean)
        return self._before(lambda u: self.field.reactions(u, step), moved, worths), outcomes


def scattering(counts: Float[Array, " cells"], worths: Float[Array, "... cells"]) -> Outcome:
    """Of a start whose fixed total is scattered at random about these counts."""
    whole = jnp.where(counts.any(), counts.sum(), 1)
    return Outcome(counts, worths - (worths * counts).sum(axis=-1, keepdims=True) / whole)


def _modulated(
    transport: Transport, values: BySpecies, worths: BySpecies, step: Array
) -> list[Outcome]:
    found, volumes, outcomes = transport.in_step(values, step), transport.cells.volumes, []
    # Movers compete for a free place as moves do for a particle, which lessens their effects alike.
    filling = jnp.zeros_like(volumes)
    for k in found.keys() & transport.occupants:
        moves, chances = transport.moving[k], found[k][0]
        sources = zip(chances.back, moves.far(values[k]), moves.far(worths[k]), strict=True)
        filling += (
            total([back * u * (worths[k] - w) for back, u, w in sources]) * transport.per_room
        )
    for k, (chances, (*_, vacancy)) in found.items():
        moves, worth, out = transport.moving[k], worths[k], chances.out
        there = moves.far(worth if vacancy is None else worth - filling / 2)
        out = out if vacancy is None else map(jnp.multiply, out, moves.far(vacancy))
        each = [Outcome(chance, w - worth) for chance, w in zip(out, there, strict=True)]
        each += [] if chances.taken is None else [Outcome(chances.taken, -worth)]
        outcomes += _multinomial(values[k] * volumes, each, total([p * by for p, by in each]))
        if chances.given is not None:
            given = jnp.where(transport.held.get(k, False), 0, chances.given)
            outcomes.append(Outcome(given * volumes * (1 if vacancy is None else vacancy), worth))
    return outcomes


def _placed(
    moves: Modulation | None, count: Array, effect: Array, worth: Array, vacancy: Array
) -> list[Outcome]:
    """Of a reaction whose newborn needs room. `effect` is as if it stayed."""
    if moves is None:
        return [Outcome(count * vacancy, effect)]
    each, stuck = for_each_move(moves)
    places = zip(moves.out, moves.far(vacancy), moves.far(worth), strict=True)
    sent = [Outcome(count * each * out * free, effect + w - worth) for out, free, w in places]
    return [*sent, Outcome(count * stuck * vacancy, effect)]


def _multinomial(trials: Array, outcomes: Sequence[Outcome], mean: Array) -> list[Outcome]:
    """From the outcomes of one trial. Effects are taken about their mean, so nothing cancels."""
    if not outcomes:
        return []
    chances = (p.sum(axis=0) if p.ndim > 1 else p for p, _ in outcomes)
    nothing = Outcome(trials * (1 - functools.reduce(jnp.add, chances)), -mean)
    return [*(Outcome(trials * p, effect - mean) for p, effect in outcomes), nothing]


def _quotient(part: Array, whole: Array) -> Array:
    """Zero where the whole is. Its derivative never squares the whole, which may be tiny."""
    size = jax.lax.stop_gradient(whole)
    filled = size > jnp.finfo(size.dtype).tiny
    size = jnp.where(filled, size, 1)
    return jnp.where(filled, (part / size) / jnp.where(filled, whole / size, 1), 0)
