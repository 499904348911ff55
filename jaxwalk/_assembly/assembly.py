"""Putting a scheme's terms and a domain's links together."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from .._chain.cells import Cells
from .._chain.transitions import Transitions
from .._chain.walls import Fixed, Flux, Robin
from .._domain.domain import Domain
from .._domain.links import Links, select_links, tabled_links, uniform_links
from .._geometry.tensor import as_device_array, filled_in, rounding_error
from .._schemes import finite_volume, selling
from .._schemes.terms import Terms, decode, encode
from .._support.checks import warn
from .._support.tracing import is_traced, on_host
from .crossings import Crossing, Medium, Survey
from .rates import edge_rates, wall_rates

DEFAULT_ANISOTROPY = 10.0
# Shifts are several times as fast as a table's gathers, but cost as much when they are not used.
_MOST_SHIFTED_DIRECTIONS = 32
_MOST_SHIFTED_FIELD_DIRECTIONS = 6


class Scheme(eqx.Module):
    """Takes coefficients to lattice units, with rates over one `duration`."""

    name: str = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    rounding: float = eqx.field(static=True)
    cells: Cells
    scale: Float[Array, "d d"]

    @eqx.filter_jit
    def terms(self, tensor: Array) -> Terms:
        if self.name == "finite-volume":
            return finite_volume.decompose(self.kind, tensor * self.scale, self.rounding)
        return selling.decompose(self._columns(tensor * self.scale, 2), self.rounding)

    @eqx.filter_jit
    def medium(self, tensor: Array, drift: Array | None, unit: tuple[float, ...]) -> Medium:
        """`drift` is in coordinate steps over the duration."""
        drift = None if drift is None else self._columns(drift, 1)
        return Medium.of(self._columns(tensor * self.scale, 2), drift, unit)

    def _columns(self, values: Array, constant_ndim: int) -> Array:
        return values[None] if values.ndim == constant_ndim else self.cells.average(values)


class Surroundings(NamedTuple):
    """What a chain has beyond one tensor and absorbing walls."""

    medium: Medium | None = None  # where there is a drift that no crossing accounts for
    crossings: list[Crossing] | None = None  # of the links, and then of each wall's exits
    decay: Array | None = None
    source: Array | None = None
    walls: dict[str, Any] | None = None
    duration: Any = None


class Assembly(eqx.Module):
    """All of a chain that does not depend on the coefficients' values."""

    scheme: Scheme
    links: Links
    directions: Int32[Array, " directions"] | None  # set where they were fixed ahead of the tensor
    form: str = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    @eqx.filter_jit
    def covers(self, terms: Terms) -> Bool[Array, ""]:
        """Whether Selling's terms need no direction outside the fixed set."""
        if self.directions is None:
            return jnp.array(True)
        return jnp.all((terms.weights == 0) | jnp.isin(terms.directions, self.directions))

    def crossings(self, domain: Domain, medium: Medium) -> list[Crossing]:
        survey, links = Survey.of(domain), self.links
        cells = np.arange(len(domain.origins), dtype=np.int32)
        found = [survey.cross(medium, cells, np.asarray(links.moves))]
        for exits in links.exits:
            rows = survey.cross(medium, exits.cells, np.asarray(exits.moves)[None], exits.reach)
            found.append(jax.tree.map(lambda row: row[0], rows))
        return found

    @eqx.filter_jit
    def rates(self, terms: Terms, around: Surroundings | None = None) -> Transitions:
        """Expected numbers over the whole duration, to be `divided` into steps."""
        links, cells, around = self.links, self.scheme.cells, around or Surroundings()
        field = terms.weights.shape[1] > 1
        if self.directions is not None and not field:
            links = select_links(links, terms.directions[:, 0])
        on_links, *on_exits = around.crossings or _at_the_start(links, around.medium)
        moving = edge_rates(links, terms, on_links, self.form == "myopic", cells)
        return Transitions(
            cells,
            links.routes,
            moving,
            *self._exchange(terms, on_exits, around),
            held=links.held,
            moves=links.moves if self.periodic else None,
            balanced=on_links.peclet is None and not (field and self.form == "myopic"),
        )

    def _exchange(self, terms: Terms, crossings: list[Crossing], around: Surroundings) -> tuple:
        """Each cell's removal and births, from the walls, decay and sources."""
        cells, held = self.scheme.cells, self.links.held

        def by_cell(values: Array) -> Array:
            return cells.average(values) if values.ndim else jnp.full(cells.count, values)

        def over_the_run(rate: Array | None) -> Array | None:
            return None if rate is None else by_cell(rate) * around.duration

        taken, given = [over_the_run(around.decay)], [over_the_run(around.source)]
        levels, holders = jnp.zeros(cells.count), jnp.zeros(cells.count)
        for exits, crossing in zip(self.links.exits, crossings, strict=True):
            wall: Any = jax.tree.map(by_cell, (around.walls or {}).get(exits.side or ""))
            if isinstance(wall, Flux):
                wall = Flux(wall.inflow * around.duration)
            elif isinstance(wall, Robin):
                wall = dataclasses.replace(wall, rate=wall.rate * around.duration)
            elif isinstance(wall, Fixed) and exits.held is not None:
                levels, holders = levels + exits.held * wall.value, holders + exits.held
            takes, gives = wall_rates(exits, wall, terms, crossing, cells)
            taken.append(takes)
            given.append(gives)

        def total(parts: list, where_held: Any) -> Array | None:
            first, *others = [part for part in parts if part is not None] or [None]
            if first is None:
                return None
            summed = sum(others, first)
            return summed if held is None else jnp.where(held, where_held, summed)

        return total(taken, 0), total(given, levels / jnp.maximum(holders, 1))


def _at_the_start(links: Links, medium: Medium | None) -> list[Crossing]:
    """Crossings that look no further than the cell where each jump starts."""
    if medium is None:
        return [Crossing(None, None)] * (1 + len(links.exits))

    def peclet(medium: Medium, moves: Array) -> Crossing:
        vectors = jnp.moveaxis(decode(moves, len(medium.inverse)), -1, 0)
        return Crossing(None, medium.peclet(vectors))

    return [
        peclet(medium, links.moves),
        *(peclet(medium.at(e.cells), e.moves) for e in links.exits),
    ]


def assemble(
    domain: Domain, tensor: Any, duration: float, name: str, form: str, anisotropy: float | None
) -> tuple[Assembly, Terms]:
    """The assembly that serves a checked tensor, and all within `anisotropy` if that is given."""
    grid = domain.grid
    scale = duration / np.outer(grid.unit, grid.unit)
    with jax.ensure_compile_time_eval():
        cells = domain.cells()
    scheme = Scheme(name, grid.kind, rounding_error(tensor), cells, as_device_array(scale))
    terms, codes = scheme.terms(as_device_array(tensor)), None
    if name == "selling":
        _warn_of_long_moves(domain, terms)
    # The layout stays known inside jit, so that the host can follow it.
    with jax.ensure_compile_time_eval():
        if name == "finite-volume":
            links = _links_everywhere(domain, encode(finite_volume.interior_stencil(grid.kind)[0]))
        elif anisotropy is not None or on_host(tensor) is None:
            anisotropy = anisotropy or DEFAULT_ANISOTROPY
            if (ratio := anisotropy * scale.max() / scale.min()) > selling.ANISOTROPY_LIMIT:
                raise ValueError(too_anisotropic(ratio, "max_anisotropy's"))
            codes = selling.directions_within(anisotropy, tuple(grid.unit))
            # A constant tensor uses only a few of them, which `rates` picks out of a table.
            constant = tensor.ndim == 2
            links = (
                uniform_links(domain, codes, False)
                if constant
                else _links_everywhere(domain, codes)
            )
            codes = jax.device_put(codes)
        else:
            # A direction without weight still carries a derivative.
            links = _links_used(domain, terms, is_traced(tensor))
    return Assembly(scheme, links, codes, form, any(domain.periodic)), terms


def lattice_anisotropy(domain: Domain, tensor: np.ndarray) -> float:
    """The largest ratio of eigenvalues, in lattice units."""
    inside = ... if tensor.ndim == 2 else domain.inside
    scaled = tensor[inside] / np.outer(domain.grid.unit, domain.grid.unit)
    eigenvalues = np.linalg.eigvalsh(filled_in(scaled))
    return float(
        (eigenvalues[..., -1] / eigenvalues[..., 0].clip(1e-300 * eigenvalues[..., -1])).max()
    )


def too_anisotropic(ratio: float, whose: str) -> str:
    return (
        f"{whose} ratio of eigenvalues reaches {ratio:.3g} in lattice units, past the limit of "
        f"{selling.ANISOTROPY_LIMIT:.0e} for Selling's scheme. Raise the smallest eigenvalues, "
        "or make the spacing finer across the slow direction."
    )


def _links_everywhere(domain: Domain, codes: np.ndarray) -> Links:
    return uniform_links(domain, codes, domain.is_line and len(codes) <= _MOST_SHIFTED_DIRECTIONS)


def _links_used(domain: Domain, terms: Terms, keep_weightless: bool) -> Links:
    weighted = np.asarray(on_host(terms.weights)) > 0
    directions = np.asarray(on_host(terms.directions))
    uses = directions * (weighted | keep_weightless)
    codes = np.unique(uses[uses > 0])
    if len(codes) <= _MOST_SHIFTED_FIELD_DIRECTIONS:
        return _links_everywhere(domain, codes)
    return tabled_links(domain, uses)


def _warn_of_long_moves(domain: Domain, terms: Terms) -> None:
    weights, directions = map(on_host, terms)
    if weights is None or directions is None:
        return
    codes = np.unique(directions[weights > 0])
    longest = abs(decode(codes, len(domain.boundary))).max(axis=0)
    blocked = (longest > domain.grid.last) & domain.reflecting.all(axis=1)
    if not blocked.any():
        return
    fix = "Use a finer lattice."
    if weights.shape[1] > 1:
        fix = (
            "If only a few sites are that anisotropic, as in a scan, limit their ratio of "
            "eigenvalues: read_tensors(..., invalid='repair', max_ratio=10). Otherwise, use a "
            "finer lattice."
        )
    if min(domain.grid.intervals) == 1:
        fix = "For a line, give Lattice one length; for a strip, more intervals across it."
    warn(
        f"The tensor needs moves of up to {longest.tolist()} spacings, which do not fit between "
        f"the walls of a lattice with intervals {domain.grid.intervals}, so diffusion along them "
        f"is blocked. {fix}"
    )
