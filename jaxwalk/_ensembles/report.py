"""From what a run collected to the result that `walk` returns."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._geometry.lattice import grid_of
from .._geometry.tensor import as_device_array
from .._interactions.system import gives_nan
from .._results.ensemble import Ensemble
from .._results.scaling import scaled
from .._results.species import SystemResult, result_of
from .._support import wide
from .._support.checks import INT32_MAX, require
from .._support.memory import device_memory
from .._support.tracing import array_module, is_traced, python_number
from .._support.types import Numbers, Scalar
from .._walking.stride import Plan
from .._walking.walker import Frames
from .request import Request
from .sums import Sums

_REORDERED_AT_ONCE = 2**24  # bytes


def report(
    request: Request,
    key: PRNGKeyArray,
    plan: Plan,
    rows: Frames,
    averages: Sums | None,
    failed: Scalar,
) -> Ensemble | SystemResult:
    """`failed` is whether a run with invalid="nan" went wrong: it then has NaN and -1."""
    model, schedule, released = request.model, request.schedule, request.release
    rows = jax.tree.map(lambda leaf: _in_order(leaf, schedule.order), rows)
    averages = jax.tree.map(schedule.reorder, averages)
    mass, volumes = released.particle_mass, grid_of(model.lattice).volumes()
    if gives_nan(model):
        mass = _marked(mass, failed)
        counts, observed = jax.tree.map(lambda a: _marked(a, failed), (rows.counts, rows.observed))
        rows = rows._replace(counts=counts, observed=observed)
    observed, members = jax.tree.map(_on_a_device, rows.observed), []
    for species, chain in enumerate(model.chains):
        moments = None
        if averages is None:
            removed = rows.absorbed and _whole(rows.absorbed[species], request)
            left, removed, born = _books(
                request, species, rows.alive[species], removed, lambda a: a[:, None]
            )
            absorbed, born = _narrowed(removed), born if born is None else _narrowed(born)
            left = left.mean(axis=0, dtype=float)
            removed = removed.mean(axis=0, dtype=float)
        else:
            removed = averages.absorbed and averages.absorbed[species]
            left, removed, born = _books(
                request, species, averages.alive[species], removed, lambda a: a.mean(dtype=float)
            )
            absorbed, born = jax.tree.map(as_device_array, (removed, born))
            moments = (
                scaled(averages.counts[species], mass, volumes),
                scaled(averages.squares[species], mass, volumes, 2),
            )
        survival = 1 - removed / array_module(left).where(removed == 0, 1, left + removed)
        members.append(
            Ensemble(
                problem=chain.problem,
                times=schedule.times,
                particles=python_number(released.particles[species]),
                particle_mass=as_device_array(mass),
                counts=rows.counts and _on_a_device(rows.counts[species]),
                observed=None,
                absorbed=absorbed,
                survival=as_device_array(survival + 0 * mass),
                moments=moments,
                key_data=jax.random.key_data(key),
                key_impl=str(jax.random.key_impl(key)),
                replicates=request.replicates,
                born=born,
                legs=request.previous.legs if request.previous else 0,
                method=plan.method,
                stride=plan.stride,
            )
        )
    return result_of(model, members, observed)


def _books(
    request: Request, species: int, alive: Numbers, absorbed: Numbers | None, collect: Callable
) -> tuple[Numbers, Numbers, Numbers | None]:
    """Those alive, absorbed and born since the first leg. `absorbed` is this leg's, or None."""
    particles, previous = request.release.particles[species], request.previous
    if not is_traced((alive, particles, previous)):
        alive = alive.astype(np.int64 if alive.dtype.kind == "i" else float)
    born = previous and previous.born[species]
    if absorbed is not None:
        absorbed = absorbed + (collect(previous.absorbed[species]) if previous else 0)
        return alive, absorbed, alive + absorbed - particles
    if previous is None and request.model.chains[species].transitions.absorbing is None:
        return alive, 0 * alive, None
    born = None if born is None else collect(born) + 0 * alive
    return alive, particles - alive + (0 if born is None else born), born


def _whole(digits: Numbers, request: Request) -> Numbers:
    """A wide count, with its digits last, as one integer."""
    if not is_traced(digits):
        return wide.to_int64(np.moveaxis(np.asarray(digits), -1, 0))
    low = (digits[..., 0] | digits[..., 1] << 16).astype(jnp.int32)
    fits = (digits[..., 2:] == 0).all(axis=-1) & (digits[..., 1] < 2**14)
    if gives_nan(request.model):
        return jnp.where(fits, low, -1)
    message = (
        "Over 2**30 particles were removed, more than jit can count. Walk outside it, or raise "
        "particle_mass."
    )
    return require(low, fits, message)


def _narrowed(totals: Numbers) -> PyTree:
    """A 32-bit JAX array, unless the totals have outgrown that."""
    if is_traced(totals) or abs(totals).max() > INT32_MAX:
        return totals
    return jax.device_put(totals.astype(np.int32))


def _marked(values: Numbers, failed: Scalar) -> Numbers:
    if not is_traced(failed) and not failed:
        return values
    mark = np.nan if jnp.issubdtype(values.dtype, jnp.inexact) else -1
    return array_module(values, failed).where(failed, mark, values).astype(values.dtype)


def _in_order(rows: Numbers, order: Numbers | None) -> Numbers:
    """On the host it is done in place, since the rows may fill the memory."""
    if order is None or not isinstance(rows, np.ndarray):
        return rows if order is None else rows.take(order, axis=1)
    block = max(1, _REORDERED_AT_ONCE // max(rows[:1].nbytes, 1))
    for first in range(0, len(rows), block):
        rows[first : first + block] = rows[first : first + block].take(order, axis=1)
    return rows


def _on_a_device(rows: Numbers) -> PyTree:
    """Rows that would crowd an accelerator stay in the host's memory."""
    local = jax.local_devices()[0]
    if is_traced(rows) or local.platform == "cpu" or 8 * rows.nbytes < device_memory(local):
        return rows if is_traced(rows) else jax.device_put(rows)
    try:
        return jax.device_put(rows, jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return rows
