"""Matplotlib figures. Each function returns what it drew, and none calls `show`.

Those that draw one panel take `ax=`. On a 3D lattice, `plane=("z", 12)` picks the slice to show;
the default is the middle one across z. On a 1D lattice, a density is a line.

Floor 16.
"""

from ._curves import slices, survival
from ._figures import animation, comparison, planes, sensitivity, species
from ._fit import fit
from ._maps import density, lattice
from ._overlays import arrows, ellipses, paths

__all__ = [
    "animation",
    "arrows",
    "comparison",
    "density",
    "ellipses",
    "fit",
    "lattice",
    "paths",
    "planes",
    "sensitivity",
    "slices",
    "species",
    "survival",
]
