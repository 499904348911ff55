"""Loading the results that any release saved."""

import dataclasses
import json
import os
import warnings
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, PyTree

from .._chain.problem import OPTIONAL_ARRAYS, Problem
from .._chain.walls import WALL_CLASSES
from .._geometry.lattice import Lattice
from .._interactions.reaction import Reaction
from .._results.dataset import FORMAT, FORMAT_ATTRIBUTE, wall_variable
from .._results.ensemble import Ensemble
from .._results.paths import Paths
from .._results.record import AbstractRecord
from .._results.solution import Solution
from .._results.species import LISTS_OF_SPECIES, SystemResult
from .._studies.ensemble_gradient import EnsembleGradient
from .._studies.fitting.estimate import Estimate, Profile
from .._studies.moments import Moments
from .._support.atomic import user_path
from .._support.memory import require_memory

Result = Solution | Ensemble | Paths | SystemResult | AbstractRecord

_SIGNATURE = b"\x89HDF"
_RECORDS = {record.__name__: record for record in (EnsembleGradient, Estimate, Moments, Profile)}


def load(path: str | os.PathLike) -> Result:
    """The result that `save` wrote to a NetCDF file, in this release or an earlier one."""
    foreign = f"{path} is not a jaxwalk result. load reads only files written by result.save."
    if (path := user_path(path)).is_dir():
        raise ValueError(f"{path} is a folder. Name a file in it, such as ensemble.nc.")
    with path.open("rb") as file:
        if not _SIGNATURE.startswith(file.read(len(_SIGNATURE))):
            raise ValueError(foreign)
    raw = {"decode_times": False, "decode_timedelta": False, "phony_dims": "sort"}
    try:
        with xr.open_dataset(path, engine="h5netcdf", **raw) as dataset:  # type: ignore[arg-type]
            version = dataset.attrs.get(FORMAT_ATTRIBUTE)
            if not isinstance(version, int | np.integer):
                raise ValueError(foreign)
            if version > FORMAT:
                raise ValueError(
                    f"{path} has format {version}, from a newer jaxwalk; this one reads up to "
                    f"{FORMAT}. Upgrade jaxwalk."
                )
            require_memory(
                2 * dataset.nbytes, str(path), "Read parts of it with xarray.open_dataset."
            )
            return _Stored(dataset).result()
    except (OSError, KeyError, RuntimeError) as error:
        if any(sign in str(error).lower() for sign in ("to lock", "already open", "file locking")):
            raise ValueError(
                f"{path} is locked: another program has it open for writing, or its file system "
                "cannot lock. Close it there, or set HDF5_USE_FILE_LOCKING=FALSE."
            ) from error
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Copy it again, or rerun and save."
        ) from error


class _Stored:
    """One result in a dataset: the whole, or the species whose names begin with `prefix`."""

    def __init__(self, dataset: xr.Dataset, prefix: str = "") -> None:
        self._dataset, self._prefix = dataset, prefix
        own = {k.removeprefix(prefix): v for k, v in dataset.attrs.items() if k.startswith(prefix)}
        self._attrs = dataset.attrs | own

    def result(self) -> Result:
        attrs = self._attrs
        units = tuple(json.loads(attrs.get("base_units", "{}")).items())
        if record := _RECORDS.get(attrs["result"]):
            stored = json.loads(attrs["settings"]) | {
                "units": units,
                "times": self._optional("time"),
            }
            stored |= {name: self._unflatten(json.loads(attrs[name])) for name in record._arrays}
            return record._restored(stored, self._lattice() if "lattice_kind" in attrs else None)
        if attrs["result"] == "SystemResult":
            names = tuple(json.loads(attrs["species"]))
            members: tuple = tuple(_Stored(self._dataset, f"{name}.").result() for name in names)
            equations = enumerate(json.loads(attrs["reactions"]))
            reactions = tuple(Reaction(text, self._optional(f"rate_{k}")) for k, text in equations)
            return SystemResult(
                names=names,
                members=members,
                reactions=reactions,
                observed=self._observed(),
                units=units,
                # Format 2 knew only first order.
                order=int(attrs.get("order", attrs[FORMAT_ATTRIBUTE] < 3)) or None,
                capacity=self._optional("capacity"),
                **{key: tuple(json.loads(attrs.get(key, "[]"))) for key in LISTS_OF_SPECIES},
            )
        times = _keep_precision(self._dataset["time"].values)
        shared = {
            "problem": self._problem(),
            "times": times,
            "versions": attrs["versions"],
            "units": units,
        }
        if attrs["result"] == "Paths":
            arrays = {name: self._array(name) for name in ("positions", "exit_time")}
            return Paths(**arrays, **self._key(), **shared)
        shared |= {"observed": self._observed(), "survival": self._array("survival")}
        shared |= {"method": attrs.get("method", "step")}
        if attrs["result"] == "Solution":
            tolerance = float(attrs["tolerance"]) if "tolerance" in attrs else None
            arrays = {name: self._optional(name) for name in ("density", "error")}
            return Solution(tolerance=tolerance, **arrays, **shared)
        counts = self._optional("counts")
        mean = self._optional("mean") if counts is None else None
        return Ensemble(
            particles=int(attrs["particles"]),
            particle_mass=self._array("particle_mass"),
            counts=counts,
            absorbed=self._optional("absorbed"),
            born=self._optional("born"),
            moments=None if mean is None else (mean, self._array("variance")),
            replicates=int(attrs["replicates"]),
            stride=int(attrs.get("stride", 1)),
            legs=int(attrs.get("legs", 0)),
            **self._key(),
            **shared,
        )

    def _lattice(self) -> Lattice:
        attrs = self._attrs
        geometry = [attrs.get(f"lattice_{name}") for name in ("size", "intervals", "origin")]
        # NetCDF stores a list of one as a number.
        geometry: list = [None if g is None else np.atleast_1d(g).tolist() for g in geometry]
        with warnings.catch_warnings():
            # The lattice was meant as it stands, however odd it looks.
            warnings.simplefilter("ignore")
            return Lattice(attrs["lattice_kind"], *geometry)

    def _problem(self) -> Problem:
        attrs, tensor = self._attrs, self._array("tensor")
        walls = {}
        for side, kind in json.loads(attrs.get("walls", "{}")).items():
            names = [field.name for field in dataclasses.fields(WALL_CLASSES[kind])]
            values: list = [self._optional(wall_variable(side, name)) for name in names]
            walls[side] = WALL_CLASSES[kind](*values)
        return Problem(
            lattice=self._lattice(),
            tensor=tensor,
            duration=float(attrs["duration"]),
            steps=int(attrs["steps"]),
            scheme=attrs["scheme"],
            form=attrs["form"],
            boundary=tuple(map(tuple, json.loads(attrs["boundary"]))),
            monotone=bool(attrs["monotone"]),
            max_anisotropy=json.loads(attrs["max_anisotropy"]),
            # Format 1 knew one rule for a field's edges.
            mean=attrs.get("edge_mean", "arithmetic" if tensor.ndim > 2 else "harmonic"),
            invalid=attrs.get("invalid", "raise"),
            mask_edge=attrs.get("mask_edge", "no-flux"),
            walls=walls,
            incompressible=bool(attrs.get("incompressible", False)),
            **{name: self._optional(name) for name in OPTIONAL_ARRAYS},
        )

    def _key(self) -> dict:
        data = jnp.asarray(np.array(json.loads(self._attrs["key"]), np.uint32))
        return {"key_data": data, "key_impl": self._attrs["key_impl"]}

    def _observed(self) -> PyTree:
        return self._unflatten(json.loads(self._attrs["observed"]))

    def _unflatten(self, structure: PyTree) -> PyTree:
        if not isinstance(structure, dict):
            return structure and self._array(structure)
        ((kind, contents),) = structure.items()
        if kind == "complex":
            real, imaginary = self._unflatten(contents)
            return real + 1j * imaginary
        values = [self._unflatten(child) for _, child in contents]
        if kind == "dict":
            keys = [_hashable(key) for key, _ in contents]
            return dict(zip(keys, values, strict=True))
        return values if kind == "list" else tuple(values)

    def _array(self, name: str) -> Array:
        return _keep_precision(self._dataset[self._prefix + name].values)

    def _optional(self, name: str) -> Array | None:
        return self._array(name) if self._prefix + name in self._dataset.variables else None


def _hashable(key: object) -> object:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key


def _keep_precision(values: np.ndarray) -> Array:
    """A JAX array, unless JAX would round it because float64 is off."""
    kept = jax.dtypes.canonicalize_dtype(values.dtype) == values.dtype
    return jnp.asarray(values) if kept else cast(Array, values)
