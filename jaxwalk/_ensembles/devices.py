"""Arrays and computations that are split by replicate over some devices, on any hosts."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._support.memory import Device

_AXIS = "replicates"


@dataclasses.dataclass(frozen=True)
class Devices:
    devices: tuple[Device, ...]

    @classmethod
    def checked(cls, devices: Sequence[Device] | None) -> "Devices":
        if devices is None:
            return cls(tuple(jax.devices()))
        listed = isinstance(devices, Sequence) and all(isinstance(d, jax.Device) for d in devices)
        if not (listed and any(d.process_index == jax.process_index() for d in devices)):
            raise ValueError(
                f"devices must be a list from jax.devices(), with at least one of this process's, "
                f"not {devices!r}."
            )
        return cls(tuple(devices))

    def __len__(self) -> int:
        return len(self.devices)

    @property
    def local(self) -> Device:
        return next(d for d in self.devices if d.process_index == jax.process_index())

    @property
    def span_hosts(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def put(self, tree: PyTree, split: bool) -> PyTree:
        """Each array split along its first axis, or whole on every device."""
        if len(self) == 1:
            return jax.device_put(tree, self.local)
        sharding = self.sharding(split)
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(
                np.shape(a), sharding, np.asarray(a).__getitem__
            ),
            tree,
        )

    def sharding(self, split: bool) -> NamedSharding:
        return NamedSharding(
            _mesh(self.devices), PartitionSpec(_AXIS) if split else PartitionSpec()
        )

    def on_each(self, function: Callable, whole: PyTree, split: PyTree) -> PyTree:
        """`function(index of the device, whole, its part of split)`, with the results joined."""
        if len(self) == 1:
            return function(jnp.uint32(0), whole, split)

        def part(whole: PyTree, split: PyTree) -> PyTree:
            return function(lax.axis_index(_AXIS).astype(jnp.uint32), whole, split)

        specs = {
            "in_specs": (PartitionSpec(), PartitionSpec(_AXIS)),
            "out_specs": PartitionSpec(_AXIS),
        }
        return jax.shard_map(part, mesh=_mesh(self.devices), check_vma=False, **specs)(whole, split)  # type: ignore[arg-type]

    def any_of(self, flags: Sequence[bool]) -> list[bool]:
        """Whether each holds on any host. All hosts must ask together."""
        if not self.span_hosts:
            return list(flags)
        return np.any(multihost_utils.process_allgather(np.array(flags)), axis=0).tolist()


def without_mesh() -> contextlib.AbstractContextManager:
    """A mesh that the caller has set would overrule the devices that a walk places its work on."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(Mesh(np.empty((), object), ()))


def fetch(array: Array) -> np.ndarray:
    if isinstance(array, np.ndarray) or array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    return multihost_utils.process_allgather(array, tiled=True)


@functools.cache
def _mesh(devices: tuple[Device, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))
