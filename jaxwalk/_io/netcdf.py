"""Saving and loading results."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from .._atomic import replacing
from .._memory import require_memory
from .._results import AbstractResult, Ensemble, Solution
from .dataset import FORMAT, FORMAT_ATTRIBUTE, from_dataset, to_dataset

_SIGNATURE = b"\x89HDF"
# The checksum turns a damaged block into an error rather than wrong numbers.
_ENCODING = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}


def save(result: AbstractResult, path: str | os.PathLike) -> None:
    path = Path(path)
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: name a file in a folder that exists.")
    dataset = to_dataset(result)
    encoding = {name: dict(_ENCODING) for name, v in dataset.variables.items() if v.size > 1}
    with replacing(path) as partial:
        dataset.to_netcdf(partial, engine="h5netcdf", encoding=encoding)


def load(path: str | os.PathLike) -> Solution | Ensemble:
    """The result that `save` wrote to a NetCDF file, in this release or an earlier one."""
    foreign = f"{path} is not a jaxwalk result. load reads only files written by result.save."
    if Path(path).is_dir():
        raise ValueError(f"{path} is a folder. Name a file in it, such as ensemble.nc.")
    with Path(path).open("rb") as file:
        if not _SIGNATURE.startswith(file.read(len(_SIGNATURE))):
            raise ValueError(foreign)
    try:
        with xr.open_dataset(
            path, engine="h5netcdf", decode_times=False, phony_dims="sort"
        ) as dataset:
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
            return from_dataset(dataset)
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Copy it again, or rerun and save."
        ) from error
