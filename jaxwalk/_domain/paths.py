"""The cells of a rectangular lattice that a straight jump passes."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

_CLIPPED = 0.7  # a cell with less than this of its fair share is crossed near a corner


class Path(NamedTuple):
    """Times run from 0 to 1 along the jump.

    Where it passes through or very near a corner, a particle could go round by any of several
    detours. Their cells follow the crossed ones in `offsets`, with no length.
    """

    offsets: np.ndarray  # (cells, d), from the first
    entered: np.ndarray  # (cells,), the time at which each is touched; infinite if never
    lengths: np.ndarray  # (cells,), the time spent in each
    corner_times: np.ndarray  # (corners,)
    corner_lengths: (
        np.ndarray
    )  # (corners,), the share of a diagonal layer one site thick that it misses
    corner_ends: np.ndarray  # (corners, 2), indices of the cells before and after
    detours: np.ndarray  # (corners, ways, d - 1), indices of the cells on each way round


def path_of(move: np.ndarray) -> Path:
    path = _forward_path(tuple(abs(move).tolist()))
    return path._replace(offsets=path.offsets * np.sign(move).astype(np.int32))


def stacked_paths(moves: np.ndarray) -> Path:
    """With one more axis, last, for the moves. Shorter paths are padded with nothing."""

    def stack(*parts: np.ndarray) -> np.ndarray:
        stacked = np.zeros((max(map(len, parts)), *parts[0].shape[1:], len(parts)), parts[0].dtype)
        for index, part in enumerate(parts):
            stacked[: len(part), ..., index] = part
        return stacked

    return Path(*map(stack, *map(path_of, moves)))


@functools.lru_cache(maxsize=4096)
def _forward_path(move: tuple[int, ...]) -> Path:
    ndim, whole = len(move), 2 * math.prod(filter(None, move))
    crossings: dict[int, list[int]] = {}
    for axis, step in enumerate(move):
        for k in range(step):
            crossings.setdefault((2 * k + 1) * whole // (2 * step), []).append(axis)
    times, unit = sorted(crossings), np.eye(ndim, dtype=np.int32)
    offsets = list(
        itertools.accumulate((unit[crossings[t]].sum(0) for t in times), initial=0 * unit[0])
    )
    entered: list[float] = [0, *times]
    lengths = np.diff([*entered, whole]).tolist()

    # A diagonal layer one site thick should have this share of the jump.
    fair = whole / sum(move)
    corners = [
        (k, k + 1, crossings[time], (len(crossings[time]) - 1) * fair)
        for k, time in enumerate(times)
        if len(crossings[time]) > 1
    ]
    for k, (first, second) in enumerate(itertools.pairwise(times)):
        axes = crossings[first] + crossings[second]
        if len(axes) == len(set(axes)) == 2 and second - first < _CLIPPED * fair:
            corners.append((k, k + 2, axes, fair - (second - first)))

    places = {tuple(offset): index for index, offset in enumerate(offsets)}
    detours = np.zeros((len(corners), math.factorial(ndim), ndim - 1), np.int32)
    for ways, (before, after, axes, _) in zip(detours, corners, strict=True):
        for way, order in zip(ways, itertools.cycle(itertools.permutations(axes)), strict=False):
            for place in range(ndim - 1):
                turned = list(order[: min(place + 1, len(order) - 1)])
                offset = offsets[before] + unit[turned].sum(axis=0)
                way[place] = places.setdefault(tuple(offset), len(offsets))
                if way[place] == len(offsets):
                    offsets.append(offset)
                    entered.append(times[before] if after == before + 1 else np.inf)
                    lengths.append(0)
    return Path(
        np.array(offsets, np.int32),
        np.array(entered) / whole,
        np.array(lengths) / whole,
        np.array([times[after - 1] / whole for _, after, _, _ in corners]),
        np.array([length / whole for *_, length in corners]),
        np.array([corner[:2] for corner in corners], np.int32).reshape(-1, 2),
        detours,
    )
