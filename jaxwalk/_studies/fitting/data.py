"""From what users pass as data to flat observations."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._model.model import Model, packed
from ..._model.start import looks_like_counts
from ..._results.ensemble import Ensemble
from ..._results.observe import Observe
from ..._results.solution import Solution
from ..._results.species import SystemResult
from ..._support.checks import one_of, positive_number, real_array, warn
from ..._support.types import Values

Result = Solution | Ensemble | SystemResult
ESTIMATE = "estimate"


class Data(NamedTuple):
    values: PyTree
    times: np.ndarray
    particle_mass: float | None = None  # of a walk; over its replicates, for their mean
    steps: int = 0  # of a walk

    @classmethod
    def of(cls, data: Result | PyTree, times: Values | None, observe: Observe | None) -> "Data":
        if not isinstance(data, Result):
            return cls(data, checked_times(times))
        members = dict(data.items()) if isinstance(data, SystemResult) else {"": data}
        first, values = next(iter(members.values())), data.observed
        walked = isinstance(first, Ensemble)
        if observe is None or values is None:
            kind = "mean" if walked and observe is None else "density"
            values = packed(list(members), (getattr(each, kind) for each in members.values()))
            if not jax.tree.leaves(values):
                raise ValueError("This solution kept no density. Pass the observe= that made it.")
            if observe is not None:
                values = _observed(observe, values, walked)
        if walked and observe is not None:
            values = jax.tree.map(lambda leaf: np.mean(np.asarray(leaf, float), axis=0), values)
        times = checked_times(data.times if times is None else times)
        if not walked:
            return cls(values, times)
        return cls(
            values, times, float(first.particle_mass) / first.replicates, first.problem.steps
        )

    def flat(self, model: Model, shapes: PyTree, densities: bool) -> np.ndarray:
        """`(T, K)`, in the order of `flat_values`. `shapes` are those at one time."""
        values = self.values
        if densities:
            values = _densities(model, values, len(self.times))
        columns = []
        for shape, leaf in zip(
            jax.tree.leaves(shapes), _leaves(values, shapes, "data"), strict=True
        ):
            leaf = np.asarray(real_array(leaf, "data"), float)
            if leaf.shape != (wanted := (len(self.times), *shape.shape)):
                what = "one density" if densities else "what observe gives"
                raise ValueError(
                    f"The data have shape {leaf.shape}, but need {what} for each time: {wanted}. "
                    "From a walk, pass the result itself."
                )
            columns.append(leaf.reshape(len(leaf), -1))
        if np.isinf(values := np.hstack(columns)).any():
            raise ValueError("The data have infinite values. Mark missing observations with NaN.")
        if np.isnan(values).all():
            raise ValueError("There is no observation: all are missing.")
        return values


def checked_times(times: Values | None) -> np.ndarray:
    if times is None:
        raise ValueError("The data need their times=. A result of solve or walk brings its own.")
    times = np.atleast_1d(real_array(times, "times")).astype(float)
    if times.ndim != 1 or not (np.isfinite(times) & (times >= 0)).all():
        raise ValueError(f"times must be a list of finite times from zero on, not {times}.")
    return times


def checked_mass(particle_mass: float | str) -> float | None:
    if isinstance(particle_mass, str):
        one_of(particle_mass, "particle_mass, unless it is a number,", [ESTIMATE])
        return None
    return 0.0 if particle_mass == 0 else positive_number(particle_mass, "particle_mass")


def noise_variances(noise: PyTree, shapes: PyTree, seen: np.ndarray) -> np.ndarray | None:
    """Flat, like `seen`, which is `(T, K)`."""
    if isinstance(noise, str):
        one_of(noise, "noise, unless it holds numbers,", [ESTIMATE])
        return None
    leaves, columns = jax.tree.leaves(shapes), []
    for_all = not isinstance(noise, Mapping | list | tuple)
    each = [noise] * len(leaves) if for_all else _leaves(noise, shapes, "noise")
    for shape, leaf in zip(leaves, each, strict=True):
        leaf, wanted = np.asarray(real_array(leaf, "noise"), float), (len(seen), *shape.shape)
        try:
            columns.append(np.broadcast_to(leaf, wanted).reshape(len(seen), -1))
        except ValueError:
            raise ValueError(f"noise has shape {leaf.shape}, but the data {wanted}.") from None
    if not (((std := np.hstack(columns))[seen] >= 0) & (std[seen] < np.inf)).all():
        raise ValueError("noise is a standard deviation, so it must be finite and not negative.")
    return std.ravel() ** 2


def kinds_of(shapes: PyTree, times: int) -> np.ndarray:
    """For each flat value, the array that it is part of."""
    sizes = [leaf.size for leaf in jax.tree.leaves(shapes)]
    return np.tile(np.repeat(np.arange(len(sizes)), sizes), times)


def warn_of_counts(values: PyTree, name: str) -> None:
    if looks_like_counts(values):
        warn(
            f"{name} holds integers, like a walk's counts, but is read as a density in the "
            "start's units. Pass the ensemble itself, or counts * particle_mass / lattice.volumes."
        )


@eqx.filter_jit
def _observed(observe: Observe, densities: PyTree, walked: bool) -> PyTree:
    over_times = jax.vmap(lambda each: jax.tree.map(jnp.asarray, observe(each)))
    return (jax.vmap(over_times) if walked else over_times)(densities)


def _densities(model: Model, given: PyTree, times: int) -> PyTree:
    """With NaN for a species that is left out, and outside the mask."""
    if model.is_chain == isinstance(given, Mapping):
        form = (
            "one array" if model.is_chain else f"a dict such as {{{model.names[0]!r}: densities}}"
        )
        raise ValueError(f"Without observe=, this model's data are {form}.")
    given = {"": given} if model.is_chain else given
    for name in given:
        one_of(name, "Each species in the data", model.names, cutoff=0)
    arrays, missing = [], np.full((times, *model.lattice.shape), np.nan)
    for name, chain in model.species.items():
        warn_of_counts(given.get(name), "data")
        array, mask = real_array(given.get(name, missing), "data"), chain.problem.mask
        masked = mask is not None and array.shape == missing.shape
        arrays.append(np.where(np.asarray(mask), array, np.nan) if masked else array)
    return packed(model.names, arrays)


def _leaves(tree: PyTree, shapes: PyTree, name: str) -> list:
    try:
        return jax.tree.structure(shapes).flatten_up_to(tree)
    except (ValueError, TypeError):
        form = jax.tree.map(lambda leaf: leaf.shape, shapes)
        raise ValueError(f"{name} must be nested like what is observed: {form}.") from None
