import jax
import numpy as np
import pytest
from helpers import KEY, line, matrix_power, small_chain, z_limit

import jaxwalk as jw


@pytest.mark.parametrize("boundary", ["no-flux", {"x": "periodic", "y": "absorbing"}])
def test_prediction_matches_dense_matrices(boundary):
    chain = small_chain(boundary=boundary, steps=16)
    lattice = chain.lattice
    start = jw.initial.gaussian(lattice, (0.2, 0.4), 0.15)
    volumes = np.ravel(lattice.volumes)
    options = {"particles": 150, "replicates": 3, "rounding": "exact"}
    first = jw.walk(small_chain(), start, key=KEY, times=[0], **options)
    counts, one = np.ravel(first.counts[0]), float(first.particle_mass) / volumes
    powers = np.stack([matrix_power(chain, n) for n in range(1, chain.steps + 1)])
    variance = counts @ (powers * (1 - powers)) * one**2 / 3
    bias = counts @ powers * one - (np.ravel(start) * volumes) @ powers / volumes

    noise = jw.predict_noise(
        chain, start, times=chain.times[np.array([9, 2])], probes=400, **options
    )
    missed = noise.variance.reshape(2, -1) - variance[[8, 1]]
    error = noise.variance_error.reshape(2, -1)
    assert (abs(missed) <= 1.2 * z_limit(missed.size) * error + 1e-6 * variance.max()).all()
    assert 0.5 < np.sqrt((missed**2).sum() / (error**2).sum()) < 1.6
    np.testing.assert_allclose(noise.bias.reshape(2, -1), bias[[8, 1]], atol=1e-5)
    assert noise.bias_mse == pytest.approx((bias**2).mean(), rel=1e-3)
    assert abs(noise.mse - variance.mean() - (bias**2).mean()) < z_limit(1) * noise.mse_error


@pytest.mark.slow
def test_particles_for_a_wanted_mse():
    chain = small_chain(intervals=30, duration=1.0)
    start = jw.initial.box(chain.lattice)
    particles = jw.predict_noise(chain, start, particles=50_000).particles_for(1e-5)
    assert jw.compare(chain, start, particles=particles, key=KEY).mse == pytest.approx(
        1e-5, rel=0.08
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_a_system_has_the_noise_of_its_walks():
    lattice = line(12)
    chain = jw.discretize(lattice, 0.02, duration=1.0, boundary="periodic")
    rates = {"A -> 2 A": 2.0, "2 A -> A": 1.0, "A -> B": 0.5}
    system = jw.react({"A": chain, "B": None}, [jw.Reaction(*r) for r in rates.items()], steps=50)
    start = {"A": 0.5 + 0.3 * np.cos(2 * np.pi * lattice.points[:, 0])}
    options = {"particle_mass": 1e-4, "rounding": "random"}
    noise = jw.predict_noise(system, start, times=[1.0, 0.1], probes=2000, **options)
    walks = jw.walk(system, start, times=[1.0, 0.1], key=KEY, replicates=2000, **options)
    keys = jax.random.split(KEY, 100)
    compared = [jw.compare(system, start, key=key, **options) for key in keys]
    for name, own in noise.items():
        ratios = own.variance / walks[name].variance
        assert abs(np.log(ratios)).max() < z_limit(52) * np.sqrt(4 / 2000)
        errors = [each[name].mse for each in compared]
        assert abs(np.mean(errors) - own.mse) < z_limit(2) * np.std(errors) / 10 < 0.2 * own.mse
