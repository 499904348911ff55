"""Alias tables of the rows of P^m, for each stride of a plan."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int32

from .._sampling.alias import FIELDS, WIDEST, alias_draw, alias_entries, take
from .._support.memory import aligned_zeros
from .._support.progress import Progress
from .._support.threads import cores, workers
from .costs import TableCost
from .rows import REMOVED, Evolver, Neighbourhoods, Rows
from .stride import Plan

# Entries that one job builds: few enough for the cache.
_JOB = 2**17
_STAYS_REMOVED = Rows(np.array([REMOVED], np.int32), np.ones(1), np.ones(1, int))


class Piece(NamedTuple):
    """Some rows of a table."""

    entries: np.ndarray
    widths: np.ndarray


class Tables(eqx.Module):
    """In each table, `first` and `widths` place each cell's row, and last that of the removed."""

    entries: Int32[Array, " 3*entries"]
    first: Int32[Array, "tables cells+1"]
    widths: Int32[Array, "tables cells+1"]

    @classmethod
    def of(cls, pieces: list[Piece], row_of: np.ndarray) -> "Tables":
        """It uses up the pieces. Row 0 is the removed's."""
        widths = np.concatenate([piece.widths for piece in pieces])
        ends = np.cumsum(widths)
        # Few sizes, so that tables of about the same one share compiled code.
        size, end = 2 ** max(16, int(ends[-1] - 1).bit_length()), ends[-1]
        entries = aligned_zeros((size, FIELDS), np.int32)
        while pieces:
            part = slice(end - len(pieces[-1].entries), end)
            entries[part], end = pieces.pop().entries, part.start
        places = (each[row_of].astype(np.int32) for each in (ends - widths, widths))
        return cls(*map(jax.device_put, (entries.ravel(), *places)))

    def drawing(self, level: Array | int) -> Callable[[Array, Array], Array]:
        """For one table: from particles' cells and words, the outcomes of their rows."""
        first, widths = self.first[level], self.widths[level]
        return lambda cells, words: alias_draw(
            self.entries, take(first, cells), take(widths, cells), words
        )

    def draw(self, levels: Array, cells: Array, words: Array) -> Array:
        """The same, from a table of each particle's own."""
        at = levels * self.first.shape[1] + cells
        first, widths = (take(each.ravel(), at) for each in (self.first, self.widths))
        return alias_draw(self.entries, first, widths, words)

    def moved(self, cells: Array, offsets: Array) -> Array:
        return (cells + offsets).clip(max=self.first.shape[1] - 1)


def aliased(rows: Rows = _STAYS_REMOVED) -> Piece:
    if rows.widths.max() > WIDEST:
        raise ValueError(
            f"A leap this long can end on {rows.widths.max():,} sites, past the limit of "
            f"{WIDEST:,}. Pass a shorter stride=."
        )
    return Piece(alias_entries(rows.chances, rows.offsets, rows.widths), rows.widths)


def build_tables(plan: Plan, progress: bool | None) -> Tables:
    count = plan.tables[0].host.count
    wanted = np.arange(count) if plan.only_from is None else plan.only_from
    row_of, jobs, built = np.zeros((len(plan.tables), count + 1), int), [], 1
    for level, table in enumerate(plan.tables):
        alike = _first_alike(table.host, table.stride) if table.sparse else np.arange(count)
        cells, rows = np.unique(alike[wanted], return_inverse=True)
        row_of[level, wanted], built = built + rows, built + len(cells)
        jobs += _jobs(table, cells)

    bar = Progress(progress, total=built - 1, name="tables", unit="row")
    with contextlib.closing(bar), workers(cores()) as submit:
        pieces = [aliased()]
        for result in list(map(submit, jobs)):
            pieces.append(result())
            bar.advance(len(pieces[-1].widths))
    return Tables.of(pieces, row_of)


def _first_alike(host: Neighbourhoods, stride: int) -> np.ndarray:
    """For each cell, the first whose row has the same offsets."""
    hashes = next(itertools.islice(host.signatures(), stride - 1, None))
    _, first, kind = np.unique(hashes, return_index=True, return_inverse=True)
    return first[kind]


def _jobs(table: TableCost, cells: np.ndarray) -> Sequence[Callable]:
    host, stride = table.host, table.stride
    if table.sparse:
        size = max(1, min(int(_JOB / table.width), -(-len(cells) // cores())))
        rows = functools.partial(host.sparse_rows, stride=stride)
    else:
        size = max(1, min(_JOB // host.count, 64))
        rows = functools.partial(Evolver(host.transitions, stride).rows, at_once=size)
    return [
        lambda part=cells[k : k + size]: aliased(rows(part)) for k in range(0, len(cells), size)
    ]
