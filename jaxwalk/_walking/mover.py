"""What a walker asks of a way to move particles on."""

import abc
import enum
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int32, UInt32

from .._interactions.draws import ReactionDraws
from .._interactions.faults import MOST_PARTICLES, TOO_MANY_BORN, Fault
from .._sampling import Variate, derive_key, poisson, variates
from .._sampling.threefry import Key
from .._support import wide
from .._support.platforms import unfused


class Stream(enum.IntEnum):
    """Uses of a key besides a chain's steps. Each has its own, so none repeats another's words."""

    SPECIES, LEG, START, BIRTHS, REACTIONS, LEAPS, PATHS, JOSTLING, NEWBORNS = range(9)

    def of(self, key: Key, index: ArrayLike = 0) -> Key:
        # A step's key is labelled by its replicate, which stays below 2**31.
        return derive_key(key, np.uint32(2**32 - 1 - self.value), index)


def species_key(key: Key, species: int) -> Key:
    return Stream.SPECIES.of(key, species) if species else key


class State(NamedTuple):
    """One replicate, species by species."""

    counts: tuple[Int32[Array, " cells"], ...]
    # The wide count of all that the start, births and reactions gave; kept where some are removed.
    entered: tuple[UInt32[Array, " digits"] | None, ...]
    fault: Fault | None

    def gaining(self, species: int, gained: Array, unseen: Array | int = 0) -> "State":
        """With these more particles, by cell, and `unseen` more that came and went."""
        counts, entered = list(self.counts), list(self.entered)
        counts[species] = counts[species] + gained
        if (before := entered[species]) is not None:
            total = gained.sum(dtype=jnp.int32) + unseen
            entered[species] = wide.add(before, wide.from_int32(total))
        return State(tuple(counts), tuple(entered), self.fault)

    def reacted(
        self,
        reactions: ReactionDraws,
        drawn: list[Variate],
        step: Array,
        changes: Callable | None = None,
    ) -> "State":
        assert self.fault is not None
        gains, fault = reactions.gains(drawn, self.counts, self.fault, step, changes)
        state = self._replace(fault=fault)
        for species, gained in enumerate(gains):
            state = state if gained is None else state.gaining(species, gained)
        return state

    def with_births(
        self, species: int, key: Key, means: Float[Array, " cells+1"], step: Array
    ) -> "State":
        """The last mean is that of the particles which are born and removed before they count."""
        assert self.fault is not None
        (variate,) = variates(key, 1, len(means), step)
        born = unfused(lambda: poisson(variate, jnp.minimum(means, MOST_PARTICLES)), step)
        total = (jnp.pad(self.counts[species], (0, 1)) + born.astype(jnp.float32)).sum()
        fault = self.fault.noting(total > 0.9999 * MOST_PARTICLES, TOO_MANY_BORN, species, step)
        return self._replace(fault=fault).gaining(species, born[:-1], born[-1])


class AbstractMover(eqx.Module):
    @property
    @abc.abstractmethod
    def working_bytes(self) -> int:
        """What one replicate holds while it moves."""

    @abc.abstractmethod
    def advance(self, key: Key, replicate: Array, state: State, begin: Array, end: Array) -> State:
        """The state at step `end`."""
