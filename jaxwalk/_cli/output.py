"""Printing reports."""

import sys
from collections.abc import Mapping

import numpy as np
from jaxtyping import PyTree

from .._chain.chain import Chain
from .._chain.problem import COEFFICIENTS, Problem
from .._interactions.system import System


def describe(model: Chain | System, problem: Problem | None = None) -> dict[str, str]:
    """`problem` is that of a result, whose steps may be finer than a system's own."""
    lattice, problem = model.lattice, problem or model.problem
    intervals, size = (" x ".join(f"{n:g}" for n in v) for v in (lattice.intervals, lattice.size))
    sites = f"{lattice.num_sites:,} sites"
    report = {"lattice": f"{lattice.kind}, size {size}, {intervals} intervals, {sites}"}
    if isinstance(model, System):
        for name, chain in model.species.items():
            parts = (f"{key} {value}" for key, value in _medium(chain.problem).items())
            report[f"species {name}"] = (
                "still" if chain.problem.scheme == "none" else "; ".join(parts)
            )
        report["reactions"] = "; ".join(
            f"{r.equation} at {_shown(r.rate, 0)}" for r in model.reactions
        )
    else:
        report |= _medium(problem)
    return report | {
        "steps": f"{problem.steps:,} of {problem.time_step:.3g}, to t = {problem.duration:g}"
    }


def print_report(report: Mapping[str, object]) -> None:
    for name, value in report.items():
        line, encoding = f"{name:<11} {value}", sys.stdout.encoding or "utf-8"
        print(line.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _medium(problem: Problem) -> dict[str, str]:
    walls = [
        f"{axis} {low}" if low == high else f"{axis}- {low}, {axis}+ {high}"
        for axis, (low, high) in zip("xyz", problem.boundary, strict=False)
    ]
    patches = {side: getattr(wall, "where", None) for side, wall in problem.walls.items()}
    walls += [f"{s} only at {int(p.sum()):,} sites" for s, p in patches.items() if p is not None]
    if problem.mask is not None:
        walls.append(f"{int(problem.mask.sum()):,} sites inside a mask ({problem.mask_edge})")
    if problem.target is not None:
        walls.append(f"a target of {int(problem.target.sum()):,} sites")
    mean = f", {problem.mean} mean" if problem.heterogeneous and problem.form == "fick" else ""
    flow = ", incompressible flow" * problem.incompressible
    given = {name: getattr(problem, name) for name in COEFFICIENTS}
    return {
        "tensor": _shown(problem.tensor, 2),
        **{name: _shown(v, name == "drift") for name, v in given.items() if v is not None},
        "scheme": f"{problem.scheme}, {problem.form} form{mean}{flow}",
        "walls": ", ".join(walls),
    }


def _shown(values: PyTree, rank: int) -> str:
    if np.ndim(values) > rank:
        return "a field"
    return str(np.vectorize(lambda value: float(f"{value:.3g}"))(np.asarray(values)).tolist())
