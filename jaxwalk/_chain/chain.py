"""The Markov chain that `solve` and `walk` share."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Array, Float

from .._geometry.lattice import Lattice
from .._geometry.tensor import as_device_array
from .._support.checks import require
from .._support.tracing import is_traced
from .problem import Problem
from .transitions import Transitions


class Chain(eqx.Module):
    """A Markov chain on a lattice: each site's probabilities of moving. See `discretize`.

    `problem` records what the chain was made from. `transitions` is the engines' private layout;
    `matrix()` is the stable view of it. In continuous time, `transitions` holds rates times the
    duration.
    """

    problem: Problem
    transitions: Transitions

    @property
    def lattice(self) -> Lattice:
        """The lattice that the chain moves on."""
        return self.problem.lattice

    @property
    def steps(self) -> int:
        """The number of steps in the whole run; zero in continuous time."""
        return self.problem.steps

    @property
    def time_step(self) -> float:
        """The duration of one step."""
        return self.problem.time_step

    @property
    def times(self) -> Float[Array, " steps+1"]:
        """The time after each step, from zero: `(steps + 1,)`."""
        require_steps(self, "Chain.times")
        return as_device_array(np.linspace(0, self.problem.duration, self.steps + 1))

    def matrix(self) -> "scipy.sparse.csr_array":
        """The transition matrix, `(num_sites, num_sites)`, ordered like `points.reshape(-1, d)`.

        Entry (j, k) is the probability of going from site j to site k. A row falls short of one
        by its chance of removal. Masked sites stay put.
        """
        require_steps(self, "Chain.matrix")
        cells = self.transitions.cells
        of_site = np.ravel(cells.of_site)
        has_cell = of_site < cells.count
        entries = np.ones(has_cell.sum()), (np.flatnonzero(has_cell), of_site[has_cell])
        merge = scipy.sparse.csr_array(entries, (len(of_site), cells.count))
        split = merge.T @ scipy.sparse.diags_array(np.ravel(cells.site_share))
        inert = scipy.sparse.diags_array(1.0 - has_cell)
        matrix = scipy.sparse.csr_array(merge @ self.transitions.cell_matrix() @ split + inert)
        matrix.eliminate_zeros()
        return matrix

    def __repr__(self) -> str:
        steps = f"steps={self.steps}, time_step={self.time_step:.4g}"
        return (
            f"Chain({self.lattice}, scheme={self.problem.scheme!r}, "
            f"{steps if self.steps else 'continuous time'}, "
            f"moves={self.transitions.moving.shape[-2]})"
        )


def require_steps(chain: Chain, caller: str) -> None:
    if not chain.steps:
        raise ValueError(
            f"{caller} needs steps=, but this chain is in continuous time, since it was made from "
            "a traced coefficient. Give discretize the count from "
            "steps_for(lattice, tensors, duration=...), or the `steps` of a chain made with the "
            "largest values. For a system, give it to react."
        )


def checked_chain(chain: Chain) -> Chain:
    if hasattr(chain, "reactions"):
        raise ValueError(
            "This takes a Chain, whose particles are independent, and not a System with reactions. "
            "Use solve or walk, or pass one species' chain."
        )
    if not isinstance(chain, Chain):
        raise ValueError(f"Expected a Chain, not {type(chain).__name__}. Make one with discretize.")
    return chain


def walkable(chain: Chain) -> Transitions:
    """The transitions, once they are known to be probabilities."""
    require_steps(chain, "A walk")
    transitions = chain.transitions
    known = transitions if is_traced(transitions) else jax.tree.map(np.asarray, transitions)
    moving = transitions.moving
    if known.births is not None:
        message = (
            "A negative source, inflow or wall value takes particles that may not be there, so "
            "this chain can be solved but not walked. To remove them, use decay= or a Robin wall."
        )
        moving = require(moving, ~(known.births < 0), message)
    if not chain.problem.monotone:
        message = (
            "This chain has negative weights, which monotone=False admits for solve alone. To "
            "walk, discretize with monotone=True; its error names a lattice and steps that work."
        )
        moving = require(moving, ~((known.moving < 0).any() | (known.leaving() > 1).any()), message)
    return dataclasses.replace(transitions, moving=moving)
