"""Exponential fitting: jump rates that carry a drift and are never negative."""

import jax.numpy as jnp
from jaxtyping import Array


def bernoulli(x: Array) -> Array:
    """x / (exp(x) - 1), with finite derivatives (Scharfetter and Gummel, 1969).

    It multiplies the rate of a jump that climbs the potential by x, or whose Peclet number is -x.
    """
    small = abs(x) < 0.1
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, abs(x))
    downhill = far / -jnp.expm1(-far)
    return jnp.where(small, _series(near), jnp.where(x < 0, downhill, downhill * jnp.exp(-far)))


def uphill_bernoulli(x: Array) -> Array:
    """`bernoulli` where x >= 0, for use at every step: it takes a third of the exponentials."""
    small = x < (0.5 if x.dtype == jnp.float32 else 0.1)
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    decayed = jnp.exp(-far)
    return jnp.where(small, _series(near), far * decayed / (1 - decayed))


def _series(x: Array) -> Array:
    square = x * x
    return 1 - x / 2 + square / 12 * (1 - square / 60 * (1 - square / 42 * (1 - square / 40)))
