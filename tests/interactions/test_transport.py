"""Motility, potentials and capacity in `solve`, against closed forms and equivalent chains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, TENSOR, line, slow, square

import jaxwalk as jw

CHAIN = jw.discretize(line(4), 0.01, duration=1.0)
POROUS = {"A": lambda u, t: u["A"]}
LOGISTIC = [jw.Reaction("A -> 2 A", 1.0), jw.Reaction("2 A -> A", 1.0)]


def assert_close(found, expected, share):
    np.testing.assert_allclose(found, expected, atol=share * np.max(expected))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rectangular", "flat-top"])
def test_barenblatts_solution_for_a_tilted_tensor(kind):
    """u_t = div(u D grad u)"""
    tensor = 20 * TENSOR
    lattice = jw.lattice_for(tensor, (8.0, 8.0), intervals=(80, None), kind=kind, origin=(-4, -4))
    points = np.asarray(lattice.points)
    squares = np.einsum("...i,ij,...j", points, np.linalg.inv(tensor), points)

    def exact(t):
        return np.maximum(0.5 - squares / (8 * t**0.5), 0) / t**0.5

    system = jw.react({"A": jw.discretize(lattice, tensor, duration=3.0)}, motility=POROUS)
    found = jw.solve(system, {"A": exact(1.0)})["A"].density[0]
    assert lattice.mass(abs(found - exact(4.0))) < 0.015 * lattice.mass(exact(4.0))
    assert lattice.mass(found) == pytest.approx(float(lattice.mass(exact(1.0))), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [None, 12_000])
def test_porous_fishers_front_has_its_speed(steps):
    lattice = jw.Lattice("rectangular", (40.0,), (400,))
    chain = jw.discretize(lattice, 1.0, duration=40.0)
    system = jw.react({"A": chain}, LOGISTIC, motility=POROUS, steps=steps)
    start = {"A": jw.initial.box(lattice, (0,), (3,))}
    reached = jw.solve(system, start, times=[20, 40], observe=lambda u: lattice.mass(u["A"]))
    assert np.diff(reached.observed)[0] / 20 == pytest.approx(0.5**0.5, rel=0.015)


@pytest.mark.slow
def test_a_keller_segel_mode_grows_at_its_rate():
    lattice, chi = jw.Lattice("rectangular", (2 * np.pi,), (48,)), 4.0
    chain = jw.discretize(lattice, 1.0, duration=2.0, boundary="periodic")
    reactions = [jw.Reaction("A -> A + C", 1.0), jw.Reaction("C ->", 1.0)]
    system = jw.react(
        {"A": chain, "C": chain}, reactions, potential={"A": lambda u, t: -chi * u["C"]}
    )
    rates, modes = np.linalg.eig([[-1, chi], [1, -2]])
    wave, mode = np.cos(np.asarray(lattice.points)[:, 0]), modes[:, rates.argmax()]
    start = {name: 1 + 0.02 * part * wave for name, part in zip("AC", mode, strict=True)}
    options = {"times": [0, 2], "observe": lambda u: lattice.mass(u["A"] * wave)}
    solved = jw.solve(system, start, **options).observed
    walked = jw.walk(system, start, particle_mass=1e-7, key=KEY, replicates=2, **options).observed
    for first, last in (solved, walked.mean(axis=0)):
        assert np.log(last / first) / 2 == pytest.approx(rates.max(), rel=0.015)


BOX = square(7)
X, Y = np.moveaxis(np.asarray(BOX.points), -1, 0)
FIELD = np.asarray(jw.rotated_tensor(0.1, 0.02, 3 * X + Y))
START = np.exp(-20 * ((X - 0.3) ** 2 + (Y - 0.6) ** 2))


@pytest.mark.parametrize(
    ("tensor", "options"),
    [
        (TENSOR, {"boundary": {"x-": jw.Fixed(0.5), "y+": jw.Robin(0.1, 1.0)}, "decay": 0.5}),
        slow(FIELD, {"mask": X + Y < 1.6, "boundary": {"mask": "absorbing"}, "source": 0.1}),
        slow(TENSOR, {"drift": (0.5, -0.2), "potential": X * Y}),
    ],
)
def test_a_motility_multiplies_the_tensor_and_nothing_else(tensor, options):
    chain, faster = (jw.discretize(BOX, k * tensor, duration=1.0, **options) for k in (1, 3))
    start = START * options.get("mask", 1)
    system = jw.react({"A": chain}, motility={"A": lambda u, t: 3.0})
    found, expected = jw.solve(system, {"A": start})["A"], jw.solve(faster, start, tolerance=1e-4)
    assert_close(found.density, expected.density, 1e-3)
    np.testing.assert_allclose(found.survival, expected.survival, rtol=2e-3)


@pytest.mark.slow
def test_a_diffusivity_that_changes_in_time():
    chain = jw.discretize(BOX, TENSOR, duration=1.0)
    system = jw.react({"A": chain}, motility={"A": lambda u, t: t + 50 * (abs(t - 0.6) < 0.005)})
    expected = jw.solve(chain, START, tolerance=1e-4).density
    assert_close(jw.solve(system, {"A": START})["A"].density, expected, 1e-3)
    # The walk has forward Euler's error, and crosses the pulse in a few steps.
    assert_close(jw.walk(system, {"A": START}, particles=10**9, key=KEY)["A"].mean, expected, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_potential_adds_to_the_chains_own_and_to_its_drift(ndim):
    lattice = square(5, ndim)
    x = np.asarray(lattice.points)
    tensor, more = 0.05 * np.eye(ndim) + 0.02, np.sin(4 * x[..., 0]) + 3 * x[..., 1] ** 2
    own, both = (
        jw.discretize(lattice, tensor, duration=1.0, drift=np.full(ndim, 0.2), potential=u)
        for u in (x[..., -1], x[..., -1] + more)
    )
    system = jw.react({"A": own}, potential={"A": lambda u, t: more})
    expected = jw.solve(both, 1.0, tolerance=1e-4).density
    assert_close(jw.solve(system, {"A": 1.0})["A"].density, expected, 1e-3)


@pytest.mark.slow
def test_porous_flow_enters_from_a_fixed_wall():
    """At rest, the square of the density is linear."""
    walls = {"x-": jw.Fixed(2.0), "x+": "absorbing"}
    system = jw.react(
        {"A": jw.discretize(line(10), 1.0, duration=5.0, boundary=walls)}, motility=POROUS
    )
    assert_close(jw.solve(system, {})["A"].density[0], 2 * np.linspace(1, 0, 11) ** 0.5, 1e-3)


@pytest.mark.slow
def test_crowded_births_are_logistic_and_a_signal_takes_no_room():
    reactions = [jw.Reaction("A -> 2 A", 3.0), jw.Reaction("A -> A + C", 50.0)]
    system = jw.react({"A": CHAIN, "C": None}, reactions, capacity=2.0, occupants=["A"])
    result = jw.solve(system, {"A": 0.2})
    np.testing.assert_allclose(result["A"].density, 2 / (1 + 9 * np.exp(-3)), rtol=1e-3)
    np.testing.assert_allclose(
        result["C"].density, 100 / 3 * np.log(0.9 + np.exp(3) / 10), rtol=1e-3
    )


def spreading(p, steps):
    chain = jw.discretize(line(5), p[0], duration=0.5, steps=steps, boundary={"x+": jw.Fixed(0.3)})
    system = jw.react(
        {"A": chain, "B": chain},
        [jw.Reaction("A -> 2 A", p[1])],
        motility={"A": lambda u, t: 1 + p[2] * u["B"]},
        potential={"B": lambda u, t: p[3] * u["A"]},
        capacity=p[4],
        steps=steps,
    )
    start = {"A": np.linspace(0.8, 0, 6), "B": 0.1}
    result = jw.solve(system, start, tolerance=None if steps else 1e-4)
    return (result["A"].density ** 2 + result["B"].density).sum() + result["A"].survival[0]


@pytest.mark.slow
@pytest.mark.parametrize("steps", [40, None])
def test_all_three_together_are_differentiable(steps, float64):
    at, direction = np.array([0.1, 1.2, 0.8, -1.5, 1.3]), np.array([0.1, -0.5, 0.8, 0.6, 0.4])
    value = jax.jit(jax.value_and_grad(lambda p: spreading(p, steps)))
    expected = (value(at + 1e-3 * direction)[0] - value(at - 1e-3 * direction)[0]) / 2e-3
    assert value(at)[1] @ direction == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"motility": POROUS["A"]}, "dict by species"),
        ({"motility": {"a": POROUS["A"]}}, "Did you mean 'A'"),
        ({"motility": {"A": 2.0}}, r"discretize\(scale=\)"),
        ({"potential": {"B": POROUS["A"]}}, "B does not move"),
        ({"potential": {"A": lambda u: u}}, "two arguments"),
        ({"capacity": -1.0}, "never negative"),
        ({"capacity": np.ones(3)}, "shape"),
        ({"occupants": ["A"]}, "capacity="),
        ({"capacity": 1.0, "order": 2}, "first order"),
        ({"capacity": 1.0, "reactions": [jw.Reaction("A -> 3 A", 1.0)]}, "adds 2 particles"),
        ({"capacity": 0.9}, r"start of A \+ B is above the capacity"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jw.solve(jw.react({"A": CHAIN, "B": None}, **options), {"A": 0.5, "B": 0.5})


def walk(system, start):
    return jw.walk(system, start, particle_mass=1e-3, key=KEY)


@pytest.mark.parametrize(
    ("run", "steps", "options", "message"),
    [
        (jw.solve, 10, {"motility": {"A": lambda u, t: 0.5 - t}}, "motility of A is neg.*t = 0.5"),
        slow(jw.solve, None, {"motility": {"A": lambda u, t: 0.5 - t}}, "motility of A is neg"),
        slow(walk, 10, {"motility": {"A": lambda u, t: 0.5 - t}}, "motility of A is neg.*t = 0.5"),
        slow(jw.solve, 10, {"motility": {"A": lambda u, t: 99 * t}}, "too long.*A.*steps=20 "),
        slow(walk, 10, {"motility": {"A": lambda u, t: 99 * t}}, "too long.*A.*steps=20 "),
        slow(walk, 10, {"potential": {"A": lambda u, t: jnp.log(u["B"])}}, "potential of A is NaN"),
    ],
)
def test_what_goes_wrong_on_the_way_is_an_error(run, steps, options, message):
    with pytest.raises(ValueError, match=message):
        run(jw.react({"A": CHAIN, "B": None}, steps=steps, **options), {"A": 1.0})
