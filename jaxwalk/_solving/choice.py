"""Choosing between stepping and leaping a density."""

import math

import numpy as np

from .._model.model import Model
from .._support.checks import one_of
from .._support.tracing import is_traced
from .._support.types import Numbers
from .leaping import Leaping, terms_for
from .method import AbstractMethod
from .stepping import Stepping

METHODS = ("step", "leap", "auto")
# In steps: a term of a leap, and what each leap spends on starting and on checking its result.
_TERM, _LEAP = 1.5, 12
# A sharp start or a fast decay takes a few shorter leaps first.
_STAGES = 1.3


def density_method(model: Model, stops: Numbers, method: str) -> AbstractMethod:
    chain = model.chains[0]
    gaps = np.array([chain.steps]) if is_traced(stops) else np.diff(stops, prepend=0)
    most = buffer_steps(gaps.max())
    if one_of(method, "method", METHODS) == "leap" and not model.is_chain:
        raise ValueError(
            "method='leap' cannot skip the steps between reactions. Use 'step' or 'auto'."
        )
    if method == "leap" and not chain.transitions.balanced:
        given = [n for n in ("drift", "potential") if getattr(chain.problem, n) is not None]
        cause = f"a {given[0]}" if given else "the myopic form of a field"
        raise ValueError(
            f"method='leap' needs a reversible chain to solve, and with {cause} this one is not. "
            "Use method='step', or 'auto'."
        )
    if method == "auto" and model.is_chain and chain.transitions.balanced:
        if is_traced(stops):
            gaps = np.full(len(stops), chain.steps / len(stops))
        method = "leap" if leaping_cost(gaps) < gaps.sum() else "step"
    return Leaping(most) if method == "leap" else Stepping(most)


def leaping_cost(gaps: np.ndarray) -> float:
    """In steps."""
    return float((_STAGES * _TERM * np.minimum(gaps, terms_for(gaps)) + _LEAP).sum())


def buffer_steps(longest: int) -> int:
    """A power of four, so that runs of about the same length share their compiled code."""
    return 4 ** math.ceil(math.log(max(longest, 1), 4))
