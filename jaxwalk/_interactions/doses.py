"""What rates that vary in time ask of fixed steps: their jumps, and how fast they turn between."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._chain.steps import MANY_STEPS, Steps, round_steps
from .._geometry.tensor import as_device_array
from .pulses import SAMPLES, Forcing, Pulses, warn_of_hidden_pulses
from .system import System
from .timing import BREAKS_IN_A_STEP

# Of a signal's range, in one step.
_MOST_VARIATION = 0.25
# A jump within a step shifts a dose that lasts fewer steps than this by a visible part.
_SHORT_DOSE = 20


class Doses(NamedTuple):
    breaks: tuple[float, ...]  # those listed, and those found
    found: np.ndarray  # as fractions of the duration
    smooth: float  # the steps in which the rest varies little
    apart: float  # and in which none holds too many breaks

    @classmethod
    def of(cls, system: System) -> "Doses | None":
        """Of a concrete system. None if no rate depends on the time."""
        if (forcing := Forcing.of(system)) is None:
            return None
        if not system.steps_given:
            warn_of_hidden_pulses(system)
        duration, steps = system.problem.duration, as_device_array(system.steps)
        if (scanned := _scanned(forcing, steps, 1)) is None:
            return None
        count = int(scanned[1])
        # Given steps use only the breaks that are listed, and then that list is trusted.
        count *= system.breaks is None or not system.steps_given
        times = _scanned(forcing, steps, 4 ** math.ceil(math.log(count, 4))) if count else scanned
        found = np.asarray((times or scanned)[2], float)[:count] / system.steps
        listed = np.array(system.breaks or ()) / duration
        found = found[
            np.searchsorted(listed, found - 1e-6) == np.searchsorted(listed, found + 1e-6)
        ]
        every = np.sort(np.r_[listed, found])
        closest = (every[BREAKS_IN_A_STEP:] - every[:-BREAKS_IN_A_STEP]).min(initial=1)
        breaks = tuple(sorted([*(system.breaks or ()), *(found * duration).tolist()]))
        return cls(breaks, found, _smooth_steps(np.asarray(scanned[0], float)), 1 / closest)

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


def _smooth_steps(variation: np.ndarray) -> float:
    """From the fewest samples over which the signals vary by much."""
    reach = np.searchsorted(variation, variation + _MOST_VARIATION)
    return SAMPLES / (reach - np.arange(len(reach)))[reach < len(reach)].min(initial=SAMPLES)


@eqx.filter_jit
def _scanned(forcing: Forcing, steps: Array, jumps: int) -> tuple[Array, Array, Array] | None:
    """The smooth variation, the number of jumps, and the times of the first so many."""
    if (pulses := Pulses.of(forcing, steps)) is None:
        return None
    return pulses.variation, pulses.jumps[-1], jax.vmap(pulses.jump)(1 + jnp.arange(jumps))
