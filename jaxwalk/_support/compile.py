"""Compiling a time loop in the variant and with the options that suit the device it will run on."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import PyTree

from .platforms import assumed_platform, assuming
from .tracing import is_traced, under_jit

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# Below this many cells, handing each loop to XLA's thread pool costs more than it saves.
WORTH_SPLITTING = 100_000


def compiled(function: Callable, *, split_loops: bool, platform: str | None = None) -> Callable:
    """`function` under jit. Only an outermost jit takes options, so inside another it has none."""
    platform, assumed = platform or jax.default_backend(), assumed_platform()

    def call(*arguments: PyTree) -> PyTree:
        if under_jit():
            return _jit(function, assumed, False, True)(*arguments)
        tuned = platform == "cpu" and not is_traced(arguments)
        return _jit(function, assumed or platform, tuned, split_loops or not tuned)(*arguments)

    return call


@functools.cache
def _jit(function: Callable, assumed: str | None, tuned: bool, split_loops: bool) -> Callable:
    specialised = assuming(assumed)(function)
    if not tuned:
        return eqx.filter_jit(specialised)
    options = _WIDE_VECTORS if split_loops else _WIDE_VECTORS | _ONE_THREAD
    return eqx.filter_jit(specialised, compiler_options=options)  # type: ignore[call-overload]
