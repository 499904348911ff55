"""Results that are saved field by field: those of studies, which hold no single problem."""

import dataclasses
import json
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np
from jaxtyping import PyTree

from .._geometry.lattice import Lattice
from .base import AbstractSaved, Units, current_versions
from .dataset import FORMAT, FORMAT_ATTRIBUTE, add_observed
from .labels import checked_units

if TYPE_CHECKING:
    import xarray

R = TypeVar("R", bound="AbstractRecord")


class AbstractRecord(AbstractSaved):
    # For each field that holds arrays: its long name, and its leading dimensions.
    _arrays: ClassVar[dict[str, tuple[str, tuple[str, ...]]]]
    # The fields that JSON holds.
    _settings: ClassVar[tuple[str, ...]] = ()

    def to_xarray(self, *, units: Units | None = None) -> "xarray.Dataset":
        """The result as labelled arrays. Of `units`, only "time" is known to apply to any."""
        dataset, units = self._dataset(), checked_units(units or dict(self.units))
        if units:
            dataset.attrs["base_units"] = json.dumps(units)
        if "time" in units and "time" in dataset.coords:
            dataset["time"].attrs["units"] = units["time"]
        return dataset

    def _dataset(self) -> "xarray.Dataset":
        import xarray

        settings = {name: getattr(self, name) for name in self._settings}
        dataset = xarray.Dataset(attrs={FORMAT_ATTRIBUTE: FORMAT, "result": type(self).__name__})
        dataset.attrs.update(versions=current_versions(), settings=json.dumps(settings))
        if (lattice := getattr(self, "lattice", None)) is not None:
            for part in ("kind", "size", "intervals", "origin"):
                dataset.attrs[f"lattice_{part}"] = getattr(lattice, part)
        if (times := getattr(self, "times", None)) is not None:
            dataset.coords["time"] = "time", np.asarray(times), {"long_name": "time"}
        for name, (description, leading) in self._arrays.items():
            add_observed(dataset, _as_arrays(getattr(self, name)), leading, name)
            for variable in dataset.data_vars.values():
                variable.attrs.setdefault("long_name", description)
        return dataset

    @classmethod
    def _restored(cls: type[R], stored: dict[str, PyTree], lattice: Lattice | None) -> R:
        """From the arrays, settings, times and units that a file holds."""
        names = {field.name for field in dataclasses.fields(cls)}
        fields: dict = {k: v for k, v in (stored | {"lattice": lattice}).items() if k in names}
        tuples: dict = {k: tuple(fields[k]) for k in cls._settings if isinstance(fields[k], list)}
        return cls(**fields | tuples)


def _as_arrays(tree: PyTree) -> PyTree:
    """Unlike jax.tree.map, it keeps a dict's order."""
    if isinstance(tree, dict):
        return {key: _as_arrays(value) for key, value in tree.items()}
    return np.asarray(tree) if isinstance(tree, float | np.number) else tree


def shown(values: PyTree, digits: int) -> str:
    """A number to so many digits, or an array's shape, for a repr."""
    return f"{float(values):.{digits}g}" if np.ndim(values) == 0 else f"array{np.shape(values)}"
