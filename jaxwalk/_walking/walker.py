"""One replicate of the walk: the same on every device, whatever runs beside it."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from .._chain.cells import Cells
from .._interactions.draws import ReactionDraws
from .._interactions.faults import Fault
from .._model.model import Dynamics, Model, packed
from .._results.observe import Observe
from .._sampling import (
    Chance,
    conditional_chances,
    derive_key,
    halving_chances,
    multinomial,
    root_key,
    scattered,
)
from .._sampling.threefry import Key
from .._support import wide
from .._support.types import Numbers
from .alternator import Alternator
from .costs import can_be_listed
from .jostling import Jostling
from .leaper import Leaper
from .mover import AbstractMover, State, Stream, species_key
from .room import filled
from .rounding import Release
from .stepper import SEAMS, Moves, Stepper


class Frames(NamedTuple):
    """What is read from a walk at each stop. All but `observed` are tuples by species."""

    counts: PyTree
    observed: PyTree
    alive: PyTree
    absorbed: PyTree  # wide; None where no particle is ever added, so that `alive` tells it


class Outputs(eqx.Module):
    """Which of `Frames` to fill."""

    counts: bool
    observe: Observe | None


class Walker(eqx.Module):
    cells: Cells
    mover: AbstractMover
    start: tuple[Int32[Array, " cells"], ...]
    # Where each replicate scatters the start's total itself: the mean counts, and their chances.
    shares: tuple[Float[Array, " cells"], ...] | None
    halving: tuple[Chance, ...] | None
    density_of_one: Float[Array, "*shape"]
    key: Key
    names: tuple[str, ...] = eqx.field(static=True)
    gains: bool = eqx.field(static=True)
    absorbs: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def prepare(
        cls,
        model: Model,
        release: Release,
        key: PRNGKeyArray,
        legs: int = 0,
        leaper: Leaper | None = None,
    ) -> "Walker":
        """Without a `leaper`, it steps. `legs` counts the walks that this one goes on from."""
        numbers = model.lattice.volumes, key, jnp.asarray(legs, jnp.int32)
        kinds = model.is_chain, model.can_gain, can_be_listed(model)
        return _prepare(model.dynamics(walking=True), leaper, release, *numbers, *kinds)

    def begin(self, replicate: Array, given: tuple[Array, ...] | None = None) -> State:
        """From the counts by site that are `given`, or else from the start."""
        counts = self.start if given is None else tuple(map(self.cells.total, given))
        counts = counts if self.halving is None else self._scattered(replicate, counts)
        entered = (
            wide.from_int32(n.sum(dtype=jnp.int32)) if self.gains and absorbs else None
            for n, absorbs in zip(counts, self.absorbs, strict=True)
        )
        return State(counts, tuple(entered), Fault.none() if self.gains else None)

    def travel(
        self, replicate: Array, state: State, begin: Array, stops: Array, outputs: Outputs
    ) -> tuple[State, Frames]:
        """Walk on from step `begin`, reading a frame at each of the rising `stops`.

        An `Alternator` takes a batch of replicates, and its frames have their rows first.
        """

        def to_next_stop(
            carry: tuple[State, Array], stop: Array
        ) -> tuple[tuple[State, Array], Frames]:
            state = self.mover.advance(self.key, replicate, *carry, stop)
            read = functools.partial(self.read, outputs=outputs)
            read = jax.vmap(read, (0, None, 0)) if replicate.ndim else read
            return (state, stop), read(replicate, stop, state)

        (state, _), frames = lax.scan(to_next_stop, (state, begin), stops)
        return state, jax.tree.map(lambda a: a.swapaxes(0, replicate.ndim), frames)

    def read(self, replicate: Array, step: Array, state: State, outputs: Outputs) -> Frames:
        at_sites = tuple(
            self._at_sites(derive_key(species_key(self.key, species), replicate, step), counts)
            for species, counts in enumerate(state.counts)
        )
        observed = None if outputs.observe is None else outputs.observe(self.densities(at_sites))
        alive = tuple(counts.sum(dtype=jnp.int32) for counts in state.counts)
        absorbed = tuple(
            jnp.zeros(wide.DIGITS, jnp.uint32)
            if entered is None
            else wide.subtract(entered, wide.from_int32(left))
            for entered, left in zip(state.entered, alive, strict=True)
        )
        return Frames(
            at_sites if outputs.counts else None, observed, alive, absorbed if self.gains else None
        )

    def densities(self, at_sites: tuple[Numbers, ...]) -> PyTree:
        """As `observe` takes them."""
        return packed(self.names, (counts * self.density_of_one for counts in at_sites))

    def _scattered(self, replicate: Array, counts: tuple[Array, ...]) -> tuple[Array, ...]:
        assert self.shares is not None and self.halving is not None
        jostling = self.mover.jostling if isinstance(self.mover, Stepper) else None
        occupants, drawn = jostling.transport.occupants if jostling else (), []
        free = unshared = counts[0] if jostling is None or jostling.room is None else jostling.room
        for species, (n, share) in enumerate(zip(counts, self.shares, strict=True)):
            key, total = (
                derive_key(Stream.START.of(self.key, species), replicate),
                n.sum(dtype=jnp.int32),
            )
            if species in occupants:
                drawn.append(
                    filled(key, total, share / jnp.maximum(unshared, share).clip(1e-30), free)
                )
                free, unshared = free - drawn[-1], unshared - share
            else:
                drawn.append(scattered(key, total, self.halving[species], len(n)))
        return tuple(drawn)

    def _at_sites(self, key: Key, counts: Array) -> Array:
        """The particles of a cell on a periodic seam each pick one of its sites, by volume."""
        at_sites, copies = self.cells.to_sites(counts), self.cells.copies
        if copies.size == 0:
            return at_sites
        flat = at_sites.reshape(-1)
        shares = self.cells.site_share.reshape(-1).at[copies[1:]].get(mode="fill", fill_value=0)
        first, others = multinomial(key, SEAMS, flat[copies[0]], conditional_chances(shares))
        return flat.at[copies].set(jnp.stack([first, *others]), mode="drop").reshape(at_sites.shape)


@eqx.filter_jit
def _prepare(
    dynamics: Dynamics,
    leaper: Leaper | None,
    release: Release,
    volumes: Array,
    key: Array,
    legs: Array,
    is_chain: bool,
    gains: bool,
    lists: bool,
) -> Walker:
    species, root, mass = dynamics.species, root_key(key), jnp.asarray(release.particle_mass)
    cells = species[0].cells
    mover = leaper
    if mover is None or not is_chain:
        one = mass / cells.total(volumes)
        reactions = dynamics.kinetics and ReactionDraws(dynamics.kinetics, one)
        jostling = dynamics.transport and Jostling.of(dynamics.transport, one)
        # An occupant's births need room, so they are drawn with its moves.
        occupants = dynamics.transport.occupants if dynamics.transport else ()
        own = (
            dataclasses.replace(t, births=None) if k in occupants else t
            for k, t in enumerate(species)
        )
        moves = tuple(Moves.of(each, one) for each in own)
        mover = Stepper(moves, reactions, jostling)
        if leaper is not None:
            mover = Alternator(leaper, Stepper(moves, None), reactions, lists)
    shares = None if release.shares is None else tuple(map(cells.total, release.shares))
    return Walker(
        cells,
        mover,
        tuple(map(cells.total, release.counts)),
        shares,
        None if shares is None else tuple(map(halving_chances, shares)),
        mass / volumes,
        jnp.where(legs > 0, Stream.LEG.of(root, legs), root),
        dynamics.names,
        gains,
        tuple(each.absorbing is not None for each in species),
    )
