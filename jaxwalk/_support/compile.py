"""Compiling a time loop in the variant and with the options that suit the device it will run on."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
from jax import lax
from jaxtyping import PyTree

from .platforms import assumed_platform, assuming
from .tracing import is_traced, under_jit

_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# Below this many cells, handing each loop to XLA's thread pool costs more than it saves.
WORTH_SPLITTING = 100_000
_SLOW_TO_FOLD = 500_000


def compiled(function: Callable, *, split_loops: bool, platform: str | None = None) -> Callable:
    """`function` under jit. Only an outermost jit takes options, so inside another it has none."""
    platform, assumed = platform or jax.default_backend(), assumed_platform()

    def call(*arguments: PyTree) -> PyTree:
        if under_jit():
            return _jit(function, assumed, False, True)(*jax.tree.map(_unfolded, arguments))
        if platform == "cpu" and not is_traced(arguments):
            try:
                return _jit(function, assumed or platform, True, split_loops)(*arguments)
            except ValueError as error:
                # A user's function may close over a traced value, which shows only now.
                if "compiler_options" not in str(error):
                    raise
        return _jit(function, assumed or platform, False, True)(*arguments)

    return call


def _unfolded(leaf: PyTree) -> PyTree:
    """XLA would work on a large constant while it compiles, a thousand times as slowly."""
    is_large = eqx.is_array(leaf) and not is_traced(leaf) and leaf.size >= _SLOW_TO_FOLD
    return lax.optimization_barrier(leaf) if is_large else leaf


@functools.cache
def _jit(function: Callable, assumed: str | None, tuned: bool, split_loops: bool) -> Callable:
    specialised = assuming(assumed)(function)
    if not tuned:
        return eqx.filter_jit(specialised)
    options = _WIDE_VECTORS if split_loops else _WIDE_VECTORS | _ONE_THREAD
    return eqx.filter_jit(specialised, compiler_options=options)  # type: ignore[call-overload]
