"""A stencil applied step by step.

The tangent is a second stencil run beside the first, and its transpose is a backward sweep that
keeps about 2 sqrt(steps) densities.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._chain.stencil import Stencil
from .._support.platforms import loop
from .method import AbstractMethod, Density, Inputs

T = TypeVar("T")

# The steps whose changes are summed apart from the density, so that they outgrow its rounding.
_STRETCH = 512


class Stepping(AbstractMethod):
    most: int = eqx.field(static=True)

    def run(self, stencil: Stencil, density: Density, count: Array) -> tuple[Density, None]:
        def stretch(_: Array, steps: Array, density: Density) -> Density:
            base, about_base, offsets = rebased(stencil, density, steps)
            return Density.summing(base, _repeat(about_base, offsets, steps))

        return in_stretches(count, stretch, density), None

    def push_forward(
        self, stencil: Stencil, values: Array, count: Array, notes: None, tangents: Inputs
    ) -> Array:
        perturbation = stencil.with_coefficients(tangents[0])
        linear = perturbation.with_source(None)

        def stretch(_: Array, steps: Array, state: tuple[Density, Array]) -> tuple[Density, Array]:
            density, tangent = state
            base, about_base, offsets = rebased(stencil, density, steps)
            forced = stencil.with_source(perturbation.change(stencil.pad(base)))

            def step(_: Array, source: tuple, target: tuple, active: Any) -> tuple:
                pushed = forced.step(source[1], active) + jnp.where(
                    active, linear.change(source[0]), 0
                )
                moved = about_base.step(source[0], active)
                return stencil.write(moved, target[0]), stencil.write(pushed, target[1])

            first = stencil.pad(offsets), stencil.pad(tangent)
            offsets, tangent = map(stencil.read, alternate(step, first, steps))
            return Density.summing(base, offsets), tangent

        return in_stretches(count, stretch, (Density.of(values), tangents[1]))[1]

    def pull_back(
        self, stencil: Stencil, values: Array, count: Array, notes: None, cotangent: Array
    ) -> Inputs:
        blocks, block = blocks_for(self.most)
        used = (count + block - 1) // block
        backward, padded = stencil.transposed(), stencil.pad(cotangent)
        stride = len(padded)

        def checkpoint(index: Array, state: tuple[Array, Density]) -> tuple[Array, Density]:
            density, _ = self.run(stencil, state[1], jnp.asarray(block))
            return state[0].at[index].set(density.values), density

        saved = jnp.broadcast_to(values, (blocks, len(values)))
        saved, _ = lax.fori_loop(1, used, checkpoint, (saved, Density.of(values)))

        def record(pair: Array, history: tuple) -> tuple:
            """The values before each even step and each odd one, end to end in two buffers."""
            (even, odd), at = history, pair * stride
            odd = stencil.write(stencil.step(even, at=at), odd, at)
            return stencil.write(stencil.step(odd, at=at), even, at + stride), odd

        def undo_block(done: Array, state: tuple) -> tuple:
            (even, odd), *swept = state
            first = (used - 1 - done) * block
            pairs = (jnp.minimum(block, count - first) + 1) // 2
            even, odd = loop(0, pairs, record, (stencil.write(saved[first // block], even), odd))

            def undo_pair(undone: Array, swept: list) -> list:
                after_even, after_odd, sums = swept
                pair = pairs - 1 - undone
                left = count - first - 2 * pair  # steps from this pair to the end
                after_odd = backward.write(backward.step(after_even, left > 2), after_odd)
                after_even = backward.write(backward.step(after_odd, left > 1), after_even)
                by_even = stencil.read(after_even)
                by_odd = jnp.where(left > 1, stencil.read(after_odd), 0)
                factors = stencil.factors(even, pair * stride), stencil.factors(odd, pair * stride)
                sums = [
                    s + (by_even * e + by_odd * o) for s, e, o in zip(sums, *factors, strict=True)
                ]
                return [after_even, after_odd, sums]

            return (even, odd), *loop(0, pairs, undo_pair, swept)

        history = jnp.zeros((block // 2 + 1) * stride, padded.dtype)
        zeros = list(map(jnp.zeros_like, stencil.coefficients))
        _, after_first, _, sums = lax.fori_loop(
            0, used, undo_block, ((history,) * 2, padded, padded, zeros)
        )
        return sums, backward.step(after_first, count > 0)


def blocks_for(most: int) -> tuple[int, int]:
    """How many blocks of steps, and their even length, each about the square root of `most`."""
    block = 2 * math.ceil(math.sqrt(max(most, 1)) / 2)
    return math.ceil(max(most, 1) / block), block


def rebased(
    stencil: Stencil, density: Density, steps: Array, change: Array | None = None
) -> tuple[Array, Stencil, Array]:
    """A base that holds still for `steps`, the stencil of the offsets from it, and those offsets.

    A cell that changes slowly is its own base, so that an increment far below its rounding still
    counts. One that changes fast has none, and keeps its relative precision as it falls.
    """
    values, remainder = density
    change = stencil.change(stencil.pad(values)) if change is None else change
    base = jnp.where(2 * steps * abs(change) < abs(values), values, 0)
    return base, stencil.with_source(stencil.change(stencil.pad(base))), values - base + remainder


def alternate(step: Callable[[Array, T, T, Any], T], buffers: T, count: Array) -> T:
    """`count` of `step(index, source, target, active)`. Two buffers take turns, uncopied."""

    def two_steps(pair: Array, both: tuple[T, T]) -> tuple[T, T]:
        odd = step(2 * pair, both[0], both[1], True)
        return step(2 * pair + 1, odd, both[0], 2 * pair + 1 < count), odd

    return loop(0, (count + 1) // 2, two_steps, (buffers, buffers))[0]


def _repeat(stencil: Stencil, values: Array, count: Array) -> Array:
    def step(_: Array, source: Array, target: Array, active: Any) -> Array:
        return stencil.write(stencil.step(source, active), target)

    return stencil.read(alternate(step, stencil.pad(values), count))


def in_stretches(count: Array, stretch: Callable[[Array, Array, T], T], state: T) -> T:
    """Calls `stretch(steps done, steps to take, state)`."""

    def one(index: Array, state: T) -> T:
        return stretch(index * _STRETCH, jnp.minimum(count - index * _STRETCH, _STRETCH), state)

    return lax.fori_loop(0, (count - 1) // _STRETCH + 1, one, state)
