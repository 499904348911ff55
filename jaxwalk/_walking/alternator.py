"""A system's walk, as leaps that alternate with reaction steps.

A reaction step covers the later half of one leap and the earlier half of the next. That is Strang's
splitting, whose error is second order in the stride; at a stride of one it is the stepped walk.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._interactions.draws import ReactionDraws
from .._interactions.faults import MOST_PARTICLES, NONE, OVERFLOW, Fault
from .._sampling import derive_key
from .._sampling.threefry import Key
from .._support.platforms import by_platform
from .._support.types import Numbers
from .leaper import Leaper
from .mover import AbstractMover, State, Stream, species_key
from .pool import Pool, Population
from .stepper import Stepper

# Entries of the list at a time: in a CPU's cache, or enough to fill a device.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**10, 2**20
_MARGIN = 1.001  # for the rounding of a sum in float32


class Turn(NamedTuple):
    """A leap of `stride` steps to step `moved`, then reactions of `span` steps to `reacted`."""

    moved: Array
    reacted: Array
    level: Array
    stride: Array
    span: Array


class Alternator(AbstractMover):
    """It takes a whole batch: `replicate` and the state have a row for each."""

    leaper: Leaper
    stepper: Stepper  # without reactions; it moves the replicates that are crowded
    reactions: ReactionDraws | None
    lists: bool = eqx.field(static=True)  # whether nothing happens where there is no particle

    @property
    def working_bytes(self) -> int:
        pooled = (8 + 24 * len(self.stepper.species)) * self.leaper.cells
        reacting = self.reactions.working_bytes if self.reactions else 0
        return self.stepper.working_bytes + reacting + pooled

    def advance(self, key: Key, replicate: Array, state: State, begin: Array, end: Array) -> State:
        def in_blocks(most: int) -> State:
            shape = len(state.counts), len(replicate), self.leaper.cells
            pool = Pool(replicate[0], *shape, min(most, 32 * math.ceil(shape[1] * shape[2] / 32)))
            first = Turn(*map(jnp.int32, (begin, begin, 0, 0, 0)))
            leg = _Leg(self, pool, key, begin, end)
            return lax.while_loop(lambda now: now[0].reacted < end, leg.turns, (first, state))[1]

        return by_platform(lambda: in_blocks(_CPU_BLOCK), lambda: in_blocks(_ACCELERATOR_BLOCK))


class _Leg:
    """A batch's walk from step `begin` to `end`."""

    def __init__(self, mover: Alternator, pool: Pool, key: Key, begin: Array, end: Array) -> None:
        self._leaper, self._stepper, self._reactions = mover.leaper, mover.stepper, mover.reactions
        self._lists, self._pool, self._begin, self._end = mover.lists, pool, begin, end
        self._key, self._for_leaps = key, Stream.LEAPS.of(key)
        self._for_reactions = Stream.REACTIONS.of(key)
        self._mobile = np.array([moves is not None for moves in mover.stepper.species])

    def turns(self, carry: tuple[Turn, State]) -> tuple[Turn, State]:
        """One turn; or, in a list, as many as pass while the particles are few."""
        turn, state = carry
        assert state.fault is not None
        if self._leaper.tables is None:
            turn = self._after(turn)
            return turn, self._by_site(turn, np.array(True), state)
        counts = jnp.stack(state.counts)
        totals = counts.sum(axis=2, dtype=jnp.int32)
        # How many more particles a replicate could leap. After a fault, its counts mean nothing.
        spare = jnp.where(state.fault.kind == NONE, self._leaper.most_particles, -1)
        for species in np.flatnonzero(self._mobile):
            spare = jnp.maximum(spare - totals[species], -1)
        few = _MARGIN * totals.sum(dtype=jnp.float32) < self._pool.room
        listed = self._lists & few & (spare.min() >= 0)
        leaps = listed | (self._mobile[:, None] & (spare >= 0) & (self._after(turn).stride > 0))
        leaving = jnp.where(leaps[..., None], counts, 0)
        population = self._pool.of_counts(leaving, counts - leaving)
        turn, population, fault = self._in_pool(turn, population, listed, spare.min())
        counts, removed = self._pool.to_counts(population)
        state = jax.vmap(functools.partial(self._booked, turn, fault), (0, 1, 1))(
            state, counts, removed - totals
        )
        by_site = functools.partial(self._by_site, turn, spare < 0)
        return turn, lax.cond(listed, lambda state: state, by_site, state)

    def _after(self, turn: Turn) -> Turn:
        leaper = self._leaper
        level = leaper.level(self._end - turn.moved)
        # A run of leaps opens and closes with half a reaction step, so that a walk can pause there.
        opens = (turn.reacted == turn.moved) & (leaper.strides[level] > 1)
        stride = jnp.where(opens, 0, leaper.strides[level])
        moved, run = turn.moved + stride, leaper.leaps * leaper.strides[0]
        closes = ~opens & ((moved == self._end) | ((moved - self._begin) % run == 0))
        reacted = moved + jnp.where(closes, 0, leaper.strides[leaper.level(self._end - moved)] // 2)
        return Turn(moved, reacted, level, stride, reacted - turn.reacted)

    def _in_pool(
        self, turn: Turn, population: Population, listed: Array, spare: Array
    ) -> tuple[Turn, Population, Fault]:
        """Unless `listed`, one leap. Else whole turns, until any replicate might be crowded."""
        pool, tables, levels = self._pool, self._leaper.tables, len(self._leaper.strides)
        assert tables is not None

        def one_turn(carry: tuple) -> tuple:
            _, spare, turn, population, fault = carry
            turn = self._after(turn)

            def draw(species: Array, cells: Array, words: Array) -> Array:
                offsets = tables.draw(species * levels + turn.level, cells, words)
                return jnp.where(turn.stride > 0, offsets, 0)

            population, count = pool.leap(derive_key(self._for_leaps, turn.moved), population, draw)
            if not self._lists:
                return False, spare, turn, population, fault
            key, reactions, step = self._reaction_step(turn)
            population, added, fault = pool.react(key, population, count * listed, reactions, step)
            added = jnp.minimum(jnp.ceil(_MARGIN * added), 2**30).astype(jnp.int32)
            fits = (added <= spare) & (count + added <= pool.room) & (fault.kind == NONE)
            return (
                listed & fits & (turn.reacted < self._end),
                spare - added,
                turn,
                population,
                fault,
            )

        carry = True, spare, turn, population, Fault.none()
        with jax.named_scope("pool"):
            return lax.while_loop(lambda carry: carry[0], one_turn, carry)[2:]

    def _booked(
        self, turn: Turn, fault: Fault, state: State, counts: Array, others: Array
    ) -> State:
        """One replicate, back from the pool. With `others`, its counts sum to what it gained."""
        assert state.fault is not None
        fault = state.fault.noting(fault.kind != NONE, *fault)
        state = state._replace(counts=tuple(counts))
        for species, own in enumerate(counts):
            state = state.gaining(species, jnp.int32(0), own.sum(dtype=jnp.int32) + others[species])
            # A reaction step watches only the totals of one block.
            each = self._reactions.kinetics.stoichiometries if self._reactions else ()
            if self._lists and (adding := [r for r, s in enumerate(each) if s.change[species] > 0]):
                too_many = own.sum(dtype=jnp.float32) > MOST_PARTICLES
                fault = fault.noting(too_many, OVERFLOW, adding[0], turn.reacted - turn.span)
        return state._replace(fault=fault)

    def _by_site(self, turn: Turn, crowded: Numbers, state: State) -> State:
        """The rest of a turn: the steps of crowded replicates, the births of others, reactions."""
        pool, begin = self._pool, turn.moved - turn.stride
        end = jnp.where(crowded.any(), turn.moved, begin)

        def one(row: Array, crowded: Array, state: State) -> State:
            replicate = pool.first + row
            stepped = self._stepper.advance(self._key, replicate, state, begin, end)
            for species, births in enumerate(self._leaper.births):
                if births is not None:
                    key = Stream.BIRTHS.of(species_key(self._key, species))
                    means = jnp.where(turn.stride > 0, births[turn.level], 0)
                    state = state.with_births(
                        species, derive_key(key, replicate, begin), means, begin
                    )
            state = jax.tree.map(functools.partial(jnp.where, crowded), stepped, state)
            if self._reactions is None:
                return state
            key, reactions, step = self._reaction_step(turn)
            cells = jnp.arange(pool.cells, dtype=jnp.int32)
            return state.reacted(
                reactions, pool.variates(key, row, cells, reactions.draws, step), step
            )

        rows = jnp.arange(pool.rows, dtype=jnp.uint32)
        return jax.vmap(one)(rows, jnp.broadcast_to(crowded, pool.rows), state)

    def _reaction_step(self, turn: Turn) -> tuple[Key, ReactionDraws, Array]:
        assert self._reactions is not None
        step = turn.reacted - turn.span
        return derive_key(self._for_reactions, step), self._reactions.spanning(turn.span), step
