"""A system's default `solve` in 2D, beside Diffrax on a hand-written stencil at the same error."""

import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import print_header, print_row

import jaxwalk as jw
from benchmark.timing import race, seconds
from jaxwalk._solving.runge_kutta import LONGEST_REACH, Step, stages_for


class Case(NamedTuple):
    size: float
    intervals: int
    duration: float
    diffusivities: dict
    reactions: dict
    rates: object  # by hand, of the species in order
    fastest: float  # a bound on the reactions' stiffness
    start: object  # of x and y, each from zero to one


def fisher(size, intervals, duration):
    def start(x, y):
        return [1.0 * (np.hypot(x, y) * size < 5)]

    reactions = {"A -> 2 A": 1.0, "2 A -> A": 1.0}
    return Case(size, intervals, duration, {"A": 1.0}, reactions, lambda a: [a * (1 - a)], 1, start)


def binding(c, b, bound):
    net = 400 * c * b - 80 * bound
    return [-net - 500 * c, -net, net]


CASES = {
    "a Fisher front": fisher(24.0, 160, 10.0),
    "on a coarse lattice": fisher(100.0, 100, 30.0),
    "predator and prey, 15 cycles": Case(
        64.0, 64, 100.0, {"X": 0.1, "Y": 0.1},
        {"X -> 2 X": 1.0, "X + Y -> 2 Y": 1.0, "Y ->": 1.0},
        lambda u, v: [u * (1 - v), v * (u - 1)], 3,
        lambda x, y: [2 + 0.2 * np.cos(np.pi * x) * np.cos(np.pi * y), 1 + 0 * x],
    ),
    "a Turing pattern": Case(
        16.0, 64, 20.0, {"U": 1.0, "V": 40.0},
        {"-> U": 0.1, "U ->": 1.0, "-> V": 0.9, "2 U + V -> 3 U": 1.0},
        lambda u, v: [0.1 - u + u * u * v, 0.9 - u * u * v], 20,
        lambda x, y: [1 + 0.05 * np.cos(2 * np.pi * x) * np.cos(np.pi * y), 0.9 + 0 * x],
    ),
    "calcium and a fast buffer": Case(
        4.0, 40, 0.5, {"C": 220.0, "B": 20.0, "CB": 20.0},
        {"C + B -> CB": 400.0, "CB -> C + B": 80.0, "C ->": 500.0},
        binding, 230_000,
        lambda x, y: [50 * np.exp(-16 * (x**2 + y**2)), 500 + 0 * x, 0 * x],
    ),
}  # fmt: skip


class Chebyshev(diffrax.AbstractAdaptiveSolver):
    """Our Runge-Kutta-Chebyshev formula as one of Diffrax's solvers, with local control alone."""

    stiffness: float
    term_structure = diffrax.ODETerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def order(self, terms):
        return 2

    def error_order(self, terms):
        return 3

    def init(self, terms, t0, t1, y0, args):
        return terms.vf(t0, y0, args)

    def func(self, terms, t0, y0, args):
        return terms.vf(t0, y0, args)

    def step(self, terms, t0, t1, y0, args, initial, made_jump):
        step = Step(t0, t1, t1 - t0, stages_for((t1 - t0) * self.stiffness))

        def one_stage(index, carry):
            (velocity, offset), stage = carry, step.stage(index)
            pushed = stage.current * terms.vf(stage.time, y0 + offset, args)
            velocity = stage.momentum * velocity + stage.restoring * offset + pushed
            velocity += stage.initial * initial
            return velocity, offset + velocity

        first = step.stage(0).initial * initial
        change = jax.lax.fori_loop(1, step.stages, one_stage, (first, first))[1]
        final = terms.vf(t1, y0 + change, args)
        error = 0.4 * step.length * (initial + final) - 0.8 * change
        return y0 + change, error, {"y0": y0, "y1": y0 + change}, final, diffrax.RESULTS.successful


def by_diffrax(case, solver, longest=None):
    """A function of the start and the local tolerance."""
    scales = (
        np.array([*case.diffusivities.values()])[:, None, None] * (case.intervals / case.size) ** 2
    )

    def slope(t, u, _):
        p = jnp.pad(u, ((0, 0), (1, 1), (1, 1)), mode="reflect")
        around = (
            (p[:, 2:, 1:-1] - u)
            + (p[:, :-2, 1:-1] - u)
            + (p[:, 1:-1, 2:] - u)
            + (p[:, 1:-1, :-2] - u)
        )
        return scales.astype(u.dtype) * around + jnp.stack(case.rates(*u))

    @jax.jit
    def run(start, tolerance):
        controller = diffrax.PIDController(rtol=tolerance, atol=1e-3 * tolerance, dtmax=longest)
        # At a loose tolerance it may blow up, and then would never end.
        options = {"stepsize_controller": controller, "max_steps": 200_000, "throw": False}
        term = diffrax.ODETerm(slope)
        return diffrax.diffeqsolve(
            term, solver, 0, case.duration, 1e-6 * case.duration, start, **options
        ).ys[0]

    return run


def row(label, case):
    lattice = jw.Lattice("rectangular", (case.size,) * 2, (case.intervals,) * 2)
    start = np.array(case.start(*np.moveaxis(np.asarray(lattice.points) / case.size, -1, 0)), float)
    options = {"duration": case.duration, "scheme": "selling"}
    species = {name: jw.discretize(lattice, d, **options) for name, d in case.diffusivities.items()}
    system = jw.react(species, [jw.Reaction(*each) for each in case.reactions.items()])
    stiffness = (
        8 * max(case.diffusivities.values()) * (case.intervals / case.size) ** 2 + case.fastest
    )
    chebyshev = Chebyshev(stiffness), LONGEST_REACH / stiffness
    with jax.enable_x64():
        # The fourth-order peer, except where stiffness would keep it for minutes.
        stiff = stiffness * case.duration > 5e4
        reference = by_diffrax(case, *(chebyshev if stiff else [diffrax.Tsit5()]))
        exact = np.asarray(reference(start, 1e-9))

    def error(found):
        return (abs(found - exact).max(axis=(1, 2)) / exact.max(axis=(1, 2))).max()

    def ours():
        return [
            m.density[0] for m in jw.solve(system, dict(zip(species, start, strict=True))).members
        ]

    first, sides = seconds(ours), {"ours": ours}
    reached = error(np.array(ours()))
    assert reached < 1e-3
    for name, solver in {"Tsit5": [diffrax.Tsit5()], "RKC": chebyshev}.items():
        run = by_diffrax(case, *solver)
        # The loosest that is as accurate. Errors near float32's rounding count as equal.
        for tolerance in 10 ** -np.arange(2.0, 7.5, 1 if stiff and name == "Tsit5" else 0.5):
            sides[name] = functools.partial(run, np.float32(start), np.float32(tolerance))
            if error(np.asarray(sides[name]())) <= max(reached, 1e-5):
                break
    best = race(sides, 1 if stiff else 3)
    ratios = (f"{best[name] / best['ours']:.1f}" for name in ("Tsit5", "RKC"))
    print_row(label, f"{reached:.0e}", f"{best['ours']:.3g}", *ratios, f"{first:.1f}")


def tolerance():
    print_header(
        "case", "error", "seconds", "times as fast as Tsit5", "as RKC in Diffrax", "first call"
    )
    for label, case in CASES.items():
        row(label, case)
