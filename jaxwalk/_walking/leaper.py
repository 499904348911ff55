"""Moving particles one by one, each by a draw from a row of P^m.

Particles are independent, so that draw is exactly m steps. Between runs of leaps they are counted
into cells again, which keeps the state small and the next run's reads in order.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from .._chain.chain import walkable
from .._chain.stencil import density_stencil
from .._chain.transitions import Transitions
from .._geometry.tensor import as_device_array
from .._model.model import Model
from .._sampling import derive_key
from .._sampling.threefry import Key, random_pairs
from .._support.platforms import by_platform, loop
from .mover import AbstractMover, State, Stream
from .rows import accumulated
from .stride import Plan
from .tables import Tables, build_tables

# Particles that go through a run of leaps together: a CPU's cache, or enough to fill a device.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**14, 2**22
_SHIFTS = 6


class Leaper(AbstractMover):
    """It moves a chain's particles itself, and lends its tables to a system's `Alternator`."""

    tables: Tables | None  # None for a system that is too crowded to need any
    strides: Int32[Array, " strides"]  # falling
    leaps: Int32[Array, ""]  # the most in one run
    most_particles: Int32[Array, ""]  # see `Plan`
    # By species, the mean births of one leap that are still there at its end, and last the others.
    births: tuple[Float[Array, "strides cells+1"] | None, ...]
    cells: int = eqx.field(static=True)
    chunk: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: Model, plan: Plan, density_of_one: np.ndarray, progress: bool | None
    ) -> "Leaper":
        births = tuple(
            None
            if each.births is None
            else as_device_array([_births(each, m, density_of_one) for m in plan.strides])
            for each in map(walkable, model.chains)
        )
        numbers = (np.array(n, np.int32) for n in (plan.strides, plan.leaps, plan.most_particles))
        cells = len(density_of_one)
        return cls(
            build_tables(plan, progress) if plan.tables else None,
            *map(jax.device_put, numbers),
            births=births,
            cells=cells,
            chunk=_chunk(plan.particles, cells) if model.is_chain else 0,
        )

    def level(self, steps: Array) -> Array:
        """That of the longest stride within these steps."""
        return jnp.argmax(self.strides <= steps).astype(jnp.int32)

    @property
    def working_bytes(self) -> int:
        return 24 * self.chunk + 24 * self.cells

    def advance(self, key: Key, replicate: Array, state: State, begin: Array, end: Array) -> State:
        for_leaps, for_births = Stream.LEAPS.of(key), Stream.BIRTHS.of(key)

        def run(carry: tuple[Array, State]) -> tuple[Array, State]:
            step, state = carry
            level = self.level(end - step)
            stride = self.strides[level]
            leaps = jnp.minimum((end - step) // stride, self.leaps)
            moved = self._moved(
                derive_key(for_leaps, replicate, step), state.counts[0], level, leaps
            )
            state = state._replace(counts=(moved,))
            if (births := self.births[0]) is not None:
                state = state.with_births(
                    0, derive_key(for_births, replicate, step), births[level], step
                )
            return step + leaps * stride, state

        return lax.while_loop(lambda carry: carry[0] < end, run, (begin, state))[1]

    def _moved(self, key: Key, counts: Array, level: Array, leaps: Array) -> Array:
        tables = self.tables
        assert tables is not None
        ends, draw = running(jnp.add, counts), tables.drawing(level)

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
                return tables.moved(cells, draw(cells, word.ravel())), words(leap + 1)

            cells, _ = loop(0, leaps, one_leap, (running(jnp.add, marks), words(jnp.int32(0))))
            return arrived.at[cells].add(1, mode="promise_in_bounds", wrap_negative_indices=False)

        empty = jnp.zeros(len(counts) + 1, jnp.int32)
        return lax.fori_loop(0, (ends[-1] - 1) // self.chunk + 1, move_chunk, empty)[:-1]


def running(combine: Callable, values: Array) -> Array:
    """The running `jnp.add` or `jnp.maximum` of integers that are not negative.

    A CPU's own takes longer than a leap, since it does not vectorise. Shifted copies do.
    """

    def by_shifts() -> Array:
        sums, count, reach = values, len(values), 1
        # It is always `count`. Were that plain, XLA would pad the sums anew in each reader.
        corner = (count + (values[0] >> 31),)
        padded, spare = (jnp.zeros(2 * count + extra, jnp.int32) for extra in (0, 1))
        while reach < count:
            padded, spare = (
                lax.dynamic_update_slice(spare, sums, corner, allow_negative_indices=False),
                padded,
            )
            shifts = range(0, min(count, _SHIFTS * reach), reach)
            sums = functools.reduce(combine, (padded[count - k : 2 * count - k] for k in shifts))
            reach *= _SHIFTS
        return sums

    return by_platform(
        by_shifts, lambda: (lax.cumsum if combine is jnp.add else lax.cummax)(values)
    )


def _chunk(particles: float, cells: int) -> int:
    most = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    # Each chunk passes over all cells once, so it should not be much shorter than they are.
    even = max(particles / np.ceil(max(particles, 1) / (2 * max(most, cells))), 256)
    unit = 2 ** (int(even).bit_length() - 4)
    return int(-(-even // unit) * unit)


def _births(transitions: Transitions, stride: int, density_of_one: np.ndarray) -> np.ndarray:
    left = (
        np.asarray(accumulated(density_stencil(transitions), stride), float).clip(0)
        / density_of_one
    )
    born = stride * (np.asarray(transitions.births, float) / density_of_one).sum()
    return np.r_[left, 0 if transitions.absorbing is None else max(born - left.sum(), 0)]
