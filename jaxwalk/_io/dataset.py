"""Results as xarray datasets, and back. The layout is format 1 of docs/files.md."""

import json
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from .._lattice import Lattice, grid_of
from .._problem import Problem
from .._results import AbstractResult, Ensemble, Solution

FORMAT = 1
FORMAT_ATTRIBUTE = "jaxwalk_format"


def to_dataset(result: AbstractResult) -> xr.Dataset:
    assert isinstance(result, Solution | Ensemble)
    if np.ndim(result.survival) != 1:
        raise ValueError(
            "This is a batch of results from jax.vmap. Take one out first: "
            "jax.tree.map(lambda leaf: leaf[i], result)."
        )
    dataset, space = _describe(result.problem)
    dataset.coords["time"] = np.asarray(result.times)
    dataset.attrs.update(result=type(result).__name__, versions=result.versions)
    fields, leading = ("time", *space), ("time",)
    arrays: dict[str, Any] = {"survival": (("time",), result.survival)}
    if isinstance(result, Solution):
        arrays["density"] = fields, result.density
    else:
        leading = ("replicate", "time")
        arrays["counts"] = ("replicate", *fields), result.counts
        arrays["absorbed"] = leading, result.absorbed
        arrays["particle_mass"] = (), result.particle_mass
        if result.counts is not None or result.moments is not None:
            arrays.update(mean=(fields, result.mean), variance=(fields, result.variance))
        dataset.attrs.update(
            particles=int(result.particles),
            replicates=result.replicates,
            key=json.dumps(np.asarray(result.key_data).tolist()),
            key_impl=result.key_impl,
        )
    observed: dict[str, np.ndarray] = {}
    dataset.attrs["observed"] = json.dumps(_flatten(result.observed, "observed", observed))
    for name, values in observed.items():
        extra = (f"{name}_axis{axis}" for axis in range(values.ndim - len(leading)))
        arrays[name] = (*leading, *extra), values
    for name, (dims, values) in arrays.items():
        if values is not None:
            dataset[name] = dims, np.asarray(values)
    if "replicate" in dataset.dims:
        dataset.coords["replicate"] = np.arange(dataset.sizes["replicate"])
    return dataset


def from_dataset(dataset: xr.Dataset) -> Solution | Ensemble:
    attrs = dataset.attrs

    def optional(name: str) -> Any:
        return _keep_precision(dataset[name].values) if name in dataset.variables else None

    def array(name: str) -> Any:
        return _keep_precision(dataset[name].values)

    problem = Problem(
        lattice=Lattice(attrs["lattice_kind"], attrs["lattice_size"], attrs["lattice_intervals"]),
        tensor=array("tensor"),
        mask=optional("mask"),
        duration=float(attrs["duration"]),
        steps=int(attrs["steps"]),
        scheme=attrs["scheme"],
        form=attrs["form"],
        boundary=tuple(map(tuple, json.loads(attrs["boundary"]))),
        monotone=bool(attrs["monotone"]),
        max_anisotropy=json.loads(attrs["max_anisotropy"]),
    )
    shared = {
        "problem": problem,
        "times": array("time"),
        "observed": _unflatten(json.loads(attrs["observed"]), dataset),
        "survival": array("survival"),
        "versions": attrs["versions"],
    }
    if attrs["result"] == "Solution":
        return Solution(density=optional("density"), **shared)
    moments_only = "mean" in dataset and "counts" not in dataset
    return Ensemble(
        particles=int(attrs["particles"]),
        particle_mass=array("particle_mass"),
        counts=optional("counts"),
        absorbed=optional("absorbed"),
        moments=(array("mean"), array("variance")) if moments_only else None,
        key_data=jnp.asarray(np.array(json.loads(attrs["key"]), np.uint32)),
        key_impl=attrs["key_impl"],
        replicates=int(attrs["replicates"]),
        **shared,
    )


def _describe(problem: Problem) -> tuple[xr.Dataset, tuple[str, ...]]:
    """The lattice and the provenance, and the names of the site dimensions."""
    lattice, grid = problem.lattice, grid_of(problem.lattice)
    axes = tuple("xyz"[: lattice.ndim])
    if lattice.kind == "rectangular":
        space = axes
        coords: Any = {
            a: np.linspace(0, n, m)
            for a, n, m in zip(axes, lattice.size, lattice.shape, strict=True)
        }
    else:
        space = ("i", "j")
        coords = {axis: (space, grid.points()[..., k]) for k, axis in enumerate(axes)}
    tensor = np.asarray(problem.tensor)
    dataset = xr.Dataset(
        {"tensor": ((*space[: tensor.ndim - 2], "row", "column"), tensor)},
        coords={**coords, "volume": (space, grid.volumes())},
        attrs={
            FORMAT_ATTRIBUTE: FORMAT,
            "lattice_kind": lattice.kind,
            "lattice_size": list(lattice.size),
            "lattice_intervals": list(lattice.intervals),
            "duration": problem.duration,
            "steps": problem.steps,
            "scheme": problem.scheme,
            "form": problem.form,
            "boundary": json.dumps(problem.boundary),
            "monotone": int(problem.monotone),
            "max_anisotropy": json.dumps(problem.max_anisotropy),
        },
    )
    if problem.mask is not None:
        dataset["mask"] = space, np.asarray(problem.mask)
    return dataset, space


def _flatten(tree: Any, name: str, leaves: dict[str, np.ndarray]) -> Any:
    """Put a pytree's arrays into `leaves`, and return its structure in terms of their names."""
    if tree is None:
        return None
    if isinstance(tree, dict | list | tuple):
        kind = "dict" if isinstance(tree, dict) or hasattr(tree, "_fields") else type(tree).__name__
        return {
            kind: [[key, _flatten(v, f"{name}_{_safe(key)}", leaves)] for key, v in _items(tree)]
        }
    if not isinstance(tree, jax.Array | np.ndarray):
        raise ValueError(
            f"observed holds a {type(tree).__name__}, which a dataset cannot. Have observe return "
            "arrays, or dicts, lists or tuples of them."
        )
    if np.iscomplexobj(tree):
        return {"complex": _flatten((tree.real, tree.imag), name, leaves)}
    while name in leaves:
        name += "_"
    leaves[name] = np.asarray(tree)
    return name


def _items(tree: Any) -> Iterator[tuple[Any, Any]]:
    tree = tree._asdict() if hasattr(tree, "_fields") else tree
    return iter(tree.items()) if isinstance(tree, dict) else enumerate(tree)


def _safe(key: Any) -> str:
    return "".join(c if c.isascii() and c.isalnum() else "_" for c in str(key))[:64]


def _unflatten(structure: Any, dataset: xr.Dataset) -> Any:
    if not isinstance(structure, dict):
        return structure and _keep_precision(dataset[structure].values)
    ((kind, contents),) = structure.items()
    if kind == "complex":
        real, imaginary = _unflatten(contents, dataset)
        return real + 1j * imaginary
    values = [_unflatten(child, dataset) for _, child in contents]
    if kind == "dict":
        keys = [tuple(key) if isinstance(key, list) else key for key, _ in contents]
        return dict(zip(keys, values, strict=True))
    return values if kind == "list" else tuple(values)


def _keep_precision(values: np.ndarray) -> Any:
    """A JAX array, unless JAX would round it because float64 is off."""
    return (
        jnp.asarray(values)
        if jax.dtypes.canonicalize_dtype(values.dtype) == values.dtype
        else values
    )
