"""`jaxwalk run`: a scenario's data, figures and summary."""

import functools
import shutil
import time
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array

from .. import solve, walk
from .._ensembles.checkpoint import SettingsChangedError, stored_settings
from .._results.ensemble import Ensemble
from .._results.solution import Solution
from .._results.species import SystemResult
from .._scenario import Scenario, load_scenario
from .figures import has_mean
from .folder import WRITING, by_species, existing_outputs, stored_summary, write_outputs
from .output import describe, print_report


def run(scenario: Path, output: Path, extend: bool, overwrite: bool, distributed: bool) -> None:
    if distributed:
        jax.distributed.initialize()
    checkpoint = output / "checkpoint"
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output} is a file. Name a folder.")
    if extend and not checkpoint.is_dir():
        raise ValueError(f"{output} holds no checkpoint to extend. Leave out --extend.")
    loaded = load_scenario(scenario, "harmonic" if overwrite else _mean_so_far(checkpoint))
    _check_nothing_is_lost(loaded, output, replaces=extend or overwrite)
    if extend:
        _check_extension(loaded, output)

    began = time.perf_counter()
    ensemble = _walk(loaded, checkpoint, overwrite) if loaded.walk else None
    writes = jax.process_index() == 0
    if distributed:
        # All part now. Those that left while the first was still writing would take it down.
        jax.distributed.shutdown()
    if not writes:
        return
    if ensemble is not None:
        loaded.solve["times"] = ensemble.times
    solution = solve(loaded.model, loaded.start, **loaded.solve)
    summary = _summary(loaded, solution, ensemble) | {
        "seconds": round(time.perf_counter() - began, 2)
    }
    write_outputs(output, loaded, solution, ensemble, summary)
    print_report(summary | {"written to": output})


def _mean_so_far(checkpoint: Path) -> str:
    """A run keeps the rule for a field's edges that it began with. Format 1 knew only one."""
    stored = stored_settings(checkpoint) or {}
    return "arithmetic" if stored.get("format") == 1 else stored.get("mean") or "harmonic"


def _check_nothing_is_lost(scenario: Scenario, output: Path, replaces: bool) -> None:
    existing = existing_outputs(output, scenario)
    if existing and not (replaces or (output / WRITING).exists()):
        raise ValueError(
            f"{output} already holds {', '.join(existing)}. Pass --extend to add replicates, "
            "--overwrite to replace the run, or name another folder."
        )
    for file in scenario.files:
        if any(file.samefile(output / name) for name in existing):
            raise ValueError(
                f"{file} is an input, and the run would replace it. Name another folder."
            )


def _check_extension(scenario: Scenario, output: Path) -> None:
    before = stored_summary(output).get("replicates", 0)
    if not (scenario.walk and scenario.checkpoint):
        raise ValueError("--extend needs a [walk] section, without checkpoint = false.")
    if scenario.walk["replicates"] < before:
        raise ValueError(
            f"{output} already holds {before:,} replicates. Raise replicates in [walk]."
        )


def _walk(scenario: Scenario, folder: Path, overwrite: bool) -> Ensemble | SystemResult:
    store = folder if scenario.checkpoint else None
    walked = functools.partial(
        walk, scenario.model, scenario.start, checkpoint=store, **scenario.walk
    )
    try:
        return walked()
    except SettingsChangedError:
        if not overwrite or jax.process_count() > 1:
            raise
    shutil.rmtree(folder)
    return walked()


def _summary(
    scenario: Scenario, solution: Solution | SystemResult, ensemble: Ensemble | SystemResult | None
) -> dict[str, object]:
    def rounded(values: Array) -> list[float]:
        return [float(f"{value:.6g}") for value in np.ravel(values)]

    summary: dict[str, object] = {
        **scenario.notes,
        **describe(scenario.model, (ensemble or solution).problem),
    }
    summary["times"], members = rounded(solution.times), by_species(solution, ensemble)
    for name, solved, walked in members:
        own = {"mass": rounded(solved.lattice.mass(np.asarray(solved.density)))}
        own["survival"] = rounded((walked or solved).survival)
        if solved.error is not None:
            own["error"] = rounded(solved.error)
        if walked is not None and has_mean(walked):
            errors = np.asarray(walked.mean, float) - np.asarray(solved.density)
            own["mse"] = rounded((errors**2).reshape(len(errors), -1).mean(axis=1))
        summary |= {key if name is None else f"{key} {name}": value for key, value in own.items()}
    _, solved, walked = members[0]
    if walked is not None:
        particles = sum(int(each.particles) for *_, each in members if each)
        summary.update(particles=particles, replicates=walked.replicates)
        summary.update(method=walked.method, stride=walked.stride)
    return summary | {"versions": solved.versions}
