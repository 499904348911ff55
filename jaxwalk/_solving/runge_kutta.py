"""Explicit Runge-Kutta steps in continuous time, and their adjoint.

One low-storage recurrence serves two families. With f the slope at `values + D`, a stage is

    V = momentum V + restoring D + length (current f + initial f0),    D += weight V.

Formula 0 is Carpenter and Kennedy's (1994), of fourth order in five stages. Formula s >= 3 is the
Runge-Kutta-Chebyshev one of s stages (Sommeijer, Shampine and Verwer, 1997), of second order, which
is stable for steps that grow as s squared.
"""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._chain.stencil import Stencil
from .adjoint import rewind, slope_pulled_back
from .derivatives import bounded_loop
from .field import Amounts, Density, Field, State, added
from .method import AbstractMethod, Span

FOURTH_ORDER, FOURTH_ORDER_STAGES, MOST_STAGES = 0, 5, 128
# The longest stable step, times the spectral radius.
FOURTH_ORDER_REACH, LONGEST_REACH = 4.0, (MOST_STAGES**2 - 1) / 1.54
_DAMPING = 2 / 13
_CHECKPOINTS = 32


class Stage(NamedTuple):
    momentum: Array
    restoring: Array
    current: Array
    initial: Array
    weight: Array
    time: Array  # at which it takes the slope, as a part of the step


class Step(NamedTuple):
    """`first` and `last` are the times that rates see. They keep clear of a break's rounding."""

    first: Array
    last: Array
    length: Array
    formula: Array

    @property
    def stages(self) -> Array:
        return jnp.where(self.formula == FOURTH_ORDER, FOURTH_ORDER_STAGES, self.formula)

    def stage(self, index: Array | int) -> Stage:
        stage = Stage(*jnp.asarray(_tableaux(), self.length.dtype)[self.formula, index])
        return stage._replace(
            current=stage.current * self.length,
            initial=stage.initial * self.length,
            time=self.first + stage.time * (self.last - self.first),
        )

    def half(self, index: Array, stiffness: Array) -> "Step":
        """The first or the second, in the same family."""
        middle, length = (self.first + self.last) / 2, self.length / 2
        return Step(
            jnp.where(index == 0, self.first, middle),
            jnp.where(index == 0, middle, self.last),
            length,
            jnp.where(self.formula == FOURTH_ORDER, FOURTH_ORDER, stages_for(length * stiffness)),
        )


def stages_for(reach: Array) -> Array:
    """The fewest Chebyshev stages that are stable for this step times the spectral radius."""
    return jnp.ceil(jnp.sqrt(1 + 1.54 * reach)).clip(3, MOST_STAGES).astype(jnp.int32)


def increment(field: Field, values: Sequence[Array], slope: Amounts, step: Step) -> Amounts:
    """What one step adds, given the slope at its start."""
    return _stages(field, values, slope, step, None)[0]


def stepped(field: Field, state: State, step: Step) -> State:
    values = state.amounts.values
    more = increment(field, values, field.slope(values, step.first), step)
    densities = tuple(map(Density.plus, state.densities, more.values))
    return State(densities, added(state.lost, more.lost), state.fault)


class Replay(AbstractMethod):
    """The steps that error control chose, taken again for their derivatives."""

    most: int = eqx.field(static=True)
    steps: Step
    name: ClassVar[str] = "adaptive"

    def run(self, field: Field, state: State, span: Span) -> tuple[State, None]:
        return lax.fori_loop(*span, lambda k, now: stepped(field, now, self._at(k)), state), None

    def pull_back(
        self, field: Field, first: Amounts, span: Span, notes: None, adjoint: Amounts, sums: Field
    ) -> tuple[Field, Amounts]:
        def advance(index: Array, values: tuple) -> tuple:
            return stepped(field, field.state(values), self._at(span[0] + index)).amounts.values

        def undo(index: Array, values: tuple, carry: tuple) -> tuple:
            return _undone(field, values, self._at(span[0] + index), *carry)

        record = tuple(jnp.zeros((MOST_STAGES, len(u)), u.dtype) for u in first.values)
        carry, count = (record, adjoint, sums), span[1] - span[0]
        _, adjoint, sums = rewind(advance, undo, first.values, carry, count, _CHECKPOINTS)
        return sums, adjoint

    def plain_step(self, field: Field, amounts: Amounts, step: Array) -> Amounts:
        own = self._at(step)
        initial, zeros = field.slope(amounts.values, own.first), _times(0, amounts)

        def one_stage(carry: tuple, index: Array) -> tuple:
            (velocity, offset), stage = carry, own.stage(index)
            slope = field.slope(added(amounts.values, offset.values), stage.time)
            velocity = _velocity(stage, velocity, offset, slope, initial)
            return velocity, _plus(offset, stage.weight, velocity)

        span = jnp.int32(0), own.stages
        return _plus(amounts, 1, bounded_loop(span, MOST_STAGES, one_stage, (zeros, zeros))[1])

    def _at(self, index: Array) -> Step:
        return jax.tree.map(lambda each: each[index], self.steps)


def _stages(
    field: Field, values: Sequence[Array], initial: Amounts, step: Step, record: tuple | None
) -> tuple[Amounts, tuple | None]:
    """The increment; and `record`, if there is one, with each stage's D in its row."""
    # The moves act on D apart from the values, so that D counts even far below their rounding.
    stencils = field.about(values)

    def one_stage(index: Array, carry: tuple) -> tuple:
        (velocity, (buffers, lost), record), stage = carry, step.stage(index)
        offsets = tuple(map(Stencil.read, stencils, buffers))
        moves = list(map(Stencil.change, stencils, buffers))
        slope = field.slope(added(values, offsets), stage.time, moves)
        velocity = _velocity(stage, velocity, Amounts(offsets, lost), slope, initial)
        velocity = lax.optimization_barrier(velocity)
        record = record and tuple(r.at[index].set(d) for r, d in zip(record, offsets, strict=True))
        return velocity, _plus(Amounts(buffers, lost), stage.weight, padded(velocity)), record

    def padded(amounts: Amounts) -> Amounts:
        return amounts._replace(values=tuple(map(Stencil.pad, stencils, amounts.values)))

    opening = step.stage(0)
    velocity = _times(opening.initial, initial)
    carry = velocity, padded(_times(opening.weight, velocity)), record
    _, (buffers, lost), record = lax.fori_loop(1, step.stages, one_stage, carry)
    return Amounts(tuple(map(Stencil.read, stencils, buffers)), lost), record


def _undone(
    field: Field, values: tuple, step: Step, record: tuple, adjoint: Amounts, sums: Field
) -> tuple:
    """The recurrence transposed. Row 0 of `record` stays zero, as D is before the first stage."""
    record = _stages(field, values, field.slope(values, step.first), step, record)[1] or ()
    backward = [stencil.transposed() for stencil in field.stencils]

    def undo_stage(done: Array, carry: tuple) -> tuple:
        by_velocity, by_offset, by_initial, by_values, sums = carry
        index = step.stages - 1 - done
        stage = step.stage(index)
        by_velocity = _plus(by_velocity, stage.weight, by_offset)
        by_initial = _plus(by_initial, stage.initial, by_velocity)
        by_slope = _plus(_times(stage.current, by_velocity), index == 0, by_initial)
        here = added(values, [rows[index] for rows in record])
        sums, pulled = slope_pulled_back(field, backward, here, stage.time, by_slope, sums)
        by_offset = _plus(by_offset, stage.restoring, by_velocity)
        by_offset = by_offset._replace(values=added(by_offset.values, pulled))
        by_velocity = _times(stage.momentum, by_velocity)
        return by_velocity, by_offset, by_initial, added(by_values, pulled), sums

    zeros = jax.tree.map(jnp.zeros_like, adjoint)
    carry = zeros, adjoint, zeros, adjoint.values, sums
    *_, by_values, sums = lax.fori_loop(0, step.stages, undo_stage, carry)
    return record, adjoint._replace(values=by_values), sums


def _velocity(stage: Stage, *parts: Amounts) -> Amounts:
    def combined(velocity: Array, offset: Array, slope: Array, initial: Array) -> Array:
        pushed = stage.current * slope + stage.initial * initial
        return stage.momentum * velocity + (stage.restoring * offset + pushed)

    return jax.tree.map(combined, *parts)


def _times(factor: Array | int, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def _plus(first: PyTree, factor: Array | int, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a + factor * b, first, second)


@functools.cache
def _tableaux() -> np.ndarray:
    """By formula and stage, the fields of a `Stage` for a step of unit length."""
    table = np.zeros((MOST_STAGES + 1, MOST_STAGES, len(Stage._fields)))
    table[FOURTH_ORDER, :FOURTH_ORDER_STAGES, :5] = [
        (0, 0, 0, 1, 1432997174477 / 9575080441755),
        (-567301805773 / 1357537059087, 0, 1, 0, 5161836677717 / 13612068292357),
        (-2404267990393 / 2016746695238, 0, 1, 0, 1720146321549 / 2090206949498),
        (-3550918686646 / 2091501179385, 0, 1, 0, 3134564353537 / 4481467310338),
        (-1275806237668 / 842570457699, 0, 1, 0, 2277821191437 / 14882151754819),
    ]
    for stages in range(3, MOST_STAGES + 1):
        table[stages, :stages, :5] = _chebyshev(stages)
    # A stage's time is its D where the slope is one.
    velocity = np.zeros(len(table))
    for index in range(MOST_STAGES - 1):
        momentum, restoring, current, initial, weight, time = table[:, index].T
        velocity = momentum * velocity + restoring * time + current + initial
        table[:, index + 1, -1] = time + weight * velocity
    return table


def _chebyshev(stages: int) -> np.ndarray:
    centre, degree = 1 + _DAMPING / stages**2, np.arange(stages + 1)
    angle = np.arccosh(centre)
    # Chebyshev's polynomials at the centre, and their first two derivatives.
    value, first = np.cosh(degree * angle), degree * np.sinh(degree * angle) / np.sinh(angle)
    second = (degree**2 * value - centre * first) / (centre**2 - 1)
    scale = second[degree.clip(2)] / first[degree.clip(2)] ** 2
    stretch = first[-1] / second[-1]
    ratio, momentum = 2 * scale[2:] / scale[1:-1], scale[2:] / scale[:-2]
    current = ratio * stretch
    initial = -current * (1 - scale[1:-1] * value[1:-1])
    later = momentum, ratio * centre - momentum - 1, current, initial, np.ones(stages - 1)
    return np.vstack([(0, 0, 0, scale[1] * stretch, 1), np.transpose(later)])
