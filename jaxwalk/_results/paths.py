"""What `trace` returns."""

import json
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._chain.problem import Problem
from .._geometry.tensor import as_device_array
from .._support.tracing import array_module
from .base import AbstractResult, current_versions
from .dataset import add_arrays

if TYPE_CHECKING:
    import xarray


class Paths(AbstractResult):
    """The trajectories of N single particles.

    Attributes:
        times: `(T,)`, the times reached.
        positions: `(N, T, d)`, unwrapped across periodic sides, and NaN once a particle is removed.
        exit_time: `(N,)`, each particle's first passage time: the end of the step that removed it.
            It is infinite for one that outlasts the run.
        key_data: the random key's data, as `jax.random.wrap_key_data` takes it.
        key_impl: the name of the key's generator.
        units: those given to `save`, for a result that was loaded.
    """

    problem: Problem
    times: Float[Array, " T"]
    positions: Float[Array, "N T d"]
    exit_time: Float[Array, " N"]
    key_data: UInt32[Array, " words"]
    key_impl: str = eqx.field(static=True)
    versions: str = eqx.field(static=True, default_factory=current_versions)
    units: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())

    @property
    def survival(self) -> Float[Array, " T"]:
        """The fraction of the particles that is left at each time, `(T,)`."""
        xp = array_module(self.positions)
        return as_device_array(xp.isfinite(xp.asarray(self.positions)[..., 0]).mean(axis=-2))

    def __repr__(self) -> str:
        return f"Paths({self._describe(positions=self.positions)})"

    def _dataset(self) -> "xarray.Dataset":
        dataset = self._provenance(batched=np.ndim(self.exit_time) != 1)
        add_arrays(
            dataset,
            positions=(("particle", "time", "axis"), self.positions),
            exit_time=(("particle",), self.exit_time),
        )
        dataset.attrs.update(
            key=json.dumps(np.asarray(self.key_data).tolist()), key_impl=self.key_impl
        )
        return dataset
