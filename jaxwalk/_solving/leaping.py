"""Many steps of a balanced stencil at the cost of their square root.

P^m is the sum of c_k T_k(P), where T_k are Chebyshev's polynomials and c_k is the chance that m
coin tosses end k from their start (Carne, 1985). With a Poisson number of tosses, the sum is the
limit of continuous time. Clenshaw's recurrence evaluates it, in differences, on the first step's
change; so a uniform background takes no part in the rounding.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._chain.stencil import Stencil
from .._support.checks import float_dtype
from .._support.platforms import loop
from .._support.types import Numbers
from .adjoint import stencil_sums
from .field import Amounts, Field, State
from .method import AbstractMethod, Span
from .stepping import alternate

# A leap's rounding errors are relative to the peak that it starts from. So a run goes in stages,
# and in each the peak may fall at most this far.
_MOST_FALL, _MOST_STAGES = 24.0, 48
_GROWTH = 8


class Weights(NamedTuple):
    """Entry k is the chance that the tosses end k or more from the start."""

    tails: Array
    terms: Array  # even, with a last one of zero if need be


class _Sweep(NamedTuple):
    """Undoing the recurrence: its own terms, their adjoints, and the derivatives so far."""

    sums: Array
    increments: Array
    adjoint: Array
    growth: Array
    by_first: Array
    totals: Stencil


class Leaping(AbstractMethod):
    most: int = eqx.field(static=True)
    continuous: bool = eqx.field(static=True, default=False)
    name: ClassVar[str] = "leap"

    def run(self, field: Field, state: State, span: Span) -> tuple[State, Array]:
        """The notes are the lengths of the stages."""
        (stencil,), (density,), count = field.stencils, state.densities, span[1] - span[0]
        last = min(_MOST_STAGES, self.most) - 1

        def attempt(state: tuple) -> tuple:
            before, lengths, stage, trial = state
            left = count - lengths.sum(dtype=count.dtype)
            # A short last stage would cost as much as a far longer one.
            to_the_end = (stage == last) | (left < 1.3 * trial)
            steps = jnp.where(to_the_end, left, jnp.clip(trial, 1, left)).astype(count.dtype)
            steps = jnp.minimum(steps, left)
            if field.meter is not None:
                field.meter.report(span[1] - left, span[1] - left, span[1] - left + steps)
            after = before.plus(self.change(stencil, before.values, steps))
            old, new = (abs(lax.stop_gradient(each.values)) for each in (before, after))
            kept = ~(old.max() > _MOST_FALL * new.max()) | (steps == 1) | (stage == last)
            onward = jnp.minimum(
                _first_trial(new, count - left + steps), _extrapolate(steps, old.sum(), new.sum())
            )
            trial = jnp.where(kept, onward, _extrapolate(steps, old.max(), new.max()))
            density = jax.tree.map(lambda a, b: jnp.where(kept, a, b), after, before)
            return (
                density,
                lengths.at[stage].set((steps * kept).astype(count.dtype)),
                stage + kept,
                trial,
            )

        trial = _first_trial(abs(lax.stop_gradient(density.values)), 0)
        carry = density, jnp.zeros(last + 1, count.dtype), jnp.int32(0), trial
        density, lengths, *_ = lax.while_loop(lambda carry: carry[1].sum() < count, attempt, carry)
        return state._replace(densities=(density,)), lengths

    def change(self, stencil: Stencil, values: Array, steps: Array) -> Array:
        """What one leap adds to the values."""
        sums, increments = _clenshaw(stencil, values, self._weights(steps))
        return 2 * sums - increments

    def pull_back(
        self, field: Field, first: Amounts, span: Span, notes: Array, adjoint: Amounts, sums: Field
    ) -> tuple[Field, Amounts]:
        (stencil,), (values,) = field.stencils, first.values
        stages, linear = jnp.count_nonzero(notes), stencil.with_source(None)
        backward = stencil.transposed()

        def record(stage: Array, state: tuple) -> tuple:
            values, saved = state
            sums, increments = _clenshaw(stencil, values, self._weights(notes[stage]))
            saved = saved.at[stage].set(jnp.stack([values, sums, increments]))
            return values + (2 * sums - increments), saved

        saved = jnp.zeros((len(notes), 3, len(values)), values.dtype)
        _, saved = lax.fori_loop(0, stages, record, (values, saved))

        def undo_stage(done: Array, state: tuple) -> tuple:
            (totals, cotangent), stage = state, stages - 1 - done
            (values, sums, increments), weights = saved[stage], self._weights(notes[stage])
            start = stencil.pad(values)
            first = stencil.change(start)

            # The recurrence runs backwards as well as forwards, so its terms need not be kept.
            def undo_term(done: Array, now: _Sweep, spare: _Sweep, _: object) -> _Sweep:
                weight, adjoint = weights.tails[done + 1], stencil.read(now.adjoint)
                sums = stencil.add(-stencil.read(now.increments), now.sums, spare.sums)
                lessened = -2 * linear.change(sums) - weight * first
                growth = stencil.add(2 * backward.change(now.adjoint), now.growth, spare.growth)
                return _Sweep(
                    sums,
                    stencil.add(lessened, now.increments, spare.increments),
                    stencil.add(stencil.read(growth), now.adjoint, spare.adjoint),
                    growth,
                    stencil.add(weight * adjoint, now.by_first, spare.by_first),
                    stencil_sums(now.totals, linear.derivatives(2 * adjoint, sums)),
                )

            buffers = map(stencil.pad, (sums, increments, cotangent, 2 * cotangent, 0 * values))
            swept = _Sweep(*buffers, totals=totals.with_source(None))
            *_, padded, own = alternate(undo_term, swept, weights.terms)
            product = stencil.derivatives(stencil.read(padded), start)
            totals = stencil_sums(own.with_source(totals.source), product)
            return totals, cotangent + backward.change(padded)

        totals, by_values = lax.fori_loop(0, stages, undo_stage, (*sums.stencils, *adjoint.values))
        return sums.with_stencils([totals]), adjoint._replace(values=(by_values,))

    def _weights(self, steps: Array) -> Weights:
        """By a recurrence from the far tail inwards, which is stable for both laws."""
        tosses = steps.astype(float)
        terms = jnp.asarray(terms_for(tosses), steps.dtype)
        if not self.continuous:
            terms = jnp.minimum(steps, terms + (steps - terms) % 2)

        def inwards(done: Array, state: tuple) -> tuple:
            (beyond, here, tail, tails), k = state, terms - done
            if self.continuous:
                nearer = beyond + here * (2 * k / tosses)
            else:
                nearer = beyond + beyond * (2 * k / (tosses - k + 1))
            return here, nearer, tail + here, tails.at[k].set(tail + here)

        zero = jnp.zeros_like(tosses)
        empty = jnp.zeros(int(terms_for(self.most)) + 4)
        _, centre, tail, tails = loop(0, terms, inwards, (zero, zero + 1, zero, empty))
        return Weights(tails * (2 / (centre + 2 * tail)), terms + terms % 2)


def terms_for(steps: Numbers | float) -> Numbers | float:
    """Enough that the tosses end further out with a chance below the rounding error."""
    deviations = 5.55 if float_dtype().itemsize == 4 else 8.3
    return deviations * steps**0.5 + deviations**2 / 10


def _clenshaw(stencil: Stencil, values: Array, weights: Weights) -> tuple[Array, Array]:
    """The recurrence's last sums, and their last increments."""
    first, linear = stencil.change(stencil.pad(values)), stencil.with_source(None)

    def term(done: Array, now: tuple, spare: tuple, _: object) -> tuple[Array, Array]:
        more = 2 * linear.change(now[0]) + weights.tails[weights.terms - done] * first
        increments = stencil.add(more, now[1], spare[1])
        return stencil.add(stencil.read(increments), now[0], spare[0]), increments

    zeros = stencil.pad(jnp.zeros_like(values))
    sums, increments = alternate(term, (zeros, zeros), weights.terms)
    return stencil.read(sums), stencil.read(increments)


def _first_trial(sizes: Array, elapsed: Array | int) -> Array:
    """All the way, unless the density is so sharp that spreading could take its peak too low."""
    occupied = sizes.sum() / jnp.maximum(sizes.max(), jnp.finfo(sizes.dtype).tiny)
    sharp = (occupied > 0) & (occupied * _MOST_FALL < sizes.size)
    return jnp.where(sharp, _GROWTH * jnp.maximum(occupied, elapsed), jnp.inf)


def _extrapolate(steps: Array, before: Array, after: Array) -> Array:
    """The steps in which an exponential fall like this one stays safely within the limit."""
    fall = jnp.log(before) - jnp.log(jnp.maximum(after, 1e-7 * before))
    return jnp.where(fall > 1e-4, steps * 0.7 * math.log(_MOST_FALL) / fall, jnp.inf)
