"""Today's jaxwalk beside the last release, which is taken from the repository's history."""

import functools
import importlib
import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import print_header, print_row, unpack_release

from benchmark.brains import Brain
from benchmark.timing import CORES, KEY, race, seconds

RELEASE = "0.2.0"
PACKAGES = ("jaxwalk", "released_jaxwalk")


@functools.cache
def put_release_on_the_path():
    """Its folder lasts as long as the process, since its modules load only when they are used."""
    folder = tempfile.TemporaryDirectory()
    assert unpack_release(RELEASE, Path(folder.name) / PACKAGES[1]), "It needs the git history."
    sys.path.append(folder.name)
    return folder


def _logistic(jw, chain, growth):
    reactions = [jw.Reaction("A -> 2 A", growth), jw.Reaction("2 A -> A", growth)]
    return jw.react({"A": chain}, reactions, steps=chain.steps)


def _logistic_loss(jw, chain):
    def loss(growth, start):
        return jnp.mean(jw.solve(_logistic(jw, chain, growth), {"A": start})["A"].density ** 2)

    return loss


def warm_cases(jw):
    tensor = jw.rotated_tensor(0.08, 0.02, 5 * np.pi / 12)
    square = jw.Lattice("rectangular", (1.0, 1.0), (95, 95))
    smooth = jw.rotated_tensor(0.1, 0.01, square.points @ jnp.array([3.0, 2.0]))
    rough = jw.rotated_tensor(0.1, 0.01, np.random.default_rng(0).uniform(0, np.pi, square.shape))
    figure, small = (jw.Lattice("flat-top", (1.0, 0.8), counts) for counts in [(100, 44), (12, 5)])

    def walk(lattice, tensor, steps, replicates=CORES):
        chain = jw.discretize(lattice, tensor, duration=1.0, steps=steps)
        options = {"particles": 50 * lattice.num_sites, "key": KEY, "progress": False}
        start = jw.initial.box(lattice)
        return lambda: jw.walk(chain, start, replicates=replicates, **options)

    def gradient(lattice, tensor, steps, **options):
        def loss(tensor):
            chain = jw.discretize(lattice, tensor, duration=1.0, steps=steps, **options)
            return jnp.mean(jw.solve(chain, jw.initial.box(lattice)).density ** 2)

        compiled = jax.jit(jax.grad(loss))
        return lambda: compiled(tensor)

    def reacting(differentiated):
        chain, start = jw.discretize(square, 0.02, duration=1.0, steps=1000), jw.initial.box(square)
        loss = _logistic_loss(jw, chain)
        if differentiated:
            return functools.partial(jax.jit(jax.grad(loss)), 1.0, start)
        system = _logistic(jw, chain, 1.0)
        return lambda: jw.solve(system, {"A": start})["A"].density

    chain, start = jw.discretize(figure, tensor, duration=1.0), jw.initial.box(figure)
    return {
        "`walk`, the figure": walk(figure, tensor, 2332),
        "`walk`, 143 sites, 20,000 replicates": walk(small, tensor, 100, 20_000),
        "`walk`, a smooth field": walk(square, smooth, 2400),
        "`walk`, a rough field": walk(square, rough, 3100),
        "`solve`": lambda: jw.solve(chain, start),
        "a gradient by the tensor": gradient(figure, tensor, 2332),
        "a gradient by a field": gradient(square, smooth, 2400, max_anisotropy=10),
        "`solve`, logistic growth": reacting(False),
        "its gradient by the rate": reacting(True),
    }


def release():
    print_header("warm", "seconds", "times as fast as " + RELEASE)
    put_release_on_the_path()
    now, then = (warm_cases(importlib.import_module(name)) for name in PACKAGES)
    for label in now:
        sides = {"now": now[label], "then": then[label]}
        best = race(sides, 8 if "walk" in label else 30)
        print_row(label, f"{best['now']:.3g}", f"{best['then'] / best['now']:.2f}")


def default_brain():
    """Each side finds its own steps, and is checked against a strict tolerance."""
    brain, sides = Brain((48,) * 3), {}
    put_release_on_the_path()
    for name in PACKAGES:
        jw = importlib.import_module(name)
        lattice = jw.Lattice("rectangular", brain.lattice.size, brain.lattice.intervals)
        chain = jw.discretize(lattice, brain.tensors / 16, duration=12.0, mask=brain.mask)
        logistic = [jw.Reaction("A -> 2 A", 1.0), jw.Reaction("2 A -> A", 1.0)]
        sides[name] = functools.partial(
            jw.solve, jw.react({"A": chain}, logistic), {"A": brain.start}
        )
    exact = sides[PACKAGES[0]](tolerance=2e-5)["A"].density
    errors = [abs(run()["A"].density - exact).max() / exact.max() for run in sides.values()]
    now, then = race(sides, 2).values()
    print_header("default `solve`", "seconds", "error", "times as fast as " + RELEASE, "its error")
    print_row("48^3", f"{now:.2f}", f"{errors[0]:.0e}", f"{then / now:.1f}", f"{errors[1]:.0e}")


def _gradient(jw, ndim, intervals, field, steps):
    lattice = jw.Lattice("rectangular", (1.0,) * ndim, (intervals,) * ndim)
    tensor = 0.04 * np.eye(ndim) + 0.01
    tensor = (
        jnp.broadcast_to(tensor, lattice.shape + tensor.shape) if field else jnp.asarray(tensor)
    )
    start = jw.initial.box(lattice)

    def loss(tensor):
        chain = jw.discretize(lattice, tensor, duration=0.4, steps=steps)
        return jnp.mean(jw.solve(chain, start).density ** 2)

    return lambda jit: (jax.jit(jax.grad(loss)) if jit else jax.grad(loss))(tensor)


def _first_call(package, case):
    jw = importlib.import_module(package)
    lattice = jw.Lattice("rectangular", (1.0, 1.0), (30, 30))
    if "fit" in case:
        chain, start = jw.discretize(lattice, 0.05, duration=0.4), jw.initial.box(lattice)
        data = jw.walk(chain, start, particles=10**6, key=KEY, times=[0.1, 0.4])
        observed, times = np.asarray(data.mean), np.asarray(data.times)
        return seconds(lambda: jw.fit_tensor(lattice, start, observed, times=times))
    if "walk" in case:
        options = {"particles": 10**5, "key": KEY}
        return seconds(
            lambda: jw.walk(
                jw.discretize(lattice, 0.05, duration=0.4), jw.initial.box(lattice), **options
            )
        )
    if "reacting" in case:
        brain = Brain((48,) * 3)
        lattice = jw.Lattice("rectangular", brain.lattice.size, brain.lattice.intervals)
        chain = jw.discretize(lattice, brain.tensors, duration=3.0, steps=300, mask=brain.mask)
        gradient = jax.jit(jax.grad(_logistic_loss(jw, chain), (0, 1)))
        return seconds(lambda: gradient(1.0, brain.start))
    gradient = _gradient(jw, *((3, 15, True, 60) if "field" in case else (2, 30, False, 100)))
    return seconds(lambda: gradient("jit" in case))


def first_calls():
    """Each in a new process, with nothing compiled."""
    print_header("first call", "seconds", RELEASE)
    cases = [
        "a walk",
        "a gradient",
        "a gradient under jit",
        "a fit",
        "a gradient by a 16^3 field, under jit",
        "a reacting gradient in a masked 48^3 field, under jit",
    ]
    options = {"mp_context": multiprocessing.get_context("spawn"), "max_tasks_per_child": 1}
    put_release_on_the_path()
    with ProcessPoolExecutor(1, **options) as pool:
        for case in cases:
            times = [pool.submit(_first_call, package, case).result() for package in PACKAGES]
            print_row(case, *(f"{time:.1f}" for time in times))
