"""When, within a reaction step, its rates are read."""

import functools
import itertools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from .._geometry.tensor import as_device_array
from .._support.checks import INT32_MAX
from .system import System, functions_of

T = TypeVar("T")

# Enough for a whole dose. Each costs one more reading of the rates, in every step.
BREAKS_IN_A_STEP = 2


class Timing(eqx.Module):
    order: int = eqx.field(static=True)
    # Each break's step, and the part of that step before it. One float would blur a short dose.
    breaks: tuple[Int32[Array, " breaks"], Float[Array, " breaks"]] | None

    @classmethod
    def of(cls, system: System) -> "Timing":
        if not (system.breaks and functions_of(system)):
            return cls(system.reaction_order, None)
        places = np.array(system.breaks) / system.problem.duration * system.steps
        steps = np.ceil(places * (1 - 1e-12)) - 1
        whole = np.pad(steps.astype(np.int32), (0, BREAKS_IN_A_STEP), constant_values=INT32_MAX)
        parts = np.pad(places - steps, (0, BREAKS_IN_A_STEP))
        return cls(system.reaction_order, (jax.device_put(whole), as_device_array(parts)))

    def mean(self, read: Callable[[Array], T], step: Array, span: Array | int = 1) -> T:
        """Of `read(time in steps)` over `span` steps: by the midpoint rule, between the breaks."""
        if self.breaks is None:
            return read(step if self.order == 1 else step + span / 2)
        coming = jnp.searchsorted(self.breaks[0], step) + jnp.arange(BREAKS_IN_A_STEP)
        whole, parts = (each[coming] for each in self.breaks)
        edges = [0, *jnp.minimum(whole - step + parts, span), span]
        shares = [(end - begin) / span for begin, end in itertools.pairwise(edges)]
        pieces = [read(step + (begin + end) / 2) for begin, end in itertools.pairwise(edges)]

        def weighted(*values: Array) -> Array:
            terms = (jnp.where(w > 0, w * v, 0) for w, v in zip(shares, values, strict=True))
            return functools.reduce(jnp.add, terms)

        return jax.tree.map(weighted, *pieces)
