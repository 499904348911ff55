"""Jump, removal and birth rates, as expected numbers over the whole duration."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._chain.cells import Cells
from .._chain.walls import Fixed, Flux, Robin
from .._domain.exits import Exits
from .._domain.links import Links
from .._schemes.terms import Terms
from .crossings import Crossing


class Exchange(NamedTuple):
    """What a wall takes from each cell at unit density, and what it gives. None is zero."""

    taken: Array | None
    given: Array | None


def weights_on(terms: Terms, moves: Array, cells: Array | None = None) -> Array:
    """The weight that the cell where each move starts gives to its direction."""
    total = jnp.zeros(())
    for weight, direction in zip(terms.weights, terms.directions, strict=True):
        if cells is not None and len(weight) > 1:
            weight, direction = weight[cells], direction[cells]
        total += jnp.where(direction == abs(moves), weight, 0)
    return total


def edge_rates(links: Links, terms: Terms, crossing: Crossing, myopic: bool, cells: Cells) -> Array:
    weights = jnp.broadcast_to(weights_on(terms, links.moves), links.share.shape)
    opposite, (hindrance, peclet) = links.routes.opposite, crossing
    field = terms.weights.shape[1] > 1
    # In the myopic form a particle knows only the place where it stands.
    if peclet is not None and not (myopic and field):
        peclet = jnp.broadcast_to(peclet, weights.shape)
        both = weights + opposite(weights)
        own = jnp.where(both > 0, weights / jnp.where(both > 0, both, 1), 0.5) if field else 0.5
        peclet = own * peclet - (1 - own) * opposite(peclet)
    if field and not myopic:
        weights = (weights + opposite(weights)) / 2
    if hindrance is not None:
        hindrance = (hindrance + opposite(hindrance)) / 2
        weights, peclet = weights / hindrance, None if peclet is None else peclet * hindrance
    if peclet is not None:
        weights = weights * bernoulli(-peclet)
    return weights * links.share / cells.volumes


def wall_rates(exits: Exits, wall: Any, terms: Terms, crossing: Crossing, cells: Cells) -> Exchange:
    """`wall` has its values by cell, and its rates multiplied by the duration."""
    conductance = weights_on(terms, exits.moves, exits.cells) * exits.share
    (hindrance, peclet), out, back = crossing, 1, 1
    if hindrance is not None:
        conductance = conductance / hindrance
    if peclet is not None:
        peclet = peclet * exits.reach * (1 if hindrance is None else hindrance)
        out, back = bernoulli(-peclet), bernoulli(peclet)

    def at_wall(values: Array) -> Array:
        assert exits.blend is not None
        return (values[exits.sources] * exits.blend).sum(axis=0)

    def by_cell(rates: Array) -> Array:
        return jnp.zeros(cells.count).at[exits.cells].add(rates / cells.volumes[exits.cells])

    if not isinstance(wall, Flux | Robin):
        given = (
            by_cell(conductance * back * at_wall(wall.value)) if isinstance(wall, Fixed) else None
        )
        return Exchange(by_cell(conductance * out), given)

    assert exits.areas is not None and exits.across is not None
    through = jnp.zeros(cells.count).at[exits.faces].add(conductance * exits.across)
    # A face that no jump passes exchanges with its own site.
    direct = jnp.where(through > 0, 0, exits.areas) / cells.volumes
    area = (exits.areas / jnp.where(through > 0, through, jnp.inf))[exits.faces] * exits.across
    if isinstance(wall, Flux):
        return Exchange(
            None, by_cell(conductance * area * at_wall(wall.inflow)) + direct * wall.inflow
        )
    # The wall, in series with the part of the jump that leads to it.
    rate = area * at_wall(wall.rate)
    series = back + exits.reach * rate
    passing = conductance * rate / jnp.where(series > 0, series, 1)
    return Exchange(
        by_cell(passing * out) + direct * wall.rate,
        by_cell(passing * back * at_wall(wall.outside)) + direct * wall.rate * wall.outside,
    )


def bernoulli(x: Array) -> Array:
    """x / (exp(x) - 1), the factor of Scharfetter and Gummel (1969), with finite derivatives."""
    small = abs(x) < 0.1
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, abs(x))
    square = near * near
    series = 1 - near / 2 + square / 12 * (1 - square / 60 * (1 - square / 42 * (1 - square / 40)))
    downhill = far / -jnp.expm1(-far)
    return jnp.where(small, series, jnp.where(x < 0, downhill, downhill * jnp.exp(-far)))
