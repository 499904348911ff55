"""Moving particles one by one, each by a draw from a row of P^m.

Particles are independent, so that draw is exactly m steps. Between runs of leaps they are counted
into cells again, which keeps the state small and the next run's reads in order.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from .._chain.stencil import density_stencil
from .._chain.transitions import Transitions
from .._geometry.tensor import as_device_array
from .._sampling import derive_key
from .._sampling.threefry import Key, random_pairs
from .._support.platforms import by_platform, loop
from .mover import AbstractMover, State, Stream
from .rows import accumulated
from .stride import Plan
from .tables import Tables, build_tables

# Particles that go through a run of leaps together: a CPU's cache, or enough to fill a device.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**14, 2**22
_COLUMNS = 32


class Leaper(AbstractMover):
    tables: Tables
    strides: Int32[Array, " strides"]  # falling
    leaps: Int32[Array, ""]  # the most in one run
    # The mean births of one leap that are still there at its end, and last those that are not.
    births: Float[Array, "strides cells+1"] | None
    chunk: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, transitions: Transitions, plan: Plan, density_of_one: np.ndarray, progress: bool | None
    ) -> "Leaper":
        births = None
        if transitions.births is not None:
            births = as_device_array([_births(transitions, m, density_of_one) for m in plan.tables])
        most = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
        # Each chunk passes over all cells once, so it should not be much shorter than they are.
        most = max(most, transitions.cells.count)
        even = max(plan.particles / np.ceil(max(plan.particles, 1) / (2 * most)), 256)
        unit = 2 ** (int(even).bit_length() - 4)
        numbers = map(jax.device_put, (np.array(list(plan.tables), np.int32), np.int32(plan.leaps)))
        return cls(
            build_tables(plan, progress),
            *numbers,
            births=births,
            chunk=int(-(-even // unit) * unit),
        )

    @property
    def working_bytes(self) -> int:
        return 24 * self.chunk + 24 * self.tables.first.shape[-1]

    def advance(self, key: Key, replicate: Array, state: State, begin: Array, end: Array) -> State:
        for_leaps, for_births = Stream.LEAPS.of(key), Stream.BIRTHS.of(key)

        def run(carry: tuple[Array, State]) -> tuple[Array, State]:
            step, state = carry
            level = jnp.argmax(self.strides <= end - step)
            stride = self.strides[level]
            leaps = jnp.minimum((end - step) // stride, self.leaps)
            moved = self._moved(
                derive_key(for_leaps, replicate, step), state.counts[0], level, leaps
            )
            state = state._replace(counts=(moved,))
            if self.births is not None:
                state = state.with_births(
                    0, derive_key(for_births, replicate, step), self.births[level], step
                )
            return step + leaps * stride, state

        return lax.while_loop(lambda carry: carry[0] < end, run, (begin, state))[1]

    def _moved(self, key: Key, counts: Array, level: Array, leaps: Array) -> Array:
        ends, draw = _running_sum(counts), self.tables.drawing(level)

        def move_chunk(index: Array, arrived: Array) -> Array:
            first = index * self.chunk
            # A particle's cell is the number of cells that end at or before it. Those past the
            # last particle count as removed.
            marks = jnp.zeros(self.chunk, jnp.int32).at[(ends - first).clip(0)].add(1, mode="drop")

            def words(leap: Array) -> Array:
                return random_pairs(derive_key(key, leap), 0, (1, self.chunk // 2), first // 2)

            # The words pass through the loop, or XLA would fuse the cipher into each gather.
            def one_leap(leap: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                cells, word = carry
                return self.tables.moved(cells, draw(cells, word.ravel())), words(leap + 1)

            cells, _ = loop(0, leaps, one_leap, (_running_sum(marks), words(jnp.int32(0))))
            return arrived.at[cells].add(1, mode="promise_in_bounds", wrap_negative_indices=False)

        empty = jnp.zeros(len(counts) + 1, jnp.int32)
        return lax.fori_loop(0, (ends[-1] - 1) // self.chunk + 1, move_chunk, empty)[:-1]


def _running_sum(values: Array) -> Array:
    """A CPU's own takes longer than a leap, since it does not vectorise."""

    def in_columns() -> Array:
        columns = jnp.pad(values, (0, -len(values) % _COLUMNS)).reshape(-1, _COLUMNS).T
        totals, within = lax.scan(
            lambda sums, column: (sums + column, sums + column), 0 * columns[0], columns
        )
        return (within + (jnp.cumsum(totals, dtype=jnp.int32) - totals)).T.ravel()[: len(values)]

    return by_platform(in_columns, lambda: jnp.cumsum(values, dtype=jnp.int32))


def _births(transitions: Transitions, stride: int, density_of_one: np.ndarray) -> np.ndarray:
    left = (
        np.asarray(accumulated(density_stencil(transitions), stride), float).clip(0)
        / density_of_one
    )
    born = stride * (np.asarray(transitions.births, float) / density_of_one).sum()
    return np.r_[left, 0 if transitions.absorbing is None else max(born - left.sum(), 0)]
