"""How many particles each cell has room for, and starts that keep to that."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32

from .._chain.cells import Cells
from .._model.model import Model
from .._sampling import Chance, Variate, binomial, derive_key, halving_chances, scattered
from .._sampling.threefry import Key, random_row
from .._support.checks import require, warn
from .._support.tracing import on_host
from .._support.types import Numbers

_NOTICEABLE_CHANGE, _MOST_CORRECTIONS = 0.02, 64


def room_of(capacity: Array, density_of_one: Array, cells: Cells) -> Int32[Array, " cells"]:
    """The nearest whole number; but on a wall, one wherever a whole cell would have any."""
    exact = capacity / density_of_one * (1 + 1e-6)
    least = jnp.minimum(jnp.floor(exact / cells.volumes + 0.5), 1)
    return jnp.floor(exact + 0.5).clip(least, 2**30).astype(jnp.int32)


@jax.ensure_compile_time_eval()
def on_one_site(model: Model, start: Numbers) -> Array:
    """Each cell's mass, on its first site. Its copies on a periodic seam could each round up."""
    cells, volumes = model.chains[0].transitions.cells, model.lattice.volumes
    if cells.first_site is None:
        return jnp.asarray(start)
    masses = jnp.zeros(volumes.size).at[cells.first_site].set(cells.total(volumes * start))
    return masses.reshape(volumes.shape) / volumes


@jax.ensure_compile_time_eval()
def checked_room(
    model: Model, counts: Sequence[Numbers] | Numbers | None, particle_mass: Numbers
) -> Numbers:
    """`counts` are by species, replicate and site. It gives `particle_mass`, to keep the check."""
    assert model.capacity is not None
    cells = model.chains[0].transitions.cells
    capacity = cells.average(jnp.broadcast_to(model.capacity, model.lattice.shape))
    one = jnp.asarray(particle_mass) / cells.total(model.lattice.volumes)
    room, exact = room_of(capacity, one, cells), capacity / one
    message = "No site has room for one particle. Lower particle_mass, or raise the capacity."
    particle_mass = require(particle_mass, room.any(), message)
    whole = cells.volumes > 0.999
    known = on_host((jnp.where(whole, room, 0).sum(dtype=float), jnp.where(whole, exact, 0).sum()))
    if known and abs(known[0] - known[1]) > _NOTICEABLE_CHANGE * known[1]:
        warn(
            "Rounding each site's room to whole particles makes the capacity "
            f"{known[0] / known[1]:.0%} of itself. Choose particle_mass as the capacity times a "
            "site's volume, over a whole number."
        )
    if counts is None:
        return particle_mass
    occupying = jnp.stack([counts[model.names.index(name)] for name in model.occupants]).sum(axis=0)
    message = (
        "In whole particles, the start is above the capacity at some site. Pass rounding='random', "
        "which keeps to each site's room, or start lower."
    )
    return require(particle_mass, room >= cells.total(jnp.moveaxis(occupying, 0, -1)).T, message)


def filled(key: Key, total: Array, chances: Array, free: Array) -> Int32[Array, " cells"]:
    """Each free place is taken with its chance, and then a few more or fewer, to make `total`."""
    variate = Variate.of(random_row(key, 0, 0, len(free)))

    def correct(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, counts = carry
        lacking = total - counts.sum(dtype=jnp.int32)
        weights = jnp.where(lacking > 0, (free - counts) * chances, counts * (1.001 - chances))
        more = scattered(derive_key(key, turn), abs(lacking), halving_chances(weights), len(free))
        return turn + 1, (counts + jnp.sign(lacking) * more).clip(0, free)

    return lax.while_loop(
        lambda carry: (carry[0] < _MOST_CORRECTIONS) & (carry[1].sum() != total),
        correct,
        (jnp.int32(0), binomial(variate, free, Chance.of_probability(chances))),
    )[1]
