"""Selling's decomposition: non-negative weights for any positive definite tensor.

A superbase is d + 1 integer vectors that sum to zero and span the lattice. Each pair (i, j) has
the weight -b_i^T D b_j and a direction normal to the other vectors, and these terms sum to D.
Flipping a pair with a negative weight gives a shorter superbase, so flipping ends with none
(Fehrenbach and Mirebeau, 2014).
"""

import functools
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._support.tracing import array_module, jit_if_traced, varying_like
from .._support.types import Numbers
from .terms import Terms, decode, encode, with_derivative_of

# The ratio of eigenvalues in lattice units. Beyond it, float32 no longer resolves the smaller.
ANISOTROPY_LIMIT = 1e5
_MOST_SWEEPS = 1000
_BLOCK = 2**15  # tensors that the host reduces at once, so that they stay in its cache


def _pairs(ndim: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(ndim + 1), 2))


@functools.cache
def _flips(ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """For each pair, what its flip does to the superbase and to the weights, as matrices."""
    identity = np.eye(ndim + 1)
    differences = np.array([identity[i] - identity[j] for i, j in _pairs(ndim)])
    on_vectors, on_weights = [], []
    for i, j in _pairs(ndim):
        flip = identity.copy()
        flip[:, i] = 2 / (ndim - 1)
        flip[i, i], flip[j, i] = -1, 0
        # The superbase's Gram matrix is the sum of weight * difference difference^T.
        moved = flip @ differences.T
        on_vectors.append(flip)
        on_weights.append([-moved[a] * moved[b] for a, b in _pairs(ndim)])
    return np.array(on_vectors), np.array(on_weights)


def _weights(superbase: Numbers, tensors: Numbers) -> Numbers:
    xp, (ndim, _, count) = array_module(superbase, tensors), tensors.shape
    products = (superbase[i, :, None] * tensors * superbase[j] for i, j in _pairs(ndim))
    # In order, as XLA adds them. NumPy's own sum would round a single column differently.
    return -xp.stack([sum(p.reshape(-1, count)) if xp is np else p.sum((0, 1)) for p in products])


def _directions(superbase: Numbers) -> Numbers:
    xp, ndim, normals = array_module(superbase), superbase.shape[1], []
    for pair in _pairs(ndim):
        others = [vector.T for k, vector in enumerate(superbase) if k not in pair]
        normals.append(xp.cross(*others) if ndim == 3 else others[0][:, ::-1] * np.array([1, -1]))
    return encode(xp.stack(normals).astype(np.int32))


@jit_if_traced
def decompose(tensors: Float[Numbers, "columns d d"], rounding: float) -> Terms:
    """Three terms in 2D, six in 3D. The weights are piecewise linear in the tensor."""
    xp, (count, ndim, _) = array_module(tensors), tensors.shape
    if ndim == 1:
        return Terms(tensors.reshape(1, count), xp.ones((1, count), np.int32))
    tensors = xp.moveaxis(tensors, 0, -1)
    if xp is np:
        blocks = (
            np.ascontiguousarray(tensors[..., k : k + _BLOCK]) for k in range(0, count, _BLOCK)
        )
        found = (_reduced(block, rounding, _flip_on_host) for block in blocks)
        parts = [(weights, _directions(superbase)) for superbase, weights in found]
        return Terms(*map(xp.hstack, zip(*parts, strict=True)))
    superbase, weights = _reduced(lax.stop_gradient(tensors), rounding, _flip_traced)
    return Terms(with_derivative_of(weights, _weights(superbase, tensors)), _directions(superbase))


def _reduced(tensors: Numbers, rounding: float, flip: Callable) -> tuple[Numbers, Numbers]:
    """An obtuse superbase and its weights.

    Flipping the weights too, rather than recomputing them from ever longer vectors, keeps their sum
    equal to the tensor to rounding.
    """
    xp, (ndim, _, count) = array_module(tensors), tensors.shape
    tolerance = 2 * rounding * xp.trace(tensors)
    first = np.vstack([np.eye(ndim), -np.ones(ndim)]).astype(tensors.dtype)
    first = xp.broadcast_to(first[..., None], (ndim + 1, ndim, count))
    flips = (xp.asarray(matrices.astype(tensors.dtype)) for matrices in _flips(ndim))
    superbase, weights = flip(first, _weights(first, tensors), tolerance, *flips)
    return superbase, xp.where(abs(weights) <= tolerance, 0, weights)


def _flip_on_host(
    superbase: np.ndarray,
    weights: np.ndarray,
    tolerance: np.ndarray,
    on_vectors: np.ndarray,
    on_weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    superbase = superbase.copy()
    for _ in range(_MOST_SWEEPS):
        if not (weights < -tolerance).any():
            break
        for pair, own in enumerate(weights):
            negative = np.flatnonzero(own < -tolerance)
            for values, flip in ((superbase, on_vectors[pair]), (weights, on_weights[pair])):
                values[..., negative] = np.einsum("ij,j...->i...", flip, values.take(negative, -1))
    return superbase, weights


def _flip_traced(
    superbase: Array, weights: Array, tolerance: Array, on_vectors: Array, on_weights: Array
) -> tuple[Array, Array]:
    def flip(state: tuple) -> tuple:
        turn, *both = state
        pair = turn % len(weights)
        negative = both[1][pair] < -tolerance
        return turn + 1, *(
            jnp.where(negative, jnp.tensordot(flips[pair], values, 1, precision="highest"), values)
            for flips, values in zip((on_vectors, on_weights), both, strict=True)
        )

    def unfinished(state: tuple) -> Array:
        return (state[2] < -tolerance).any() & (state[0] < _MOST_SWEEPS * len(weights))

    superbase = varying_like(superbase, weights)
    return lax.while_loop(unfinished, flip, (jnp.int32(0), superbase, weights))[1:]


@functools.lru_cache(maxsize=32)
def directions_within(anisotropy: float, unit: tuple[float, ...]) -> np.ndarray:
    """The codes of the directions that tensors up to this ratio of eigenvalues use.

    They are collected from a dense sample of tensors a little beyond the ratio, so that even a
    direction that is rare within it is common in the sample.
    """
    ndim = len(unit)
    if ndim == 1:
        return np.ones(1, np.int32)
    if ndim == 2:
        angles = np.linspace(0, np.pi, int(min(4096 + 200 * anisotropy, 2e6)))
        fibres = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        tensors = np.eye(2) + (1.02 * anisotropy - 1) * fibres[:, :, None] * fibres[:, None]
    else:
        random, count = np.random.default_rng(0), 60_000
        axes = np.linalg.qr(random.normal(size=(count, 3, 3))).Q
        middle = np.clip(random.uniform(-0.5, 1.5, count), 0, 1)
        exponents = np.stack([np.zeros(count), middle, np.ones(count)], axis=1)
        tensors = axes * (1.25 * anisotropy) ** exponents[:, None] @ axes.swapaxes(1, 2)
    relative = np.array(unit) / max(unit)
    terms = decompose((tensors / np.outer(relative, relative)).astype(np.float32), 1e-7)
    found = decode(np.unique(terms.directions), ndim)
    mirrors = np.array(list(itertools.product((1, -1), repeat=ndim)))
    return np.unique(encode(found[:, None] * mirrors)).astype(np.int32)
