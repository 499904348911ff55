"""A model of what stepping and leaping cost, in nanoseconds of one CPU core.

It depends on nothing measured at run time, so that a call makes the same choice on any machine.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from .._chain.chain import Chain
from .._chain.routes import Shifts
from .._model.model import Model
from .._sampling.alias import FIELDS
from .rows import Neighbourhoods, evolving_cost

# A binomial draw, a slot of a solve's step, and what each turn of a compiled loop takes.
_BINOMIAL, _SLOT, _GATHERED_SLOT, _TURN = 3.8, 0.085, 0.45, 1500
# A multiplication in a sparse product, and an entry's sorting, alias and copying.
_PRODUCT, _ENTRY = 4.0, 75
# A particle's draw, by the bytes of the table that it reads from.
_DRAW_BYTES, _DRAW = (3e5, 2e6, 3e7, 3e8), (3.4, 4.4, 9.0, 14.0)
# Listing a particle and counting it again, and a cell's part in that.
_PARTICLE, _CELL = 6.0, 6.0
# Among reactions: listing a particle, a cell's part in that, and finding a listed particle's cell.
_POOLED_PARTICLE, _POOLED_CELL, _LISTED = 6.0, 3.0, 8.0
_TABLE, _PROBED = 3e6, 8
BYTES_PER_ENTRY = 4 * FIELDS
# With more particles than this for each cell, it is cheaper to visit every cell than to list them.
LISTED_SHARE = 0.5
# Larger lattices are too slow to hash for a mere estimate, beyond this many steps.
_COMPARED = 4


def stepping_cost(chains: tuple[Chain, ...], reactions: int = 0) -> float:
    """Of one step of one replicate."""
    each = _moving_cost(chains) + _reacting_cost(reactions)
    return _TURN + each * chains[0].transitions.cells.count


def _moving_cost(chains: tuple[Chain, ...]) -> float:
    """Of one cell's step."""
    return _BINOMIAL * sum(
        len(each.moving) + (each.absorbing is not None) + 1.5 * (each.births is not None)
        for each in (chain.transitions for chain in chains)
    )


def _reacting_cost(reactions: int) -> float:
    """Of one cell's reaction step."""
    return 1.5 * _BINOMIAL * reactions


class TurnCosts:
    """Of a system's leap and the reaction step after it, in one replicate."""

    def __init__(self, model: Model, stride: int, draw: float) -> None:
        self._cells, self._lists = model.chains[0].transitions.cells.count, can_be_listed(model)
        self._stepping = stride * _moving_cost(model.chains)
        self._reacting, self._particle = (
            _reacting_cost(len(model.reactions)),
            draw + _POOLED_PARTICLE,
        )

    @property
    def most_particles(self) -> float:
        """With more than these, it is cheaper to step."""
        return self._cells * max(self._stepping - _POOLED_CELL, 1) / self._particle

    def of(self, moving: float, still: float) -> float:
        if moving > self.most_particles:
            return self._cells * (self._stepping + self._reacting)
        if self._lists and moving + still < LISTED_SHARE * self._cells:
            return (1 + moving + still) * (self._particle + _LISTED + self._reacting)
        return moving * self._particle + self._cells * (_POOLED_CELL + self._reacting)


def can_be_listed(model: Model) -> bool:
    """Whether nothing happens where there is no particle. A rate function may read any site."""
    local = [bool(r.reactants) and not callable(r.rate) for r in model.reactions]
    return bool(local) and all(local) and all(c.transitions.births is None for c in model.chains)


class TableCost(NamedTuple):
    host: Neighbourhoods
    stride: int
    sparse: bool  # whether its rows come from sparse products, shared among like cells
    building: float
    entries: float
    width: float

    def of_draw(self) -> float:
        return float(
            np.interp(math.log(BYTES_PER_ENTRY * self.entries + 1), np.log(_DRAW_BYTES), _DRAW)
        )


class LeapCosts:
    def __init__(self, chain: Chain) -> None:
        self.host, self._ndim = Neighbourhoods(chain.transitions), chain.lattice.ndim

    def table(self, stride: int, rows: int | None = None) -> TableCost:
        """`rows` is how many cells need one, if not all. It never changes how they are made."""
        transitions, cells = self.host.transitions, self.host.count
        width, kinds = self._width(stride), self._kinds(stride)
        steps = np.unique(np.geomspace(1, stride, 8).round())
        products = np.trapezoid([self._width(m) for m in steps], steps) * self._width(1)
        by_products = _PRODUCT * products + _ENTRY * width
        slot = _SLOT if isinstance(transitions.routes, Shifts) else _GATHERED_SLOT
        step = _TURN / 10 + slot * len(transitions.moving) * cells
        by_solving = step * evolving_cost(transitions, stride) + 12 * cells + 0.6 * _ENTRY * width
        hashing = 3.0 * stride * len(transitions.moving) * cells * (kinds < cells)
        rows = cells if rows is None else rows
        if kinds * by_products + hashing < cells * by_solving:
            rows = min(rows, kinds)
            return TableCost(
                self.host, stride, True, _TABLE + hashing + rows * by_products, rows * width, width
            )
        return TableCost(self.host, stride, False, _TABLE + rows * by_solving, rows * width, width)

    def listing(self, particles: float) -> float:
        """Of turning counts into particles and back."""
        return 8 * _TURN + _PARTICLE * particles + _CELL * self.host.count

    def _width(self, stride: float) -> float:
        """Measured for a few steps; then the reach grows as their square root."""
        widths = self._probed_widths
        if stride <= len(widths):
            return widths[int(stride) - 1]
        return min(
            self.host.count + 1, 1.15 * widths[-1] * (stride / len(widths)) ** (self._ndim / 2)
        )

    @functools.cached_property
    def _probed_widths(self) -> list[float]:
        mobile = np.flatnonzero(self.host.chances[:-2].any(axis=0))
        sample = np.random.default_rng(0).choice(mobile, 12) if len(mobile) else [0]
        rows, widths = self.host.matrix[sample], []
        for _ in range(_PROBED):
            widths.append(float(np.mean((rows > 1e-10).sum(axis=1))))
            rows = rows @ self.host.matrix
        return widths

    def _kinds(self, stride: int) -> int:
        """How many rows differ."""
        first, later = self._compared_kinds
        grown = first if stride == 1 else later * (stride / _COMPARED) ** (0.85 * self._ndim)
        return int(min(self.host.count, max(first, grown)))

    @functools.cached_property
    def _compared_kinds(self) -> tuple[int, int]:
        signatures = self.host.signatures()
        first = len(np.unique(next(signatures)))
        if 2 * first > self.host.count:
            return self.host.count, self.host.count
        return first, len(np.unique(next(itertools.islice(signatures, _COMPARED - 2, None))))
