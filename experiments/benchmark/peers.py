"""Other ways to walk a chain, for the benchmark.

Each takes a transition matrix and returns run(counts, steps, replicates) -> (replicates, sites).
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy import sparse


def moves_of(matrix):
    """`(sites, moves + 1)` targets and probabilities; the last column is staying."""
    moving = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    moving.eliminate_zeros()
    lengths = np.diff(moving.indptr)
    used = np.arange(lengths.max() + 1) < lengths[:, None]
    targets = np.broadcast_to(np.arange(len(used), dtype=np.int32)[:, None], used.shape).copy()
    probabilities = np.zeros(used.shape)
    targets[used], probabilities[used] = moving.indices, moving.data
    probabilities[:, -1] = (1 - probabilities.sum(axis=1)).clip(0)
    return targets, probabilities


def jax_multinomial(matrix):
    targets, probabilities = map(jnp.asarray, moves_of(matrix))

    def step(counts, key):
        drawn = jax.random.multinomial(key, counts, probabilities)
        return jnp.zeros_like(counts).at[targets].add(drawn), None

    @functools.partial(jax.jit, static_argnums=(1, 2))
    def run(counts, steps, replicates):
        keys = jax.random.split(jax.random.key(0), (replicates, steps))
        return jax.vmap(lambda keys: jax.lax.scan(step, counts.astype(float), keys)[0])(keys)

    return run


def numpy_threads(matrix):
    targets, probabilities = moves_of(matrix)

    def run(counts, steps, replicates):
        def one(seed):
            random, now = np.random.default_rng(seed), counts
            for _ in range(steps):
                drawn = random.multinomial(now, probabilities)
                now = np.bincount(targets.ravel(), drawn.ravel(), len(now)).astype(np.int64)
            return now

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return np.stack(list(pool.map(one, range(replicates))))

    return run


@numba.njit(parallel=True)
def _algorithm_1(targets, cumulative, counts, steps, replicates):
    result = np.empty((replicates, len(counts)), np.int32)
    for replicate in numba.prange(replicates):
        now = counts.copy()
        for _ in range(steps):
            after = np.zeros_like(now)
            for site in range(len(now)):
                for _ in range(now[site]):
                    uniform, move = np.random.random(), 0
                    while uniform >= cumulative[site, move]:
                        move += 1
                    after[targets[site, move]] += 1
            now = after
        result[replicate] = now
    return result


def algorithm_1(matrix):
    """The paper's loop: a uniform number and a search for each particle."""
    targets, probabilities = moves_of(matrix)
    cumulative = probabilities.cumsum(axis=1)
    cumulative[:, -1] = 1
    return functools.partial(_algorithm_1, targets, cumulative)


@numba.njit(inline="always")
def _splitmix(counter):
    word = counter * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return word ^ word >> np.uint64(31)


# The comparisons are written out for each number of moves, because LLVM vectorises a loop over
# particles only if its sums are separate scalars.
_TUNED = """
def walk(targets, thresholds, counts, steps, replicates):
    result = np.empty((replicates, len(counts)), np.int32)
    for replicate in numba.prange(replicates):
        now, after = counts.copy(), np.empty_like(counts)
        counter = np.uint64(replicate) << np.uint64(44)
        for _ in range(steps):
            after[:] = 0
            for site in range(len(now)):
                count = now[site]
                if count == 0:
                    continue
                {load}
                for particle in range(count):
                    word = splitmix(counter + np.uint64(particle))
                    {compare}
                counter += np.uint64(count)
                {deliver}
            now, after = after, now
        result[replicate] = now
    return result
"""


_LISTED = """
def walk(targets, thresholds, counts, steps, replicates):
    result = np.zeros((replicates, len(counts)), np.int32)
    for replicate in numba.prange(replicates):
        sites = np.repeat(np.arange(len(counts)), counts).astype(np.uint32)
        counter = np.uint64(replicate) << np.uint64(44)
        for _ in range(steps):
            for particle in range(len(sites)):
                word = splitmix(counter + np.uint64(particle))
                site, move = sites[particle], np.uint64(0)
                {choose}
                sites[particle] = targets[site, move]
            counter += np.uint64(len(sites))
        for site in sites:
            result[replicate, site] += 1
    return result
"""


# Logistic growth. The low half of a particle's word decides its move, and the high half whether it
# leaves none, itself or two.
_GROWING = """
def walk(targets, thresholds, birth, pair, counts, steps, replicates):
    result = np.empty((replicates, len(counts)), np.int32)
    for replicate in numba.prange(replicates):
        now, after = counts.copy(), np.empty_like(counts)
        counter = np.uint64(replicate) << np.uint64(44)
        for _ in range(steps):
            after[:] = 0
            for site in range(len(now)):
                count = now[site]
                if count == 0:
                    continue
                {load}
                death, total = pair * np.uint64(count - 1), 0
                for particle in range(count):
                    word = splitmix(counter + np.uint64(particle))
                    fate, word = word >> np.uint64(32), word & np.uint64(0xFFFFFFFF)
                    left = np.int64(fate >= death) + np.int64(fate >= birth)
                    total += left
                    {weigh}
                counter += np.uint64(count)
                count = total
                {deliver}
            now, after = after, now
        result[replicate] = now
    return result
"""


_INDIVIDUALS = """
def walk(targets, thresholds, birth, pair, counts, steps, replicates):
    result = np.empty((replicates, len(counts)), np.int32)
    first = np.repeat(np.arange(len(counts)), counts).astype(np.uint32)
    for replicate in numba.prange(replicates):
        now, after, alive = counts.copy(), np.zeros_like(counts), len(first)
        sites, moved = first.copy(), np.empty_like(first)
        counter, step = np.uint64(replicate) << np.uint64(44), 0
        while step < steps:
            sites = np.concatenate((sites[:alive], np.empty(3 * alive + 64, np.uint32)))
            moved = np.empty_like(sites)
            while step < steps and 2 * alive <= len(sites):
                end = np.uint64(0)
                for particle in range(alive):
                    word = splitmix(counter + np.uint64(particle))
                    fate, word = word >> np.uint64(32), word & np.uint64(0xFFFFFFFF)
                    site, move = sites[particle], np.uint64(0)
                    death = pair * np.uint64(now[site] - 1)
                    left = np.uint64(fate >= death) + np.uint64(fate >= birth)
                    {choose}
                    site = targets[site, move]
                    moved[end] = moved[end + np.uint64(1)] = site
                    after[site] += left
                    end += left
                for particle in range(alive):
                    now[sites[particle]] = 0
                counter += np.uint64(alive)
                now, after, sites, moved = after, now, moved, sites
                alive, step = np.int64(end), step + 1
        result[replicate] = now
    return result
"""


@functools.cache
def _tuned_kernel(template, moves):
    def each(statement):
        return "; ".join(statement.format(k=k, next=k + 1) for k in range(moves))

    source = template.format(
        choose=each("move += np.uint64(word >= thresholds[site, {k}])"),
        load=each("t{k} = thresholds[site, {k}]; below{next} = 0") + "; below0 = 0",
        compare=each("below{next} += word < t{k}"),
        weigh=each("below{next} += left if word < t{k} else 0"),
        deliver=each("after[targets[site, {k}]] += below{next} - below{k}")
        + f"; after[site] += count - below{moves}",
    )
    namespace = {"np": np, "numba": numba, "splitmix": _splitmix}
    exec(source, namespace)
    return numba.njit(namespace["walk"], parallel=True)


def tuned_numba(matrix, template=_TUNED, bits=64):
    """Branch-free: a SplitMix64 word for each particle, and summed integer comparisons."""
    targets, probabilities = moves_of(matrix)
    thresholds = (probabilities[:, :-1].cumsum(axis=1).clip(0, 1 - 2**-53) * 2.0**bits).astype(
        np.uint64
    )
    return functools.partial(
        _tuned_kernel(template, thresholds.shape[1]), targets.astype(np.uint32), thresholds
    )


def listed_numba(matrix):
    """The same arithmetic over a list of particles, which never visits an empty site."""
    return tuned_numba(matrix, _LISTED)


def growing_numba(matrix, birth, pair, template=_GROWING):
    """In each step a particle divides with chance `birth`, and dies with `pair` for each other."""
    chances = np.uint64((1 - birth) * 2**32), np.uint64(pair * 2**32)
    return functools.partial(tuned_numba(matrix, template, bits=32), *chances)


def individuals_numba(matrix, birth, pair):
    """The same over a list of individuals, which grows as it must and visits no empty site."""
    return growing_numba(matrix, birth, pair, _INDIVIDUALS)


def scipy_csr(matrix):
    """The deterministic peer, in float32 like `solve`: run(masses, steps)."""
    forward = sparse.csr_array(matrix.T, dtype=np.float32)

    def run(masses, steps):
        for _ in range(steps):
            masses = forward @ masses
        return masses

    return run
