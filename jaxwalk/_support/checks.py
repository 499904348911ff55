"""Refusing bad input: at once where values are known, at run time where they are traced."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .tracing import is_traced, on_host, own_view
from .types import Numbers, Scalar

T = TypeVar("T")

INT32_MAX = 2**31 - 1


def require(value: T, ok: Scalar, message: str) -> T:
    """Return `value`, to be used in place of the original so that a traced check is kept."""
    known = on_host(ok)
    if known is None:
        return fail_if(value, ~jnp.asarray(ok).all(), lambda: message)
    if not known.all():
        raise ValueError(message)
    return value


def fail_if(
    value: T, failed: Scalar, describe: Callable[..., str], *details: Scalar, fatal: bool = True
) -> T:
    """Like `require`, with a message made from the values that `details` have at the time.

    Unless it is `fatal`, it only warns.
    """

    def check(failed: np.ndarray, *details: np.ndarray) -> np.ndarray:
        if failed and fatal:
            raise ValueError(describe(*map(np.asarray, details)))
        if failed:
            warn(describe(*map(np.asarray, details)))
        return np.asarray(False)

    known = [on_host(each) for each in (failed, *details)]
    if all(each is not None for each in known):
        check(*known)  # type: ignore[arg-type]
        return value

    # JAX ends its error with this one's message, where eqx.error_if would add a paragraph.
    def calling_back(*arguments: Array) -> Array:
        flag = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(check, flag, *arguments, vmap_method="sequential")

    never = lax.cond(
        failed, calling_back, lambda *_: jnp.array(False), failed, *lax.stop_gradient(details)
    )
    return jax.tree.map(lambda leaf: jnp.where(never, jnp.zeros_like(leaf), leaf), value)


def warn(message: str) -> None:
    """A warning that points at the user's own line."""
    frame, level = sys._getframe(), 1
    inner = ("jaxwalk", "jax", "equinox", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in inner:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def without_derivative(tree: T, message: str) -> T:
    """The same values. Differentiating them gives zero, and warns with `message`."""

    @jax.custom_jvp
    def watched(leaf: Array) -> Array:
        return leaf

    @watched.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        warn(message)
        return primals[0], tangents[0]

    def guarded(leaf: PyTree) -> PyTree:
        real = is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return lax.stop_gradient(watched(leaf)) if real else leaf

    return jax.tree.map(guarded, tree)


def float_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def real_array(value: object, name: str) -> Numbers:
    """Floats, kept in NumPy unless traced, so that they can be checked even inside jit.

    The hidden entries of a masked array become NaN, since their fill values are not data.
    """
    if callable(value):
        raise ValueError(
            f"{name} must be an array, not a function. Evaluate it first: `f(lattice.points)`, "
            "where `points[..., 0]` is x."
        )
    try:
        if any(map(np.ma.is_masked, jax.tree.leaves(value))):
            value = np.ma.filled(np.ma.asarray(value) * 1.0, np.nan)
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if not jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.kind not in "biu":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype} values.")
    if array.dtype in (np.float32, np.float64):
        return own_view(array)
    return array.astype(float_dtype())


def whole_number(value: object, name: str, least: int = 1, most: float = INT32_MAX) -> int:
    number = _scalar(value, name)
    if not (math.isfinite(number) and number == int(number) and least <= number <= most):
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {number!r}.")
    return int(number)


def positive_number(value: object, name: str) -> float:
    number = _scalar(value, name)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {number!r}.")
    return float(number)


def flag(value: object, name: str) -> bool:
    if isinstance(value, str) and value.strip().lower() not in ("true", ""):
        warn(f"{name}={value!r} is text, which counts as true. Write {name}=False, without quotes.")
    return bool(value)


def length_of(value: PyTree) -> int | None:
    """The length of a list, tuple or array; None for anything else."""
    listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return len(value) if listed else None


def one_of(value: object, name: str, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """A refusal suggests the nearest choice, if it is at least `cutoff` alike."""
    choices = list(choices)
    if not (isinstance(value, str) and value in choices):
        folded = {choice.lower(): choice for choice in choices}
        close = difflib.get_close_matches(str(value).lower(), folded, 1, cutoff)
        hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.{hint}")
    return value


def _scalar(value: PyTree, name: str) -> PyTree:
    if is_traced(value):
        raise ValueError(f"{name} cannot be traced. Pass a Python number, or make it static.")
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a number, not {value!r}.")
    return value


def checked_key(key: PyTree) -> Array:
    """One typed JAX key, from a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.shape in [(2,), (4,)]:
        return jax.random.wrap_key_data(key, impl="threefry2x32" if key.size == 2 else "rbg")
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.shape != ():
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")
    return key
