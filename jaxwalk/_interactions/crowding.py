"""Births where room is limited (Simpson, Landman and Hughes, 2010).

A reaction that adds an occupant puts it where one of its chain's moves leads, and is abandoned if
that place is taken.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from .kinetics import Kinetics, Stoichiometry
from .modulation import Modulation, total
from .transport import Transport

# Takes a reaction, its events and the moves of its newborn, if it moves. It gives the events that
# succeed, by the cell where they happen and by the cell where the newborn lands.
Place = Callable[[int, Array, Modulation | None], tuple[Array, Array]]


def crowded_changes(
    transport: Transport, kinetics: Kinetics, events: Sequence[Array], place: Place
) -> list[Array | None]:
    """What the events add to each species, once those with no room are abandoned."""
    events, moved = list(events), []
    for index, reaction in enumerate(kinetics.stoichiometries):
        # A wall that sets one occupant's density would feed the others without limit.
        for species in transport.held.keys() & transport.occupants:
            events[index] = jnp.where(transport.held[species], 0, events[index])
        if (species := newborn(reaction, transport.occupants)) is not None:
            events[index], landed = place(index, events[index], newborns_moves(transport, reaction))
            moved.append((species, landed - events[index]))
    changes: list = kinetics.changes(events)
    for species, change in moved:
        changes[species] += change
    return changes


def newborn(reaction: Stoichiometry, occupants: Sequence[int]) -> int | None:
    """The species of the occupant that a reaction adds, if it adds one."""
    if sum(reaction.change[species] for species in occupants) <= 0:
        return None
    return max(occupants, key=lambda species: (reaction.change[species], -reaction.takes[species]))


def newborns_moves(transport: Transport, reaction: Stoichiometry) -> Modulation | None:
    """None if it stays on its site: it cannot move, or has no parent there to make way for."""
    species = newborn(reaction, transport.occupants)
    has_parent = any(reaction.takes[each] for each in transport.occupants)
    return transport.moving.get(species) if has_parent and species is not None else None


def placed_in_the_mean(vacancy: Array) -> Place:
    def place(_: int, events: Array, moves: Modulation | None) -> tuple[Array, Array]:
        if moves is None:
            return events * vacancy, events * vacancy
        each, stuck = for_each_move(moves)
        staying, sent = stuck * events * vacancy, each * events
        succeeding = sent * total(list(map(jnp.multiply, moves.out, moves.far(vacancy))))
        landing = vacancy * total(list(map(jnp.multiply, moves.back, moves.far(sent))))
        return succeeding + staying, landing + staying

    return place


def for_each_move(moves: Modulation) -> tuple[Array, Array]:
    """One over the chance of moving; and where there is no move, so that a newborn stays."""
    moving = total(moves.out)
    return 1 / jnp.where(moving > 0, moving, jnp.inf), ~(moving > 0)
