"""All that the engines know of a chain."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int32

from .._support.types import Scalar
from .cells import Cells
from .routes import AbstractRoutes


class Transitions(eqx.Module):
    """In one step a particle moves, is removed or stays, and then new ones are born."""

    cells: Cells
    routes: AbstractRoutes
    moving: Float[Array, "slots cells"]
    absorbing: Float[Array, " cells"] | None
    births: Float[Array, " cells"] | None = None  # as a density
    # Cells on a wall that sets the density: each step empties them and gives them their births.
    held: Bool[Array, " cells"] | None = None
    # Each slot's packed displacement, kept where periodic sides hide it from the cells' places.
    moves: Int32[Array, "slots #cells"] | None = None
    # Whether each edge carries as much one way as the other at a uniform density.
    balanced: bool = eqx.field(static=True, default=False)
    # The parts of `absorbing` and `births` that are jumps to and from a wall that sets the density.
    dirichlet: Float[Array, "2 cells"] | None = None

    def leaving(self) -> Float[Array, " cells"]:
        moving = self.moving.sum(axis=0)
        return moving if self.absorbing is None else moving + self.absorbing

    def divided(self, parts: Scalar) -> "Transitions":
        """For a step that many times as short."""

        def shortened(values: Array | None, where_held: int | None = None) -> Array | None:
            if values is None:
                return None
            part, held = values / parts, values if where_held is None else where_held
            return part if self.held is None else jnp.where(self.held, held, part)

        return dataclasses.replace(
            self,
            moving=self.moving / parts,
            absorbing=shortened(self.absorbing, 1),
            births=shortened(self.births),
            dirichlet=shortened(self.dirichlet),
        )

    def move_matrix(self) -> "scipy.sparse.csr_array":
        """On the host, the chance of each move between cells."""
        moving, count = np.asarray(self.moving, float).T, self.cells.count
        used = moving != 0
        # SciPy's graph routines take only 32-bit indices in 1.13.
        starts = np.r_[0, used.sum(axis=1).cumsum()].astype(np.int32)
        parts = moving[used], self.routes.far_cells(count).T[used], starts
        matrix = scipy.sparse.csr_array(parts, (count, count))
        matrix.sum_duplicates()
        return matrix

    def cell_matrix(self) -> "scipy.sparse.csr_array":
        moves = self.move_matrix()
        lost = 0 if self.absorbing is None else np.asarray(self.absorbing, float)
        return scipy.sparse.csr_array(
            moves + scipy.sparse.diags_array(1 - moves.sum(axis=1) - lost)
        )
