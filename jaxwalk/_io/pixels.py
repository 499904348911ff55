"""From a file's channels, times and colours to one number a pixel."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from .._support.checks import whole_number

# Sees the shape that a header declares, and may refuse it before anything is decoded.
ShapeCheck = Callable[[tuple[int, ...]], None]
# By the name of an axis that is not in space: an index, or "z" if it is the depth after all.
Pick = Mapping[str, int | str]


def index_for(path: Path, names: Sequence[str], shape: Sequence[int], pick: Pick) -> tuple:
    """The index that takes one of each named axis, and the whole of those whose name is empty."""
    sizes = {name: size for name, size in zip(names, shape, strict=True) if name and size > 1}
    held = " and ".join(f"{size} {name}s" for name, size in sizes.items())
    # An axis of length one is seldom recorded, so its only index is always good.
    if absent := [name for name in pick if name not in sizes and pick[name] != 0]:
        raise ValueError(
            f"{path} has no {absent[0]!r} axis to pick from. It holds {held or 'one array'}."
        )
    if unpicked := [name for name in sizes if name not in pick]:
        raise ValueError(
            f"{path} holds {held}. Choose one, as in read_array(..., "
            f"pick={dict.fromkeys(sizes, 0)}), or save it alone. If the {unpicked[0]}s are really "
            f"slices, pass pick={{{unpicked[0]!r}: 'z'}}."
        )
    return tuple(
        whole_number(pick[name], f"The {name} of {path}", 0, size - 1)
        if name and size > 1 and pick[name] != "z"
        else slice(None)
        for name, size in zip(names, shape, strict=True)
    )


def grey(path: Path, pixels: np.ndarray, white: int) -> np.ndarray:
    """The last axis is grey or red, green and blue, and then any opacity."""
    if pixels.shape[-1] % 2 == 0:
        pixels, opacity = pixels[..., :-1], pixels[..., -1]
        if (opacity < white).any():
            raise ValueError(
                f"{path} has transparent pixels, whose value is ambiguous. Flatten it."
            )
    tint = np.subtract(pixels.max(axis=-1), pixels.min(axis=-1), dtype=np.float32)
    # Compression leaves a faint tint, but in a dark picture that much is all there is.
    if tint.max() > min(2 * white / 255, abs(float(pixels.max())) / 16):
        raise ValueError(
            f"{path} is in colour, so its values are ambiguous. Save it in greyscale, or take its "
            "red with pick={'channel': 0}; or if its palette numbers are labels, read it with "
            "labels=True."
        )
    return pixels[..., pixels.shape[-1] // 2]
