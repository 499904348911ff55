"""Logistic growth by `method="auto"` on default steps, beside two tuned Numba loops.

The whole call is timed: the choice of steps and stride, the tables, and the result.
"""

import functools

import numpy as np
from common import print_header, print_row

import jaxwalk as jw
from benchmark import peers
from benchmark.timing import CORES, KEY, race

PEERS = peers.growing_numba, peers.individuals_numba
# A particle stays, or goes each way, with this chance. The peers take these steps.
CHANCE = 0.2


def compare(label, density, capacity, growth, steps, replicates, rivals, boundary="periodic"):
    """`rivals` gives each peer the part of the replicates that it runs, at a proportional cost."""
    side, rate = len(density) - (boundary != "periodic"), growth / CHANCE
    lattice = jw.Lattice("rectangular", (float(side),) * 2, (side,) * 2)
    chain = jw.discretize(lattice, 1.0, duration=CHANCE * steps, steps=steps, boundary=boundary)
    reactions = [jw.Reaction("A -> 2 A", rate), jw.Reaction("2 A -> A", rate / capacity)]
    system, start = (
        jw.react({"A": chain}, reactions),
        np.pad(density, (0, side + 1 - len(density)), "wrap"),
    )
    options = {"particle_mass": 1.0, "rounding": "exact", "key": KEY, "progress": False}
    counts = chain.transitions.cells.total(jw.walk(chain, start, times=[0], **options).counts[0, 0])
    ours = functools.partial(
        jw.walk, system, {"A": start}, replicates=replicates, method="auto", **options
    )
    result, sides = ours()["A"], {"ours": ours}
    totals = np.asarray(result.counts).sum(axis=(1, 2, 3))
    for make, part in rivals.items():
        peer = make(chain.transitions.cell_matrix(), growth, growth / capacity)
        run = functools.partial(peer, np.array(counts), steps, int(part * replicates))
        theirs, sides[make] = run().sum(axis=1), (run, part)
        # The peers' steps are first order, and they take the half cells at walls as whole ones.
        error = 4 * totals.std() * (1 / len(totals) + 1 / len(theirs)) ** 0.5
        bias = (growth + 2 * growth / capacity + 0.005 * (boundary != "periodic")) * totals.mean()
        assert abs(totals.mean() - theirs.mean()) < error + bias, f"{make.__name__} disagrees"
    best = race(sides, 2)
    ratios = [f"{best[make] / best['ours']:.2g}" if make in best else "" for make in PEERS]
    sizes = f"{growth:.1%}", f"{replicates:,}", result.stride, f"{best['ours']:.2f}"
    print_row(label, *sizes, *ratios)


def growth():
    print_header("a site", "growth", "replicates", "stride", "seconds", "tuned Numba", "a list")
    loop, listed = PEERS
    for capacity, chance, each, rivals in (
        (0.05, 0.001, 16, {loop: 1 / 4, listed: 1}),
        (1, 0.001, 16, {loop: 1 / 4, listed: 1 / 4}),
        (10, 0.001, 4, {loop: 1 / 4}),
        (50, 0.001, 4, {loop: 1 / 4}),
        (10, 0.01, 4, {loop: 1 / 4}),
        (50, 0.01, 2, {loop: 1 / 2}),
    ):
        compare(
            capacity,
            np.full((96, 96), float(capacity)),
            capacity,
            chance,
            2000,
            each * CORES,
            rivals,
        )
    dense, rivals = np.full((96, 96), 50.0), {loop: 1 / 4}
    compare("50, between walls", dense, 50, 0.001, 2000, 4 * CORES, rivals, "no-flux")
    # Over one e-fold its mean is 0.05 a site too, but pairs are slow enough to leap over.
    sparse, rivals = np.full((96, 96), 0.03), {loop: 1 / 4, listed: 1}
    compare("0.05, of a capacity of 10", sparse, 10, 0.001, 1000, 256 * CORES, rivals)
    founder = np.pad([[1.0]], (32, 31))
    compare("one founder", founder, 10, 0.001, 5000, 4000, {listed: 1})
