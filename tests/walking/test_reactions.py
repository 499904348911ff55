"""Reacting walks against master equations and an exact simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FALSE_ALARM, KEY, line, z_limit
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

import jaxwalk as jw

# Pairs of sites that nothing passes between. But for the outer two pairs, their volumes are one,
# so that with particles of unit mass a density is a count.
PAIRS = jw.Lattice("rectangular", (15.0, 2.0), (15, 1))


def pair_system(reactions, names, duration, steps, hop=1e-12):
    """`hop` is the rate at which a particle changes sites."""
    chain = jw.discretize(PAIRS, np.diag([0, 2 * hop]), duration=duration, steps=steps)
    return jw.react(dict.fromkeys(names, chain), [jw.Reaction(*r) for r in reactions], steps=steps)


def on_pairs(starts):
    return {
        n: np.pad(np.broadcast_to(s, (14, 2)) * 1.0, ((1, 1), (0, 0))) for n, s in starts.items()
    }


def walk(reactions, starts, *course, replicates=512, **options):
    """Each species' last counts, `(pairs, 2)`."""
    system = pair_system(reactions, starts, *course, **options)
    result = jw.walk(system, on_pairs(starts), particle_mass=1.0, key=KEY, replicates=replicates)
    return {name: np.reshape(own.counts[:, 0, 1:-1], (-1, 2)) for name, own in result.items()}


def master_equation(start, events, duration):
    """The states that can be reached, and their chances. `events(state)` gives rates and states."""
    index, entries, waiting = {start: 0}, [], [start]
    while waiting:
        state = waiting.pop()
        for rate, after in events(state):
            if rate > 0:
                if after not in index:
                    index[after] = len(index)
                    waiting.append(after)
                entries += [(rate, index[after], index[state]), (-rate, index[state], index[state])]
    rates, *places = zip(*entries, strict=True)
    generator = sparse.csc_array((rates, places), (len(index),) * 2)
    return index, expm_multiply(duration * generator, np.eye(len(index))[0])


def assert_law(samples, index, chances):
    seen = np.bincount(
        [index[tuple(row)] for row in np.asarray(samples).tolist()], minlength=len(index)
    )
    common = chances * len(samples) > 10
    seen, chances = (np.r_[a[common], a[~common].sum()] for a in (seen, chances / chances.sum()))
    expected = np.maximum(chances * len(samples), 5)
    assert (
        stats.chi2.sf(((seen - chances * len(samples)) ** 2 / expected).sum(), len(seen) - 1)
        > FALSE_ALARM
    )


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize(
    ("reactions", "start", "events"),
    [
        ([("-> A", 6.0), ("A ->", 1.5)], 2, lambda n: [(6 * (n < 60), n + 1), (1.5 * n, n - 1)]),
        ([("2 A ->", 0.1)], 11, lambda n: [(0.1 * n * (n - 1), n - 2)]),
        ([("2 A -> A", 0.5)], 4, lambda n: [(0.5 * n * (n - 1), n - 1)]),
        ([("3 A -> A", 0.01)], 9, lambda n: [(0.01 * n * (n - 1) * (n - 2), n - 2)]),
    ],
    ids=["immigration", "annihilation", "coalescence", "triples"],
)
def test_one_species_follows_its_master_equation(reactions, start, events):
    counts = walk(reactions, {"A": start}, 1.0, 400)["A"].reshape(-1, 1)
    law = master_equation((start,), lambda s: [(rate, (n,)) for rate, n in events(*s)], 1.0)
    assert_law(counts, *law)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_population_dies_out_with_kendalls_chance():
    counts = walk([("A -> 2 A", 1.5), ("A ->", 1.0)], {"A": 2}, 2.0, 600)["A"]
    growth = np.exp(0.5 * 2.0)
    extinct = ((growth - 1) / (1.5 * growth - 1)) ** 2
    assert (
        abs((counts == 0).mean() - extinct)
        < z_limit(1) * (extinct * (1 - extinct) / counts.size) ** 0.5
    )


@pytest.mark.optimised
@pytest.mark.slow
def test_binding_on_coupled_sites():
    reactions = [("A + B -> C", 0.8), ("C -> A + B", 0.6)]
    result = walk(reactions, {"A": (3, 0), "B": (0, 2), "C": 0}, 1.5, 500, hop=1.0)
    a, b, c = (result[name] for name in "ABC")
    assert ((a + c).sum(axis=1) == 3).all()
    assert ((b + c).sum(axis=1) == 2).all()

    def events(state):
        n, one = np.reshape(state, (3, 2)), np.eye(6, dtype=int).reshape(3, 2, 6)
        for site in (0, 1):
            bind = one[2, site] - one[0, site] - one[1, site]
            yield 0.8 * n[0, site] * n[1, site], tuple(state + bind)
            yield 0.6 * n[2, site], tuple(state - bind)
            for species in range(3):
                yield n[species, site], tuple(state + one[species, 1 - site] - one[species, site])

    assert_law(np.hstack([a, b, c]), *master_equation((3, 0, 0, 2, 0, 0), events, 1.5))


def gillespie_final_sizes(susceptible, infection, hop, runs):
    """An exact simulation of S + I -> 2 I, I -> and the hops of I, for many runs side by side."""
    random, sites = np.random.default_rng(0), len(susceptible)
    s, i = np.tile(susceptible, (runs, 1)), np.tile(np.eye(sites, dtype=int)[0], (runs, 1))
    while len(live := np.flatnonzero(i.any(axis=1))):
        rates = np.hstack(
            [infection * s[live] * i[live], i[live], hop * i[live], hop * i[live]]
        ).cumsum(axis=1)
        kind, site = np.divmod(
            (rates < random.random((len(live), 1)) * rates[:, -1:]).sum(axis=1), sites
        )
        s[live, site] -= kind == 0
        i[live, site] += np.where(kind == 0, 1, -1)
        i[live, (site + np.where(kind == 2, 1, -1)) % sites] += kind >= 2
    return susceptible.sum() - s.sum(axis=1)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_final_size_of_a_spatial_epidemic_has_both_peaks():
    rings = jw.Lattice("rectangular", (7.0, 4.0), (7, 4))
    chain = jw.discretize(rings, np.diag([0, 0.5]), duration=20.0, boundary={"y": "periodic"})
    reactions = [jw.Reaction("S + I -> 2 I", 0.125), jw.Reaction("I -> R", 1.0)]
    system = jw.react({"S": None, "I": chain, "R": None}, reactions, steps=2000)
    inner = np.r_[0.0, np.ones(6), 0][:, None]
    starts = {"S": inner * np.full(4, 20), "I": inner * [0, 1, 0, 0]}
    result = jw.walk(system, starts, particle_mass=1.0, key=KEY, replicates=384)
    totals = {name: np.ravel(own.counts[:, 0, 1:-1].sum(axis=2)) for name, own in result.items()}
    assert (sum(totals.values()) == 81).all()
    sizes = 80 - totals["S"]
    assert min((sizes < 5).mean(), (sizes > 50).mean()) > 0.3
    exact = gillespie_final_sizes(np.full(4, 20), 0.125, 0.5, 4000)
    assert stats.ks_2samp(sizes, exact, method="asymp").pvalue > FALSE_ALARM


@pytest.mark.optimised
@pytest.mark.slow
def test_linear_reactions_have_the_solution_as_their_mean_even_in_long_steps():
    reactions = [("A -> B", 4.0), ("A -> 2 B", 5.0), ("B -> A", 3.0), ("B -> A + B", 1.0)]
    result = walk(reactions, {"A": (50, 3), "B": 0}, 0.5, 5, hop=1.0)
    system = pair_system(reactions, "AB", 0.5, 5, hop=1.0)
    solution = jw.solve(system, on_pairs({"A": (50, 3)}))
    for name, counts in result.items():
        scores = (counts.mean(axis=0) - solution[name].density[0, 1]) / stats.sem(counts)
        assert abs(scores).max() < z_limit(4)


@pytest.mark.quick
def test_competing_reactions_that_take_everything_leave_no_debt():
    reactions = [("A -> C", 0.5), ("A + B -> C", lambda u, t: 0.5 / u["B"])]
    result = walk(reactions, {"A": (7, 0), "B": (9, 0), "C": 0}, 1.0, 1, replicates=4)
    a, b, c = (result[name][:, 0] for name in "ABC")
    assert (a == 0).all()
    assert (c == 7).all()
    assert 2 <= b.min() < b.max() <= 9


@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        (("A ->", lambda u, t: 70 * t), r"'A ->' is too fast.*t = 0.2.*steps="),
        (("A ->", lambda u, t: 0.45 - t), r"'A ->' has a negative.*t = 0.5"),
        (("A -> 2 A", 9.0), r"'A -> 2 A' takes the particles past.*t = 0.3.*particle_mass"),
    ],
)
def test_what_goes_wrong_names_the_reaction_the_time_and_the_fix(reaction, message):
    with pytest.raises(ValueError, match=message):
        walk([reaction], {"A": 1e8 / 14}, 1.0, 10, replicates=1)


@pytest.mark.slow
def test_a_system_has_all_that_a_chain_has(tmp_path):
    chain = jw.discretize(line(6), 0.1, duration=1.0, boundary={"x+": "absorbing"})
    system = jw.react(
        {"A": chain, "B": None}, [jw.Reaction("A -> 2 A", 1.0), jw.Reaction("2 A -> B", 0.5)]
    )

    def run(key=KEY, **options):
        return jw.walk(
            system, {"A": 1.0}, **{"particles": 1200, "key": key, "replicates": 5, **options}
        )

    whole = run()
    whole.save(tmp_path.with_suffix(".nc"))
    assert jw.load(tmp_path.with_suffix(".nc")).order == whole.order == 2
    for member in whole.members:
        assert (member.counts.sum(axis=2) == member.particles + member.born - member.absorbed).all()
    run(replicates=2, checkpoint=tmp_path)
    for other in (run(batch_size=3, checkpoint=tmp_path), jax.jit(run)(KEY)):
        assert (other["B"].counts == whole["B"].counts).all()
    first_order = jw.react(system.species, system.reactions, steps=whole.problem.steps)
    with pytest.raises(ValueError, match=r"different settings.*order"):
        jw.walk(first_order, {"A": 1.0}, particles=1200, key=KEY, checkpoint=tmp_path)
    batch = jax.vmap(lambda key: run(key)["A"].counts)(jnp.stack([jax.random.key(1), KEY]))
    assert (batch[1] == whole["A"].counts).all()
    streamed = run(keep="moments", observe=lambda u: (u["A"] + u["B"]).max())
    np.testing.assert_allclose(streamed["B"].variance, whole["B"].variance, rtol=1e-5)
    for name in ("absorbed", "born"):
        kept, each = getattr(streamed["A"], name), getattr(whole["A"], name)
        np.testing.assert_allclose(kept, each.mean(axis=0), atol=1e-3)
    np.testing.assert_allclose(
        streamed.observed, (whole["A"].density + whole["B"].density).max(axis=2), rtol=1e-6
    )
    later = jw.walk(system, whole, key=KEY, times=[0, 1])
    assert (later["A"].counts[:, 0] == whole["A"].counts[:, 0]).all()
    np.testing.assert_allclose(
        whole["A"].survival, jw.solve(system, {"A": 1.0})["A"].survival, atol=0.03
    )


@pytest.mark.optimised
@pytest.mark.slow
def test_a_noisy_front_is_slower_and_catches_up_as_particles_grow():
    lattice = jw.Lattice("rectangular", (100.0,), (200,))
    logistic = [jw.Reaction("A -> 2 A", 1.0), jw.Reaction("2 A -> A", 1.0)]
    system = jw.react({"A": jw.discretize(lattice, 1.0, duration=40.0)}, logistic, steps=2000)
    start = {"A": jw.initial.box(lattice, (0,), (5,))}
    options = {"times": [20, 40], "observe": lambda u: lattice.mass(u["A"])}
    walked = [
        jw.walk(system, start, particle_mass=mass, key=KEY, replicates=32, **options).observed.mean(
            axis=0
        )
        for mass in (0.05, 1e-3, 1e-7)
    ]
    speeds = [
        np.diff(masses)[0] / 20 for masses in (*walked, jw.solve(system, start, **options).observed)
    ]
    assert 1.1 * speeds[0] < speeds[1] < 0.98 * speeds[2]
    assert speeds[2] == pytest.approx(speeds[3], rel=0.01)
