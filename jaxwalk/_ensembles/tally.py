"""Collecting replicates as they finish."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._support import wide
from .._support.memory import aligned_zeros
from .._walking.walker import Frames
from .batches import Batch
from .devices import Devices, fetch
from .sums import Sums


def kept_rows(frames: Frames, moments: bool) -> Frames:
    return Frames(None, frames.observed, None, None) if moments else frames


class Tally:
    """The rows of each replicate, on the host; with `moments`, sums stand in for its counts.

    Each device keeps its own sums, so nothing passes between them until they are asked for.
    """

    def __init__(self, replicates: int, frame: Frames, moments: bool, devices: Devices) -> None:
        """`frame` has the shapes and types that one replicate gives."""
        self.replicates, self.frame, self.moments, self.done = replicates, frame, moments, 0
        self.rows: Frames = jax.tree.map(
            lambda leaf: aligned_zeros((replicates, *leaf.shape), leaf.dtype),
            kept_rows(frame, moments),
        )
        self._devices, self._sums = devices, None
        if moments:
            self.start_from(Sums.zeros(frame))

    def start_from(self, sums: Sums) -> None:
        """The first device takes them, and the others begin at zero."""
        everywhere = self._devices.put(sums, split=False)
        self._sums = _on_first_device(everywhere, self._devices)

    def add(self, batch: Batch) -> None:
        self.write(
            batch.first, jax.tree.leaves(batch.fetched(lambda f: kept_rows(f, self.moments)))
        )
        read, rows = 0, np.array([batch.first, batch.first + batch.size], np.uint32)
        for frames, kept in batch.pieces if self.moments else ():
            times = np.arange(frames.alive[0].shape[1], dtype=np.int32)
            times = np.where(times < kept, read + times, np.iinfo(np.int32).max)
            self._sums = _plus(
                self._sums, frames._replace(observed=None), rows, times, self._devices
            )
            read += kept
        self.done += batch.size

    def write(self, first: int, leaves: list[np.ndarray]) -> None:
        for rows, new in zip(jax.tree.leaves(self.rows), leaves, strict=True):
            rows[first : first + len(new)] = new[: max(0, len(rows) - first)]

    def sums(self) -> Sums | None:
        return self._sums and jax.tree.map(fetch, _total(self._sums, self._devices))

    def averages(self) -> Sums | None:
        """Made on one device, so that their last bits do not depend on how many there are."""
        sums = self.sums()
        return sums and jax.tree.map(fetch, _averages(sums, np.int32(self.replicates)))


@functools.partial(jax.jit, static_argnums=1)
def _on_first_device(sums: Sums, devices: Devices) -> Sums:
    def on_device(index: Array, sums: Sums, _: None) -> Sums:
        return jax.tree.map(lambda total: jnp.where(index == 0, total, 0)[None], sums)

    return devices.on_each(on_device, sums, None)


@functools.partial(jax.jit, static_argnums=4, donate_argnums=0)
def _plus(sums: Sums, frames: Frames, rows: Array, times: Array, devices: Devices) -> Sums:
    def on_device(index: Array, whole: tuple, split: tuple) -> Sums:
        ((first, stop), times), (sums, frames) = whole, split
        width = len(frames.alive[0])
        wanted = first + index * width + jnp.arange(width, dtype=jnp.uint32) < stop
        own = jax.tree.map(lambda total: total[0], sums).plus(frames, wanted, times)
        return jax.tree.map(lambda total: total[None], own)

    return devices.on_each(on_device, (rows, times), (sums, frames))


@functools.partial(jax.jit, static_argnums=1)
def _total(sums: Sums, devices: Devices) -> Sums:
    def over_devices(parts: Array) -> PyTree:
        total = wide.carried(parts.sum(axis=0, dtype=jnp.uint32), parts.shape[1])
        return (
            total
            if len(devices) == 1
            else jax.lax.with_sharding_constraint(total, devices.sharding(False))
        )

    return jax.tree.map(over_devices, sums)


_averages = jax.jit(Sums.averages)
