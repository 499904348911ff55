"""The densities that a tensor predicts at given times, for any tensor that a search may try."""

from typing import NamedTuple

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
from ..._geometry.tensor import as_device_array
from ..._solving.field import Density
from ..._solving.leaping import Leaping
from .search import FARTHEST, AbstractFamily, Prediction

# The most steps between two observations.
STEP_LIMIT = 4**12


class Snapshots(NamedTuple):
    density: Float[Array, "T *shape"]
    slopes: Float[Array, "P T *shape"]
    usable: Bool[Array, ""]  # whether the tensor was one that the model can run
    needed: Float[Array, ""]  # the steps that it needs over the whole duration
    # The chain behind it, for `path_covariance`.
    rates: Transitions
    steps: Int32[Array, " T"]


class Diffusion(eqx.Module):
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
    def predict(self, tensor: Array, changes: Float[Array, "P d d"]) -> Snapshots:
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
        return Snapshots(density, slopes, *others)

    @eqx.filter_jit
    def path_covariance(self, at: Snapshots, scores: Float[Array, "T *shape P"]) -> Array:
        """The covariance of a particle's summed scores, integrated over the start's mass.

        It is `walk_covariance` for independent particles, which can leap. A particle scores at each
        observation by where it is then, and the first two moments of what it has yet to score obey
        the chain's backward equation.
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


class TensorFamily(AbstractFamily):
    """A point is a tensor, and the changes are those of `perturbed`."""

    def __init__(self, diffusion: Diffusion, volumes: np.ndarray) -> None:
        self._diffusion, self._volumes = diffusion, volumes

    def moved(self, point: np.ndarray, change: np.ndarray) -> np.ndarray:
        return perturbed(point, change)[0]

    def limits(self, point: np.ndarray) -> np.ndarray:
        return np.outer([-1, 1], FARTHEST + no_change(point))

    def predict(self, point: np.ndarray, change: np.ndarray) -> Prediction:
        found = self._diffusion.predict(*map(as_device_array, perturbed(point, change)))
        density, slopes = (np.asarray(array, float) for array in found[:2])
        values = density.ravel() * (1 if found.usable else np.nan)
        return Prediction(values, slopes.reshape(len(slopes), -1), found)

    def counting(self, at: Prediction) -> np.ndarray:
        return np.ravel(abs(at.values).reshape(-1, *self._volumes.shape) / self._volumes)

    def covariance(self, at: Prediction, weights: np.ndarray) -> np.ndarray:
        scores = np.moveaxis(weights.reshape(at.notes.slopes.shape) / self._volumes, 0, -1)
        return np.asarray(self._diffusion.path_covariance(at.notes, as_device_array(scores)), float)

    def starting_point(
        self, tensor: np.ndarray, observed: np.ndarray, steps: int
    ) -> tuple[np.ndarray, Prediction]:
        """A guess so large that it predicts a uniform density has no slope to follow."""
        seen, none = ~np.isnan(observed), no_change(tensor)

        def misfit(at: Prediction) -> float:
            return float(np.sum((observed - at.values)[seen] ** 2)) if at.notes.usable else np.inf

        best = self.predict(tensor, none)
        for _ in range(10):
            smaller = self.predict(tensor / 4, none)
            if misfit(smaller) > misfit(best) * (1 + 1e-3) or not smaller.notes.usable:
                break
            tensor, best = tensor / 4, smaller
        # Coming from below, the search stays with the steps that were asked for if it can.
        if steps and (share := 0.9 * steps / float(best.notes.needed)) < 1:
            return tensor * share, self.predict(tensor * share, none)
        return tensor, best


def no_change(tensor: np.ndarray) -> np.ndarray:
    return np.zeros(len(tensor) * (len(tensor) + 1) // 2)


def _per_step(rates: Transitions, fraction: Array, count: Array) -> Transitions:
    return rates.divided(jnp.where(count > 0, count / fraction, 1))


def perturbed(tensor: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
