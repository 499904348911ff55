"""The densities that a tensor predicts at given times, for any tensor that a search may try."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from ..._assembly.assembly import Assembly
from ..._chain.stencil import density_stencil, expectation_stencil
from ..._chain.steps import fastest_rate
from ..._chain.transitions import Transitions
from ..._solving.field import Density
from ..._solving.leaping import Leaping

# The most steps between two observations.
STEP_LIMIT = 4**12


class Prediction(NamedTuple):
    density: Float[Array, "T *shape"]
    slopes: Float[Array, "P T *shape"]
    usable: Bool[Array, ""]  # whether the tensor was one that the model can run
    needed: Float[Array, ""]  # the steps that it needs over the whole duration
    # The chain behind it, for `path_covariance`.
    rates: Transitions
    steps: Int32[Array, " T"]


class Model(eqx.Module):
    """Each interval between observations has its own whole number of steps, and leaps them.

    So the times are met exactly, and the count can rise with the tensor without compiling again.
    In continuous time it is only the mean number of jumps, and does not change the result.
    """

    assembly: Assembly
    start: Float[Array, " cells"]
    intervals: Float[Array, " T"]  # as fractions of the whole duration
    asked: Int32[Array, " T"]  # the steps to take, unless stability needs more
    allows_negative: bool = eqx.field(static=True)
    method: Leaping

    @eqx.filter_jit
    def predict(self, tensor: Array, changes: Float[Array, "P d d"]) -> Prediction:
        """With the slopes along each of `changes` to the tensor."""

        def densities(tensor: Array) -> tuple[Array, tuple]:
            rates, steps, usable, needed = self._rates(tensor)

            def cross(density: Density, interval: tuple[Array, Array]) -> tuple[Density, Array]:
                stencil = density_stencil(_per_step(rates, *interval))
                density, _ = self.method.evolve(stencil, density, interval[1])
                return density, rates.cells.to_sites(density.values)

            # What starts on an absorbing wall goes at once.
            start = self.start if rates.held is None else jnp.where(rates.held, 0, self.start)
            _, frames = lax.scan(cross, Density.of(start), (self.intervals, steps))
            return frames, (usable, needed, rates, steps)

        def along(change: Array) -> tuple:
            return jax.jvp(densities, (tensor,), (change,), has_aux=True)

        density, slopes, others = jax.vmap(along, out_axes=(None, 0, None))(changes)
        return Prediction(density, slopes, *others)

    @eqx.filter_jit
    def path_covariance(self, at: Prediction, scores: Float[Array, "T *shape P"]) -> Array:
        """The covariance of a particle's summed scores, integrated over the start's mass.

        A particle scores at each observation by where it is then. The first two moments of what
        it has yet to score obey the chain's backward equation.
        """
        cells, count = at.rates.cells, scores.shape[-1]

        def outer(a: Array, b: Array) -> Array:
            return (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], -1)

        def go_back(later: Array, interval: tuple) -> tuple[Array, None]:
            fraction, steps, at_sites = interval
            first, second = later[:, :count], later[:, count:]
            score = cells.average(at_sites)
            square = cells.average(outer(at_sites, at_sites))
            now = jnp.hstack(
                [first + score, second + square + outer(score, first) + outer(first, score)]
            )
            stencil = expectation_stencil(_per_step(at.rates, fraction, steps))
            return lax.map(lambda u: u + self.method.change(stencil, u, steps), now.T).T, None

        zeros = jnp.zeros((cells.count, count + count * count))
        moments, _ = lax.scan(go_back, zeros, (self.intervals, at.steps, scores), reverse=True)
        spread = moments[:, count:] - outer(moments[:, :count], moments[:, :count])
        return (
            ((abs(self.start) * cells.volumes)[:, None] * spread).sum(axis=0).reshape(count, count)
        )

    def _rates(self, tensor: Array) -> tuple[Transitions, Array, Array, Array]:
        terms = self.assembly.scheme.terms(tensor)
        rates = self.assembly.rates(terms)
        fastest = fastest_rate(rates)
        # Data from the fewest steps put the truth on their limit, where one more would make the
        # misfit jump. A step short of it, no mode can grow by more than e^2.
        needed = fastest * self.intervals
        leeway = jnp.minimum(0.05 * self.asked, 1) + 1e-5 * self.asked
        needed = jnp.where(needed <= self.asked + leeway, self.asked, jnp.ceil(needed))
        usable = (needed <= STEP_LIMIT).all() & self.assembly.covers(terms)
        usable &= self.allows_negative | (terms.weights >= 0).all()
        steps = jnp.where(usable, needed, 0)
        return rates, steps.astype(jnp.int32), usable, fastest


def _per_step(rates: Transitions, fraction: Array, count: Array) -> Transitions:
    return rates.divided(jnp.where(count > 0, count / fraction, 1))


def perturbed(tensor: Any, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A tensor near this one that is always definite, and its slope by each parameter.

    It is (R L)(R L)^T, with R the Cholesky factor and L triangular, its diagonal exponentiated.
    Zero gives the same tensor, and the parameters are relative changes, whatever the units.
    """
    root = np.linalg.cholesky(tensor)
    rows, columns = np.tril_indices(len(root))
    diagonal, stretch = rows == columns, np.exp(parameters.clip(-50, 50) / 2)
    lower, slopes = np.zeros(root.shape), np.zeros((len(rows), *root.shape))
    lower[rows, columns] = np.where(diagonal, stretch, parameters)
    slopes[np.arange(len(rows)), rows, columns] = np.where(diagonal, stretch / 2, 1)
    halves = root @ slopes @ (root @ lower).T
    return root @ lower @ (root @ lower).T, halves + halves.mT
