"""What `walk` returns for a chain."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree, UInt32

from .._chain.problem import Problem
from .._geometry.lattice import grid_of
from .._support.checks import float_dtype, real_array, require
from .._support.memory import require_memory
from .._support.tracing import array_module, is_traced
from .._support.types import Numbers
from .base import AbstractResult, current_versions
from .dataset import add_arrays, add_observed, site_dimensions
from .scaling import scaled

if TYPE_CHECKING:
    import xarray

# Counts that a statistic takes at once, so that it never copies them all.
_BLOCK = 2**21


class Ensemble(AbstractResult):
    """R replicates of a walk. In each, `particles + born - absorbed` is the sum of the counts.

    Where a walk continues an earlier one, those three count from the start of the first.

    Attributes:
        times: `(T,)`, the times reached.
        particles: the number in each replicate at the start, after rounding.
        particle_mass: the mass that one particle stands for.
        counts: `(R, T, *shape)` integers, or None with `keep="moments"` or `observe`.
        observed: what `observe` returned, with leading axes R and T; or None.
        absorbed: `(R, T)` particles removed so far by walls, decay and the target. With
            `keep="moments"`, their mean over the replicates, `(T,)`.
        born: `(R, T)` particles added so far by sources, walls and, on balance, reactions; or
            likewise their mean. None where there are none of those.
        survival: `(T,)`, the survival probability over all replicates, left / (left + absorbed).
        moments: `(mean, variance)` with `keep="moments"`, or None.
        key_data: the random key's data, as `jax.random.wrap_key_data` takes it.
        key_impl: the name of the key's generator.
        method: "step" or "leap".
        stride: the steps in one leap.
        legs: how many walks came before this one.
        units: those given to `save`, for a result that was loaded.
    """

    problem: Problem
    times: Float[Array, " T"]
    particles: int
    particle_mass: Float[Array, ""]
    counts: Int[Array, "R T *shape"] | None
    observed: PyTree
    absorbed: Int[Array, "R T"] | Float[Array, " T"] | None
    survival: Float[Array, " T"]
    moments: tuple[Array, Array] | None
    key_data: UInt32[Array, " words"]
    key_impl: str = eqx.field(static=True)
    replicates: int = eqx.field(static=True)
    versions: str = eqx.field(static=True, default_factory=current_versions)
    born: Int[Array, "R T"] | Float[Array, " T"] | None = None
    legs: int = 0
    method: str = eqx.field(static=True, default="step")
    stride: int = eqx.field(static=True, default=1)
    units: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())

    @property
    def density(self) -> Float[Array, "R T *shape"]:
        """Each replicate's density, `(R, T, *shape)`: counts times particle mass over volume."""
        counts = self._counts("density")
        needed = counts.size * (4 + 4 + float_dtype().itemsize)
        require_memory(needed, "Every replicate's density", "Use `mean`, or a slice of `counts`.")
        return jnp.asarray(counts) * (self._mass(leading=2) / self.lattice.volumes)

    @property
    def mean(self) -> Float[Array, "T *shape"]:
        """The mean of the density over replicates, `(T, *shape)`."""
        if self.moments is not None:
            return self.moments[0]
        return self._statistic("mean", lambda counts: counts.mean(-2, float))

    @property
    def variance(self) -> Float[Array, "T *shape"]:
        """The variance of the density over replicates, `(T, *shape)`, dividing by R."""
        if self.moments is not None:
            return self.moments[1]
        # Subtracting while they are integers keeps the spread of counts too large for float32.
        return self._statistic(
            "variance", lambda n: (n - n.min(-2, keepdims=True)).var(-2, float), power=2
        )

    def quantile(self, q: ArrayLike | list[float]) -> Float[Array, "..."]:
        """Quantiles of the density over replicates: `(T, *shape)`, after any axis of `q`."""
        levels = real_array(q, "q")
        levels = require(levels, (levels >= 0) & (levels <= 1), "q must lie from 0 to 1.")
        xp = array_module(self.counts, levels)
        return self._statistic("quantile", lambda n: xp.quantile(n.astype(float), levels, -2))

    def __repr__(self) -> str:
        mean = self.moments and self.moments[0]
        kept = self._describe(counts=self.counts, mean=mean, observed=self.observed)
        return f"Ensemble({self.replicates} replicates of {self.particles} particles, {kept})"

    def _dataset(self) -> "xarray.Dataset":
        dataset = self._provenance(batched=np.ndim(self.survival) != 1)
        fields, rows = ("time", *site_dimensions(self.lattice)), ("replicate", "time")
        books = rows if self.moments is None else ("time",)
        add_arrays(
            dataset,
            survival=(("time",), self.survival),
            counts=(("replicate", *fields), self.counts),
            absorbed=(books, self.absorbed),
            born=(books, self.born),
            particle_mass=((), self.particle_mass),
        )
        if self.counts is not None or self.moments is not None:
            add_arrays(dataset, mean=(fields, self.mean), variance=(fields, self.variance))
        add_observed(dataset, self.observed, rows)
        dataset.attrs.update(
            particles=int(self.particles),
            replicates=self.replicates,
            key=json.dumps(np.asarray(self.key_data).tolist()),
            key_impl=self.key_impl,
            method=self.method,
            stride=self.stride,
            legs=int(self.legs),
        )
        return dataset

    def _statistic(self, name: str, over_replicates: Callable, power: int = 1) -> Array:
        """`over_replicates` reduces `(..., R, values)`; `jax.vmap` may have put axes first."""
        counts, kept = self._counts(name), self.lattice.ndim + 1
        counts, shape = (counts if is_traced(counts) else np.asarray(counts)), counts.shape[-kept:]
        counts = counts.reshape(*counts.shape[:-kept], -1)
        blocks = (
            [counts]
            if is_traced(counts)
            else np.array_split(counts, min(counts.size // _BLOCK + 1, counts.shape[-1]), axis=-1)
        )
        parts = [over_replicates(block) for block in blocks]
        values = array_module(parts).concatenate(parts, axis=-1)
        values = values.reshape(*values.shape[:-1], *shape)
        return scaled(values, self._mass(leading=1), grid_of(self.lattice).volumes(), power)

    def _mass(self, leading: int) -> Numbers:
        mass = array_module(self.particle_mass).asarray(self.particle_mass)
        return mass.reshape(mass.shape + (1,) * (leading + self.lattice.ndim))

    def _counts(self, wanted: str) -> Array:
        if self.counts is None:
            also = ", or with keep='moments'" if wanted in ("mean", "variance") else ""
            raise ValueError(
                f"This ensemble kept no counts, so it has no {wanted}. Walk with keep='counts' and "
                f"no observe{also}."
            )
        return self.counts
