"""The noise that one step of a walk adds to a summary, to first order.

The summary's adjoint gives each cell and species a worth: what one more particle there adds to the
summary. Each move, birth and reaction changes the total worth, and so adds its mean count times
the square of that change to the variance. Worth is the adjoint over the cell's relative volume,
and counts are densities times that volume, so variances lack the density of one particle.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._chain.cells import Cells
from .._chain.stencil import Stencil, expectation_stencil
from .._model.model import Dynamics
from .._solving.field import Field, added, non_negative

BySpecies = Sequence[Float[Array, " cells"]]


class Outcome(NamedTuple):
    """It adds `count * effect**2` to the variance, cell by cell."""

    count: Float[Array, "... cells"]
    effect: Float[Array, "... cells"]


class StepNoise(eqx.Module):
    field: Field
    expectations: tuple[Stencil, ...]
    cells: Cells

    @classmethod
    def of(cls, dynamics: Dynamics) -> "StepNoise":
        expectations = tuple(map(expectation_stencil, dynamics.species))
        return cls(Field.of(dynamics), expectations, dynamics.species[0].cells)

    def chances(self, values: BySpecies, step: Array) -> Sequence[Stencil]:
        """By species, this step's chances: of each move as a pull, and of removal as a loss."""
        return self.expectations

    def moved(self, padded: BySpecies, step: Array) -> BySpecies:
        """The densities between a step's moves and its reactions."""
        return list(map(Stencil.step, self.field.stencils, padded))

    def reacted(self, moved: BySpecies, step: Array) -> BySpecies:
        return added(moved, self.field.reactions(moved, step))

    def before_moves(
        self, values: BySpecies, padded: Sequence[Array], step: Array
    ) -> tuple[BySpecies, list[Outcome]]:
        """The worth before the moves and births, from the padded one after; and their outcomes."""
        volumes, chances, outcomes = self.cells.volumes, self.chances(values, step), []
        worths = list(map(Stencil.read, chances, padded))
        changes = list(map(Stencil.change, chances, padded))
        for k, stencil in enumerate(chances):
            each = list(map(Outcome, stencil.pulls, stencil.factors(padded[k])))
            each += [] if stencil.gain is None else [Outcome(-stencil.gain, -worths[k])]
            outcomes += _multinomial(values[k] * volumes, each, changes[k])
            if (births := self.field.stencils[k].source) is not None:
                outcomes.append(Outcome(births * volumes, worths[k]))
        if chances is not self.expectations:
            # Where chances depend on the densities, a particle also changes the others' moves.
            _, by_values = jax.vjp(
                lambda u: list(map(Stencil.change, self.chances(u, step), padded)), tuple(values)
            )
            (indirect,) = by_values([u * volumes for u in values])
            changes = added(changes, [each / volumes for each in indirect])
        return added(worths, changes), outcomes

    def before_reactions(
        self, moved: BySpecies, worths: BySpecies, step: Array
    ) -> tuple[BySpecies, list[Outcome]]:
        """The worth before the reactions, from the one after; and their outcomes."""
        if (kinetics := self.field.kinetics) is None:
            return worths, []
        volumes, amounts = self.cells.volumes, list(map(non_negative, moved))
        changes, by_values = jax.vjp(lambda u: self.field.reactions(u, step), tuple(moved))
        (more,) = by_values(
            [None if c is None else w * volumes for c, w in zip(changes, worths, strict=True)]
        )
        free = [
            w if held is None else jnp.where(held, 0, w)
            for w, held in zip(worths, kinetics.held, strict=True)
        ]
        outcomes, rivals = [], [[] for _ in moved]
        events = kinetics.stages(amounts, step)[-1].events
        for reaction, count in zip(kinetics.stoichiometries, events, strict=True):
            first, *others = (by * w for by, w in zip(reaction.change, free, strict=True) if by)
            effect, uses = sum(others, first), reaction.uses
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
        return added(worths, [each / volumes for each in more]), outcomes


def scattering(counts: Float[Array, " cells"], worths: Float[Array, "... cells"]) -> Outcome:
    """Of a start whose fixed total is scattered at random about these counts."""
    total = jnp.where(counts.any(), counts.sum(), 1)
    return Outcome(counts, worths - (worths * counts).sum(axis=-1, keepdims=True) / total)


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
