"""One deterministic step, and its transpose."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .routes import AbstractRoutes, window
from .transitions import Transitions

# In float32 values: a line of a CPU's cache, and half the 4 kB after which its sets repeat.
_CACHE_LINE, _ALIASING_LENGTH = 16, 512


class Stencil(eqx.Module):
    """The map u -> u + source + gain * u + sum over slots of pull * (u at the far end - u).

    Written with differences, it keeps a uniform density and loses no mass to rows whose
    rounded entries do not sum to one. The pulls are in the pieces that the routes loop over best.

    A buffer holds padded values; in a longer one, `at` says where their padding begins.
    """

    pulls: list[Float[Array, "*slots cells"]]
    gain: Float[Array, " cells"] | None
    source: Float[Array, " cells"] | None
    routes: AbstractRoutes
    cells: int = eqx.field(static=True)

    def with_source(self, source: Array | None) -> "Stencil":
        return dataclasses.replace(self, source=source)

    def compacted(self) -> "Stencil":
        """Faster on a large table, and the same but for rounding. Its pulls are not by slot."""
        if (routes := self.routes.compacted()) is self.routes:
            return self
        pulls = routes.split(self.routes.joined(self.pulls))
        return dataclasses.replace(self, pulls=pulls, routes=routes)

    def staggered(self) -> "Stencil":
        """Faster in a loop of steps, and good for nothing else: each pull has a tail.

        XLA lays the pulls end to end. With as many cells as an image has, such as 128 x 128, a
        cell's pulls would then all compete for one set of the cache.
        """
        if self.cells % _ALIASING_LENGTH:
            return self
        tailed = [jnp.pad(p, (0, _CACHE_LINE)) if p.ndim == 1 else p for p in self.pulls]
        return dataclasses.replace(self, pulls=tailed)

    def transposed(self, volumes: Array | None = None) -> "Stencil":
        """Of the linear part; with `volumes`, the adjoint in the inner product that they weight."""
        if not self.pulls:
            return self.with_source(None)
        pulls = self.routes.joined(self.pulls)
        if volumes is None:
            back = self.routes.split(self.routes.opposite(pulls))
            gain = self.routes.summed(list(map(jnp.subtract, back, self.pulls)))
        else:
            # Leaping walks draw from these numbers, so the order of this sum must stay.
            whole = self.routes.opposite(pulls * volumes[None]) / volumes[None]
            back, gain = self.routes.split(whole), (whole - pulls).sum(axis=0)
        gain += 0 if self.gain is None else self.gain
        return Stencil(back, gain, None, self.routes, self.cells)

    def spectral_bound(self) -> Array:
        """Gershgorin's, on the change in one step."""
        sizes = self.routes.summed([*map(abs, self.pulls), jnp.zeros(self.cells)])
        return jnp.max(2 * sizes - (0 if self.gain is None else self.gain))

    def pad(self, values: Array) -> Array:
        return jnp.pad(values, self.routes.halo)

    def read(self, buffer: Array, at: Array | int = 0) -> Array:
        return window(buffer, at + self.routes.halo, self.cells)

    def write(self, values: Array, buffer: Array, at: Array | int = 0) -> Array:
        first = (at + self.routes.halo,)
        buffer = lax.dynamic_update_slice(buffer, values, first, allow_negative_indices=False)
        # Or else XLA hands later readers `values` itself, in a further array that it must copy.
        return lax.optimization_barrier(buffer)

    def add(self, values: Array, source: Array, target: Array) -> Array:
        """Into another buffer: XLA vectorises that, and never hands it to its slow thread pool."""
        return self.write(self.read(source) + values, target)

    @property
    def coefficients(self) -> list[Array]:
        return [*self.pulls, *(part for part in (self.gain, self.source) if part is not None)]

    def factors(self, buffer: Array, at: Array | int = 0) -> list[Array | int]:
        """What each of the coefficients multiplies."""
        here = self.read(buffer, at)
        far_ends = self.routes.destinations(buffer, at + self.routes.halo, self.cells)
        own = [] if self.gain is None else [here]
        differences = map(jnp.subtract, far_ends, self.routes.origins(here, len(far_ends)))
        return [*differences, *own, *[1] * (self.source is not None)]

    @jax.jit
    def derivatives(self, adjoint: Array, buffer: Array, at: Array | int = 0) -> list[Array]:
        """Of the change's inner product with `adjoint`, by each of the coefficients."""
        origins = self.routes.origins(adjoint, len(self.coefficients))
        return list(map(jnp.multiply, origins, self.factors(buffer, at)))

    @jax.jit  # to trace it once, not in each of the many loops that a gradient has
    def change(self, buffer: Array, at: Array | int = 0) -> Array:
        pairs = zip(self.coefficients, self.factors(buffer, at), strict=True)
        # The slice leaves out a staggered pull's tail. The source multiplies a plain 1.
        terms = [c if isinstance(f, int) else c[..., : f.shape[-1]] * f for c, f in pairs]
        return self.routes.summed(terms or [jnp.zeros(self.cells)])

    def step(self, buffer: Array, active: Array | bool = True, at: Array | int = 0) -> Array:
        """The next values, not padded; the same values unless `active`."""
        return self.read(buffer, at) + jnp.where(active, self.change(buffer, at), 0)


def expectation_stencil(transitions: Transitions) -> Stencil:
    """Takes a function of position to its expected value one step later."""
    routes, absorbing = transitions.routes, transitions.absorbing
    gain = None if absorbing is None else -absorbing
    return Stencil(routes.split(transitions.moving), gain, None, routes, transitions.cells.count)


def density_stencil(transitions: Transitions) -> Stencil:
    """Takes a density one step forward."""
    stencil = expectation_stencil(transitions)
    # A balanced chain is its own adjoint. Transposing it would only add a gain of rounding errors.
    if not transitions.balanced:
        stencil = stencil.transposed(transitions.cells.volumes)
    return stencil.with_source(transitions.births)
