"""What a jump meets between its ends in a rough field. docs/fields.md gives the rule."""

import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from .._domain.domain import Domain
from .._domain.paths import Path, path_of, stacked_paths
from .._geometry.tensor import filled_in
from .._schemes.terms import decode, positions_by_value
from .._support.checks import float_dtype
from .._support.memory import aligned_zeros
from .._support.tracing import array_module, is_traced, on_host
from .._support.types import Numbers

_BLOCK = 2**22  # jumps that the host follows at once


class Medium(NamedTuple):
    """A tensor and a drift in lattice units, with the cells last. A constant has one column."""

    size: Numbers  # the tensor's trace, which the next two leave out so that they stay in range
    stretched: Numbers  # (d, d, cells): gives e.D e for e in physical units
    inverse: Numbers  # (d, d, cells)
    drift: Numbers | None  # (d, cells), or None

    @classmethod
    def of(
        cls, tensors: Float[Numbers, "cells d d"], drift: Numbers | None, unit: tuple
    ) -> "Medium":
        ndim = len(unit)
        tensors = filled_in(tensors)
        size = jnp.trace(tensors, axis1=1, axis2=2)
        masked = size == 0
        size = jnp.where(masked, 1, size)
        shape = jnp.where(masked, np.eye(ndim)[..., None], jnp.moveaxis(tensors, 0, -1) / size)
        squares = np.square(np.divide(unit, max(unit)))
        stretched = shape * np.outer(squares, squares)[..., None]
        return cls(size, stretched, _inverse(shape), None if drift is None else drift.T)

    def at(self, cells: Numbers) -> "Medium":
        return jax.tree.map(
            lambda a: a if a.shape[-1] == 1 else a.take(cells, -1, mode="clip"), self
        )

    def slowness(self, move: Numbers) -> Numbers:
        """1 / k for a `(d, ...)` move, up to a factor that depends on the move alone."""
        # The trace bounds the eigenvalues, so only rounding could take the form below one.
        resisting = array_module(self).maximum(_form(self.inverse, move, move), 0.5)
        return (resisting / _form(self.stretched, move, move).clip(1e-30)) ** 0.5 / self.size

    def peclet(self, move: Numbers, drift: Numbers) -> Numbers:
        """e.D^-1 drift"""
        return _form(self.inverse, move, drift) / self.size


class Crossing(NamedTuple):
    hindrance: Numbers | None  # k where the jump starts, over its harmonic mean along the jump
    peclet: Numbers | None  # of the tensor where it starts, and the drift along it


class Survey(eqx.Module):
    """What it takes to find the cells along a jump on a rectangular lattice."""

    origins: Int32[Numbers, "d cells"]
    cell_at: Int32[Numbers, "*shape"]  # -1 outside the mask
    periodic: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, domain: Domain) -> "Survey":
        cell_at = np.where(domain.inside, domain.cell_of_site, -1).astype(np.int32)
        return cls(np.ascontiguousarray(domain.origins.T), cell_at, domain.periodic)

    def cross(
        self, medium: Medium, cells: Numbers, moves: np.ndarray, reach: Numbers | None = None
    ) -> Crossing:
        """For packed `moves`, `(rows, #jumps)`, from `cells`. A move of zero is none."""
        if not moves.size:
            return Crossing(None, None)
        if not is_traced(medium):
            return self._cross_on_host(*on_host((medium, cells, moves, reach)))  # type: ignore[misc]
        codes, index = np.unique(moves, return_inverse=True)
        vectors, index = decode(codes, len(self.periodic)), index.reshape(moves.shape)
        vectors[codes == 0, 0] = 1
        paths = stacked_paths(vectors)
        return _cross_traced(self, medium, cells, vectors.T, paths, index.astype(np.int32), reach)

    def _cross_on_host(
        self, medium: Medium, cells: np.ndarray, moves: np.ndarray, reach: np.ndarray | None
    ) -> Crossing:
        """Move by move, so that a few long jumps do not make all the others pay their length."""
        shape = len(moves), len(cells)
        moves, width = np.broadcast_to(moves, shape), max(_BLOCK // len(moves), 1)
        results = [
            aligned_zeros(shape, float_dtype()) for _ in range(1 + (medium.drift is not None))
        ]
        for result in results:
            result[:] = 1
        for first in range(0, len(cells), width):
            block = moves[:, first : first + width]
            for code, jumps in positions_by_value(block):
                if not code:
                    continue
                move, (rows, which) = decode(code, len(self.periodic)), divmod(jumps, len(block[0]))
                path, which = Path(*(part[..., None] for part in path_of(move))), first + which
                made = None if reach is None else reach[which]
                found = self.along(medium, cells[which], move[:, None], path, made)
                for result, values in zip(results, found, strict=False):
                    result[rows, which] = values
        hindrance, *peclet = results
        return Crossing(hindrance, peclet[0] if peclet else None)

    def along(
        self, medium: Medium, cells: Numbers, move: Numbers, path: Path, reach: Numbers | None
    ) -> Crossing:
        """The last axis of `move` and `path` has one entry for each of `cells`, or one for all."""
        xp, passed = array_module(medium), self._passed(cells, path.offsets)
        move = move.astype(medium.size.dtype)
        if move.shape[-1] == 1 and passed.size > medium.size.size:
            slowness = medium.slowness(move)[passed]
        else:
            slowness = medium.at(passed).slowness(move)
        slowness = slowness / slowness[0]
        lengths, corner_lengths = path.lengths, path.corner_lengths
        if reach is not None:
            reach = xp.maximum(reach, 1e-6)
            lengths = xp.clip(reach - path.entered, 0, lengths) / reach
            corner_lengths = corner_lengths * (path.corner_times < reach) / reach
        hindrance = (lengths * slowness).sum(axis=0)
        if len(corner_lengths):
            hindrance += (corner_lengths * _pinch(path, slowness)).sum(axis=0)
        if medium.drift is None:
            return Crossing(hindrance, None)
        drift = medium.drift
        if medium.drift.shape[-1] > 1:
            # Slow cells set the drift, as they do for layers in series.
            weights = lengths * (medium.size[cells] / medium.size[passed])
            drift = (weights * drift[:, passed]).sum(axis=1) / weights.sum(axis=0)
        return Crossing(hindrance, medium.at(cells).peclet(move, drift))

    def _passed(self, cells: Numbers, offsets: Numbers) -> Numbers:
        xp, site = array_module(self, cells, offsets), 0
        for axis, (count, wraps) in enumerate(zip(self.cell_at.shape, self.periodic, strict=True)):
            along = self.origins[axis][cells] + offsets[:, axis]
            site = site * count + (along % (count - 1) if wraps else along.clip(0, count - 1))
        passed = self.cell_at.reshape(-1)[site]
        return xp.where(passed < 0, cells, passed)


@eqx.filter_jit
def _cross_traced(
    survey: Survey,
    medium: Medium,
    cells: Numbers,
    vectors: Numbers,
    paths: Path,
    index: Numbers,
    reach: Numbers | None,
) -> Crossing:
    @jax.checkpoint
    def row(index: Array) -> Crossing:
        move, path = jax.tree.map(lambda table: table[..., index], (vectors, paths))
        return survey.along(medium, cells, move, path, reach)

    return lax.map(row, index)


def _pinch(path: Path, slowness: Numbers) -> Numbers:
    """At each corner, by how much every way round is slower than the cells before and after.

    It vanishes to second order, so layers keep their harmonic mean and derivatives are smooth.
    """
    xp = array_module(slowness)

    def of(index: Numbers) -> Numbers:
        if index.shape[-1] == 1:
            return slowness[index[..., 0]]
        return slowness[index, np.arange(slowness.shape[1])]

    through = of(path.corner_ends).mean(axis=1)
    excess = xp.maximum(1 / (1 / of(path.detours).mean(axis=2)).mean(axis=1) - through, 0)
    return excess * (excess / (excess + through))


def _form(matrix: Numbers, left: Numbers, right: Numbers) -> Numbers:
    pairs = np.ndindex(len(left), len(left))
    return functools.reduce(operator.add, (matrix[i, j] * (left[i] * right[j]) for i, j in pairs))


def _inverse(matrices: Float[Array, "d d cells"]) -> Array:
    """By elimination, which needs no pivoting for definite matrices and keeps their small end."""
    ndim = len(matrices)
    identity = jnp.broadcast_to(jnp.eye(ndim)[..., None], matrices.shape)
    rows = list(jnp.concatenate([matrices, identity], axis=1))
    for k in range(ndim):
        pivot = rows[k] / rows[k][k]
        rows = [pivot if i == k else row - row[k] * pivot for i, row in enumerate(rows)]
    return jnp.stack(rows)[:, ndim:]
