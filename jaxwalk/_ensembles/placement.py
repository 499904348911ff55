"""Where replicates run: how many side by side, from how many threads, and how long at a time."""

import dataclasses
import math
from typing import NamedTuple

from .._support.checks import whole_number
from .._support.compile import WORTH_SPLITTING
from .._support.memory import device_memory, host_memory, require_memory
from .._support.threads import cores
from .._walking.stride import Plan
from .devices import Devices
from .sums import WIDEST_BATCH

# Cells side by side. A CPU core wants them in its cache; an accelerator wants all it can get.
_CPU_CELLS, _ACCELERATOR_CELLS = 2**13, 2**26
# A list of particles wants as many, and reads only the parts of its grid where they are.
_CPU_GRID = 2**18
# Nanoseconds between returns to Python, for progress and Ctrl-C; and the least worth a call.
_LEG, _SHORTEST_BATCH = 2.5e8, 2e7
# A modest accelerator against one core, and what it spends on launching a step's kernels.
_ACCELERATOR_SPEED, _LAUNCHES = 50, 6e4
_FRAME_BYTES = 2**28
# Batches in progress for each thread, so that all threads stay busy to the end.
_DEPTH = 4


class ReplicateNeeds(NamedTuple):
    """What one replicate asks for."""

    plan: Plan
    cells: int
    steps: int
    working_bytes: int
    frame_bytes: int  # all that is read from it
    fetched_bytes: int  # the part of that which goes to the host


@dataclasses.dataclass(frozen=True)
class Placement:
    devices: Devices
    width: int  # replicates in one call, on each device
    threads: int
    in_progress: int  # batches
    split_loops: bool  # whether XLA should spread each loop over idle cores
    leg: int  # steps in one call

    @property
    def batch(self) -> int:
        return self.width * len(self.devices)


def place(
    needs: ReplicateNeeds, replicates: int, batch_size: int | None, devices: Devices
) -> Placement:
    on_cpu, each = devices.local.platform == "cpu", needs.working_bytes + needs.frame_bytes
    threads = cores() if on_cpu and len(devices) == 1 else 1
    share = math.ceil(replicates / (threads * len(devices)))
    # Every host gets the rows of all devices, and holds them twice for a moment.
    share_fetched = max(1, host_memory() // (16 * len(devices) * max(needs.fetched_bytes, 1)))
    if batch_size is not None:
        width = min(whole_number(batch_size, "batch_size"), replicates, WIDEST_BATCH)
        require_memory(width * each, f"A batch of {width:,} replicates", "Lower batch_size.")
    elif on_cpu:
        width = cpu_width(needs, min(share, share_fetched))
    else:
        memory = device_memory(devices.local)
        width = accelerator_width(share, needs.cells, each, memory, share_fetched)
    affordable = max(1, host_memory() // (8 * width * each))
    threads = min(threads, math.ceil(replicates / width), affordable)
    cost = width * needs.plan.step_cost
    if not on_cpu:
        cost = cost / _ACCELERATOR_SPEED + _LAUNCHES / needs.plan.stride
    # A list is worked through in blocks that are too short to split.
    long_loops = width * needs.cells >= WORTH_SPLITTING and not (
        needs.plan.pooled and needs.plan.tables
    )
    return Placement(
        devices,
        width,
        threads,
        in_progress=min(_DEPTH * threads, affordable) if threads > 1 else 1,
        split_loops=threads * len(devices) < cores() and long_loops,
        leg=max(1, int(min(_LEG / cost, 2**30)) // needs.plan.grain) * needs.plan.grain,
    )


def cpu_width(needs: ReplicateNeeds, replicates: int) -> int:
    """A chain's leaping replicates run in turn, so a batch only spreads the cost of its call."""
    wanted = _CPU_CELLS // needs.cells
    if needs.plan.pooled:
        listed = _CPU_CELLS // max(needs.plan.particles, 1)
        wanted = max(wanted, min(listed, _CPU_GRID // needs.cells))
    elif needs.plan.strides:
        wanted = min(
            _SHORTEST_BATCH // (needs.plan.step_cost * max(needs.steps, 1)), replicates / 2, 256
        )
    # Powers of two, so that ensembles of similar sizes share their compiled code.
    return 2 ** int(math.log2(max(1, min(wanted, _FRAME_BYTES // needs.frame_bytes, replicates))))


def accelerator_width(
    replicates: int, cells: int, bytes_each: int, memory: int, most: int = WIDEST_BATCH
) -> int:
    """The fewest equal batches that each take at most a quarter of the device's memory."""
    most = max(1, min(_ACCELERATOR_CELLS // cells, memory // (4 * bytes_each), most, WIDEST_BATCH))
    return math.ceil(replicates / math.ceil(replicates / most))
