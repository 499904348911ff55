"""The random walk: a chain applied to particles."""

import os
from collections.abc import Mapping, Sequence
from typing import Required, TypedDict, Unpack, overload

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._chain.chain import Chain
from .._interactions.faults import NONE, raise_fault
from .._interactions.system import System, gives_nan
from .._model.model import Model
from .._model.start import Start
from .._results.ensemble import Ensemble
from .._results.observe import Observe
from .._results.species import SystemResult
from .._support.checks import checked_key
from .._support.memory import Device, tree_bytes
from .._support.tracing import array_module, is_traced, under_jit
from .._support.types import Scalar, Values
from .batches import Runner
from .checkpoint import Checkpoint, as_begun, stored_settings
from .devices import Devices, without_mesh
from .execution import run_ensemble
from .placement import ReplicateNeeds, place
from .report import report
from .request import Options, Request
from .settings import run_settings
from .tally import Tally, kept_rows
from .traced import run_traced


class WalkOptions(TypedDict, total=False):
    """The keywords of `walk`, so that an editor completes and checks them."""

    key: Required[PRNGKeyArray]
    particles: Scalar | None
    particle_mass: Scalar | None
    replicates: int
    times: Values | None
    keep: str
    observe: Observe | None
    progress: bool | None
    rounding: str
    checkpoint: str | os.PathLike | None
    batch_size: int | None
    devices: Sequence[Device] | None
    method: str
    stride: int | None


@overload
def walk(chain: Chain, start: Values | Ensemble, **options: Unpack[WalkOptions]) -> Ensemble: ...
@overload
def walk(
    chain: System, start: Mapping[str, Values] | SystemResult, **options: Unpack[WalkOptions]
) -> SystemResult: ...
def walk(  # pyright: ignore[reportInconsistentOverload]
    chain: Chain | System,
    start: Start | Ensemble | SystemResult,
    *,
    particles: Scalar | None = None,
    key: PRNGKeyArray,
    replicates: int = 1,
    times: Values | None = None,
    keep: str = "counts",
    observe: Observe | None = None,
    progress: bool | None = None,
    rounding: str = "nearest",
    checkpoint: str | os.PathLike | None = None,
    batch_size: int | None = None,
    devices: Sequence[Device] | None = None,
    particle_mass: Scalar | None = None,
    method: str = "step",
    stride: int | None = None,
) -> Ensemble | SystemResult:
    """Simulate random walks of whole particles on a chain, or on a system with its reactions.

    Reactions are drawn by tau-leaping, as an approximation of the reaction-diffusion master
    equation (RDME).

    A replicate depends on the key and its own index alone, and with leaps on the stride and times.

    Args:
        start: the initial condition, a density `shape`; for a `System`, a dict by species, in
            which a missing one is zero. Or an earlier walk's result: each replicate then goes on
            from its own last counts, with new noise even if the key is the same.
        particles: how many share the start's mass, up to 2**31 - 1.
        particle_mass: in place of `particles`, the mass of each; for starts that are empty or grow.
        key: a JAX random key, such as `jax.random.key(0)`.
        replicates: how many independent walks to run.
        times: `(T,)` times to save, each rounded to the nearest step. The default is the end.
        keep: "counts" keeps every replicate; "moments" only their mean and variance.
        observe: a JAX function of one density `shape`, or of a system's dict. Its values are saved
            for every replicate, as `observed`, in place of the counts.
        progress: whether to show a bar. By default, for long runs in a terminal or notebook.
        rounding: "nearest" rounds each site, as the paper does; "exact" keeps the total; "random"
            scatters that total anew for each replicate.
        checkpoint: a folder for the run so far. Calling again resumes or extends it.
        batch_size: replicates side by side on each device. By default, sized to the device.
        devices: by default all of `jax.devices()`, on every host. Inside `jit`, the caller's.
        method: "step" draws each site's moves at every step, at one cost for any count. "leap"
            draws many steps at once for each particle, with the same law. "auto" picks the faster.
            A system leaps between its reaction steps; if `react` was given steps, "auto" steps.
        stride: the steps in one leap. By default it is chosen for speed.
    """
    options = Options(particles, particle_mass, replicates, times, keep, observe, rounding)
    stored = {} if checkpoint is None else stored_settings(checkpoint) or {}
    key, model = checked_key(key), as_begun(Model.of(chain), stored)
    request = Request.checked(model, start, options)
    request.require_memory()
    traced = under_jit() or is_traced((request.model, request.release, request.schedule, key))
    if checkpoint is not None and traced:
        raise ValueError("checkpoint= needs the host. Call walk outside jit and vmap.")
    if stored and method != "step" and stride is None:
        # The best choice changes with the replicates, but a run keeps its first.
        stride = stored.get("method or stride")
        method = "step" if stride is None and method == "auto" else method
    plan = request.plan(method, stride)
    walker = request.walker(key, plan, progress)
    frame = request.frame
    stops = request.schedule.stops
    sizes = (
        walker.mover.working_bytes,
        tree_bytes(frame),
        tree_bytes(kept_rows(frame, request.moments)),
    )
    needs = ReplicateNeeds(plan, walker.cells.count, request.model.steps, *sizes)

    if traced:
        rows, averages, fault = run_traced(request, walker, needs, batch_size)
    else:
        with without_mesh():
            placement = place(needs, request.replicates, batch_size, Devices.checked(devices))
            runner = Runner(
                walker,
                np.asarray(stops),
                request.outputs,
                placement,
                request.previous and request.previous.counts,
            )
            tally, store = (
                Tally(request.replicates, frame, request.moments, placement.devices),
                None,
            )
            if checkpoint is not None:
                store = Checkpoint(
                    checkpoint, run_settings(request, plan, walker), placement.devices.span_hosts
                )
            fault = run_ensemble(runner, tally, store, progress)
            rows, averages = tally.rows, tally.averages()

    failed = np.False_ if fault is None else fault.kind != NONE
    if gives_nan(chain):
        for moving in jax.tree.leaves([each.transitions.moving for each in request.model.chains]):
            xp = array_module(moving)
            failed = failed | xp.isnan(xp.asarray(moving)).any()
    elif fault is not None:
        rows, averages = raise_fault((rows, averages), fault, request.model, walking=True)
    return report(request, key, plan, rows, averages, failed)
