"""What all results share."""

import abc
import functools
import importlib.metadata
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._chain.problem import Problem
from .._geometry.lattice import Lattice
from .dataset import problem_dataset, write_netcdf
from .labels import label

if TYPE_CHECKING:
    import xarray

Units = Mapping[str, str]


@functools.cache
def current_versions() -> str:
    packages = ("jaxwalk", "jax", "jaxlib", "numpy")
    found = {
        name: next(iter(importlib.metadata.distributions(name=name)), None) for name in packages
    }
    return ", ".join(
        f"{name} {dist.version if dist else 'unknown'}" for name, dist in found.items()
    )


class AbstractSaved(eqx.Module):
    units: eqx.AbstractVar[tuple[tuple[str, str], ...]]

    def to_xarray(self, *, units: Units | None = None) -> "xarray.Dataset":
        """The result as labelled arrays, with coordinates, volumes and provenance.

        `units` may name those of "length", "time" and "mass", from which the others follow.
        """
        return label(self._dataset(), dict(self.units) if units is None else units)

    def save(self, path: str | os.PathLike, *, units: Units | None = None) -> None:
        """Write a NetCDF file for `load`. An existing file is replaced whole, or not at all."""
        write_netcdf(self.to_xarray(units=units), path)

    @abc.abstractmethod
    def _dataset(self) -> "xarray.Dataset": ...


class AbstractResult(AbstractSaved):
    problem: eqx.AbstractVar[Problem]
    times: eqx.AbstractVar[Array]
    versions: eqx.AbstractVar[str]

    @property
    def lattice(self) -> Lattice:
        """The lattice that the result lies on."""
        return self.problem.lattice

    def _provenance(self, batched: bool) -> "xarray.Dataset":
        if batched:
            raise ValueError(
                "This is a batch of results from jax.vmap. Take one out first: "
                "jax.tree.map(lambda leaf: leaf[i], result)."
            )
        dataset = problem_dataset(self.problem)
        dataset.coords["time"] = np.asarray(self.times)
        dataset.attrs.update(result=type(self).__name__, versions=self.versions)
        return dataset

    def _describe(self, **fields: PyTree) -> str:
        shown = [
            f"{name}={jax.tree.map(np.shape, v)}" for name, v in fields.items() if v is not None
        ]
        return ", ".join([str(self.lattice), f"{np.shape(self.times)[-1]} times", *shown])
