"""Reaction steps of second order, and the steps that a walk chooses for them."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, line, z_limit
from scipy import integrate, sparse, stats

import jaxwalk as jw
from jaxwalk._ensembles.request import Options, Request
from jaxwalk._model.model import Model

SITES = 2500
# Nothing passes between its sites. All but the two ends have unit volume, and each is one walk.
LINE = jw.Lattice("rectangular", (SITES + 1.0,), (SITES + 1,))


def system_of(reactions, names, duration=50.0, lattice=LINE, **options):
    still = jw.discretize(lattice, 1e-12, duration=duration, steps=1)
    species = dict.fromkeys(names) | {names[0]: still}
    return jw.react(species, [jw.Reaction(*r) for r in reactions], **options)


def walks(system, start, replicates=4, **options):
    """The result, and each species' counts `(T, walks)`."""
    start = {name: np.pad(np.full(SITES, float(n)), 1) for name, n in start.items()}
    result = jw.walk(system, start, particle_mass=1.0, key=KEY, replicates=replicates, **options)
    counts = {name: np.hstack(np.asarray(own.counts)[..., 1:-1]) for name, own in result.items()}
    return result, counts


def planned(system, start):
    return Request.checked(Model.of(system), start, Options(particle_mass=1.0))


def master_moments(states, start, jumps, times):
    """The mean and variance of a count below `states`. A jump is its size and its propensity."""
    n = np.arange(states, dtype=float)
    generator = sum(
        sparse.diags_array(rate(n)[max(-by, 0) : states - max(by, 0)], offsets=-by)
        - sparse.diags_array(rate(n))
        for by, rate in jumps
    ).tocsc()
    options = {"jac": generator, "rtol": 1e-6, "atol": 1e-11}
    laws = integrate.solve_ivp(
        lambda _, p: generator @ p, (0, times[-1]), 1.0 * (n == start), "BDF", times, **options
    ).y
    np.testing.assert_allclose(laws.sum(axis=0), 1, atol=1e-7)
    return n @ laws, n**2 @ laws - (n @ laws) ** 2


def linear_moments(start, jumps, times):
    """With linear propensities, the master equation closes on its first two moments."""

    def slopes(_, moments):
        mean, variance = moments
        spread = (by**2 * a(mean) + 2 * by * (a(1) - a(0)) * variance for by, a in jumps)
        return sum(by * a(mean) for by, a in jumps), sum(spread)

    return integrate.solve_ivp(slopes, (0, times[-1]), (start, 0), t_eval=times, rtol=1e-9).y


def birth_and_death(start):
    jumps = [(1, lambda n: 0.1 * n), (-1, lambda n: 0.11 * n)]
    law = functools.partial(linear_moments, start, jumps)
    return [("X -> 2 X", 0.1), ("X ->", 0.11)], {"X": start}, law


def immigration(rate, death, batch=1):
    jumps = [(batch, lambda n: rate), (-1, lambda n: death * n)]
    law = functools.partial(linear_moments, 0, jumps)
    return [(f"-> {batch} X", rate), ("X ->", death)], {"X": 0}, law


def dimers(monomers, binding, parting):
    def pairs(n):
        return binding * (monomers - 2 * n) * (monomers - 2 * n - 1)

    jumps = [(1, pairs), (-1, lambda n: parting * n)]
    law = functools.partial(master_moments, monomers // 2 + 1, 0, jumps)
    return [("2 P -> X", binding), ("X -> 2 P", parting)], {"X": 0, "P": monomers}, law


# Each with the default steps of 0.2.
MODELS = {
    "birth and death, 10": (birth_and_death(10), 1100),
    "birth and death, 100": (birth_and_death(100), 1100),
    "birth and death, 10,000": (birth_and_death(10_000), 1100),
    "immigration, 10": (immigration(1.0, 0.1), 1000),
    "immigration, 10,000": (immigration(1000.0, 0.1), 1000),
    "dimers, 10": (dimers(10, 0.01, 0.01), 1800),
    "dimers, 100": (dimers(100, 5e-4, 0.01), 1000),
    "dimers, 1,000": (dimers(1000, 1e-4, 0.004), 2000),
    "dimers, 10,000": (dimers(10_000, 1e-5, 0.004), 2000),
    "batches of 5": (immigration(1.0, 0.2, 5), 2000),
    "batches of 100": (immigration(1.0, 0.4, 100), 4000),
}


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_default_steps_pass_the_tests_of_evans_gillespie_and_wilkinson(name):
    (reactions, start, law), released_steps = MODELS[name]
    times = np.arange(1.0, 51)
    result, counts = walks(system_of(reactions, list(start)), start, times=times)
    np.testing.assert_allclose(result.times, times, rtol=1e-6)
    assert result.order == 2
    assert result.problem.steps <= released_steps / 2
    mean, variance = law(times)
    errors, runs = counts["X"] - mean[:, None], 4 * SITES
    of_mean = errors.mean(axis=1) * np.sqrt(runs / variance)
    of_variance = ((errors**2).mean(axis=1) / variance - 1) * np.sqrt(runs / 2)
    assert abs(of_mean).max() < 3
    assert abs(of_variance).max() < 5
    if "P" in counts:
        assert counts["P"].min() >= 0
        assert (counts["P"] + 2 * counts["X"] == start["P"]).all()


@pytest.mark.optimised
@pytest.mark.slow
def test_lone_particles_in_a_cycle_have_the_solution_as_their_mean_even_in_long_steps():
    """Half a step ahead there are particles to use where at its start there were none."""
    reactions = [("A -> B", 2.0), ("B -> C", 3.0), ("C -> A", 2.5), ("B -> A", 0.5)]
    system, times = system_of(reactions, "ABC", 1.0, steps=5, order=2), [0.2, 0.4, 1.0]
    _, counts = walks(system, {"C": 1}, replicates=40, times=times)
    assert (sum(counts.values()) == 1).all()
    solution = jw.solve(system, {"C": 1.0}, times=times)
    rates = 0.2 * np.array([[-2, 0.5, 2.5], [2, -3.5, 0], [0, 3, -2.5]])
    step = np.eye(3) + rates + rates @ rates / 2
    for k, name in enumerate("ABC"):
        midpoint = [np.linalg.matrix_power(step, n)[k, 2] for n in (1, 2, 5)]
        np.testing.assert_allclose(solution[name].density[:, 1], midpoint, rtol=1e-5)
        assert counts[name].min() == 0
        scores = (counts[name].mean(axis=1) - midpoint) / stats.sem(counts[name], axis=1)
        assert abs(scores).max() < z_limit(9)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_last_pair_reacts_to_second_order():
    """At the mean count half a step ahead, n (n - 1) would make this 0.04 too low."""
    system = system_of([("2 P -> X", 0.5), ("X -> 2 P", 0.0)], "XP", 1.0, steps=10, order=2)
    _, counts = walks(system, {"P": 2}, replicates=40)
    assert abs(counts["X"].mean() - (1 - np.exp(-1))) < z_limit(1) * stats.sem(counts["X"][0])


def daily(width):
    return lambda u, t: jnp.where((t % 1 > 0.3137) & (t % 1 < 0.3137 + width), 1 / width, 0)


def bell(u, t):
    return 20 * jnp.exp(-(((t - 7.31) / 0.01) ** 2)) / (0.01 * np.pi**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [daily(0.01), bell], ids=["jumps", "smooth"])
def test_short_doses_are_counted_or_warned_of(rate):
    def system(**options):
        return system_of([("-> X", rate)], "X", 20.0, line(4), **options)

    walked = jw.walk(system(), {}, particle_mass=1e-6, key=KEY)["X"]
    np.testing.assert_allclose(walked.mean, 20, rtol=4e-3)
    with pytest.warns(UserWarning, match="doses are counted wrongly"):
        planned(system(steps=100), {})


@pytest.mark.slow
def test_given_steps_are_averaged_between_the_breaks():
    breaks = np.arange(20)[:, None] + [0.3137, 0.3237]
    system = system_of([("-> X", daily(0.01))], "X", 20.0, line(4), steps=30, breaks=breaks)
    np.testing.assert_allclose(jw.solve(system, {})["X"].density, 20, rtol=1e-5)
    planned(system, {})


@pytest.mark.parametrize("rate", [0.01, 0.167, 1.3, 7.0])
def test_default_steps_meet_simple_fractions_of_the_duration(rate):
    steps = planned(system_of([("X ->", rate)], "X", 48.0, line(4)), {"X": 100.0}).model.steps
    assert steps % 4 == steps % 10 == 0
    assert 50 * 48 * rate <= steps <= 55 * 48 * rate + 100


def test_more_particles_have_less_noise_and_get_more_steps():
    cycle = [("X -> 2 X", 1.0), ("X + Y -> 2 Y", 1e-4), ("Y ->", 1.0)]
    system = system_of(cycle, "XY", 20.0, line(4))
    few, many = (
        Request.checked(Model.of(system), {"X": 2e4, "Y": 1e4}, Options(particle_mass=mass))
        for mass in (10.0, 1e-3)
    )
    assert "few particles react" in few.steps_reason
    assert "error" in many.steps_reason
    assert many.model.steps > few.model.steps


def test_slow_reactions_let_moves_pass_between_their_steps():
    chain = jw.discretize(line(4), 1e-3, duration=50.0, steps=1200)
    request = planned(jw.react({"X": chain}, [jw.Reaction("X ->", 0.01)]), {"X": 100.0})
    assert (request.model.steps, request.moves_per_reaction_step) == (1200, 12)


def test_a_walk_of_very_many_steps_says_so_first():
    with pytest.warns(UserWarning, match="takes 2,500,200 steps"):
        planned(system_of([("X ->", 5e3)], "X", 50.0, line(4)), {"X": 100.0})
    assert system_of([("X ->", 1e12)], "X", 50.0, line(4)).steps < 2**31


def test_traced_values_get_cautious_steps_and_a_warning():
    def steps(reaction, start):
        found = []
        system = system_of([reaction], "X", 50.0, line(4))
        jax.eval_shape(lambda u: found.append(planned(system, {"X": u}).model.steps), start)
        return found[0]

    assert steps(("X ->", 0.01), 1.0) == 100
    with pytest.warns(UserWarning, match="traced.*steps="):
        assert steps(("2 X ->", 1e-3), 1.0) == 200


def test_continuous_time_is_refused_by_all_that_walk():
    chains = jax.jit(lambda d: jw.discretize(line(4), d, duration=1.0))(0.1)
    system = jw.react({"X": chains}, [jw.Reaction("X ->", 1.0)])
    for run, model, start in [
        (jw.walk, system, {"X": 1.0}),
        (jw.walk, chains, 1.0),
        (jw.trace, chains, 1.0),
        (jw.compare, chains, 1.0),
    ]:
        with pytest.raises(ValueError, match="needs steps="):
            run(model, start, particles=800, key=KEY)


def test_a_reaction_between_masks_that_do_not_meet_is_warned_of():
    left = np.arange(5) < 2
    a, b = (jw.discretize(line(4), 0.1, duration=1.0, mask=mask) for mask in (left, ~left))
    with pytest.warns(UserWarning, match="'A -> B' never happens"):
        jw.react({"A": a, "B": b}, [jw.Reaction("A -> B", 1.0)])
    with warnings.catch_warnings(action="error"):
        jw.react({"A": a, "B": b}, [jw.Reaction("A ->", 1.0)])
    with pytest.raises(ValueError, match="order must be a whole number from 1 to 2"):
        jw.react({"A": a}, [], order=3)
