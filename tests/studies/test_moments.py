import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, line, matrix_power, small_chain, z_limit

import jaxwalk as jw

LINE = line(8)
X = np.asarray(LINE.points[:, 0])
BLOB = np.asarray(jw.initial.gaussian(LINE, (0.4,), 0.2))


def total(densities):
    return LINE.mass(densities["A"])


def branching(birth, death, steps=50):
    chain = jw.discretize(LINE, 0.02, duration=1.0)
    reactions = [jw.Reaction("A -> 2 A", birth), jw.Reaction("A ->", death)]
    return jw.react({"A": chain}, reactions, steps=steps)


def galton_watson(birth, death, steps=50):
    """The variance from one founder, with Poisson births and binomial deaths in each step."""
    b, d = birth / steps, death / steps
    factor = 1 + b - d
    return (b + d * (1 - d)) * factor ** (steps - 1) * (factor**steps - 1) / (factor - 1)


def test_a_chain_has_the_moments_of_its_matrix(tmp_path):
    """With a seam, an absorbing wall and a drift; and times out of order, repeated and at zero."""
    boundary = {"x": "periodic", "y": "absorbing"}
    chain = small_chain("rectangular", boundary=boundary, drift=(0.1, 0.05), steps=16)
    lattice, stops = chain.lattice, np.array([9, 2, 16, 9])
    start, options = jw.initial.gaussian(lattice, (0.1, 0.4), 0.15), {"particles": 900}
    x, y = np.moveaxis(lattice.points, -1, 0)

    def observe(u):
        return {"x": lattice.mass(x * u), "y": jnp.stack([lattice.mass(y**k * u) for k in (0, 1)])}

    times = stops * chain.time_step
    moments = jw.predict_moments(chain, start, observe, times=times, rounding="exact", **options)
    first = jw.walk(
        small_chain("rectangular"), start, key=KEY, times=[0], rounding="exact", **options
    )
    counts, mass = np.ravel(first.counts), float(first.particle_mass)
    f, g = mass * np.ravel(x).astype(float), mass * np.ravel(y).astype(float)

    def exact(s, t):
        (early, a), (late, b) = sorted([(s, f), (t, g)], key=lambda pair: pair[0])
        later, reach = matrix_power(chain, late - early) @ b, matrix_power(chain, early)
        return counts @ (reach @ (a * later) - (reach @ a) * (reach @ later))

    expected = [[exact(s, t) for t in stops] for s in stops]
    np.testing.assert_allclose(moments.covariance["x"]["y"][:, :, 1], expected, rtol=2e-4)
    powers = np.stack([matrix_power(chain, n) for n in stops])
    np.testing.assert_allclose(moments.mean["x"], powers @ f @ counts, rtol=1e-5)
    variance = (powers @ f**2 - (powers @ f) ** 2) @ counts
    np.testing.assert_allclose(moments.std["x"] ** 2, variance, rtol=1e-4)

    moments.save(tmp_path / "m.nc", units={"time": "s"})
    loaded = jw.load(tmp_path / "m.nc")
    assert repr(loaded) == repr(moments) == "Moments(4 times, mean={'x': (4,), 'y': (4, 2)})"
    for pair in zip(jax.tree.leaves(loaded), jax.tree.leaves(moments), strict=True):
        np.testing.assert_array_equal(*pair)
    assert loaded.to_xarray().time.units == "s"


@pytest.mark.parametrize("unit", [1.0, 1e-25])
def test_births_and_deaths_have_the_variance_of_a_branching_process(unit):
    options = {"particles": 200, "rounding": "exact"}
    moments = jw.predict_moments(branching(2.0, 1.5), {"A": unit * BLOB}, total, **options)
    assert moments.std[0] / unit == pytest.approx((galton_watson(2.0, 1.5) / 200) ** 0.5, rel=1e-4)
    assert moments.covariance[0, 0] / unit**2 == pytest.approx(
        galton_watson(2, 1.5) / 200, rel=1e-4
    )


@pytest.mark.slow
def test_derivatives_by_rates_the_start_and_a_tensor_without_steps():
    def variance(birth, death, size):
        model, start = branching(birth, death), {"A": size * BLOB}
        moments = jw.predict_moments(model, start, total, particle_mass=0.005, rounding="exact")
        return moments.std[0] ** 2

    exact = jax.grad(lambda b, d, size: size * galton_watson(b, d) / 200, (0, 1, 2))(2.0, 1.5, 1.0)
    found = jax.jit(jax.grad(variance, (0, 1, 2)))(2.0, 1.5, 1.0)
    np.testing.assert_allclose(found, exact, rtol=1e-3)

    wide = line(40)
    x, start = wide.points[:, 0], jw.initial.point(wide, (0.5,))

    def centre_variance(tensor):
        chain = jw.discretize(wide, tensor, duration=0.2)
        return jw.predict_moments(
            chain, start, lambda u: wide.mass(x * u), particles=100
        ).covariance

    assert jax.jvp(centre_variance, (0.01,), (1.0,))[1][0, 0] == pytest.approx(
        2 * 0.2 / 100, rel=1e-4
    )
    with pytest.raises(ValueError, match="needs steps="):
        jax.jit(centre_variance)(0.01)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_system_has_the_moments_of_ten_thousand_walks():
    walls = {"x-": jw.Fixed(1.0), "x+": jw.Robin(0.3, 0.5)}
    species = {
        "A": jw.discretize(LINE, 0.05, duration=1.0, boundary=walls, source=0.5),
        "B": jw.discretize(LINE, 0.02, duration=1.0, drift=(0.1,), target=X > 0.9),
        "C": None,
    }
    rates = {"A + B -> C": 3.0, "C -> A + B": 1.0, "2 A -> A": 0.5, "B -> 2 B": 1.0, "B ->": 0.7}
    system = jw.react(species, [jw.Reaction(*each) for each in rates.items()], steps=40)
    start, count = {"A": BLOB, "B": BLOB[::-1]}, 10_000

    def observe(u):
        return jnp.stack([*map(LINE.mass, u.values()), LINE.mass(X * u["B"]) / LINE.mass(u["B"])])

    options = {"particle_mass": 2e-5, "times": [0.2, 1.0], "rounding": "random"}
    moments = jw.predict_moments(system, start, observe, **options)
    walks = jw.walk(system, start, observe=observe, key=KEY, replicates=count, **options).observed
    std, limit = np.ravel(moments.std), z_limit(44) / count**0.5
    scores = np.reshape(walks - moments.mean, (count, -1)) / std
    assert abs(scores.mean(axis=0)).max() < limit
    correlation = np.reshape(moments.covariance, (8, 8)) / np.outer(std, std)
    assert (abs(np.cov(scores.T) - correlation) < limit * np.sqrt(1 + correlation**2)).all()


@pytest.mark.slow
def test_too_few_particles_are_warned_of():
    chain = jw.discretize(LINE, 0.02, duration=1.0)
    reactions = [jw.Reaction("A -> 2 A", 6.0), jw.Reaction("2 A -> A", 6.0)]
    logistic = jw.react({"A": chain}, reactions, steps=200)
    jw.predict_moments(logistic, {"A": 0.5}, total, particle_mass=1e-3)
    with pytest.warns(UserWarning, match="'2 A -> A' is not linear, and runs among about"):
        jw.predict_moments(logistic, {"A": 1.0}, total, particle_mass=1 / 32)
    with pytest.warns(UserWarning, match="multiplies from only 16"):
        jw.predict_moments(logistic, {"A": 0.016}, total, particle_mass=1e-3)
    with pytest.warns(UserWarning, match="observe is far from linear"):
        jw.predict_moments(chain, 1.0, lambda u: LINE.mass(u > 1.02), particles=1600)


def test_bad_requests():
    chain = jw.discretize(LINE, 0.02, duration=1.0)
    with pytest.raises(ValueError, match="The covariance of 9,000,000 values needs"):
        jw.predict_moments(chain, 1.0, lambda u: jnp.tile(u, 10**6), particles=160)
    with pytest.raises(ValueError, match="either particles="):
        jw.predict_moments(chain, 1.0, LINE.mass)
    with pytest.raises(ValueError, match="real ones"):
        jw.predict_moments(chain, 1.0, jnp.fft.fft, particles=160)
