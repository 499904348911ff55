"""Species that move by their own chains and react."""

import dataclasses

import equinox as eqx
from jaxtyping import Array, Float

from .._chain.chain import Chain
from .._chain.problem import Problem
from .._geometry.lattice import Lattice
from .reaction import Reaction, StateFunction


class System(eqx.Module):
    """A chain for each species, on common steps, and the reactions between them. See `react`.

    Unless `steps_given`, `walk` takes more steps if its start needs them. A result's
    `problem.steps` is the count that it took.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    chains: tuple[Chain, ...]
    reactions: tuple[Reaction, ...]
    steps_given: bool = eqx.field(static=True)
    order: int | None = eqx.field(static=True, default=None)
    breaks: tuple[float, ...] | None = eqx.field(static=True, default=None)
    motility: dict[str, StateFunction] = eqx.field(default_factory=dict)
    potential: dict[str, StateFunction] = eqx.field(default_factory=dict)
    capacity: Float[Array, "..."] | None = None
    occupants: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def species(self) -> dict[str, Chain]:
        """Each species' chain. One that does not move has a zero tensor."""
        return dict(zip(self.names, self.chains, strict=True))

    @property
    def problem(self) -> Problem:
        """The first species' problem, whose lattice, duration and steps all share."""
        return self.chains[0].problem

    @property
    def lattice(self) -> Lattice:
        """The lattice that all species move on."""
        return self.problem.lattice

    @property
    def steps(self) -> int:
        """The number of steps in the whole run."""
        return self.problem.steps

    @property
    def time_step(self) -> float:
        """The duration of one step."""
        return self.problem.time_step

    @property
    def times(self) -> Float[Array, " steps+1"]:
        """The time after each step, from zero: `(steps + 1,)`."""
        return self.chains[0].times

    @property
    def reaction_order(self) -> int:
        """The order of accuracy of a reaction step: `order`, or its default."""
        return self.order or (1 if self.steps_given or self.occupants else 2)

    def __repr__(self) -> str:
        equations = [reaction.equation for reaction in self.reactions]
        kinds = {
            "motility": self.motility,
            "potential": self.potential,
            "occupants": self.occupants,
        }
        movement = "".join(f"{kind}={list(names)}, " for kind, names in kinds.items() if names)
        return (
            f"System({self.lattice}, {list(self.names)}, {equations}, {movement}steps={self.steps})"
        )


def has_transport(system: System) -> bool:
    """Whether any move depends on the densities or the time."""
    return bool(system.motility or system.potential or system.occupants)


def functions_of(system: System) -> list[StateFunction]:
    rates = [reaction.rate for reaction in system.reactions if callable(reaction.rate)]
    return [
        *rates,
        *(each[name] for each in (system.motility, system.potential) for name in sorted(each)),
    ]


def gives_nan(model: Chain | System) -> bool:
    """Whether a run that goes wrong is to give NaN rather than an error."""
    chains = model.chains if isinstance(model, System) else (model,)
    return any(chain.problem.invalid == "nan" for chain in chains)


def on_steps(chain: Chain, steps: int) -> Chain:
    if steps == chain.steps:
        return chain
    problem = dataclasses.replace(chain.problem, steps=steps)
    return Chain(problem, chain.transitions.divided(max(steps, 1) / max(chain.steps, 1)))
