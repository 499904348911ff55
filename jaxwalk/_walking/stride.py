"""Choosing whether to leap, and how far."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from .._chain.stencil import density_stencil
from .._geometry.tensor import as_device_array
from .._interactions.faults import MOST_PARTICLES
from .._interactions.kinetics import Kinetics
from .._interactions.system import has_transport
from .._model.model import Model
from .._sampling.alias import WIDEST
from .._solving.choice import METHODS
from .._support.checks import one_of, whole_number
from .._support.memory import available_memory, require_memory
from .costs import BYTES_PER_ENTRY, LeapCosts, TableCost, TurnCosts, stepping_cost
from .rows import accumulated

# Of the tables that a choice may ask for. Building them takes twice that.
_BUDGET = 2**30
_SHORT_STRIDES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 512, 1024, 4096)
# Particles are counted into cells again after this many leaps, or after this many draws.
_MOST_LEAPS, _MOST_DRAWS = 32, 2**26
# Of the particles that leap among reactions, in all and for each cell: the sums must fit 32 bits.
_MOST_POOLED, _MOST_A_CELL = 2**28, 256
# A population that can grow is taken to average at most this many times its start. Yet its cost is
# reckoned as at least this part of stepping's, lest it go long without a pause.
_GROWTH, _LEAST_PART = 30, 1 / 64
# Particles that share a site stay together for a whole reaction step, where steps would part them.
# That shifts rates by about the chance that a pair reacts in the added time, which is kept to this.
_PAIR_CHANCE = 0.01


class Workload(NamedTuple):
    """What a walk is to do, as far as its cost goes."""

    stops: np.ndarray
    replicates: int
    particles: np.ndarray  # by species, at the start of the first leg
    occupied: np.ndarray  # by species and site: the most that any replicate may start with
    density_of_one: np.ndarray  # by cell
    moves_per_reaction_step: int


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """With no strides, it steps."""

    step_cost: float  # nanoseconds of one core, for each step of a replicate
    building: float = 0
    strides: tuple[int, ...] = ()  # falling
    tables: tuple[TableCost, ...] = ()  # by species, and then by stride
    leaps: int = 1  # in a run, at whose end the walk can pause
    particles: float = 0  # about the most that a replicate holds
    only_from: np.ndarray | None = None  # the cells that need a row, if not all
    # A system's replicate that has more moving particles than this steps to its next reactions.
    most_particles: int = 0
    pooled: bool = False  # whether a batch's replicates are worked on together

    @property
    def method(self) -> str:
        return "leap" if self.strides else "step"

    @property
    def stride(self) -> int:
        return max(self.strides, default=1)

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
    chosen = method == "auto" and stride is None
    # A system on given steps keeps the counts that it has always had.
    must_step = (
        workload is None or has_transport(model) or (model.steps_given and not model.is_chain)
    )
    if chosen and must_step:
        return stepping
    if has_transport(model):
        raise ValueError(
            "method='leap' needs particles that move independently, and with motility=, potential= "
            "or capacity= they do not. Use 'step' or 'auto'."
        )
    if workload is None:
        raise ValueError(
            "method='leap' builds its tables on the host, so the chain, start and times "
            "cannot be traced; the key can. Use 'step' or 'auto', or walk outside jit and vmap."
        )
    if any(np.isnan(np.asarray(chain.transitions.moving)[:1, 0]).any() for chain in chains):
        return stepping
    planner, steps = _Planner(model, workload), int(workload.stops[-1])
    if stride is not None:
        return planner.checked(planner.at(whole_number(stride, "stride")))
    plans = [plan for plan in map(planner.at, planner.candidates()) if planner.affords(plan)]
    plans = [*plans, stepping] if chosen else plans or [planner.checked(planner.at(1))]
    return min(plans, key=lambda plan: plan.cost(steps, workload.replicates))


class _Planner:
    def __init__(self, model: Model, workload: Workload) -> None:
        self._model, self._workload = model, workload
        self._costs = list(map(LeapCosts, model.chains))
        gaps = np.diff(workload.stops, prepend=0)
        self._gaps = gaps[gaps > 0] if gaps.any() else np.ones(1, int)
        self._longest = int(self._gaps.max())
        if model.reactions:
            self._longest = min(self._longest, workload.moves_per_reaction_step)
            pair = _pair_chance(model, float(workload.density_of_one.min()))
            if pair * (self._longest - 1) > _PAIR_CHANCE:
                self._longest = 1 + int(_PAIR_CHANCE / pair)
        cells = model.chains[0].transitions.cells
        self._cells = cells.count
        self._occupied = np.unique(np.asarray(cells.of_site)[workload.occupied[0] > 0])
        self._particles = np.array([each.sum(dtype=float) for each in workload.occupied])
        self._born = 0.0  # in a step, of the species that has most
        for species, chain in enumerate(model.chains):
            if (births := chain.transitions.births) is not None:
                built_up = accumulated(density_stencil(chain.transitions), int(workload.stops[-1]))
                born, left = (
                    float((np.asarray(each, float) / workload.density_of_one).sum())
                    for each in (births, built_up)
                )
                self._born = max(self._born, born)
                self._particles[species] += 0.7 * left

    def candidates(self) -> list[int]:
        gaps = np.percentile(self._gaps, (0, 50, 100), method="lower").tolist()
        parts = {gap // part for gap in (*gaps, self._longest) for part in (1, 2, 3, 4, 8)}
        return sorted(stride for stride in {*_SHORT_STRIDES, *parts} if 0 < stride <= self._longest)

    def at(self, stride: int) -> Plan:
        """What a stride leaves of a gap is crossed by a short one, and then by single steps."""
        stride, left, taken = min(stride, int(self._gaps.max())), self._gaps, {}
        for length in (stride, 2 if self._model.lattice.ndim == 3 else 8, 1):
            if left.max() >= length * (1 if length in (1, stride) else 2):
                taken[length], left = left // length, left % length
        return self._of_chain(taken) if self._model.is_chain else self._of_system(taken)

    def _of_chain(self, taken: dict[int, np.ndarray]) -> Plan:
        """`taken` has the leaps of each stride, gap by gap."""
        (costs,), (particles,) = self._costs, self._particles
        once = sum(leaps.sum() for leaps in taken.values()) == 1
        tables = tuple(costs.table(m, len(self._occupied) if once else None) for m in taken)
        leaps = 1 if self._born else _leaps_in_a_run(int(self._workload.particles[0]))
        each = costs.listing(particles) + bool(self._born) * 6 * self._cells
        walking = sum(
            particles * table.of_draw() * counts.sum() + each * np.ceil(counts / leaps).sum()
            for table, counts in zip(tables, taken.values(), strict=True)
        )
        times = walking / self._gaps.sum(), sum(table.building for table in tables)
        return Plan(
            *times, tuple(taken), tables, leaps, particles, self._occupied if once else None
        )

    def _of_system(self, taken: dict[int, np.ndarray]) -> Plan:
        model, stride = self._model, max(taken)
        tables = tuple(costs.table(m) for costs in self._costs for m in taken)
        draw = max(table.of_draw() for table in tables)
        turns = {m: TurnCosts(model, m, draw) for m in taken}
        most = int(min(turns[stride].most_particles, _MOST_POOLED, _MOST_A_CELL * self._cells))
        mobile = np.array([len(chain.transitions.moving) > 0 for chain in model.chains])
        grows = self._born > 0 or any(
            sum(r.products.values()) > sum(r.reactants.values()) for r in model.reactions
        )
        moving, still = (self._particles[which].sum() for which in (mobile, ~mobile))
        if self._workload.particles[mobile].sum(dtype=float) > most and (grows or not self._loses):
            tables, most, moving = (), 0, np.inf
        moving *= self._growth
        walking = sum(turns[m].of(moving, still) * n.sum() for m, n in taken.items())
        least = grows * _LEAST_PART * stepping_cost(model.chains)
        return Plan(
            least + walking / self._gaps.sum(),
            sum(table.building for table in tables),
            tuple(taken),
            tables,
            _leaps_in_a_run(self._cells * stride // 4),
            moving + still,
            most_particles=most,
            pooled=True,
        )

    @property
    def _loses(self) -> bool:
        return any(
            sum(r.products.values()) < sum(r.reactants.values()) for r in self._model.reactions
        )

    @property
    def _growth(self) -> float:
        """The mean over the run, if nothing checks it."""
        duration = self._model.time_step * int(self._workload.stops[-1])
        e_folds = duration * sum(
            float(np.asarray(r.rate).max()) * (sum(r.products.values()) - 1)
            for r in self._model.reactions
            if sum(r.reactants.values()) == 1 and not callable(r.rate)
        )
        return min(float(special.exprel(max(e_folds, 0))), _GROWTH)

    def affords(self, plan: Plan) -> bool:
        narrow = all(table.width <= 0.7 * WIDEST or self._cells < WIDEST for table in plan.tables)
        roomy = _bytes(plan) <= min(_BUDGET, available_memory() / 6)
        return narrow and roomy and self._born * plan.stride < MOST_PARTICLES / 4

    def checked(self, plan: Plan) -> Plan:
        fix = "Use a shorter stride, or leave it to be chosen."
        if plan.stride > self._longest:
            why = (
                "react was given steps=, so the reactions follow every step. Leave out steps="
                if self._model.steps_given
                else f"these reactions allow at most {self._longest}. Use that, or leave it out"
            )
            raise ValueError(f"stride={plan.stride} is too long between reaction steps: {why}.")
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


def _pair_chance(model: Model, density_of_one: float) -> float:
    """The most that one more particle on its site changes a particle's chances in a step."""
    kinetics = Kinetics.of(model)

    def chances(count: int) -> list[np.ndarray]:
        density = count * density_of_one
        everywhere = [as_device_array(np.full(kinetics.cells.count, density))] * len(model.chains)
        rates = kinetics.rates_at(everywhere, as_device_array(0))
        return [
            np.asarray(rate, float) * count ** max(order - 1, 0) * density_of_one ** (order - 1)
            for rate, order in zip(
                rates, (sum(r.takes) for r in kinetics.stoichiometries), strict=True
            )
        ]

    changes = sum(abs(two - one) for one, two in zip(chances(1), chances(2), strict=True))
    return float(np.nan_to_num(changes).max()) * model.time_step


def _bytes(plan: Plan) -> float:
    return BYTES_PER_ENTRY * sum(table.entries for table in plan.tables)


def _leaps_in_a_run(draws: int) -> int:
    """`draws` in a leap must not depend on anything that differs between runs of one replicate."""
    return int(np.clip(_MOST_DRAWS // max(draws, 1), 1, _MOST_LEAPS))
