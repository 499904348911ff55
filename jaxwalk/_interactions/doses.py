"""What rates that vary in time ask of fixed steps: their jumps, and how fast they turn between."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._chain.steps import MANY_STEPS, Steps, round_steps
from .._geometry.tensor import as_device_array
from .._support.checks import warn
from .._support.tracing import on_host
from .kinetics import Kinetics
from .pulses import time_signals
from .system import System
from .timing import BREAKS_IN_A_STEP

# The run is sampled evenly, and then each interval that holds a jump, down to float32's rounding.
_SAMPLES, _SUBSAMPLES, _AT_ONCE = 2**17, 2**7, 2**13
# Of a signal's range: the least that counts as a jump, and the most that it may vary in a step.
_JUMP, _MOST_VARIATION = 0.01, 0.25
# A jump within a step shifts a dose that lasts fewer steps than this by a visible part.
_SHORT_DOSE = 20


class Doses(NamedTuple):
    breaks: tuple[float, ...]  # those listed, and those found
    found: np.ndarray  # as fractions of the duration
    smooth: float  # the steps in which the rest varies little
    apart: float  # and in which none holds too many breaks

    @classmethod
    def of(cls, system: System) -> "Doses | None":
        """None if no rate is known to depend on the time."""
        if not any(callable(r.rate) for r in system.reactions) or not (known := on_host(system)):
            return None
        kinetics, duration = Kinetics.of(known), system.problem.duration
        signals, by_site = time_signals(kinetics)
        if by_site and system.breaks is None and not system.steps_given:
            warn(
                "A rate switches at times that differ from site to site, and a short dose among "
                "those could be stepped over. List such times in react(breaks=), or pass "
                "breaks=[] if no dose is short."
            )
        if signals is None:
            return None

        def sampled(fractions: np.ndarray) -> np.ndarray:
            rows = np.resize(fractions, (math.ceil(fractions.size / _SAMPLES), _SAMPLES))
            values = [_signals(kinetics, as_device_array(row * system.steps)) for row in rows]
            return np.hstack(values)[:, : fractions.size].reshape(-1, *fractions.shape)

        fractions = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        values = sampled(fractions).astype(float)
        ranges = np.maximum(np.ptp(values, axis=1), 1e-3 * abs(values).max(axis=1) + 1e-300)
        changes = (abs(np.diff(values)) / ranges[:, None]).max(axis=0)
        beside = np.pad(changes, 1)
        jumps = changes > np.maximum(_JUMP, 4 * np.minimum(beside[:-2], beside[2:]))
        smooth, listed = np.where(jumps, 0, changes), np.array(system.breaks or ()) / duration
        for rounding in (-1e-6, 1e-6):
            jumps[(np.searchsorted(fractions, listed + rounding) - 1).clip(0, _SAMPLES - 2)] = False
        # Given steps use only the breaks that are listed, and then that list is trusted.
        found = fractions[:-1][jumps & (system.breaks is None or not system.steps_given)]
        if found.size:
            finer = np.linspace(0, 1, _SUBSAMPLES) / _SAMPLES
            within = abs(np.diff(sampled(found[:, None] + finer))) / ranges[:, None, None]
            found += finer[within.max(axis=0).argmax(axis=1)] + finer[1] / 2
        every = np.sort(np.r_[listed, found])
        closest = (every[BREAKS_IN_A_STEP:] - every[:-BREAKS_IN_A_STEP]).min(initial=1)
        breaks = tuple(sorted([*(system.breaks or ()), *(found * duration).tolist()]))
        return cls(breaks, found, _smooth_steps(smooth), 1 / closest)

    @property
    def steps(self) -> Steps:
        least = math.ceil(min(max(self.smooth, self.apart), MANY_STEPS))
        return Steps(round_steps(least), "enough to follow the rates in time")

    def are_missed(self, system: System) -> bool:
        """By steps that were given, which know only the breaks that were listed."""
        places = self.found * system.steps
        within = abs(places - places.round()) > 0.01 + 1e-6 * system.steps
        short = (np.diff(places) < _SHORT_DOSE) & (within[1:] | within[:-1])
        crowded = bool(system.breaks) and self.apart > 1.001 * BREAKS_IN_A_STEP * system.steps
        return bool(short.any()) or crowded or self.smooth * _MOST_VARIATION > 1.5 * system.steps


def _smooth_steps(changes: np.ndarray) -> float:
    """From the fewest samples over which the signals vary by much."""
    variation = np.cumsum(changes)
    reach = np.searchsorted(variation, variation + _MOST_VARIATION)
    return _SAMPLES / (reach - np.arange(len(reach)))[reach < len(reach)].min(initial=_SAMPLES)


@eqx.filter_jit
def _signals(kinetics: Kinetics, steps: Array) -> Array:
    values = lax.map(time_signals(kinetics)[0], steps, batch_size=_AT_ONCE)
    return jnp.nan_to_num(jnp.stack([each.astype(float) for each in values]), posinf=0, neginf=0)
