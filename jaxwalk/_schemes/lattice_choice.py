"""Choosing a lattice on which the paper's scheme admits a tensor.

Admissibility depends only on the ratio Iy / Ix, so each kind of lattice has one or two ranges of
that ratio.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._geometry.grid import KINDS, Grid, site_shape
from .._geometry.lattice import Lattice, checked_size
from .._geometry.tensor import checked_tensor, rounding_error, still_axes
from .._support.checks import length_of, one_of, real_array, whole_number
from .._support.tracing import is_traced
from .._support.types import Values
from .finite_volume import interior_stencil

_DEFAULT_SITES = 10_000
# As Dxy vanishes, the finest admissible hexagonal lattice becomes endlessly fine.
_NEGLIGIBLE_CORRELATION = 0.02
_LONGEST_SEARCH = 1_000_000
_STILL_AXIS = "Use a rectangular lattice with scheme='selling', which admits a zero diffusivity."


def lattice_for(
    tensor: Values,
    size: Sequence[float],
    *,
    intervals: Sequence[int | None] | None = None,
    sites: int | None = None,
    kind: str = "auto",
    origin: Sequence[float] | None = None,
) -> Lattice:
    """A lattice on which a constant tensor, a scalar or `(d, d)`, gives no negative probability.

    Args:
        size: two lengths; or one or three, for a rectangular lattice of near-cubic cells.
        intervals: `(100, None)` or `(None, 100)` fixes one axis and takes the finest admissible
            other, as in the paper's appendix. Where that has no useful limit, because
            |Dxy| < 0.02 sqrt(Dxx Dyy), it takes the one that weights the six moves equally.
        sites: aims at this total instead, with the fewest steps. The default is 10,000.
        kind: "rectangular", "flat-top" or "pointy-top"; "auto" has the fewest site-steps.
        origin: the low corner.
    """
    size = checked_size(size)
    kind = one_of(kind, "kind", ("auto", *KINDS))
    if is_traced(tensor) or callable(tensor) or real_array(tensor, "The tensor").ndim > 2:
        raise ValueError(
            "lattice_for takes one constant tensor, outside jit and grad. A field is admissible on "
            "any Lattice('rectangular', size, intervals)."
        )
    tensor = np.asarray(checked_tensor(tensor, (0,) * len(size)))
    if intervals is not None and sites is not None:
        raise ValueError("Pass either intervals or sites, not both.")
    sites = _DEFAULT_SITES if sites is None else whole_number(sites, "sites", 4, math.inf)
    intervals = None if intervals is None else _checked_intervals(intervals, len(size))
    if len(size) != 2 or (still_axes(tensor).any() and kind in ("auto", "rectangular")):
        counts = _cubic(size, intervals, sites)
        return Lattice(kind.replace("auto", "rectangular"), size, counts, origin)
    if still_axes(tensor).any():
        raise ValueError(f"The tensor is zero along an axis. {_STILL_AXIS}")

    options = [_Option(each, size, tensor) for each in (KINDS if kind == "auto" else [kind])]
    found = [(o, o.near(sites) if intervals is None else o.completing(intervals)) for o in options]
    found = [(option, counts) for option, counts in found if counts is not None]
    if not found:
        wanted = f"about {sites:,} sites" if intervals is None else f"intervals {tuple(intervals)}"
        raise ValueError(
            f"The tensor is not admissible on any {'' if kind == 'auto' else kind + ' '}lattice "
            f"with {wanted}. {_alternatives(size, tensor, kind, intervals, sites)}"
        )
    option, counts = min(found, key=lambda pair: pair[0].site_steps(*pair[1]))
    return Lattice(option.kind, size, counts, origin)


def advice_for(lattice: Lattice, tensor: np.ndarray) -> str:
    """What to use in place of a 2D lattice that does not admit the tensor."""
    if still_axes(tensor).any():
        return _STILL_AXIS
    fixed = (lattice.intervals[0], None)
    advice = _alternatives(lattice.size, tensor, lattice.kind, fixed, lattice.num_sites)
    line = "The lattice is one interval wide: for a line, give Lattice one length. "
    return line + advice if min(lattice.intervals) == 1 else advice


@dataclasses.dataclass(frozen=True, eq=False)
class _Option:
    """One kind of lattice, for one box and tensor."""

    kind: str
    size: tuple[float, ...]
    tensor: np.ndarray

    @property
    def correlation(self) -> float:
        (xx, xy), (_, yy) = self.tensor.tolist()
        return abs(xy) / math.sqrt(xx) / math.sqrt(yy)

    @property
    def even_ratio(self) -> float:
        """The Iy / Ix at which one spacing takes as long to cross along either axis."""
        return (
            self.size[1]
            / self.size[0]
            * math.sqrt(float(self.tensor[0, 0]) / float(self.tensor[1, 1]))
        )

    def ranges(self) -> list[tuple[float, float]]:
        """The admissible Iy / Ix, in rising order."""
        c, root = max(self.correlation, 1e-12), math.sqrt(3)
        # A rectangular lattice needs r + 1 / r >= 4 c, which cuts out the middle if c > 1 / 2.
        gap = 2 * c + math.sqrt(4 * c * c - 1) if c > 0.5 else 1.0
        relative = {
            "rectangular": [(1 / root, 1 / gap), (gap, root)],
            "flat-top": [(c, 1.0)],
            "pointy-top": [(1.0, 1 / c)],
        }[self.kind]
        slack = 1 + 3 * rounding_error(self.tensor)
        return [
            (low * self.even_ratio / slack, high * self.even_ratio * slack)
            for low, high in relative
        ]

    def completing(self, intervals: Sequence[int | None]) -> tuple[int, int] | None:
        """The admissible intervals that keep those given, with the finest other."""
        ix, iy = intervals
        ranges, fixed = self.ranges(), ix or iy or 1
        if ix is None:
            ranges = [(1 / high, 1 / low) for low, high in reversed(ranges)]
        for low, high in reversed(ranges):
            least, other = math.ceil(fixed * low), math.floor(fixed * high)
            if ix and iy:
                if least <= iy <= other:
                    return ix, iy
            elif least <= other:
                endless = self.kind == ("flat-top" if ix is None else "pointy-top")
                if endless and self.correlation < _NEGLIGIBLE_CORRELATION:
                    other = math.ceil(fixed * low * math.sqrt(3))
                return (other, fixed) if ix is None else (fixed, other)
        return None

    def near(self, sites: int) -> tuple[int, int] | None:
        """The cheapest within 5% of `sites`, or else the nearest within a factor of two."""
        ix, iy = self._candidates(sites, min(sites, _LONGEST_SEARCH))
        totals = self.sites(ix, iy)
        miss = abs(np.log(totals / sites))
        if not len(miss) or miss.min() > math.log(2):
            return None
        # Dividing by the square of the total leaves the cost of the shape, whatever the size.
        cost = self.site_steps(ix, iy) / totals**2 * (1 + miss)
        best = np.where(miss <= max(miss.min(), 0.048), cost, np.inf).argmin()
        return int(ix[best]), int(iy[best])

    def smallest_above(self, sites: int) -> tuple[int, int] | None:
        ix, iy = self._candidates(sites, _LONGEST_SEARCH)
        totals = self.sites(ix, iy)
        if not (totals >= sites).any():
            return None
        best = np.where(totals >= sites, totals, np.inf).argmin()
        return int(ix[best]), int(iy[best])

    def sites(self, ix: np.ndarray | int, iy: np.ndarray | int) -> np.ndarray:
        return np.multiply(*site_shape(self.kind, (np.asarray(ix), np.asarray(iy))))

    def site_steps(self, ix: np.ndarray | int, iy: np.ndarray | int) -> np.ndarray:
        """Sites times steps per unit time. A small lattice has every kind of wall and corner."""
        sample = Grid(self.kind, self.size, (3, 3))
        directions, coefficients = interior_stencil(self.kind)
        origins = sample.coordinates()
        shares = [
            sum(
                sample.element_share(origins, move)
                * ((origins + move >= 0) & (origins + move <= sample.last)).all(axis=-1)
                for move in (direction, -direction)
            )
            / sample.relative_volumes()
            for direction in directions
        ]
        classes = np.unique(np.reshape(shares, (len(directions), -1)), axis=1)
        per_length = np.stack([ix, iy], axis=-1) / 3 / sample.unit
        weights = np.einsum(
            "kij,...i,...j->...k", coefficients * self.tensor, per_length, per_length
        )
        return self.sites(ix, iy) * (weights @ classes).max(axis=-1)

    def _candidates(self, sites: int, widest: int) -> tuple[np.ndarray, np.ndarray]:
        """For each Ix, the admissible Iy that come closest to `sites` in total."""
        ix = np.arange(1.0, widest + 1)
        first, second = self.sites(ix, 1), self.sites(ix, 2)
        wanted = np.round(1 + (sites - first) / (second - first))
        found = []
        for low, high in self.ranges():
            least, most = np.ceil(ix * low), np.floor(ix * high)
            found.append(np.stack([ix, np.clip(wanted, least, most)])[:, least <= most])
        ix, iy = np.hstack(found)
        return ix, iy


def _alternatives(
    size: tuple[float, ...],
    tensor: np.ndarray,
    kind: str,
    intervals: Sequence | None,
    sites: int,
) -> str:
    working = []
    for each in sorted(KINDS, key=lambda each: each != kind):
        option = _Option(each, size, tensor)
        counts = intervals and option.completing(intervals)
        if counts := counts or option.near(sites) or option.smallest_above(sites):
            working.append(
                f"kind={each!r} with intervals={counts} ({option.sites(*counts):,} sites)"
            )
    selling = "scheme='selling' on a rectangular lattice"
    return f"These would work: {'; '.join([*working, selling])}."


def _checked_intervals(intervals: Sequence[int | None], ndim: int) -> list[int | None]:
    if length_of(intervals) != ndim or all(count is None for count in intervals):
        raise ValueError(
            f"intervals must have {ndim} entries and fix at least one, such as (100, None), "
            f"not {intervals!r}."
        )
    return [None if n is None else whole_number(n, "Each of intervals") for n in intervals]


def _cubic(size: tuple[float, ...], intervals: list[int | None] | None, sites: int) -> list[int]:
    if intervals is None:
        spacing = (math.prod(size) / sites) ** (1 / len(size))
        return [max(1, round(length / spacing - 1)) for length in size]
    spacing = min(length / n for length, n in zip(size, intervals, strict=True) if n)
    return [n or max(1, round(length / spacing)) for length, n in zip(size, intervals, strict=True)]
