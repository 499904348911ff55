"""The figures that `jaxwalk run` draws of whatever a scenario kept."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from .. import plot
from .._results.ensemble import Ensemble
from .._results.solution import Solution
from .._support.atomic import replacing

FIGURES = ("density", "comparison", "slices", "survival")
_TIMES_DRAWN = 4


def figures(
    solution: Solution, ensemble: Ensemble | None, title: str | None
) -> Iterator[tuple[str, Artist]]:
    problem, lattice, densities = solution.problem, solution.lattice, np.asarray(solution.density)
    last, plane, through = densities[np.argmax(solution.times)], None, None
    if lattice.ndim == 3:
        # The middle of a volume may be empty.
        peak = np.unravel_index(densities.argmax(), densities.shape)[1:]
        plane, through = ("z", int(peak[2])), tuple(lattice.points[peak].tolist())
        drawn = plot.planes(lattice, last, mask=problem.mask)
    elif lattice.ndim == 1 or problem.scheme == "none":
        drawn = plot.density(lattice, last, mask=problem.mask)
    elif problem.drift is not None:
        drawn = plot.arrows(lattice, problem.drift, last, mask=problem.mask)
    else:
        drawn = plot.ellipses(lattice, problem.tensor, last, mask=problem.mask)
    heading = filter(None, [title, f"the solution at t = {float(solution.times.max()):.4g}"])
    _figure_of(drawn).suptitle(": ".join(heading), parse_math=False)
    yield "density", drawn

    removing = {*np.ravel(problem.boundary), problem.mask_edge} - {"no-flux", "periodic", "flux"}
    if removing or problem.decay is not None or problem.target is not None:
        yield "survival", plot.survival(*filter(None, (solution, ensemble)))
    if ensemble is not None and has_mean(ensemble):
        solution, ensemble = _at_a_few_times(solution, ensemble)
        yield "comparison", plot.comparison(solution, ensemble, plane=plane)
        if ensemble.counts is not None:
            yield "slices", plot.slices(solution, ensemble, through=through)


def write_figure(drawn: Artist, path: Path) -> None:
    """`drawn` is a figure, or anything on one."""
    with replacing(path) as partial:
        _figure_of(drawn).savefig(partial, format="png", dpi=130, bbox_inches="tight")
    plt.close(_figure_of(drawn))


def _figure_of(drawn: Artist) -> Figure:
    return cast(Figure, drawn.figure)


def has_mean(ensemble: Ensemble) -> bool:
    return ensemble.counts is not None or ensemble.moments is not None


def _at_a_few_times(solution: Solution, ensemble: Ensemble) -> tuple[Solution, Ensemble]:
    _, distinct = np.unique(solution.times, return_index=True)
    some = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _TIMES_DRAWN)).astype(int)]
    times, density = solution.times[some], np.asarray(solution.density)[some]
    counts = None if ensemble.counts is None else np.asarray(ensemble.counts)[:, some]
    moments = jax.tree.map(lambda moment: moment[some], ensemble.moments)
    return (
        dataclasses.replace(solution, times=times, density=density),
        dataclasses.replace(ensemble, times=times, counts=counts, moments=moments),
    )
