"""The covariance of summaries of one walk: each step's noise, summed along their adjoints.

The run is cut into short segments. It is solved once, keeping the densities at their ends. Each is
then recorded and undone, last first. All loops have known lengths, so JAX differentiates them.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int32, PyTree

from .._chain.cells import Cells
from .._chain.stencil import Stencil
from .._interactions.faults import Fault
from .._model.model import Dynamics
from .._results.observe import Observe
from .._solving.choice import buffer_steps
from .._solving.derivatives import advance
from .._solving.field import State, added
from .._solving.frames import Reader
from .._solving.stepping import Stepping
from .._support.memory import require_memory
from .._support.tracing import array_module
from .._support.types import Numbers
from .step_noise import BySpecies, Outcome, StepNoise, scattering

# Up to this many summaries, products are summed cell by cell; past it, by matrix products.
_FEW = 2
# Segments that serve any run up to this many steps, on a lattice up to this many cells.
_SPARE_STEPS, _SPARE_CELLS = 4096, 100_000


class Segments(eqx.Module):
    ends: Int32[np.ndarray, " segments"]  # the last may be empty
    saved: Int32[np.ndarray, " T"]  # the segment that ends at each saved time
    length: int = eqx.field(static=True)  # no less than any one's

    @classmethod
    def to(cls, stops: np.ndarray, cells: int, spare: bool = False) -> "Segments":
        """With `spare`, runs of quite different lengths share their shapes and compiled code."""
        last, marks = max(int(stops.max()), 1), np.unique(np.r_[0, stops])
        if spare:
            last = max(buffer_steps(last), _SPARE_STEPS * (cells <= _SPARE_CELLS))
            length = max(math.isqrt(last) // 2, 2)
        else:
            longest = max(int(np.diff(marks).max(initial=0)), 1)
            length = math.ceil(longest / math.ceil(longest / math.sqrt(last)))
        cuts = [np.arange(a, b, length)[1:] for a, b in itertools.pairwise(marks)]
        ends = np.unique(np.concatenate([stops, *cuts]))
        if spare:
            ends = np.pad(ends, (0, last // length + len(stops) - len(ends)), mode="edge")
        return cls(ends.astype(np.int32), np.searchsorted(ends, stops).astype(np.int32), length)

    def require_memory(self, dynamics: Dynamics, summaries: int) -> None:
        slots = sum(len(each.moving) + 8 for each in dynamics.species)
        kept = len(dynamics.species) * (len(self.ends) + 2 * self.length)
        size = dynamics.species[0].cells.volumes.nbytes
        require_memory(
            size * (kept + 2 * summaries * slots) + 40 * summaries**2,
            f"The covariance of {summaries:,} values",
            "Observe fewer values, or at fewer times. For the variance at every site, use "
            "predict_noise.",
        )


class Spread(NamedTuple):
    """The covariance is `relative` times both `scales` and an interior site's density of one."""

    relative: Float[Array, "Q Q"]
    scales: Float[Array, " Q"]
    densities: list[Float[Array, "T *shape"]]
    course: Sequence[Float[Array, "segments cells"]]
    fault: Fault


def walk_covariance(
    dynamics: Dynamics,
    starts: Sequence[Array],
    segments: Segments,
    observe: Observe,
    weights: Float[Array, "Q T K"],
    scattered: bool,
) -> Spread:
    """Of Q weighted sums of the K values that `observe` gives at each of T times.

    With `scattered`, each walk draws its own start.
    """
    noise = StepNoise.of(dynamics)
    field, cells, ends = noise.field, noise.cells, jnp.asarray(segments.ends)
    reader, method = Reader.of(dynamics, starts, None), Stepping(segments.length)
    starts, begins = reader.starts, jnp.pad(ends, (1, 0))[:-1]

    def cross(state: State, span: tuple[Array, Array]) -> tuple[State, tuple]:
        state = advance(method, field, state, span)
        return state, state.amounts.values

    first = field.state(starts)
    last, course = lax.scan(cross, first, (begins, ends))

    def read(index: Array) -> list[Array] | None:
        amounts = first.amounts._replace(values=tuple(each[index] for each in course))
        state = State.of(amounts)._replace(fault=last.fault)
        return reader.read(state, ends[index]).densities

    densities = lax.map(read, segments.saved)
    site_volumes = cells.to_sites(cells.volumes) * cells.site_share

    def site_worths(frame: Array, weights: Array) -> list[Array]:
        def flat(densities: list[Array]) -> Array:
            return flat_values(observe(dynamics.packed(densities)))

        by_sites = jax.vjp(flat, [each[frame] for each in densities])[1]
        # Sites without a cell hold nothing, and a summary's slope there may be anything.
        inside = site_volumes > 0
        slopes = jax.vmap(by_sites)(weights)[0]
        return [jnp.where(inside, each / jnp.where(inside, site_volumes, 1), 0) for each in slopes]

    def largest(frame: Array) -> Array:
        worths = lax.stop_gradient(jnp.stack(site_worths(frame, weights[:, frame]), axis=1))
        return abs(worths).reshape(len(worths), -1).max(axis=1)

    # Squares must stay within float32, whatever the summaries' units.
    scales = lax.map(largest, jnp.arange(len(segments.saved))).max(axis=0)
    scales = jnp.where(scales > 0, scales, 1)

    def score(index: Array, worths: BySpecies, total: Array) -> tuple[BySpecies, Array]:
        here = segments.saved == index
        own = jnp.where(here[:, None], weights, 0).sum(axis=1) / scales[:, None]
        at_sites = site_worths(here.argmax(), own)
        scores = [jax.vmap(cells.average)(each) for each in at_sites]
        if cells.copies.size:
            for density, each, mean in zip(densities, at_sites, scores, strict=True):
                total += _on_seams(cells, density[here.argmax()] * site_volumes, each, mean)
        return added(worths, scores), total

    def undo(carry: tuple, index: Array) -> tuple[tuple, None]:
        carry = lax.cond(
            (segments.saved == index).any(), score, lambda _, *same: same, index, *carry
        )
        pairs = zip(starts, course, strict=True)
        values = [jnp.where(index == 0, start, each[index - 1]) for start, each in pairs]

        def back(worths: BySpecies, total: Array) -> tuple[BySpecies, Array]:
            span = begins[index], ends[index]
            worths, more = _undo_segment(noise, values, span, segments.length, worths)
            return worths, total + more

        return lax.cond(begins[index] < ends[index], back, lambda *same: same, *carry), None

    count = len(weights)
    carry = tuple(jnp.zeros((count, cells.count)) for _ in starts), jnp.zeros((count, count))
    (worths, total), _ = lax.scan(jax.checkpoint(undo), carry, jnp.arange(len(ends)), reverse=True)
    for counts, worth in zip(noise.scattered(starts), worths, strict=True) if scattered else ():
        total += _gram([scattering(counts, worth)])
    return Spread((total + total.T) / 2, scales, densities, course, last.fault)


def flat_values(observed: PyTree) -> Array:
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), observed))[0]


def unflatten(values: Numbers, shapes: PyTree, axis: int) -> PyTree:
    """Undoes `flat_values` along one axis."""
    leaves, structure = jax.tree.flatten(shapes)
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])[:-1]
    parts = zip(array_module(values).split(values, ends, axis), leaves, strict=True)
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    return structure.unflatten(part.reshape(*before, *leaf.shape, *after) for part, leaf in parts)


def _undo_segment(
    noise: StepNoise, first: BySpecies, span: tuple[Array, Array], length: int, last: BySpecies
) -> tuple[BySpecies, Array]:
    """The worths `(Q, cells)` at its beginning, and the covariance that its steps add."""
    field, (begin, end), few = noise.field, span, len(last[0]) <= _FEW
    steps = begin + jnp.arange(length, dtype=begin.dtype)

    def written(values: BySpecies, buffers: BySpecies) -> list[Array]:
        return list(map(Stencil.write, field.stencils, values, buffers))

    def record(carry: tuple, step: Array) -> tuple[tuple, tuple]:
        values, buffers = carry
        buffers = written(values, buffers)
        moved = noise.moved(buffers, step)
        after = _if(step < end, noise.reacted(moved, step), values)
        return (after, buffers), (values, moved if field.interacts else None)

    def undo(carry: tuple, recorded: tuple) -> tuple[tuple, None]:
        (after, buffers, total), (step, (values, moved)) = carry, recorded

        def one(after: BySpecies, buffers: BySpecies) -> tuple:
            worths, reacting = noise.before_reactions(moved, after, step)
            buffers = written(worths, buffers)
            worths, moving = noise.before_moves(values, buffers, step)
            outcomes = reacting + moving
            counts, effects = [each.events for each in outcomes], [each.effect for each in outcomes]
            return _if(step < end, worths, after), buffers, counts, effects

        before, buffers, *parts = jax.vmap(one, out_axes=(0, 0, None, 0))(after, buffers)
        more = (_by_cell if few else _gram)(list(map(Outcome, *parts)))
        return (before, buffers, total + jnp.where(step < end, more, 0)), None

    buffers = list(map(Stencil.pad, field.stencils, first))
    history = lax.scan(record, (tuple(first), buffers), steps)[1]
    count = len(last[0])
    buffers = [jnp.zeros((count, len(each))) for each in buffers]
    carry = tuple(last), buffers, jnp.zeros((count, count) + (noise.cells.count,) * few)
    (worths, _, total), _ = lax.scan(undo, carry, (steps, history), reverse=True)
    return worths, total.sum(axis=-1) if few else total


def _if(condition: Array, new: BySpecies, old: BySpecies) -> BySpecies:
    return tuple(jnp.where(condition, a, b) for a, b in zip(new, old, strict=True))


def _by_cell(outcomes: Sequence[Outcome]) -> Float[Array, "Q Q cells"]:
    products = (count * effect[:, None] * effect for count, effect in outcomes)
    parts = [each.sum(axis=2) if each.ndim > 3 else each for each in products]
    return sum(parts, jnp.zeros(()))


def _gram(outcomes: Sequence[Outcome]) -> Float[Array, "Q Q"]:
    total = jnp.zeros(())
    for count, effect in outcomes:
        rows, weighted = (each.reshape(len(effect), -1) for each in (effect, count * effect))
        total += jnp.matmul(rows, weighted.T, precision="highest")
    return total


def _on_seams(cells: Cells, counts: Array, at_sites: Array, means: Array) -> Array:
    """When a walk is read, each particle on a periodic seam picks one of its cell's sites."""
    return _gram([Outcome(counts, at_sites - jax.vmap(cells.to_sites)(means))])
