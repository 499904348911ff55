"""Rows of P^m: where a particle is m steps after it leaves each cell.

A row lists offsets from its own cell, so that cells with the same surroundings can share one.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from .._chain.stencil import Stencil, density_stencil, expectation_stencil
from .._chain.transitions import Transitions
from .._solving.choice import buffer_steps, leaping_cost
from .._solving.field import Density
from .._solving.leaping import Leaping
from .._solving.method import AbstractMethod
from .._solving.stepping import Stepping
from .._support.compile import compiled
from .._support.platforms import by_platform

# The offset of removal. It leads past the last cell from anywhere.
REMOVED = 2**30
# Chances below this are dropped as a sparse row grows; and below this much of its peak, from a
# row that was evolved in float32, where they are mostly rounding.
_NEGLIGIBLE, _NOISE = 2e-11, 2e-7
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Rows(NamedTuple):
    """Laid end to end."""

    offsets: np.ndarray
    chances: np.ndarray
    widths: np.ndarray


class Neighbourhoods:
    """A chain on the host, and which of its cells look alike."""

    def __init__(self, transitions: Transitions) -> None:
        self.transitions, self.count = transitions, transitions.cells.count
        moving = np.asarray(transitions.moving, float)
        absorbing = transitions.absorbing
        lost = np.zeros(self.count) if absorbing is None else np.asarray(absorbing, float)
        own = np.arange(self.count, dtype=np.int32)
        far = np.where(moving > 0, transitions.routes.far_cells(self.count), own)
        staying = (1 - moving.sum(axis=0) - lost).clip(0)
        # Each slot, then staying, then removal.
        self.chances = np.vstack([moving, staying, lost])
        self.ends = np.vstack([far, own, np.full_like(own, self.count)])

    @functools.cached_property
    def matrix(self) -> "scipy.sparse.csr_array":
        """With one more state, last, for the removed."""
        width, size = len(self.ends), self.count + 1
        parts = np.r_[self.chances.T.ravel(), 1], np.r_[self.ends.T.ravel(), self.count]
        matrix = scipy.sparse.csr_array(
            (*parts, np.r_[: width * size : width, width * self.count + 1]), (size, size)
        )
        matrix.eliminate_zeros()
        return matrix

    def signatures(self) -> Iterator[np.ndarray]:
        """For 1, 2 and more steps: hashes that are equal where the rows' offsets are."""
        far, own = self.ends[:-2], np.zeros(self.count, np.uint64)
        for row in (*self.chances, *(far - np.arange(self.count, dtype=np.int64))):
            own = _mixed(own, row.view(np.uint64))
        hashes = own
        while True:
            yield hashes
            hashes = functools.reduce(_mixed, hashes[far], own)

    def sparse_rows(self, cells: np.ndarray, stride: int) -> Rows:
        """By products with the matrix: for short strides, whose rows are narrow."""
        rows = self.matrix[cells]
        for step in range(1, stride):
            rows = rows @ self.matrix
            if step % 2 or step == stride - 1:
                rows.data[(rows.data < _NEGLIGIBLE) & (rows.indices < self.count)] = 0
                rows.eliminate_zeros()
        rows.sum_duplicates()
        widths = np.diff(rows.indptr)
        offsets = np.where(
            rows.indices < self.count, rows.indices - np.repeat(cells, widths), REMOVED
        )
        return Rows(offsets.astype(np.int32), rows.data, widths)


class Evolver:
    """Rows by solving from unit masses: for long strides."""

    def __init__(self, transitions: Transitions, stride: int) -> None:
        self._transitions, self._stride = transitions, np.int32(stride)
        most = buffer_steps(stride)
        self._method = (
            Leaping(most) if evolving_cost(transitions, stride) < stride else Stepping(most)
        )
        self._evolve = compiled(_unit_masses, split_loops=False)
        self._removed = np.zeros(transitions.cells.count)
        if transitions.absorbing is not None:
            # Stepped backwards, so that it is exactly zero where no way leads out.
            stencil = expectation_stencil(transitions).with_source(transitions.absorbing)
            self._removed = np.asarray(accumulated(stencil, stride), float).clip(0, 1)

    def rows(self, cells: np.ndarray, at_once: int) -> Rows:
        padded = np.pad(cells, (0, at_once - len(cells)), constant_values=-1).astype(np.int32)
        masses = np.asarray(self._evolve(self._transitions, self._method, padded, self._stride))[
            : len(cells)
        ]
        masses = np.where(masses > _NOISE * masses.max(axis=1, keepdims=True), masses, 0)
        removed, left = self._removed[cells], masses.sum(axis=1, dtype=float)
        chances = np.c_[
            masses * ((1 - removed) / left.clip(1e-300))[:, None], np.where(left > 0, removed, 1)
        ]
        kept = chances > 0
        offsets = np.arange(kept.shape[1], dtype=np.int32) - cells[:, None].astype(np.int32)
        offsets[:, -1] = REMOVED
        return Rows(offsets[kept], chances[kept], kept.sum(axis=1))


def evolving_cost(transitions: Transitions, stride: int) -> float:
    """Of one row, in steps."""
    return min(stride, 1.2 * leaping_cost(np.array([stride]))) if transitions.balanced else stride


def accumulated(stencil: Stencil, steps: int) -> Array:
    """What a stencil's source builds up from nothing."""
    return compiled(_from_nothing, split_loops=False)(stencil, np.int32(steps))


def _from_nothing(stencil: Stencil, steps: Array) -> Array:
    return Stepping(0).evolve(stencil, Density.of(jnp.zeros(stencil.cells)), steps)[0].values


def _unit_masses(
    transitions: Transitions, method: AbstractMethod, cells: Array, steps: Array
) -> Array:
    stencil, volumes = density_stencil(transitions).with_source(None), transitions.cells.volumes

    def row(cell: Array) -> Array:
        start = jnp.where(jnp.arange(len(volumes)) == cell, 1 / volumes, 0)
        values = method.evolve(stencil, Density.of(start), jnp.where(cell < 0, 0, steps))[0].values
        return (
            values * volumes
            if transitions.held is None
            else jnp.where(transitions.held, 0, values * volumes)
        )

    return by_platform(lambda: jax.lax.map(row, cells), lambda: jax.vmap(row)(cells))


def _mixed(hashes: np.ndarray, words: np.ndarray) -> np.ndarray:
    mixed = (hashes * _MIXER + words) * _MIXER
    return mixed ^ (mixed >> np.uint64(29))
