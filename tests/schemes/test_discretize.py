import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, KINDS, TENSOR, covariance, slow, small_chain, square

import jaxwalk as jw


@pytest.mark.parametrize("kind", [*KINDS, "selling"])
@pytest.mark.parametrize("angle", [0.4, 2.0, slow(-2.9), slow(-1.1)])
def test_a_point_release_has_covariance_2dt(kind, angle):
    tensor = np.asarray(jw.rotated_tensor(1.0, 0.04 if kind == "selling" else 0.4, angle))
    if kind == "selling":
        lattice, scheme = square(60), "selling"
    else:
        lattice, scheme = jw.lattice_for(tensor, (1, 1), sites=3600, kind=kind), "auto"
    chain = jw.discretize(lattice, tensor, duration=0.002, scheme=scheme)
    density = jw.solve(chain, jw.initial.point(lattice, (0.5, 0.5))).density[0]
    np.testing.assert_allclose(covariance(lattice, density), 2 * tensor * 0.002, atol=4e-8)


def test_rotated_tensor_turns_anticlockwise():
    along = np.array([np.cos(0.3), np.sin(0.3)])
    np.testing.assert_allclose(jw.rotated_tensor(5, 2, 0.3) @ along, 5 * along, rtol=1e-6)


def test_mirrored_tensors_give_mirrored_solutions():
    lattice = square(10)
    start = np.random.default_rng(0).random(lattice.shape)
    one = jw.solve(jw.discretize(lattice, TENSOR, duration=0.3), start)
    other = jw.solve(jw.discretize(lattice, TENSOR * [[1, -1], [-1, 1]], duration=0.3), start[::-1])
    np.testing.assert_allclose(one.density[0], other.density[0, ::-1], atol=1e-6)


def test_swapping_the_axes_swaps_the_hexagonal_kinds():
    flat = small_chain("flat-top")
    lattice = jw.Lattice("pointy-top", flat.lattice.size[::-1], flat.lattice.intervals[::-1])
    pointy = jw.discretize(lattice, TENSOR[::-1, ::-1], duration=0.3)
    start = np.random.default_rng(0).random(flat.lattice.shape)
    np.testing.assert_allclose(
        jw.solve(flat, start).density[0], jw.solve(pointy, start.T).density[0].T, atol=1e-6
    )


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        ([[1, np.nan], [np.nan, 1]], "NaN"),
        (np.inf, "infinite"),
        ([[1, 0.1], [0.2, 1]], "not symmetric"),
        ([[1e-12, 1e-13], [2e-13, 1e-12]], "not symmetric"),
        ([[1, 2], [2, 1]], "indefinite"),
        ([[1, 1], [1, 1]], "positive definite"),
        (-1.0, "positive definite"),
        (np.eye(3), "shape"),
        ("fast", "real numbers"),
        ([[1, 1j], [1j, 1]], "real numbers"),
        ([[1, 0], [1]], "regular array"),
    ],
)
def test_bad_tensors_are_refused_by_name(tensor, message):
    with pytest.raises(ValueError, match=message):
        jw.discretize(square(4), tensor, duration=1.0)
    with pytest.raises(ValueError, match=message):
        jw.lattice_for(tensor, (1, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 0}, "positive"),
        ({"duration": 1e12}, "past the limit"),
        ({"steps": 2.5}, "whole number"),
        ({"scheme": "seling"}, "Did you mean 'selling'"),
        ({"form": "ito"}, "'myopic'"),
        ({"max_anisotropy": 0.5}, "at least 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jw.discretize(square(4), TENSOR, **{"duration": 1.0, **options})


def test_too_few_steps_names_the_least():
    least = small_chain().steps
    assert small_chain(steps=least).matrix().min() >= 0
    with pytest.raises(ValueError, match=f"steps={least} or more"):
        small_chain(steps=least - 1)


def test_traced_tensors_are_checked_at_run_time():
    lattice = square(6)
    total = jax.jit(
        lambda tensor: jw.solve(
            jw.discretize(lattice, tensor, duration=0.1, steps=20), jnp.ones((7, 7))
        ).density.sum()
    )
    assert total(TENSOR) == 49
    for tensor, message in [
        (-TENSOR, "positive definite"),
        (jw.rotated_tensor(0.1, 0.001, 0.8), "not admissible"),
        (1000 * TENSOR, "too few"),
    ]:
        with pytest.raises(Exception, match=message):
            total(tensor).block_until_ready()


def test_a_traced_tensor_without_steps_gives_continuous_time():
    def build(tensor, **options):
        return jw.discretize(square(6), tensor, duration=0.1, boundary=jw.Fixed(2.0), **options)

    chain, stepped = jax.jit(build)(TENSOR), build(TENSOR, steps=20).transitions
    assert (chain.steps, chain.time_step) == (0, 0.1)
    rates, held = chain.transitions, np.asarray(stepped.held)
    assert abs(rates.move_matrix() - 20 * stepped.move_matrix()).max() < 1e-6
    np.testing.assert_allclose(rates.births, stepped.births * np.where(held, 1, 20), rtol=1e-5)
    np.testing.assert_allclose(rates.absorbing, stepped.absorbing * np.where(held, 1, 20), 1e-5)
    for asking in (chain.matrix, lambda: chain.times):
        with pytest.raises(ValueError, match="needs steps="):
            asking()


@pytest.mark.parametrize("scheme", ["auto", "selling"])
def test_a_known_tensor_needs_no_steps_inside_jit(scheme):
    def run(start):
        chain = jw.discretize(
            square(6), jw.rotated_tensor(0.05, 0.03, 0.4), duration=0.5, scheme=scheme
        )
        return jw.solve(chain, start * jw.initial.box(square(6))).density

    np.testing.assert_allclose(jax.jit(run)(2.0), run(2.0), rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_negative_weights_are_stable_and_never_walked(kind, float64):
    lattice, tensor = jw.Lattice(kind, (1, 1), (7, 5)), jw.rotated_tensor(1.0, 0.01, 1.0)
    with pytest.raises(ValueError, match="These would work: kind="):
        jw.discretize(lattice, tensor, duration=1.0)
    with pytest.raises(ValueError, match=r"steps=\d+ or more") as refusal:
        jw.discretize(lattice, tensor, duration=1.0, monotone=False, steps=3)
    least = int(str(refusal.value).split("steps=")[-1].split()[0])
    chain = jw.discretize(lattice, tensor, duration=1.0, monotone=False, steps=least)
    assert chain.matrix().min() < -0.01
    assert abs(np.linalg.eigvals(chain.matrix().toarray())).max() < 1 + 1e-9
    with pytest.raises(ValueError, match="negative weights"):
        jw.walk(chain, np.ones(lattice.shape), particles=10_000, key=KEY)


def test_a_chain_that_needs_no_negative_weight_can_be_walked():
    chain = small_chain(monotone=False)
    assert (
        jw.walk(chain, jw.initial.box(chain.lattice), particles=10_000, key=KEY).counts.min() >= 0
    )


@pytest.mark.parametrize("scheme", ["auto", slow("selling")])
def test_si_units_behave_as_their_rescaled_twin(scheme):
    def run(length, diffusivity):
        tensor = diffusivity * TENSOR
        lattice = jw.lattice_for(tensor, (length, length), sites=300, kind="rectangular")
        chain = jw.discretize(
            lattice, tensor, duration=0.3 * length**2 / diffusivity, scheme=scheme
        )
        start, walking = jw.initial.box(lattice), {"particles": 50_000, "key": KEY}
        noise = jw.predict_noise(chain, start, particles=50_000).mse
        return (
            chain.steps,
            jw.solve(chain, start).density,
            noise,
            jw.walk(chain, start, **walking).mean,
        )

    plain, si = run(1.0, 1.0), run(1e-5, 2e-11)
    assert plain[0] == si[0]
    np.testing.assert_allclose(plain[1], si[1], atol=1e-6)
    assert plain[2] == pytest.approx(si[2], rel=1e-4)
    assert np.mean((si[3] - si[1]) ** 2) == pytest.approx(plain[2], rel=0.5)
