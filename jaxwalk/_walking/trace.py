"""Following single particles."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._chain.chain import Chain, checked_chain, require_steps
from .._geometry.lattice import grid_of
from .._geometry.tensor import as_device_array
from .._model.start import start_for
from .._results.paths import Paths
from .._results.schedule import schedule_for
from .._sampling import derive_key, root_key
from .._sampling.alias import take
from .._sampling.threefry import threefry
from .._schemes.terms import decode
from .._support.checks import checked_key, float_dtype, whole_number
from .._support.compile import compiled
from .._support.memory import require_memory
from .._support.platforms import by_platform, loop, unfused
from .._support.tracing import is_traced
from .._support.types import Values
from .mover import Stream
from .rows import REMOVED, Neighbourhoods, Rows
from .tables import Tables, aliased

_CPU_CHUNK = 2**12


def trace(
    chain: Chain,
    start: Float[ArrayLike, "*shape"],
    *,
    particles: int,
    key: PRNGKeyArray,
    times: Values | None = None,
) -> Paths:
    """The paths of particles that are each drawn from the density `start`, `shape`.

    A path depends on the key and its own index alone. Sources add no particles here.

    Args:
        times: `(T,)` times at which to save positions, each rounded to the nearest step. The
            default is the end, and `chain.times` gives every step. Exits are watched to the end.
    """
    problem, key = checked_chain(chain).problem, checked_key(key)
    require_steps(chain, "trace")
    particles = whole_number(particles, "particles")
    schedule = schedule_for(problem, times)
    if is_traced((chain, start)):
        raise ValueError(
            "trace builds its table on the host, so the chain and start cannot be traced."
        )
    grid, frames = grid_of(chain.lattice), len(schedule.stops)
    require_memory(
        float_dtype().itemsize * particles * (frames * len(grid.size) + 2),
        f"Tracing {particles:,} particles at {frames:,} times",
        "Save fewer times. Exit times need none.",
    )
    masses = np.asarray(start_for(problem, start, as_density=False), float) * grid.volumes()
    if masses.min() < 0 or not masses.any():
        raise ValueError("The start must be a density: nowhere negative, and not all zero.")
    host = Neighbourhoods(chain.transitions)
    if not (host.chances >= 0).all():
        raise ValueError(
            "This chain has negative or NaN weights, so it cannot be walked. Use monotone=True."
        )

    sites = np.flatnonzero(masses)
    running = np.cumsum(masses.ravel()[sites])
    bounds = (running[:-1] / running[-1] * 2**32).clip(max=2**32 - 1).astype(np.uint32)
    coordinates = grid.coordinates().reshape(-1, len(grid.size))
    origins = bounds, np.ravel(chain.transitions.cells.of_site)[sites], coordinates[sites].T
    with jax.ensure_compile_time_eval():
        tables, shifts = _single_steps(host, coordinates)
    slots = jnp.arange(frames) if schedule.order is None else jnp.argsort(schedule.order)
    scales = tuple(map(as_device_array, (grid.unit, chain.lattice.origin, chain.time_step)))
    follow = compiled(_follow, split_loops=False)
    run = schedule.stops, slots, np.int32(chain.steps)
    positions, exit_time = follow(tables, shifts, origins, key, run, scales, particles)
    return Paths(
        problem=problem,
        times=schedule.times,
        positions=positions,
        exit_time=exit_time,
        key_data=jax.random.key_data(key),
        key_impl=str(jax.random.key_impl(key)),
    )


def _single_steps(host: Neighbourhoods, coordinates: np.ndarray) -> tuple[Tables, np.ndarray]:
    """The table of one step, whose outcomes number the moves; and their offsets and shifts."""
    transitions, kept = host.transitions, host.chances.T > 0
    offsets = np.where(host.ends < host.count, host.ends - np.arange(host.count), REMOVED)
    rows = Rows(
        np.arange(1, kept.sum() + 1, dtype=np.int32), host.chances.T[kept], kept.sum(axis=1)
    )
    if transitions.moves is None:
        first = transitions.cells.first_site
        places = coordinates if first is None else coordinates[np.asarray(first)]
        shifts = places[host.ends[:-2]] - places
    else:
        moves = np.broadcast_to(transitions.moves, host.ends[:-2].shape)
        shifts = decode(moves, coordinates.shape[1])
    shifts = np.pad(shifts, ((0, 2), (0, 0), (0, 0))).swapaxes(0, 1)[kept]
    stays_removed = Rows(np.zeros(1, np.int32), np.ones(1), np.ones(1, int))
    tables = Tables.of([aliased(stays_removed), aliased(rows)], np.r_[1 : host.count + 1, 0][None])
    return tables, np.pad(np.c_[offsets.T[kept], shifts], ((1, 0), (0, 0))).T.astype(np.int32)


def _follow(
    tables: Tables,
    shifts: Array,
    origins: tuple,
    key: Array,
    run: tuple,
    scales: tuple,
    particles: int,
) -> tuple[Array, Array]:
    (bounds, first_cells, first_places), (stops, slots, steps) = origins, run
    unit, origin, time_step = scales
    root = Stream.PATHS.of(root_key(key))
    draw = tables.drawing(0)
    gone = tables.first.shape[1] - 1

    def in_chunks(size: int) -> tuple[Array, Array]:
        def one_chunk(index: Array, outputs: tuple[Array, Array]) -> tuple[Array, Array]:
            # The last chunk overlaps the one before, so that nothing is padded.
            first = jnp.minimum(index * size, particles - size).astype(jnp.int32)
            numbers = (first + jnp.arange(size)).astype(jnp.uint32)

            def words(step: Array | int) -> Array:
                return threefry(derive_key(root, step), numbers, jnp.uint32(0))[0]

            def one_step(step: Array, state: tuple) -> tuple:
                cells, places, lived, word = state
                move = unfused(lambda: draw(cells, word), step)
                offset, *shift = (take(row, move) for row in shifts)
                after = tables.moved(cells, offset)
                places = list(map(jnp.add, places, shift))
                return after, places, lived + (cells < gone), words(step + 2)

            def to_frame(frame: Array, carry: tuple) -> tuple:
                step, state, positions = carry
                state = loop(step, stops[frame], one_step, state)
                where = jnp.stack(state[1], axis=1) * unit + origin
                where = jnp.where(state[0][:, None] < gone, where, jnp.nan)[:, None]
                corner = first, slots[frame].astype(jnp.int32), jnp.int32(0)
                return stops[frame], state, lax.dynamic_update_slice(positions, where, corner)

            site = jnp.searchsorted(bounds, words(0), side="right")
            state = (
                first_cells[site],
                list(first_places[:, site]),
                jnp.zeros(size, jnp.int32),
                words(1),
            )
            step, state, positions = lax.fori_loop(
                0, len(stops), to_frame, (jnp.int32(0), state, outputs[0])
            )
            cells, _, lived, _ = loop(step, steps, one_step, state)
            exits = jnp.where(cells < gone, jnp.inf, lived * time_step)
            return positions, lax.dynamic_update_slice(outputs[1], exits, (first,))

        outputs = jnp.zeros((particles, len(stops), len(unit))), jnp.zeros(particles)
        return lax.fori_loop(0, -(-particles // size), one_chunk, outputs)

    even = -(-particles // -(-particles // _CPU_CHUNK))
    return by_platform(lambda: in_chunks(even), lambda: in_chunks(particles))
