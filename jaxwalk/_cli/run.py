"""`jaxwalk run`: a scenario's data, figures and summary."""

import dataclasses
import json
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import plot, solve, walk
from .._atomic import replacing
from .._checkpoint import SettingsChangedError
from .._results import Ensemble, Solution
from .._scenario import Scenario, load_scenario
from .output import describe, print_report, write_figure

_FIGURES = ("density.png", "comparison.png", "slices.png", "survival.png")
_OUTPUTS = ("solution.nc", "ensemble.nc", "summary.json", *_FIGURES)
# Present while the outputs are being written, so that a run killed then may write them again.
_WRITING = ".writing"
_TIMES_DRAWN = 4


def run(scenario: Path, output: Path, extend: bool, overwrite: bool, distributed: bool) -> None:
    if distributed:
        jax.distributed.initialize()
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output} is a file. Name a folder.")
    existing = [name for name in _OUTPUTS if (output / name).exists()]
    if extend and not (output / "checkpoint").is_dir():
        raise ValueError(f"{output} holds no checkpoint to extend. Leave out --extend.")
    if existing and not (extend or overwrite or (output / _WRITING).exists()):
        raise ValueError(
            f"{output} already holds {', '.join(existing)}. Pass --extend to add replicates, "
            "--overwrite to replace the run, or name another folder."
        )
    loaded = load_scenario(scenario)
    if extend:
        _check_extension(loaded, output)

    began = time.perf_counter()
    solution = solve(loaded.chain, loaded.start, times=loaded.times)
    ensemble = _walk(loaded, output / "checkpoint", overwrite) if loaded.walk else None
    summary = _summary(loaded, solution, ensemble) | {
        "seconds": round(time.perf_counter() - began, 2)
    }
    if jax.process_index() == 0:
        _write(output, solution, ensemble, summary)
        print_report(summary | {"written to": output})


def _check_extension(scenario: Scenario, output: Path) -> None:
    summary = output / "summary.json"
    before = json.loads(summary.read_bytes()).get("replicates", 0) if summary.exists() else 0
    if not (scenario.walk and scenario.checkpoint) or scenario.walk["replicates"] < before:
        raise ValueError(
            f"--extend needs a [walk] with a checkpoint and at least {before} replicates."
        )


def _walk(scenario: Scenario, folder: Path, overwrite: bool) -> Ensemble:
    options = {"times": scenario.times, "observe": scenario.observe, **scenario.walk}
    options["checkpoint"] = folder if scenario.checkpoint else None
    try:
        return walk(scenario.chain, scenario.start, **options)
    except SettingsChangedError:
        if not overwrite or jax.process_count() > 1:
            raise
    shutil.rmtree(folder)
    return walk(scenario.chain, scenario.start, **options)


def _summary(scenario: Scenario, solution: Solution, ensemble: Ensemble | None) -> dict[str, Any]:
    def rounded(values: Any) -> list[float]:
        return [float(f"{value:.6g}") for value in np.ravel(values)]

    summary: dict[str, Any] = {**scenario.notes, **describe(scenario.chain)}
    summary.update(times=rounded(solution.times), survival=rounded((ensemble or solution).survival))
    if ensemble is not None:
        summary.update(particles=int(ensemble.particles), replicates=ensemble.replicates)
    if ensemble is not None and _has_mean(ensemble):
        errors = np.asarray(ensemble.mean, float) - np.asarray(solution.density)
        summary["mse"] = rounded((errors**2).reshape(len(errors), -1).mean(axis=1))
    return summary | {"versions": solution.versions}


def _write(output: Path, solution: Solution, ensemble: Ensemble | None, summary: dict) -> None:
    output.mkdir(parents=True, exist_ok=True)
    (output / _WRITING).touch()
    written = {"summary.json"}
    for name, result in (("solution.nc", solution), ("ensemble.nc", ensemble)):
        if result is not None:
            result.save(output / name)
            written.add(name)
    for name, drawn in _figures(solution, ensemble):
        write_figure(drawn, output / name)
        written.add(name)
    with replacing(output / "summary.json") as partial:
        partial.write_text(json.dumps(summary, indent=1, ensure_ascii=False) + "\n", "utf-8")
    for stale in {*_OUTPUTS, _WRITING} - written:
        (output / stale).unlink(missing_ok=True)


def _figures(solution: Solution, ensemble: Ensemble | None) -> Iterator[tuple[str, Any]]:
    problem, last = solution.problem, np.asarray(solution.density)[np.argmax(solution.times)]
    if problem.lattice.ndim == 3:
        yield "density.png", plot.planes(problem.lattice, last, mask=problem.mask)
    else:
        title = f"t = {float(solution.times.max()):.3g}"
        yield (
            "density.png",
            plot.ellipses(problem.lattice, problem.tensor, last, mask=problem.mask, title=title),
        )
    if any("absorbing" in walls for walls in problem.boundary):
        yield "survival.png", plot.survival(*filter(None, (solution, ensemble)))
    if ensemble is not None and _has_mean(ensemble):
        count = len(solution.times)
        some = np.linspace(0, count - 1, min(count, _TIMES_DRAWN)).round().astype(int)
        solution = dataclasses.replace(
            solution, times=solution.times[some], density=np.asarray(solution.density)[some]
        )
        ensemble = dataclasses.replace(
            ensemble,
            times=ensemble.times[some],
            counts=None if ensemble.counts is None else ensemble.counts[:, some],
            moments=jax.tree.map(lambda moment: moment[some], ensemble.moments),
        )
        yield "comparison.png", plot.comparison(solution, ensemble)
        if ensemble.counts is not None:
            yield "slices.png", plot.slices(solution, ensemble)


def _has_mean(ensemble: Ensemble) -> bool:
    return ensemble.counts is not None or ensemble.moments is not None
