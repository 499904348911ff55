"""Everything that a checkpoint's replicates depend on, in a form that JSON holds."""

import json
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from .._geometry.tensor import as_device_array
from .._interactions.system import functions_of
from .._model.model import packed
from .._walking.stride import Plan
from .._walking.walker import Walker
from .fingerprint import digest, problem_settings
from .request import Request

# These are functions, known by their values, which differ in the last bits between machines.
_SAMPLED = ("observe", "rate functions")

# What JSON holds.
Settings = dict[str, PyTree]


def run_settings(request: Request, plan: Plan, walker: Walker) -> Settings:
    """A setting that is None may be missing from a stored set, as most are in format 1."""
    model, previous, observe = request.model, request.previous, request.outputs.observe
    lattice, shares = model.lattice, request.release.shares
    at_sites = [np.asarray(walker.cells.to_sites(counts)) for counts in walker.start]
    start = previous.counts if previous else at_sites
    peak = max(float((counts * np.asarray(walker.density_of_one)).max()) for counts in at_sites)
    scale = peak or float(np.asarray(walker.density_of_one).min())
    settings: Settings = {
        "lattice": [lattice.kind, lattice.size, lattice.intervals],
        "origin": lattice.origin if any(lattice.origin) else None,
        "precision": str(walker.density_of_one.dtype),
        "species": None if model.is_chain else model.names,
    }
    for name, chain in model.species.items():
        settings |= {
            f"{name} {key}".strip(): value for key, value in problem_settings(chain.problem).items()
        }
    settings |= {
        "start or particles": digest(*start),
        "rounding": None if walker.halving is None or shares is None else digest(shares),
        "particle_mass": float(request.release.particle_mass) if walker.gains else None,
        "key": digest(walker.key),
        "times": digest(request.schedule.stops),
        "keep": "moments" if request.moments else "counts",
        "observe": observe and _sample(observe, walker, at_sites, scale),
        "method or stride": plan.stride if plan.strides else None,
    }
    if not model.is_chain:
        rates = [reaction.rate for reaction in model.reactions]
        times = np.linspace(0, model.problem.duration, 8)[:-1] * 1.03

        def functions(densities: dict) -> list:
            return [
                rate(densities, as_device_array(t)) for rate in functions_of(model) for t in times
            ]

        settings["reactions"] = [reaction.equation for reaction in model.reactions]
        settings["order"] = 2 if model.reactions and model.reaction_order == 2 else None
        settings["breaks"] = [float(f"{time:.6g}") for time in model.breaks or ()] or None
        settings["rates"] = [
            digest(rate) if isinstance(rate, jax.Array) else None for rate in rates
        ]
        settings["motility"], settings["potential"], settings["occupants"] = (
            sorted(names) or None for names in (model.motility, model.potential, model.occupants)
        )
        settings["capacity"] = None if model.capacity is None else digest(model.capacity)
        settings["rate functions"] = _sample(functions, walker, at_sites, scale)
    return json.loads(json.dumps(settings))


def differences(stored: Settings, now: Settings) -> list[str]:
    if stored["format"] == 1 and now.get("mean") is not None:
        stored = stored | {"mean": "arithmetic"}
    return [name for name, value in now.items() if not _same(name, stored.get(name), value)]


def _sample(
    function: Callable, walker: Walker, start: list[np.ndarray], scale: float
) -> list[list[float]]:
    """A function is known by what it returns, which outlasts its code and its address."""
    places = np.arange(len(start) * start[0].size).reshape(len(start), *start[0].shape)
    ripple = places * 0.6180339887 % 1
    first = [counts * np.asarray(walker.density_of_one, float) for counts in start]
    values = []
    for probe in [first, *(scale * ripple * 2.0**power for power in range(1, -20, -1))]:
        values.append(function(packed(walker.names, map(as_device_array, probe))))
    flat = [
        np.nan_to_num(np.ravel(leaf).astype(float), posinf=1, neginf=-1)
        for leaf in jax.tree.leaves(values)
    ]
    return [[len(v), float(abs(v).sum()), float(v @ np.linspace(1, 2, len(v)))] for v in flat]


def _same(name: str, stored: PyTree, now: PyTree) -> bool:
    if name not in _SAMPLED or stored is None or now is None or len(stored) != len(now):
        return stored == now
    return np.allclose(stored, now, rtol=1e-5, atol=0)
