"""What `solve` and `walk` return for a reacting system."""

import dataclasses
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._chain.problem import Problem
from .._geometry.lattice import Lattice
from .._interactions.reaction import Reaction
from .._interactions.system import System
from .._model.model import Model
from .._support.checks import one_of
from .base import AbstractSaved
from .dataset import SHARED_ATTRIBUTES, add_arrays, add_observed, site_dimensions
from .ensemble import Ensemble
from .solution import Solution

if TYPE_CHECKING:
    import xarray

LISTS_OF_SPECIES = ("occupants", "motility", "potential")
Member = TypeVar("Member", Solution, Ensemble)


class SystemResult(AbstractSaved):
    """`result[name]` is that species' `Solution` or `Ensemble`.

    Attributes:
        names: the species.
        reactions: those of the system. A rate that was a function is None.
        observed: what `observe` returned, with a leading axis T, after R for a walk; or None.
        order: that of the reaction steps, 1 or 2; None in continuous time.
        capacity, occupants: those of the system.
        motility, potential: the species that had one.
        units: those given to `save`, for a result that was loaded.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    members: tuple[Solution | Ensemble, ...]
    reactions: tuple[Reaction, ...]
    observed: PyTree
    units: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    order: int | None = eqx.field(static=True, default=None)
    capacity: Float[Array, "..."] | None = None
    occupants: tuple[str, ...] = eqx.field(static=True, default=())
    motility: tuple[str, ...] = eqx.field(static=True, default=())
    potential: tuple[str, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(
        cls, system: System, members: Iterable[Solution | Ensemble], observed: PyTree
    ) -> "SystemResult":
        """The result of a system, without its rate functions, which no file could hold."""
        kept = (Reaction(r.equation, None) if callable(r.rate) else r for r in system.reactions)
        members = tuple(members)
        order = None if getattr(members[0], "tolerance", None) else system.reaction_order
        return cls(
            names=system.names,
            members=members,
            reactions=tuple(kept),
            observed=observed,
            order=order,
            capacity=system.capacity,
            occupants=system.occupants,
            motility=tuple(sorted(system.motility)),
            potential=tuple(sorted(system.potential)),
        )

    @property
    def problem(self) -> Problem:
        """The first species' problem, whose lattice, duration and steps all share."""
        return self.members[0].problem

    @property
    def lattice(self) -> Lattice:
        """The lattice that the result lies on."""
        return self.problem.lattice

    @property
    def times(self) -> Float[Array, " T"]:
        """The times reached, `(T,)`."""
        return self.members[0].times

    def __getitem__(self, name: str) -> PyTree:
        return self.members[self.names.index(one_of(name, "The species", self.names, cutoff=0))]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def items(self) -> list[tuple[str, Solution | Ensemble]]:
        """Each species' name with its result."""
        return list(zip(self.names, self.members, strict=True))

    def __repr__(self) -> str:
        first = self.members[0]
        kind = f"{first.replicates} walks" if isinstance(first, Ensemble) else "solved"
        times = np.shape(self.times)[-1]
        return f"SystemResult({list(self.names)}, {kind}, {self.lattice}, {times} times)"

    def _dataset(self) -> "xarray.Dataset":
        """Each species' variables and attributes are named after it: "A.density"."""
        parts = {name: member._dataset() for name, member in self.items()}
        first = parts[self.names[0]]
        dataset = first.coords.to_dataset()
        dataset.attrs = {key: first.attrs[key] for key in SHARED_ATTRIBUTES}
        for name, part in parts.items():
            dataset.update({f"{name}.{key}": array.variable for key, array in part.items()})
            own = part.attrs.keys() - set(SHARED_ATTRIBUTES)
            dataset.attrs.update({f"{name}.{key}": part.attrs[key] for key in sorted(own)})
        rates = {f"rate_{index}": reaction.rate for index, reaction in enumerate(self.reactions)}
        for name, values in (rates | {"capacity": self.capacity}).items():
            space = site_dimensions(self.lattice)[: getattr(values, "ndim", 0)]
            add_arrays(dataset, **{name: (space, values)})
        listed = {key: getattr(self, key) for key in LISTS_OF_SPECIES}
        dataset.attrs.update({key: json.dumps(names) for key, names in listed.items() if names})
        walked = isinstance(self.members[0], Ensemble)
        add_observed(dataset, self.observed, ("replicate", "time") if walked else ("time",))
        equations = [reaction.equation for reaction in self.reactions]
        dataset.attrs.update(
            result="SystemResult", species=json.dumps(self.names), reactions=json.dumps(equations)
        )
        dataset.attrs.update({"order": self.order} if self.order else {})
        return dataset


def result_of(model: Model, members: Sequence[Member], observed: PyTree) -> Member | SystemResult:
    """What a public function returns, from each species' own result."""
    if model.is_chain:
        return dataclasses.replace(members[0], observed=observed)
    return SystemResult.of(model, members, observed)
