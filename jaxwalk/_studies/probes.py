"""The variance of very many values at once, from random deviations of the linearised walk.

A probe takes each outcome of each step with a random sign. Stepping it forward is the transpose of
stepping a summary's adjoint back, so the noise is described once.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._chain.stencil import Stencil
from .._model.model import Dynamics
from .._results.observe import Observe
from .covariance import flat_values
from .step_noise import BySpecies, Outcome, StepNoise, scattering


class Probed(eqx.Module):
    """The mean densities, and deviations from them over the root of the density of one particle."""

    values: BySpecies
    deviations: Sequence[Float[Array, "probes cells"]]

    @classmethod
    def at_start(
        cls, noise: StepNoise, values: BySpecies, scattered: bool, probes: int, key: PRNGKeyArray
    ) -> "Probed":
        def undo(worths: BySpecies) -> tuple[BySpecies, list[Outcome]]:
            return worths, list(map(scattering, noise.scattered(values), worths))

        zeros = cls(tuple(values), tuple(jnp.zeros((probes, len(u))) for u in values))
        return cls(zeros.values, zeros._pushed(noise, undo, key)) if scattered else zeros

    def stepped(self, noise: StepNoise, step: Array, key: PRNGKeyArray) -> "Probed":
        def padded(values: BySpecies) -> list[Array]:
            return list(map(Stencil.pad, noise.expectations, values))

        moved = noise.moved(padded(self.values), step)

        def undo(worths: BySpecies) -> tuple[BySpecies, list[Outcome]]:
            worths, reacting = noise.before_reactions(moved, worths, step)
            worths, moving = noise.before_moves(self.values, padded(worths), step)
            return worths, reacting + moving

        deviations = self._pushed(noise, undo, jax.random.fold_in(key, step + 1))
        return Probed(noise.reacted(moved, step), deviations)

    def _pushed(self, noise: StepNoise, undo: Callable, key: PRNGKeyArray) -> BySpecies:
        """Through the transpose of `undo`, with a kick from each of its outcomes."""
        volumes, probes = noise.cells.volumes, len(self.deviations[0])

        def linear(worths: BySpecies) -> tuple[tuple, list[Array]]:
            before, outcomes = undo(worths)
            rows = [jnp.sqrt(jnp.maximum(n, 0)) * effect for n, effect in outcomes]
            return tuple(before), [jnp.vstack(rows)] if rows else []

        (_, rows), transpose = jax.vjp(linear, tuple(self.values))
        # A random word has a sign for each of 32 probes.
        words = [jax.random.bits(key, (-(-probes // 32), *r.shape), jnp.uint32) for r in rows]

        def one(probe: Array, deviations: BySpecies) -> BySpecies:
            signs = [jnp.where(w[probe // 32] >> probe % 32 & 1, 1.0, -1.0) for w in words]
            (counts,) = transpose((tuple(d * volumes for d in deviations), signs))
            return tuple(each / volumes for each in counts)

        return jax.vmap(one)(jnp.arange(probes, dtype=jnp.uint32), self.deviations)


def probed_variances(
    dynamics: Dynamics,
    starts: Sequence[Array],
    stops: np.ndarray,
    observe: Observe,
    probes: int,
    scattered: bool,
) -> Float[np.ndarray, "T K"]:
    """Of each value of `observe`, over an interior site's density of one particle."""
    order = np.argsort(stops)
    slopes = _slopes(dynamics, starts, jnp.asarray(stops[order]), observe, probes, scattered)
    return np.asarray(slopes, float)[np.argsort(order)] ** 2


def root_mean_square(values: Array) -> Array:
    """Along the first axis, with no square that float32 could not hold."""
    largest = abs(values).max(axis=0)
    return largest * jnp.sqrt(jnp.mean((values / jnp.where(largest > 0, largest, 1)) ** 2, axis=0))


def scan_steps(step: Callable, read: Callable, state: PyTree, stops: Array) -> tuple:
    """`step(index, state)` to each of the rising stops; the last state, and what `read` gave."""

    def to_next(state: PyTree, span: tuple[Array, Array]) -> tuple:
        state = lax.fori_loop(*span, step, state)
        return state, read(state)

    return lax.scan(to_next, state, (jnp.pad(stops, (1, 0))[:-1], stops))


@eqx.filter_jit
def _slopes(
    dynamics: Dynamics,
    starts: Sequence[Array],
    stops: Array,
    observe: Observe,
    probes: int,
    scattered: bool,
) -> Array:
    noise, key = StepNoise.of(dynamics), jax.random.key(0)

    def flat(values: BySpecies) -> Array:
        return flat_values(observe(dynamics.packed(map(noise.cells.to_sites, values))))

    def read(now: Probed) -> Array:
        return root_mean_square(jax.vmap(jax.linearize(flat, now.values)[1])(now.deviations))

    first = Probed.at_start(noise, list(map(noise.cells.average, starts)), scattered, probes, key)
    return scan_steps(lambda step, now: now.stepped(noise, step, key), read, first, stops)[1]
