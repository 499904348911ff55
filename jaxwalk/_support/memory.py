"""How much memory there is, and refusing work that cannot fit before it is allocated."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import jax
import numpy as np
import psutil
from jax.typing import DTypeLike
from jaxtyping import PyTree


class Device(Protocol):
    """A `jax.Device`, which comes from a compiled module and is no type to a type checker."""

    platform: str
    process_index: int

    def memory_stats(self) -> dict[str, int] | None: ...


@functools.cache
def host_memory() -> int:
    return min([psutil.virtual_memory().total, *cgroup_limits(Path("/")), *_address_space()])


def _address_space() -> Iterator[int]:
    """What `ulimit -v` leaves. It counts all that is mapped, whether used or not."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            yield max(limit - process.memory_info().vms, 0)


def cgroup_limits(root: Path) -> Iterator[int]:
    """Those of this process's control group and of each above it. A Slurm job's is far down."""
    groups, listing = {"": "/", "memory": "/"}, root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.is_file() else []:
        _, controllers, group = line.split(":", 2)
        groups.update(dict.fromkeys(controllers.split(","), group))
    # Past memory.high a process is not killed, but slowed almost to a halt.
    files = [("", "memory.max"), ("", "memory.high"), ("memory", "memory.limit_in_bytes")]
    for controller, name in files:
        group = Path(groups[controller].lstrip("/"))
        for level in (group, *group.parents):
            path = root / "sys/fs/cgroup" / controller / level / name
            with contextlib.suppress(OSError, ValueError):
                yield int(path.read_text())


def device_memory(device: Device) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", host_memory())


def available_memory() -> int:
    """For an array that passes through both the host and the default device."""
    return min(host_memory(), device_memory(jax.local_devices()[0]))


def require_memory(needed: float, what: str, fix: str, on_host: bool = False) -> None:
    limit = host_memory() if on_host else available_memory()
    if needed > limit:
        raise ValueError(
            f"{what} needs about {format_bytes(needed)} of memory, "
            f"and there is {format_bytes(limit)}. {fix}"
        )


def tree_bytes(shapes: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """JAX on a CPU adopts a 64-byte aligned array as it is, so it is not held twice."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def format_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
