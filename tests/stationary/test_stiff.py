"""High contrasts, weak sinks, barriers and odd units, where a small residual proves nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import line, slow, square
from scipy import integrate, ndimage

import jaxwalk as jw


def islands(contrast):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 3, mode="wrap")
    return np.where(noise > 0.035, 1, 1 / contrast)


@pytest.mark.parametrize("contrast", [1e6, 1e8, 1e14])
def test_fast_islands_conduct_as_their_matrix_allows(contrast):
    chain = jw.discretize(square(64), islands(contrast), duration=1.0, boundary="periodic")
    # By SciPy's direct solver, at a contrast of 1e7.
    np.testing.assert_allclose(np.diag(jw.effective_tensor(chain)) * contrast, [2.34, 2.62], 0.003)


@pytest.mark.parametrize(("diffusivity", "side"), [(1.0, 1.0), (1e-13, 1e-5)])
def test_the_gradient_by_a_weak_sink(diffusivity, side):
    lattice, unit = jw.Lattice("rectangular", (side, side), (32, 32)), side**2 / diffusivity

    def lifetime(decay):
        chain = jw.discretize(lattice, diffusivity, duration=1e-4 * unit, steps=10, decay=decay)
        return jw.exit_time(chain)[16, 16]

    decay = 1e-5 / unit
    assert jax.jit(jax.grad(lifetime))(decay) == pytest.approx(-(decay**-2), rel=1e-4)


@pytest.mark.parametrize("diffusivity", [1e-13, slow(1e-5)])
def test_derivatives_by_the_diffusivity_in_continuous_time(diffusivity):
    lattice = jw.Lattice("rectangular", (1e-5,), (20,))

    def time(diffusivity):
        chain = jw.discretize(lattice, diffusivity, duration=1.0, boundary="absorbing")
        assert chain.steps == 0
        return jw.exit_time(chain)[10]

    exact = 1e-10 / 8 / diffusivity
    found = jax.jit(jax.value_and_grad(lambda factor: time(factor * diffusivity)))(1.0)
    np.testing.assert_allclose(found, [exact, -exact], rtol=1e-5)


def double_well(height, lattice, **options):
    """The potential is `height` (x^2 - 1)^2, in units of kT."""
    x = np.asarray(lattice.points)[..., :1]
    drift = -4 * height * x * (x**2 - 1) * np.eye(lattice.ndim)[0]
    return jw.discretize(lattice, 1.0, duration=1.0, drift=drift, **options)


@pytest.mark.parametrize("height", [14, 30])
def test_the_mean_first_passage_time_over_a_barrier(height):
    lattice = jw.Lattice("rectangular", (2.5,), (1000,), origin=(-1.5,))
    times = jw.exit_time(double_well(height, lattice, boundary={"x+": "absorbing"}))
    x = np.linspace(-1.5, 1, 25001)
    boltzmann = np.exp(-height * (x**2 - 1) ** 2)
    behind = integrate.cumulative_trapezoid(boltzmann, x, initial=0)
    exact = integrate.trapezoid((behind / boltzmann)[x >= -1], x[x >= -1])
    assert times[200] == pytest.approx(exact, rel=0.002)


@pytest.mark.parametrize("height", [14, 30])
def test_a_double_well_fills_evenly_from_one_side(height):
    lattice = jw.Lattice("rectangular", (3.0, 0.02), (600, 4), origin=(-1.5, 0))
    x = np.asarray(lattice.points)[..., 0]
    exact = np.exp(-height * (x**2 - 1) ** 2)
    found = jw.steady_state(double_well(height, lattice), 2 * exact * (x < 0))
    np.testing.assert_allclose(found, exact, atol=0.002)


def test_a_barrier_past_float64_is_refused():
    lattice = jw.Lattice("rectangular", (2.5,), (1000,), origin=(-1.5,))
    with pytest.raises(ValueError, match="did not converge"):
        jw.exit_time(double_well(100, lattice, boundary={"x+": "absorbing"}))


def test_a_failed_adjoint_raises():
    def mass(source):
        chain = jw.discretize(line(8), 1.0, duration=1e-3, steps=1, decay=1.0, source=source)
        return jnp.sum(jw.steady_state(chain, max_iterations=1))

    # With no source there is nothing to solve for, until the adjoint.
    assert mass(0.0) == 0
    with pytest.raises(
        (ValueError, jax.errors.JaxRuntimeError), match=r"adjoint.*did not converge"
    ):
        jax.jit(jax.grad(mass))(0.0).block_until_ready()


@pytest.mark.slow
def test_factors_take_over_where_multigrid_cannot_fill_a_well():
    def times(intervals):
        ndim = len(intervals)
        lattice = jw.Lattice(
            "rectangular", np.divide(intervals, 8), intervals, origin=(-1.5,) * ndim
        )
        return jw.exit_time(double_well(25, lattice, boundary={"x+": "absorbing"}))

    np.testing.assert_allclose(times((20, 17, 17))[:, 3, 5], times((20,)), rtol=1e-4)


@pytest.mark.slow
def test_a_well_that_multigrid_misjudges_is_not_left_empty():
    lattice = jw.Lattice("rectangular", (3.0, 1.0, 1.0), (48, 16, 16), origin=(-1.5, 0, 0))
    found = jw.steady_state(double_well(35, lattice), 1.0)
    np.testing.assert_allclose(found, found[::-1], atol=1e-4)


@pytest.mark.slow
def test_islands_past_float64_are_refused():
    chain = jw.discretize(square(63), islands(1e30), duration=1.0, boundary=jw.Fixed(1.0))
    with pytest.raises(ValueError, match="did not converge"):
        jw.steady_state(chain)


@pytest.mark.slow
def test_the_gradient_by_a_field_in_si_units():
    lattice, fast = jw.Lattice("rectangular", (64e-6,) * 2, (64, 64)), islands(2) == 1

    def conductivity(factors):
        field = jnp.where(fast, 1e-13 * factors[0], 1e-21 * factors[1])
        chain = jw.discretize(lattice, field, duration=1.0, boundary="periodic")
        return jw.effective_tensor(chain)[0, 0] * 1e21

    # The islands are as good as perfect, so it is in proportion to the slow matrix alone.
    np.testing.assert_allclose(jax.jit(jax.grad(conductivity))(np.ones(2)), [0, 2.34], atol=0.005)
