"""Continuous time: the error at the saved times is within the tolerance, or a warning says not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TENSOR, line, slow, square
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxwalk as jw

LINE = line(20)
X = np.linspace(0, 1, 21)


def generator(chain):
    """Of densities, in float64. Only for chains that conserve their mass."""
    moves = sparse.csr_array(chain.matrix(), dtype=float)
    moves = (moves - sparse.diags_array(moves.sum(axis=1))).toarray() / chain.time_step
    volumes = np.ravel(chain.lattice.volumes).astype(float)
    return moves.T * volumes / volumes[:, None]


def model(diffusivities, reactions, duration, **options):
    species = {n: d and jw.discretize(LINE, d, duration=duration) for n, d in diffusivities.items()}
    return jw.react(species, [jw.Reaction(*each) for each in reactions], **options)


def by_scipy(system, rates, start, times):
    moves = [generator(chain) for chain in system.chains]

    def slope(_, state):
        values = state.reshape(len(moves), -1)
        return np.ravel([m @ u + r for m, u, r in zip(moves, values, rates(*values), strict=True)])

    first = np.ravel([start.get(name, 0) + 0 * X for name in system.names])
    found = solve_ivp(slope, (0, times[-1]), first, "LSODA", times, rtol=1e-10, atol=1e-14)
    return found.y.reshape(len(moves), -1, len(times)).transpose(0, 2, 1)


def errors_of(result, exact):
    found = np.stack([member.density for member in result.members])
    return abs(found - exact).max(axis=2) / exact.max(axis=2)


PREY = [("X -> 2 X", 1.0), ("X + Y -> 2 Y", 1.0), ("Y ->", 1.0)]


@pytest.mark.quick
@pytest.mark.parametrize("tolerance", [None, 1e-2, 3e-5])
def test_fifteen_cycles_of_predator_and_prey(tolerance):
    system, times = model({"X": 1e-4, "Y": 1e-4}, PREY, 100.0), [1 / 3, 47.1, 100.0]
    start = {"X": 2 + 0.2 * np.cos(np.pi * X), "Y": 1.0}
    result = jw.solve(system, start, times=times, tolerance=tolerance)
    errors = errors_of(result, by_scipy(system, lambda u, v: [u - u * v, u * v - v], start, times))
    estimates = np.stack([member.error for member in result.members])
    assert result["X"].tolerance == (tolerance or 1e-3) >= max(errors.max(), estimates.max())
    assert errors.max() < 1.5 * estimates.max()
    assert (result.times == np.float32(times)).all()


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("binding", [400.0, 40_000.0])
def test_a_fast_buffer_keeps_its_total_and_its_sign(binding):
    reactions = [("C + B -> CB", binding), ("CB -> C + B", binding / 5), ("C ->", 500.0)]
    system = model({"C": 2.2, "B": 0.2, "CB": 0.2}, reactions, 0.5)
    start, times = {"C": 50 * np.exp(-((10 * X) ** 2)), "B": 500.0}, [1e-4, 0.5]

    def rates(c, b, bound):
        net = binding * (c * b - bound / 5)
        return -net - 500 * c, -net, net

    result = jw.solve(system, start, times=times)
    assert errors_of(result, by_scipy(system, rates, start, times)).max() < 1e-3
    np.testing.assert_allclose(result["B"].density + result["CB"].density, 500, rtol=1e-5)
    assert min(member.density.min() for member in result.members) >= 0


@pytest.mark.slow
def test_a_reactant_that_runs_out_at_a_sharp_front():
    system = model({"A": 0.05, "B": 0.01, "C": None}, [("A + B -> C", 1e5)], 1.0)
    start = {"A": 1.0 * (X < 0.5), "B": 2.0 * (X > 0.4)}
    result = jw.solve(system, start)
    exact = by_scipy(system, lambda a, b, _: [-1e5 * a * b, -1e5 * a * b, 1e5 * a * b], start, [1])
    assert errors_of(result, exact).max() < 1e-3
    kept = LINE.mass(result["A"].density + result["C"].density)
    assert kept == pytest.approx(float(LINE.mass(start["A"])), rel=1e-5)


def dosed(width, listed=False):
    days = np.arange(30) + 0.37
    dose = jax.tree_util.Partial(lambda w, u, t: jnp.where((t - 0.37) % 1 < w, 0.1 / w, 0), width)
    breaks = [days, days + width] if listed else None
    return jw.solve(model({"A": 1e-3}, [("A ->", dose)], 30.0, breaks=breaks), {"A": 1.0})["A"]


@pytest.mark.parametrize(("width", "listed"), [(1e-2, False), slow(1e-4, True)])
def test_short_doses_are_taken(width, listed):
    np.testing.assert_allclose(dosed(width, listed).density, np.exp(-3), rtol=1e-3)


@pytest.mark.slow
def test_a_dose_too_short_for_float32_is_found_and_its_error_told():
    """Each lasts for a part in 100,000 of the run."""
    with pytest.warns(UserWarning, match="not met.*breaks="):
        result = dosed(3e-4)
    assert abs(result.density / np.exp(-3) - 1).max() < result.error[0] < 0.02


@pytest.mark.slow
def test_pulses_that_move_through_space_are_warned_of():
    sweep = [("A ->", lambda u, t: 1.0 * (abs(t - X) < 0.1))]
    with pytest.warns(UserWarning, match="differ from site to site.*breaks"):
        jw.solve(model({"A": 1e-3}, sweep, 1.0), {"A": 1.0})


@pytest.mark.optimised
@pytest.mark.slow
def test_chaos_is_warned_of():
    """Willamowski and Roessler's scheme."""
    reactions = [("X -> 2 X", 30.0), ("2 X -> X", 0.25), ("X + Y -> 2 Y", 1.0), ("Y ->", 10.0)]
    reactions += [("X + Z ->", 1.0), ("Z -> 2 Z", 16.5), ("2 Z -> Z", 0.5)]
    system = model({"X": 1e-6, "Y": None, "Z": None}, reactions, 30.0)
    with pytest.warns(UserWarning, match=r"tolerance of 0.001 was not met.*t = 30 is about"):
        result = jax.block_until_ready(jw.solve(system, dict.fromkeys("XYZ", 10.0), times=[1, 30]))
    assert result["X"].error[0] < 1e-3 < result["X"].error[1]


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda u, t: 0.95 - t, r"'A -> 2 A' has a negative.*t = (0.9|1)"),
        slow(lambda u, t: u["A"], r"'A -> 2 A'.*t = (0.99|1).*overflow"),
        slow(lambda u, t: 1e14 * abs(1 - u["A"] / 2), r"gave up.*too stiff"),
    ],
)
def test_what_goes_wrong_is_an_error(rate, message):
    reactions = [("A -> 2 A", rate)] + [("2 A -> A", 1e14)] * ("stiff" in message)
    with pytest.raises(ValueError, match=message):
        jw.solve(model({"A": 1e-3}, reactions, 2.0), {"A": 1.0})


@pytest.mark.slow
def test_a_rate_that_overshoots_zero_by_the_tolerance_is_no_error():
    system = model({"A": 1.0}, [("A -> 2 A", lambda u, t: 1 - u["A"])], 200.0)
    np.testing.assert_allclose(jw.solve(system, {"A": 1.0 * (X < 0.2)})["A"].density, 1, rtol=1e-3)


def test_bad_options():
    chain = jw.discretize(LINE, 1.0, duration=1.0)
    for options, message in [({"tolerance": 0}, "positive"), ({"tolerance": 5}, "share of")]:
        with pytest.raises(ValueError, match=message):
            jw.solve(chain, 1.0, **options)
    with pytest.raises(ValueError, match="NaN"):
        jw.react({"A": chain}, [], breaks=[np.nan])
    with pytest.raises(ValueError, match=r"shape \(21,\), not \(3,\)"):
        jw.vector_field(chain)(0.0, np.ones(3), None)


HOLED = np.hypot(*(np.asarray(square(8).points) - 0.5).T).T > 0.15


@pytest.mark.parametrize(
    "options",
    [
        {"boundary": {"x-": jw.Fixed(2.0), "x+": "absorbing", "y": jw.Robin(0.5, 1.0)}},
        slow({"mask": HOLED, "drift": (3.0, 1.0), "decay": 2.0, "boundary": "periodic"}),
    ],
)
def test_a_chain_gives_the_limit_of_short_steps(options):
    lattice, times = square(8), [1.0, 0.0, 0.1]
    start = jw.initial.box(lattice, (0, 0), (0.3, 0.5))
    chain, fine = (
        jw.discretize(lattice, TENSOR, duration=1.0, steps=steps, **options)
        for steps in (None, 200_000)
    )
    result, exact = (
        jw.solve(chain, start, times=times, tolerance=1e-3),
        jw.solve(fine, start, times=times),
    )
    for found, expected in zip(result.density, exact.density, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-3 * expected.max())
    if "decay" in options:
        np.testing.assert_allclose(result.survival, np.exp(-2 * np.array(times)), rtol=1e-3)


def spread(diffusivity, start):
    chain = jw.discretize(LINE, diffusivity, duration=0.2)
    return jw.solve(chain, start).density[0, 3]


@pytest.mark.slow
def test_derivatives_are_right_where_the_density_is_at_rest():
    exact = expm(0.2 * generator(jw.discretize(LINE, 0.5, duration=1.0)))[3]
    found = jax.jit(jax.grad(spread, 1))(0.5, jnp.ones(21))
    np.testing.assert_allclose(found, exact, atol=1e-3 * exact.max())


def epidemic(p, tolerance=None):
    walls = {"x-": jw.Fixed(p[4]), "x+": "absorbing"}
    chain = jw.discretize(line(6), p[0], duration=1.0, boundary=walls)
    reactions = [
        jw.Reaction("A -> 2 A", p[1]),
        jw.Reaction("A + B -> 2 B", lambda u, t: p[2] * (t < 0.5) / (1 + u["A"])),
    ]
    system = jw.react({"A": chain, "B": None}, reactions, breaks=[0.5])
    options = {"times": [0.3, 1.0], "observe": lambda u: p[5] * u["A"] ** 2 + u["B"]}
    result = jw.solve(system, {"A": p[3], "B": 0.5}, tolerance=tolerance, **options)
    return result.observed.sum() + result["A"].survival.sum()


@pytest.mark.slow
def test_both_modes_under_jit_and_vmap_with_no_steps(float64):
    at, shifts = np.array([3.0, 1.2, 2.0, 0.7, 0.4, 1.5]), 1e-4 * np.eye(6)
    values = jax.jit(jax.vmap(lambda p: epidemic(p, 1e-9)))(np.r_[at + shifts, at - shifts])
    expected = (values[:6] - values[6:]) / 2e-4
    for mode in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(mode(epidemic))(at), expected, rtol=3e-3)


@pytest.mark.slow
def test_second_derivatives():
    def grown(rate):
        return jw.solve(model({"A": 1e-3}, [("A -> 2 A", rate)], 2.0), {"A": 1.0})["A"].density[
            0, 0
        ]

    assert jax.jit(jax.hessian(grown))(0.7) == pytest.approx(4 * np.exp(1.4), rel=2e-3)


@pytest.mark.slow
def test_diffrax_takes_the_vector_field():
    diffrax = pytest.importorskip("diffrax")
    system, start = model({"X": 1e-2, "Y": None}, PREY, 5.0), {"X": 2 + X, "Y": np.ones(21)}
    found = diffrax.diffeqsolve(
        diffrax.ODETerm(jw.vector_field(system)),
        diffrax.Tsit5(),
        0,
        5.0,
        None,
        start,
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
    ).ys
    exact = by_scipy(system, lambda u, v: [u - u * v, u * v - v], start, [5.0])
    np.testing.assert_allclose([found["X"], found["Y"]], exact, rtol=1e-4)
