"""Walls that carry values. Each value is a number, a site array or a function of position."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx

from .._support.types import Coefficient


class AbstractWall(eqx.Module):
    kind: ClassVar[str]


class Fixed(AbstractWall):
    """A Dirichlet condition: the density on the wall is `value`. `"absorbing"` is `Fixed(0)`.

    Attributes:
        value: a number, a site array or a function of position.
        where: optionally, a boolean site array or function of position. Only the wall's sites at
            which it is true are fixed, and the rest of the wall is no-flux. It cannot be traced.
    """

    value: Coefficient
    where: Coefficient | None = None
    kind: ClassVar[str] = "fixed"


class Flux(AbstractWall):
    """A Neumann condition: mass enters at `inflow` per unit area and time.

    It is the whole flux, that of the drift included. `"no-flux"` is `Flux(0)`.

    Attributes:
        inflow: a number, a site array or a function of position.
    """

    inflow: Coefficient
    kind: ClassVar[str] = "flux"


class Robin(AbstractWall):
    """A Robin condition: the whole flux out of the wall is `rate * (u - outside)`.

    With `rate` the drift's outward speed, it is the wall `"outflow"`.

    Attributes:
        rate: the wall's permeability: a number, a site array or a function of position.
        outside: the density beyond the wall, given in the same way; by default zero.
    """

    rate: Coefficient
    outside: Coefficient = 0
    kind: ClassVar[str] = "robin"


Wall = str | AbstractWall
# One for all sides; one or a pair for each axis; or a dict by axis or side.
Boundary = Wall | Sequence[Wall | Sequence[Wall]] | Mapping[str, Wall]

WALL_CLASSES = {wall.kind: wall for wall in (Fixed, Flux, Robin)}
NAMED_WALLS = ("no-flux", "periodic", "absorbing", "outflow")
# Walls that set the density, and those that turn particles back but exchange some.
HOLDING, EXCHANGING = ("absorbing", "fixed"), ("flux", "robin", "outflow")
REFLECTING = ("no-flux", *EXCHANGING)


def side_names(ndim: int) -> list[str]:
    return [axis + end for axis in "xyz"[:ndim] for end in "-+"]
