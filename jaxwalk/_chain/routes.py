"""Where moves lead.

Values by move are `(slots, cells)` arrays: each cell has the same number of slots, and each slot
holds one move out of it. Every move has an opposite that leads back, perhaps with probability
zero, so what arrives at a cell can be gathered and nothing is ever scattered.
"""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32, Shaped

from .._support.tracing import is_traced
from .._support.types import Numbers

# XLA loops best over a separate array for each slot, but with many it compiles for minutes.
MOST_SEPARATE_SLOTS = 32
# From so many entries, a table is worth the kernels that save its padding; and several threads.
WORTH_SPILLING, LARGE_TABLE = 20_000, 300_000
# A listed move costs about as much as this many entries of a slot.
_COST_OF_LISTED = 4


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

    def joined(self, pieces: Sequence[Array]) -> Shaped[Array, "slots cells"]:
        """The inverse of `split`."""
        return jnp.vstack(pieces)

    def origins(self, values: Shaped[Array, " cells"], pieces: int) -> list[Array]:
        """For each piece, the value at the near end of its moves."""
        return [values] * pieces

    def summed(self, pieces: Sequence[Array]) -> Shaped[Array, " cells"]:
        """Over each cell's moves. Arrays by cell may follow the pieces, and are added too."""
        first, *others = (piece.sum(axis=0) if piece.ndim > 1 else piece for piece in pieces)
        return sum(others, first)

    def compacted(self) -> "AbstractRoutes":
        """The same routes, in the pieces that are fastest. These need not be whole slots."""
        return self


class Shifts(AbstractRoutes):
    """Slot s leads from cell i to cell i + offsets[s]. Slots 2k and 2k + 1 are opposites."""

    offsets: tuple[int, ...] = eqx.field(static=True)

    @property
    def halo(self) -> int:
        return max(map(abs, self.offsets), default=0)

    def opposite(self, values: Array) -> Array:
        padded, cells = jnp.pad(values, [(0, 0), (self.halo,) * 2]), values.shape[1]
        firsts = enumerate(self.halo + offset for offset in self.offsets)
        return jnp.stack([padded[slot ^ 1, first : first + cells] for slot, first in firsts])

    def arrivals(self, leaving: Sequence[Array]) -> Array:
        zero, cells = jnp.zeros((), leaving[0].dtype), len(leaving[0])
        shifts = enumerate(max(-cells, min(offset, cells)) for offset in self.offsets)
        first, *others = (lax.pad(leaving[slot ^ 1], zero, [(-by, by, 0)]) for slot, by in shifts)
        return sum(others, first)

    def destinations(self, padded: Array, first: Array | int, cells: int) -> Sequence[Array]:
        return [window(padded, first + offset, cells) for offset in self.offsets]

    def far_cells(self, cells: int) -> np.ndarray:
        return np.add.outer(self.offsets, np.arange(cells)).clip(0, cells - 1).astype(np.int32)


class Table(AbstractRoutes):
    """Each cell lists its own moves. An unused slot is its own opposite."""

    targets: Int32[Array, "slots cells"]
    back: Int32[Array, "slots cells"]  # the flat index of the opposite move
    # The slots that many cells use come first. `spill` has the slot, cell and target of each move
    # in the others, and is padded with moves from the last cell to itself, in no slot.
    busy_slots: int | None = eqx.field(static=True, default=None)
    spill: Int32[Array, "3 spilled"] | None = None

    @classmethod
    def of(cls, back: Numbers) -> "Table":
        slots, count = back.shape
        targets = back % count
        if back.size < WORTH_SPILLING or is_traced(back):
            return cls(*jax.device_put((targets, back)))
        used = np.asarray(targets) != np.arange(count, dtype=np.int32)
        busy = 1 + int(np.flatnonzero(_COST_OF_LISTED * used.sum(axis=1) > count).max(initial=0))
        cell, slot = np.nonzero(used[busy:].T)
        # In round numbers, so that similar fields share their compiled code.
        unit = count // 32 + 1
        spill = _idle_moves(slots, count, (len(cell) // unit + 1) * unit)
        spill[:, : len(cell)] = busy + slot, cell, np.asarray(targets)[busy + slot, cell]
        targets, back, spill = jax.device_put((targets, back, spill))
        return cls(targets, jnp.asarray(back), busy, spill)

    @property
    def is_large(self) -> bool:
        return self.targets.size >= LARGE_TABLE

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
        return [_take(padded, piece) for piece in _in_pieces(first + self.targets)]

    def far_cells(self, cells: int) -> np.ndarray:
        return np.asarray(self.targets)

    def split(self, values: Array) -> list[Array]:
        return _in_pieces(values)

    def compacted(self) -> "Table":
        if self.spill is None and not self.is_large:
            return self
        slots, count = self.targets.shape
        spill = jnp.asarray(_idle_moves(slots, count, 8)) if self.spill is None else self.spill
        return HybridTable(self.targets, self.back, self.busy_slots or slots, spill)


class HybridTable(Table):
    """Its first piece is the list of spilled moves, and the others are the busy slots.

    This is the hybrid ELL and COO format of sparse matrices (Bell and Garland, 2009). Adding the
    list also ends a kernel. So XLA gives the slots' sum to all its threads, which it never does
    for a kernel that writes into part of a buffer.
    """

    def destinations(self, padded: Array, first: Array | int, cells: int) -> Sequence[Array]:
        pieces = first + self._spilled[2], *_in_pieces(first + self.targets[: self.busy_slots])
        return [_take(padded, piece) for piece in pieces]

    def split(self, values: Array) -> list[Array]:
        listed = jnp.asarray(values).at[self._spilled[:2]].get(mode="fill", fill_value=0)
        return [listed, *_in_pieces(values[: self.busy_slots])]

    def joined(self, pieces: Sequence[Array]) -> Array:
        busy = jnp.vstack(pieces[1:])
        whole = jnp.pad(busy, [(0, len(self.targets) - len(busy)), (0, 0)])
        return whole.at[self._spilled[:2]].add(pieces[0], mode="drop")

    def origins(self, values: Array, pieces: int) -> list[Array]:
        return [_take(values, self._spilled[1]), *[values] * (pieces - 1)]

    def summed(self, pieces: Sequence[Array]) -> Array:
        by_cell = super().summed(pieces[1:]).at[self._spilled[1]]
        return by_cell.add(
            pieces[0],
            indices_are_sorted=True,
            mode="promise_in_bounds",
            wrap_negative_indices=False,
        )

    @property
    def _spilled(self) -> tuple[Array, ...]:
        assert self.spill is not None
        return tuple(self.spill)


def _in_pieces(values: Array) -> list[Array]:
    return [values] if len(values) > MOST_SEPARATE_SLOTS else list(values)


def _idle_moves(slots: int, cells: int, count: int) -> np.ndarray:
    return np.repeat(np.array([[slots], [cells - 1], [cells - 1]], np.int32), count, axis=1)


def window(values: Array, first: Array | int, length: int) -> Array:
    return lax.dynamic_slice(values, (first,), (length,), allow_negative_indices=False)


@jax.jit  # Indexing is slow to trace, and a step does it for each slot.
def _take(values: Array, indices: Array) -> Array:
    return (
        jnp.asarray(values).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
