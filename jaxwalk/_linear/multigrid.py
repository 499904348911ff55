"""A preconditioner for lattices that are too large to factorize."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .factors import assembled, factorized

_COARSEST, _STRONG = 4000, 0.03
# Jacobi's damping; and since constant pieces are too stiff, how much a correction is enlarged.
_DAMPING, _OVERCORRECTION = 0.85, 1.7


class _Level(NamedTuple):
    matrix: sparse.csr_array
    relaxation: np.ndarray
    aggregate: np.ndarray  # of each unknown; one past the last stands for none
    aggregates: int


class Multigrid:
    """One W-cycle of multigrid by aggregation.

    An aggregate is the strongly connected part of a small block of cells, so it never spans a
    wall or a slow layer.
    """

    def __init__(self, links: sparse.csr_array, leak: np.ndarray, coordinates: np.ndarray) -> None:
        self.matrix = matrix = assembled(links, leak)
        self.levels: list[_Level] = []
        while len(leak) > _COARSEST:
            size, diagonal = len(leak), matrix.diagonal()
            tails = np.repeat(np.arange(size, dtype=np.int32), np.diff(links.indptr))
            strengths = abs(links.data)
            total = np.bincount(tails, strengths, size)
            # An unknown that is all but decoupled is settled by smoothing alone.
            coupled = total > 0.2 * diagonal
            found = _aggregates(tails, links.indices, strengths, diagonal, coupled, coordinates)
            if found is None:
                break
            aggregate, coordinates = found
            count = coordinates.shape[1]
            self.levels.append(_Level(matrix, 2 * _DAMPING / (diagonal + total), aggregate, count))
            links, leak = _merged(tails, links, leak, aggregate, count)
            matrix = assembled(links, leak) if count else matrix
        self.coarsest = factorized(links, leak)

    def __call__(self, residual: np.ndarray, transposed: bool, depth: int = 0) -> np.ndarray:
        if depth == len(self.levels):
            return self.coarsest(residual, transposed)
        _, relaxation, aggregate, count = self.levels[depth]
        x = relaxation * residual
        coarse = np.bincount(aggregate, self._left(residual, x, transposed, depth), count + 1)[:-1]
        correction = self(coarse, transposed, depth + 1)
        # A second visit pays only where the level below is much smaller.
        if depth + 1 < len(self.levels) and 2.5 * count < len(x):
            left = self._left(coarse, correction, transposed, depth + 1)
            correction += self(left, transposed, depth + 1)
            correction *= _OVERCORRECTION
        elif depth + 1 == len(self.levels):
            correction *= _OVERCORRECTION
        x += np.append(correction, 0).take(aggregate, mode="clip")
        left = self._left(residual, x, transposed, depth)
        left *= relaxation
        x += left
        return x

    def _left(self, right: np.ndarray, x: np.ndarray, transposed: bool, depth: int) -> np.ndarray:
        matrix = self.levels[depth].matrix
        product = (matrix.T if transposed else matrix) @ x
        return np.subtract(right, product, out=product)


def _aggregates(
    tails: np.ndarray,
    heads: np.ndarray,
    strengths: np.ndarray,
    diagonal: np.ndarray,
    coupled: np.ndarray,
    coordinates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each unknown's aggregate, and the coordinates of those; None if they would be as many."""
    size, least = len(diagonal), _STRONG * diagonal
    while coordinates.any():
        coordinates = coordinates // 2
        block = np.ravel_multi_index(tuple(coordinates), coordinates.max(axis=1) + 1)
        block = np.where(coupled, block, -1 - np.arange(size)).astype(np.int32)
        near = np.flatnonzero(block.take(tails) == block.take(heads))
        tail, head, strength = tails.take(near), heads.take(near), strengths.take(near)
        pulled = strength >= least.take(tail)
        kept = pulled & (strength >= least.take(head))
        # A slow unknown beside fast ones follows one of them. Following two would join those.
        lonely = np.bincount(tail, kept, size) == 0
        following = np.flatnonzero(pulled & lonely.take(tail))
        kept[following[np.unique(tail[following], return_index=True)[1]]] = True
        starts = np.r_[0, np.bincount(tail, kept, size).cumsum()].astype(np.int32)
        graph = sparse.csr_array((strength[kept], head[kept], starts), (size, size))
        regions, region = csgraph.connected_components(graph, directed=False)
        used = np.zeros(regions, bool)
        used[region[coupled]] = True
        if (count := used.sum()) < 0.6 * size:
            aggregate = np.where(coupled, np.cumsum(used)[region] - 1, count)
            member = np.zeros(count + 1, int)
            member[aggregate] = np.arange(size)
            return aggregate, coordinates[:, member[:-1]]
    return None


def _merged(
    tails: np.ndarray, links: sparse.csr_array, leak: np.ndarray, aggregate: np.ndarray, count: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """The links between aggregates and their leaks, by sums alone, so that nothing cancels."""
    labels = aggregate.astype(np.int32)
    tails, heads = labels.take(tails), labels.take(links.indices)
    between = np.flatnonzero(tails != heads)
    entries = links.data.take(between), (tails.take(between), heads.take(between))
    merged = sparse.csr_array(entries, (count + 1, count + 1))
    lost = merged @ (np.arange(count + 1) == count)
    return merged[:count, :count], (np.bincount(aggregate, leak, count + 1) + lost)[:count]
