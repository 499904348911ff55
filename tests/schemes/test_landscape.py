"""A potential, and a scale on the tensor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    SCHEMES,
    TENSOR,
    line,
    matrix_steady_state,
    precision,
    random_tensors,
    slow,
    square,
)
from scipy import special

import jaxwalk as jw
from jaxwalk._ensembles.fingerprint import problem_settings
from jaxwalk._schemes.scharfetter_gummel import uphill_bernoulli

STEEP = jw.rotated_tensor(1.0, 0.02, 0.4)


def generator(lattice, tensor, scheme="selling", **options):
    chain = jw.discretize(lattice, tensor, duration=1.0, scheme=scheme, **options)
    return (chain.matrix().toarray() - np.eye(lattice.num_sites)) * chain.steps


@pytest.mark.parametrize(("kind", "scheme"), SCHEMES)
def test_a_rough_potential_has_boltzmanns_equilibrium(kind, scheme):
    lattice = jw.Lattice(kind, (1, 1), (8, 8))
    lattice = jw.lattice_for(TENSOR, (1, 1), sites=100, kind=kind) if "top" in kind else lattice
    potential = 2 * np.random.default_rng(0).normal(size=lattice.shape)
    tensor = STEEP if scheme == "selling" else TENSOR
    rates = generator(lattice, tensor, potential=potential, scheme=scheme)
    flows = np.ravel(np.exp(-potential) * lattice.volumes)[:, None] * rates
    np.testing.assert_allclose(flows, flows.T, rtol=1e-4)


def test_a_linear_potential_is_a_drift():
    slope, walls = np.array([2.0, -3.0]), {"x-": "absorbing", "y+": jw.Robin(0.5)}
    np.testing.assert_allclose(
        generator(square(8), STEEP, potential=lambda p: p @ slope, boundary=walls),
        generator(square(8), STEEP, drift=-STEEP @ slope, boundary=walls),
        rtol=5e-3,
    )


def test_a_step_in_the_potential_is_a_partition_coefficient():
    lattice, partition = line(201), 4.0
    x, walls = np.asarray(lattice.points[:, 0]), [(jw.Fixed(1.0), jw.Fixed(0.0))]
    potential = np.where(x < 0.5, 0, -np.log(partition))
    chain = jw.discretize(lattice, 1.0, duration=1.0, potential=potential, boundary=walls)
    flux = 1 / (0.5 + 0.5 / partition)
    exact = flux * (1 - x) - np.where(x < 0.5, flux - 1, 0)
    np.testing.assert_allclose(matrix_steady_state(chain), exact, atol=2e-3)


@pytest.mark.parametrize("barrier", [{"potential": (14.0, 0.0)}, {"scale": (1e-6, 1.0)}])
def test_long_jumps_do_not_hop_a_thin_barrier(barrier):
    ((name, values),) = barrier.items()
    column = np.indices((9, 9))[0]
    rates = generator(square(8), STEEP, **{name: np.where(column == 4, *values)})
    hops = np.ix_(column.ravel() < 4, column.ravel() > 4)
    assert 0 < rates[hops].max() < 1e-5 * generator(square(8), STEEP)[hops].max()


@pytest.mark.parametrize(
    "options", [{}, slow({"form": "myopic"}), slow({"drift": (0.5, 0.2)})], ids=str
)
def test_a_scale_multiplies_a_scalar_field(options):
    field, scale = np.exp(2 * np.random.default_rng(0).normal(size=(2, 9, 9)))
    options = options | {"boundary": {"x": jw.Fixed(1.0), "y+": jw.Robin(0.3)}}
    scaled, whole = (
        jw.discretize(square(8), tensor, duration=1e-4, steps=9, scale=factor, **options)
        for tensor, factor in [(field, scale), (field * scale, None)]
    )
    assert scaled.transitions.balanced == whole.transitions.balanced
    for name in ("moving", "absorbing", "births"):
        values = (getattr(chain.transitions, name) for chain in (scaled, whole))
        np.testing.assert_allclose(*values, rtol=1e-4, atol=1e-9)


def test_a_number_as_the_scale_multiplies_any_tensor():
    options = {"drift": (1, 2), "boundary": {"x": jw.Robin(0.5), "y-": "absorbing"}}
    np.testing.assert_allclose(
        generator(square(8), STEEP, scale=0.25, **options),
        generator(square(8), STEEP / 4, **options),
        rtol=1e-4,
    )


@pytest.mark.slow
def test_a_smooth_scale_converges_to_the_scaled_tensor():
    def difference(intervals):
        lattice = square(intervals)
        scale = np.exp(np.sin(4 * np.asarray(lattice.points)).prod(axis=-1))
        options = {"duration": 1.0, "boundary": "absorbing", "source": 1.0}
        scaled = matrix_steady_state(jw.discretize(lattice, STEEP, scale=scale, **options))
        whole = jw.discretize(lattice, scale[..., None, None] * STEEP, **options)
        return abs(scaled - matrix_steady_state(whole)).mean() / scaled.mean()

    assert difference(48) < min(difference(24) / 3, 0.002)


@pytest.mark.slow
def test_a_traced_scale_keeps_the_moves_and_leaves_the_stencil_on_the_host():
    lattice, mask = square(5, 3), np.indices((6, 6, 6)).sum(axis=0) > 2
    field, scale = random_tensors(0, lattice.shape, 3, 8), 1 + np.indices((6, 6, 6))[0] / 5

    def moving(scale):
        chain = jw.discretize(lattice, field, duration=0.01, steps=20, mask=mask, scale=scale)
        return chain.transitions.moving

    assert moving(scale).shape == moving(None).shape
    np.testing.assert_allclose(jax.jit(moving)(scale), moving(scale), rtol=1e-5)
    program = str(jax.make_jaxpr(jax.grad(lambda s: moving(s).sum()))(scale))
    assert "while" not in program and "scan" not in program


@pytest.mark.parametrize("scale", [0.0, -1.0, np.arange(5.0), np.nan])
def test_a_scale_must_be_positive(scale):
    with pytest.raises(ValueError, match="scale"):
        jw.discretize(line(4), 1.0, duration=1.0, scale=scale)
    chain = jw.discretize(line(4), 1.0, duration=1.0, scale=scale, invalid="nan")
    assert jnp.isnan(chain.transitions.moving).all()


def test_a_checkpoint_tells_the_new_coefficients_apart():
    ramp = np.arange(5.0)
    changes = [{}, {"scale": 2.0}, {"scale": 1 + ramp}, {"potential": ramp}]
    changes += [{"incompressible": True}, {"boundary": jw.Fixed(1.0, where=ramp < 2)}]
    options = {"duration": 0.01, "steps": 9, "drift": 1.0, "boundary": jw.Fixed(1.0)}
    chains = (jw.discretize(line(4), 1.0, **options | change) for change in changes)
    assert len({str(problem_settings(chain.problem)) for chain in chains}) == len(changes)


@pytest.mark.parametrize(("double", "within"), [(False, 5e-7), (True, 2e-15)])
def test_the_uphill_factor_is_right_to_rounding(double, within):
    with precision(double):
        rises = jnp.asarray(np.r_[0, np.geomspace(1e-6, 60, 4001)])
        found = uphill_bernoulli(rises)
    np.testing.assert_allclose(found, 1 / special.exprel(np.float64(rises)), rtol=within)
