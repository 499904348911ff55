import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, TENSOR, slow, small_chain, square

import jaxwalk as jw


def tensor_of(components):
    return components[np.array([[0, 1], [1, 2]])]


def central_differences(function, at, step):
    columns = [
        (function(at + step * e) - function(at - step * e)) / (2 * step) for e in np.eye(len(at))
    ]
    return np.stack(columns, axis=-1)


def assert_close(actual, expected, tolerance=1e-6):
    assert abs(actual - expected).max() <= tolerance * abs(expected).max()


# On these lattices the last tensor makes one probability exactly zero.
CASES = {
    "rectangular": ((6, 6), [0.03, 0.015, 0.03]),
    "flat-top": ((6, 3), [0.05, 0.015, 0.03]),
    "pointy-top": ((3, 6), [0.03, -0.015, 0.05]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rectangular", "flat-top", "pointy-top"])
def test_derivatives_by_the_tensor_match_finite_differences(kind, float64):
    intervals, on_the_edge = CASES[kind]
    lattice = jw.Lattice(kind, (1.0, 1.0), intervals)
    start, weights = np.random.default_rng(0).random((2, *lattice.shape))

    def loss(components, monotone=True):
        chain = jw.discretize(
            lattice, tensor_of(components), duration=0.5, steps=23, monotone=monotone
        )
        return jnp.sum(weights * jw.solve(chain, start, times=[0.11, 0.11, 0.5]).density ** 2)

    # Differences step outside the admissible range, so they alone need monotone=False.
    value = jax.jit(lambda components: loss(components, monotone=False))
    slope = jax.jit(jax.jacfwd(lambda components: loss(components, monotone=False)))
    reverse, forward, hessian = (jax.jit(d(loss)) for d in (jax.grad, jax.jacfwd, jax.hessian))
    points = np.array([[0.04, 0.007, 0.035], [0.04, 0, 0.04], [0.04, 0, 0.03], on_the_edge])
    inner, edge = (
        jw.discretize(lattice, tensor_of(p), duration=0.5).matrix() for p in points[[0, 3]]
    )
    assert edge.nnz < inner.nnz
    for point in points:
        expected = central_differences(value, point, 1e-6)
        assert_close(reverse(point), expected)
        assert_close(forward(point), expected)
        assert_close(hessian(point), central_differences(slope, point, 1e-6))


@pytest.mark.parametrize(
    "kind", [pytest.param("rectangular", marks=pytest.mark.quick), slow("flat-top"), "pointy-top"]
)
def test_derivatives_by_the_start_are_the_matrix_power(kind, float64):
    chain = small_chain(kind, intervals=3)
    shape, volumes = chain.lattice.shape, np.ravel(chain.lattice.volumes)
    power = np.linalg.matrix_power(chain.matrix().toarray(), chain.steps)

    def density(start):
        return jw.solve(chain, start.reshape(shape)).density.ravel()

    for mode in (jax.jacfwd, jax.jacrev):
        assert_close(
            mode(density)(np.ones(len(volumes))), power.T * volumes / volumes[:, None], 1e-12
        )


def test_an_image_sized_lattice_has_the_matrix_power_and_its_transpose(float64):
    """A multiple of 512 cells takes staggered stencils."""
    lattice = jw.Lattice("rectangular", (2.0, 1.0), (31, 15))
    chain = jw.discretize(lattice, TENSOR, duration=0.2, scheme="selling")
    assert chain.transitions.cells.count == 512
    volumes = np.ravel(lattice.volumes)
    power = np.linalg.matrix_power(chain.matrix().toarray(), chain.steps).T
    power = power * volumes / volumes[:, None]
    start, weights = np.random.default_rng(0).random((2, 512))
    density, transpose = jax.vjp(
        lambda start: jw.solve(chain, start.reshape(lattice.shape)).density.ravel(), start
    )
    assert_close(density, power @ start, 1e-12)
    assert_close(transpose(weights)[0], weights @ power, 1e-12)


@pytest.mark.slow
def test_transformations_compose(float64):
    lattice = square(5)
    start, scales = jw.initial.point(lattice, (0.2, 0.4)), jnp.array([0.5, 1.0])

    def loss(scale):
        chain = jw.discretize(lattice, scale * TENSOR, duration=0.5, steps=90)
        return jw.solve(
            chain, start, times=chain.times, observe=lambda u: (u**2).sum()
        ).observed.sum()

    slopes = jax.jit(jax.vmap(jax.grad(loss)))
    values = jax.jit(jax.vmap(loss))
    assert_close(slopes(scales), (values(scales + 1e-5) - values(scales - 1e-5)) / 2e-5)
    assert_close(jax.grad(lambda scales: values(scales).sum())(scales), slopes(scales), 1e-10)
    curvature = (slopes(scales + 1e-5) - slopes(scales - 1e-5)) / 2e-5
    assert_close(jax.jit(jax.hessian(loss))(1.0), curvature[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ndim", "options"),
    [
        (2, {"max_anisotropy": 6}),
        (2, {"form": "myopic", "boundary": {"x": "periodic", "y-": "absorbing"}}),
        (3, {}),
    ],
)
def test_gradient_by_a_whole_field(ndim, options, float64):
    lattice, random = square(4, ndim), np.random.default_rng(0)
    roots, direction = np.eye(ndim) + 0.12 * random.normal(size=(2, *lattice.shape, ndim, ndim))
    start, weights = random.random((2, *lattice.shape))

    def loss(roots):
        chain = jw.discretize(lattice, roots @ roots.mT, duration=0.03, steps=30, **options)
        return jnp.sum(weights * jw.solve(chain, start).density)

    expected = (loss(roots + 1e-6 * direction) - loss(roots - 1e-6 * direction)) / 2e-6
    gradient = jax.jit(jax.grad(loss)) if "max_anisotropy" in options else jax.grad(loss)
    assert_close(jnp.sum(gradient(roots) * direction), expected)


@pytest.mark.slow
@pytest.mark.parametrize("every_step", [False, True])
def test_gradient_memory_grows_as_the_square_root_of_the_steps(every_step):
    """This is the compiler's plan of the buffers, not a measurement."""
    lattice = square(40)

    def planned_bytes(steps):
        def loss(start):
            chain = jw.discretize(lattice, TENSOR, duration=1.0, steps=steps)
            times = chain.times if every_step else None
            return jw.solve(
                chain, start, times=times, observe=lambda u: (u**2).sum()
            ).observed.sum()

        return (
            jax.jit(jax.grad(loss))
            .lower(jnp.ones((41, 41)))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert planned_bytes(64_000) < 9 * planned_bytes(1000)


@pytest.mark.slow
def test_a_sweep_shares_its_steps_and_runs_under_vmap():
    lattice = square(8)
    tensors = jw.rotated_tensor(0.05, 0.03, jnp.linspace(0, 3, 4))
    start = jw.initial.box(lattice)
    steps = jw.steps_for(lattice, tensors, duration=2.0)
    assert steps == max(jw.discretize(lattice, tensor, duration=2.0).steps for tensor in tensors)

    def run(tensor):
        chain = jw.discretize(lattice, tensor, duration=2.0, steps=steps)
        return jw.solve(chain, start).density, jw.walk(chain, start, particles=10**8, key=KEY).mean

    solved, walked = jax.vmap(run)(tensors)
    np.testing.assert_allclose(solved[2], run(tensors[2])[0], rtol=1e-5)
    np.testing.assert_allclose(walked, solved, rtol=0.02)


@pytest.mark.parametrize(
    ("by", "make", "at"),
    [
        slow("components", tensor_of, [0.05, 0.01, 0.04]),
        ("eigen", lambda p: jw.rotated_tensor(*p), [0.05, 0.03, 2.2]),
    ],
)
def test_sensitivity_matches_finite_differences(by, make, at, float64):
    lattice, at = square(7), np.array(at)
    start, times = jw.initial.point(lattice, (0.3, 0.6)), [0.1, 0.4]
    result = jw.sensitivity(lattice, make(at), start, duration=0.4, times=times, by=by, steps=12)

    def density(parameters):
        return jw.solve(
            jw.discretize(lattice, make(parameters), duration=0.4, steps=12), start, times=times
        ).density

    assert_close(np.moveaxis(result.derivatives, 0, -1), central_differences(density, at, 1e-6))
    assert (result[result.names[1]] == result.derivatives[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [2, 3])
def test_sensitivity_of_a_summary_at_an_isotropic_tensor(ndim):
    lattice = square(14, ndim)
    offsets = lattice.points - 0.5
    arguments = lattice, 1.0, jw.initial.point(lattice, (0.5,) * ndim)
    options = {
        "duration": 0.002,
        "observe": lambda u: lattice.mass(u * offsets[..., 0] * offsets[..., 1]),
    }
    result = jw.sensitivity(*arguments, **options)
    np.testing.assert_allclose([result["Dxy"][0], result["Dxx"][0]], [2 * 0.002, 0], atol=1e-8)
    assert np.isfinite(jw.sensitivity(*arguments, by="eigen", **options).derivatives).all()
