"""The jumps that end on a wall, gathered wall by wall."""

import itertools

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from .._chain.walls import EXCHANGING, side_names
from .._support.checks import float_dtype
from .areas import mask_areas, side_areas
from .domain import Domain
from .jumps import MASK, TARGET, Cuts


class Exits(eqx.Module):
    """Those of one wall, or with no `side`, of all walls that only absorb."""

    side: str | None = eqx.field(static=True)
    cells: Int32[Array, " jumps"]
    moves: Int32[Array, " jumps"]
    reach: Float[Array, " jumps"]
    # Of the edge's conductance. At a wall that sets the density, a jump that is cut short sees a
    # steeper slope, which is included.
    share: Float[Array, " jumps"]
    # The wall's values where a jump meets it are a blend of those at these cells.
    sources: Int32[Array, "corners jumps"] | None = None
    blend: Float[Array, "corners jumps"] | None = None
    held: Bool[Array, " cells"] | None = None  # the wall's own cells, where it sets the density
    # Where it exchanges: each cell's area, over an interior volume, is shared among the jumps
    # through that face by how far they carry across the wall.
    areas: Float[Array, " cells"] | None = None
    faces: Int32[Array, " jumps"] | None = None
    across: Float[Array, " jumps"] | None = None


def gather_exits(domain: Domain, found: list[tuple[int, Cuts]]) -> tuple[Exits, ...]:
    """`found` holds each packed move with its cuts."""
    moves = np.concatenate([np.full(len(cuts.cells), code) for code, cuts in found])
    cuts = Cuts(*map(np.concatenate, zip(*(cuts for _, cuts in found), strict=True)))
    kinds = dict(enumerate(np.ravel(domain.boundary).tolist())) | {MASK: domain.mask_edge}
    kinds |= {} if domain.target is None else {TARGET: "absorbing"}
    groups = [[wall] for wall, kind in kinds.items() if kind in ("fixed", *EXCHANGING)]
    groups += filter(None, [[wall for wall, kind in kinds.items() if kind == "absorbing"]])
    exits = []
    for walls in groups:
        chosen = np.isin(cuts.walls, walls)
        own = Cuts(*(part[chosen] for part in cuts))
        exits.append(_exits(domain, walls[0], kinds[walls[0]], moves[chosen], own))
    return jax.tree.map(_on_device, tuple(exits))


def _exits(domain: Domain, wall: int, kind: str, moves: np.ndarray, cuts: Cuts) -> Exits:
    jumps: tuple = cuts.cells, moves, cuts.reach
    if kind == "absorbing":
        return Exits(None, *jumps, cuts.share / cuts.reach)  # type: ignore[arg-type]
    side = "mask" if wall == MASK else side_names(3)[wall]
    sources, blend = _blend(domain, cuts.last, wall)
    if kind == "fixed":
        held = None if wall == MASK else domain.on_side(wall) & domain.at_cells(domain.inside)
        extra: dict = {"share": cuts.share / cuts.reach, "held": held}
    else:
        areas = mask_areas(domain) if wall == MASK else side_areas(domain, wall)
        areas = np.bincount(domain.cell_of_site.ravel(), areas.ravel())[: len(domain.origins)]
        extra = {
            "share": cuts.share,
            "areas": areas * ~domain.held / domain.grid.interior_volume,
            "faces": sources[blend.argmax(axis=0), np.arange(len(moves))],
            "across": cuts.across / domain.grid.unit.max(),
        }
    return Exits(side, *jumps, sources=sources, blend=blend, **extra)  # type: ignore[arg-type]


def _blend(domain: Domain, places: np.ndarray, wall: int) -> tuple[np.ndarray, np.ndarray]:
    """Linear interpolation between the sites about each place."""
    places, ndim = places.round(9), places.shape[1]
    if domain.grid.staggered_axis is None:
        corners = np.floor(places) + np.array(list(itertools.product((0, 1), repeat=ndim)))[:, None]
        blend = (1 - abs(corners - places)).prod(axis=-1)
    else:
        # Half of the points on a zigzag side lie between two sites.
        between = places.sum(axis=1, keepdims=True) % 2 * (np.arange(2) != wall // 2)
        corners = np.stack([places - between, places + between])
        blend = np.ones((2, len(places)))
    sites = domain.nearest_site(corners.astype(np.int32))
    blend = blend * domain.inside.ravel()[sites]
    cells = np.where(blend > 0, domain.cell_of_site.ravel()[sites], 0)
    return cells, blend / blend.sum(axis=0).clip(1e-30)


def _on_device(array: np.ndarray) -> Array:
    dtype = {"f": float_dtype(), "i": np.int32, "b": bool}[array.dtype.kind]
    return jax.device_put(array.astype(dtype))
