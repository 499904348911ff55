"""Counter-based random words: Threefry-2x32 with 20 rounds (Salmon et al., 2011).

JAX's default generator is the same cipher, but on a CPU its rounds are a loop that does not
vectorise. Written out, they take a tenth of the time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# "jaxwalk!": keeps our streams apart from those that jax.random makes of the same key.
_DOMAIN = np.frombuffer(b"jaxwalk!", "<u4")

Key = UInt32[Array, "2"]


def threefry(key: Key | tuple[Array, Array], first: Array, second: Array) -> tuple[Array, Array]:
    """Encrypt each pair of counter words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = first + schedule[0], second + schedule[1]
    for turn in range(20):
        rotation = _ROTATIONS[turn % 8]
        first = first + second
        second = (second << rotation | second >> (32 - rotation)) ^ first
        if turn % 4 == 3:
            injection = turn // 4 + 1
            first = first + schedule[injection % 3]
            second = second + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return first, second


def derive_key(key: Key, first: ArrayLike, second: ArrayLike = 0) -> Key:
    """A child key. The cipher is a bijection, so different labels give different children."""
    return jnp.stack(threefry(key, jnp.uint32(first), jnp.uint32(second)))


@jax.jit
def root_key(key: PRNGKeyArray) -> Key:
    """Our key for a typed or legacy JAX key of any implementation."""
    data = jax.random.key_data(key)
    root = jnp.asarray(_DOMAIN)
    for first, second in jnp.pad(data, (0, data.size % 2)).reshape(-1, 2):
        root = derive_key(root, first, second)
    return root


def random_pairs(
    key: Key, stream: int, shape: tuple[int, int], first_column: ArrayLike = 0
) -> UInt32[Array, "rows pairs 2"]:
    """Pair (row, column) is the encryption of the counter (column, row), for a stream of 0 or 1.

    The stream is the top bit of the row.
    """
    row, column, half = (lax.broadcasted_iota(jnp.uint32, (*shape, 2), axis) for axis in range(3))
    # Both words come from one loop, whose last axis the compiler unrolls and shares. Stacking
    # them runs the cipher twice, and reshaping the result here stops it from vectorising.
    first, second = threefry(key, column + jnp.uint32(first_column), row + np.uint32(stream << 31))
    return jnp.where(half == 0, first, second)


def random_row(key: Key, stream: int, row: ArrayLike, count: int) -> UInt32[Array, " count"]:
    """The same words as one row of `random_pairs`, each computed by itself."""
    index = lax.iota(jnp.uint32, count)
    first, second = threefry(key, index >> 1, jnp.uint32(row) + np.uint32(stream << 31))
    return jnp.where(index & 1 == 0, first, second)
