"""Local error control: how long the next step is, and by which formula."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .runge_kutta import (
    FOURTH_ORDER,
    FOURTH_ORDER_REACH,
    FOURTH_ORDER_STAGES,
    LONGEST_REACH,
    Step,
    stages_for,
)

# A site is weighed against itself down to this part of the peak, for a thin tail pulls a front; and
# a species that dies away, down to this part of the most that it has been.
_TAIL, _SPENT = 1e-3, 1e-9
# At the same local error, second order takes more steps and so errs more in the end.
_CHEBYSHEV_HANDICAP = 1.7


class Controller(NamedTuple):
    """Tuples are by species."""

    tolerance: Array
    proposed: Array  # the next length by the fourth-order formula, and by Chebyshev's
    margin: Array  # on the stiffness, whose bound may have been too low for a step that failed
    largest: tuple[Array, ...]
    # Newton's divided differences of the steps so far, and the last two lengths.
    secants: tuple[Array, ...]
    bends: tuple[Array, ...]
    lengths: Array

    @classmethod
    def start(
        cls, tolerance: Array, values: Sequence[Array], slope: tuple[Array, ...], length: Array
    ) -> "Controller":
        largest, zeros = tuple(abs(u).max() for u in values), tuple(0 * u for u in values)
        proposed = jnp.stack([length, length / 3])
        return cls(tolerance, proposed, jnp.ones(()), largest, slope, zeros, jnp.zeros(2))

    def following(self, time_scale: Array) -> Array:
        """The lengths at which the two families follow an exponential within the tolerance."""
        parts = (240 * self.tolerance) ** (1 / 4), (15 * self.tolerance) ** (1 / 3)
        return jnp.stack(parts) * time_scale

    def cheaper(self, stiffness: Array, longest: Array) -> tuple[Array, Array]:
        """The next length, and whether it is for Chebyshev's formula."""
        stable = jnp.array([FOURTH_ORDER_REACH, LONGEST_REACH]) / stiffness
        fourth, second = jnp.minimum(jnp.minimum(self.proposed, stable), longest)
        work = _CHEBYSHEV_HANDICAP * stages_for(second * stiffness) * fourth
        chebyshev = work < FOURTH_ORDER_STAGES * second
        return jnp.where(chebyshev, second, fourth), chebyshev

    def judge(
        self,
        step: Step,
        changes: Sequence[Array],
        after: Sequence[Array],
        slopes: tuple[Sequence[Array], Sequence[Array]],
        forced: Array,
    ) -> tuple[Array, "Controller"]:
        """Whether to keep the step, from two estimates of h^3 u''' / 12.

        The trapezoidal rule's defect needs no history, but stiff rounding errors swamp it. The
        third divided difference is free of those. Their difference is of one order higher.
        """
        h, (last, before_last) = step.length, self.lengths
        secants = tuple(change / h for change in changes)
        bends = tuple(
            (a - b) * (h / (h + last)) for a, b in zip(secants, self.secants, strict=True)
        )
        # Bends are kept times their step's length, which holds them in float32's range.
        rescale = h / jnp.where(last > 0, last, h)
        largest, norms = [], []
        for k, values in enumerate(after):
            defect = h / 2 * (slopes[0][k] + slopes[1][k]) - changes[k]
            difference = (bends[k] - rescale * self.bends[k]) * (
                h * h / (h + last + before_last) / 2
            )
            peak = abs(values).max()
            largest.append(jnp.maximum(peak, self.largest[k]))
            floor = _TAIL * peak + _SPENT * largest[k] + 1e4 * jnp.finfo(h.dtype).tiny
            weight = 1 / (abs(values) + floor)
            estimates = defect, difference, defect - difference
            norms.append(jnp.stack([(abs(each) * weight).max() for each in estimates]))
        norm = jnp.nan_to_num(jnp.stack(norms).max(axis=0) / self.tolerance, nan=jnp.inf)
        second, fourth = jnp.minimum(norm[0], norm[1]), jnp.minimum(norm[0], 0.05 * norm[2])
        is_fourth = step.formula == FOURTH_ORDER
        kept = (jnp.where(is_fourth, fourth, second) <= 1) | forced
        next_second = 0.85 * second ** (-1 / 3)
        next_fourth = jnp.where(is_fourth, 0.85 * fourth ** (-1 / 4), 3 * next_second)
        proposed = h * jnp.stack([next_fourth, next_second]).clip(0.1)
        # A step that was cut short says nothing against the longer one that was proposed.
        longest = jnp.where(kept, jnp.maximum(4 * h, self.proposed), 0.85 * h)
        proposed = jnp.minimum(proposed, longest)
        margin = jnp.where(kept, 0.1 + 0.9 * self.margin, jnp.minimum(1.2 * self.margin, 8))
        history = tuple(largest), secants, bends, jnp.stack([h, last])
        return kept, Controller(self.tolerance, proposed, margin, *chosen(kept, history, self[3:]))


def chosen(condition: Array, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
