"""Moving particles site by site, with one multinomial draw a site and step."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._chain.routes import AbstractRoutes
from .._chain.transitions import Transitions
from .._interactions.draws import ReactionDraws
from .._sampling import Chance, by_outcome, conditional_chances, derive_key, multinomial, variates
from .._sampling.threefry import Key
from .._support.platforms import loop, unfused
from .jostling import Jostling
from .mover import AbstractMover, State, Stream, species_key

MOVES, SEAMS = 0, 1  # a step's two streams of random words


class Moves(eqx.Module):
    """One species' chain, prepared for drawing."""

    routes: AbstractRoutes
    chances: Chance  # of each move, and last of removal if there is any
    absorbs: bool = eqx.field(static=True)
    births: Float[Array, " cells+1"] | None

    @classmethod
    def of(cls, transitions: Transitions, density_of_one: Array) -> "Moves | None":
        """None for a species that stands still."""
        moving, absorbing, births = transitions.moving, transitions.absorbing, transitions.births
        if not len(moving) and absorbing is None and births is None:
            return None
        outcomes = moving if absorbing is None else jnp.vstack([moving, absorbing])
        births = None if births is None else jnp.pad(births / density_of_one, (0, 1))
        return cls(transitions.routes, conditional_chances(outcomes), absorbing is not None, births)

    def moved(self, key: Key, counts: Array, cut: list[Chance] | None) -> Array:
        if not len(self.chances.signed):
            return counts
        staying, leaving = multinomial(key, MOVES, counts, self.chances, cut)
        moving = leaving[:-1] if self.absorbs else leaving
        return staying + self.routes.arrivals(moving) if moving else staying


class Stepper(AbstractMover):
    species: tuple[Moves | None, ...]
    reactions: ReactionDraws | None
    jostling: Jostling | None = None

    @property
    def working_bytes(self) -> int:
        """Words, deviates, draws and their differences."""
        moving = sum(moves.chances.signed.nbytes for moves in self.species if moves)
        return 4 * moving + sum(
            each.working_bytes for each in (self.reactions, self.jostling) if each
        )

    def advance(self, key: Key, replicate: Array, state: State, begin: Array, end: Array) -> State:
        keys = [species_key(key, species) for species in range(len(self.species))]
        for_births = list(map(Stream.BIRTHS.of, keys))
        for_reactions = Stream.REACTIONS.of(key)
        cuts = [moves and by_outcome(moves.chances, len(state.counts[0])) for moves in self.species]

        def one_step(step: Array, state: State) -> State:
            def moved() -> tuple[Array, ...]:
                each = zip(self.species, keys, state.counts, cuts, strict=True)
                return tuple(
                    n if moves is None else moves.moved(derive_key(key, replicate, step), n, cut)
                    for moves, key, n, cut in each
                )

            state = state._replace(
                counts=unfused(moved, step) if self.reactions or self.jostling else moved()
            )
            for species, moves in enumerate(self.species):
                if moves is not None and moves.births is not None:
                    own = derive_key(for_births[species], replicate, step)
                    state = state.with_births(species, own, moves.births, step)
            if (jostling := self.jostling) is not None:
                state = jostling.moved(
                    derive_key(Stream.JOSTLING.of(key), replicate, step), state, step
                )
            if self.reactions is None:
                return state
            own = derive_key(for_reactions, replicate, step)
            drawn, changes = variates(own, self.reactions.draws, len(state.counts[0]), step), None
            if jostling is not None and jostling.room is not None:
                placing = derive_key(Stream.NEWBORNS.of(key), replicate, step)
                changes = functools.partial(
                    jostling.changes, self.reactions.kinetics, placing, state.counts, step
                )
            return state.reacted(self.reactions, drawn, step, changes)

        return loop(begin, end, one_step, state)
