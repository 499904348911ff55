"""What `solve` returns for a chain."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._chain.problem import Problem
from .base import AbstractResult, current_versions
from .dataset import add_arrays, add_observed, site_dimensions

if TYPE_CHECKING:
    import xarray


class Solution(AbstractResult):
    """The deterministic density.

    Attributes:
        times: `(T,)`, the times reached.
        density: `(T, *shape)`, or None if `observe` was given.
        observed: what `observe` returned, with a leading axis T; or None.
        survival: `(T,)`, the survival probability: of the mass, left / (left + removed).
        method: "step", "leap", or in continuous time "adaptive".
        units: those given to `save`, for a result that was loaded.
        tolerance: the error that was allowed in continuous time; None for forward Euler.
        error: `(T,)`, the estimated error as a share of the peak; None for forward Euler.
    """

    problem: Problem
    times: Float[Array, " T"]
    density: Float[Array, "T *shape"] | None
    observed: PyTree
    survival: Float[Array, " T"]
    versions: str = eqx.field(static=True, default_factory=current_versions)
    method: str = eqx.field(static=True, default="step")
    units: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    tolerance: float | None = eqx.field(static=True, default=None)
    error: Float[Array, " T"] | None = None

    def __repr__(self) -> str:
        return f"Solution({self._describe(density=self.density, observed=self.observed)})"

    def _dataset(self) -> "xarray.Dataset":
        dataset = self._provenance(batched=np.ndim(self.survival) != 1)
        fields = ("time", *site_dimensions(self.lattice))
        add_arrays(dataset, survival=(("time",), self.survival), density=(fields, self.density))
        add_arrays(dataset, error=(("time",), self.error))
        add_observed(dataset, self.observed, ("time",))
        dataset.attrs["method"] = self.method
        if self.tolerance is not None:
            dataset.attrs["tolerance"] = self.tolerance
        return dataset
