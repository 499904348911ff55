"""Where moves lead.

Values by move are `(slots, cells)` arrays: each cell has the same number of slots, and each slot
holds one move out of it. Every move has an opposite that leads back, perhaps with probability
zero, so what arrives at a cell can be gathered and nothing is ever scattered.
"""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32, Shaped

# XLA loops best over a separate array for each slot, but with many it compiles for minutes.
MOST_SEPARATE_SLOTS = 32


class AbstractRoutes(eqx.Module):
    @property
    @abc.abstractmethod
    def halo(self) -> int:
        """The padding that `destinations` needs at each end."""

    @abc.abstractmethod
    def opposite(self, values: Shaped[Array, "slots cells"]) -> Shaped[Array, "slots cells"]:
        """For each move, the value of the move that leads back."""

    @abc.abstractmethod
    def arrivals(self, leaving: Sequence[Shaped[Array, " cells"]]) -> Shaped[Array, " cells"]:
        """The sum over all moves into each cell."""

    @abc.abstractmethod
    def destinations(self, padded: Array, first: Array | int, cells: int) -> Sequence[Array]:
        """For each slot, the value at the far end of its move. Cell 0 is `padded[first]`."""

    @abc.abstractmethod
    def far_cells(self, cells: int) -> Int32[np.ndarray, "slots cells"]:
        """On the host, the cell that each move reaches. It is any cell if the move is blocked."""

    def split(self, values: Shaped[Array, "slots cells"]) -> list[Array]:
        """In the pieces that `destinations` gives: a row each, or all rows as one."""
        return list(values)


class Shifts(AbstractRoutes):
    """Slot s leads from cell i to cell i + offsets[s]. Slots 2k and 2k + 1 are opposites."""

    offsets: tuple[int, ...] = eqx.field(static=True)

    @property
    def halo(self) -> int:
        return max(map(abs, self.offsets), default=0)

    def opposite(self, values: Array) -> Array:
        return jnp.stack(self._opposite_rows(list(values)))

    def arrivals(self, leaving: Sequence[Array]) -> Array:
        first, *others = self._opposite_rows(leaving)
        return sum(others, first)

    def destinations(self, padded: Array, first: Array | int, cells: int) -> Sequence[Array]:
        return [window(padded, first + offset, cells) for offset in self.offsets]

    def far_cells(self, cells: int) -> np.ndarray:
        return np.add.outer(self.offsets, np.arange(cells)).clip(0, cells - 1).astype(np.int32)

    def _opposite_rows(self, values: Sequence[Array]) -> list[Array]:
        zero, cells = jnp.zeros((), values[0].dtype), len(values[0])
        shifts = [max(-cells, min(offset, cells)) for offset in self.offsets]
        return [lax.pad(values[slot ^ 1], zero, [(-by, by, 0)]) for slot, by in enumerate(shifts)]


class Table(AbstractRoutes):
    """Each cell lists its own moves. An unused slot is its own opposite."""

    targets: Int32[Array, "slots cells"]
    back: Int32[Array, "slots cells"]  # the flat index of the opposite move

    @property
    def halo(self) -> int:
        # With none, XLA fuses a step into the next one's gathers and computes it for each slot.
        return 16

    def opposite(self, values: Array) -> Array:
        return _take(values.reshape(-1), self.back)

    def arrivals(self, leaving: Sequence[Array]) -> Array:
        flat = jnp.concatenate(leaving)
        first, *others = (_take(flat, row) for row in self.back)
        return sum(others, first)

    def destinations(self, padded: Array, first: Array | int, cells: int) -> Sequence[Array]:
        if len(self.targets) > MOST_SEPARATE_SLOTS:
            return [_take(padded, first + self.targets)]
        return [_take(padded, first + row) for row in self.targets]

    def far_cells(self, cells: int) -> np.ndarray:
        return np.asarray(self.targets)

    def split(self, values: Array) -> list[Array]:
        return [values] if len(values) > MOST_SEPARATE_SLOTS else list(values)


def window(values: Array, first: Array | int, length: int) -> Array:
    return lax.dynamic_slice(values, (first,), (length,), allow_negative_indices=False)


def _take(values: Array, indices: Array) -> Array:
    return (
        jnp.asarray(values).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
