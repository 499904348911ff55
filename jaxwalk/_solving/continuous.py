"""A model in continuous time. Its derivatives are those of the steps that error control chose."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._interactions.faults import Fault
from .._model.model import Dynamics
from .._results.observe import Observe
from .._results.schedule import Pieces
from .derivatives import in_turn_on_cpu
from .error_control import Outcome, within_tolerance
from .field import Amounts, Field, State
from .frames import Frame, Reader, scan_frames
from .runge_kutta import Replay


def run_continuously(
    dynamics: Dynamics,
    starts: Sequence[Array],
    pieces: Pieces,
    tolerance: Array,
    observe: Observe | None,
) -> tuple[Frame, Array, Fault]:
    """The frames, their errors by species, and the first fault."""
    if observe is not None:
        # What it closes over may be differentiated, and so must be an argument.
        observe = eqx.filter_closure_convert(observe, dynamics.packed(starts))
    return _controlled(Reader.of(dynamics, starts, observe, continuous=True), pieces, tolerance)


def continuous_field(dynamics: Dynamics, starts: Sequence[Array]) -> tuple[Field, State]:
    """A wall that sets the density does so at once, and its cells then take no part."""
    species, values, lost = [], [], []
    for each, start in zip(dynamics.species, starts, strict=True):
        held = False if each.held is None else each.held
        free = jax.tree.map(
            lambda a, held=held: jnp.where(held, 0, a), (each.absorbing, each.births)
        )
        species.append(dataclasses.replace(each, absorbing=free[0], births=free[1]))
        values.append(jnp.where(held, 0 if each.births is None else each.births, start))
        lost.append(None if each.absorbing is None else jnp.where(held, start, 0))
    field = Field.of(dataclasses.replace(dynamics, species=tuple(species)), counting=True)
    return field.compacted(), State.of(Amounts(tuple(values), tuple(lost)))


@eqx.filter_custom_jvp
def _controlled(reader: Reader, pieces: Pieces, tolerance: Array) -> tuple[Frame, Array, Fault]:
    outcome = _search(reader, pieces, tolerance, recording=False)
    return outcome.frames, outcome.truncation + outcome.rounding, outcome.fault


@_controlled.def_jvp
def _controlled_jvp(primals: tuple, tangents: tuple) -> tuple:
    outcome = _search(*primals, recording=True)
    assert outcome.steps is not None
    method = Replay(len(outcome.steps.length), outcome.steps)

    def replayed(reader: Reader) -> Frame:
        field, state = continuous_field(reader.dynamics, reader.starts)
        state = state._replace(fault=outcome.fault)
        return scan_frames(method, field, state, outcome.taken, reader)[0]

    frames, tangent = eqx.filter_jvp(replayed, primals[:1], tangents[:1])
    others = outcome.truncation + outcome.rounding, outcome.fault
    return (frames, *others), (tangent, *jax.tree.map(lambda _: None, others))


def _search(reader: Reader, pieces: Pieces, tolerance: Array, recording: bool) -> Outcome:
    arrays, rest = eqx.partition(reader, eqx.is_array)

    def search(arrays: PyTree, pieces: Pieces, tolerance: Array) -> Outcome:
        reader = eqx.combine(arrays, rest)
        field, start = continuous_field(reader.dynamics, reader.starts)
        read = (lambda *_: None) if recording else reader.read
        return within_tolerance(
            field, reader.dynamics.forcing, start, pieces, tolerance, read, recording
        )

    return in_turn_on_cpu(search)(*lax.stop_gradient((arrays, pieces, tolerance)))
