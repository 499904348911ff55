"""Multinomial draws as a sequence of conditional binomials."""

import itertools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from .binomial import Chance, Variate, binomial
from .threefry import Key, random_pairs

# Rows are padded to whole vectors, since a loop's leftover elements cost 16 times as much.
_LANES = 32


@jax.jit
def conditional_chances(probabilities: Float[Array, "outcomes n"]) -> Chance:
    """Each outcome's chance, given that no earlier one happened. What is left over is staying."""
    # The barrier stops constant folding, which rounds differently. The scans fix the order of
    # the sums. Together they give the same draws inside and outside jit.
    probabilities = jnp.pad(probabilities, ((0, 0), (0, -probabilities.shape[1] % _LANES)))
    probabilities = lax.optimization_barrier(lax.stop_gradient(probabilities))
    stay, _ = lax.scan(lambda left, p: (left - p, None), jnp.ones_like(probabilities[0]),
                       probabilities)  # fmt: skip

    def prepend(later: Array, p: Array) -> tuple[Array, Chance]:
        return later + p, Chance.of(p, later)

    return lax.scan(prepend, jnp.maximum(stay, 0), probabilities, reverse=True)[1]


def multinomial(
    key: Key, stream: int, counts: Int32[Array, " n"], chances: Chance
) -> tuple[Int32[Array, " n"], list[Int32[Array, " n"]]]:
    """Split each count into those that stay and those with each outcome.

    Draws with a different key or stream are independent.
    """
    n, (outcomes, padded) = len(counts), chances.signed.shape

    def draw(remaining: Array, inputs: tuple[Variate, Chance]) -> tuple[Array, Array]:
        variate, chance = inputs
        remaining -= binomial(jax.tree.map(jnp.ravel, variate), remaining, chance)
        return remaining, remaining

    # XLA does not fuse across loops. These two keep the cipher, the normal deviates and the draws
    # in three short kernels that each run once, and are compiled once for all outcomes.
    pairs = random_pairs(key, stream, (outcomes, padded // 2))
    variates = Variate(pairs, lax.map(lambda row: Variate.of(row).normal, pairs))
    _, after = lax.scan(draw, jnp.pad(counts, (0, padded - n)), (variates, chances))
    remaining = [counts, *(row[:n] for row in after)]
    return remaining[-1], [more - fewer for more, fewer in itertools.pairwise(remaining)]
