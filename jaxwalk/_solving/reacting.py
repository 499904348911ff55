"""Forward Euler for reacting species: in each step they move, and then they react."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._chain.stencil import Stencil, density_stencil
from .._chain.transitions import Transitions
from .._interactions.faults import NONE, OVERFLOW, Fault
from .._interactions.kinetics import Kinetics
from .method import Density
from .stepping import alternate, blocks_for, in_stretches, rebased

# A rate such as 1 - u can dip below zero by rounding. That is no fault while it stays unseen.
_ROUNDING = 1e-7


class Mixture(NamedTuple):
    densities: tuple[Density, ...]
    lost: tuple[Array | None, ...]  # by cell, what each chain has removed
    fault: Fault


class Reactor(eqx.Module):
    stencils: tuple[Stencil, ...]
    absorbing: tuple[Array | None, ...]
    held: tuple[Array | None, ...]
    kinetics: Kinetics
    limit: Array  # of a species' relative change in one step

    @classmethod
    def of(cls, species: Sequence[Transitions], kinetics: Kinetics, limit: Array) -> "Reactor":
        absorbing, held = zip(*((each.absorbing, each.held) for each in species), strict=True)
        return cls(tuple(map(density_stencil, species)), absorbing, held, kinetics, limit)

    def mixture(self, starts: Sequence[Array]) -> Mixture:
        lost = tuple(None if a is None else jnp.zeros_like(a) for a in self.absorbing)
        return Mixture(tuple(map(Density.of, starts)), lost, Fault.none())

    def plain_step(self, values: Sequence[Array], lost: tuple, step: Array) -> tuple[list, tuple]:
        moved = self._moved(values)
        changes = self._changes(self._events(moved, step)[0])
        return [u + change for u, change in zip(moved, changes, strict=True)], self._lost(
            lost, values
        )

    def run(self, mixture: Mixture, begin: Array, end: Array) -> Mixture:
        def stretch(done: Array, steps: Array, before: Mixture) -> Mixture:
            # After a fault there is nothing left to compute.
            steps = jnp.where(before.fault.kind == NONE, steps, 0)
            after = self._stretch(before, begin + done, steps)
            sound = jnp.stack([jnp.isfinite(u).all() for u, _ in after.densities]).all()
            return after._replace(
                fault=self._replay(before, begin + done, jnp.where(sound, 0, steps))
            )

        return in_stretches(end - begin, stretch, mixture)

    def _stretch(self, mixture: Mixture, first: Array, steps: Array) -> Mixture:
        values = [u for u, _ in mixture.densities]
        ahead, _ = self.plain_step(values, mixture.lost, first)
        parts = zip(self.stencils, mixture.densities, ahead, strict=True)
        bases, stencils, offsets = zip(
            *(rebased(s, u, steps, v - u.values) for s, u, v in parts), strict=True
        )

        def step(index: Array, source: tuple, target: tuple, active: Any) -> tuple:
            buffers, lost = source
            before = [
                stencil.read(buffer) for stencil, buffer in zip(stencils, buffers, strict=True)
            ]
            moved = [
                stencil.step(buffer) for stencil, buffer in zip(stencils, buffers, strict=True)
            ]
            if len(moved) > 1:
                # Or else each species' kernel would move all the others again.
                moved = lax.optimization_barrier(moved)
            densities = [jnp.maximum(base + u, 0) for base, u in zip(bases, moved, strict=True)]
            events, bad_rates = self._events(densities, first + index)
            written = []
            for species, change in enumerate(self._changes(events)):
                # A fault is marked by NaN, which is free; `_replay` then finds what it was.
                bad = [rate != 0 for rate in bad_rates.values()]
                most = self.limit * densities[species]
                bad += [sum(p.values()) > most for p in self.kinetics.turnover(events, species)]
                after = jnp.where(
                    functools.reduce(jnp.logical_or, bad, False), jnp.nan, moved[species] + change
                )
                after = jnp.where(active, after, before[species])
                written.append(stencils[species].write(after, target[0][species]))
            present = [
                jnp.where(active, base + u, 0) for base, u in zip(bases, before, strict=True)
            ]
            return written, self._lost(lost, present)

        padded = [stencil.pad(u) for stencil, u in zip(stencils, offsets, strict=True)]
        buffers, lost = alternate(step, (padded, jax.tree.map(jnp.zeros_like, mixture.lost)), steps)
        densities = map(Density.summing, bases, map(Stencil.read, stencils, buffers))
        return Mixture(tuple(densities), jax.tree.map(jnp.add, mixture.lost, lost), mixture.fault)

    def _replay(self, mixture: Mixture, first: Array, steps: Array) -> Fault:
        def inspect(state: tuple) -> tuple:
            step, values, fault, _ = state
            moved = [jnp.maximum(u, 0) for u in self._moved(values)]
            events, bad_rates = self._events(moved, step)
            # This run rounds a little differently, and must not miss what the other found.
            fault = self.kinetics.inspect(fault, step, moved, events, bad_rates, 0.999 * self.limit)
            values = [u + change for u, change in zip(moved, self._changes(events), strict=True)]
            busiest = jnp.stack([jnp.zeros(()), *(e.max() for e in events)]).argmax().clip(1) - 1
            fault = fault.noting(~jnp.isfinite(jnp.stack(values)).all(), OVERFLOW, busiest, step)
            return step + 1, values, fault, busiest.astype(jnp.int32)

        start = first, [u for u, _ in mixture.densities], mixture.fault, jnp.int32(0)
        step, _, fault, busiest = lax.while_loop(
            lambda state: (state[0] < first + steps) & (state[2].kind == NONE), inspect, start
        )
        return fault.noting(steps > 0, OVERFLOW, busiest, step)

    def _moved(self, values: Sequence[Array]) -> list[Array]:
        return [
            stencil.step(stencil.pad(u)) for stencil, u in zip(self.stencils, values, strict=True)
        ]

    def _events(
        self, densities: Sequence[Array], step: Array
    ) -> tuple[list[Array], dict[int, Array]]:
        """Each reaction's in one step, as a density; and the functions' rates where bad."""
        kinetics, events, bad_rates = self.kinetics, [], {}
        for index, rate in enumerate(kinetics.rates_at(densities, step)):
            stoichiometry = kinetics.stoichiometries[index]
            if callable(kinetics.rates[index]):
                # Where a reactant is missing, a rate such as S / (S + I) may be undefined.
                for species, _ in stoichiometry.particles:
                    rate = jnp.where((densities[species] > 0) | (abs(rate) < jnp.inf), rate, 0)
            amount = rate
            for species, _ in stoichiometry.particles:
                amount = amount * densities[species]
            events.append(jnp.broadcast_to(amount * kinetics.time_step, densities[0].shape))
            if callable(kinetics.rates[index]):
                changed = [u for u, by in zip(densities, stoichiometry.change, strict=True) if by]
                fine = events[-1] >= -_ROUNDING * functools.reduce(jnp.minimum, changed)
                bad_rates[index] = jnp.where(
                    rate < jnp.inf, jnp.where(fine, 0, jnp.minimum(rate, 0)), jnp.nan
                )
        return events, bad_rates

    def _changes(self, events: Sequence[Array]) -> list[Array]:
        changes = []
        for species, held in enumerate(self.held):
            amounts = (
                stoichiometry.change[species] for stoichiometry in self.kinetics.stoichiometries
            )
            change = sum(by * event for by, event in zip(amounts, events, strict=True) if by)
            changes.append(change if held is None else jnp.where(held, 0, change))
        return changes

    def _lost(self, lost: tuple, values: Sequence[Array]) -> tuple:
        parts = zip(lost, self.absorbing, values, strict=True)
        return tuple(None if rate is None else before + rate * u for before, rate, u in parts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def react_on(most: int, reactor: Reactor, mixture: Mixture, begin: Array, end: Array) -> Mixture:
    """From step `begin` to `end`, which are at most `most` apart."""
    return reactor.run(mixture, begin, end)


@react_on.defjvp
def _react_on_jvp(most: int, primals: tuple, tangents: tuple) -> tuple[Mixture, Mixture]:
    """JAX's own derivatives of the plain steps, in blocks that reverse mode computes again."""
    *_, begin, end = primals
    blocks, block = blocks_for(most)

    def plain(reactor: Reactor, mixture: Mixture) -> tuple[list, tuple]:
        def one_step(state: tuple, step: Array) -> tuple[tuple, None]:
            after = reactor.plain_step(state[0], state[1], jnp.minimum(step, end - 1))
            return jax.tree.map(
                lambda new, old: jnp.where(step < end, new, old), after, state
            ), None

        def one_block(state: tuple, first: Array) -> tuple[tuple, None]:
            steps = first + jnp.arange(block, dtype=first.dtype)
            run = functools.partial(lax.scan, jax.checkpoint(one_step, prevent_cse=False), xs=steps)
            return lax.cond(
                first < end, lambda state: run(state)[0], lambda state: state, state
            ), None

        state = [u for u, _ in mixture.densities], mixture.lost
        firsts = begin + block * jnp.arange(blocks, dtype=begin.dtype)
        return lax.scan(jax.checkpoint(one_block, prevent_cse=False), state, firsts)[0]

    values, lost = jax.jvp(plain, primals[:2], tangents[:2])[1]
    unmoved = np.zeros((), jax.dtypes.float0)
    fault = Fault(unmoved, unmoved, unmoved, jnp.float32(0))
    return react_on(most, *primals), Mixture(tuple(map(Density.of, values)), lost, fault)
