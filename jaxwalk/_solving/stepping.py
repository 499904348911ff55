"""Forward Euler, step by step, and its adjoint."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._chain.stencil import Stencil
from .._interactions.faults import NONE, OVERFLOW, Fault
from .._interactions.kinetics import busiest, non_negative
from .._interactions.transport import ROUNDING
from .._support.platforms import LONGEST_RUN, by_platform, loop
from .._support.progress import Meter
from .adjoint import pulled_back, rewind, stencil_sums
from .field import Amounts, Density, Field, State, added
from .method import AbstractMethod, Span

T = TypeVar("T")
Buffers = list[Array]  # padded, one for each species

# The steps whose changes are summed apart from the density, so that they outgrow its rounding.
_STRETCH = 512


class Stepping(AbstractMethod):
    most: int = eqx.field(static=True)
    name: ClassVar[str] = "step"

    def run(self, field: Field, state: State, span: Span) -> tuple[State, None]:
        begin, end = span

        def stretch(index: Array, before: State) -> State:
            first = begin + index * _STRETCH
            steps = jnp.minimum(end - first, _STRETCH)
            if not field.interacts:
                return _stretch(field, before, first, steps)
            # After a fault there is nothing left to compute.
            steps = jnp.where(before.fault.kind == NONE, steps, 0)
            after = _stretch(field, before, first, steps)
            sound = jnp.stack([jnp.isfinite(u).all() for u, _ in after.densities]).all()
            replayed = lax.stop_gradient((field, before))
            return after._replace(fault=_first_fault(*replayed, first, jnp.where(sound, 0, steps)))

        return lax.fori_loop(0, (end - begin - 1) // _STRETCH + 1, stretch, state), None

    def pull_back(
        self, field: Field, first: Amounts, span: Span, notes: None, adjoint: Amounts, sums: Field
    ) -> tuple[Field, Amounts]:
        """It keeps about 2 sqrt(steps) densities."""

        def in_blocks(block: int, whole: bool) -> tuple[Field, Amounts]:
            sweep = _Sweep(field, span, block, whole, adjoint)
            # `most` is rounded far up. A run that comes near it makes a few blocks twice.
            return sweep.back_to(first, sums, slots=math.ceil(0.75 * self.most / block) + 1)

        # An accelerator waits for the host in any loop whose length it does not know.
        return by_platform(
            lambda: in_blocks(2 * math.ceil(math.sqrt(self.most) / 2), False),
            lambda: in_blocks(min(LONGEST_RUN, 2 * self.most), True),
        )


def _stretch(field: Field, state: State, first: Array, steps: Array | int) -> State:
    """The steps are taken in offsets from a base that holds still.

    A cell that changes slowly is its own base, so that an increment far below its rounding still
    counts. One that changes fast has none, and keeps its relative precision as it falls.
    """
    values = state.amounts.values
    changes = added(field.moves(values), field.interactions(values, first))
    pairs = zip(values, changes, strict=True)
    bases = [jnp.where(2 * steps * abs(change) < abs(u), u, 0) for u, change in pairs]
    stencils = [stencil.staggered() for stencil in field.about(bases)]

    def step(index: Array, source: tuple, target: tuple, active: Array | bool) -> tuple:
        before, moved = (
            map(Stencil.read, stencils, source[0]),
            list(map(Stencil.step, stencils, source[0])),
        )
        if len(moved) > 1:
            # Or else each species' kernel would move all the others again.
            moved = lax.optimization_barrier(moved)
        after = added(moved, field.interactions(added(bases, moved), first + index, marking=True))
        before = list(before)
        after = [jnp.where(active, new, old) for new, old in zip(after, before, strict=True)]
        removed = field.removed(
            [jnp.where(active, u, 0) for u in added(bases, before)], first + index
        )
        return list(map(Stencil.write, stencils, after, target[0])), added(source[1], removed)

    parts = zip(stencils, state.densities, bases, strict=True)
    offsets = [stencil.pad(u - base + remainder) for stencil, (u, remainder), base in parts]
    buffers = offsets, jax.tree.map(jnp.zeros_like, state.lost)
    offsets, lost = _reporting(field.meter, first, step, buffers, steps)
    densities = tuple(map(Density.summing, bases, map(Stencil.read, stencils, offsets)))
    return State(densities, added(state.lost, lost), state.fault)


def alternate(step: Callable[[Array, T, T, Array | bool], T], buffers: T, count: Array | int) -> T:
    """`count` of `step(index, source, target, active)`. Two buffers take turns, uncopied."""

    in_pairs = isinstance(count, int) and count % 2 == 0

    def two_steps(pair: Array, both: tuple[T, T]) -> tuple[T, T]:
        odd = step(2 * pair, both[0], both[1], True)
        return step(2 * pair + 1, odd, both[0], in_pairs or 2 * pair + 1 < count), odd

    repeat = lax.fori_loop if isinstance(count, int) else loop
    return repeat(0, (count + 1) // 2, two_steps, (buffers, buffers))[0]


def _reporting(
    meter: Meter | None, first: Array, step: Callable[..., T], buffers: T, count: Array | int
) -> T:
    """`alternate`, in legs if there is a meter to report to. A branch would slow each step."""
    if meter is None:
        return alternate(step, buffers, count)

    def leg(index: Array, buffers: T) -> T:
        done = index * meter.every
        meter.report(first + done, first + done, first + jnp.minimum(done + meter.every, count))
        steps = jnp.minimum(count - done, meter.every)
        return alternate(lambda k, *others: step(done + k, *others), buffers, steps)

    return lax.fori_loop(0, -(-count // meter.every), leg, buffers)


def _first_fault(field: Field, state: State, first: Array, steps: Array) -> Fault:
    """Takes again the steps in which a NaN appeared, to find its cause."""
    kinetics, transport = field.kinetics, field.transport

    def inspect(carry: tuple) -> tuple:
        step, values, fault, blamed = carry
        values = added(values, field.moves(values))
        # This run rounds a little differently, and must not miss what the other found.
        if transport is not None:
            found = transport.in_step(values, step)
            fault = transport.inspect(fault, step, found, values, 1 + 5e-6, ROUNDING / 2)
            values = added(values, transport.changes(found, values))
        if kinetics is not None:
            values = list(map(non_negative, values))
            stages = kinetics.stages(values, step)
            for stage in stages:
                fault = kinetics.inspect(fault, step, *stage, leeway=0.999)
            values = added(values, field.changes(stages[-1].events, values))
            blamed = busiest(stages[-1].events)
        fault = fault.noting(~jnp.isfinite(jnp.stack(values)).all(), OVERFLOW, blamed, step)
        return step + 1, values, fault, blamed

    step, _, fault, blamed = lax.while_loop(
        lambda carry: (carry[0] < first + steps) & (carry[2].kind == NONE),
        inspect,
        (first, state.amounts.values, state.fault, jnp.int32(0)),
    )
    return fault.noting(steps > 0, OVERFLOW, blamed, step)


class _Sweep:
    """Blocks of steps, each recorded from its checkpoint and then undone a pair at a time.

    The adjoint that it carries is that of the values between a step's moves and its reactions. With
    `whole`, the last block is as long as the others, and its steps past the end change nothing.
    """

    def __init__(self, field: Field, span: Span, block: int, whole: bool, last: Amounts) -> None:
        self._field, (self._begin, self._end) = field, span
        self._block, self._whole, self._last = block, whole, last
        self._forward = [stencil.staggered() for stencil in field.stencils]
        self._backward = [stencil.transposed().staggered() for stencil in field.stencils]
        self._padded = list(map(Stencil.pad, field.stencils, last.values))

    def back_to(self, first: Amounts, sums: Field, slots: int) -> tuple[Field, Amounts]:
        field, block, count = self._field, self._block, self._end - self._begin

        def one_block(index: Array, values: tuple) -> tuple:
            state = _stretch(field, field.state(values), self._begin + index * block, block)
            return state.amounts.values

        # The values before each even step and each odd one, and after their moves, end to end.
        empty = [jnp.zeros((block // 2 + 1) * len(each), each.dtype) for each in self._padded]
        history = (empty, empty), ((empty, empty) if field.interacts else (None, None))
        carry = history, self._padded, self._padded, sums
        blocks = -(-count // block)
        _, adjoint, _, sums = rewind(
            one_block, self._undo_block, first.values, carry, blocks, slots
        )
        sums, adjoint = self._before_moves(first.values, adjoint, self._begin, sums)
        return sums, Amounts(tuple(adjoint), self._last.lost)

    def _undo_block(self, index: Array, values: tuple, carry: tuple) -> tuple:
        ((even, odd), moved), *swept = carry
        stencils, first = self._field.stencils, self._begin + index * self._block
        pairs = self._block // 2
        pairs = pairs if self._whole else jnp.minimum(pairs, (self._end - first + 1) // 2)

        def record(pair: Array, history: tuple) -> tuple:
            (even, odd), (after_even, after_odd) = history
            odd, after_even = self._record(even, odd, after_even, first + 2 * pair, pair, pair)
            even, after_odd = self._record(
                odd, even, after_odd, first + 2 * pair + 1, pair, pair + 1
            )
            return (even, odd), (after_even, after_odd)

        even = list(map(Stencil.write, stencils, values, even))
        history = (even, odd), (after_even, after_odd) = lax.fori_loop(
            0, pairs, record, ((even, odd), moved)
        )

        def undo_pair(undone: Array, swept: list) -> list:
            by_even, by_odd, sums = swept
            pair = pairs - 1 - undone
            step, at = first + 2 * pair, self._places(pair)
            later = self._read(even, pair + 1), after_odd and self._read(after_odd, pair)
            sums, by_odd = self._undo(by_even, by_odd, *later, step + 1, sums)
            earlier = self._read(odd, pair), after_even and self._read(after_even, pair)
            sums, by_even = self._undo(by_odd, by_even, *earlier, step, sums)
            totals, counted = [], (step < self._end if self._whole else True, step + 1 < self._end)
            for k, (stencil, total) in enumerate(zip(stencils, sums.stencils, strict=True)):
                products = [
                    stencil.derivatives(jnp.where(active, stencil.read(by[k]), 0), before[k], at[k])
                    for active, by, before in zip(
                        counted, (by_even, by_odd), (even, odd), strict=True
                    )
                ]
                totals.append(stencil_sums(total, *products))
            return [by_even, by_odd, sums.with_stencils(totals)]

        return history, *lax.fori_loop(0, pairs, undo_pair, swept)

    def _record(
        self,
        source: Buffers,
        target: Buffers,
        moved: Buffers | None,
        step: Array,
        at: Array,
        to: Array,
    ) -> tuple[Buffers, Buffers | None]:
        field, here = self._field, self._places(at)
        parts = zip(self._forward, source, here, strict=True)
        # One step of moves past the end is harmless, since its adjoint is zero.
        active = step < self._end if self._whole or moved is not None else True
        values = [stencil.step(buffer, active, at) for stencil, buffer, at in parts]
        if moved is not None:
            moved = list(map(Stencil.write, field.stencils, values, moved, here))
            values = self._read(moved, at)
            reacted = added(values, field.interactions(values, step))
            values = [
                jnp.where(step < self._end, *each) for each in zip(reacted, values, strict=True)
            ]
        return list(map(Stencil.write, field.stencils, values, target, self._places(to))), moved

    def _undo(
        self,
        source: Buffers,
        target: Buffers,
        after: list,
        moved: list | None,
        step: Array,
        sums: Field,
    ) -> tuple[Field, Buffers]:
        """From the adjoint of the next step to this one's."""
        sums, adjoint = self._before_moves(after, source, step + 1, sums)
        if moved is not None:
            adjoint = lax.optimization_barrier(adjoint)
            active = [jnp.where(step < self._end, each, 0) for each in adjoint]
            when = jnp.minimum(step, self._end - 1)
            sums, more = pulled_back(
                lambda field, values: field.interactions(values, when),
                self._field,
                moved,
                active,
                sums,
            )
            adjoint = added(adjoint, more)
        return sums, list(map(Stencil.write, self._backward, adjoint, target))

    def _before_moves(
        self, values: Sequence[Array], source: Buffers, step: Array, sums: Field
    ) -> tuple[Field, Sequence[Array]]:
        active = step < self._end
        adjoint = [
            stencil.step(b, active) for stencil, b in zip(self._backward, source, strict=True)
        ]
        if not jax.tree.leaves(self._last.lost):
            return sums, adjoint
        by_lost = jax.tree.map(lambda each: jnp.where(active, each, 0), self._last.lost)
        sums, more = pulled_back(
            functools.partial(Field.removed, step=step), self._field, values, by_lost, sums
        )
        return sums, added(adjoint, more)

    def _places(self, pair: Array) -> list[Array]:
        return [pair * len(each) for each in self._padded]

    def _read(self, history: Buffers, pair: Array) -> list[Array]:
        return list(map(Stencil.read, self._field.stencils, history, self._places(pair)))
