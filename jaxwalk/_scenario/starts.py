"""From a [start] section to a density."""

import jax
import numpy as np

from .. import initial
from .._model.start import checked_start
from .._support.checks import one_of, positive_number, whole_number
from .._support.types import Numbers
from .schema import Section, expect_keys
from .space import Space

# Each kind of start's required and optional keys.
_STARTS = {
    "box": ("", "lower upper"),
    "gaussian": ("center width", ""),
    "point": ("at", ""),
    "patches": ("", "seed iterations level"),
    "uniform": ("value", ""),
    "file": ("file", ""),
}


def build_start(space: Space, start: Section, mask: Numbers | None) -> Numbers:
    start = dict(start)
    inside_mask, scale = start.pop("inside_mask", False), start.pop("scale", 1)
    implied = (kind for kind, keys in _STARTS.items() if set(start) & set(" ".join(keys).split()))
    kind = one_of(start.pop("kind", next(implied, "box")), "kind in [start]", _STARTS)
    expect_keys(start, f"A {kind} [start]", *_STARTS[kind])
    if kind == "uniform":
        density = checked_start(space.lattice, mask, float(start["value"]))
    elif kind == "file":
        density = space.read(start["file"])
    else:
        start |= {"key": key_of(start.pop("seed", 0))} if kind == "patches" else {}
        density = getattr(initial, kind)(space.lattice, **start)
    density = positive_number(scale, "scale") * checked_start(space.lattice, None, density)
    if mask is None or not density[~np.asarray(mask)].any():
        return density
    if not inside_mask:
        raise ValueError(
            "The start is not zero outside the mask. To cut it, set inside_mask = true in [start]."
        )
    return density * np.asarray(mask)


def key_of(seed: object) -> jax.Array:
    return jax.random.key(whole_number(seed, "seed", least=0))
