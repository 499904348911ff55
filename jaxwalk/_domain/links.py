"""Laying directions over a domain: which cell each move reaches, and how much of it is open."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from .._chain.routes import AbstractRoutes, Shifts, Table
from .._schemes.terms import decode, positions_by_value
from .._support.checks import INT32_MAX, float_dtype
from .._support.memory import aligned_zeros, require_memory
from .._support.tracing import array_module
from .._support.types import Numbers
from .domain import Domain
from .exits import Exits, gather_exits
from .jumps import follow

# The most that building a chain and walking it hold at once, for each slot of each cell.
_BYTES_PER_SLOT = 50


class Links(eqx.Module):
    routes: AbstractRoutes
    moves: Int32[Array, "slots #cells"]  # packed; zero in an unused slot
    share: Float[Array, "slots cells"]
    exits: tuple[Exits, ...]
    held: Bool[Array, " cells"] | None


def uniform_links(domain: Domain, codes: np.ndarray, shifted: bool) -> Links:
    """At every cell, slots 2k and 2k + 1 are the two signs of direction k."""
    cells = np.arange(len(domain.origins), dtype=np.int32)
    _check_size(2 * len(codes), len(cells))
    packed = np.outer(codes, (1, -1)).ravel()
    moves: list = list(decode(packed, len(domain.boundary)))
    targets, share, cuts = zip(*(follow(domain, cells, move) for move in moves), strict=True)
    if shifted:
        routes = Shifts(tuple(int(domain.grid.line_position(move)) for move in moves))
    else:
        routes = _paired_table(np.stack(targets))
    return _links(domain, routes, packed[:, None], share, [*zip(packed, cuts, strict=True)])


def select_directions(
    links: Links, rates: Float[Array, "slots cells"], codes: Numbers
) -> tuple[Table, Array, Array]:
    """The routes, moves and rates of these directions alone, out of uniform links in a table."""
    routes, offered = links.routes, links.moves[::2, 0]
    assert isinstance(routes, Table)
    found = jnp.argmax(offered == codes[:, None], axis=1)
    slots = (2 * found[:, None] + jnp.arange(2)).reshape(-1)
    is_offered = jnp.repeat(offered[found] == codes, 2)[:, None]
    leads_on = routes.back[slots] // routes.back.shape[1] != slots[:, None]
    table = _paired_table(jnp.where(leads_on, routes.targets[slots], -1))
    return table, links.moves[slots], rates[slots] * is_offered


def _paired_table(targets: Numbers) -> Table:
    """From `(slots, cells)` targets, -1 where there is none, whose opposites are side by side."""
    xp = array_module(targets)
    slots, cells = np.indices(targets.shape, np.int32, sparse=True)
    back_slots = xp.where(targets < 0, slots, slots ^ 1)
    targets = xp.where(targets < 0, cells, targets)
    return Table(*jax.device_put((targets, back_slots * cells.size + targets)))


def tabled_links(domain: Domain, uses: np.ndarray) -> Links:
    """A cell has slots only for edges that it or the cell at the other end uses.

    `uses` is `(terms, cells)`: the directions that each cell uses, or zero.
    """
    count = len(domain.origins)
    _check_size(2 * int(np.count_nonzero(uses, axis=0).max()), count)
    filled = np.zeros(count, np.int32)

    def claim(cells: np.ndarray) -> np.ndarray:
        filled[cells] += 1
        return (filled[cells] - 1) * count + cells

    edges, cuts = [], []
    for code, users in _users(uses):
        move = decode(code, len(domain.boundary))
        ahead, behind = follow(domain, users, move), follow(domain, users, -move)
        forward = ahead.targets >= 0
        # An edge between two users has been found already, from its other end.
        backward = (behind.targets >= 0) & ~np.isin(behind.targets, users, kind="table")
        tails = claim(np.concatenate([users[forward], behind.targets[backward]]))
        heads = claim(np.concatenate([ahead.targets[forward], users[backward]]))
        share = np.concatenate([ahead.share[forward], behind.share[backward]], dtype=np.float32)
        edges.append((code, tails, heads, share))
        cuts += [(code, ahead.cuts), (-code, behind.cuts)]
        # An absorbed jump leaves a slot empty. Slots number the random words, and stored
        # checkpoints go on with this numbering.
        for jumps in (ahead, behind):
            claim(jumps.cuts.cells)

    shape = (max(int(filled.max()), 1), count)
    _check_size(*shape)
    back, moves, shares = (
        aligned_zeros((shape[0] * count,), dtype) for dtype in (np.int32, np.int32, float_dtype())
    )
    back[:] = np.arange(len(back), dtype=np.int32)
    while edges:
        code, tails, heads, share = edges.pop()
        for slots, opposites, move in ((tails, heads, code), (heads, tails, -code)):
            back[slots], moves[slots], shares[slots] = opposites, move, share
    routes = Table.of(back.reshape(shape))
    return _links(domain, routes, moves.reshape(shape), shares.reshape(shape), cuts)


def _users(uses: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for code, entries in positions_by_value(uses):
        if code:
            yield code, entries % uses.shape[1]


def _links(
    domain: Domain, routes: AbstractRoutes, moves: np.ndarray, share: np.ndarray | tuple, cuts: list
) -> Links:
    held = jax.device_put(domain.held) if domain.held.any() else None
    arrays = np.asarray(moves, np.int32), np.asarray(share, float_dtype())
    return Links(routes, *map(jax.device_put, arrays), exits=gather_exits(domain, cuts), held=held)


def _check_size(slots: int, cells: int) -> None:
    what = f"A chain with {slots} moves at each of {cells:,} sites"
    fix = "Use fewer sites, or less anisotropy."
    require_memory(_BYTES_PER_SLOT * slots * cells, what, fix)
    # One more slot for absorption. This also keeps the sampler's counters from repeating.
    if (slots + 1) * cells > INT32_MAX:
        raise ValueError(f"{what} is past the limit of 2**31 moves in all. {fix}")
