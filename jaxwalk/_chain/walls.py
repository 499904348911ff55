"""Walls that carry values. Each value is a number, a site array or a function of position."""

from typing import Any, ClassVar

import equinox as eqx


class AbstractWall(eqx.Module):
    kind: ClassVar[str]


class Fixed(AbstractWall):
    """The density on the wall is `value`. `"absorbing"` is `Fixed(0)`."""

    value: Any
    kind: ClassVar[str] = "fixed"


class Flux(AbstractWall):
    """Mass enters at `inflow` for each unit of area and time. `"no-flux"` is `Flux(0)`.

    It is the whole flux, that of the drift included.
    """

    inflow: Any
    kind: ClassVar[str] = "flux"


class Robin(AbstractWall):
    """The whole flux out of the wall is `rate * (u - outside)`.

    With `rate` the drift's outward speed, it is the wall `"outflow"`.
    """

    rate: Any
    outside: Any = 0
    kind: ClassVar[str] = "robin"


WALL_CLASSES = {wall.kind: wall for wall in (Fixed, Flux, Robin)}
NAMED_WALLS = ("no-flux", "periodic", "absorbing", "outflow")
# Walls that set the density, and those that turn particles back but exchange some.
HOLDING, EXCHANGING = ("absorbing", "fixed"), ("flux", "robin", "outflow")
REFLECTING = ("no-flux", *EXCHANGING)


def side_names(ndim: int) -> list[str]:
    return [axis + end for axis in "xyz"[:ndim] for end in "-+"]
