"""Solving with a chain's generator, by Lineax, without its matrix."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import lax
from jaxtyping import Array, Bool
from scipy import sparse

from .._chain.stencil import expectation_stencil
from .._chain.transitions import Transitions
from .._support.checks import float_dtype
from .multigrid import DAMPING, Multigrid, multigrids

# Each round solves for what the last left, so that float32 keeps its precision on fine lattices.
_ROUNDS, _RESTART = 8, 24


class Generator(eqx.Module):
    """K = volumes (I - P), among the `free` cells; the others are held at zero.

    K acts on functions of position, and its transpose on densities.
    """

    transitions: Transitions
    free: Bool[Array, " cells"]
    grids: tuple[Multigrid, Multigrid] | None
    most_iterations: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        transitions: Transitions,
        free: Any,
        known: Transitions | None,
        coordinates: np.ndarray,
        most: int,
    ) -> "Generator":
        """`known` has the values of the transitions, if they are at hand to build a multigrid."""
        grids = None
        if known is not None:
            moves, volumes = known.move_matrix(), np.asarray(known.cells.volumes, float)
            leaving = moves.sum(axis=1) + (0 if known.absorbing is None else known.absorbing)
            rows = np.repeat(np.arange(len(free)), np.diff(moves.indptr))
            moves.data *= volumes[rows] * (free[rows] & free[moves.indices])
            matrix = sparse.csr_array(
                sparse.diags_array(np.where(free, volumes * leaving, 1)) - moves
            )
            first = known.cells.first_site
            places = coordinates if first is None else coordinates[first]
            grids = multigrids(matrix, places.T, transitions.balanced)
        return cls(transitions, free, grids, most)

    def backward(self, x: Array) -> Array:
        """K x, with no cell held."""
        stencil = expectation_stencil(self.transitions)
        return -self.transitions.cells.volumes * stencil.change(stencil.pad(x))

    def forward(self, density: Array) -> Array:
        """Its transpose: the mass that each cell loses in a step."""
        transitions, masses = self.transitions, density * self.transitions.cells.volumes
        if transitions.balanced:
            return self.backward(density)
        flows = transitions.moving * masses
        net = (flows - transitions.routes.opposite(flows)).sum(axis=0)
        return net if transitions.absorbing is None else net + transitions.absorbing * masses

    def solve(self, right: Array, transposed: bool) -> Array:
        """It is NaN where the iteration does not converge."""
        fixed = lax.stop_gradient(self)
        return lax.custom_linear_solve(
            self._among_free(transposed),
            jnp.where(self.free, right, 0),
            lambda _, right: fixed._refined(right, transposed),
            lambda _, right: fixed._refined(right, not transposed),
        )

    def _among_free(self, transposed: bool) -> Callable[[Array], Array]:
        apply = self.forward if transposed else self.backward
        return lambda x: jnp.where(self.free, apply(jnp.where(self.free, x, 0)), x)

    def _refined(self, right: Array, transposed: bool) -> Array:
        apply = self._among_free(transposed)
        precondition = self._preconditioner(transposed)
        # The last correction may be this large, since it is itself right to a few digits.
        accuracy = 1e-3 if float_dtype().itemsize == 4 else 1e-6

        def one_round(state: tuple) -> tuple:
            x, rounds, _ = state
            correction, solved = self._solved(apply, precondition, right - apply(x))
            x = x + correction
            return x, rounds + 1, solved & (abs(correction).max() <= accuracy * abs(x).max())

        state = jnp.zeros_like(right), 0, jnp.array(False)
        x, _, converged = lax.while_loop(lambda s: ~s[2] & (s[1] < _ROUNDS), one_round, state)
        return jnp.where(converged, x, jnp.nan)

    def _preconditioner(self, transposed: bool) -> Callable[[Array], Array]:
        diagonal = self.transitions.leaving() * self.transitions.cells.volumes
        relaxation = DAMPING / jnp.where(self.free, diagonal, 1)
        if (grids := self.grids) is None:
            return lambda residual: relaxation * residual
        return lambda residual: grids[transposed].cycle(
            self._among_free(transposed), relaxation, residual
        )

    def _solved(self, apply: Callable, precondition: Callable, right: Array) -> tuple[Array, Array]:
        """To a few digits, in units where both sides are about one; and whether it got there."""
        size = abs(right).max()
        right = right / jnp.where(size > 0, size, 1)
        scale = jnp.where(size > 0, abs(precondition(right)).max(), 1)
        shape = jax.eval_shape(lambda: right)
        tolerance = 1e-4 if float_dtype().itemsize == 4 else 1e-7
        tags: tuple = (lx.positive_semidefinite_tag,) * self.transitions.balanced
        most = self.most_iterations
        if self.transitions.balanced:
            solver = lx.CG(tolerance, tolerance, stabilise_every=None, max_steps=most)
            # Lineax takes a step longer than 1 / (200 eps n) for a breakdown. This shortens all
            # steps, and changes nothing else.
            stretch = 100.0 * len(right)
        else:
            limits: dict = {"max_steps": most // _RESTART + 2, "restart": min(_RESTART, len(right))}
            solver = lx.GMRES(10 * tolerance, 10 * tolerance, stagnation_iters=50, **limits)
            stretch = 1.0
        operator = lx.FunctionLinearOperator(lambda x: scale * apply(x), shape, tags)
        inverse = lx.FunctionLinearOperator(
            lambda r: stretch / scale * precondition(r), shape, tags
        )
        found = lx.linear_solve(
            operator, right, solver, options={"preconditioner": inverse}, throw=False
        )
        finite = jnp.isfinite(found.value).all()
        solved = finite & (found.result == lx.RESULTS.successful) | (size == 0)
        return jnp.where(finite, found.value * scale * size, 0), solved
