"""A generator on the host, in float64, and its solution by iterative refinement."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int32
from scipy import sparse
from scipy.sparse import linalg

from .factors import Preconditioner, red_black
from .multigrid import Multigrid

Vector = Float[np.ndarray, " cells"]
ByMove = Float[np.ndarray, "slots cells"]

# The cost of factors is set by the cells in a cut across the longest axis. Up to the first they
# beat multigrid, in a solid and in a plane; up to the last they are tried where it fails.
_SOLID_CUT, _PLANE_CUT, _AFFORDABLE_CUT = 250, 1100, 2600
# A bound on the cells times the logarithm of the cut, which the factors' memory follows.
_AFFORDABLE_FILL = 2.5e7
_GMRES_RESTART, _CG_RESTART, _STALLED_ROUNDS = 40, 300, 4
# Past this, the way out of a fast island is near the rounding of float64.
_SAFE_CONTRAST = 1e10


class Network(NamedTuple):
    """K x = leak x - the sum over moves of weight (x at the far end - x), among the free cells.

    The diagonal is never stored: added to the weights, a weak leak would be rounded away.
    """

    weights: ByMove
    leak: Vector
    far: Int32[np.ndarray, "slots cells"]
    opposite: Int32[np.ndarray, "slots cells"]  # the flat index of the move that leads back
    free: Bool[np.ndarray, " cells"]
    coordinates: Int32[np.ndarray, "d cells"]

    def differences(self, x: Vector) -> ByMove:
        across = x.take(self.far, mode="clip")
        across -= x
        return across

    def weighted_sum(self, values: ByMove) -> Vector:
        return np.einsum("sc,sc->c", self.weights, values, dtype=float)

    def net_inflow(self, flows: ByMove) -> Vector:
        """Edge by edge, so that rounding makes no mass."""
        return np.subtract(flows.take(self.opposite, mode="clip"), flows, dtype=float).sum(axis=0)

    def apply(self, x: Vector, transposed: bool) -> Vector:
        if transposed:
            return self.leak * x - self.net_inflow(self.weights * x)
        return self.leak * x - self.weighted_sum(self.differences(x))


class NotConverged(Exception):
    """A solve stalled, or used up its iterations."""


class Solver:
    """Solves with a network's K or its transpose: by sparse LU factors, or else by multigrid."""

    def __init__(self, network: Network, symmetric: bool, max_iterations: int) -> None:
        self.network, self.symmetric, self.max_iterations = network, symmetric, max_iterations
        self.cells = np.flatnonzero(network.free)
        self.links, self.leak = _among_free(network, self.cells)
        self.coordinates = network.coordinates.take(self.cells, axis=1)
        self.direct, self.can_factorize = _factors_suit(self.links, self.coordinates)

    def solve(self, right: Vector, transposed: bool) -> list[Vector]:
        """Parts that sum to the solution. Apart, they keep differences below its rounding."""
        if not right[self.cells].any():
            return []
        try:
            parts = self._refined(
                right[self.cells], transposed and not self.symmetric, *self._method
            )
        except NotConverged:
            if self.direct or not self.can_factorize:
                raise
            self.direct = True
            vars(self).pop("_method", None)
            return self.solve(right, transposed)
        return [self._on_all_cells(part) for part in parts]

    @functools.cached_property
    def _method(self) -> tuple[Preconditioner, float]:
        """The preconditioner, and the estimated error to reach, as a share of the largest value."""
        prepare = red_black if self.direct else Multigrid
        inverse = prepare(self.links, self.leak, self.coordinates)
        total = self.links.sum(axis=1)
        contrast = total.max() / total[total > 0].min() if total.any() else 1
        tolerance = 2e-5 if self.network.weights.itemsize == 4 else 1e-9
        if self.symmetric and contrast < _SAFE_CONTRAST:
            # The least values may be smaller than the largest by the contrast.
            return inverse, 1e-10 if self.direct else max(tolerance / contrast, 1e-13)
        # A preconditioner can think a well far easier to leave than it is, and then understates
        # errors there. The mean first passage times show by how much.
        ones = np.ones(len(self.cells))
        times = np.sum(self._refined(ones, False, inverse, 1e-3, 0.5), axis=0)
        understated = (times / abs(inverse(ones, False))).max()
        return inverse, min(1e-10, 1e-7 / understated)

    def _refined(
        self,
        right: Vector,
        transposed: bool,
        inverse: Preconditioner,
        tolerance: float,
        largest_residual: float = np.inf,
    ) -> list[Vector]:
        """Each round solves for what the last left, until the estimated error is small.

        The estimate is the preconditioned residual. The residual itself can be tiny while a whole
        island is at the wrong level.
        """

        def apply(x: Vector) -> Vector:
            return self.network.apply(self._on_all_cells(x), transposed)[self.cells]

        def precondition(residual: Vector) -> Vector:
            return inverse(residual, transposed)

        parts, residual, errors = [], right, []
        for _ in range(self.max_iterations):
            estimate = precondition(residual)
            errors.append(abs(estimate).max())
            if not np.isfinite(errors[-1]):
                break
            if errors[-1] <= tolerance * errors[0] and abs(residual).max() < largest_residual:
                return [*parts, estimate]
            if min(errors) >= min(errors[:-_STALLED_ROUNDS], default=np.inf) / 2:
                break
            gain = np.clip(0.3 * tolerance * errors[0] / errors[-1], 1e-8, 0.1)
            if self.direct and (not parts or errors[-1] < 1e-3 * errors[-2]):
                part = estimate
            elif self.symmetric and isinstance(inverse, Multigrid):
                # The assembled matrix is quicker, and later rounds mend what it rounds away.
                product = apply if parts else inverse.matrix.dot
                part = self._conjugate_gradients(product, precondition, residual, gain)
            else:
                part = self._gmres(lambda x: precondition(apply(x)), estimate, gain)
            parts.append(part)
            residual = residual - apply(part)
        raise NotConverged

    def _conjugate_gradients(
        self, apply: Callable, precondition: Callable, right: Vector, gain: float
    ) -> Vector:
        size, most = abs(right).max(), min(self.max_iterations, _CG_RESTART)
        operator, inverse = self._operator(apply), self._operator(precondition)
        return size * linalg.cg(operator, right / size, rtol=gain, maxiter=most, M=inverse)[0]

    def _gmres(self, apply: Callable, right: Vector, gain: float) -> Vector:
        size, most = abs(right).max(), min(self.max_iterations, _GMRES_RESTART)
        operator = self._operator(apply)
        return size * linalg.gmres(operator, right / size, rtol=gain, restart=most, maxiter=1)[0]

    def _operator(self, apply: Callable) -> linalg.LinearOperator:
        return linalg.LinearOperator((len(self.cells),) * 2, apply, dtype=float)  # type: ignore[call-arg]

    def _on_all_cells(self, values: Vector) -> Vector:
        x = np.zeros(len(self.network.free))
        x[self.cells] = values
        return x


def _factors_suit(links: sparse.csr_array, coordinates: np.ndarray) -> tuple[bool, bool]:
    """Whether LU factors would be quicker than multigrid, and whether they are affordable."""
    if not links.nnz:
        return True, True
    (ndim, cells), extents = coordinates.shape, np.ptp(coordinates, axis=1) + 1
    # A stencil with more than the nearest neighbours makes a thicker cut.
    cut, thickness = cells / extents.max(), max(1, links.nnz / cells / (2 * ndim))
    affordable = cut * thickness <= _AFFORDABLE_CUT and cells * np.log2(1 + cut) <= _AFFORDABLE_FILL
    quick = cut * thickness**3 <= (_SOLID_CUT if (extents > 3).sum() > 2 else _PLANE_CUT)
    return quick and affordable, affordable


def _among_free(network: Network, cells: np.ndarray) -> tuple[sparse.csr_array, Vector]:
    """The weights between free cells, and the leak, which takes in the moves to the others."""
    count, slots = len(cells), len(network.far)
    number = np.full(len(network.free), -1, np.int32)
    number[cells] = np.arange(count)
    weights, far = (each.T.take(cells, axis=0) for each in (network.weights, network.far))
    weights[far == cells[:, None]] = 0
    far = number.take(far, mode="clip")
    lost = far < 0
    leak = network.leak[cells] + np.einsum("cs,cs->c", weights, lost, dtype=float)
    weights[lost] = far[lost] = 0
    starts = np.arange(count + 1, dtype=np.int32) * slots
    links = sparse.csr_array((weights.ravel().astype(float), far.ravel(), starts), (count, count))
    links.eliminate_zeros()
    return links, leak
