"""The jumps that end on a wall, gathered wall by wall."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from .._chain.walls import EXCHANGING, HOLDING, side_names
from .._schemes.terms import decode
from .._support.checks import float_dtype
from .._support.types import Numbers
from .areas import mask_areas, side_areas
from .domain import MASK, TARGET, Domain
from .jumps import Cuts


class Interpolation(eqx.Module):
    """Takes values by cell to one value for each jump."""

    cells: Int32[Numbers, "corners jumps"]
    weights: Float[Numbers, "corners jumps"]

    def __call__(self, values: Float[Array, "... cells"]) -> Float[Array, "... jumps"]:
        return (values[..., self.cells] * self.weights).sum(axis=-2)


class Faces(eqx.Module):
    """A wall that exchanges shares each face among the jumps through it."""

    areas: Float[Numbers, " cells"]  # of each cell's face, over an interior volume
    crossed: Int32[Numbers, " jumps"]  # the cell whose face each jump passes
    across: Float[Numbers, " jumps"]  # how far each carries along the wall's normal
    # Where long jumps reach a side from further in: the nearest cell on it, or -1 out of reach.
    feet: Int32[Numbers, " cells"] | None


class Exits(eqx.Module):
    """Those of one wall, or with no `side`, of all walls that only absorb."""

    side: str | None = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    cells: Int32[Numbers, " jumps"]
    moves: Int32[Numbers, " jumps"]
    reach: Float[Numbers, " jumps"]
    # Of the edge's conductance. At a wall that sets the density, a jump that is cut short sees a
    # steeper slope, which is included.
    share: Float[Numbers, " jumps"]
    at_wall: Interpolation
    # Where the wall sets the density: at the middle of the whole jump, which may lie beyond it.
    midway: Interpolation | None = None
    held: Bool[Numbers, " cells"] | None = None  # a fixed side's own cells
    faces: Faces | None = None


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
    side = None if kind == "absorbing" else "mask" if wall == MASK else side_names(3)[wall]
    sites, weights = domain.sites_about(cuts.last, cuts.walls)
    cells = np.where(weights > 0, domain.cell_of_site.ravel()[sites], 0)
    jumps, at_wall = (side, kind, cuts.cells, moves, cuts.reach), Interpolation(cells, weights)
    if kind not in HOLDING:
        faces = _faces(domain, wall, cuts, cells[weights.argmax(axis=0), np.arange(len(moves))])
        return Exits(*jumps, cuts.share, at_wall, faces=faces)
    held = None
    if kind == "fixed" and wall != MASK:
        held = domain.held_by(wall) & domain.at_cells(domain.inside)
    midway = _midway(domain, cuts, decode(moves, len(domain.boundary)), at_wall)
    return Exits(*jumps, cuts.share / cuts.reach, at_wall, midway, held)


def _midway(domain: Domain, cuts: Cuts, moves: np.ndarray, at_wall: Interpolation) -> Interpolation:
    """Linear through the start and the wall. At the mask's edge, through the site behind."""
    places = domain.wrap(domain.origins[cuts.cells] - moves)
    behind, at_mask = domain.nearest_site(places), cuts.walls == MASK
    in_box = ((places >= 0) & (places <= domain.grid.last)).all(axis=1)
    usable = at_mask & in_box & domain.inside.ravel()[behind]
    others = np.vstack([at_wall.weights * ~at_mask / (2 * cuts.reach), -0.5 * usable])
    behind = np.where(usable, domain.cell_of_site.ravel()[behind], 0)
    return Interpolation(
        np.vstack([at_wall.cells, behind, cuts.cells]), np.vstack([others, 1 - others.sum(axis=0)])
    )


def _faces(domain: Domain, wall: int, cuts: Cuts, crossed: np.ndarray) -> Faces:
    areas = mask_areas(domain) if wall == MASK else side_areas(domain, wall)
    areas = np.bincount(domain.cell_of_site.ravel(), areas.ravel())[: len(domain.origins)]
    areas, feet = areas * ~domain.held / domain.grid.interior_volume, None
    if wall != MASK and cuts.reach.any():
        near = np.union1d(cuts.cells, np.flatnonzero(areas))
        places, feet = domain.origins[near], np.full(len(areas), -1)
        places[:, wall // 2] = wall % 2 * domain.grid.last[wall // 2]
        sites = domain.grid.site_at(places)
        feet[near] = np.where(domain.inside.ravel()[sites], domain.cell_of_site.ravel()[sites], -1)
    return Faces(areas, crossed, cuts.across / domain.grid.unit.max(), feet)


def _on_device(array: np.ndarray) -> Array:
    dtype = {"f": float_dtype(), "i": np.int32, "b": bool}[array.dtype.kind]
    return jax.device_put(array.astype(dtype))
