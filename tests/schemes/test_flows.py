"""Drift at walls. A flow without divergence keeps a constant density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, TENSOR, line, matrix_steady_state, random_tensors, slow, square, z_limit

import jaxwalk as jw

TILTED = jw.rotated_tensor(0.02, 0.002, 0.5)


def change_of_a_constant(chain):
    """In one step, over the share of a cell's particles that move in it."""
    transitions = chain.transitions
    volumes = np.asarray(transitions.cells.volumes, float)
    inside = 1 if chain.problem.mask is None else transitions.cells.pick(chain.problem.mask)
    masses = volumes * np.asarray(inside)
    births = 0 if transitions.births is None else np.asarray(transitions.births, float)
    after = transitions.cell_matrix().T @ masses + births * volumes
    return abs((after - masses) / volumes).max() / np.max(transitions.moving.sum(axis=0))


def vortex(points):
    x, y = np.moveaxis(np.pi * np.asarray(points), -1, 0)
    return np.stack([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)], -1)


def test_a_vortex_beside_a_fixed_wall_makes_no_mass():
    walls = {"x": jw.Fixed(1.0)}
    chain = jw.discretize(square(12), 1 / 320, duration=1.0, drift=vortex, boundary=walls)
    np.testing.assert_allclose(matrix_steady_state(chain), 1, rtol=1e-4)


STRAINING = {"boundary": jw.Fixed(1.0), "drift": lambda p: p @ np.array([[1, 2], [0.5, -1]])}


@pytest.mark.parametrize("case", ["long jumps", "mask", slow("hexagons")])
def test_a_straining_flow_beside_fixed_walls_makes_no_mass(case):
    lattice = jw.Lattice("flat-top", (2, 1), (18, 13)) if case == "hexagons" else square(12)
    tensor, options = TILTED, dict(STRAINING)
    if case == "mask":
        tensor, options["mask"] = 0.01, np.pad(np.ones((9, 9), bool), 2)
        options["boundary"] = {"mask": jw.Fixed(1.0)}
    assert change_of_a_constant(jw.discretize(lattice, tensor, duration=1.0, **options)) < 1e-5


@pytest.mark.slow
def test_in_a_field_with_long_jumps_it_makes_little_and_none_if_incompressible():
    def change(n, **more):
        field = np.tile(TILTED, (n + 1, n + 1, 1, 1))
        return change_of_a_constant(
            jw.discretize(square(n), field, duration=1, **STRAINING, **more)
        )

    assert 2 * change(24) < change(12) < 1e-3
    assert change(12, incompressible=True) < 1e-5


@pytest.mark.parametrize("outlet", ["outflow", jw.Robin(1.0)], ids=["outflow", "robin"])
@pytest.mark.parametrize(
    ("kind", "intervals"),
    [("pointy-top", (16, 15)), slow("flat-top", (18, 13)), ("rectangular", (24, 12))],
)
def test_a_free_outlet_keeps_a_constant_at_its_corners(kind, intervals, outlet):
    walls = {"x-": jw.Fixed(1.0), "x+": outlet}
    lattice = jw.Lattice(kind, (2, 1), intervals)
    chain = jw.discretize(lattice, TILTED, duration=1.0, drift=(1, 0), boundary=walls)
    np.testing.assert_allclose(matrix_steady_state(chain), 1, rtol=1e-4)


def test_an_outflow_is_danckwerts_outlet_and_is_closed_upstream(float64):
    lattice, diffusivity, speed, decay = line(200), 0.2, 1.0, 2.0
    options = {"duration": 1.0, "drift": speed, "decay": decay}
    walls = {"x-": jw.Fixed(1.0), "x+": "outflow"}
    steady = matrix_steady_state(jw.discretize(lattice, diffusivity, boundary=walls, **options))
    k = np.roots([diffusivity, -speed, -decay])
    exact = np.exp(lattice.points * k) @ np.linalg.solve([[1, 1], k * np.exp(k)], [1, 0])
    np.testing.assert_allclose(steady, exact, rtol=2e-4)
    both, one = (
        jw.discretize(lattice, diffusivity, boundary={side: "outflow"}, **options).matrix()
        for side in ("x", "x+")
    )
    assert abs(both - one).max() == 0


def test_an_outflow_needs_a_drift_that_leaves_by_a_side():
    with pytest.raises(ValueError, match="no drift="):
        jw.discretize(line(4), 1.0, duration=1.0, boundary="outflow")
    with pytest.raises(ValueError, match="no normal"):
        jw.discretize(line(4), 1.0, duration=1.0, boundary={"mask": "outflow"})
    with pytest.warns(UserWarning, match="side that the drift points to"):
        jw.discretize(line(4), 1.0, duration=1.0, drift=1.0, boundary={"x-": "outflow"})


def random_flow(seed):
    """A lattice, tensor, mask, walls and drift, of which a constant is a solution."""
    random = np.random.default_rng(seed)
    kind = ["rectangular", "flat-top", "rectangular", "pointy-top", "rectangular"][seed % 5]
    ndim = {4: 3, 7: 1}.get(seed % 10, 2)
    if kind == "rectangular":
        size, intervals = random.uniform(0.7, 1.4, ndim), random.integers(7, 11, ndim)
        lattice = jw.Lattice(kind, size, intervals)
        tensor = random_tensors(seed, lattice.shape * (seed % 3 == 2), ndim, 20)
    else:
        tensor = random_tensors(seed, (), 2, 2.5)
        lattice = jw.lattice_for(tensor, (1, 1), sites=100, kind=kind)
    one, walls = jw.Fixed(1.0), {}
    choices = ["no-flux", "outflow", one, jw.Fixed(1.0, where=lambda p: p.sum(-1) % 0.7 < 0.45)]
    for axis in "xyz"[:ndim]:
        ends = random.integers(0, 3 + (ndim > 1), 2)
        walls |= {axis + end: choices[k] for end, k in zip("-+", ends, strict=True)}
        if axis != "x" and random.random() < 0.3:
            walls |= {axis + "-": "periodic", axis + "+": "periodic"}
    mask = random.random(lattice.shape) < 0.85
    if "periodic" in [wall for wall in walls.values() if isinstance(wall, str)]:
        walls = {s: one if isinstance(wall, jw.Fixed) else wall for s, wall in walls.items()}
        mask = np.pad(mask[(slice(1, -1),) * ndim], 1, constant_values=True)
    walls["mask"] = ["no-flux", "no-flux", one][random.integers(3)]
    drift = 5 * random.normal(size=(*lattice.shape, ndim)) + 3 * random.normal(size=ndim)
    scale = random.uniform(0.2, 5, lattice.shape) if seed % 4 == 3 else None
    return lattice, tensor, {"mask": mask, "boundary": walls, "drift": drift, "scale": scale}


@pytest.mark.filterwarnings("ignore:The drift leaves through no outflow")
@pytest.mark.parametrize("seed", [0, 1, *map(slow, range(2, 12))])
def test_an_incompressible_flow_keeps_a_constant(seed):
    lattice, tensor, options = random_flow(seed)
    chain = jw.discretize(lattice, tensor, duration=1.0, incompressible=True, **options)
    assert change_of_a_constant(chain) < 2e-6
    assert chain.matrix().min() >= 0


DISC = np.linalg.norm(square(24).points - 0.5, axis=-1) < 0.4


def stirred(**options):
    turning = (np.asarray(square(24).points) - 0.5)[..., ::-1] * [-1, 1]
    options = {"duration": 1.0, "mask": DISC, "drift": turning} | options
    return jw.discretize(square(24), 0.01, **options)


def test_a_stirred_disc_stays_uniform_and_still_turns_at_its_own_rate():
    chain, points = stirred(incompressible=True), np.asarray(square(24).points).reshape(-1, 2) - 0.5
    assert change_of_a_constant(chain) < 2e-6
    inner = np.linalg.norm(points, axis=1) < 0.25
    velocity = (chain.matrix() @ points - points)[inner] / chain.time_step
    np.testing.assert_allclose(velocity, points[inner, ::-1] * [-1, 1], atol=0.01)


def test_only_a_flow_that_slides_along_a_staircase_is_warned_of():
    with pytest.warns(UserWarning, match="incompressible=True"):
        assert change_of_a_constant(stirred()) > 0.05
    stirred(drift=lambda p: 0 * p + np.array([0, -1]))  # settling
    stirred(drift=lambda p: (p - 0.5)[..., ::-1] * np.array([-1, 1]) * (p[..., :1] - 0.5) * 4)
    stirred(drift=(1, 0), mask=abs(square(24).points[..., 1] - 0.5) < 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("outlet", ["outflow", jw.Robin(2.0)], ids=["outflow", "robin"])
def test_a_flow_past_a_cylinder_carries_what_the_inlet_brings(outlet):
    lattice = jw.Lattice("rectangular", (2, 1), (24, 12))
    fluid = np.linalg.norm(lattice.points - np.array([1, 0.5]), axis=-1) > 0.25
    options = {"drift": (2, 0), "mask": fluid, "boundary": {"x-": jw.Flux(3.0), "x+": outlet}}
    chain = jw.discretize(lattice, TILTED, duration=1.0, incompressible=True, **options)
    np.testing.assert_allclose(jw.steady_state(chain), 1.5 * fluid, rtol=1e-4)


@pytest.mark.slow
def test_particles_and_gradients_follow_every_new_coefficient(float64):
    lattice, random = square(6), np.random.default_rng(0)
    field, weights = random.random((2, 7, 7))
    mask = abs(np.indices((7, 7)) - 3).sum(axis=0) != 0

    def chain(p):
        walls = {"x-": jw.Fixed(p[0], where=lambda x: x[..., 1] > 0.4), "x+": "outflow"}
        drift = jnp.stack([p[1] + 0 * field, p[2] * field], axis=-1)
        options = {"drift": drift, "potential": p[3] * field, "scale": 1 + p[4] * field}
        options |= {"boundary": walls, "mask": mask, "incompressible": True}
        return jw.discretize(lattice, TILTED, duration=1.0, steps=40, **options)

    both = jax.jit(
        jax.value_and_grad(lambda p: (weights * jw.solve(chain(p), 1.0).density ** 2).sum())
    )
    at = np.array([2, 0.3, 0.2, 1, 0.5])
    expected = [(both(at + 1e-6 * e)[0] - both(at - 1e-6 * e)[0]) / 2e-6 for e in np.eye(len(at))]
    np.testing.assert_allclose(both(at)[1], expected, rtol=1e-6)

    known, replicates = chain(at), 400
    ensemble = jw.walk(known, 1.0, particle_mass=1e-4, replicates=replicates, key=KEY)
    error = (ensemble.mean - jw.solve(known, 1.0).density)[0][mask]
    assert abs(error / np.sqrt(ensemble.variance[0][mask] / replicates)).max() < z_limit(48)


@pytest.mark.parametrize(
    ("kind", "tensor"),
    [("rectangular", TILTED), slow("flat-top", TENSOR), slow("pointy-top", TENSOR)],
)
def test_a_wall_that_is_fixed_everywhere_is_a_fixed_wall(kind, tensor):
    lattice = jw.Lattice(kind, (1, 1), (8, 26) if kind == "pointy-top" else (8, 8))
    whole, everywhere = (
        jw.discretize(lattice, tensor, duration=1.0, boundary={"x": wall})
        for wall in (jw.Fixed(2.0), jw.Fixed(2.0, where=np.ones(lattice.shape, bool)))
    )
    np.testing.assert_allclose(everywhere.matrix().toarray(), whole.matrix().toarray(), atol=1e-6)
    np.testing.assert_allclose(everywhere.transitions.births, whole.transitions.births, rtol=1e-6)


def test_half_of_a_side_is_motzs_problem():
    """Near the end of a fixed part, u = Re sqrt(z), which has no flux through the rest."""
    lattice = jw.Lattice("rectangular", (2, 1), (64, 32), origin=(-1, 0))
    # On the lattice, the fixed part acts as if it ended 0.35 spacings past its last site.
    exact = np.sqrt(np.asarray(lattice.points) @ [1, 1j] - 0.35 / 32).real
    walls = {"x": jw.Fixed(exact), "y+": jw.Fixed(exact)}
    walls["y-"] = jw.Fixed(0.0, where=lambda p: p[..., 0] <= 0)
    chain = jw.discretize(lattice, 1.0, duration=1.0, boundary=walls)
    far = np.linalg.norm(lattice.points, axis=-1) > 0.2
    np.testing.assert_allclose(matrix_steady_state(chain)[far], exact[far], atol=1e-3)


def test_part_of_the_masks_edge_may_be_fixed():
    inside, left = np.pad(np.ones(7, bool), 2), np.arange(11) < 5
    options = {"duration": 1.0, "mask": inside, "source": 2.0}
    chain = jw.discretize(line(10), 1.0, boundary={"mask": jw.Fixed(1.0, where=left)}, **options)
    x = np.linspace(0, 1, 11) - 0.15
    exact = (1 + x * (1.4 - x) + 0.05**2) * inside
    np.testing.assert_allclose(jw.steady_state(chain), exact, rtol=1e-5)
    with pytest.raises(ValueError, match="just inside the mask"):
        jw.discretize(line(10), 1.0, boundary={"mask": jw.Fixed(1.0, where=~inside)}, **options)


def test_what_cannot_be_incompressible_is_refused():
    with pytest.raises(ValueError, match="no drift="):
        jw.discretize(line(4), 1.0, duration=1.0, incompressible=True)
    with pytest.raises(ValueError, match="form='fick'"):
        jw.discretize(line(4), np.ones(5), duration=1, drift=1, form="myopic", incompressible=True)
