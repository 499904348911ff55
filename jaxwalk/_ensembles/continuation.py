"""Going on from the last counts of an earlier walk."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._geometry.lattice import grid_of
from .._model.model import Model
from .._results.ensemble import Ensemble
from .._results.species import SystemResult
from .._support.checks import float_dtype, one_of, require
from .._support.tracing import array_module
from .._support.types import Numbers
from .._walking.rounding import Release


class PreviousWalk(NamedTuple):
    """Tuples are by species, and their arrays by replicate."""

    counts: tuple[Numbers, ...]
    absorbed: tuple[Numbers, ...]
    born: tuple[Numbers | None, ...]  # None where none ever were
    legs: int
    release: Release  # its shares are the mean counts
    densities: list[Numbers]  # the largest in any replicate


def previous_walk(
    model: Model,
    result: Ensemble | SystemResult,
    replicates: int,
    amounts: tuple,
    rounding: str,
) -> PreviousWalk:
    members = _members(model, result)
    first = next(member for member in members if member is not None)
    if any(amount is not None for amount in amounts) or rounding != "nearest":
        raise ValueError(
            "A walk that goes on from an ensemble keeps its particles. Leave out particles=, "
            "particle_mass= and rounding=."
        )
    if replicates not in (1, first.replicates):
        raise ValueError(
            f"The ensemble has {first.replicates:,} replicates already. Leave out replicates=."
        )
    if first.lattice != model.lattice:
        raise ValueError(
            f"The ensemble is on {first.lattice}, the chain on {model.lattice}. Use one lattice."
        )

    xp = array_module(result)
    last = xp.argmax(xp.asarray(first.times))

    def at_the_end(member: Ensemble | None, name: str) -> PyTree:
        if member is None:
            return xp.zeros_like(at_the_end(first, "counts" if name == "counts" else "absorbed"))
        return None if getattr(member, name) is None else xp.asarray(getattr(member, name))[:, last]

    counts, absorbed, born = (
        [at_the_end(m, name) for m in members] for name in ("counts", "absorbed", "born")
    )
    for species, chain in enumerate(model.chains):
        if (mask := chain.problem.mask) is not None:
            message = (
                "The ensemble has particles outside this chain's mask. Use a mask that holds them."
            )
            inside = array_module(mask).asarray(mask)
            counts[species] = require(
                counts[species], inside | ~counts[species].any(axis=0), message
            )
    mass = xp.asarray(first.particle_mass).astype(float_dtype())
    means = xp.stack([each.mean(axis=0) for each in counts])
    particles = xp.stack([xp.asarray(0 if m is None else m.particles, np.int32) for m in members])
    released = Release(np.zeros(means.shape, np.int32), particles, mass, means)
    densities = [each.max(axis=0) * (mass / grid_of(model.lattice).volumes()) for each in counts]
    return PreviousWalk(
        tuple(counts), tuple(absorbed), tuple(born), first.legs + 1, released, densities
    )


def _members(model: Model, result: Ensemble | SystemResult) -> list[Ensemble | None]:
    if model.is_chain == isinstance(result, SystemResult):
        raise ValueError(
            "A System goes on from a system's walk, and a Chain from an Ensemble, such as one "
            "species' `result[name]`."
        )
    members: list = [result]
    if isinstance(result, SystemResult):
        for name in result.names:
            one_of(name, "Each species of the earlier walk", model.names, cutoff=0)
        members = [result[name] if name in result.names else None for name in model.names]
    for member in filter(None, members):
        if not isinstance(member, Ensemble) or member.counts is None:
            raise ValueError(
                "To go on from a result, it must hold counts: walk it with keep='counts' and no "
                "observe."
            )
        if member.counts.ndim != model.lattice.ndim + 2 and member.lattice == model.lattice:
            raise ValueError(
                "This is a batch of ensembles from jax.vmap. Go on from it under vmap too."
            )
    return members
