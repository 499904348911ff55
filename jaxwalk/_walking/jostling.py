"""Moving whole particles whose chances depend on the counts, into sites of limited room.

Each site proposes its moves by one multinomial draw. Each destination then takes its sources in
turn, and admits a binomial number over the lesser of the movers and its free places, so that none
is ever overfilled. Those that it refuses stay where they were.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from .._interactions.crowding import crowded_changes, for_each_move
from .._interactions.faults import Fault
from .._interactions.kinetics import LARGEST_CHANCE, Kinetics
from .._interactions.modulation import Chances, Modulation
from .._interactions.transport import ROUNDING, Found, Transport
from .._sampling import Chance, Variate, binomial, derive_key, variates
from .._sampling.threefry import Key
from .._support.platforms import by_platform, only_if, unfused
from .mover import State
from .room import room_of

# A site's later sources find it fuller. Moves are proposed this many times too often, which leaves
# a margin to admit the later ones more readily, so that the mean does not depend on their order.
EXCESS = 2


class Jostling(eqx.Module):
    transport: Transport
    density_of_one: Float[Array, " cells"]
    room: Int32[Array, " cells"] | None

    @classmethod
    def of(cls, transport: Transport, density_of_one: Array) -> "Jostling":
        if transport.capacity is None:
            return cls(transport, density_of_one, None)
        room = room_of(transport.capacity, density_of_one, transport.cells)
        return cls(transport.with_capacity(room * density_of_one), density_of_one, room)

    @property
    def working_bytes(self) -> int:
        return 8 * sum(row.nbytes for each in self.transport.moving.values() for row in each.out)

    def moved(self, key: Key, state: State, step: Array) -> State:
        transport, one, before = self.transport, self.density_of_one, state.counts
        densities = [n * one for n in before]
        found = unfused(lambda: transport.in_step(densities, step), step)
        state = state._replace(fault=self._inspected(state.fault, found, densities, step))
        free, expected = self._free(before), jnp.zeros_like(one)
        for species, (chances, _) in found.items():
            routes, own = transport.moving[species].routes, derive_key(key, species)
            crowded, counts = species in transport.occupants, list(state.counts)
            out = jnp.vstack(chances.out)
            outcomes = [EXCESS * out if crowded else out, *_listed(chances.taken)]
            leaving = _split(derive_key(own, 0), before[species], jnp.vstack(outcomes), step)
            if crowded:
                means = routes.opposite(out * before[species])
                offers = routes.opposite(leaving[: len(out)])
                admitted, born, free, expected = self._admitted(
                    derive_key(own, 1), offers, means, chances, free, expected, step
                )
                change = admitted.sum(axis=0, dtype=jnp.int32) - routes.arrivals(list(admitted))
                counts[species] += change - leaving[len(out) :].sum(axis=0, dtype=jnp.int32)
            else:
                arrived, born = routes.arrivals(list(leaving[: len(out)])), None
                counts[species] += arrived - leaving.sum(axis=0, dtype=jnp.int32)
            state = state._replace(counts=tuple(counts))
            if born is not None:
                state = state.gaining(species, born)
            elif chances.given is not None:
                means = jnp.pad(chances.given / one, (0, 1))
                state = state.with_births(species, derive_key(own, 1), means, step)
        return state

    def changes(
        self,
        kinetics: Kinetics,
        key: Key,
        counts: Sequence[Array],
        step: Array,
        events: Sequence[Array],
    ) -> list[Array | None]:
        """Of one step's reactions, which take the free places in turn."""
        free = self._free(counts)

        def place(reaction: int, events: Array, moves: Modulation | None) -> tuple[Array, Array]:
            nonlocal free
            own, offers = derive_key(key, reaction), events[None]
            if moves is not None:
                each, stuck = for_each_move(moves)
                # The last move takes what rounding would leave at home.
                chances = jnp.vstack(moves.out) * (each * LARGEST_CHANCE)
                sent = _split(derive_key(own, 0), events, chances, step)
                offers = jnp.vstack([moves.routes.opposite(sent), jnp.where(stuck, events, 0)])
            admitted = self._admit(derive_key(own, 1), free, offers, jnp.ones(offers.shape), step)
            landed = admitted.sum(axis=0, dtype=jnp.int32)
            free -= landed
            sources = 0 if moves is None else moves.routes.arrivals(list(admitted[:-1]))
            return sources + admitted[-1], landed

        return crowded_changes(self.transport, kinetics, events, place)

    def _free(self, counts: Sequence[Array]) -> Array:
        room = jnp.zeros_like(counts[0]) if self.room is None else self.room
        return jnp.maximum(room - sum(counts[k] for k in self.transport.occupants), 0)

    def _admitted(
        self,
        key: Key,
        offers: Array,
        means: Array,
        chances: Chances,
        free: Array,
        expected: Array,
        step: Array,
    ) -> tuple[Array, Array | None, Array, Array]:
        """Movers by source, and births. `expected` is the share of the free places taken so far."""
        assert self.room is not None
        readiness, per_place = jnp.full(means.shape, 1 / EXCESS), 1 / jnp.maximum(self.room, 1)
        shares = means * per_place
        if chances.given is not None:
            # Births are offered to every place.
            births = chances.given / self.density_of_one * per_place
            offers, shares = jnp.vstack([offers, self.room]), jnp.vstack([shares, births])
            readiness = jnp.vstack([readiness, births])
        before = [expected]
        for share in shares:
            before.append(before[-1] + share)
        readiness /= jnp.maximum(1 - jnp.stack(before[:-1]), 1e-3)
        admitted = self._admit(key, free, offers, readiness, step)
        born = None if chances.given is None else admitted[-1]
        return (
            admitted[: len(means)],
            born,
            free - admitted.sum(axis=0, dtype=jnp.int32),
            before[-1],
        )

    def _admit(self, key: Key, free: Array, offers: Array, readiness: Array, step: Array) -> Array:
        """In the mean, `readiness * offers * free / room` from each row of offers."""
        assert self.room is not None
        per_place = 1 / jnp.maximum(self.room, 1)

        def draw(free: Array, variate: Variate, offered: Array, ready: Array) -> Array:
            chance = jnp.minimum(ready * per_place * jnp.maximum(offered, free), 1)
            return binomial(variate, jnp.minimum(offered, free), Chance.of_probability(chance))

        return _in_turn(draw, key, free, step, offers, readiness)

    def _inspected(self, fault: Fault | None, found: Found, densities: list, step: Array) -> Fault:
        assert fault is not None
        transport = self.transport
        limit = LARGEST_CHANCE / (EXCESS if transport.occupants else 1)

        def looks_wrong() -> Array:
            wrong = [~(transport.load(k, found, densities) <= limit) for k in found]
            wrong += [s.motility < -ROUNDING for _, s in found.values() if s.motility is not None]
            return unfused(lambda: sum(wrong, jnp.zeros(len(densities[0]))), step).sum() > 0

        def inspect(fault: Fault, densities: list, step: Array) -> Fault:
            return transport.inspect(
                fault, step, transport.in_step(densities, step), densities, limit
            )

        return only_if(looks_wrong, inspect, fault, densities, step)


def _listed(values: Array | None) -> list[Array]:
    return [] if values is None else [values]


def _split(key: Key, counts: Array, chances: Array, step: Array) -> Array:
    """A multinomial draw, for chances that are used once."""
    left = [jnp.ones_like(chances[0])]
    for chance in chances[:-1]:
        left.append(left[-1] - chance)

    def draw(remaining: Array, variate: Variate, chance: Array) -> Array:
        return binomial(variate, remaining, Chance.of_probability(chance))

    conditional = jnp.where(chances > 0, chances / jnp.maximum(jnp.stack(left), chances), 0)
    return _in_turn(draw, key, counts, step, conditional)


def _in_turn(draw: Callable, key: Key, stock: Array, step: Array, *rows: Array) -> Array:
    """For each row, what `draw(stock left, variate, *row)` takes from the stock."""
    drawn = variates(key, len(rows[0]), len(stock), step)
    inputs = jax.tree.map(lambda *each: jnp.stack(each), *drawn), *rows

    def take(left: Array, row: tuple) -> tuple[Array, Array]:
        left -= draw(left, *row)
        return left, left

    def scanned(unroll: bool) -> Array:
        return lax.optimization_barrier(lax.scan(take, stock, inputs, unroll=unroll)[1])

    left = by_platform(lambda: scanned(False), lambda: scanned(True))
    return jnp.vstack([stock, left[:-1]]) - left
