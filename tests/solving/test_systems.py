"""Reacting systems: their equations, their solutions and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, TENSOR, line, slow, square
from scipy.integrate import solve_ivp

import jaxwalk as jw

CHAIN = jw.discretize(line(4), 0.01, duration=2.0)
LOGISTIC = [jw.Reaction("A -> 2 A", 1.0), jw.Reaction("2 A -> A", 1.0)]


def test_equations_are_parsed():
    reaction = jw.Reaction("2U + V_1 \N{RIGHTWARDS ARROW} U+ 2 * U", 1.0)
    assert (reaction.reactants, reaction.products) == ({"U": 2, "V_1": 1}, {"U": 3})
    assert jw.Reaction("0 -> S", 1.0).reactants == jw.Reaction("I ->", 1.0).products == {}


@pytest.mark.parametrize(
    ("equation", "rate", "message"),
    [
        ("A = B", 1, "one arrow"),
        ("A <-> B", 1, "two reactions"),
        ("A -> print(1)", 1, "not a species"),
        ("1.5 A ->", 1, "whole number"),
        ("2 A + 2 B ->", 1, "limit of 3"),
        ("A -> A", 1, "changes nothing"),
        ("a -> B", 1, "Did you mean 'A'"),
        ("A ->", -1, "negative"),
        ("A ->", np.ones(3), "shape"),
        ("A ->", lambda p: p, "two arguments"),
        ("A ->", lambda u, t: u["b"], "Did you mean 'B'"),
        ("A ->", lambda u, t: 1 if t > 1 else 0, "jnp.where"),
    ],
)
def test_a_bad_reaction_names_its_fault(equation, rate, message):
    with pytest.raises(ValueError, match=message):
        jw.react({"A": CHAIN, "B": None}, [jw.Reaction(equation, rate)])


def test_bad_systems_and_starts():
    system = jw.react({"A": CHAIN}, LOGISTIC)
    for call, message in [
        (lambda: jw.react({"A": None}, []), "needs a chain"),
        (
            lambda: jw.react({"A": CHAIN, "B": jw.discretize(line(4), 1, duration=1)}, []),
            "duration",
        ),
        (lambda: jw.react({"A": jw.discretize(line(4), 1, duration=1)}, [], steps=3), "too few"),
        (lambda: jw.solve(system, {"a": 1.0}), "Did you mean 'A'"),
        (lambda: jw.solve(system, np.ones(5)), "dict"),
        (lambda: jw.solve(system, {"A": 1.0}, method="leap"), "reactions"),
        (lambda: jw.exit_time(system), "not a System"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("unit", [1.0, 1e20])
def test_the_default_follows_the_kinetics_in_any_units(unit):
    """Nothing in the rates or the empty start tells how fast this one gets."""
    system = jw.react(
        {"A": CHAIN}, [jw.Reaction("-> A", 50 * unit), jw.Reaction("2 A ->", 1 / unit)]
    )
    result = jw.solve(system, {}, times=[0.1, 2.0])
    exact = 5 * np.tanh(10 * np.asarray(result.times))
    np.testing.assert_allclose(result["A"].density[:, 2] / unit, exact, rtol=1e-3)


@pytest.mark.quick
def test_rates_that_vary_in_space_time_and_density_match_an_ode_solver():
    x = np.linspace(0, 1, 5)
    reactions = [
        jw.Reaction("S + I -> 2 I", lambda u, t: (3 + jnp.sin(3 * t)) / (u["S"] + u["I"])),
        jw.Reaction("I ->", 1 + x),
    ]
    system = jw.react({"S": None, "I": CHAIN}, reactions, steps=8000)
    result = jax.jit(jw.solve)(system, {"S": 2 * x, "I": 0.1 * x})
    generator = (CHAIN.matrix().toarray() - np.eye(5)) / CHAIN.time_step

    def slope(t, state):
        s, i = state.reshape(2, 5)
        infected = (3 + np.sin(3 * t)) * s * i / np.maximum(s + i, 1e-30)
        return np.r_[-infected, infected - (1 + x) * i + generator @ i]

    exact = solve_ivp(slope, (0, 2), np.r_[2 * x, 0.1 * x], rtol=1e-9, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(
        np.r_[result["S"].density[0], result["I"].density[0]], exact, atol=5e-4
    )


@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        (jw.Reaction("A ->", lambda u, t: 30 * t), r"'A ->' is too fast.*t = 0.4.*steps="),
        (jw.Reaction("A ->", lambda u, t: 0.95 - t), r"'A ->' has a negative.*t = 1\."),
        (jw.Reaction("A -> 2 A", 9.0), r"'A -> 2 A'.*t = 1\.\d.*overflow"),
    ],
)
def test_what_goes_wrong_is_an_error(reaction, message):
    with pytest.raises(ValueError, match=message):
        jw.solve(jw.react({"A": CHAIN}, [reaction], steps=20), {"A": 1e33})


@pytest.mark.slow
def test_species_with_different_masks_react_only_where_both_may_be():
    lattice = line(9)
    narrow = jw.discretize(lattice, 0.1, duration=1.0, mask=np.arange(10) < 4)
    system = jw.react(
        {"A": jw.discretize(lattice, 0.1, duration=1.0), "B": narrow}, [jw.Reaction("A -> B", 1.0)]
    )
    solved = jw.solve(system, {"A": 1.0})
    walked = jw.walk(system, {"A": 1.0}, particles=18 * 10**6, key=KEY)
    assert lattice.mass(solved["A"].density + solved["B"].density) == pytest.approx(1, rel=1e-6)
    assert solved["B"].density[0, 4:].max() == 0 < solved["B"].density[0, :4].min()
    np.testing.assert_allclose(walked["B"].mean, solved["B"].density, rtol=0.01)


@pytest.mark.parametrize(
    ("kind", "axis"),
    [
        ("rectangular", 0),
        slow("rectangular", 1),
        slow("flat-top", 1),
        slow("pointy-top", 0),
        slow("flat-top", 0),
    ],
)
def test_a_fisher_front_has_bramsons_speed(kind, axis):
    tensor = 20 * TENSOR
    counts = {"rectangular": (4, 4), "flat-top": (4, 3), "pointy-top": (3, 4)}[kind]
    size = np.where(np.arange(2) == axis, 120.0, 1.0)
    lattice = jw.Lattice(kind, size, (size * counts).astype(int))
    walls = np.roll(["no-flux", "periodic"], axis).tolist()
    system = jw.react(
        {"A": jw.discretize(lattice, tensor, duration=50.0, boundary=walls)}, LOGISTIC
    )
    start = {"A": 1.0 * (lattice.points[..., axis] < 5)}
    reached = jw.solve(
        system, start, times=[30, 50], observe=lambda u: lattice.mass(u["A"])
    ).observed
    exact = np.sqrt(tensor[axis, axis]) * (2 * 20 - 1.5 * np.log(50 / 30))
    assert reached[1] - reached[0] == pytest.approx(exact, rel=0.007)


def test_a_turing_pattern_has_the_wavelength_of_linear_theory():
    lattice, a, b = jw.Lattice("rectangular", (400.0,), (800,)), 0.1, 0.9
    slow_, fast = (
        jw.discretize(lattice, d, duration=80.0, boundary="periodic") for d in (1.0, 10.0)
    )
    equations = {"-> U": a, "U ->": 1.0, "-> V": b, "2 U + V -> 3 U": 1.0}
    system = jw.react(
        {"U": slow_, "V": fast}, [jw.Reaction(*r) for r in equations.items()], steps=8000
    )
    start = {"U": 1 + 1e-3 * np.random.default_rng(0).normal(size=800), "V": b}
    power = abs(np.fft.rfft(np.asarray(jw.solve(system, start)["U"].density[0, :-1]) - 1)) ** 2
    k, jacobian = 2 * np.pi * np.arange(401) / 400, np.array([[2 * b - 1, 1], [-2 * b, -1]])
    growth = np.linalg.eigvals(jacobian - k[:, None, None] ** 2 * np.diag([1, 10])).real.max(axis=1)
    assert np.average(k, weights=power) == pytest.approx(k[growth.argmax()], rel=0.05)


def loss(p, steps=60):
    lattice = square(5)
    chain = jw.discretize(lattice, p[0] * TENSOR, duration=1.0, steps=steps)
    reactions = [
        jw.Reaction("A -> 2 A", p[1]),
        jw.Reaction("A + B -> 2 B", lambda u, t: p[2] / (1 + u["A"])),
    ]
    starts = {"A": p[3] * jw.initial.box(lattice), "B": 0.5}
    result = jw.solve(
        jw.react({"A": chain, "B": None}, reactions, steps=steps), starts, times=[0.3, 1.0]
    )
    return (result["A"].density ** 2 + result["B"].density).sum()


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_derivatives_by_tensors_rates_and_starts(mode, float64):
    at = np.array([0.9, 1.2, 2.0, 0.7])
    direction = np.array([1, -0.5, 0.8, 0.3])
    value = jax.jit(loss)
    expected = (value(at + 1e-6 * direction) - value(at - 1e-6 * direction)) / 2e-6
    assert jax.jit(mode(loss))(at) @ direction == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.slow
def test_gradient_memory_grows_as_the_square_root_of_the_steps(float64):
    def planned_bytes(steps):
        lowered = jax.jit(jax.grad(lambda p: loss(p, steps))).lower(jnp.ones(4))
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert planned_bytes(64_000) < 9 * planned_bytes(1000)
