"""Sparse LU factors of K = diag(leak + the row sums of links) - links."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

# An approximate inverse. It takes a residual, and whether K is transposed.
Preconditioner = Callable[[np.ndarray, bool], np.ndarray]


def assembled(links: sparse.csr_array, leak: np.ndarray) -> sparse.csr_array:
    # A few roundings more keep it regular where the leak is lost in the sum.
    diagonal = (leak + links @ np.ones(len(leak))) * (1 + 2e-15)
    return sparse.csr_array(sparse.diags_array(diagonal, format="csr") - links)


def factorized(links: sparse.csr_array, leak: np.ndarray) -> Preconditioner:
    """K's diagonal dominates, so the factors need no pivoting."""
    if not len(leak):
        return lambda residual, _: residual
    factors = linalg.splu(
        assembled(links, leak).T,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        # A lattice's supernodes are narrow, and the default panels spend their time on zeros.
        relax=1,
        panel_size=2,
        options={"SymmetricMode": True},
    )
    return lambda residual, transposed: factors.solve(residual, "N" if transposed else "T")


def red_black(links: sparse.csr_array, leak: np.ndarray, coordinates: np.ndarray) -> Preconditioner:
    """Factorizes only the Schur complement on a checkerboard's black cells, which is quicker."""
    odd = coordinates.sum(axis=0) % 2 == 1
    # No two red cells may be linked, as they are by a diagonal move or across a periodic side.
    is_red = odd & (abs(links) @ odd == 0)
    red, black = np.flatnonzero(is_red), np.flatnonzero(~is_red)
    from_red, from_black = links[red][:, black], links[black]
    to_red, diagonal = from_black[:, red], leak[red] + from_red.sum(axis=1)
    through = to_red @ sparse.diags_array(1 / diagonal, format="csr")
    reduced = from_black[:, black] + through @ from_red
    reduced -= sparse.diags_array(reduced.diagonal(), format="csr")
    among_black = factorized(reduced, leak[black] + through @ leak[red])

    def inverse(residual: np.ndarray, transposed: bool) -> np.ndarray:
        down, up = (from_red.T, to_red.T) if transposed else (to_red, from_red)
        x, on_red = np.empty_like(residual), residual[red] / diagonal
        x[black] = on_black = among_black(residual[black] + down @ on_red, transposed)
        x[red] = on_red + up @ on_black / diagonal
        return x

    return inverse
