"""Reading the `boundary` argument."""

from collections.abc import Mapping

from jaxtyping import PyTree

from .._chain.walls import NAMED_WALLS, WALL_CLASSES, AbstractWall, Boundary, Wall, side_names
from .._support.checks import one_of


def walls_by_side(boundary: Boundary, ndim: int) -> dict[str, Wall]:
    """A name or a wall for "x-", "x+" and so on, and for "mask" if that was given."""
    sides, axes = side_names(ndim), "xyz"[:ndim]
    if isinstance(boundary, Mapping):
        for side in boundary:
            one_of(side, "A side in boundary", [*axes, *sides, "mask"])
        walls = {side: boundary.get(side, boundary.get(side[0], "no-flux")) for side in sides}
        walls |= {"mask": boundary["mask"]} if "mask" in boundary else {}
    else:
        walls = dict(zip(sides, _listed(boundary, ndim), strict=True))
    for side, wall in walls.items():
        if not isinstance(wall, AbstractWall):
            _check_name(wall, side)
    for axis in axes:
        if [kind_of(walls[axis + end]) for end in "-+"].count("periodic") == 1:
            raise ValueError(f"Only one side of {axis} is periodic. Use {{'{axis}': 'periodic'}}.")
    return walls


def kind_of(wall: Wall) -> str:
    return wall if isinstance(wall, str) else wall.kind


def _listed(boundary: PyTree, ndim: int) -> list:
    single = str | AbstractWall | type
    try:
        by_axis = [boundary] * ndim if isinstance(boundary, single) else boundary
        pairs: list = [(walls, walls) if isinstance(walls, single) else walls for walls in by_axis]
        return [wall for _, (a, b) in zip(range(ndim), pairs, strict=True) for wall in (a, b)]
    except (TypeError, ValueError):
        raise ValueError(
            f"boundary must be one condition, one for each of {ndim} axes, or a dict by side such "
            f"as {{'x': 'periodic', 'y+': Fixed(1.0)}}, not {boundary!r}."
        ) from None


def _check_name(wall: object, side: str) -> None:
    if not isinstance(wall, str) or wall.lower() in (*WALL_CLASSES, "dirichlet", "neumann"):
        raise ValueError(
            f"The boundary condition on {side} must be Fixed(value) for Dirichlet, Flux(inflow) "
            "for Neumann, Robin(rate, outside), or one of "
            f"{', '.join(map(repr, NAMED_WALLS))}, not {wall!r}."
        )
    if one_of(wall, "A boundary", NAMED_WALLS) == "periodic" and side == "mask":
        raise ValueError("The mask's edge cannot be periodic. Make the axes periodic instead.")
    if wall == "outflow" and side == "mask":
        raise ValueError(
            "The mask's edge cannot be an outflow, since a staircase has no normal. Let the mask "
            "reach a side of the box and make that the outflow, or absorb the flow in a target."
        )
