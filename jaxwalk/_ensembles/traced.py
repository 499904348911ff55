"""Running an ensemble inside a caller's jit, as one computation."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._interactions.faults import Fault
from .._support.memory import device_memory
from .._support.platforms import assumed_platform, assuming, by_platform
from .._support.threads import cores
from .._support.types import Numbers
from .._walking.walker import Frames, Outputs, Walker
from .batches import begin_together, travel_together
from .devices import Devices
from .placement import ReplicateNeeds, accelerator_width, cpu_width, place
from .request import Request
from .sums import Sums
from .tally import kept_rows

# Of the device that a CPU compiles for, whose size it cannot ask.
_ASSUMED_MEMORY = 15 * 10**9


def run_traced(
    request: Request, walker: Walker, needs: ReplicateNeeds, batch_size: int | None
) -> tuple[Frames, Sums | None, Fault | None]:
    """The rows, the averages if moments are kept, and the first fault."""
    replicates, local = request.replicates, jax.local_devices()[0]
    if batch_size is None:
        memory = _ASSUMED_MEMORY if local.platform == "cpu" else device_memory(local)
        each = needs.working_bytes + needs.frame_bytes
        widths = (
            cpu_width(needs, -(-replicates // cores())),
            accelerator_width(replicates, needs.cells, each, memory),
        )
    else:
        widths = (place(needs, replicates, batch_size, Devices((local,))).width,) * 2
    sums = Sums.zeros(request.frame) if request.moments else None
    given = request.previous and request.previous.counts
    arguments = walker, given, request.schedule.stops, jax.eval_shape(lambda: sums)
    return _run(*arguments, replicates, request.outputs, widths, assumed_platform())


@eqx.filter_jit
def _run(
    walker: Walker,
    given: PyTree,
    stops: Numbers,
    sums: PyTree,
    replicates: int,
    outputs: Outputs,
    widths: tuple[int, ...],
    platform: str | None,
) -> tuple[Frames, Sums | None, Fault | None]:
    def in_batches(width: int) -> tuple:
        def one(sums: Sums | None, first: Array) -> tuple[Sums | None, tuple]:
            rows = first + jnp.arange(width, dtype=jnp.uint32)
            own = jax.tree.map(lambda counts: counts.at[rows].get(mode="clip"), given)
            state = begin_together(walker, first, own, width)
            state, frames = travel_together(
                walker, first, state, jnp.int32(0), jnp.asarray(stops), outputs, rows < replicates
            )
            fault = state.fault and state.fault.earliest(rows < replicates)
            after = sums and sums.plus(frames, rows < replicates, jnp.arange(len(stops)))
            return after, (kept_rows(frames, sums is not None), fault)

        zeros = jax.tree.map(jnp.zeros_like, sums)
        total, (frames, faults) = lax.scan(
            one, zeros, jnp.arange(0, replicates, width, dtype=jnp.uint32)
        )
        frames = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:replicates], frames)
        return frames, total and total.averages(jnp.int32(replicates)), faults and faults.earliest()

    with assuming(platform):
        return by_platform(lambda: in_batches(widths[0]), lambda: in_batches(widths[1]))
