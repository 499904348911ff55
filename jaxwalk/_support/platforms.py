"""One computation in two variants: for a CPU, and for an accelerator."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .types import Scalar

T = TypeVar("T")

_ASSUMED: contextvars.ContextVar[str | None] = contextvars.ContextVar("platform", default=None)
# An accelerator runs a loop of known length by itself, but waits for the host at every iteration
# of any other. So it takes runs of these lengths, and only the last few iterations singly.
LONGEST_RUN = 128
_RUN_LENGTHS = (LONGEST_RUN, 8)


@contextlib.contextmanager
def assuming(platform: str | None) -> Iterator[None]:
    """Trace only this platform's variant. Either one gives the same result anywhere."""
    token = _ASSUMED.set(platform)
    try:
        yield
    finally:
        _ASSUMED.reset(token)


def assumed_platform() -> str | None:
    return _ASSUMED.get()


def by_platform(on_cpu: Callable[[], T], on_accelerator: Callable[[], T]) -> T:
    """Inside a caller's jit, the choice waits until the target is known."""
    if (platform := assumed_platform()) is not None:
        return on_cpu() if platform == "cpu" else on_accelerator()
    return lax.platform_dependent(
        cpu=assuming("cpu")(on_cpu), default=assuming("gpu")(on_accelerator)
    )


def unfused(compute: Callable[[], T], step: Scalar) -> T:
    """`compute()`, in kernels of its own. `step` is any loop counter, and never negative.

    A CPU's compiler ignores barriers, and would make a long computation again inside each of its
    readers, unvectorised. It does not look across a branch.
    """

    def skip() -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

    return by_platform(
        lambda: lax.cond(step >= 0, compute, skip), lambda: lax.optimization_barrier(compute())
    )


def only_if(needed: Callable[[], Scalar], update: Callable[..., T], state: T, *inputs: PyTree) -> T:
    """`update(state, *inputs)`, which changes nothing unless `needed()`. Only a CPU asks."""

    def once(carry: tuple[Scalar, T]) -> tuple[Scalar, T]:
        # Inputs that seem to depend on the loop keep the work from being lifted out of it.
        gated = jax.tree.map(lambda leaf: jnp.where(carry[0], leaf, 0), inputs)
        return False, update(carry[1], *gated)

    # Unlike a branch, a loop is skipped under vmap too.
    return by_platform(
        lambda: lax.while_loop(lambda carry: carry[0], once, (needed(), state))[1],
        lambda: update(state, *inputs),
    )


def loop(begin: Scalar, end: Scalar, body: Callable[[Array, T], T], state: T) -> T:
    """`lax.fori_loop`, for many short iterations whose number is known only when it runs."""

    def in_runs() -> T:
        # Under jit, the body is traced once for all three loops.
        first, now, iterate = (
            jnp.asarray(begin + 0 * end),
            state,
            jax.jit(lambda *both: body(*both)),
        )
        for length in _RUN_LENGTHS:
            runs = jnp.maximum(end - first, 0) // length
            now = _runs(first, runs, length, iterate, now)
            first += runs * length
        return lax.fori_loop(first, end, iterate, now)

    return by_platform(lambda: lax.fori_loop(begin, end, body, state), in_runs)


def _runs(first: Array, runs: Array, length: int, body: Callable[[Array, T], T], state: T) -> T:
    def iterate(carry: tuple[Array, T], _: None) -> tuple[tuple[Array, T], None]:
        return (carry[0] + 1, body(*carry)), None

    def run(_: Array, carry: tuple[Array, T]) -> tuple[Array, T]:
        return lax.scan(iterate, carry, length=length)[0]

    return lax.fori_loop(0, runs, run, (first, state))[1]
