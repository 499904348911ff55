"""Checking the motilities, potentials and capacity that `react` is given."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Array

from .._assembly.validator import Validator
from .._chain.chain import Chain
from .._geometry.lattice import site_array
from .._geometry.tensor import as_device_array
from .._support.checks import one_of, real_array
from .._support.tracing import array_module, inspectable
from .._support.types import Values
from .functions import checked_function
from .reaction import Reaction, StateFunction

_CONSTANT = {"motility": "scale", "potential": "potential"}


def checked_functions(
    kind: str, given: Mapping[str, StateFunction] | None, chains: Mapping[str, Chain]
) -> dict[str, StateFunction]:
    """`kind` is "motility" or "potential"."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f"{kind} must be a dict by species, such as {{'A': lambda u, t: u['A']}}.")
    checked = {}
    for name, function in (given or {}).items():
        chain = chains[one_of(name, f"Each species in {kind}=", chains, cutoff=0)]
        if not callable(function):
            raise ValueError(
                f"The {kind} of {name} must be a function `f(densities, time)`. For a fixed one, "
                f"use discretize({_CONSTANT[kind]}=)."
            )
        if not len(chain.transitions.moving):
            raise ValueError(f"{name} does not move, so it takes no {kind}. Give it a chain.")
        problem = chain.problem
        myopic = problem.form == "myopic" and problem.tensor.ndim > 2
        if (
            kind == "motility"
            and problem.drift is not None
            and (myopic or chain.transitions.dirichlet is not None)
        ):
            raise ValueError(
                f"The motility of {name} scales its tensor but not its drift, and cannot tell them "
                "apart in the myopic form or at an absorbing or Fixed wall. Use form='fick', and "
                "'outflow', Flux or Robin walls."
            )
        checked[name] = checked_function(function, f"The {kind} of {name}", chains)
    return checked


def checked_capacity(
    capacity: Values | None, chains: Mapping[str, Chain], validator: Validator
) -> Array | None:
    if capacity is None:
        return None
    problem, values = next(iter(chains.values())).problem, real_array(capacity, "capacity")
    if values.ndim:
        values = site_array(problem.lattice, values, "capacity", problem.periodic)
        masks = [chain.problem.mask for chain in chains.values()]
        if all(mask is not None for mask in masks):
            xp = array_module(values, masks)
            values = xp.where(xp.stack(masks).any(axis=0), values, 0)
    known = inspectable(values)
    valid = ((known >= 0) & (known < np.inf)).all() & (known > 0).any()
    message = "capacity must be a finite density, never negative, and positive somewhere."
    return as_device_array(validator.require(values, valid, message))


def checked_occupants(
    occupants: Iterable[str] | None,
    capacity: Array | None,
    chains: Mapping[str, Chain],
    reactions: Sequence[Reaction],
) -> tuple[str, ...]:
    if capacity is None:
        if occupants is not None:
            raise ValueError("occupants= names the species that share capacity=. Pass that too.")
        return ()
    given = (
        chains if occupants is None else [occupants] if isinstance(occupants, str) else occupants
    )
    named = {one_of(name, "Each of the occupants", chains, cutoff=0) for name in given}
    if not named:
        raise ValueError("occupants= is empty. Name a species, or leave out capacity=.")
    for reaction in reactions:
        gain = sum(reaction.products.get(n, 0) - reaction.reactants.get(n, 0) for n in named)
        if gain > 1:
            raise ValueError(
                f"{reaction.equation!r} adds {gain} particles at once, and with capacity= only one "
                "can be placed. Split it up, or leave what takes no room out of occupants=."
            )
    return tuple(name for name in chains if name in named)
