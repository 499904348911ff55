"""Printing reports and writing figures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from .._atomic import replacing
from .._chain import Chain


def describe(chain: Chain) -> dict[str, str]:
    lattice, problem = chain.lattice, chain.problem
    intervals, size = (
        " x ".join(f"{n:g}" for n in each) for each in (lattice.intervals, lattice.size)
    )
    sites = f"{lattice.num_sites:,}"
    walls = sorted({wall for pair in problem.boundary for wall in pair})
    masked = [] if problem.mask is None else [f"a mask of {int(problem.mask.sum()):,} sites"]
    return {
        "lattice": f"{lattice.kind}, size {size}, {intervals} intervals, {sites} sites",
        "scheme": f"{problem.scheme}, {problem.form} form",
        "walls": ", ".join(walls + masked),
        "steps": f"{chain.steps:,} of {chain.time_step:.3g}, to t = {problem.duration:g}",
    }


def print_report(report: Mapping[str, Any]) -> None:
    for name, value in report.items():
        print(f"{name:<12}{value}", flush=True)


def write_figure(drawn: Any, path: Path) -> None:
    """`drawn` is a figure, or anything on one."""
    figure = drawn.figure
    with replacing(path) as partial:
        figure.savefig(partial, format="png", dpi=130, bbox_inches="tight")
    plt.close(figure)
