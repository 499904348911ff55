"""Running a model from one saved time to the next, and reading it at each."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._chain.transitions import Transitions
from .._interactions.faults import NONE, Fault
from .._model.model import Dynamics
from .._results.observe import Observe
from .derivatives import advance
from .field import Field, State
from .method import AbstractMethod, Span

_FRAMES_KEPT_WHOLE = 64


class Frame(NamedTuple):
    """Lists are by species."""

    densities: list[Array] | None
    observed: PyTree
    survival: list[Array]


def run_frames(
    dynamics: Dynamics,
    starts: Sequence[Array],
    stops: Array,
    method: AbstractMethod,
    observe: Observe | None,
) -> tuple[Frame, Fault]:
    field, starts = Field.of(dynamics), list(map(dynamics.species[0].cells.average, starts))

    def to_next_frame(state: State, span: Span) -> tuple[State, Frame]:
        state = advance(method, field, state, span)
        return state, read_frame(dynamics, starts, state, span[1], observe)

    state, frames = _scan_frames(to_next_frame, field.state(starts), stops, observe is not None)
    return frames, state.fault


def read_frame(
    dynamics: Dynamics, starts: Sequence[Array], state: State, step: Array, observe: Observe | None
) -> Frame:
    positive = jnp.stack(list(map(stays_non_negative, dynamics.species, starts))).all()
    densities, survival = [], []
    for each, start, values, lost in zip(dynamics.species, starts, *state.amounts, strict=True):
        values = _without_rounding_errors(each, values, step, positive)
        values += jnp.where(state.fault.kind == NONE, 0, jnp.nan)
        densities.append(each.cells.to_sites(values))
        survival.append(_surviving(each, start, values, lost, step))
    if observe is None:
        return Frame(densities, None, survival)
    return Frame(None, observe(dynamics.packed(densities)), survival)


def stays_non_negative(transitions: Transitions, start: Array) -> Array:
    known = (
        (start >= 0).all() & (transitions.moving >= 0).all() & (transitions.leaving() <= 1).all()
    )
    return known if transitions.births is None else known & (transitions.births >= 0).all()


def _without_rounding_errors(
    transitions: Transitions, values: Array, step: Array, non_negative: Array
) -> Array:
    """Those that show: below zero, and on a wall that sets the value."""
    fixed = lax.stop_gradient(values)
    values = values - jnp.where(non_negative, jnp.minimum(fixed, 0), 0)
    if transitions.held is not None:
        level = 0 if transitions.births is None else transitions.births
        values = jnp.where(transitions.held & (step > 0), level, values)
    # An invalid chain is marked by NaN, which must show at time zero too.
    return values + 0 * transitions.moving[:1, 0].sum()


def _surviving(
    transitions: Transitions, start: Array, values: Array, lost: Array | None, step: Array
) -> Array:
    """The mass that is left, over itself plus all that was removed."""
    if transitions.absorbing is None:
        return 1 + 0 * values[0]
    volumes, births = transitions.cells.volumes, transitions.births
    if lost is None:
        entered = jnp.sum((start if births is None else start + step * births) * volumes)
    else:
        entered = jnp.sum((values + lost) * volumes)
    return jnp.where(
        entered == 0, 1, jnp.sum(values * volumes) / jnp.where(entered == 0, 1, entered)
    )


def _scan_frames(
    to_next_frame: Callable, state: State, stops: Array, summarised: bool
) -> tuple[State, Frame]:
    """Where only summaries are saved, reverse mode keeps one density a block, not one a frame."""
    if not summarised or len(stops) <= _FRAMES_KEPT_WHOLE:
        return lax.scan(to_next_frame, state, (jnp.pad(stops, (1, 0))[:-1], stops))
    block = math.isqrt(len(stops))
    padded = jnp.pad(stops, (0, -len(stops) % block), mode="edge")
    rows = jnp.pad(padded, (1, 0))[:-1].reshape(-1, block), padded.reshape(-1, block)
    state, frames = lax.scan(
        jax.checkpoint(lambda s, row: lax.scan(to_next_frame, s, row)), state, rows
    )
    return state, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(stops)], frames)
