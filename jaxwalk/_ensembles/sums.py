"""Exact sums over replicates, made on the device that walked them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._support import wide
from .._walking.walker import Frames

SQUARE_DIGITS = 6
# Of a batch: so many 16-bit places add up within 32 bits.
WIDEST_BATCH = 2**14
# For each saved count: its digits, their copy when they are totalled or stored, and the moments.
BYTES_PER_SUM = 2 * 4 * (wide.DIGITS + SQUARE_DIGITS) + 24


class Sums(NamedTuple):
    """Wide numbers `(digits, T, ...)`, in tuples by species. They are the same in any batches."""

    counts: PyTree
    squares: PyTree
    alive: PyTree
    absorbed: PyTree

    @classmethod
    def zeros(cls, frame: Frames) -> "Sums":
        def zeros(shapes: PyTree, digits: int) -> PyTree:
            return jax.tree.map(lambda leaf: np.zeros((digits, *leaf.shape), np.uint32), shapes)

        alive = zeros(frame.alive, wide.DIGITS)
        return cls(
            zeros(frame.counts, wide.DIGITS),
            zeros(frame.counts, SQUARE_DIGITS),
            alive,
            frame.absorbed and alive,
        )

    def plus(self, frames: Frames, wanted: Array, times: Array) -> "Sums":
        """With the `wanted` rows of `(batch, F, ...)` frames. `times` past the last are dropped."""

        def added(total: Array, columns: PyTree) -> Array:
            columns = [jnp.where(jnp.expand_dims(wanted, range(1, c.ndim)), c, 0) for c in columns]
            batch = wide.carried(
                [column.sum(axis=0, dtype=jnp.uint32) for column in columns], len(total)
            )
            return total.at[:, times].set(
                wide.add(total.at[:, times].get(mode="clip"), batch), mode="drop"
            )

        def squared(counts: Array) -> list:
            return wide.product_columns(wide.halves(counts), wide.halves(counts))

        def each(columns: PyTree, totals: PyTree, values: PyTree) -> PyTree:
            return jax.tree.map(lambda total, value: added(total, columns(value)), totals, values)

        return Sums(
            each(wide.halves, self.counts, frames.counts),
            each(squared, self.squares, frames.counts),
            each(wide.halves, self.alive, frames.alive),
            each(lambda digits: jnp.moveaxis(digits, -1, 0), self.absorbed, frames.absorbed),
        )

    def averages(self, replicates: Array) -> "Sums":
        """The means, with the variance of the counts in place of their squares'."""
        count = wide.halves(replicates)

        def variance(total: Array, squares: Array) -> Array:
            # R sum(n^2) - sum(n)^2 is formed exactly, so nothing cancels in floats.
            products = wide.product_columns(squares, count), wide.product_columns(total, total)
            spread = wide.subtract(*(wide.carried(columns, 8) for columns in products))
            return wide.to_float(spread) / replicates / replicates

        means = jax.tree.map(
            lambda total: wide.to_float(total) / replicates, self._replace(squares=None)
        )
        return means._replace(squares=jax.tree.map(variance, self.counts, self.squares))
