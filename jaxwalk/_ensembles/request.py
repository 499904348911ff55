"""From the arguments of `walk` to a run that is ready to go."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._geometry.lattice import grid_of
from .._model.model import Model
from .._model.start import Start, starts_for
from .._results.ensemble import Ensemble
from .._results.observe import Observe, observed_shapes
from .._results.schedule import Schedule, schedule_for
from .._results.species import SystemResult
from .._solving.default_steps import walkable_steps
from .._support import wide
from .._support.checks import one_of, whole_number, without_derivative
from .._support.memory import require_memory, tree_bytes
from .._support.threads import outside_jit
from .._support.tracing import is_traced
from .._support.types import Scalar, Values
from .._walking.leaper import Leaper
from .._walking.room import checked_room, on_one_site
from .._walking.rounding import Release, release
from .._walking.stride import Plan, Workload, plan_walk
from .._walking.walker import Frames, Outputs, Walker
from .continuation import PreviousWalk, previous_walk
from .sums import BYTES_PER_SUM


class Options(NamedTuple):
    particles: Scalar | None = None
    particle_mass: Scalar | None = None
    replicates: int = 1
    times: Values | None = None
    keep: str = "counts"
    observe: Observe | None = None
    rounding: str = "nearest"


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """All that a walk's result depends on, but for its key and its method."""

    model: Model
    release: Release
    previous: PreviousWalk | None
    schedule: Schedule
    replicates: int
    moments: bool
    outputs: Outputs
    moves_per_reaction_step: int  # the most that accuracy allows
    steps_reason: str | None  # where the walk chose them

    @classmethod
    def checked(
        cls, model: Model, start: Start | Ensemble | SystemResult, options: Options
    ) -> "Request":
        message = (
            "The derivative through walk is zero, since its counts are whole numbers. "
            "Differentiate solve, which is the walk's mean."
        )
        amounts = options.particles, options.particle_mass
        if is_traced((model, start, amounts)):
            model, start, amounts = without_derivative((model, start, amounts), message)
        replicates, previous = whole_number(options.replicates, "replicates"), None
        if isinstance(start, Ensemble | SystemResult):
            previous = previous_walk(model, start, replicates, amounts, options.rounding)
            released = previous.release
            starts = previous.densities
            replicates = len(previous.counts[0])
        else:
            starts = starts_for(model, start)
            placed = [on_one_site(model, each) for each in starts] if model.occupants else starts
            released = release(model, placed, *amounts, options.rounding)
        if model.occupants:
            counts = previous.counts if previous else released.counts[:, None]
            counts = None if options.rounding == "random" else counts
            mass = checked_room(model, counts, released.particle_mass)
            released = released._replace(particle_mass=mass)
        model, between, reason = walkable_steps(model, starts, released.particle_mass)
        moments = one_of(options.keep, "keep", ("counts", "moments")) == "moments"
        outputs = Outputs(counts=moments or options.observe is None, observe=options.observe)
        schedule = schedule_for(model.problem, options.times)
        return cls(
            model, released, previous, schedule, replicates, moments, outputs, between, reason
        )

    @property
    def frame(self) -> Frames:
        """The shapes and types of what one replicate gives."""
        chains, observe = self.model.chains, self.outputs.observe

        def each(shape: tuple, dtype: type) -> tuple:
            return (jax.ShapeDtypeStruct(shape, dtype),) * len(chains)

        one = Frames(
            each(self.model.lattice.shape, np.int32) if self.outputs.counts else None,
            None if observe is None else observed_shapes(observe, self.model),
            each((), np.int32),
            each((wide.DIGITS,), np.uint32) if self.model.can_gain else None,
        )
        times = len(self.schedule.stops)
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((times, *leaf.shape), leaf.dtype), one
        )

    @property
    def result_bytes(self) -> int:
        """With room to take its statistics and to save it."""
        frame = self.frame
        values = sum(leaf.size for leaf in jax.tree.leaves(frame.counts))
        if self.moments:
            return self.replicates * tree_bytes(frame.observed) + BYTES_PER_SUM * values
        return int(1.2 * self.replicates * tree_bytes(frame)) + 40 * values

    def require_memory(self) -> None:
        require_memory(
            self.result_bytes,
            f"An ensemble of {self.replicates:,} replicates at {len(self.schedule.stops):,} times",
            "Use keep='moments' for the mean and variance alone, observe= for a small summary of "
            "each replicate, or fewer times.",
            on_host=not self.moments,
        )

    def plan(self, method: str, stride: int | None) -> Plan:
        released, stops = self.release, self.schedule.stops
        if method == "step" or is_traced((self.model, released, stops)):
            return plan_walk(self.model, None, method, stride)
        occupied = np.asarray(released.counts if released.shares is None else released.shares)
        sizes = np.asarray(stops), self.replicates, np.asarray(released.particles)
        workload = Workload(*sizes, occupied, self._density_of_one(), self.moves_per_reaction_step)
        return outside_jit(plan_walk, self.model, workload, method, stride)

    def walker(self, key: PRNGKeyArray, plan: Plan, progress: bool | None) -> Walker:
        leaper, released = None, self.release
        if plan.strides:
            leaper = outside_jit(Leaper.of, self.model, plan, self._density_of_one(), progress)
        if self.previous is None:
            return Walker.prepare(self.model, released, key, leaper=leaper)
        return Walker.prepare(
            self.model, released._replace(shares=None), key, self.previous.legs, leaper
        )

    def _density_of_one(self) -> np.ndarray:
        volumes = np.asarray(self.model.chains[0].transitions.cells.volumes, float)
        return float(self.release.particle_mass) / (
            volumes * grid_of(self.model.lattice).interior_volume
        )
