"""The engines' view of a lattice: a line of cells.

A cell is a site, with two exceptions. Masked sites may have no cell, and the copies of a site on
opposite periodic sides share one.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from .._support.checks import float_dtype


class Cells(eqx.Module):
    of_site: Int32[Array, "*shape"]  # one past the last cell where there is none
    site_share: Float[Array, "*shape"]  # each site's part of its cell's volume
    volumes: Float[Array, " cells"]  # relative to an interior cell
    copies: Int32[Array, "most shared"]  # the flat sites of each shared cell, padded out of range
    first_site: Int32[Array, " cells"] | None  # flat; None where the cells are the sites, in order

    @classmethod
    def build(cls, of_site: np.ndarray, count: int, site_volumes: np.ndarray) -> "Cells":
        flat = of_site.reshape(-1)
        volumes = np.bincount(flat, site_volumes.reshape(-1), count + 1)
        sizes = np.bincount(flat, minlength=count + 1)
        sites = np.flatnonzero((sizes[flat] > 1) & (flat < count))
        sites = sites[np.argsort(flat[sites], kind="stable")]
        shared, first, column = np.unique(flat[sites], return_index=True, return_inverse=True)
        copies = np.full((sizes[shared].max(initial=1), len(shared)), flat.size, np.int32)
        copies[np.arange(len(sites)) - first[column], column] = sites
        share = (site_volumes / volumes[of_site]).astype(float_dtype())
        arrays = of_site.astype(np.int32), share, volumes[:count].astype(float_dtype()), copies
        in_order = count == flat.size and (flat == np.arange(count)).all()
        first_site = (
            None if in_order else np.unique(flat, return_index=True)[1][:count].astype(np.int32)
        )
        # Unlike jnp.asarray, this compiles nothing.
        return cls(*jax.device_put((*arrays, first_site)))

    @property
    def count(self) -> int:
        return self.volumes.shape[-1]

    def total(self, values: Array) -> Array:
        """Sum a `(*shape, ...)` array over the sites of each cell."""
        if self.first_site is None:
            return jnp.reshape(values, (self.count, *values.shape[self.of_site.ndim :]))
        if not self.copies.size:
            return jnp.reshape(values, (-1, *values.shape[self.of_site.ndim :]))[self.first_site]
        zeros = jnp.zeros((self.count, *values.shape[self.of_site.ndim :]), values.dtype)
        return zeros.at[self.of_site].add(values, mode="drop")

    def average(self, values: Array) -> Array:
        """Average a `(*shape, ...)` array over each cell's volume."""
        if not self.copies.size:
            return self.total(values)
        share = jnp.expand_dims(self.site_share, range(self.of_site.ndim, values.ndim))
        return self.total(values * share)

    def pick(self, values: Array) -> Array:
        """Each cell's value, from a site array whose copies agree."""
        return (
            values.reshape(-1) if self.first_site is None else values.reshape(-1)[self.first_site]
        )

    def to_sites(self, values: Array) -> Array:
        """Give each site its cell's value, or zero."""
        if self.first_site is None:
            return values.reshape(self.of_site.shape + values.shape[1:])
        return values.at[self.of_site].get(mode="fill", fill_value=0, wrap_negative_indices=False)
