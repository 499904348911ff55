"""The steps of the walk whose noise is predicted."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array

from .._chain.chain import require_steps
from .._chain.steps import chain_steps, fastest_rate, round_steps
from .._model.model import Model
from .._results.schedule import schedule_for
from .._solving.default_steps import walkable_steps
from .._support.tracing import on_host
from .._support.types import Numbers, Values


def on_walk_steps(model: Model, starts: Sequence[Numbers], particle_mass: Numbers) -> Model:
    """In continuous time, it gets the default steps of the same coefficients, were they known."""
    if not model.steps:
        if (known := on_host(model)) is None:
            require_steps(model.chains[0], "Under jit or vmap, the noise of a walk")
        assert known is not None
        # A whole number of steps may come back from float32 a little larger.
        needs = [(c.problem, float(fastest_rate(c.transitions)) * (1 - 5e-7)) for c in known.chains]
        steps = max(chain_steps(*each) for each in needs).number
        model = model.with_steps(max(steps, round_steps(steps)) if model.interacts else steps)
    return walkable_steps(model, starts, particle_mass).model


def steps_to(model: Model, times: Values | None, quiet: bool = False) -> tuple[Array, np.ndarray]:
    """The times that are reached and the steps to each, in the order asked."""
    reached, stops, order = schedule_for(model.problem, times, quiet)
    return reached, np.asarray(stops if order is None else stops[order])
