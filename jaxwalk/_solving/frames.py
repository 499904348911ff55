"""Outputs a density at the saved times."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._chain.transitions import Transitions

_FRAMES_KEPT_WHOLE = 64


def stays_non_negative(transitions: Transitions, start: Array) -> Array:
    known = (
        (start >= 0).all() & (transitions.moving >= 0).all() & (transitions.leaving() <= 1).all()
    )
    return known if transitions.births is None else known & (transitions.births >= 0).all()


def without_rounding_errors(
    transitions: Transitions, values: Array, step: Array, non_negative: Array
) -> Array:
    """Without the rounding errors that show: below zero, and on a wall that sets the value."""
    fixed = lax.stop_gradient(values)
    values = values - jnp.where(non_negative, jnp.minimum(fixed, 0), 0)
    if transitions.held is not None:
        level = 0 if transitions.births is None else transitions.births
        values = jnp.where(transitions.held & (step > 0), level, values)
    # An invalid chain is marked by NaN, which must show at time zero too.
    return values + 0 * transitions.moving[:1, 0].sum()


def surviving(transitions: Transitions, start: Array, values: Array, step: Array) -> Array:
    """The fraction that is left of all the mass that the start and the births have brought."""
    volumes = transitions.cells.volumes
    entered = jnp.sum(start * volumes)
    if transitions.absorbing is None:
        return 1 + 0 * values[0]
    if transitions.births is not None:
        entered += step * jnp.sum(transitions.births * volumes)
    left = jnp.sum(values * volumes)
    return jnp.where(entered == 0, 1, left / jnp.where(entered == 0, 1, entered))


def scan_frames(
    to_next_frame: Callable, state: Any, stops: Array, summarised: bool
) -> tuple[Any, Any]:
    """A scan over `(step before, stop)`.

    Where only summaries are saved, its reverse mode keeps one density a block, not one a frame.
    """
    if not summarised or len(stops) <= _FRAMES_KEPT_WHOLE:
        return lax.scan(to_next_frame, state, (jnp.pad(stops, (1, 0))[:-1], stops))
    block = math.isqrt(len(stops))
    padded = jnp.pad(stops, (0, -len(stops) % block), mode="edge")
    rows = jnp.pad(padded, (1, 0))[:-1].reshape(-1, block), padded.reshape(-1, block)
    state, frames = lax.scan(
        jax.checkpoint(lambda s, row: lax.scan(to_next_frame, s, row)), state, rows
    )
    return state, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(stops)], frames)
