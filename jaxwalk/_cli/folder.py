"""The folder that `jaxwalk run` fills."""

import json
from collections.abc import Iterator
from pathlib import Path

from jaxtyping import PyTree

from .._interactions.system import System
from .._io.write import write_frames
from .._results.ensemble import Ensemble
from .._results.solution import Solution
from .._results.species import SystemResult
from .._scenario import Scenario
from .._support.atomic import replacing
from .figures import FIGURES, figures, has_mean, write_figure

SUMMARY = "summary.json"
# Present while the outputs are being written, so that a run killed then may write them again.
WRITING = ".writing"
_VOLUMES = ("solution", "mean", "variance")

Solved = Solution | SystemResult
Walked = Ensemble | SystemResult | None


def stored_summary(folder: Path) -> dict:
    try:
        return {**json.loads((folder / SUMMARY).read_bytes())}
    except (OSError, ValueError, TypeError):
        return {}


def existing_outputs(folder: Path, scenario: Scenario) -> list[str]:
    """What this scenario could write and what the last run did, as far as they are there."""
    species = scenario.model.names if isinstance(scenario.model, System) else [None]
    names = ["solution.nc", "ensemble.nc", SUMMARY]
    for name in species:
        names += [_file(figure, name, "png") for figure in FIGURES]
        names += [_file(volume, name, "nii.gz") for volume in _VOLUMES if scenario.scan]
    names += [Path(name).name for name in stored_summary(folder).get("files", [])]
    return [name for name in dict.fromkeys(names) if (folder / name).is_file()]


def write_outputs(
    folder: Path, scenario: Scenario, solution: Solved, ensemble: Walked, summary: dict
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    before = existing_outputs(folder, scenario)
    (folder / WRITING).touch()
    written = list(_write(folder, scenario, solution, ensemble))
    with replacing(folder / SUMMARY) as partial:
        text = json.dumps(summary | {"files": written}, indent=1, ensure_ascii=False)
        partial.write_text(text + "\n", "utf-8")
    for stale in {*before, WRITING} - {*written, SUMMARY}:
        (folder / stale).unlink(missing_ok=True)


def by_species(
    solution: Solved, ensemble: Walked
) -> list[tuple[str | None, Solution, Ensemble | None]]:
    def own(result: Solved | Walked, name: str | None) -> PyTree:
        return result[name] if isinstance(result, SystemResult) and name else result

    names = solution.names if isinstance(solution, SystemResult) else [None]
    return [(name, own(solution, name), own(ensemble, name)) for name in names]


def _write(folder: Path, scenario: Scenario, solution: Solved, ensemble: Walked) -> Iterator[str]:
    for name, result in (("solution.nc", solution), ("ensemble.nc", ensemble)):
        if result is not None:
            result.save(folder / name, units=scenario.units)
            yield name
    for species, solved, walked in by_species(solution, ensemble):
        if scenario.scan is not None:
            frames = [
                solved.density,
                *((walked.mean, walked.variance) if walked and has_mean(walked) else ()),
            ]
            for volume, values in zip(_VOLUMES, frames, strict=False):
                name = _file(volume, species, "nii.gz")
                write_frames(folder / name, values, scenario.scan)
                yield name
        title = ", ".join(filter(None, [scenario.notes.get("title"), species]))
        for figure, drawn in figures(solved, walked, title):
            name = _file(figure, species, "png")
            write_figure(drawn, folder / name)
            yield name


def _file(stem: str, species: str | None, ending: str) -> str:
    return f"{stem}.{ending}" if species is None else f"{stem}_{species}.{ending}"
