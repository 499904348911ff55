"""A batch of replicates on the devices, and taking it one leg further."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._interactions.faults import NONE, Fault
from .._support.compile import compiled
from .._support.platforms import by_platform
from .._walking.alternator import Alternator
from .._walking.leaper import Leaper
from .._walking.mover import State
from .._walking.walker import Frames, Outputs, Walker
from .devices import Devices, fetch
from .placement import Placement

# With more stops than this, one call reads several frames, if they are small enough.
_FRAMES_PER_LEG, _CELLS_PER_LEG = 32, 2**26


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Replicates `first` to `first + size`. Its arrays may have more rows, which are idle."""

    first: int
    size: int
    state: State
    step: int = 0
    # The frames so far, `(rows, F, ...)`, each with how many of its F were asked for.
    pieces: tuple[tuple[Frames, int], ...] = ()
    fault: Fault | None = None

    @property
    def frames_read(self) -> int:
        return sum(kept for _, kept in self.pieces)

    def fetched(self, select: Callable = lambda frames: frames) -> PyTree:
        """On the host, what `select` takes of all its frames; None before the first."""
        parts = [
            jax.tree.map(lambda a, k=kept: fetch(a)[: self.size, :k], select(f))
            for f, kept in self.pieces
        ]
        if len(parts) < 2:
            return parts[0] if parts else None
        return jax.tree.map(lambda *each: np.concatenate(each, axis=1), *parts)


class Runner:
    def __init__(
        self,
        walker: Walker,
        stops: np.ndarray,
        outputs: Outputs,
        placement: Placement,
        given: tuple | None = None,
    ) -> None:
        """`given` holds each replicate's own counts to start from."""
        self.placement, self.stops, self._outputs, self._given = placement, stops, outputs, given
        self._devices = placement.devices
        self._walker = self._devices.put(walker, split=False)
        options = {"split_loops": placement.split_loops, "platform": self._devices.local.platform}
        self._begin = compiled(_begin, **options)
        self._travel = compiled(_travel, **options)
        several = _FRAMES_PER_LEG * placement.width * walker.cells.count <= _CELLS_PER_LEG
        self._frames = _FRAMES_PER_LEG if several and len(stops) > _FRAMES_PER_LEG else 1
        self._shared_start: State | None = None

    def fresh(self, first: int, size: int) -> Batch:
        state = self._shared_start
        if state is None:
            given = self.rows_on_devices(
                jax.tree.map(lambda a: a[first : first + size], self._given)
            )
            state = self._begin(
                self._walker, np.uint32(first), given, self.placement.width, self._devices
            )
            if self._given is None and self._walker.halving is None:
                self._shared_start = state
        return Batch(first, size, state)

    def rows_on_devices(self, rows: PyTree) -> PyTree:
        """Host arrays by replicate, padded to a whole batch."""

        def padded(array: np.ndarray) -> np.ndarray:
            return np.pad(
                array, [(0, self.placement.batch - len(array))] + [(0, 0)] * (array.ndim - 1)
            )

        return self._devices.put(jax.tree.map(padded, rows), split=True)

    def is_finished(self, batch: Batch) -> bool:
        return batch.frames_read == len(self.stops)

    def one_leg(self, batch: Batch) -> Batch:
        reach = min(batch.step + self.placement.leg, int(self.stops[-1]))
        asked = self.stops[batch.frames_read :][: self._frames]
        asked = asked[asked <= reach]
        end = int(asked[-1]) if len(asked) else reach
        stops = np.pad(asked, (0, self._frames - len(asked)), constant_values=end)
        rows = np.array([batch.first, batch.first + batch.size], np.uint32)
        arguments = rows, batch.state, np.int32(batch.step), stops, self._outputs, self._devices
        state, frames, faults = jax.block_until_ready(self._travel(self._walker, *arguments))
        pieces = (*batch.pieces, (frames, len(asked))) if len(asked) else batch.pieces
        fault = None
        if faults is not None and (kinds := fetch(faults.kind)).any():
            fault = jax.tree.map(lambda leaf: fetch(leaf)[np.argmax(kinds != NONE)], faults)
        return Batch(batch.first, batch.size, state, end, pieces, fault)


def travel_together(
    walker: Walker,
    first: Array,
    state: State,
    begin: Array,
    stops: Array,
    outputs: Outputs,
    wanted: Array | bool = True,
) -> tuple[State, Frames]:
    """Replicates `first`, `first + 1` and so on, one for each row of `state`.

    Rows that are not `wanted` are idle.
    """
    rows = first + jnp.arange(len(state.counts[0]), dtype=jnp.uint32), state

    def one(row: tuple[Array, State]) -> tuple[State, Frames]:
        return walker.travel(*row, begin, stops, outputs)

    if isinstance(walker.mover, Alternator):
        # Rows that share a list share its faults, so the idle ones must have none.
        return one(
            (
                rows[0],
                state._replace(counts=tuple(n * jnp.expand_dims(wanted, -1) for n in state.counts)),
            )
        )
    if isinstance(walker.mover, Leaper):
        return by_platform(lambda: lax.map(one, rows), lambda: jax.vmap(one)(rows))
    return jax.vmap(one)(rows)


def begin_together(
    walker: Walker, first: Array | np.uint32, given: tuple | None, width: int
) -> State:
    return jax.vmap(walker.begin)(first + jnp.arange(width, dtype=jnp.uint32), given)


def _begin(
    walker: Walker, first: Array, given: tuple | None, width: int, devices: Devices
) -> State:
    def on_device(index: Array, whole: tuple, given: tuple | None) -> State:
        return begin_together(whole[0], whole[1] + index * width, given, width)

    return devices.on_each(on_device, (walker, first), given)


def _travel(
    walker: Walker,
    rows: Array,
    state: State,
    begin: Array,
    stops: Array,
    outputs: Outputs,
    devices: Devices,
) -> tuple[State, Frames, Fault | None]:
    def on_device(index: Array, whole: tuple, state: State) -> tuple:
        (walker, (first, stop), begin, stops), width = whole, len(state.counts[0])
        first += index * width
        wanted = first + jnp.arange(width, dtype=jnp.uint32) < stop
        state, frames = travel_together(walker, first, state, begin, stops, outputs, wanted)
        fault = state.fault and state.fault.earliest(wanted)
        return state, frames, jax.tree.map(lambda leaf: leaf[None], fault)

    return devices.on_each(on_device, (walker, rows, begin, stops), state)
