"""Making a drift divergence-free on the lattice, so that it keeps a constant density.

The net flux of a constant along an edge is its conductance times its Peclet number. The gradient of
a pressure, taken from the Peclet numbers, makes these sum to zero in every cell. The pressure is
zero on walls that set the density, and the flux through the others is given.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._chain.cells import Cells
from .._chain.transitions import Transitions
from .._domain.links import Links
from .._linear.generator import Generator
from .._linear.traps import Traps
from .edges import Edges, over_the_wall, summed_by_cell

_MOST_ITERATIONS = 1000


@eqx.filter_jit
def divergence_free(links: Links, cells: Cells, edges: list[Edges], gives_nan: bool) -> list[Edges]:
    """The Peclet numbers are NaN if the pressure's solve does not converge."""
    (conductance, peclet, _), walls = edges[0], list(zip(links.exits, edges[1:], strict=True))
    assert peclet is not None
    leak = leaving = entering = through = jnp.zeros(cells.count)
    for exits, own in walls:
        if own.opening is None and own.peclet is not None:
            leak += summed_by_cell(exits, own.conductance, cells.count)
            through += summed_by_cell(exits, own.conductance * own.peclet, cells.count)
        elif own.opening is not None and own.opening.speed is not None:
            flux = over_the_wall(exits, own, own.opening.speed)
            leaving += jnp.where(flux > 0, flux, 0)
            entering -= jnp.where(flux > 0, 0, flux)

    rates = conductance / cells.volumes, leak / cells.volumes
    laplacian = Transitions(cells, links.routes, *rates, balanced=True)
    sealed = Traps.of(laplacian)
    throttle, admitted = _in_balance(sealed, leaving, entering)
    through += leaving * throttle - entering * admitted
    generator = Generator(laplacian, ~sealed.pinned, _MOST_ITERATIONS, gives_nan)
    peclet = (peclet - links.routes.opposite(peclet)) / 2
    (solution,) = generator.solve_with_moves(through[None], peclet[None], transposed=False)

    corrected = [Edges(conductance, solution[1:])]
    for exits, own in walls:
        if (opening := own.opening) is not None:
            # Nothing flows into the mask's edge, which has no normal speed.
            peclet = None if opening.speed is None else own.peclet
            own = Edges(own.conductance, peclet, opening._replace(throttle=throttle))
        elif own.peclet is not None:
            own = own._replace(peclet=own.peclet - solution[0, exits.cells])
        corrected.append(own)
    return corrected


def _in_balance(sealed: Traps, leaving: Array, entering: Array) -> tuple[Array, Array]:
    """Factors on the outflow and the inflow, for regions in which no wall sets the pressure.

    What leaves such a region is what enters it. If it has no outlet, nothing enters.
    """
    count = len(leaving)
    out, into = (jax.ops.segment_sum(f, sealed.pin, count + 1) for f in (leaving, entering))
    drains, ratio = out > 0, into / jnp.where(out > 0, out, 1)
    return ratio.at[count].set(1)[sealed.pin], drains.at[count].set(True)[sealed.pin]
