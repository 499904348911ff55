"""Putting a scheme's terms and a domain's links together."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from .._chain.cells import Cells
from .._chain.transitions import Transitions
from .._chain.walls import side_names
from .._domain.domain import Domain
from .._domain.exits import Exits
from .._domain.links import Links, select_directions, tabled_links, uniform_links
from .._geometry.tensor import as_device_array, filled_in, rounding_error
from .._schemes import finite_volume, selling
from .._schemes.terms import Terms, decode, encode
from .._support.checks import float_dtype, warn
from .._support.tracing import is_traced, on_host
from .._support.types import Numbers
from .crossings import Crossing, Medium, Survey
from .edges import Edges, centred, crossings_at_the_start, exit_edges, link_edges, net_outflow
from .rates import Supply, dirichlet_rates, exchange_rates, move_rates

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

    def terms(self, tensor: Numbers) -> Terms:
        if self.name == "finite-volume":
            return self._finite_volume(as_device_array(tensor))
        columns = self._columns(tensor, 2)
        scale = self.scale if is_traced((self, columns)) else np.asarray(self.scale)
        return selling.decompose(columns * scale, self.rounding)

    def medium(self, tensor: Numbers, drift: Numbers | None, unit: tuple[float, ...]) -> Medium:
        """`drift` is in coordinate steps over the duration."""
        drift = None if drift is None else self._columns(drift, 1)
        return self._medium(self._columns(tensor, 2), drift, unit)

    @eqx.filter_jit
    def _finite_volume(self, tensor: Array) -> Terms:
        return finite_volume.decompose(self.kind, tensor * self.scale, self.rounding)

    @eqx.filter_jit
    def _medium(self, tensor: Numbers, drift: Numbers | None, unit: tuple[float, ...]) -> Medium:
        return Medium.of(tensor * self.scale, drift, unit)

    def _columns(self, values: Numbers, constant_ndim: int) -> Numbers:
        """By cell, in the working precision; on the host where they are known."""
        values = values if is_traced(values) else np.asarray(values)
        if values.ndim == constant_ndim:
            return values[None].astype(float_dtype())
        if self.cells.copies.size or is_traced(values):
            values = eqx.filter_jit(Cells.average)(self.cells, as_device_array(values))
            return values if is_traced(values) else np.asarray(values)
        first = self.cells.first_site
        values = values.reshape(-1, *values.shape[self.cells.of_site.ndim :])
        return (values if first is None else values[np.asarray(first)]).astype(float_dtype())


class Transport(NamedTuple):
    """What moves particles, beyond one tensor's terms."""

    medium: Medium | None = None  # where there is a drift or a rough field
    crossings: list[Crossing] | None = None  # in a rough field: of the links, then of each wall
    unit: Float[Array, " d"] | None = None  # the length of a coordinate step
    incompressible: bool = False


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

    def rates(
        self, terms: Terms, transport: Transport | None = None, supply: Supply | None = None
    ) -> Transitions:
        """Expected numbers over the whole duration, to be `divided` into steps."""
        return self._laid_out(self._rates(terms, transport or Transport(), supply or Supply()))

    def rates_on(self, terms: Terms, edges: list[Edges], supply: Supply) -> Transitions:
        return self._laid_out(self._rates(terms, edges, supply))

    @eqx.filter_jit
    def edges(self, terms: Terms, transport: Transport) -> list[Edges]:
        """Of the links, and then of each wall's exits."""
        on_links, *on_walls = self._edges(terms, transport.medium, transport.crossings)
        opened = map(functools.partial(self._opened, terms, transport), self.links.exits, on_walls)
        return [on_links, *opened]

    @eqx.filter_jit
    def _rates(self, terms: Terms, edges: list[Edges] | Transport, supply: Supply) -> dict:
        """The parts of `Transitions` that are new. Compiled code would copy the others."""
        links, cells, field = self.links, self.scheme.cells, terms.weights.shape[1] > 1
        edges = self.edges(terms, edges) if isinstance(edges, Transport) else edges
        parts: dict = {"moving": move_rates(edges[0], cells)}
        if self.directions is not None and not field:
            selected = select_directions(links, parts["moving"], terms.directions[:, 0])
            parts = dict(zip(("routes", "moves", "moving"), selected, strict=True))
        parts["absorbing"], parts["births"] = exchange_rates(links, edges[1:], supply, cells)
        parts["dirichlet"] = dirichlet_rates(links, edges[1:], supply, cells)
        parts["balanced"] = edges[0].peclet is None and not (field and self.form == "myopic")
        return parts

    def _laid_out(self, parts: dict) -> Transitions:
        parts = {"routes": self.links.routes, "moves": self.links.moves} | parts
        parts |= {} if self.periodic else {"moves": None}
        return Transitions(self.scheme.cells, held=self.links.held, **parts)

    def _edges(
        self, terms: Terms, medium: Medium | None, crossings: list[Crossing] | None = None
    ) -> list[Edges]:
        links, myopic = self.links, self.form == "myopic"
        on_links, *on_walls = crossings or crossings_at_the_start(links, medium)
        if not (myopic and terms.weights.shape[1] > 1):
            on_walls = [centred(c, e, medium) for c, e in zip(on_walls, links.exits, strict=True)]
        exits = [exit_edges(e, terms, c) for c, e in zip(on_walls, links.exits, strict=True)]
        return [link_edges(links, terms, on_links, myopic), *exits]

    def _opened(self, terms: Terms, transport: Transport, exits: Exits, edges: Edges) -> Edges:
        """With what the drift does at a side that exchanges."""
        medium, unit, faces, opening = transport.medium, transport.unit, exits.faces, edges.opening
        if medium is None or medium.drift is None or faces is None or exits.side in (None, "mask"):
            return edges
        assert unit is not None and opening is not None
        axis, high = divmod(side_names(3).index(exits.side), 2)
        outwards, swept = 2 * high - 1, None
        if faces.feet is not None and exits.kind != "flux" and terms.weights.shape[1] == 1:
            normal = jnp.zeros((len(unit), 1)).at[axis].set(outwards)
            along_normal = self._edges(terms, medium._replace(drift=normal))
            arriving = -net_outflow(self.links, along_normal) * (faces.feet >= 0)
            # No cell can take less than nothing, so the others make up for those that would.
            positive = jnp.where(arriving > 0, arriving, 0)
            kept = arriving.sum().clip(0) / jnp.where(positive.any(), positive.sum(), 1)
            swept = positive * kept / unit[axis]
        if swept is None and exits.kind != "outflow" and not transport.incompressible:
            return edges
        speed = jnp.broadcast_to(outwards * unit[axis] * medium.drift[axis], faces.areas.shape)
        if exits.kind == "outflow":
            speed = jnp.where(speed > 0, speed, 0)
        return edges._replace(opening=opening._replace(speed=speed, swept=swept))


def assemble(
    domain: Domain, tensor: Numbers, duration: float, name: str, form: str, anisotropy: float | None
) -> tuple[Assembly, Terms]:
    """The assembly that serves a checked tensor, and all within `anisotropy` if that is given."""
    grid = domain.grid
    scale = duration / np.outer(grid.unit, grid.unit)
    with jax.ensure_compile_time_eval():
        cells = domain.cells()
    scheme = Scheme(name, grid.kind, rounding_error(tensor), cells, as_device_array(scale))
    terms, codes = scheme.terms(tensor), None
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


def excess_anisotropy(domain: Domain, tensor: np.ndarray) -> float | None:
    """The largest ratio of eigenvalues in lattice units, if it is past Selling's limit."""
    inside = None if tensor.ndim == 2 else domain.inside
    scaled = filled_in(tensor[inside] / np.outer(domain.grid.unit, domain.grid.unit))
    scaled /= np.trace(scaled, axis1=1, axis2=2)[:, None, None]
    # At unit trace the determinant is below the smallest eigenvalue, and far quicker to find.
    eigenvalues = np.linalg.eigvalsh(scaled[np.linalg.det(scaled) < 1 / selling.ANISOTROPY_LIMIT])
    ratio = (eigenvalues[:, -1] / eigenvalues[:, 0].clip(1e-300)).max(initial=1)
    return float(ratio) if ratio > selling.ANISOTROPY_LIMIT else None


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
