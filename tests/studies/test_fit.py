import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, line, z_limit
from scipy import optimize, stats

import jaxwalk as jw

LINE = line(20)
X = np.asarray(LINE.points[:, 0])
START = np.where(abs(X - 0.5) > 0.22, 0.2, 0.0)
TIMES, STEPS, MASS = np.array([0.2, 0.4, 0.6, 0.8, 1.0]), 50, 1e-4
TRUTH, GUESS = {"growth": 1.5, "D": 0.02}, {"growth": 0.5, "D": 0.04}


def scratch(growth, D, steps=STEPS):
    chain = jw.discretize(LINE, D, duration=1.0, steps=steps)
    reactions = [jw.Reaction("A -> 2 A", growth), jw.Reaction("2 A -> A", growth)]
    return jw.react({"A": chain}, reactions, steps=steps), {"A": START}


def decaying(size, rate):
    return jw.discretize(LINE, 0.02, duration=1.0, steps=STEPS, decay=rate), size * START


def mass_left(size, rate):
    return size * float(LINE.mass(START)) * (1 - rate / STEPS) ** (TIMES * STEPS)


def total(density):
    return LINE.mass(density)


@pytest.fixture(scope="module")
def walks():
    return jw.walk(*scratch(**TRUTH), particle_mass=MASS, key=KEY, times=TIMES, replicates=200)


def fit_walk(walks, index=0, guess=GUESS, **options):
    data = {"A": np.asarray(walks["A"].density)[index]}
    return jw.fit(scratch, guess, data, **{"times": TIMES, "particle_mass": MASS} | options)


def test_independent_noise_gives_the_estimate_of_scipy(compilations, tmp_path):
    data = mass_left(2.0, 1.0) + 0.002 * np.array([1, -2, 0.5, 1.5, -1])
    options = {"times": TIMES, "observe": total}
    for noise in (None, 0.004):
        before = compilations()
        found = jw.fit(decaying, {"size": 1.0, "rate": 3.0}, data, noise=noise, **options)
        sigma = {} if noise is None else {"sigma": np.full(5, noise), "absolute_sigma": True}
        best, covariance = optimize.curve_fit(lambda _, *p: mass_left(*p), 0, data, (1, 1), **sigma)
        np.testing.assert_allclose(list(found.values.values()), best, rtol=1e-3)
        np.testing.assert_allclose(found.covariance, covariance, rtol=5e-3)
        law = stats.t(3) if noise is None else stats.norm()
        expected = best[1] + np.multiply(law.interval(0.9), covariance[1, 1] ** 0.5)
        np.testing.assert_allclose(found.interval(0.9)["rate"], expected, rtol=2e-3)
    assert compilations() == before

    profile = found.profile("rate")
    np.testing.assert_allclose(profile.deviance, np.linspace(-3, 3, 13) ** 2, rtol=0.1, atol=0.01)
    for result in (profile, found):
        result.save(tmp_path / "saved.nc")
        loaded = jw.load(tmp_path / "saved.nc")
        assert repr(loaded) == repr(result)
    assert loaded.interval() == found.interval()
    np.testing.assert_allclose(loaded.predicted_std, 0.004)
    with pytest.raises(ValueError, match="does not keep the model"):
        loaded.profile("rate")


def test_doubts_are_warned_of():
    data, guess = mass_left(2.0, 1.0), {"size": 1.0, "rate": 3.0}
    options = {"times": TIMES, "observe": total, "noise": 1e-3}
    with pytest.warns(UserWarning, match="on a bound of rate"):
        found = jw.fit(decaying, guess, data[::-1], **options | {"noise": 0.1})
    assert found.converged
    assert found.interval()["rate"][0] == 0
    with pytest.warns(UserWarning, match="on a bound of size"):
        jw.fit(decaying, guess, data, bounds={"size": (None, 1.99)}, **options)
    with pytest.warns(UserWarning, match="times as large as particle_mass and noise allow"):
        jw.fit(decaying, guess, data + 0.02 * (-1) ** np.arange(5), **options)
    with pytest.warns(UserWarning, match="did not converge"):
        found = jw.fit(decaying, guess, data, max_iterations=2, **options)
    assert not found.converged
    assert found.standard_errors["rate"] == np.inf
    with pytest.warns(UserWarning, match="time 0.205 is rounded to 0.2"):
        jw.fit(decaying, guess, data, **options | {"times": np.r_[0.205, TIMES[1:]]})


@pytest.mark.slow
def test_what_the_data_cannot_identify_is_named_and_a_changed_closure_is_seen():
    def model(sizes, rate):
        return decaying(sizes[0] * sizes[1], rate * factor)

    for factor in (1.0, 2.0):
        with pytest.warns(UserWarning, match=r"cannot identify sizes\[0\] and sizes\[1\]:"):
            found = jw.fit(
                model,
                {"sizes": [1.0, 1.0], "rate": 1.5},
                mass_left(2.0, 1.0),
                times=TIMES,
                observe=total,
                noise=1e-3,
            )
        assert found.values["rate"] == pytest.approx(1 / factor, rel=1e-3)
    assert found.unidentified == ("sizes[0]", "sizes[1]")
    assert np.isinf(found.standard_errors["sizes"]).all()
    assert found.standard_errors["rate"] < 0.02
    assert found.profile("sizes[0]", points=4).deviance.max() < 0.1


@pytest.mark.slow
@pytest.mark.optimised
def test_standard_errors_match_the_spread_of_many_fits(walks, compilations):
    """With half of the sites missing, and measurement noise."""
    random, scores = np.random.default_rng(0), []
    for index, density in enumerate(np.asarray(walks["A"].density)):
        before = compilations()
        noisy = density + 0.01 * random.normal(size=density.shape)
        data = {"A": np.where(random.random(density.shape) < 0.5, np.nan, noisy)}
        found = jw.fit(scratch, GUESS, data, times=TIMES, particle_mass=MASS, noise=0.01)
        scores.append([(found.values[n] - TRUTH[n]) / found.standard_errors[n] for n in TRUTH])
        assert index == 0 or compilations() == before
    assert abs(np.std(scores, axis=0) - 1).max() < z_limit(2) / np.sqrt(2 * len(scores))
    assert abs(np.mean(scores, axis=0)).max() < z_limit(2) / np.sqrt(len(scores))


@pytest.mark.slow
@pytest.mark.optimised
def test_a_result_brings_its_noise_and_residuals_tell_it(walks, monkeypatch):
    one, mean = fit_walk(walks), jw.fit(scratch, GUESS, walks)
    ratio = one.standard_errors["D"] / mean.standard_errors["D"]
    assert ratio == pytest.approx(200**0.5, rel=0.15)
    assert fit_walk(walks, particle_mass=None).particle_mass == pytest.approx(MASS, rel=0.6)
    spread = np.asarray(walks["A"].density).std(axis=0)
    assert abs(np.log(mean.predicted_std["A"] * 200**0.5 / spread)).max() < 0.3
    monkeypatch.setattr("jaxwalk._studies.fitting.user_family._MOST_ADJOINTS", 0)
    probed = jw.fit(scratch, GUESS, walks).predicted_std["A"] / mean.predicted_std["A"]
    assert abs(probed.mean() - 1) < 0.05
    assert 0.02 < probed.std() < 0.15


@pytest.mark.slow
@pytest.mark.optimised
def test_summaries_in_continuous_time_and_odd_units():
    lattice = jw.Lattice("rectangular", (1e-4,), (20,))
    x = lattice.points[:, 0]

    def model(D, drift, steps=None):
        chain = jw.discretize(lattice, D, duration=1e3, drift=drift[None], steps=steps)
        return chain, 1e12 * np.where(abs(X - 0.4) < 0.11, 1.0, 0.0)

    def observe(u):
        return {
            "centre": lattice.mass(x * u) / lattice.mass(u),
            "left": lattice.mass(u * (X < 0.3)),
        }

    truth, guess = {"D": 2e-13, "drift": jnp.float32(-1e-8)}, {"D": 2e-14, "drift": 0.0}
    options = {"key": KEY, "times": 1e3 * TIMES, "observe": observe}
    data = jw.walk(*model(**truth, steps=2000), particles=100_000, **options)
    found = jw.fit(model, guess, data, observe=observe)
    for name, value in truth.items():
        assert abs(found.values[name] - value) < 4 * found.standard_errors[name] < 0.2 * abs(value)
    coarse = jw.walk(*model(**truth, steps=20), particles=10**6, **options)
    with pytest.warns(UserWarning, match="The walk took 20 steps|The residuals are"):
        jw.fit(model, guess, coarse, observe=observe)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": decaying(1.0, 1.0)}, "must be a function"),
        ({"model": lambda size, rate: decaying(size, rate)[0]}, "together with its start"),
        ({"model": lambda size, rate: decaying(float(size), rate)}, "must use jax.numpy"),
        ({"guess": [1.0, 1.0]}, "must be a dict"),
        ({"guess": {"size": 1.0, "rate": -1.0}}, "decay"),
        ({"bounds": {"rate": (2, 3)}}, "must lie within its bounds"),
        ({"bounds": {"rat": (0, 3)}}, "Did you mean 'rate'"),
        ({"times": None}, "need their times="),
        ({"times": 2 * TIMES}, "must lie in the run"),
        ({"data": np.ones(4)}, r"what observe gives for each time: \(5,\)"),
        ({"data": np.full(5, np.nan)}, "no observation"),
        ({"data": np.r_[1, 1, np.full(3, np.nan)]}, "2 observations cannot give"),
        ({"noise": -1.0}, "standard deviation"),
        ({"particle_mass": "estimate"}, "share too much noise"),
    ],
)
def test_bad_requests(changes, message):
    request = {"model": decaying, "guess": {"size": 1.0, "rate": 1.0}, "data": np.ones(5)}
    with pytest.raises(ValueError, match=message):
        jw.fit(**request | {"times": TIMES, "observe": total} | changes)


def test_a_fit_cannot_be_traced():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda data: jw.fit(decaying, {"size": 1, "rate": 1}, data, times=TIMES))(TIMES)


def test_the_plot_shows_data_band_and_intervals():
    data = mass_left(2.0, 1.0) + 0.002 * np.array([1, -2, 0.5, 1.5, -1])
    options = {"times": TIMES[::-1], "observe": total, "noise": 0.004}
    found = jw.fit(decaying, {"size": 1.0, "rate": 3.0}, data[::-1], **options)
    curves, _, rate = jw.plot.fit(found, level=0.9).axes
    np.testing.assert_allclose(curves.lines[1].get_xydata().T, [TIMES, data])
    top = curves.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(found.predicted.max() + 1.645 * 0.004, rel=1e-4)
    np.testing.assert_allclose(rate.get_xticks(), found.interval(0.9)["rate"])
