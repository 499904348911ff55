"""Following one move from many cells, until it arrives or meets a wall."""

from typing import NamedTuple

import numpy as np

from .._chain.walls import EXCHANGING, HOLDING
from .domain import MASK, NO_WALL, TARGET, Domain
from .paths import Path, path_of


class Cuts(NamedTuple):
    """The jumps that end on a wall which takes or gives particles."""

    cells: np.ndarray  # where they start
    walls: np.ndarray
    reach: np.ndarray  # the part of the jump that is made
    share: np.ndarray
    last: np.ndarray  # (jumps, d), the coordinates at which the wall's values are read
    across: np.ndarray  # the jump's length along the wall's normal


class Jumps(NamedTuple):
    targets: np.ndarray  # the cell reached, or -1
    share: np.ndarray  # of the edge's full conductance; zero unless it arrives
    cuts: Cuts


class _Meeting(NamedTuple):
    """When each jump first meets a wall of some kind, and which."""

    time: np.ndarray
    wall: np.ndarray

    def or_sooner(self, time: np.ndarray, wall: int, on_a_tie: bool = False) -> "_Meeting":
        sooner = (time <= self.time) if on_a_tie else (time < self.time)
        return _Meeting(np.where(sooner, time, self.time), np.where(sooner, wall, self.wall))


def follow(domain: Domain, cells: np.ndarray, move: np.ndarray) -> Jumps:
    grid, origins = domain.grid, domain.origins[cells]
    turned, stopped = _sides_met(domain, origins, move)
    free, touched = ~domain.held[cells], np.full(len(cells), np.inf)
    if domain.mask is not None or domain.target is not None:
        path = _path(domain, move)
        sites = np.stack([domain.nearest_site(origins + offset) for offset in path.offsets])
        if domain.target is not None:
            # The target's own sites are the wall, so a jump ends in the middle of their cells.
            middles = np.where(
                (path.offsets == move).all(axis=1), 1, path.entered + path.lengths / 2
            )
            stopped = stopped.or_sooner(_entry(path, domain.target.ravel()[sites], middles), TARGET)
        if domain.mask is not None:
            solid = ~domain.mask.ravel()[sites]
            free &= ~solid[0]
            if domain.mask_edge in HOLDING:
                stopped = stopped.or_sooner(_entry(path, solid, path.entered), MASK)
            else:
                touched = np.where(solid, path.entered[:, None], np.inf).min(axis=0)

    clear = np.isinf(touched) | (stopped.wall == TARGET) & (stopped.time < touched)
    absorbed = free & clear & (stopped.time <= turned.time)
    arrives = free & clear & ~absorbed & (turned.time == 1)
    turned = turned.or_sooner(touched, MASK)
    # A hexagonal lattice has only nearest moves, so the box's sides exchange at their own sites.
    exchanging = np.flatnonzero(domain.sides(*EXCHANGING) & (grid.staggered_axis is None)).tolist()
    exchanging += [MASK] * (domain.mask_edge in EXCHANGING)
    exchanges = (
        free & (turned.time < np.minimum(stopped.time, 1)) & np.isin(turned.wall, exchanging)
    )

    share = grid.element_share(origins, move, domain.reflecting)
    targets = np.where(
        arrives, domain.cell_of_site.ravel()[domain.nearest_site(origins + move)], -1
    )
    cut = np.flatnonzero(absorbed | exchanges)
    reach, walls = (np.where(absorbed, a, b)[cut] for a, b in zip(stopped, turned, strict=True))
    # A jump that is cut at the fixed part of a side does not feel the rest of it.
    ahead = np.stack([move < 0, move > 0], axis=1) & domain.sides(*HOLDING)
    cut_share = grid.element_share(origins[cut], move, domain.reflecting & ~ahead)
    cuts = Cuts(
        cells[cut], walls, reach, cut_share, *_ends(domain, origins[cut], move, walls, reach)
    )
    if MASK in domain.patches:
        fixed = domain.patches[MASK].ravel()[domain.nearest_site(cuts.last.astype(np.int32))]
        cuts = Cuts(*(part[fixed | (walls != MASK)] for part in cuts))
    return Jumps(targets.astype(np.int32), share * arrives, cuts)


def _sides_met(domain: Domain, origins: np.ndarray, move: np.ndarray) -> tuple[_Meeting, _Meeting]:
    """The first side of the box that turns each jump back, and the first that absorbs it."""
    none = np.full(len(origins), NO_WALL, np.int8)
    turned = _Meeting(np.ones(len(none)), none)
    stopped = _Meeting(np.full(len(none), np.inf), none)
    for axis in np.flatnonzero(move).tolist():
        forward = int(move[axis] > 0)
        wall, side, along = domain.boundary[axis][forward], 2 * axis + forward, origins[:, axis]
        if domain.reflecting[axis, forward]:
            time = (forward * domain.grid.last[axis] - along) / move[axis]
            turned = turned.or_sooner(time, side, on_a_tie=wall in EXCHANGING)
        elif wall in HOLDING:
            time = (forward * domain.grid.period[axis] - along) / move[axis]
            stopped = stopped.or_sooner(time, side)
    for side in domain.patches.keys() - {MASK}:
        stopped = stopped.or_sooner(_patch_met(domain, origins, move, side), side)
    return turned, stopped


def _patch_met(domain: Domain, origins: np.ndarray, move: np.ndarray, side: int) -> np.ndarray:
    """When each jump lands on a side's fixed sites, or passes the side between them."""
    patch, (axis, high) = domain.patches[side].ravel(), divmod(side, 2)
    times = np.where(patch[domain.nearest_site(origins + move)], 1, np.inf)
    if move[axis] * (2 * high - 1) > 0:
        passing = (high * domain.grid.period[axis] - origins[:, axis]) / move[axis]
        near = np.flatnonzero((passing > 0) & (passing < 1))
        places = origins[near] + passing[near, None] * move
        sites, weights = domain.sites_about(places, np.full(len(near), side))
        near = near[(patch[sites] | (weights == 0)).all(axis=0) & weights.any(axis=0)]
        times[near] = passing[near]
    return times


def _path(domain: Domain, move: np.ndarray) -> Path:
    if domain.grid.staggered_axis is None:
        return path_of(move)
    return path_of(np.array([1, 0]))._replace(offsets=np.stack([0 * move, move]))


def _entry(path: Path, solid: np.ndarray, times: np.ndarray) -> np.ndarray:
    """When each jump is stopped by a solid cell that it crosses, or a corner with no way round."""
    crossed = np.where(solid & (path.lengths > 0)[:, None], times[:, None], np.inf).min(axis=0)
    shut = np.all(solid[path.detours].any(axis=2), axis=1)
    return np.minimum(
        crossed, np.where(shut, path.corner_times[:, None], np.inf).min(0, initial=np.inf)
    )


def _ends(
    domain: Domain, origins: np.ndarray, move: np.ndarray, walls: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Cuts.last` and `Cuts.across`. At the mask's edge, the last cell inside speaks for it."""
    lengths = abs(move) * domain.grid.unit
    last, across = origins + reach[:, None] * move, lengths[np.minimum(walls // 2, len(move) - 1)]
    if (at_mask := walls == MASK).any():
        path = _path(domain, move)
        crossed = path.offsets[path.lengths > 0]
        before = np.searchsorted(path.entered[: len(crossed)], reach[at_mask]) - 1
        normal = abs(np.diff(crossed, axis=0))[before] * domain.grid.unit
        last[at_mask] = origins[at_mask] + crossed[before]
        across[at_mask] = normal @ lengths / np.linalg.norm(normal, axis=1)
    return last, across
