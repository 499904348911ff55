"""`solve` and its gradient, by steps and by leaps; and `predict_moments`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from common import figure_chain, paper_tensor, print_header, print_row, rotating_field, unit_box

import jaxwalk as jw
from benchmark import peers
from benchmark.timing import race

METHODS = ("step", "leap", "auto")


def solve():
    print_header(
        "sites", "steps", *(f"{m}, ms" for m in METHODS), "leap against step", "step against SciPy"
    )
    for intervals, rounds in [(100, 20), (300, 3)]:
        chain = figure_chain(intervals)
        start, volumes = jw.initial.box(chain.lattice), np.ravel(chain.lattice.volumes)
        sides = {m: functools.partial(jw.solve, chain, start, method=m) for m in METHODS}
        stepped = np.ravel(sides["step"]().density)
        np.testing.assert_allclose(np.ravel(sides["leap"]().density), stepped, rtol=2e-5)
        peer = functools.partial(peers.scipy_csr(chain.matrix()), np.ravel(start) * volumes)
        if intervals == 100:
            np.testing.assert_allclose(peer(chain.steps) / volumes, stepped, rtol=1e-3)
        best = race(sides | {"peer": (functools.partial(peer, 2332), 2332 / chain.steps)}, rounds)
        times = [f"{1e3 * best[method]:,.1f}" for method in METHODS]
        ratios = f"{best['step'] / best['leap']:.1f}", f"{best['peer'] / best['step']:.1f}"
        print_row(f"{len(volumes):,}", f"{chain.steps:,}", *times, *ratios)


def gradient_row(label, lattice, tensor, **options):
    chain = jw.discretize(lattice, tensor, duration=1.0, **options)
    start = jw.initial.box(lattice)

    def loss(tensor, method):
        traced = jw.discretize(lattice, tensor, duration=1.0, steps=chain.steps, **options)
        return jnp.mean(jw.solve(traced, start, method=method).density ** 2)

    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    sides = {method: functools.partial(gradient, tensor, method) for method in METHODS[:2]}
    difference = (loss(tensor, "step") - loss(0.99 * tensor, "step")) / 0.01
    for side in sides.values():
        np.testing.assert_allclose(jnp.sum(side() * tensor), difference, rtol=0.02)
    best = race(sides | {"solve": lambda: jw.solve(chain, start)}, 15)
    times = [f"{1e3 * best[side]:.1f}" for side in ("solve", "step", "leap")]
    print_row(label, *times, f"{best['step'] / best['leap']:.1f}")


def gradients():
    print_header("gradient by", "one solve, ms", "step, ms", "leap, ms", "leap against step")
    gradient_row("the figure's tensor", figure_chain().lattice, paper_tensor())
    field = rotating_field(unit_box(95), 10)
    gradient_row("a smooth field of 9,216 tensors", unit_box(95), field, max_anisotropy=10)


def moments_row(label, model, start, observe):
    options = {"particle_mass": 1e-8}
    sides = {
        "solve": lambda: jw.solve(model, start, observe=observe),
        "moments": lambda: jw.predict_moments(model, start, observe, **options),
    }
    np.testing.assert_allclose(sides["moments"]().mean, sides["solve"]().observed, rtol=1e-3)
    best = race(sides, 10)
    times = [f"{1e3 * seconds:.1f}" for seconds in best.values()]
    print_row(label, *times, f"{best['moments'] / best['solve']:.1f}")


def moments():
    print_header("one summary of", "solve, ms", "predict_moments, ms", "solves")
    chain, lattice = figure_chain(), unit_box(95)
    start = jw.initial.box(lattice)
    moments_row("the figure", chain, jw.initial.box(chain.lattice), lambda u: u[:40].sum())
    field = jw.discretize(lattice, rotating_field(lattice, 10), duration=0.3)
    moments_row("a field of 9,216 tensors", field, start, lambda u: u[:40].sum())
    reactions = [jw.Reaction("A -> 2 A", 2.0), jw.Reaction("2 A -> A", 2.0)]
    growth = jw.react({"A": jw.discretize(lattice, 0.01, duration=1.0)}, reactions, steps=1000)
    moments_row("logistic growth on 96 x 96 sites", growth, {"A": start}, lambda u: u["A"].sum())
