"""Running a model from one saved time to the next, and reading it at each."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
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


class Reader(eqx.Module):
    dynamics: Dynamics
    starts: list[Array]  # by cell
    observe: Observe | None
    non_negative: Array  # whether only an error could take a density below zero

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        starts: Sequence[Array],
        observe: Observe | None,
        continuous: bool = False,
    ) -> "Reader":
        starts, signs = list(map(dynamics.species[0].cells.average, starts)), []
        for each, start in zip(dynamics.species, starts, strict=True):
            staying = None if continuous else 1 - each.leaving()
            signs += [
                (a >= 0).all() for a in (start, each.moving, each.births, staying) if a is not None
            ]
        for moves in dynamics.transport.moving.values() if dynamics.transport else ():
            signs += [(a >= 0).all() for a in jax.tree.leaves((moves.out, moves.dirichlet))]
        return cls(dynamics, starts, observe, jnp.stack(signs).all())

    def read(self, state: State, step: Array) -> Frame:
        densities, survival = [], []
        parts = zip(self.dynamics.species, self.starts, *state.amounts, strict=True)
        for each, start, values, lost in parts:
            values = self._without_rounding_errors(each, start, values, step)
            values += jnp.where(state.fault.kind == NONE, 0, jnp.nan)
            densities.append(each.cells.to_sites(values))
            survival.append(_surviving(each, start, values, lost, step))
        if self.observe is None:
            return Frame(densities, None, survival)
        return Frame(None, self.observe(self.dynamics.packed(densities)), survival)

    def _without_rounding_errors(
        self, transitions: Transitions, start: Array, values: Array, step: Array
    ) -> Array:
        """Those that show: below zero, and on a wall that sets the value."""
        values -= jnp.where(self.non_negative, jnp.minimum(lax.stop_gradient(values), 0), 0)
        if transitions.held is not None:
            level = 0 if transitions.births is None else transitions.births
            values = jnp.where(step > 0, jnp.where(transitions.held, level, values), start)
        # An invalid chain is marked by NaN, which must show at time zero too.
        return values + 0 * transitions.moving[:1, 0].sum()


def run_frames(
    dynamics: Dynamics,
    starts: Sequence[Array],
    stops: Array,
    method: AbstractMethod,
    observe: Observe | None,
) -> tuple[Frame, Fault]:
    field, reader = Field.of(dynamics).compacted(), Reader.of(dynamics, starts, observe)
    return scan_frames(method, field, field.state(reader.starts), stops, reader)


def scan_frames(
    method: AbstractMethod, field: Field, state: State, stops: Array, reader: Reader
) -> tuple[Frame, Fault]:
    """Where only summaries are saved, reverse mode keeps one density a block, not one a frame."""

    def to_next_frame(state: State, span: Span) -> tuple[State, Frame]:
        state = advance(method, field, state, span)
        return state, reader.read(state, span[1])

    if reader.observe is None or len(stops) <= _FRAMES_KEPT_WHOLE:
        state, frames = lax.scan(to_next_frame, state, (jnp.pad(stops, (1, 0))[:-1], stops))
        return frames, state.fault
    block = math.isqrt(len(stops))
    padded = jnp.pad(stops, (0, -len(stops) % block), mode="edge")
    rows = jnp.pad(padded, (1, 0))[:-1].reshape(-1, block), padded.reshape(-1, block)
    state, frames = lax.scan(
        jax.checkpoint(lambda s, row: lax.scan(to_next_frame, s, row)), state, rows
    )
    frames = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(stops)], frames)
    return frames, state.fault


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
        entered = jnp.sum((values + jnp.where(step > 0, lost, 0)) * volumes)
    return jnp.where(
        entered == 0, 1, jnp.sum(values * volumes) / jnp.where(entered == 0, 1, entered)
    )
