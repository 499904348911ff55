"""Multinomial draws as a sequence of conditional binomials."""

import functools
import itertools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from .._support.platforms import by_platform, unfused
from .binomial import Chance, Variate, binomial
from .threefry import Key, random_pairs, random_row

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


def by_outcome(chances: Chance, n: int) -> list[Chance]:
    """Cut ahead of a loop of draws. Inside it, an accelerator would copy each row at every turn."""
    rows = [Chance(*(part[k, :n] for part in chances)) for k in range(len(chances.signed))]
    return lax.optimization_barrier(rows)


def multinomial(
    key: Key,
    stream: int,
    counts: Int32[Array, " n"],
    chances: Chance,
    cut: list[Chance] | None = None,
) -> tuple[Int32[Array, " n"], list[Int32[Array, " n"]]]:
    """Split each count into those that stay and those with each outcome.

    Draws with a different key or stream are independent. `cut` is the chances `by_outcome`.
    """
    n, (outcomes, padded) = len(counts), chances.signed.shape

    def in_short_kernels() -> list[Array]:
        def draw(remaining: Array, inputs: tuple[Variate, Chance]) -> tuple[Array, Array]:
            variate, chance = inputs
            remaining -= binomial(jax.tree.map(jnp.ravel, variate), remaining, chance)
            return remaining, remaining

        # XLA does not fuse across loops. These keep the cipher, the normal deviates and the draws
        # in three short kernels that each run once, and are compiled once for all outcomes.
        pairs = random_pairs(key, stream, (outcomes, padded // 2))
        inputs = Variate(pairs, lax.map(lambda row: Variate.of(row).normal, pairs)), chances
        return [row[:n] for row in lax.scan(draw, jnp.pad(counts, (0, padded - n)), inputs)[1]]

    def in_one_kernel() -> list[Array]:
        # Never true. But with it the chances belong to each replicate of a batch, or else XLA
        # would launch small kernels for what the batch shares, at every step.
        rows, own = [counts], counts < 0
        for outcome, shared in enumerate(cut or by_outcome(chances, n)):
            chance = Chance(*(jnp.where(own, 0, part) for part in shared))
            rows.append(_draw_from_row(key, stream, outcome, rows[-1], chance))
        # Or else each reader of a neighbour's draw would make it again.
        return lax.optimization_barrier(rows[1:])

    remaining = [counts, *by_platform(in_short_kernels, in_one_kernel)]
    return remaining[-1], [more - fewer for more, fewer in itertools.pairwise(remaining)]


def variates(key: Key, rows: int, n: int, step: Array) -> list[Variate]:
    """`rows` independent ones for each of n places. `step` is the counter of the caller's loop."""

    def in_short_kernels() -> list[Variate]:
        pairs = unfused(lambda: random_pairs(key, 0, (rows, (n + -n % _LANES) // 2)), step)
        words = pairs.reshape(rows, -1)
        normals = unfused(lambda: Variate.of(words).normal, step)
        return [Variate(words[row, :n], normals[row, :n]) for row in range(rows)]

    return by_platform(
        in_short_kernels, lambda: [Variate.of(random_row(key, 0, row, n)) for row in range(rows)]
    )


@jax.jit
def halving_chances(weights: Float[Array, " n"]) -> Chance:
    """For `scattered`: at each level of a binary tree, the chance of each node's first half."""
    levels = max(1, (len(weights) - 1).bit_length())

    def merge(weights: Array, _: None) -> tuple[Array, Chance]:
        first, second = weights.reshape(-1, 2).T
        return jnp.pad(first + second, (0, len(first))), Chance.of(first, second)

    padded = jnp.pad(weights / weights.max().clip(1e-30), (0, 2**levels - len(weights)))
    return lax.scan(merge, padded, length=levels, reverse=True)[1]


def scattered(key: Key, total: Array, chances: Chance, n: int) -> Int32[Array, " n"]:
    """One multinomial draw of `total` over n places, by halving."""
    levels, nodes = chances.signed.shape

    def split(counts: Array, inputs: tuple[Array, Chance]) -> tuple[Array, None]:
        level, chance = inputs
        counts = counts[:nodes]
        words = unfused(lambda: random_row(key, 0, level, nodes), level)
        variate = unfused(lambda: Variate.of(words), level)
        first = unfused(lambda: binomial(variate, counts, chance), level)
        return jnp.stack([first, counts - first], axis=1).reshape(-1), None

    root = jnp.zeros(2 * nodes, jnp.int32).at[0].set(total)
    return lax.scan(split, root, (jnp.arange(levels), chances))[0][:n]


@functools.partial(jax.jit, static_argnums=1)
def _draw_from_row(key: Key, stream: int, row: int, remaining: Array, chance: Chance) -> Array:
    variate = Variate.of(random_row(key, stream, row, len(remaining)))
    return remaining - binomial(variate, remaining, chance)
