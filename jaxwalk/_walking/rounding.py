"""Turning densities into whole particles."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._geometry.grid import Grid
from .._geometry.lattice import grid_of
from .._model.model import Model
from .._support.checks import (
    INT32_MAX,
    float_dtype,
    one_of,
    positive_number,
    require,
    warn,
    whole_number,
)
from .._support.tracing import is_traced
from .._support.types import Numbers, Scalar

_NOTICEABLE_CHANGE = 0.05


class Release(NamedTuple):
    """Arrays have the species first. A chain has one."""

    counts: Numbers  # by site
    particles: Numbers
    particle_mass: Numbers
    # With rounding="random": the mean counts, about which each replicate draws its own.
    shares: Numbers | None = None


def release(
    model: Model,
    starts: Sequence[Numbers],
    particles: Scalar | None,
    particle_mass: Scalar | None,
    rounding: str,
) -> Release:
    """Round checked starts. Given `particles`, they then share the starts' mass."""
    rounding = one_of(rounding, "rounding", ("nearest", "exact", "random"))
    amount = particle_mass if particles is None else particles
    if amount is None or not (particles is None or particle_mass is None):
        raise ValueError(
            "Pass either particles=, how many share the start's mass, or particle_mass=, the mass "
            "of each."
        )
    by_mass, start = particles is None, (jnp if is_traced(starts) else np).stack(starts)
    start = require(start, start >= 0, "The start has negative values. Particles need start >= 0.")
    if not by_mass:
        message = "The start is empty: it is zero at every site. To begin so, pass particle_mass=."
        start = require(start, (start > 0).any(), message)
    if is_traced(amount):
        amount = require(amount, amount > 0, "particles and particle_mass must be positive.")
    elif by_mass:
        amount = positive_number(amount, "particle_mass")
        if not np.finfo(float_dtype()).tiny < amount < np.finfo(float_dtype()).max:
            raise ValueError(
                f"particle_mass={amount:g} is outside {float_dtype()}'s range. Change the units."
            )
    else:
        amount = whole_number(amount, "particles (counts are 32-bit integers)")
    grid = grid_of(model.lattice)

    def round_on_host(start: Numbers, amount: Scalar) -> Release:
        return _round(np.asarray(start, float) * grid.volumes(), float(amount), by_mass, rounding)

    if is_traced((start, amount)):
        # Rounding needs float64 whatever JAX's precision, to agree with a run outside jit.
        types = [(start.shape, np.int32), (start.shape[:1], np.int32), ((), float_dtype())]
        types += [(start.shape, np.float32)] * (rounding == "random")
        shapes = Release._make([*(jax.ShapeDtypeStruct(*each) for each in types), None][:4])
        arguments = jax.lax.stop_gradient((jnp.asarray(start), jnp.asarray(amount)))
        result = jax.pure_callback(round_on_host, shapes, *arguments, vmap_method="sequential")
    else:
        result = round_on_host(start, amount)
    fewer, more = (
        ("Raise particle_mass", "Lower particle_mass")
        if by_mass
        else ("Ask for fewer", "Ask for more")
    )
    too_many = (
        f"Rounding takes the particles past {INT32_MAX:,}, the most that the counts hold. "
        f"{fewer}{'' if by_mass else ', or pass rounding=' + repr('exact')}."
    )
    too_few = (
        f"There are so few particles that every site rounds to none. {more}, or pass "
        "rounding='exact'."
    )
    result = require(result, result.particles >= 0, too_many)
    result = require(result, by_mass | (result.particles > 0).any(), too_few)
    if not is_traced(result):
        masses = np.asarray(start, float) * grid.volumes()
        wanted = masses / amount if by_mass else masses / masses.sum() * amount
        names = [name and f" of {name}" for name in model.names]
        for species in zip(names, wanted, result.counts, strict=True):
            _warn_of_rounding(grid, *species, more, rounding == "nearest")
    return result


def _round(masses: np.ndarray, amount: float, by_mass: bool, rounding: str) -> Release:
    mass = masses.sum()
    particles = mass / amount if by_mass else amount
    shares = masses / (mass or 1) * particles
    if rounding == "nearest":
        # Halves go up, also those that float64 leaves a hair short.
        counts = np.floor(shares * (1 + 1e-14) + 0.5)
    else:
        # Rounding the running total spreads the extra particles evenly over sites that tie.
        running = np.cumsum(masses)
        running = np.floor(running / (running[-1] or 1) * particles + 0.5)
        counts = np.diff(running, prepend=0).reshape(masses.shape)
    totals = counts.reshape(len(counts), -1).sum(axis=1)
    particle_mass = np.asarray(amount if by_mass else mass / max(totals.sum(), 1), float_dtype())
    if not (totals <= INT32_MAX).all():
        counts, totals = np.zeros_like(counts), np.full_like(totals, -1)
    drawn = None
    if rounding == "random":
        sums = shares.reshape(len(shares), -1).sum(axis=1)
        drawn = (shares.T * (totals / np.where(sums > 0, sums, 1))).T.astype(np.float32)
    return Release(counts.astype(np.int32), totals.astype(np.int32), particle_mass, drawn)


def _warn_of_rounding(
    grid: Grid, whose: str, wanted: np.ndarray, counts: np.ndarray, more: str, nearest: bool
) -> None:
    if not wanted.any():
        return
    if abs(counts.sum() / wanted.sum() - 1) > _NOTICEABLE_CHANGE:
        fix = f"{more}, or pass rounding='exact' to keep the total." if nearest else f"{more}."
        asked = f"{wanted.sum():,.0f}" if wanted.sum() > 100 else f"{wanted.sum():.3g}"
        warn(f"Rounding each site turned {asked} particles{whose} into {counts.sum():,}. {fix}")
    elif nearest:
        # A site's own width keeps a start on one line from counting as a change.
        before, after = (_spread(grid, each) + 1 / 12 for each in (wanted, counts))
        if (change := abs(after / before - 1).max()) > _NOTICEABLE_CHANGE:
            warn(
                f"Rounding each site changed the spread of the start{whose} by {change:.0%}, since "
                f"its tails hold under half a particle a site. {more}, or pass rounding='exact' "
                "or 'random'."
            )


def _spread(grid: Grid, weights: np.ndarray) -> np.ndarray:
    """The variance along each axis of the site array, in spacings."""
    variances = []
    for axis, count in enumerate(grid.shape):
        line = np.moveaxis(weights, axis, 0).reshape(count, -1).sum(axis=1) / weights.sum()
        variances.append(line @ (np.arange(count) - line @ np.arange(count)) ** 2)
    return np.array(variances)
