"""`jaxwalk plan`: what a scenario would take."""

from pathlib import Path

import jax
import numpy as np

from .._chain.chain import Chain, walkable
from .._ensembles.request import Options, Request
from .._geometry.lattice import grid_of
from .._model.model import Model
from .._results.schedule import schedule_for
from .._scenario import Scenario, load_scenario
from .._solving.tolerance import tolerance_for
from .._studies.noise import predict_noise
from .._support.memory import available_memory, format_bytes, tree_bytes
from .._support.threads import cores
from .output import describe, print_report

# The MSE averages over all sites and steps, so a few probes give it to three digits.
_PROBES = 4
_SLOW_SITE_STEPS = 1e9
_UPWIND_PECLET = 2


def plan(scenario: Path) -> None:
    loaded = load_scenario(scenario)
    model, walk, request = Model.of(loaded.model), loaded.walk, None
    if walk:
        options = Options(**{name: walk[name] for name in Options._fields if name in walk})
        request = Request.checked(model, loaded.start, options)
    report = loaded.notes | describe(loaded.model, request and request.model.problem)
    if request and request.steps_reason:
        report["steps"] += f": {request.steps_reason}"
    if request and model.interacts:
        report["order"] = f"{model.reaction_order}, of each reaction step"
    report |= _peclet(model.chains) | {"admissible": _admissibility(model.chains)}
    if tolerance := tolerance_for(
        model, loaded.solve.get("tolerance"), loaded.solve.get("method", "step")
    ):
        report["solve"] = f"in continuous time, to a tolerance of {tolerance:g}"
    print_report(report | {"memory": _memory(loaded, request)})
    if request is None:
        return
    particles = " + ".join(f"{count:,}" for count in request.release.particles)
    print_report({"particles": f"{particles} a walk, times {request.replicates:,}"})
    print_report(_method(request, walk.get("method", "step"), walk.get("stride")))
    if model.is_chain:
        if (work := model.steps * model.lattice.num_sites) > _SLOW_SITE_STEPS:
            print_report({"note": f"{work:.1e} site-steps: predicting the noise takes a while"})
        names = ("particles", "particle_mass", "replicates", "rounding")
        shared = {name: walk[name] for name in names if name in walk}
        noise = predict_noise(loaded.model, loaded.start, probes=_PROBES, **shared)
        rounding = f"{noise.bias_mse:.1e} of it from rounding"
        print_report({"noise": f"expected MSE {noise.mse:.3e} ({rounding})"})


def _method(request: Request, method: str, stride: int | None) -> dict[str, str]:
    def named(method: str, stride: int | None) -> tuple[str, float]:
        chosen, steps = request.plan(method, stride), int(request.schedule.stops[-1])
        busy = min(cores(), request.replicates)
        seconds = 1e-9 * (
            chosen.building / cores() + chosen.step_cost * steps * request.replicates / busy
        )
        return f"leap, {chosen.stride:,} steps at a time" if chosen.strides else "step", seconds

    name, seconds = named(method, stride)
    report = {
        "method": name,
        "time": f"about {_duration(seconds)} on {cores()} CPU cores, after compiling",
    }
    if method == "step" and 2 * (fastest := named("auto", None)[1]) < seconds:
        report["time"] += f'; {_duration(fastest)} with method = "auto" in [walk]'
    return report


def _duration(seconds: float) -> str:
    unit, length = ("s", 1) if seconds < 100 else ("min", 60) if seconds < 6000 else ("h", 3600)
    return f"{float(f'{seconds / length:.2g}'):g} {unit}"


def _peclet(chains: tuple[Chain, ...]) -> dict[str, str]:
    largest = None
    for problem in (chain.problem for chain in chains if chain.problem.drift is not None):
        along = np.diagonal(np.asarray(problem.tensor, float), axis1=-2, axis2=-1)
        along = along * (1 if problem.scale is None else np.asarray(problem.scale)[..., None])
        carried = abs(np.asarray(problem.drift)) * grid_of(problem.lattice).unit
        largest = max(largest or 0, float((carried / np.where(along > 0, along, np.inf)).max()))
    if largest is None:
        return {}
    smears = ": the lattice adds diffusion along the drift, so refine it" * (
        largest > _UPWIND_PECLET
    )
    return {"Peclet": f"up to {largest:.2g} a spacing{smears}"}


def _admissibility(chains: tuple[Chain, ...]) -> str:
    try:
        for chain in chains:
            walkable(chain)
    except ValueError:
        return "stable, but with negative weights or sources: it can be solved and not walked"
    return "yes: no probability is negative"


def _memory(scenario: Scenario, request: Request | None) -> str:
    model = Model.of(scenario.model)
    times = len(schedule_for(model.problem, scenario.solve["times"], quiet=True).stops)
    results = times * tree_bytes([model.lattice.volumes] * len(model.chains))
    results += request.result_bytes if request else 0
    held = sum(leaf.nbytes for leaf in jax.tree.leaves(model.chains))
    verdict = "" if results < available_memory() else ': too much; use keep = "moments" or observe'
    return (
        f"{format_bytes(held)} for the chain and {format_bytes(results)} for the results, "
        f"of {format_bytes(available_memory())}{verdict}"
    )
