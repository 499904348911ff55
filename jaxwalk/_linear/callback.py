"""Calling NumPy code from traceable code."""

from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree


def call_host(function: Callable, like: PyTree, *arguments: PyTree) -> PyTree:
    """`function(*arguments)` on NumPy arrays, with no derivative. It gives arrays like `like`.

    Doubles cross as pairs of words. A callback may run on a thread that is outside the caller's
    `jax.enable_x64` block, where JAX would round them.
    """
    inputs, input_tree = jax.tree.flatten(lax.stop_gradient(arguments))
    outputs, output_tree = jax.tree.flatten(like)
    input_types, output_types = ([leaf.dtype for leaf in each] for each in (inputs, outputs))

    def on_host(*words: Array) -> list[np.ndarray]:
        leaves = [
            np.ascontiguousarray(leaf).view(dtype)[..., 0] if _wide(dtype) else np.asarray(leaf)
            for leaf, dtype in zip(words, input_types, strict=True)
        ]
        # What overflows is caught by the checks for finite values.
        with np.errstate(all="ignore"):
            results = jax.tree.leaves(function(*input_tree.unflatten(leaves)))
            results = map(np.ascontiguousarray, results, output_types)
            return [r[..., None].view(np.uint32) if _wide(r.dtype) else r for r in results]

    def as_words(leaves: list[Array]) -> list[Array]:
        return [lax.bitcast_convert_type(a, np.uint32) if _wide(a.dtype) else a for a in leaves]

    shapes = jax.eval_shape(as_words, outputs)
    words = jax.pure_callback(on_host, shapes, *as_words(inputs), vmap_method="sequential")
    return output_tree.unflatten(
        lax.bitcast_convert_type(leaf, dtype) if _wide(dtype) else leaf
        for leaf, dtype in zip(words, output_types, strict=True)
    )


def _wide(dtype: np.dtype) -> bool:
    return dtype.itemsize == 8
