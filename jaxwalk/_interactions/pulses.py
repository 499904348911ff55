"""Finding where rates change quickly in time, so that no step passes over a short dose.

A rate function is too costly to sample finely on the whole lattice. But the numbers that it works
out from the time alone, such as `t % 24 < 1`, are cheap, and its jaxpr lists them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun
from jaxtyping import Array

from .._geometry.tensor import as_device_array
from .._support.checks import warn
from .reaction import StateFunction
from .system import System, functions_of

SAMPLES, _AT_ONCE = 2**17, 2**13
# Of a signal's range: the least that counts as a jump, and the most that it may vary in a step.
_JUMP, _MOST_VARIATION = 0.01, 0.5
_JUMPING = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "rem", "sign"}


class Forcing(eqx.Module):
    """All of a system that may depend on the time."""

    functions: list[StateFunction]
    names: tuple[str, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    time_step: Array

    @classmethod
    def of(cls, system: System) -> "Forcing | None":
        if not (functions := functions_of(system)):
            return None
        return cls(functions, system.names, system.lattice.shape, as_device_array(system.time_step))


class Pulses(NamedTuple):
    """Times are in steps. Interval k lies between samples k and k + 1."""

    signals: Callable[[Array], Array]  # each over its range
    spacing: Array
    jumps: Array  # how many lie in the intervals up to each
    variation: Array  # apart from the jumps, up to each sample

    @classmethod
    def of(cls, forcing: Forcing, duration: Array) -> "Pulses | None":
        """None if nothing depends on the time."""
        if (listed := time_signals(forcing)[0]) is None:
            return None

        def signals(time: Array) -> Array:
            return jnp.nan_to_num(jnp.array(listed(time), float), posinf=0, neginf=0)

        spacing = duration / SAMPLES
        values = lax.map(signals, (jnp.arange(SAMPLES) + 0.5) * spacing, batch_size=_AT_ONCE).T
        ranges = jnp.maximum(jnp.ptp(values, axis=1), 1e-3 * abs(values).max(axis=1))
        ranges = jnp.where(ranges > 0, ranges, 1)
        changes = (abs(jnp.diff(values)) / ranges[:, None]).max(axis=0)
        beside = jnp.pad(changes, 1)
        jumps = changes > jnp.maximum(_JUMP, 4 * jnp.minimum(beside[:-2], beside[2:]))
        variation = jnp.cumsum(jnp.pad(jnp.where(jumps, 0, changes), (1, 0)))
        return cls(lambda time: signals(time) / ranges, spacing, jnp.cumsum(jumps), variation)

    def jump(self, number: Array) -> Array:
        """Its time, by bisection down to rounding; infinity past the last. They count from one."""
        interval = jnp.searchsorted(self.jumps, number)

        def halve(_: Array, ends: Array) -> Array:
            times = jnp.stack([ends[0], ends.mean(), ends[1]])
            early, late = abs(jnp.diff(jax.vmap(self.signals)(times), axis=0)).max(axis=1)
            return jnp.where(early > late, times[:2], times[1:])

        ends = (interval + jnp.array([0.5, 1.5])) * self.spacing
        time = lax.fori_loop(0, jnp.finfo(ends.dtype).nmant, halve, ends)[1]
        return jnp.where(number <= self.jumps[-1], time, jnp.inf)

    def jump_after(self, now: Array) -> Array:
        here = self._interval(now)
        passed = jnp.where(here > 0, self.jumps[here - 1], 0)
        times = jax.vmap(self.jump)(passed + jnp.arange(1, 4))
        return jnp.where(times > now, times, jnp.inf).min()

    def calm_after(self, now: Array) -> Array:
        """How long it is until the signals have varied by much; at least to the next sample."""
        here = self._interval(now + 0.1 * self.spacing)
        limit = self.variation[here] + _MOST_VARIATION
        last = jnp.maximum(jnp.searchsorted(self.variation, limit) - 1, here + 1)
        return jnp.where(last >= SAMPLES - 1, jnp.inf, (last + 0.5) * self.spacing - now)

    def _interval(self, time: Array) -> Array:
        return jnp.floor(time / self.spacing - 0.5).clip(0, SAMPLES - 2).astype(jnp.int32)


def warn_of_hidden_pulses(system: System) -> None:
    if system.breaks is None and (forcing := Forcing.of(system)) and _hides_pulses(forcing):
        warn(
            "A rate switches at times that differ from site to site, and a short dose among those "
            "could be stepped over. List such times in react(breaks=), or pass breaks=[] if no "
            "dose is short."
        )


@eqx.filter_jit
def _hides_pulses(forcing: Forcing) -> bool:
    """Under jit, so that it is traced only once."""
    return time_signals(forcing)[1]


def time_signals(forcing: Forcing) -> tuple[Callable[[Array], list[Array]] | None, bool]:
    """A function for those numbers; and whether a jump's time may differ from site to site."""

    def values(densities: list[Array], step: Array) -> list:
        named, time = dict(zip(forcing.names, densities, strict=True)), step * forcing.time_step
        return [function(dict(named), time) for function in forcing.functions]

    densities = [jnp.zeros(forcing.shape)] * len(forcing.names)
    with jax.disable_jit():
        closed = jax.make_jaxpr(values)(densities, forcing.time_step)
    *by_density, by_time = closed.jaxpr.invars
    of_density, of_time, used, hidden = set(by_density), {by_time}, [], False
    for equation in closed.jaxpr.eqns:
        inputs = [each for each in equation.invars if isinstance(each, Var)]
        used += inputs
        if of_density.intersection(inputs):
            of_density.update(equation.outvars)
        elif of_time.intersection(inputs):
            of_time.update(equation.outvars)
            on_sites = _shape(equation.outvars[0]) == forcing.shape
            hidden |= on_sites and equation.primitive.name in _JUMPING
    used += [each for each in closed.jaxpr.outvars if isinstance(each, Var)]
    signals = [each for each in dict.fromkeys(used) if each in of_time and _shape(each) == ()]
    # The first is the count of steps, which is turned into the time whether or not that is used.
    if len(signals) < 2:
        return None, hidden
    listing = ClosedJaxpr(closed.jaxpr.replace(outvars=signals), closed.consts)
    return functools.partial(jaxpr_as_fun(listing), *densities), hidden


def _shape(variable: Var) -> tuple[int, ...] | None:
    return getattr(variable.aval, "shape", None)
