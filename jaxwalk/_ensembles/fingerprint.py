"""What a checkpoint records of a chain. A setting is None when unused, so that old ones resume."""

import hashlib

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._chain.problem import OPTIONAL_ARRAYS, Problem


def problem_settings(problem: Problem) -> dict[str, object]:
    named = ("duration", "steps", "scheme", "form", "boundary", "max_anisotropy")
    arrays = ("tensor", *OPTIONAL_ARRAYS)
    walls = {
        side: [wall.kind, *map(digest, jax.tree.leaves(wall))]
        for side, wall in problem.walls.items()
    }
    return {
        **{
            name: None if getattr(problem, name) is None else digest(getattr(problem, name))
            for name in arrays
        },
        **{name: getattr(problem, name) for name in named},
        "mean": problem.mean if problem.heterogeneous and problem.form == "fick" else None,
        "mask's edge": None if problem.mask_edge == "no-flux" else problem.mask_edge,
        "incompressible": problem.incompressible or None,
        "walls": walls or None,
    }


def digest(*arrays: ArrayLike) -> str:
    sha = hashlib.sha256()
    for array in map(np.ascontiguousarray, arrays):
        sha.update(repr(array.shape).encode() + array.tobytes())
    return sha.hexdigest()
