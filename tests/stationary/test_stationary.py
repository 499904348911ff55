"""Steady states, exit times and effective tensors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TENSOR, line, matrix_steady_state, random_tensors, slow, square
from studies.rough_fields import effective_by_scipy

import jaxwalk as jw


@pytest.mark.quick
def test_the_exit_time_from_a_square():
    chain = jw.discretize(square(32), 1.0, duration=1.0, boundary="absorbing")
    times = jw.exit_time(chain)
    # The torsion function's series, summed at the centre.
    assert times[16, 16] == pytest.approx(0.0736714, rel=0.005)
    assert times[0].max() == 0


@pytest.mark.parametrize(
    ("ratio", "axes", "wall"),
    [
        (1, (0.45, 0.45), "mask"),
        (10, (0.45, 0.2), "mask"),
        slow(4, (0.2, 0.45), "mask"),
        slow(4, (0.45, 0.3), "target"),
    ],
)
def test_the_exit_time_from_an_ellipse(ratio, axes, wall):
    lattice, tensor = square(128), np.asarray(jw.rotated_tensor(1.0, 1 / ratio, 0.5))
    shape = np.asarray(jw.rotated_tensor(axes[0] ** -2, axes[1] ** -2, 0.5))
    offsets = np.asarray(lattice.points) - 0.5
    depth = 1 - np.einsum("...i,ij,...j", offsets, shape, offsets)
    walls = (
        {"mask": depth > 0, "boundary": {"mask": "absorbing"}}
        if wall == "mask"
        else {"target": depth <= 0}
    )
    exact = depth.clip(0) / (2 * np.sum(tensor * shape))
    times = jw.exit_time(jw.discretize(lattice, tensor, duration=1.0, **walls))
    assert times[64, 64] == pytest.approx(exact.max(), rel=0.03)
    assert lattice.mass(times) == pytest.approx(float(lattice.mass(exact)), rel=0.06)


def test_no_long_jump_hops_a_thin_target():
    i, j = np.indices((21, 21))
    tensor = jw.rotated_tensor(1.0, 0.01, 2.5)
    moves = jw.discretize(square(20), tensor, duration=1.0, target=i == j).matrix().tocoo()
    side = np.sign(i - j).ravel()
    assert (side[moves.row] == side[moves.col]).all()


def test_isolated_pores_and_sites_that_cannot_leave():
    lattice, mask = line(12), np.array([1, 1, 1, 1, 0, 1, 1, 1, 0, 1, 0, 1, 1], bool)
    chain = jw.discretize(lattice, 1.0, duration=1.0, mask=mask, boundary={"x-": jw.Fixed(2.0)})
    assert np.isinf(jw.exit_time(chain)).tolist() == (mask & (np.arange(13) > 4)).tolist()
    np.testing.assert_allclose(jw.steady_state(chain), [2] * 4 + [0] * 9, atol=1e-6)
    kept = jw.steady_state(chain, np.arange(13.0) * mask)
    np.testing.assert_allclose(kept, [2, 2, 2, 2, 0, 6, 6, 6, 0, 9, 0, 34 / 3, 34 / 3], rtol=1e-6)
    with pytest.raises(ValueError, match="no steady state"):
        jw.steady_state(jw.discretize(lattice, 1.0, duration=1.0, mask=mask, source=1.0))
    with pytest.raises(ValueError, match="Pass the start"):
        jw.steady_state(jw.discretize(lattice, 1.0, duration=1.0))


def test_fluxes_that_cancel_leave_a_slope():
    chain = jw.discretize(line(10), 2.0, duration=1.0, boundary=[(jw.Flux(1.0), jw.Flux(-1.0))])
    np.testing.assert_allclose(jw.steady_state(chain, 3.0), np.linspace(3.25, 2.75, 11), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0.5, 40.0, 1e4])
def test_drift_in_a_rough_field_matches_a_direct_solve(speed):
    lattice = square(40)
    field = random_tensors(0, lattice.shape, 2, 5) * 10 ** np.random.default_rng(0).uniform(
        -2, 0, (41, 41, 1, 1)
    )
    walls = {"x-": jw.Fixed(lambda p: p[1]), "x+": jw.Robin(speed)}
    chain = jw.discretize(lattice, field, duration=1e-3, drift=(speed, 0.1 * speed), boundary=walls)
    exact = matrix_steady_state(chain)
    np.testing.assert_allclose(jw.steady_state(chain), exact, atol=1e-4 * exact.max())


@pytest.mark.slow
def test_a_steep_well_has_boltzmanns_density():
    lattice = jw.Lattice("rectangular", (2, 2), (60, 60), origin=(-1, -1))
    chain = jw.discretize(lattice, 0.01, duration=1.0, drift=lambda p: -p)
    exact = np.exp(-50 * (np.asarray(lattice.points) ** 2).sum(axis=-1))
    np.testing.assert_allclose(jw.steady_state(chain, lattice.mass(exact) / 4), exact, atol=1e-4)


@pytest.mark.slow
def test_layers_and_rough_tiles():
    layers = 10 ** np.random.default_rng(0).uniform(-4, 0, (48, 1)) * np.ones(48)
    chain = jw.discretize(square(48), layers, duration=1.0, boundary="periodic")
    expected = np.diag([1 / np.mean(1 / layers), layers.mean()])
    np.testing.assert_allclose(jw.effective_tensor(chain), expected, rtol=1e-5, atol=1e-9)
    tile = random_tensors(0, (48, 48), 2, 30)
    rough = jw.discretize(square(48), tile, duration=1.0, boundary="periodic")
    np.testing.assert_allclose(jw.effective_tensor(rough), effective_by_scipy(tile), atol=1e-6)


def test_rayleighs_array_of_discs():
    lattice = square(128)
    pore = np.linalg.norm(lattice.points - 0.5, axis=-1) > 0.3
    solid = np.pi * 0.3**2
    conductivity = 1 - 2 * solid / (1 + solid - 0.3058 * solid**4)
    found = jw.effective_tensor(
        jw.discretize(lattice, 1.0, duration=1.0, mask=pore, boundary="periodic")
    )
    np.testing.assert_allclose(found, conductivity / (1 - solid) * np.eye(2), rtol=0.015, atol=1e-5)


@pytest.mark.slow
def test_taylor_dispersion_in_a_channel():
    lattice = jw.Lattice("rectangular", (0.1, 1.0), (4, 40))

    def flow(p):
        return jnp.array([60 * p[1] * (1 - p[1]), 0])

    chain = jw.discretize(lattice, 1.0, duration=1.0, drift=flow, boundary={"x": "periodic"})
    np.testing.assert_allclose(jw.effective_tensor(chain), np.diag([1 + 100 / 210, 0]), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("question", "transform"),
    [(jw.steady_state, lambda f: f), (jw.exit_time, jax.jit), (jw.effective_tensor, jax.jit)],
)
def test_gradients_match_finite_differences(question, transform, float64):
    lattice, field = square(6), np.random.default_rng(0).uniform(1, 2, (6, 7))

    def loss(p):
        options = {"boundary": {"x": "periodic"}, "drift": p[0] * jnp.array([1.0, 0.5])}
        if question is not jw.effective_tensor:
            options |= {
                "decay": p[1],
                "source": p[2],
                "boundary": {"x": "periodic", "y+": jw.Robin(p[3], 1.0)},
            }
        tensor = (field ** p[4])[..., None, None] * TENSOR
        return (
            question(
                jw.discretize(lattice, tensor, duration=1.0, steps=99, max_anisotropy=3, **options)
            )
            ** 2
        ).sum()

    at, direction = np.array([0.1, 0.3, 1, 0.2, 1]), np.array([0.3, -0.5, 1, 0.7, 0.9])
    both = transform(jax.value_and_grad(loss))
    expected = (both(at + 1e-5 * direction)[0] - both(at - 1e-5 * direction)[0]) / 2e-5
    assert both(at)[1] @ direction == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.slow
def test_forward_mode_batches_and_second_derivatives():
    def time(diffusivity):
        chain = jw.discretize(line(8), diffusivity, duration=1.0, boundary="absorbing")
        return jw.exit_time(chain)[4]

    def orders(diffusivity):
        return *jax.jvp(time, (diffusivity,), (1.0,)), jax.grad(jax.grad(time))(diffusivity)

    at = np.array([0.5, 2.0])
    expected = np.array([1 / at, -1 / at**2, 2 / at**3]) / 8
    np.testing.assert_allclose(jax.jit(jax.vmap(orders))(at), expected, rtol=1e-4)


def test_dispersion_in_continuous_time_lacks_the_time_steps_share():
    def dispersion(speed):
        chain = jw.discretize(
            line(10), 1.0, duration=1.0, drift=speed * np.ones(1), boundary="periodic"
        )
        return jw.effective_tensor(chain)[0, 0], chain.steps

    # Scharfetter and Gummel's rates, at a cell Peclet number of one.
    exact = 0.5 / np.tanh(0.5)
    found, steps = jax.jit(dispersion)(10.0)
    assert (found, steps) == (pytest.approx(exact, rel=1e-5), 0)
    found, steps = dispersion(10.0)
    assert found == pytest.approx(exact - 10.0**2 / steps / 2, rel=1e-5)


@pytest.mark.slow
def test_an_invalid_chain_gives_nan_if_asked():
    @jax.jit
    def answers(diffusivity):
        options = {"steps": 200, "boundary": "periodic", "invalid": "nan"}
        chain = jw.discretize(line(8), diffusivity, duration=1.0, **options)
        return (
            jw.steady_state(chain, 1.0)[0],
            jw.exit_time(chain)[0],
            jw.effective_tensor(chain)[0, 0],
        )

    np.testing.assert_allclose(answers(1.0), [1, np.inf, 1], rtol=1e-6)
    assert np.isnan(answers(-1.0)).all()


def test_what_has_no_answer_is_refused():
    open_ = jw.discretize(square(32), 1.0, duration=1.0, boundary="absorbing")
    with pytest.raises(ValueError, match="did not converge"):
        jw.exit_time(open_, max_iterations=1)
    with pytest.raises(ValueError, match="periodic medium"):
        jw.effective_tensor(open_)
    with pytest.raises(ValueError, match="no meaning with a decay"):
        jw.effective_tensor(
            jw.discretize(line(4), 1.0, duration=1.0, decay=1.0, boundary="periodic")
        )
