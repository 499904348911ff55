"""Drift, decay, sources and lines, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, SCHEMES, TENSOR, covariance, line, random_tensors, slow, square, z_limit
from scipy import stats

import jaxwalk as jw


def centre(lattice, density):
    return np.asarray(
        lattice.mass(density * np.moveaxis(lattice.points, -1, 0)) / lattice.mass(density)
    )


@pytest.mark.parametrize(("kind", "scheme"), SCHEMES)
def test_a_gaussian_drifts_and_spreads(kind, scheme):
    lattice = jw.lattice_for(TENSOR, (2, 2), sites=4000, kind=kind, origin=(-1, -1))
    drift, start = np.array([0.3, -0.2]), jw.initial.gaussian(lattice, (0, 0), 0.1)
    chain = jw.discretize(lattice, TENSOR, duration=0.2, steps=80, drift=drift, scheme=scheme)
    density = jw.solve(chain, start).density[0]
    np.testing.assert_allclose(centre(lattice, density), 0.2 * drift, atol=2e-6)
    exact = stats.multivariate_normal(0.2 * drift, 0.01 * np.eye(2) + 0.4 * TENSOR)
    np.testing.assert_allclose(covariance(lattice, density), exact.cov, atol=2e-4)
    np.testing.assert_allclose(density, exact.pdf(lattice.points), atol=0.01 * density.max())


@pytest.mark.parametrize(("kind", "scheme"), SCHEMES)
def test_the_equilibrium_in_a_closed_box_is_exponential(kind, scheme):
    lattice = jw.lattice_for(TENSOR, (1, 1), sites=150, kind=kind)
    slope = np.array([3.0, -2.0])
    chain = jw.discretize(lattice, TENSOR, duration=60.0, drift=TENSOR @ slope, scheme=scheme)
    exact = np.exp(lattice.points @ slope)
    exact /= lattice.mass(exact)
    np.testing.assert_allclose(jw.solve(chain, 1.0).density[0], exact, rtol=1e-4)


@pytest.mark.parametrize("peclet", [1e-6, 30, 1e6])
@pytest.mark.parametrize("ndim", [1, 2, slow(3)])
def test_no_probability_is_negative_and_the_velocity_is_exact(ndim, peclet):
    lattice, drift = square(8, ndim), peclet * np.array([1.0, -0.7, 0.4])[:ndim]
    tensor = random_tensors(0, (), ndim, 5)
    chain = jw.discretize(lattice, tensor, duration=1 / (1 + peclet), drift=drift, scheme="selling")
    matrix, points = chain.matrix(), np.reshape(lattice.points, (-1, ndim))
    assert matrix.min() >= 0
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    moved = (matrix @ points - points)[len(points) // 2] / chain.time_step
    np.testing.assert_allclose(moved, drift, rtol=1e-5, atol=1e-5)


def test_drift_through_layers_is_exact():
    lattice = line(40)
    diffusivity = np.where(np.arange(41) % 8 < 3, 0.01, 1.0)
    chain = jw.discretize(lattice, diffusivity, duration=1.0, drift=0.05)
    resistance = np.cumsum(np.r_[0, (1 / diffusivity[1:] + 1 / diffusivity[:-1]) / 80])
    steady = jw.steady_state(chain, 1.0)
    np.testing.assert_allclose(steady / steady[0], np.exp(0.05 * resistance), rtol=1e-4)


@pytest.mark.slow
def test_a_wind_keeps_its_speed_among_random_fibres():
    lattice, wind = square(32), np.array([0.3, 0.1])
    field = jw.rotated_tensor(1.0, 0.1, np.random.default_rng(0).uniform(0, np.pi, (32, 32)))
    chain = jw.discretize(lattice, field, duration=0.01, drift=wind, boundary="periodic")
    moves, points = chain.matrix().tocoo(), np.reshape(lattice.points, (-1, 2))
    masses = np.ravel(jw.steady_state(chain, 1.0) * lattice.volumes)
    jumps = (points[moves.col] - points[moves.row] + 0.5) % 1 - 0.5
    np.testing.assert_allclose(
        masses[moves.row] * moves.data @ jumps / chain.time_step, wind, atol=0.03
    )


def test_the_default_steps_follow_a_decay():
    chain = jw.discretize(line(4), 1e-6, duration=2.0, decay=1.0, source=3.0)
    exact = 3 + (1 - 3) * np.exp(-2)
    np.testing.assert_allclose(jw.solve(chain, 1.0).density, exact, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["step", "leap"])
@pytest.mark.parametrize("particle_mass", [0.05, 1e-7])
def test_with_a_source_and_decay_counts_are_poisson(method, particle_mass):
    lattice, replicates = line(10), 4000
    chain = jw.discretize(
        lattice, 0.01, duration=1.0, steps=20, decay=2.0, source=lambda p: 9 * p[0]
    )
    options = {"particle_mass": particle_mass, "replicates": replicates, "method": method}
    ensemble = jw.walk(chain, 0.0, key=KEY, **options)
    counts = np.asarray(ensemble.counts[:, 0])
    assert (counts.sum(axis=1) == (ensemble.born - ensemble.absorbed)[:, 0]).all()
    law = stats.poisson(
        np.asarray(jw.solve(chain, 0.0).density[0] * lattice.volumes, float) / particle_mass
    )
    uniform = law.cdf(counts - 1) + np.random.default_rng(0).random(counts.shape) * law.pmf(counts)
    assert stats.kstest(uniform, "uniform").pvalue.min() > 1e-6
    assert abs(np.corrcoef(counts.T) - np.eye(11)).max() < z_limit(55) / replicates**0.5
    assert (
        abs(ensemble.born.mean() * particle_mass - 4.5)
        < z_limit(1) * (4.5 * particle_mass / replicates) ** 0.5 + 1e-5
    )


def test_a_tile_needs_no_padding():
    tile = np.random.default_rng(0).uniform(0.5, 2, (6, 4))
    lattice = jw.Lattice("rectangular", (1, 1), (6, 4))
    whole = np.pad(tile, (0, 1), "wrap")
    solutions = [
        jw.solve(
            jw.discretize(lattice, u, duration=0.1, boundary="periodic", mask=u < 1.9, decay=u),
            u * (u < 1.9),
        ).density
        for u in (tile, whole)
    ]
    np.testing.assert_array_equal(*solutions)
    with pytest.raises(ValueError, match="shape"):
        jw.discretize(lattice, tile, duration=0.1)


def test_a_tensor_may_be_zero_along_an_axis():
    lattice, tensor = square(20), np.diag([0.01, 0.0])
    start = jw.initial.gaussian(lattice, (0.5, 0.5), 0.05)
    for given in (tensor, np.tile(tensor, (21, 21, 1, 1))):
        density = jw.solve(jw.discretize(lattice, given, duration=0.2, steps=8), start).density[0]
        growth = covariance(lattice, density) - covariance(lattice, start)
        np.testing.assert_allclose(growth, 0.4 * tensor, atol=1e-7)
    with pytest.raises(ValueError, match="small diffusivity"):
        jw.discretize(lattice, tensor, duration=1, drift=(0, 1))
    with pytest.raises(ValueError, match="rectangular lattice"):
        jw.discretize(jw.Lattice("pointy-top", (1, 1), (4, 4)), tensor, duration=1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["step", "leap"])
def test_gradients_by_every_coefficient_match_finite_differences(method, float64):
    lattice, random = square(5), np.random.default_rng(0)
    start, weights, field = random.random((3, 6, 6))
    mask = np.indices((6, 6)).sum(axis=0) != 0

    def loss(p):
        walls = {"x-": jw.Fixed(p[0] * field), "x+": jw.Flux(p[1]), "y+": jw.Robin(p[2], p[3])}
        walls["mask"] = jw.Robin(p[4])
        drift = None if method == "leap" else jnp.stack([p[5] * field, p[6] + 0 * field], axis=-1)
        options = {"drift": drift, "decay": p[7] * field, "source": p[8], "mask": mask}
        tensor = jw.rotated_tensor(0.1, 0.01 + 0.001 * p[9], 0.4)
        chain = jw.discretize(
            lattice, tensor, duration=1.0, steps=60, boundary=walls, max_anisotropy=12, **options
        )
        return jnp.sum(weights * jw.solve(chain, start * mask, method=method).density ** 2)

    both = jax.jit(jax.value_and_grad(loss))
    at = np.array([1, 0.2, 0.3, 2, 0.1, 0.2, 0, 1, 0.5, 1.0])
    # Where the drift through a Robin wall changes sign, the second derivative jumps.
    shifts = np.diag(np.where(at == 0, 1e-7, 1e-6))
    expected = [(both(at + e)[0] - both(at - e)[0]) / (2 * e.sum()) for e in shifts]
    np.testing.assert_allclose(both(at)[1], expected, rtol=1e-6, atol=1e-8)


def test_a_traced_source_needs_no_steps():
    def mass(source):
        chain = jw.discretize(line(4), 1.0, duration=2.0, source=source)
        return line(4).mass(jw.solve(chain, 0.0).density[0])

    assert jax.jit(mass)(3.0) == pytest.approx(6.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decay": -1.0}, "Reaction"),
        ({"drift": 1.0}, r"a vector \(2,\)"),
        ({"source": np.full((5, 5), np.nan)}, "NaN"),
        ({"boundary": jw.Robin(-1.0)}, "cannot be negative"),
        ({"boundary": "fixed"}, r"Fixed\(value\)"),
        ({"boundary": {"mask": "absorbing"}}, "no mask="),
        ({"target": np.eye(5), "mask": 1 - np.eye(5)}, "wholly outside"),
    ],
)
def test_bad_coefficients(options, message):
    with pytest.raises(ValueError, match=message):
        jw.discretize(square(4), 1.0, duration=1.0, **options)
