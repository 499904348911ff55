"""Each jump's conductance and Peclet number, from which its rate follows.

A jump of conductance c and Peclet number a carries c (B(-a) u_start - B(a) u_end), with B the
Bernoulli function. A uniform density therefore has the net flux c a. All are in lattice units,
over the whole duration.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._domain.exits import Exits
from .._domain.links import Links
from .._schemes.terms import Terms, decode
from .._support.types import Numbers
from .crossings import Crossing, Medium


class Opening(NamedTuple):
    """How the area of a wall that exchanges is shared out."""

    by_jump: Float[Array, " jumps"]  # over the jump's conductance
    direct: Float[Array, " cells"]  # that of a face which no jump passes
    speed: Float[Array, " cells"] | None = None  # the drift's, outwards, where it may pass
    # The area through which a uniform flow would leave each cell, if long jumps make that differ.
    swept: Float[Array, " cells"] | None = None
    throttle: Float[Array, " cells"] | None = None  # on the outflow, so that it equals the inflow


class Edges(NamedTuple):
    """Of the links, `(slots, cells)`, or of one wall's exits, `(jumps,)`."""

    conductance: Array
    peclet: Array | None
    opening: Opening | None = None


def link_edges(links: Links, terms: Terms, crossing: Crossing, myopic: bool) -> Edges:
    weights = jnp.broadcast_to(_weights_on(terms, links.moves), links.share.shape)
    opposite, (hindrance, peclet) = links.routes.opposite, _on_device(crossing)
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
    return Edges(weights * links.share, peclet)


def exit_edges(exits: Exits, terms: Terms, crossing: Crossing) -> Edges:
    conductance = _weights_on(terms, exits.moves, exits.cells) * exits.share
    hindrance, peclet = _on_device(crossing)
    if hindrance is not None:
        conductance = conductance / hindrance
    if peclet is not None:
        peclet = peclet * exits.reach * (1 if hindrance is None else hindrance)
    if (faces := exits.faces) is None:
        return Edges(conductance, peclet)
    through = jnp.zeros(len(faces.areas)).at[faces.crossed].add(conductance * faces.across)
    by_jump = (faces.areas / jnp.where(through > 0, through, jnp.inf))[faces.crossed] * faces.across
    return Edges(conductance, peclet, Opening(by_jump, jnp.where(through > 0, 0, faces.areas)))


def crossings_at_the_start(links: Links, medium: Medium | None) -> list[Crossing]:
    """Of the links and of each wall's exits, looking no further than where each jump starts."""
    if medium is None or medium.drift is None:
        return [Crossing(None, None)] * (1 + len(links.exits))
    starts: list = [(medium, links.moves), *((medium.at(e.cells), e.moves) for e in links.exits)]
    return [Crossing(None, own.peclet(_vectors(moves, own), own.drift)) for own, moves in starts]


def centred(crossing: Crossing, exits: Exits, medium: Medium | None) -> Crossing:
    """With a varying drift read at the middle of each jump, as it is on the links.

    Read anywhere else, it has a divergence beside a fixed wall, and makes or loses mass there.
    """
    drift = None if medium is None else medium.drift
    if medium is None or drift is None or drift.shape[-1] == 1:
        return crossing
    if exits.midway is None or crossing.peclet is None:
        return crossing
    drift = jnp.asarray(drift)
    counted = drift[:, exits.cells]
    if crossing.hindrance is not None:
        counted = (counted + exits.at_wall(drift)) / 2
    rest = medium.at(exits.cells).peclet(
        _vectors(exits.moves, medium), exits.midway(drift) - counted
    )
    return crossing._replace(peclet=crossing.peclet + rest)


def summed_by_cell(exits: Exits, values: Float[Array, " jumps"], cells: int) -> Array:
    return jnp.zeros(cells).at[exits.cells].add(values)


def over_the_wall(exits: Exits, edges: Edges, flux: Float[Array, " cells"]) -> Array:
    """Each cell's part of a flux for each area, which is given at the wall's own cells."""
    assert edges.opening is not None and exits.faces is not None
    opening, feet = edges.opening, exits.faces.feet
    if opening.swept is not None:
        return opening.swept * flux[feet]
    by_jump = edges.conductance * opening.by_jump * exits.at_wall(flux)
    return summed_by_cell(exits, by_jump, len(flux)) + opening.direct * flux


def net_outflow(links: Links, edges: list[Edges]) -> Float[Array, " cells"]:
    """What the drift takes from a uniform density, by links and into walls that set the density."""
    net = (edges[0].conductance * edges[0].peclet).sum(axis=0)  # type: ignore[operator]
    for exits, (conductance, peclet, opening) in zip(links.exits, edges[1:], strict=True):
        if opening is None and peclet is not None:
            net += summed_by_cell(exits, conductance * peclet, len(net))
    return net


def _on_device(crossing: Crossing) -> list[Array | None]:
    return [None if values is None else jnp.asarray(values) for values in crossing]


def _vectors(moves: Numbers, medium: Medium) -> Array:
    return jnp.moveaxis(decode(moves, len(medium.inverse)), -1, 0)


def _weights_on(terms: Terms, moves: Numbers, cells: Numbers | None = None) -> Array:
    """The weight that the cell where each move starts gives to its direction."""
    total = jnp.zeros(())
    for weight, direction in zip(terms.weights, terms.directions, strict=True):
        if cells is not None and len(weight) > 1:
            weight, direction = weight[cells], direction[cells]
        total += jnp.where(direction == abs(moves), weight, 0)
    return total
