"""Checking a starting density against the problem that it starts."""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._chain.problem import Problem
from .._chain.steps import mixing_steps
from .._geometry.lattice import Lattice, grid_of, site_array
from .._interactions.system import gives_nan
from .._support.checks import one_of, real_array, require, warn
from .._support.tracing import array_module, inspectable, is_traced
from .._support.types import Numbers, Values
from .model import Model

_VISIBLE_CHEQUERBOARD = 0.05

Start = Values | Mapping[str, Values]


def starts_for(model: Model, start: Start) -> list[Numbers]:
    """A checked density for each species; a chain has one."""
    if model.is_chain:
        if isinstance(start, Mapping):
            raise ValueError("A chain takes one density as its start. A dict is for a System.")
        return [start_for(model.problem, start)]
    if not isinstance(start, Mapping):
        raise ValueError(
            "The start (the initial condition) of a System is a dict of densities, such as "
            f"{{{model.names[0]!r}: start}}."
        )
    for name in start:
        one_of(name, "Each species in the start", model.names, cutoff=0)
    starts = []
    for name, chain in model.species.items():
        try:
            density = start_for(chain.problem, start.get(name, np.zeros(model.lattice.shape)))
        except ValueError as error:
            raise ValueError(f"For {name}: {error}") from None
        message = f"The start of {name} has negative values, which cannot react."
        starts.append(density if gives_nan(model) else require(density, ~(density < 0), message))
    if model.capacity is not None and not (
        gives_nan(model) and is_traced((starts, model.capacity))
    ):
        occupying = sum(inspectable(starts[model.names.index(name)]) for name in model.occupants)
        message = (
            f"The start of {' + '.join(model.occupants)} is above the capacity at some site. Lower "
            "it, raise capacity=, or leave what takes no room out of occupants=."
        )
        fits = ~(occupying > inspectable(model.capacity) * (1 + 1e-3))
        starts[0] = require(starts[0], fits, message)
    return starts


def start_for(problem: Problem, start: Values, as_density: bool = True) -> Numbers:
    """`as_density` is whether it will be stepped, and the density on the way looked at."""
    if hasattr(start, "problem"):
        raise ValueError(
            "The start (the initial condition) must be a density, not a result. Pass the result's "
            "last density: `solution.density[-1]` or `ensemble.mean[-1]`. Only walk can continue "
            "from a result, and only from that of a walk."
        )
    if looks_like_counts(start):
        warn(
            "The start holds integers, like a walk's counts, but is read as a density: sites on a "
            "wall get half the mass. To go on from a walk, pass the ensemble itself, or its "
            "`density`. If it is a density, convert it to floats."
        )
    check = _nan_unless if problem.invalid == "nan" and is_traced(start) else require
    start = checked_start(problem.lattice, problem.mask, start, problem.periodic, check)
    if as_density:
        _warn_of_chequerboard(problem, start)
    return start


def checked_start(
    lattice: Lattice,
    mask: Numbers | None,
    given: Values,
    periodic: Sequence[bool] = (),
    require: Callable = require,
) -> Numbers:
    """A finite site array with nothing outside the mask; in NumPy unless it is traced."""
    start = real_array(given, "The start")
    if start.ndim == 0:
        # One number is a uniform density, inside the mask.
        start = start * (
            np.ones(lattice.shape, start.dtype)
            if mask is None
            else array_module(mask).asarray(mask)
        )
    start = site_array(lattice, start, "The start", periodic)
    if mask is not None:
        mask = mask if is_traced(mask) else np.asarray(mask)
        xp = array_module(start, mask)
        start = xp.where(~mask & xp.isnan(start), 0, start)
    values = inspectable(start)
    message = "The start has NaN, masked or infinite values. Replace them, or mask= their sites."
    start = require(start, abs(values) < np.inf, message)
    if mask is None:
        return start
    message = "The start is not zero outside the mask (true means inside). Pass `start * mask`."
    return require(start, mask | (values == 0), message)


def _nan_unless(start: Array, ok: Numbers, _: str) -> Array:
    return start * jnp.where(ok.all(), 1, jnp.nan)


def looks_like_counts(values: PyTree) -> bool:
    """A density typed as integers has a few levels; counts have many, and are 32-bit."""
    dtype = getattr(values, "dtype", None)
    if is_traced(values) or not isinstance(dtype, np.dtype) or dtype.kind not in "iu":
        return False
    return len(np.unique(values)) > (2 if dtype == np.int32 else 4)


def _warn_of_chequerboard(problem: Problem, start: Numbers) -> None:
    """If every particle moves along one axis at every step, odd and even sites never mix."""
    if (
        problem.scheme != "selling"
        or not problem.steps
        or is_traced((problem, start))
        or problem.tensor.ndim != 2
    ):
        return
    grid = grid_of(problem.lattice)
    scale = 2 * problem.duration / np.outer(grid.unit, grid.unit)
    scale *= 1 if problem.scale is None else np.min(np.asarray(problem.scale))
    jumps = scale * abs(np.asarray(problem.tensor, float))
    # The expected number of steps in which a particle stays, or moves diagonally.
    mixing = problem.steps - np.trace(jumps) + 3 * np.triu(jumps, 1).sum()
    masses = start * grid.relative_volumes()
    imbalance = abs(np.where(grid.coordinates().sum(axis=-1) % 2, masses, -masses).sum())
    # Where the steps are too few, invalid="nan" has spoken already.
    if (
        mixing > -1
        and imbalance * np.exp(-2 * max(mixing, 0)) > _VISIBLE_CHEQUERBOARD * abs(masses).sum()
    ):
        warn(
            f"With {problem.steps} steps almost no particle ever stays put, so this sharp start "
            f"will spread as a chequerboard. Give the chain steps={mixing_steps(problem.steps)}."
        )
