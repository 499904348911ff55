"""The summaries that a scenario can name in place of an `observe` function."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._chain.problem import Problem
from .._results.observe import Observe
from .._support.checks import one_of

SUMMARIES: tuple[str, ...] = ("mass", "peak", "centroid", "covariance")


def named_summaries(problem: Problem, names: Sequence[str]) -> Observe:
    names, lattice = [one_of(name, "Each of observe", SUMMARIES) for name in names], problem.lattice

    def observe(density: PyTree) -> PyTree:
        if isinstance(density, dict):
            return {species: observe(each) for species, each in density.items()}
        masses = (density * lattice.volumes).reshape(-1, 1)
        weights, points = masses / masses.sum(), lattice.points.reshape(-1, lattice.ndim)
        if any(problem.periodic):
            points = _about_the_cloud(problem, weights, points)
        centroid = (weights * points).sum(axis=0)
        offsets = points - centroid
        covariance = jnp.matmul((weights * offsets).T, offsets, precision="highest")
        low, size = np.array(lattice.origin), np.array(lattice.size)
        centroid = jnp.where(np.array(problem.periodic), low + (centroid - low) % size, centroid)
        values = masses.sum(), density.max(), centroid, covariance
        return {name: values[SUMMARIES.index(name)] for name in names}

    return observe


def _about_the_cloud(problem: Problem, weights: Array, points: Array) -> Array:
    """Along a periodic axis, each point's copy that is nearest to the circular mean."""
    size = np.array(problem.lattice.size)
    phases = 2 * np.pi * points / size
    turn = jnp.arctan2(*((weights * f(phases)).sum(axis=0) for f in (jnp.sin, jnp.cos)))
    return points - size * np.array(problem.periodic) * jnp.round((phases - turn) / (2 * np.pi))
