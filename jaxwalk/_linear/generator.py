"""Differentiable solves with a chain's generator. The host does them, in float64.

The unknowns are the values and, beside them, their differences along each move. Derivatives are
made of those differences, which float32 values would lose inside a fast island or a deep well.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._chain.transitions import Transitions
from .._support.types import Numbers
from .callback import call_host
from .network import Network, NotConverged, Solver

NOT_CONVERGED = (
    "The linear solve did not converge. Raise max_iterations if you lowered it. Otherwise the "
    "way out of some region is too slow to resolve, as over a barrier of 20 to 50 kT or at a "
    "contrast past 1e15: lower the barrier or the contrast, or mask that region out."
)

# For each problem, a row by cell and then the rows by move. They are one array because JAX can
# transpose a linear solve only if every part of its right-hand side is linear. Where only the
# values are wanted, and no derivative, the rows by move are left out.
Stacked = Float[Array, "problems 1+slots cells"]


class Generator(eqx.Module):
    """K = volumes (I - P), among the `free` cells; the others are held at zero.

    K acts on functions of position, and its transpose on densities. A solve that does not converge
    gives NaN. That for a derivative raises an error, unless `gives_nan`, since no caller sees it.
    """

    transitions: Transitions
    free: Bool[Numbers, " cells"]
    max_iterations: int = eqx.field(static=True)
    gives_nan: bool = eqx.field(static=True)

    @property
    def weights(self) -> Float[Array, "slots cells"]:
        """The mass that each move carries in a step, at unit density."""
        transitions = self.transitions
        weights = jnp.asarray(transitions.moving) * transitions.cells.volumes
        if transitions.balanced:
            return (weights + transitions.routes.opposite(weights)) / 2
        return weights

    def arrivals(self, density: Float[Array, " cells"]) -> Float[Array, " cells"]:
        """The mass that moves into each cell in a step."""
        return self.transitions.routes.opposite(self.weights * density).sum(axis=0)

    def solve(
        self, right: Float[Array, "*problems cells"], transposed: bool
    ) -> Float[Array, "*problems cells"]:
        """Problems that are solved together share the factors."""
        rows = jnp.atleast_2d(right)
        none = jnp.zeros((len(rows), 0, rows.shape[1]), rows.dtype)
        return self.solve_with_moves(rows, none, transposed)[:, 0].reshape(right.shape)

    def corrected(
        self, jumps: Float[Array, "problems slots cells"], right: Float[Array, "problems cells"]
    ) -> Float[Array, "problems slots cells"]:
        """`jumps` plus the differences of the x with K x = `right` + their weighted sum."""
        return self.solve_with_moves(right, jumps, False)[:, 1:]

    def solve_with_moves(self, by_cell: Array, by_move: Array, transposed: bool) -> Stacked:
        """The values, and under them `by_move` plus their differences or, transposed, flows."""
        transitions, (slots, count) = self.transitions, self.transitions.moving.shape
        cells, absorbing = transitions.cells, transitions.absorbing
        own = jnp.arange(slots * count, dtype=jnp.int32).reshape(slots, count)
        # A move that would leave the line of cells is its own opposite.
        opposite = transitions.routes.opposite(own + 1) - 1
        opposite = jnp.where(opposite < 0, own, opposite)
        system = _System(
            self.weights,
            jnp.zeros(count) if absorbing is None else absorbing * cells.volumes,
            opposite % count,
            opposite,
            jnp.asarray(self.free),
            jnp.stack([cells.pick(axis) for axis in jnp.indices(cells.of_site.shape, jnp.int32)]),
            transitions.balanced,
            self.max_iterations,
            self.gives_nan,
        )
        return _solved(transposed, system, _stacked(jnp.where(self.free, by_cell, 0), by_move))


class _System(eqx.Module):
    """A `Network` on the device, and how it is to be solved."""

    weights: Array
    leak: Array
    far: Array
    opposite: Array
    free: Array
    coordinates: Array
    symmetric: bool = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    gives_nan: bool = eqx.field(static=True)

    def apply(self, unknowns: Stacked, transposed: bool) -> Stacked:
        values, by_move = unknowns[:, 0], unknowns[:, 1:]
        x = jnp.where(self.free, values, 0)
        if transposed:
            back = by_move.reshape(len(x), -1)[:, self.opposite]
            net, defined = (back - by_move).sum(axis=1), self.weights * x[:, None]
        else:
            net, defined = (self.weights * by_move).sum(axis=1), x[:, self.far] - x[:, None]
        return _stacked(jnp.where(self.free, self.leak * x - net, values), by_move - defined)

    def invert(self, right: Stacked, transposed: bool, raises: bool) -> Stacked:
        solve = functools.partial(_on_host, transposed=transposed, raises=raises)
        return call_host(solve, right, self, right)


def _stacked(by_cell: Array, by_move: Array) -> Stacked:
    return jnp.concatenate([by_cell[:, None], by_move], axis=1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(transposed: bool, system: _System, right: Stacked) -> Stacked:
    return system.invert(right, transposed, raises=False)


@_solved.defjvp
def _(transposed: bool, primals: tuple, tangents: tuple) -> tuple[Stacked, Stacked]:
    (system, right), (system_change, right_change) = primals, tangents
    rows = right.shape[1]
    padding = (0, 0), (0, 1 + len(system.weights) - rows), (0, 0)
    right, right_change = jnp.pad(right, padding), jnp.pad(right_change, padding)
    solution = _solved(transposed, system, right)

    def residual(weights: Array, leak: Array, right: Stacked) -> Stacked:
        changed = dataclasses.replace(system, weights=weights, leak=leak)
        return right - changed.apply(solution, transposed)

    _, change = jax.jvp(
        residual,
        (system.weights, system.leak, right),
        (system_change.weights, system_change.leak, right_change),
    )
    fixed, raises = lax.stop_gradient(system), not system.gives_nan
    tangent = lax.custom_linear_solve(
        lambda unknowns: system.apply(unknowns, transposed),
        change,
        lambda _, right: fixed.invert(right, transposed, raises),
        lambda _, right: fixed.invert(right, not transposed, raises),
    )
    return solution[:, :rows], tangent[:, :rows]


def _on_host(system: _System, right: np.ndarray, transposed: bool, raises: bool) -> np.ndarray:
    """The inverse of `_System.apply`."""
    network, solution = Network(*jax.tree.leaves(system)), right.copy()
    if not all(np.isfinite(each).all() for each in (network.weights, network.leak, right)):
        return solution * np.nan
    solver = Solver(network, system.symmetric, system.max_iterations)
    try:
        for by_cell, by_move in zip(solution[:, 0], solution[:, 1:], strict=True):
            total = by_cell.astype(float)
            if by_move.any():
                total += (network.net_inflow if transposed else network.weighted_sum)(by_move)
            parts = solver.solve(total, transposed)
            x = sum(parts, np.zeros_like(total))
            np.copyto(by_cell, x, where=network.free)
            if by_move.size and transposed:
                by_move += network.weights * x
            elif by_move.size:
                by_move[:] = sum(map(network.differences, parts), by_move)
        if not np.isfinite(solution).all():
            raise NotConverged
    except NotConverged:
        if raises:
            raise ValueError(
                f"In the tangent or adjoint of a derivative: {NOT_CONVERGED}"
            ) from None
        return solution * np.nan
    return solution
