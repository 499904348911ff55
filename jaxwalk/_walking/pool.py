"""The particles of a batch of replicates, as one list of the places that hold any.

A place is `row * cells + cell`. The list is worked through in blocks, as many as it fills, so its
cost follows its length. Each random word belongs to a replicate, a cell and a rank within that
cell. So the list's order, its blocks and the other replicates change no count.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32, UInt32

from .._interactions.draws import ReactionDraws
from .._interactions.faults import Fault
from .._sampling import Variate
from .._sampling.alias import take
from .._sampling.threefry import Key, threefry
from .._support.platforms import unfused
from .costs import LISTED_SHARE
from .leaper import running
from .rows import REMOVED

T = TypeVar("T")

_IN_BOUNDS = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Population(NamedTuple):
    """A leap takes the particles from the list to the grid, and a reaction step takes them back."""

    places: Int32[Array, " size"]
    counts: Int32[Array, "species size"]  # at those places
    length: Array  # of both; the rest of their last block is empty
    # For each species, every place's count, and then each row's count of removed particles.
    grid: Int32[Array, " species*size"]
    landed: Int32[Array, " room+chunk"]  # the place of each particle that leapt, while they fit


class Pool(eqx.Module):
    first: UInt32[Array, ""]  # the replicate of row 0
    species: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    block: int = eqx.field(static=True)  # entries at a time

    @property
    def places(self) -> int:
        return self.rows * self.cells

    @property
    def size(self) -> int:
        return math.ceil((self.places + self.rows) / self.block) * self.block

    @property
    def room(self) -> int:
        """The most particles that are listed."""
        return math.ceil(LISTED_SHARE * self.places / self.block) * self.block

    @property
    def chunk(self) -> int:
        """Particles at a time: a sparse block's, and a few that were born."""
        return self.block + self.block // 8

    def of_counts(self, leaving: Array, staying: Array) -> Population:
        """From counts `(species, rows, cells)`. Those that are to leap are listed at all places."""
        empty = jnp.zeros((self.species, self.size), jnp.int32)
        counts, grid = (
            _written(empty, each.reshape(self.species, -1), jnp.int32(0))
            for each in (leaving, staying)
        )
        landed = jnp.zeros(self.room + self.chunk, jnp.int32)
        return Population(_iota(self.size), counts, jnp.int32(self.places), grid.ravel(), landed)

    def to_counts(self, population: Population) -> tuple[Array, Array]:
        """The counts, and by species and row the particles that were removed."""

        def add_block(index: Array, grid: Array) -> Array:
            places, counts = self._entries(population, index)
            return grid.at[self._by_species(places)].add(counts, **_IN_BOUNDS)

        grid = self._in_blocks(population.length, add_block, population.grid)
        counts, removed, _ = jnp.split(
            grid.reshape(-1, self.size), [self.places, self.places + self.rows], axis=1
        )
        return counts.reshape(-1, self.rows, self.cells), removed

    def leap(self, key: Key, population: Population, draw: Callable) -> tuple[Population, Array]:
        """It gives how many landed. `draw(species, cells, words)` is each particle's offset."""

        def leap_block(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            places, counts = self._entries(population, index)
            ends = running(jnp.add, counts)
            starts, total = ends - counts, ends[-1]

            def leap_chunk(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
                (grid, landed, length, last), first = carry, turn * self.chunk
                numbers = first + _iota(self.chunk)
                # A particle belongs to the last entry that starts at or before it.
                at = jnp.where((counts > 0) & (starts >= first), starts - first, self.chunk)
                marks = jnp.full(self.chunk + 1, last).at[at.clip(max=self.chunk)]
                entries = running(jnp.maximum, marks.set(_iota(len(at)), **_IN_BOUNDS)[:-1])
                species, entry = _divided(entries, self.block) if self.species > 1 else (0, entries)
                origins, ranks = unfused(
                    lambda: (take(places, entry), numbers - take(starts, entries)), turn
                )
                rows, cells = _divided(origins, self.cells)
                labels = species * self.cells + cells
                words = unfused(lambda: self._cipher(key, rows, labels, ranks)[0], turn)
                offsets = draw(species, cells, words)
                reached = jnp.where(offsets == REMOVED, self.places + rows, origins + offsets)
                real = (numbers < total).astype(jnp.int32)
                return (
                    grid.at[species * self.size + reached].add(real, **_IN_BOUNDS),
                    _written(landed, reached, length),
                    jnp.minimum(length + jnp.minimum(total - first, self.chunk), self.room),
                    entries[-1],
                )

            chunks = lax.div(total + (self.chunk - 1), np.int32(self.chunk))
            return lax.fori_loop(0, chunks, leap_chunk, (*carry, jnp.int32(0)))[:-1]

        carry = population.grid, population.landed, jnp.int32(0)
        grid, landed, count = self._in_blocks(population.length, leap_block, carry)
        return population._replace(length=jnp.int32(0), grid=grid, landed=landed), count

    def react(
        self, key: Key, population: Population, count: Array, reactions: ReactionDraws, step: Array
    ) -> tuple[Population, Array, Fault]:
        """Among the `count` particles that landed. It gives how many were added, in float32."""

        def react_block(index: Array, carry: tuple) -> tuple:
            (listed, counted, grid, added, fault), first = carry, index * self.block
            numbers = first + _iota(self.block)
            places = _block(population.landed, first, self.block)
            places = jnp.where(numbers < count, places, self.places)
            at, inside = self._by_species(places), jnp.tile(places < self.places, self.species)
            found = unfused(lambda grid=grid: take(grid, at), step)
            # Of the particles at a place, the one whose number is left there takes them all.
            # Each write is made to depend on the read before it, or XLA would copy the grid.
            grid = grid.at[places].set(numbers + (found[0] >> 31), **_IN_BOUNDS)
            takes = unfused(lambda grid=grid: take(grid, places) == numbers, step)
            takes = jnp.tile(takes, self.species)
            counts = jnp.where(inside & takes, found, 0)
            grid = grid.at[at].set(jnp.where(inside, jnp.minimum(counts, 0), found), **_IN_BOUNDS)

            rows, cells = _divided(places, self.cells)
            drawn = self.variates(key, rows, cells, reactions.draws, step)
            counts = counts.reshape(-1, self.block)
            gains, fault = _at_cells(reactions, cells, step).gains(drawn, list(counts), fault, step)
            gains = jnp.stack([0 * cells if gained is None else gained for gained in gains])
            lists = _written(listed, places, first), _written(counted, counts + gains, first)
            return *lists, grid, added + gains.clip(0).sum(dtype=jnp.float32), fault

        carry = population.places, population.counts, population.grid, jnp.float32(0), Fault.none()
        places, counts, grid, added, fault = self._in_blocks(count, react_block, carry)
        return Population(places, counts, count, grid, population.landed), added, fault

    def variates(self, key: Key, rows: Array, cells: Array, count: int, step: Array) -> list:
        """`count` for the reactions in each of these cells."""

        def pair(index: int) -> Array:
            # As in `random_pairs`, both words come from one loop.
            row, cell = (jnp.broadcast_to(a[..., None], (len(cells), 2)) for a in (rows, cells))
            return jnp.where(_iota(2) == 0, *self._cipher(key, row, cell, index))

        pairs = unfused(lambda: [pair(index) for index in range((count + 1) // 2)], step)
        words = unfused(lambda: [pairs[k // 2][:, k % 2] for k in range(count)], step)
        normals = unfused(lambda: [Variate.of(each).normal for each in words], step)
        return list(map(Variate, words, normals))

    def _cipher(self, key: Key, rows: Array, labels: Array, ranks: Array | int) -> tuple:
        # Threefry is as good on consecutive keys as on consecutive counters.
        own = key[0], key[1] + self.first + jnp.uint32(rows)
        return threefry(own, jnp.uint32(labels), jnp.uint32(ranks))

    def _by_species(self, places: Array) -> Array:
        return (places + self.size * _iota(self.species)[:, None]).ravel()

    def _entries(self, population: Population, index: Array) -> tuple[Array, Array]:
        places, counts = (_block(each, index * self.block, self.block) for each in population[:2])
        return places, counts.ravel()

    def _in_blocks(self, length: Array, body: Callable[[Array, T], T], state: T) -> T:
        blocks = lax.div(length + (self.block - 1), np.int32(self.block))
        return lax.fori_loop(0, blocks, body, state)


def _at_cells(reactions: ReactionDraws, cells: Array, step: Array) -> ReactionDraws:
    """The same reactions on a line of these cells."""

    def by_cell(draws: ReactionDraws) -> tuple:
        kinetics = draws.kinetics
        return draws.density_of_one, kinetics.rates, kinetics.allowed, kinetics.held

    def picked() -> tuple:
        return jax.tree.map(lambda a: take(a, cells) if a.ndim else a, by_cell(reactions))

    line = dataclasses.replace(reactions.kinetics.cells, of_site=cells, first_site=None)
    return eqx.tree_at(
        lambda draws: (*by_cell(draws), draws.kinetics.cells),
        reactions,
        (*unfused(picked, step), line),
    )


def _block(values: Array, first: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(values, first, length, -1, allow_negative_indices=False)


def _written(values: Array, block: Array, first: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(values, block, first, -1, allow_negative_indices=False)


def _iota(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


def _divided(numbers: Array, by: int) -> tuple[Array, Array]:
    """Quotient and remainder, without the work that negative numbers would take."""
    whole = lax.div(jnp.uint32(numbers), np.uint32(by)).astype(jnp.int32)
    return whole, numbers - whole * by
