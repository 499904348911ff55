"""The long names and units of a dataset's variables, as NetCDF's conventions have them."""

import json
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

from .._support.checks import one_of

if TYPE_CHECKING:
    import xarray

_BASES = ("mass", "length", "time")
# Each name's description, and its powers of mass, length, time and volume; None if they vary.
_VARIABLES: dict[str, tuple[str, tuple[int, int, int, int] | None]] = {
    **{axis: (f"position along {axis}", (0, 1, 0, 0)) for axis in "xyz"},
    "time": ("time", (0, 0, 1, 0)),
    "replicate": ("index of the replicate", None),
    "volume": ("control volume of the site", (0, 0, 0, 1)),
    "tensor": ("diffusion tensor", (0, 2, -1, 0)),
    "mask": ("whether the site is inside the domain", None),
    "target": ("whether the site absorbs", None),
    "drift": ("drift velocity", (0, 1, -1, 0)),
    "scale": ("factor on the diffusion tensor", (0, 0, 0, 0)),
    "potential": ("potential, in units of kT", (0, 0, 0, 0)),
    "decay": ("rate of decay", (0, 0, -1, 0)),
    "source": ("mass added for each volume and time", (1, 0, -1, -1)),
    "wall_value": ("density on the wall", (1, 0, 0, -1)),
    "wall_where": ("whether the wall is fixed at the site", None),
    "wall_outside": ("density beyond the wall", (1, 0, 0, -1)),
    "wall_inflow": ("flux in through the wall", (1, 1, -1, -1)),
    "wall_rate": ("permeability of the wall", (0, 1, -1, 0)),
    "rate": ("rate of the reaction", None),
    "capacity": ("density that the occupants together cannot pass", (1, 0, 0, -1)),
    "density": ("density", (1, 0, 0, -1)),
    "mean": ("mean density over the replicates", (1, 0, 0, -1)),
    "variance": ("variance of the density over the replicates", (2, 0, 0, -2)),
    "survival": ("fraction not removed", (0, 0, 0, 0)),
    "error": ("estimated error of the density, as a share of its peak", (0, 0, 0, 0)),
    "counts": ("particles at the site", (0, 0, 0, 0)),
    "absorbed": ("particles removed so far", (0, 0, 0, 0)),
    "born": ("particles added so far", (0, 0, 0, 0)),
    "particle_mass": ("mass of one particle", (1, 0, 0, 0)),
    "positions": ("position of the particle", (0, 1, 0, 0)),
    "exit_time": ("time at which the particle was removed", (0, 0, 1, 0)),
    "observed": ("summary from observe", None),
}


def checked_units(units: object) -> dict[str, str]:
    if not isinstance(units, Mapping) or not all(isinstance(u, str) for u in units.values()):
        raise ValueError(
            f"units must be a dict such as {{'length': 'mm', 'time': 's'}}, not {units!r}."
        )
    return {one_of(base, "Each key of units", _BASES): unit for base, unit in units.items()}


def label(dataset: "xarray.Dataset", units: object) -> "xarray.Dataset":
    units, ndim = checked_units(units), len(dataset.attrs["lattice_size"])
    for name, variable in dataset.variables.items():
        species, _, own = str(name).rpartition(".")
        kind = re.sub(r"^(observed|rate)_.*|^(wall)_.*(_[a-z]+)$", r"\1\2\3", own)
        description, powers = _VARIABLES[kind]
        detail = [species, own] if own != kind else [species]
        variable.attrs["long_name"] = ", ".join([description, *filter(None, detail)])
        if units and powers is not None:
            mass, length, time, volume = powers
            used = {
                b: p for b, p in zip(_BASES, (mass, length + ndim * volume, time), strict=True) if p
            }
            if used.keys() <= units.keys():
                factors = [units[b] if p == 1 else f"{units[b]}^{p}" for b, p in used.items()]
                variable.attrs["units"] = " ".join(factors) or "1"
    if units:
        dataset.attrs["base_units"] = json.dumps(units)
    return dataset
