"""Float32 on fine lattices and large backgrounds, and both precisions in one program."""

import jax
import numpy as np
import pytest
from helpers import precision, slow, square

import jaxwalk as jw


def line(intervals):
    lattice = jw.Lattice("rectangular", (1.0,), (intervals,))
    return lattice, np.cos(np.pi * np.linspace(0, 1, intervals + 1))


@pytest.mark.optimised
@pytest.mark.parametrize("method", ["step", "leap"])
@pytest.mark.parametrize("intervals", [400, slow(3200)])
def test_a_wave_on_a_large_background_decays(intervals, method):
    lattice, wave = line(intervals)
    chain = jw.discretize(lattice, 1.0, duration=0.1)
    end = jw.solve(chain, 293 + wave, method=method).density[0]
    np.testing.assert_allclose(end - 293, wave * np.exp(-0.1 * np.pi**2), atol=1e-4)


def test_nor_does_a_cold_wall_or_saving_every_step_stall_it():
    lattice, wave = line(400)
    chain = jw.discretize(lattice, 1.0, duration=0.01, boundary={"x+": "absorbing"})
    warm_end = jw.solve(chain, 293 + wave, times=chain.times, observe=lambda u: u[0]).observed
    np.testing.assert_allclose(warm_end - 293, np.exp(-(np.pi**2) * chain.times), atol=1e-4)


@pytest.mark.parametrize("mode", [jax.jacfwd, slow(jax.grad)])
def test_its_derivative_is_right_too(mode):
    lattice, wave = line(400)

    def amplitude(diffusivity):
        chain = jw.discretize(lattice, diffusivity, duration=0.1, steps=40_000)
        return 2 * lattice.mass((jw.solve(chain, 293 + wave).density[0] - 293) * wave)

    exact = -0.1 * np.pi**2 * np.exp(-0.1 * np.pi**2)
    assert jax.jit(mode(amplitude))(1.0) == pytest.approx(exact, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["step", "leap"])
def test_a_vanishing_density_stays_positive_and_precise(method):
    lattice, _ = line(400)
    chain = jw.discretize(lattice, 1.0, duration=4.0, boundary="absorbing")
    mode = np.sin(np.pi * np.linspace(0, 1, 401))
    end = jw.solve(chain, mode, method=method).density[0]
    factor = 1 - 4 * np.sin(np.pi / 800) ** 2 * chain.matrix()[5, 6]
    assert end.min() == 0
    np.testing.assert_allclose(end / factor**chain.steps, mode, atol=5e-5)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(
    "use",
    [
        lambda p, values: p * line(1)[0].mass(values),
        lambda p, values: jw.initial.gaussian(square(4), values, p),
    ],
    ids=["mass", "gaussian"],
)
def test_an_array_traced_in_one_precision_serves_in_the_other(use, double):
    values = np.array([1 / 3, 0.7])
    first, second = (jax.jit(lambda p: use(p, values)) for _ in range(2))
    with precision(not double):
        first(0.5)
    with precision(double):
        expected = use(0.5, values.copy())
        np.testing.assert_allclose(second(0.5), expected, rtol=1e-13 if double else 1e-6)
