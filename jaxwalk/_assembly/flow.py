"""Whether a drift suits the walls that it meets."""

import numpy as np

from .._chain.problem import Problem
from .._chain.transitions import Transitions
from .._chain.walls import HOLDING
from .._domain.domain import Domain
from .._support.checks import warn
from .._support.tracing import on_host

# A cell's imbalance over its exchange; the mean cosine with the normal; divergence over shear.
_VISIBLE_PILE_UP, _NEARLY_TANGENT, _NEARLY_SOLENOIDAL = 0.01, 0.25, 0.05


def check_outflow(problem: Problem, domain: Domain) -> None:
    outlets = np.argwhere(domain.sides("outflow"))
    if not len(outlets):
        return
    if problem.drift is None:
        raise ValueError(
            "An outflow wall lets out only what the drift carries, and there is no drift=. To let "
            "particles diffuse out, use 'absorbing' or Robin(rate)."
        )
    if (drift := on_host(problem.drift)) is None or not drift.any():
        return
    drift = np.broadcast_to(drift, (*domain.grid.shape, drift.shape[-1]))
    outwards = ((2 * end - 1) * drift[..., axis].take(-end, axis) for axis, end in outlets)
    if all((speed <= 0).all() for speed in outwards):
        warn(
            "The drift leaves through no outflow wall, so nothing crosses them. Put 'outflow' on "
            "the side that the drift points to."
        )


def check_incompressible(problem: Problem) -> None:
    if problem.incompressible and problem.drift is None:
        raise ValueError("incompressible=True corrects a drift, and there is no drift=.")
    if problem.incompressible and problem.myopic_field:
        raise ValueError(
            "In the myopic form a varying diffusivity keeps no constant density, whatever the "
            "drift. Use form='fick' with incompressible=True."
        )


def warn_of_blocked_flow(problem: Problem, domain: Domain, rates: Transitions) -> None:
    """A staircase blocks part of a flow that should slide along it."""
    if problem.drift is None or domain.mask is None or domain.mask_edge in HOLDING:
        return
    if problem.incompressible or problem.potential is not None or problem.myopic_field:
        return
    if (known := on_host((problem.drift, rates))) is None or problem.lattice.ndim == 1:
        return
    from scipy import ndimage  # Slow to load, and most chains never need it.

    def beside(sites: np.ndarray, reach: int) -> np.ndarray:
        return ndimage.maximum_filter(sites, 2 * reach + 1)

    (drift, rates), inside, shape = known, domain.mask, domain.grid.shape
    spacing = np.divide(domain.grid.size, np.subtract(shape, 1))
    drift = np.broadcast_to(drift, (*shape, len(shape)))
    # The box's sides and the target have fluxes of their own.
    elsewhere = np.pad(np.zeros(np.subtract(shape, 2), bool), 1, constant_values=True)
    elsewhere |= False if domain.target is None else domain.target
    clear, near_solid = inside & ~beside(elsewhere, 2), beside(~inside, 1)
    edge, bulk = clear & near_solid, clear & ~near_solid
    if not edge.any() or _pile_up(rates)[domain.cell_of_site[edge]].max() < _VISIBLE_PILE_UP:
        return
    smooth = ndimage.gaussian_filter(inside.astype(np.float32), 1.2)
    slopes = [np.gradient(smooth, h, axis=k) for k, h in enumerate(spacing)]
    normals, along_edge = np.stack([slope[edge] for slope in slopes], axis=-1), drift[edge]
    into_edge = abs((normals * along_edge).sum(axis=-1)).sum()
    if into_edge > _NEARLY_TANGENT * np.linalg.norm([normals, along_edge], axis=-1).prod(0).sum():
        return
    shear = np.array([np.gradient(drift, h, axis=k)[bulk] for k, h in enumerate(spacing)])
    divergence = np.trace(shear, axis1=0, axis2=2)
    if abs(divergence).sum() <= _NEARLY_SOLENOIDAL * abs(shear).sum():
        warn(
            "The drift looks like an incompressible flow that slides along the mask's edge. The "
            "edge is a staircase, whose steps block the flow, so particles will pile up behind "
            "them. Pass incompressible=True."
        )


def _pile_up(rates: Transitions) -> np.ndarray:
    """By cell: what a uniform density gains or loses, over what it exchanges."""
    flows, count = np.asarray(rates.moving * rates.cells.volumes), rates.cells.count
    far = rates.routes.far_cells(count)
    arriving = sum(map(np.bincount, far, flows, [count] * len(far)))
    leaving = flows.sum(axis=0)
    return abs(arriving - leaving) / np.maximum(arriving + leaving, 1e-300)
