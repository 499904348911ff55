"""Drift at walls. A flow without divergence keeps a constant density."""

import numpy as np
import pytest
from helpers import line, matrix_steady_state, slow, square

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


@pytest.mark.parametrize("case", ["long jumps", "mask", slow("field"), slow("hexagons")])
def test_a_straining_flow_beside_fixed_walls_makes_no_mass(case):
    lattice = jw.Lattice("flat-top", (2, 1), (18, 13)) if case == "hexagons" else square(12)
    tensor = np.tile(TILTED, (13, 13, 1, 1)) if case == "field" else TILTED
    options = {"boundary": jw.Fixed(1.0), "drift": lambda p: p @ np.array([[1, 2], [0.5, -1]])}
    if case == "mask":
        tensor, options["mask"] = 0.01, np.pad(np.ones((9, 9), bool), 2)
        options["boundary"] = {"mask": jw.Fixed(1.0)}
    assert change_of_a_constant(jw.discretize(lattice, tensor, duration=1.0, **options)) < 1e-5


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
