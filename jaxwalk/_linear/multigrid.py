"""A preconditioner: one cycle of multigrid by aggregation.

An aggregate is the strongly connected part of a small block of cells, so it never spans a wall
or a barrier. Only the coarse levels are stored; the finest is the chain's own stencil.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32
from scipy import sparse
from scipy.sparse import csgraph

from .._sampling.alias import take
from .._support.checks import float_dtype

_COARSEST, _STRONG = 500, 0.08
# Jacobi's damping; and since constant pieces are too stiff, how much a correction is enlarged.
DAMPING, _ENLARGED = 0.8, 1.5


class Transfer(NamedTuple):
    """Between a level and the next. One past the last index stands for none."""

    members: Int32[Array, "most coarse"]
    aggregate: Int32[Array, " fine"]


class Level(NamedTuple):
    """The operator x -> leak x + sum of weight (x - x at a neighbour)."""

    neighbours: Int32[Array, "most n"]
    weights: Float[Array, "most n"]
    leak: Float[Array, " n"]
    relaxation: Float[Array, " n"]

    def apply(self, x: Array) -> Array:
        return self.leak * x + (self.weights * (x - take(x, self.neighbours))).sum(axis=0)


class Multigrid(NamedTuple):
    transfers: list[Transfer]
    levels: list[Level]  # between the finest and the coarsest
    inverse: Float[Array, "n n"]

    def cycle(self, apply: Callable, relaxation: Array, residual: Array, depth: int = 0) -> Array:
        members, aggregate = self.transfers[depth]
        x = jax.lax.optimization_barrier(relaxation * residual)
        left = jax.lax.optimization_barrier(jnp.append(residual - apply(x), 0))
        coarse = take(left, members).sum(axis=0)
        if depth == len(self.levels):
            correction = jnp.matmul(self.inverse, coarse, precision="highest")
        else:
            level = self.levels[depth]
            correction = self.cycle(level.apply, level.relaxation, coarse, depth + 1)
        enlarged = _ENLARGED if len(members) > 1 else 1
        correction = jax.lax.optimization_barrier(jnp.append(enlarged * correction, 0))
        x = jax.lax.optimization_barrier(x + take(correction, aggregate))
        return x + relaxation * (residual - apply(x))


def multigrids(
    matrix: Any, coordinates: np.ndarray, symmetric: bool
) -> tuple[Multigrid, Multigrid] | None:
    """For the matrix and for its transpose; None where Jacobi's method does as well."""
    transfers, matrices = [], []
    while not transfers or matrix.shape[0] > _COARSEST:
        aggregate, coordinates = _aggregates(matrix, coordinates, 2 if len(coordinates) == 3 else 3)
        count, fine = coordinates.shape[1], np.flatnonzero(aggregate < coordinates.shape[1])
        if not count:
            break
        merge = sparse.csr_array(
            (np.ones(len(fine)), (aggregate[fine], fine)), (count, len(aggregate))
        )
        matrix = (merge @ matrix @ merge.T).tocsr()
        transfers.append(Transfer(_by_slot(merge, merge.indices, len(aggregate)), aggregate))  # type: ignore[arg-type]
        matrices.append(matrix)
    if not transfers:
        return None
    if matrix.shape[0] > _COARSEST:
        # What is left is nearly diagonal, so its smoothing suffices and nothing lies below it.
        transfers.append(Transfer(np.full((1, 1), matrix.shape[0]), np.ones(matrix.shape[0], int)))  # type: ignore[arg-type]
        matrices.append(sparse.csr_array(np.ones((1, 1))))
    scale = 1 / np.sqrt(matrices[-1].diagonal())
    inverse = (
        scale[:, None]
        * np.linalg.inv(
            scale[:, None] * matrices[-1].toarray() * scale + 1e-13 * np.eye(len(scale))
        )
        * scale
    )

    def on_device(matrices: list, inverse: np.ndarray) -> Multigrid:
        grid = Multigrid(transfers, list(map(_level, matrices[:-1])), inverse)  # type: ignore[arg-type]
        return jax.tree.map(
            lambda a: jax.device_put(a.astype(float_dtype() if a.dtype.kind == "f" else np.int32)),
            grid,
        )

    own = on_device(matrices, inverse)
    return own, own if symmetric else on_device([m.T.tocsr() for m in matrices], inverse.T)


def _aggregates(matrix: Any, coordinates: np.ndarray, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Each unknown's aggregate, and the coordinates of those, `(d, aggregates)`."""
    size, diagonal = matrix.shape[0], matrix.diagonal()
    tails = np.repeat(np.arange(size, dtype=np.int32), np.diff(matrix.indptr))
    heads = matrix.indices
    weights = np.where(tails == heads, 0, abs(matrix.data))
    # An unknown that is all but decoupled is settled by smoothing alone.
    coupled = np.bincount(tails, weights, size) + np.bincount(heads, weights, size) > 0.4 * diagonal
    region = np.arange(size)
    if coupled.sum() > _COARSEST:
        coordinates = coordinates // block
        place: Any = np.ravel_multi_index(tuple(coordinates), coordinates.max(axis=1) + 1)
        near = np.flatnonzero((place[tails] == place[heads]) & (weights > 0))
        tails, heads, weights = tails[near], heads[near], weights[near]
        for strong in (_STRONG / len(coordinates), 0):
            kept = weights >= strong * np.maximum(diagonal[tails], diagonal[heads])
            graph = sparse.coo_array((weights[kept], (tails[kept], heads[kept])), matrix.shape)
            regions, region = csgraph.connected_components(graph, directed=False)
            if regions - (~coupled).sum() < 0.7 * coupled.sum():
                break
    used = np.zeros(size, bool)
    used[region[coupled]] = True
    aggregate = np.where(coupled, np.cumsum(used)[region] - 1, used.sum())
    centres = np.zeros((len(coordinates), used.sum() + 1), coordinates.dtype)
    centres[:, aggregate] = coordinates
    return aggregate, centres[:, :-1]


def _level(matrix: sparse.csr_array) -> Level:
    diagonal = matrix.diagonal()
    links = sparse.csr_array(sparse.diags_array(diagonal) - matrix)
    slots = _by_slot(links, links.indices, 0), _by_slot(links, links.data, 0)
    return Level(*slots, matrix.sum(axis=1), DAMPING / diagonal)  # type: ignore[arg-type]


def _by_slot(matrix: sparse.csr_array, values: np.ndarray, filler: int) -> np.ndarray:
    """A value for each stored entry, as `(most in a row, rows)`."""
    lengths = np.diff(matrix.indptr)
    table = np.full((len(lengths), max(lengths.max(), 1)), filler, values.dtype)
    table[np.arange(table.shape[1]) < lengths[:, None]] = values
    return np.ascontiguousarray(table.T)
