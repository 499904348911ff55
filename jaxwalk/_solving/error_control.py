"""Continuous time to a tolerance on the global error.

Local error control leads a coarse run. A fine run follows it in half steps, and is the result; the
gap between the two estimates its error. If that is too large, both start again more strictly.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._interactions.faults import NONE, OVERFLOW, TICKS, TOO_STIFF, Fault
from .._interactions.kinetics import busiest, non_negative, noting_bad_rates
from .._interactions.pulses import Forcing, Pulses
from .._results.schedule import Pieces
from .field import Amounts, Density, Field, State
from .runge_kutta import FOURTH_ORDER, Step, increment, stages_for, stepped
from .step_size import Controller, chosen

MOST_STEPS, MOST_RECORDED = 2**20, 2**15
_FIRST_LOCAL_TOLERANCE, _MOST_ATTEMPTS = 0.04, 4
# A species that has died away is weighed against this part of the most that it has been.
_SPENT = 1e-6
# About as many as this go into a coarse step and its two halves.
_SLOPES = 16


class Outcome(NamedTuple):
    frames: PyTree
    # By saved time and species, as shares of the peak. No shorter steps would lessen the second.
    truncation: Array
    rounding: Array
    taken: Array  # fine steps up to each saved time
    fault: Fault
    steps: Step | None  # the fine ones, where they are recorded


class _Runs(NamedTuple):
    coarse: tuple[Density, ...]
    fine: State
    controller: Controller
    taken: Array
    blur: Array  # by species, the error from the rounding of the jumps that were found
    order: Array  # the lowest of any step so far
    steps: Step | None


def within_tolerance(
    field: Field,
    forcing: Forcing | None,
    start: State,
    pieces: Pieces,
    tolerance: Array,
    read: Callable[[State, Array], PyTree],
    recording: bool,
) -> Outcome:
    """`read(state, time)` gives a frame. With `recording`, the steps suit derivatives too."""
    course, eps = (
        _Course(field, forcing, pieces, tolerance, recording),
        jnp.finfo(tolerance.dtype).eps,
    )

    def attempt(carry: tuple) -> tuple:
        count, local, _ = carry
        outcome = course.run(start, local, read)
        room = tolerance - outcome.rounding
        excess = jnp.where(room > 0, outcome.truncation / room, 0).max()
        again = (excess > 1) & (outcome.fault.kind == NONE) & (local > eps)
        # The global error falls as the local one to a power from 2/3 to 1.
        stricter = ((0.5 / excess) ** 1.3).clip(1e-3)
        return jnp.where(again, count + 1, _MOST_ATTEMPTS), (local * stricter).clip(eps), outcome

    frames, species = pieces.ends.shape, len(start.densities)
    frame = jax.eval_shape(read, start, tolerance)
    empty = Outcome(
        jax.tree.map(lambda leaf: jnp.zeros(frames + leaf.shape, leaf.dtype), frame),
        jnp.zeros((*frames, species)),
        jnp.zeros((*frames, species)),
        jnp.zeros(frames, jnp.int32),
        start.fault,
        course.no_steps(),
    )
    first = jnp.int32(0), (_FIRST_LOCAL_TOLERANCE * tolerance).clip(eps, 1e-3), empty
    return lax.while_loop(lambda carry: carry[0] < _MOST_ATTEMPTS, attempt, first)[2]


class _Course:
    def __init__(
        self,
        field: Field,
        forcing: Forcing | None,
        pieces: Pieces,
        tolerance: Array,
        recording: bool,
    ) -> None:
        self._field, self._tolerance, self._recording = field, tolerance, recording
        self._pieces = pieces
        self._coarse = dataclasses.replace(field, absorbing=(None,) * len(field.stencils))
        self._moving = field.fastest_moves()
        self._pulses = forcing and Pulses.of(forcing, pieces.duration)
        self._eps = jnp.finfo(tolerance.dtype).eps

    def no_steps(self) -> Step | None:
        zeros = jnp.zeros(2 * MOST_RECORDED)
        return Step(zeros, zeros, zeros, zeros.astype(jnp.int32)) if self._recording else None

    def run(self, start: State, local: Array, read: Callable) -> Outcome:
        def to_next_frame(runs: _Runs, span: tuple) -> tuple[_Runs, tuple]:
            runs = lax.fori_loop(span[0], span[1], self._cross_piece, runs)
            frame = read(runs.fine, runs.taken.astype(local.dtype))
            return runs, (frame, *_errors(runs), 2 * runs.taken)

        values, ends, zero = start.amounts.values, self._pieces.ends, jnp.int32(0)
        slope = tuple(0 * u for u in values)
        controller = Controller.start(local, values, slope, self._pieces.duration / 100)
        runs = _Runs(
            start.densities,
            start,
            controller,
            zero,
            jnp.zeros(len(values)),
            zero + 4,
            self.no_steps(),
        )
        runs, (frames, truncation, rounding, taken) = lax.scan(
            to_next_frame, runs, (jnp.pad(ends, (1, 0))[:-1], ends)
        )
        return Outcome(frames, truncation, rounding, taken, runs.fine.fault, runs.steps)

    def _cross_piece(self, piece: Array, runs: _Runs) -> _Runs:
        """It is cut again at each jump that was not listed."""
        begin, length = self._pieces.begins[piece], self._pieces.lengths[piece]
        if (pulses := self._pulses) is None:
            return self._cross(begin, length, runs)
        rounding = 4 * self._eps * (begin + length)

        def to_next_jump(carry: tuple[Array, _Runs]) -> tuple[Array, _Runs]:
            done, runs = carry
            reach = pulses.jump_after(begin + done + rounding) - begin
            reach = jnp.where(reach < length - rounding, reach, length)
            after = self._cross(begin + done, reach - done, runs)
            unsure = (
                ((done > 0) | (reach < length)) * self._eps / 2 * (begin + reach) / (reach - done)
            )
            return reach, after._replace(blur=runs.blur + unsure * _gaps(after, runs.coarse))

        return lax.while_loop(lambda carry: carry[0] < length, to_next_jump, (0 * length, runs))[1]

    def _cross(self, begin: Array, length: Array, runs: _Runs) -> _Runs:
        """Time is counted from `begin`, so that the steps after a jump can be tiny."""
        clear = jnp.minimum(4 * self._eps * (begin + length), length / 2)

        def seen(elapsed: Array | int) -> Array:
            return begin + jnp.clip(elapsed, clear, length - clear)

        def one_try(carry: tuple) -> tuple:
            elapsed, slope, runs = carry
            values = [density.values for density in runs.coarse]
            reacting, growth = self._field.fastest_reactions(values, seen(elapsed))
            moving, transport = self._moving, self._field.transport
            moving += 0 if transport is None else transport.spectral_bound(values, seen(elapsed))
            stiffness = runs.controller.margin * (moving + reacting)
            longest = self._longest(runs.controller, begin + elapsed, stiffness, growth)
            h, chebyshev = runs.controller.cheaper(stiffness, longest.clip(max=length - elapsed))
            shortest = jnp.minimum(1e-3 / stiffness, self._eps * self._pieces.duration)
            shortest = jnp.fmax(shortest, 4 * self._eps * elapsed)
            forced, parts = ~(h > shortest), jnp.ceil((length - elapsed) / jnp.fmax(h, shortest))
            reached = jnp.where(parts > 1, elapsed + (length - elapsed) / parts, length)
            h = reached - elapsed
            formula = jnp.where(chebyshev, stages_for(h * stiffness), FOURTH_ORDER)
            step = Step(seen(elapsed), seen(reached), h, formula)
            kept, slope, runs = self._tried(runs, values, slope, step, forced)
            runs = lax.fori_loop(
                0, 2 * kept, lambda k, runs: self._follow(runs, k, step.half(k, stiffness)), runs
            )
            if (meter := self._field.meter) is not None:
                meter.report(step.last, _SLOPES * runs.taken, _SLOPES * (runs.taken + kept))
            runs = runs._replace(taken=runs.taken + kept)
            fault = chosen(kept, self._fault(runs, values, step, reacting), runs.fine.fault)
            runs = runs._replace(fine=runs.fine._replace(fault=fault))
            return jnp.where(kept, reached, elapsed), slope, runs

        def going(carry: tuple) -> Array:
            return (carry[0] < length) & (carry[2].fine.fault.kind == NONE)

        slope = self._coarse.slope([density.values for density in runs.coarse], seen(0))
        return lax.while_loop(going, one_try, (0 * length, slope, runs))[2]

    def _longest(
        self, controller: Controller, now: Array, stiffness: Array, growth: Array
    ) -> Array:
        """For each family. These limits are for what the local error does not show."""
        longest = jnp.full(2, jnp.inf if self._pulses is None else self._pulses.calm_after(now))
        if not self._recording:
            return longest
        # A derivative spreads, grows and turns even where the densities are at rest.
        time_scale = jnp.minimum(2 * (now + 1 / stiffness), 1 / growth)
        return jnp.fmin(longest, controller.following(time_scale))

    def _tried(
        self, runs: _Runs, values: Sequence[Array], slope: Amounts, step: Step, forced: Array
    ) -> tuple[Array, Amounts, _Runs]:
        changes = increment(self._coarse, values, slope, step).values
        coarse = tuple(map(Density.plus, runs.coarse, changes))
        after = [density.values for density in coarse]
        onward = self._coarse.slope(after, step.last)
        slopes = slope.values, onward.values
        kept, controller = runs.controller.judge(step, changes, after, slopes, forced)
        order = jnp.where(step.formula == FOURTH_ORDER, runs.order, 2)
        old = runs.coarse, slope, runs.order
        coarse, slope, order = chosen(kept, (coarse, onward, order), old)
        return kept, slope, runs._replace(coarse=coarse, controller=controller, order=order)

    def _follow(self, runs: _Runs, half: Array, step: Step) -> _Runs:
        steps, place = runs.steps, 2 * runs.taken + half
        steps = steps and jax.tree.map(lambda each, one: each.at[place].set(one), steps, step)
        return runs._replace(fine=stepped(self._field, runs.fine, step), steps=steps)

    def _fault(self, runs: _Runs, before: Sequence[Array], step: Step, reacting: Array) -> Fault:
        part, fault = step.last / self._pieces.duration, runs.fine.fault
        tick, blamed = (TICKS * part).astype(jnp.int32), 0
        if self._field.kinetics is not None:
            # A rate such as 1 - u dips below zero where u is a little off. That is no fault.
            values, leeway = list(map(non_negative, before)), 3 * self._tolerance * reacting
            events, bad_rates = self._field.kinetics.events(values, step.last, leeway)
            fault, blamed = noting_bad_rates(fault, tick, bad_rates), busiest(events)
        if (transport := self._field.transport) is not None:
            found = transport.chances(before, step.last)
            fault = transport.inspect(fault, tick, found, before, None, 3 * self._tolerance)
        sound = jnp.isfinite(jnp.stack(runs.controller.largest)).all()
        fault = fault.noting(~sound, OVERFLOW, blamed, tick)
        # The budget is shared out over the run, so that a hopeless one stops early.
        budget = MOST_RECORDED if self._recording else MOST_STEPS * part.clip(0.01)
        return fault.noting(runs.taken >= budget, TOO_STIFF, blamed, tick, runs.taken)


def _errors(runs: _Runs) -> tuple[Array, Array]:
    """Richardson's estimate, with half to spare; and the rounding that both runs share."""
    shared = jnp.finfo(runs.blur.dtype).eps * jnp.sqrt(1 + runs.taken / 2)
    return _gaps(runs, runs.coarse) / 2 ** (runs.order - 1), shared + runs.blur


def _gaps(runs: _Runs, others: Sequence[Density]) -> Array:
    """How far these are from the fine run, as shares of its peaks."""
    gaps = []
    parts = zip(others, runs.fine.densities, runs.controller.largest, strict=True)
    for (other, _), (fine, _), largest in parts:
        peak = jnp.maximum(abs(fine).max(), _SPENT * largest)
        gaps.append(abs(other - fine).max() / jnp.where(peak > 0, peak, 1))
    return jnp.stack(gaps)
