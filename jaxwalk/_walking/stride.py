"""Choosing whether to leap, and how far."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._chain.chain import Chain
from .._chain.stencil import density_stencil
from .._interactions.faults import MOST_PARTICLES
from .._model.model import Model
from .._sampling.alias import WIDEST
from .._solving.choice import METHODS
from .._support.checks import one_of, whole_number
from .._support.memory import available_memory, require_memory
from .costs import BYTES_PER_ENTRY, LeapCosts, TableCost, stepping_cost
from .rows import accumulated

# Of the tables that a choice may ask for. Building them takes twice that.
_BUDGET = 2**30
_SHORT_STRIDES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 512, 1024, 4096)
# Particles are counted into cells again after this many leaps, or after this many draws.
_MOST_LEAPS, _MOST_DRAWS = 32, 2**26


class Workload(NamedTuple):
    """What a walk is to do, as far as its cost goes."""

    stops: np.ndarray
    replicates: int
    particles: int  # at the start of the first leg
    occupied: np.ndarray  # by site: the most that any replicate may start with
    density_of_one: np.ndarray  # by cell


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """With no strides, it steps."""

    step_cost: float  # nanoseconds of one core, for each step of a replicate
    building: float = 0
    tables: dict[int, TableCost] = dataclasses.field(default_factory=dict)  # by falling stride
    stride: int = 1
    leaps: int = 1  # between two countings
    particles: float = 0  # about the most that a replicate holds
    only_from: np.ndarray | None = None  # the cells that need a row, if not all
    costs: LeapCosts | None = None

    @property
    def method(self) -> str:
        return "leap" if self.tables else "step"

    @property
    def grain(self) -> int:
        """A walk may pause only after a multiple of these steps from a saved time."""
        return self.stride * self.leaps

    def cost(self, steps: int, replicates: int) -> float:
        return self.building + self.step_cost * steps * replicates


def plan_walk(model: Model, workload: Workload | None, method: str, stride: int | None) -> Plan:
    """`workload` is None where it is traced."""
    chains = model.chains
    stepping = Plan(stepping_cost(chains, len(model.reactions)))
    if one_of(method, "method", METHODS) == "step":
        if stride is not None:
            raise ValueError("stride= is the length of a leap. Pass method='leap' with it.")
        return stepping
    if not model.is_chain or workload is None:
        if method == "auto" and stride is None:
            return stepping
        raise ValueError(
            "method='leap' builds its tables on the host, so the chain, start and times "
            "cannot be traced; the key can. Use 'step' or 'auto', or walk outside jit and vmap."
            if model.is_chain
            else "method='leap' cannot skip the steps between reactions. Use 'step' or 'auto'."
        )
    if np.isnan(np.asarray(chains[0].transitions.moving)[0, 0]):
        return stepping
    planner, steps = _Planner(chains[0], workload), int(workload.stops[-1])
    if stride is not None:
        return planner.checked(planner.at(whole_number(stride, "stride")))
    plans = [plan for plan in map(planner.at, planner.candidates()) if planner.affords(plan)]
    plans = [*plans, stepping] if method == "auto" else plans or [planner.checked(planner.at(1))]
    return min(plans, key=lambda plan: plan.cost(steps, workload.replicates))


class _Planner:
    def __init__(self, chain: Chain, workload: Workload) -> None:
        transitions, self._workload = chain.transitions, workload
        self._costs, self._ndim = LeapCosts(chain), chain.lattice.ndim
        gaps = np.diff(workload.stops, prepend=0)
        self._gaps = gaps[gaps > 0] if gaps.any() else np.ones(1, int)
        self._occupied = np.unique(np.asarray(transitions.cells.of_site)[workload.occupied > 0])
        self._particles, self._born = float(workload.occupied.sum(dtype=float)), 0.0
        if transitions.births is not None:
            self._born = float(
                (np.asarray(transitions.births, float) / workload.density_of_one).sum()
            )
            built_up = accumulated(density_stencil(transitions), int(workload.stops[-1]))
            self._particles += 0.7 * float(
                (np.asarray(built_up, float) / workload.density_of_one).sum()
            )

    def candidates(self) -> list[int]:
        shortest, usual, longest = np.percentile(self._gaps, (0, 50, 100), method="lower").tolist()
        parts = {gap // part for gap in (shortest, usual, longest) for part in (1, 2, 3, 4, 8)}
        return sorted(stride for stride in {*_SHORT_STRIDES, *parts} if 0 < stride <= longest)

    def at(self, stride: int) -> Plan:
        """What a stride leaves of a gap is crossed by a short one, and then by single steps."""
        stride, left, taken = min(stride, int(self._gaps.max())), self._gaps, {}
        for length in (stride, 2 if self._ndim == 3 else 8, 1):
            if left.max() >= length * (1 if length in (1, stride) else 2):
                taken[length], left = left // length, left % length
        once = sum(leaps.sum() for leaps in taken.values()) == 1
        only_from = self._occupied if once else None
        tables = {m: self._costs.table(m, len(self._occupied) if once else None) for m in taken}
        # It must not depend on anything that differs between runs of one replicate.
        leaps = (
            1
            if self._born
            else int(np.clip(_MOST_DRAWS // max(self._workload.particles, 1), 1, _MOST_LEAPS))
        )
        each = self._costs.listing(self._particles) + bool(self._born) * 6 * self._costs.host.count
        walking = sum(
            self._particles * tables[m].of_draw() * counts.sum()
            + each * np.ceil(counts / leaps).sum()
            for m, counts in taken.items()
        )
        building = sum(table.building for table in tables.values())
        return Plan(
            walking / self._gaps.sum(),
            building,
            tables,
            stride,
            leaps,
            self._particles,
            only_from,
            self._costs,
        )

    def affords(self, plan: Plan) -> bool:
        narrow = all(
            table.width <= 0.7 * WIDEST or self._costs.host.count < WIDEST
            for table in plan.tables.values()
        )
        roomy = _bytes(plan) <= min(_BUDGET, available_memory() / 6)
        return narrow and roomy and self._born * plan.stride < MOST_PARTICLES / 4

    def checked(self, plan: Plan) -> Plan:
        fix = "Use a shorter stride, or leave it to be chosen."
        require_memory(2.5 * _bytes(plan), f"The table for stride={plan.stride}", fix)
        if _bytes(plan) > BYTES_PER_ENTRY * 2**28:
            raise ValueError(
                f"The table for stride={plan.stride} is past the limit of 2**28 entries. {fix}"
            )
        if self._born * plan.stride > MOST_PARTICLES:
            raise ValueError(
                f"More particles are born in a stride of {plan.stride} than a count holds: an "
                f"overflow. Raise particle_mass, or shorten the stride."
            )
        return plan


def _bytes(plan: Plan) -> float:
    return BYTES_PER_ENTRY * sum(table.entries for table in plan.tables.values())
