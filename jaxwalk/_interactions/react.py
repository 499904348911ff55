"""From chains and reactions to a system."""

import dataclasses
from collections.abc import Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._assembly.validator import Validator
from .._chain.cells import Cells
from .._chain.chain import Chain
from .._chain.routes import Shifts, Table
from .._chain.steps import reaction_steps, round_steps, transport_steps
from .._chain.transitions import Transitions
from .._domain.domain import Domain
from .._geometry.lattice import grid_of, site_array
from .._geometry.tensor import as_device_array
from .._support.checks import float_dtype, one_of, real_array, warn, whole_number
from .._support.tracing import array_module, is_traced, on_host
from .._support.types import Values
from .functions import checked_function
from .movement import checked_capacity, checked_functions, checked_occupants
from .reaction import Reaction, StateFunction, is_species_name
from .system import System, gives_nan, on_steps


def react(
    species: Mapping[str, Chain | None],
    reactions: Iterable[Reaction] = (),
    *,
    steps: int | None = None,
    order: int | None = None,
    breaks: Values | None = None,
    motility: Mapping[str, StateFunction] | None = None,
    potential: Mapping[str, StateFunction] | None = None,
    capacity: Values | None = None,
    occupants: Iterable[str] | None = None,
) -> System:
    """A reaction-diffusion model: species that each move by their own chain, and interact.

    Args:
        species: a chain for each name, all on one lattice and duration; or None for a species
            that does not move. A reaction runs only where all its species are inside their masks.
        steps: by default `walk` finds enough for the error of its mean and variance, from its
            start. Give it to walk where rates or starts are traced by `jit` or `vmap`.
        order: of the reaction step: 1 for forward Euler, or 2 for the midpoint rule. By default 1
            where `steps` or `capacity` is given, and else 2.
        breaks: the times at which a rate jumps, such as the start and end of each dose. No step
            of `solve` in continuous time crosses one, and a fixed step is averaged across them.
        motility: by species, a JAX function `f(densities, time)` that multiplies its tensor, for
            nonlinear or time-dependent diffusion. It is never negative.
        potential: by species, such a function that is added to its potential, in units of kT.
            Chemotaxis up the gradient of C is `lambda u, t: -chi * u["C"]`.
        capacity: the density that the species together cannot pass, a number or a site array. Moves
            and births fail in proportion to how full their destination is (volume exclusion).
        occupants: the species that take up that room. By default, all.
    """
    chains = _checked_species(species)
    names, first = tuple(species), next(iter(chains.values()))
    validator = Validator("nan" if any(map(gives_nan, chains.values())) else "raise")
    chains = _on_common_cells(chains)
    still = _standing_still(list(chains.values()))
    chains = {name: chains.get(name, still) for name in names}
    reactions = [reactions] if isinstance(reactions, Reaction) else list(reactions)
    reactions = tuple(_resolved(reaction, chains, validator) for reaction in reactions)
    common, order = steps, None if order is None else whole_number(order, "order", 1, 2)
    motilities = checked_functions("motility", motility, chains)
    potentials = checked_functions("potential", potential, chains)
    room = checked_capacity(capacity, chains, validator)
    occupying = checked_occupants(occupants, room, chains, reactions)
    if occupying and order == 2:
        raise ValueError("With capacity=, a step is of first order. Leave out order=2.")
    if common is None:
        # With one chain in continuous time, all are.
        common = all(c.steps for c in chains.values()) * max(c.steps for c in chains.values())
        if (reactions or motility or potential or occupying) and common:
            events = first_order_rate(names, reactions) * first.problem.duration
            accurate = reaction_steps(events, 1 if occupying else order or 2).number
            common = transport_steps(common, np.inf).number if occupying else common
            common = max(common, round_steps(max(common, accurate)))
    else:
        common = whole_number(common, "steps")
    timed = [_retimed(name, chain, common, validator) for name, chain in chains.items()]
    jumps = None if breaks is None else _checked_breaks(breaks, first.problem.duration)
    return System(
        names,
        tuple(timed),
        reactions,
        steps is not None,
        order,
        jumps,
        motilities,
        potentials,
        room,
        occupying,
    )


def _checked_breaks(breaks: Values, duration: float) -> tuple[float, ...]:
    """Those within the run, in order."""
    times = on_host(real_array(breaks, "breaks"))
    if times is None:
        raise ValueError(
            "breaks cannot be traced. List them as numbers, or leave them to be found."
        )
    if not np.isfinite(times).all():
        raise ValueError("breaks has NaN or infinite times. List the times at which a rate jumps.")
    return tuple(np.unique(times[(times > 0) & (times < duration)]).tolist())


def _checked_species(species: object) -> dict[str, Chain]:
    """Those that move."""
    if not isinstance(species, Mapping):
        raise ValueError("species must be a dict from names to chains, such as {'A': chain}.")
    for name, chain in species.items():
        if not is_species_name(name):
            raise ValueError(
                f"A species' name is letters, digits and underscores, not beginning with a digit. "
                f"{name!r} could not stand in an equation."
            )
        if not isinstance(chain, Chain | None):
            raise ValueError(
                f"{name} needs a Chain from discretize, or None, not {type(chain).__name__}."
            )
    chains = {name: chain for name, chain in species.items() if chain is not None}
    if not chains:
        raise ValueError(
            "At least one species needs a chain, which gives the lattice and duration."
        )
    first, *others = chains
    for name in others:
        for shared in ("lattice", "duration", "periodic"):
            one, other = (getattr(chains[each].problem, shared) for each in (first, name))
            if one != other:
                what = "periodic axes" if shared == "periodic" else shared
                raise ValueError(
                    f"{first} and {name} differ in their {what}: {one} and {other}. Give all "
                    "species the same."
                )
    return chains


def _on_common_cells(chains: dict[str, Chain]) -> dict[str, Chain]:
    """With different masks, every site is a cell for all."""
    masks: list = [chain.problem.mask for chain in chains.values()]
    if all(m is masks[0] or (not is_traced(masks) and np.array_equal(m, masks[0])) for m in masks):
        return chains
    problem = next(iter(chains.values())).problem
    cells = Domain(grid_of(problem.lattice), problem.boundary, None).cells()
    return {name: Chain(c.problem, _spread_out(c.transitions, cells)) for name, c in chains.items()}


def _spread_out(transitions: Transitions, cells: Cells) -> Transitions:
    own, routes = transitions.cells, transitions.routes
    if own.count == cells.count:
        return transitions
    assert isinstance(routes, Table)
    places = own.pick(cells.of_site)

    def spread(values: Array | None) -> Array | None:
        if values is None or values.shape[-1] != own.count:
            return values
        return (
            jnp.zeros((*values.shape[:-1], cells.count), values.dtype).at[..., places].set(values)
        )

    unused = jnp.arange(len(routes.back) * cells.count, dtype=jnp.int32).reshape(-1, cells.count)
    back = unused.at[:, places].set(routes.back // own.count * cells.count + places[routes.targets])
    by_cell = (getattr(transitions, n) for n in ("moving", "absorbing", "births", "held", "moves"))
    arrays: list = list(map(spread, by_cell))
    table = Table.of(back)
    return Transitions(
        cells,
        table,
        *arrays,
        balanced=transitions.balanced,
        dirichlet=spread(transitions.dirichlet),
    )


def _standing_still(moving: list[Chain]) -> Chain:
    """A chain without moves, wherever any other species can be."""
    problem, cells = moving[0].problem, moving[0].transitions.cells
    masks: list = [chain.problem.mask for chain in moving]
    with jax.ensure_compile_time_eval():
        mask = None if any(m is None for m in masks) else jnp.stack(masks).any(axis=0)
    problem = type(problem)(
        problem.lattice,
        as_device_array(np.zeros((problem.lattice.ndim,) * 2)),
        mask,
        problem.duration,
        1,
        "none",
        "fick",
        tuple(("periodic" if wraps else "no-flux",) * 2 for wraps in problem.periodic),  # type: ignore[arg-type]
        True,
        None,
    )
    none = as_device_array(np.zeros((0, cells.count)))
    return Chain(problem, Transitions(cells, Shifts(()), none, None, balanced=True))


def _resolved(reaction: object, chains: dict[str, Chain], validator: Validator) -> Reaction:
    if not isinstance(reaction, Reaction):
        raise ValueError(f"Each reaction must be a Reaction(equation, rate), not {reaction!r}.")
    involved = list(reaction.reactants | reaction.products)
    for name in involved:
        one_of(name, f"Each species in {reaction.equation!r}", chains, cutoff=0)
    problem = chains[involved[0]].problem
    masks = [mask for each in involved if (mask := chains[each].problem.mask) is not None]
    if len(masks) > 1 and (known := on_host(masks)) and not np.all(known, axis=0).any():
        warn(
            f"{reaction.equation!r} never happens: no site is inside the masks of all its species. "
            "Let the masks overlap where they are to react."
        )
    rate = reaction.rate
    name = f"The rate of {reaction.equation!r}"
    if rate is None:
        raise ValueError(f"{name} is None. A result does not keep a function: give it again.")
    if callable(rate):
        return Reaction(reaction.equation, checked_function(rate, name, chains))
    if rate.ndim:
        rate = site_array(problem.lattice, rate, name, problem.periodic)
        for mask in masks:
            rate = array_module(rate, mask).where(mask, rate, 0)
    known = on_host(rate)
    values = rate if known is None else known
    fix = "For a loss, write a reaction of its own, such as 'A ->'."
    rate = validator.require(
        rate, (values >= 0) & (values < np.inf), f"{name} is negative, NaN or infinite. {fix}"
    )
    limits = np.finfo(float_dtype())
    if known is not None and (0 < known.max() < limits.tiny or limits.max < known.max() < np.inf):
        raise ValueError(f"{name} is outside the range of {limits.dtype}. Change the units.")
    return eqx.tree_at(lambda r: r.rate, reaction, as_device_array(rate))


def first_order_rate(names: tuple[str, ...], reactions: tuple[Reaction, ...]) -> float:
    """The fastest relative loss or growth of a species that is known without a start."""
    totals: dict[tuple[str, bool], np.ndarray | float] = {
        (name, grows): 0.0 for name in names for grows in (False, True)
    }
    for reaction in reactions:
        rate = None if callable(reaction.rate) else on_host(reaction.rate)
        if rate is not None and sum(reaction.reactants.values()) == 1:
            (name,) = reaction.reactants
            change = reaction.products.get(name, 0) - 1
            totals[name, change > 0] += abs(change) * np.nan_to_num(rate, posinf=0)
    return float(max(map(np.max, totals.values())))


def _retimed(name: str, chain: Chain, steps: int, validator: Validator) -> Chain:
    with jax.ensure_compile_time_eval():
        timed = on_steps(chain, steps)
        transitions = timed.transitions
        if steps and not 0 < chain.steps <= steps:
            leaving = transitions.leaving() - jnp.minimum(transitions.moving, 0).sum(axis=0)
            fix = f"Use steps={chain.steps} or more." if chain.steps else "See steps_for."
            message = f"steps={steps} is too few for {name} to move. {fix}"
            moving = validator.require(transitions.moving, leaving <= 1 + 1e-6, message)
            transitions = dataclasses.replace(transitions, moving=moving)
        return Chain(timed.problem, validator.nan_if_invalid(transitions))
