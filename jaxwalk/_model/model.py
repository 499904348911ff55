"""What the public functions make of a chain or a system, before anything else."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import TypeVar

import equinox as eqx
import jax

from .._chain.chain import Chain, walkable
from .._chain.routes import Table
from .._chain.transitions import Transitions
from .._interactions.kinetics import Kinetics
from .._interactions.pulses import Forcing
from .._interactions.system import System, has_transport, on_steps
from .._interactions.transport import Transport
from .._support.compile import WORTH_SPLITTING
from .._support.progress import Meter

T = TypeVar("T")

_NAMELESS = ("",)


class Dynamics(eqx.Module):
    """All that compiled code sees of a model. It holds no count of steps, so it serves any."""

    names: tuple[str, ...] = eqx.field(static=True)
    species: tuple[Transitions, ...]
    kinetics: Kinetics | None
    transport: Transport | None  # it has the moves that `species` then lack
    forcing: Forcing | None
    meter: Meter | None = None

    def packed(self, by_species: Iterable[T]) -> T | dict[str, T]:
        return packed(self.names, by_species)


class Model(System):
    """A chain is the model of one nameless species with no interactions."""

    @classmethod
    def of(cls, given: Chain | System) -> "Model":
        if isinstance(given, Chain):
            return cls(_NAMELESS, (given,), (), steps_given=True)
        if not isinstance(given, System):
            raise ValueError(
                f"Expected a Chain or a System, not {type(given).__name__}. Make one with "
                "discretize, or with react."
            )
        return cls(*(getattr(given, field.name) for field in dataclasses.fields(System)))

    @property
    def is_chain(self) -> bool:
        return self.names == _NAMELESS

    @property
    def interacts(self) -> bool:
        return bool(self.reactions) or has_transport(self)

    @property
    def can_gain(self) -> bool:
        """Whether a walk must count the particles that are added."""
        return not self.is_chain or self.chains[0].transitions.births is not None

    @property
    def worth_splitting(self) -> bool:
        """Whether a step of its densities is work enough for several threads."""
        return any(
            t.cells.count >= WORTH_SPLITTING or (isinstance(t.routes, Table) and t.routes.is_large)
            for t in (chain.transitions for chain in self.chains)
        )

    def dynamics(self, walking: bool = False) -> Dynamics:
        species = tuple(walkable(c) if walking else c.transitions for c in self.chains)
        transport = Transport.of(self) if has_transport(self) else None
        if transport is not None:
            species = tuple(itertools.starmap(transport.remaining, enumerate(species)))
        kinetics = Kinetics.of(self) if self.reactions else None
        return Dynamics(self.names, species, kinetics, transport, Forcing.of(self))

    def with_steps(self, steps: int) -> "Model":
        with jax.ensure_compile_time_eval():
            return dataclasses.replace(self, chains=tuple(on_steps(c, steps) for c in self.chains))


def packed(names: Sequence[str], by_species: Iterable[T]) -> T | dict[str, T]:
    """As users have them: a chain's alone, and a system's in a dict."""
    named = dict(zip(names, by_species, strict=True))
    return named.get("", named)
