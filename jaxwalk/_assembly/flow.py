"""Whether a drift suits the walls that it meets."""

import numpy as np

from .._chain.problem import Problem
from .._domain.domain import Domain
from .._support.checks import warn
from .._support.tracing import on_host


def check_outflow(problem: Problem, domain: Domain) -> None:
    outlets = np.argwhere(domain.sides("outflow"))
    if not len(outlets):
        return
    if problem.drift is None:
        raise ValueError(
            "An outflow wall lets out only what the drift carries, and there is no drift=. To let "
            "particles diffuse out, use 'absorbing' or Robin(rate)."
        )
    if (drift := on_host(problem.drift)) is None or not drift.any():
        return
    drift = np.broadcast_to(drift, (*domain.grid.shape, drift.shape[-1]))
    outwards = ((2 * end - 1) * drift[..., axis].take(-end, axis) for axis, end in outlets)
    if all((speed <= 0).all() for speed in outwards):
        warn(
            "The drift leaves through no outflow wall, so nothing crosses them. Put 'outflow' on "
            "the side that the drift points to."
        )
