"""Running compiled code on every core. It releases the GIL."""

import contextlib
import functools
import importlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
from jaxtyping import PyTree

from .tracing import under_jit

T = TypeVar("T")
Submit = Callable[..., Callable[[], PyTree]]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def workers(threads: int) -> Iterator[Submit]:
    """Gives `submit(job, *arguments)`, which gives a function that waits for the job's result.

    With one thread, the job runs in the caller's, when its result is asked for.
    """
    if threads == 1:
        yield functools.partial
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield lambda job, *arguments: pool.submit(_same_precision(job), *arguments).result
    finally:
        pool.shutdown(cancel_futures=True)


def outside_jit(job: Callable[..., T], *arguments: object) -> T:
    """Run a job on known values now, though the caller is being traced. Traces are by thread."""
    if not under_jit():
        return job(*arguments)
    with workers(2) as submit:
        return submit(job, *arguments)()


def _same_precision(job: Callable[..., T]) -> Callable[..., T]:
    """A `with jax.enable_x64()` block holds only in the thread that entered it."""
    double = jax.dtypes.canonicalize_dtype(float) == "float64"
    module = importlib.import_module("jax" if hasattr(jax, "enable_x64") else "jax.experimental")

    def run(*arguments: object) -> T:
        with module.enable_x64(double):
            return job(*arguments)

    return run
