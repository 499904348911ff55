"""Where particles stay for ever. Each such region would make a solve singular."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Int32
from scipy import sparse
from scipy.sparse import csgraph

from .._chain.transitions import Transitions
from .._support.tracing import on_host
from .callback import call_host


class Traps(NamedTuple):
    """A trap is a set of cells that all reach each other, and that nothing leaves."""

    pin: Int32[Array, " cells"]  # one cell of each trap stands for it; `cells` outside any
    reaching: Bool[Array, " cells"]  # whether a particle may end in one

    @classmethod
    def of(cls, transitions: Transitions) -> "Traps":
        if (known := on_host(transitions)) is not None:
            return _find(known)
        shapes: list = [
            jax.ShapeDtypeStruct((transitions.cells.count,), t) for t in (np.int32, bool)
        ]
        return call_host(_find, cls(*shapes), transitions)

    @property
    def trapped(self) -> Array:
        return self.pin < len(self.pin)

    @property
    def pinned(self) -> Array:
        return self.pin == np.arange(len(self.pin))


def _find(transitions: Transitions) -> Traps:
    graph, count = transitions.move_matrix(), transitions.cells.count
    regions, region = csgraph.connected_components(graph, connection="strong")
    leaks = np.zeros(regions, bool)
    if transitions.absorbing is not None:
        leaks[region[transitions.absorbing > 0]] = True
    one_way = np.array(False)
    if not transitions.balanced:
        tails, heads = (region[ends] for ends in graph.tocoo().coords)
        one_way = tails != heads
        leaks[tails[one_way]] = True

    trapped = ~leaks[region]
    order = np.arange(count)
    if not transitions.balanced and trapped.any() and graph.nnz and np.isfinite(graph.data).all():
        # Pinned where particles seldom come, a solution would be out of range everywhere else.
        visits = _log_masses(graph, region) + np.log(abs(graph).sum(axis=1) + 1e-300)
        order = np.argsort(-visits, kind="stable")
    pins = np.empty(regions, np.int32)
    pins[region[order[::-1]]] = order[::-1]
    reaching = trapped
    if one_way.any() and trapped.any():
        reaching = (
            csgraph.dijkstra(abs(graph.T), indices=pins[~leaks], unweighted=True, min_only=True)
            < np.inf
        )
    return Traps(np.where(trapped, pins[region], count).astype(np.int32), reaching)  # type: ignore[arg-type]


def _log_masses(graph: sparse.csr_array, region: np.ndarray) -> np.ndarray:
    """Roughly the logarithm of the stationary mass, up to a constant in each region."""
    roots, own = np.unique(region, return_index=True)[1], np.arange(len(region))

    def climb(tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
        forth, back = (
            np.log(abs(graph[a, b]) + 1e-45) for a, b in ((tails, heads), (heads, tails))
        )
        return forth - back

    # In detailed balance, the ratios of the chances along any tree give the density's logarithm.
    options = {"indices": roots, "unweighted": True, "min_only": True, "return_predecessors": True}
    parent = csgraph.dijkstra(abs(graph), **options)[1]
    parent = np.where(parent < 0, own, parent)
    height = climb(parent, own)
    while (parent != parent[parent]).any():
        height, parent = height + height[parent], parent[parent]
    tails, heads = graph.tocoo().coords
    if abs(height[heads] - height[tails] - climb(tails, heads)).max(initial=0) < 0.01:
        return height
    masses, forward, leaving = np.ones(len(own)), graph.T.tocsr(), graph.sum(axis=1)
    for _ in range(int(8 * len(own) ** 0.5)):
        masses += (forward @ masses - leaving * masses) / leaving.max()
    return np.log(abs(masses) + 1e-300)
