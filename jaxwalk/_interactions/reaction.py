"""Reactions, and reading their equations."""

import collections
import re
from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike

from .._support.checks import real_array
from .._support.types import Numbers, Values

_MOST_REACTANTS, _MOST_PRODUCTS = 3, 1000
_NAME = r"[^\W\d]\w*"
_TERM = re.compile(rf"([0-9]{{1,9}})?\s*\*?\s*({_NAME})")
_NOTHING = ("", "0", "\N{EMPTY SET}")

# f(densities, time): a JAX function of a dict of site arrays, that gives a number or a site array.
StateFunction = Callable[[dict[str, Array], Array], ArrayLike]
Rate = Array | StateFunction


class Reaction(eqx.Module):
    """Such as `Reaction("S + I -> 2 I", 3.0)`, `Reaction("I ->", 1.0)` or `Reaction("-> S", 0.1)`.

    By the law of mass action, its propensity (the events per unit volume and time) is `rate` times
    the product of the reactants' densities: for "2 A ->", du/dt = -2 rate u^2. There may be up to
    three reactant particles.

    `rate` is a number, a site array, or a JAX function `f(densities, time)` of a dict of site
    arrays that returns one of those. It is never negative.
    """

    equation: str = eqx.field(static=True)
    rate: Numbers | StateFunction | None

    def __init__(self, equation: str, rate: Values | StateFunction | None) -> None:
        _sides(equation)
        self.equation = " ".join(equation.split())
        if callable(rate):
            self.rate = as_pytree(rate)
        else:
            self.rate = None if rate is None else real_array(rate, f"The rate of {equation!r}")

    @property
    def reactants(self) -> dict[str, int]:
        """How many particles of each species it takes."""
        return _sides(self.equation)[0]

    @property
    def products(self) -> dict[str, int]:
        """How many particles of each species it leaves."""
        return _sides(self.equation)[1]

    def __repr__(self) -> str:
        shape = getattr(self.rate, "shape", None)
        rate = "a function" if shape is None else f"a field {shape}" if shape else self.rate
        return f"Reaction({self.equation!r}, {rate})"


def as_pytree(function: StateFunction) -> StateFunction:
    """A plain function is none, and could not pass through jax.jit inside a System."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def is_species_name(name: object) -> bool:
    return isinstance(name, str) and re.fullmatch(_NAME, name) is not None


def _sides(equation: object) -> tuple[dict[str, int], dict[str, int]]:
    example = "Write it like 'A + B -> 2 C', 'A ->' or '-> A'."
    if not isinstance(equation, str):
        raise ValueError(
            f"A reaction's equation is text, and comes first, not {equation!r}. {example}"
        )
    if re.search(
        "<[-=]*>|[\N{RIGHTWARDS HARPOON OVER LEFTWARDS HARPOON}\N{LEFT RIGHT ARROW}]", equation
    ):
        raise ValueError(
            f"{equation!r} is reversible. Write two reactions, each with '->' and a rate."
        )
    sides = equation.replace("\N{RIGHTWARDS ARROW}", "->").split("->")
    if len(sides) != 2:
        raise ValueError(f"The equation {equation!r} needs one arrow, '->'. {example}")
    reactants, products = counted = collections.Counter(), collections.Counter()
    for side, counts in zip(sides, counted, strict=True):
        for term in [] if side.strip() in _NOTHING else side.split("+"):
            found = _TERM.fullmatch(term.strip())
            if not found or not 0 < int(found[1] or 1) <= _MOST_PRODUCTS:
                raise ValueError(
                    f"In {equation!r}, {term.strip()!r} is not a species with a whole number from "
                    f"1 to {_MOST_PRODUCTS} before it. {example}"
                )
            counts[found[2]] += int(found[1] or 1)
    if reactants.total() > _MOST_REACTANTS:
        raise ValueError(
            f"{equation!r} has {reactants.total()} reactant particles, past the limit of "
            f"{_MOST_REACTANTS}. Put the others into a rate that depends on the densities."
        )
    if reactants == products:
        raise ValueError(f"{equation!r} changes nothing. {example}")
    return dict(reactants), dict(products)
