"""Jump, removal and birth rates, as expected numbers over the whole duration."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._chain.cells import Cells
from .._chain.walls import AbstractWall, Fixed, Flux, Robin
from .._domain.exits import Exits
from .._domain.links import Links
from .._schemes.scharfetter_gummel import bernoulli
from .edges import Edges, over_the_wall, summed_by_cell


class Exchange(NamedTuple):
    """What is taken from each cell at unit density, and what is given. None is zero."""

    taken: Array | None
    given: Array | None


class Supply(NamedTuple):
    """The coefficients that add and remove mass, as numbers or site arrays."""

    decay: Array | None = None
    source: Array | None = None
    walls: dict[str, AbstractWall] | None = None
    duration: Array | float = 1.0


def move_rates(edges: Edges, cells: Cells) -> Array:
    conductance, peclet, _ = edges
    return (conductance if peclet is None else conductance * bernoulli(-peclet)) / cells.volumes


def exchange_rates(links: Links, by_wall: list[Edges], supply: Supply, cells: Cells) -> Exchange:
    """Each cell's removal and births, from the walls, decay and sources."""
    rates = supply.decay, supply.source
    parts = [Exchange(*(r if r is None else _by_cell(r, cells) * supply.duration for r in rates))]
    levels, holders = jnp.zeros(cells.count), jnp.zeros(cells.count)
    for exits, edges in zip(links.exits, by_wall, strict=True):
        wall = (supply.walls or {}).get(exits.side or "")
        parts.append(_wall_rates(exits, edges, wall, cells, supply.duration))
        if isinstance(wall, Fixed) and exits.held is not None:
            levels += exits.held * _by_cell(wall.value, cells)
            holders += exits.held

    def total(parts: tuple, where_held: Array | int) -> Array | None:
        first, *others = [part for part in parts if part is not None] or [None]
        if first is None:
            return None
        summed = sum(others, first)
        return summed if links.held is None else jnp.where(links.held, where_held, summed)

    taken, given = zip(*parts, strict=True)
    return Exchange(total(taken, 0), total(given, levels / jnp.maximum(holders, 1)))


def dirichlet_rates(
    links: Links, by_wall: list[Edges], supply: Supply, cells: Cells
) -> Array | None:
    """The part of `exchange_rates` that is jumps to and from walls that set the density."""
    parts = [
        _wall_rates(
            exits, edges, (supply.walls or {}).get(exits.side or ""), cells, supply.duration
        )
        for exits, edges in zip(links.exits, by_wall, strict=True)
        if edges.opening is None
    ]
    if not parts:
        return None
    zeros = jnp.zeros(cells.count)
    rates = jnp.stack(
        [sum((p for p in side if p is not None), zeros) for side in zip(*parts, strict=True)]
    )
    return rates if links.held is None else jnp.where(links.held, 0, rates)


def _wall_rates(
    exits: Exits, edges: Edges, wall: AbstractWall | None, cells: Cells, duration: Array | float
) -> Exchange:
    conductance, peclet, opening = edges
    out, back = (1, 1) if peclet is None else (bernoulli(-peclet), bernoulli(peclet))

    def by_cell(rates: Array) -> Array:
        return summed_by_cell(exits, rates / cells.volumes[exits.cells], cells.count)

    def spread(flux: Array) -> Array:
        return over_the_wall(exits, edges, flux) / cells.volumes

    if opening is None:
        given = None
        if isinstance(wall, Fixed):
            given = by_cell(conductance * back * exits.at_wall(_by_cell(wall.value, cells)))
        return Exchange(by_cell(conductance * out), given)
    if isinstance(wall, Flux):
        return Exchange(None, spread(_by_cell(wall.inflow, cells) * duration))
    if not isinstance(wall, Robin):
        assert opening.speed is not None
        outflow = spread(opening.speed)
        return Exchange(outflow if opening.throttle is None else outflow * opening.throttle, None)

    # The wall, in series with the part of the jump that leads to it.
    rate, outside = _by_cell(wall.rate, cells) * duration, _by_cell(wall.outside, cells)
    at_jump, direct = opening.by_jump * exits.at_wall(rate), opening.direct / cells.volumes * rate
    series = back + exits.reach * at_jump
    passing = conductance * at_jump / jnp.where(series > 0, series, 1)
    free = None if opening.speed is None else _likeness(rate, opening.speed)
    if free is not None:
        passing, direct = passing * (1 - exits.at_wall(free)).clip(0), direct * (1 - free)
    taken = by_cell(passing * out) + direct
    given = by_cell(passing * back * exits.at_wall(outside)) + direct * outside
    if free is None:
        return Exchange(taken, given)
    # As far as it is a free outlet, it takes particles where the drift brings them.
    return Exchange(taken + spread(free * rate), given + spread(free * rate * outside))


def _likeness(rate: Array, speed: Array) -> Array:
    """One where the two are equal, and falling smoothly to zero as they part."""
    total = rate + speed
    gap = jnp.where(speed > 0, (rate - speed) / jnp.where(speed > 0, total, 1), 1)
    return (1 - gap**2) ** 2


def _by_cell(values: object, cells: Cells) -> Array:
    values = jnp.asarray(values)
    return cells.average(values) if values.ndim else jnp.full(cells.count, values)
