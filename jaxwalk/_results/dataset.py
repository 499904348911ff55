"""Writing results: as xarray datasets, and those as NetCDF. docs/files.md gives the format."""

import dataclasses
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from .._chain.problem import OPTIONAL_ARRAYS, Problem
from .._geometry.lattice import Lattice, grid_of
from .._support.atomic import replacing
from .._support.checks import warn

if TYPE_CHECKING:
    import xarray

FORMAT = 3
FORMAT_ATTRIBUTE = "jaxwalk_format"
# What all species of a system have in common.
SHARED_ATTRIBUTES = (
    FORMAT_ATTRIBUTE,
    *(f"lattice_{name}" for name in ("kind", "size", "intervals", "origin")),
    *("duration", "steps", "versions"),
)
_OTHER_FORMATS = re.compile(r".*\.(nii|gz|vt[ikus]|tiff?|png|[ct]sv|txt|np[yz]|mat|json)")
# The checksum turns a damaged block into an error rather than wrong numbers.
_ENCODING = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}


def write_netcdf(dataset: "xarray.Dataset", path: str | os.PathLike) -> None:
    path = Path(path)
    if _OTHER_FORMATS.fullmatch(path.name.lower()):
        warn(
            f"save writes NetCDF, whatever the name, so {path.name} will not open as its ending "
            "suggests. Name it .nc, or write one density with write_array."
        )
    encoding = {name: dict(_ENCODING) for name, v in dataset.variables.items() if v.size > 1}
    with replacing(path) as partial:
        dataset.to_netcdf(partial, engine="h5netcdf", encoding=encoding)


def site_dimensions(lattice: Lattice) -> tuple[str, ...]:
    return tuple("xyz"[: lattice.ndim] if lattice.kind == "rectangular" else "ij")


def add_arrays(dataset: "xarray.Dataset", **arrays: tuple[tuple[str, ...], object]) -> None:
    """Each is its dimensions and its values. Those that are None are left out."""
    for name, (dims, values) in arrays.items():
        if values is not None:
            dataset[name] = dims, np.asarray(values)
    if "replicate" in dataset.dims:
        dataset.coords["replicate"] = np.arange(dataset.sizes["replicate"])


def add_observed(
    dataset: "xarray.Dataset", observed: PyTree, leading: tuple[str, ...], name: str = "observed"
) -> None:
    leaves: dict[str, np.ndarray] = {}
    dataset.attrs[name] = json.dumps(_flatten(observed, name, leaves), default=_plain_key)
    for name, values in leaves.items():
        extra = (f"{name}_axis{axis}" for axis in range(values.ndim - len(leading)))
        add_arrays(dataset, **{name: ((*leading, *extra), values)})


def problem_dataset(problem: Problem) -> "xarray.Dataset":
    """The lattice and the provenance."""
    import xarray  # Slow to load, and most programs never need it.

    lattice, grid = problem.lattice, grid_of(problem.lattice)
    axes, space = "xyz"[: lattice.ndim], site_dimensions(lattice)
    if lattice.kind == "rectangular":
        coords: dict = {
            a: np.linspace(low, low + n, m)
            for a, low, n, m in zip(axes, lattice.origin, lattice.size, lattice.shape, strict=True)
        }
    else:
        coords = {axis: (space, grid.points()[..., k]) for k, axis in enumerate(axes)}
    tensor = np.asarray(problem.tensor)
    dataset = xarray.Dataset(
        {"tensor": ((*space[: tensor.ndim - 2], "row", "column"), tensor)},
        coords={**coords, "volume": (space, grid.volumes())},
        attrs={
            FORMAT_ATTRIBUTE: FORMAT,
            "lattice_kind": lattice.kind,
            "lattice_size": list(lattice.size),
            "lattice_intervals": list(lattice.intervals),
            "lattice_origin": list(lattice.origin),
            "duration": problem.duration,
            "steps": problem.steps,
            "scheme": problem.scheme,
            "form": problem.form,
            "boundary": json.dumps(problem.boundary),
            "monotone": int(problem.monotone),
            "max_anisotropy": json.dumps(problem.max_anisotropy),
            "edge_mean": problem.mean,
            "invalid": problem.invalid,
            "incompressible": int(problem.incompressible),
            "mask_edge": problem.mask_edge,
            "walls": json.dumps({side: wall.kind for side, wall in problem.walls.items()}),
        },
    )
    fields = {name: getattr(problem, name) for name in OPTIONAL_ARRAYS}
    for side, wall in problem.walls.items():
        names = [field.name for field in dataclasses.fields(wall)]
        fields |= {wall_variable(side, name): getattr(wall, name) for name in names}
    for name, values in fields.items():
        vector = ("axis",) * (name == "drift")
        add_arrays(dataset, **{name: (space[: np.ndim(values) - len(vector)] + vector, values)})
    return dataset


def wall_variable(side: str, name: str) -> str:
    return f"wall_{side.replace('-', '_low').replace('+', '_high')}_{name}"


def _flatten(tree: PyTree, name: str, leaves: dict[str, np.ndarray]) -> PyTree:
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
    # NetCDF has no float narrower than 32 bits.
    narrow = jax.numpy.issubdtype(tree.dtype, np.floating) and tree.dtype.itemsize < 4
    leaves[name] = np.asarray(tree, np.float32 if narrow else None)
    return name


def _plain_key(key: object) -> object:
    if isinstance(key, np.number | np.bool_) and not isinstance(key, np.complexfloating):
        return key.item()
    raise ValueError(
        f"observed has the key {key!r}, which a dataset cannot hold. Key its dicts by text, "
        "numbers or tuples of those."
    )


def _items(tree: PyTree) -> Iterator[tuple[object, PyTree]]:
    tree = tree._asdict() if hasattr(tree, "_fields") else tree
    return iter(tree.items()) if isinstance(tree, dict) else enumerate(tree)


def _safe(key: object) -> str:
    return "".join(c if c.isascii() and c.isalnum() else "_" for c in str(key))[:64]
