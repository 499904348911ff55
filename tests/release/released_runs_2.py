"""Runs in the interface of 0.2. That commit wrote their results to tests/data/0.2.0."""

import jax
import numpy as np

import jaxwalk as jw

START = {"A": 1.0, "B": 2.0}
KEY = jax.random.key(7)


def open_chain():
    walls = {"x-": jw.Fixed(2.0), "x+": jw.Robin(0.25, 1.0)}
    options = {"drift": 0.125, "decay": 0.5, "source": np.arange(5) / 4, "boundary": walls}
    lattice = jw.Lattice("rectangular", (1.0,), (4,))
    return jw.discretize(lattice, 1 / 16, duration=1.0, steps=8, **options)


def system(steps=8):
    reactions = [jw.Reaction("A + B -> 2 B", np.arange(5) / 16)]
    return jw.react({"A": open_chain(), "B": None}, reactions, steps=steps)


def system_walk(steps=8, **options):
    options = {"particle_mass": 1 / 128, "replicates": 3, "times": [0.5, 1.0], **options}
    return jw.walk(system(steps), START, key=KEY, **options)


def leaping_walk(particles=40, steps=12, **options):
    lattice = jw.Lattice("rectangular", (1.0, 1.0), (4, 4))
    walls = {"x+": "absorbing"}
    chain = jw.discretize(lattice, 1 / 8, duration=steps / 16, steps=steps, boundary=walls)
    options = {"method": "leap", "stride": 4, "replicates": 2, "particles": particles, **options}
    return jw.walk(chain, jw.initial.point(lattice, (0.25, 0.5)), key=KEY, **options)


def long_counts():
    reactions = [
        jw.Reaction("A -> 2 A", 1.0),
        jw.Reaction("2 A -> B", 0.5),
        jw.Reaction("B ->", lambda u, t: t / (1 + u["A"])),
    ]
    growing = jw.react({"A": open_chain(), "B": None}, reactions, steps=300)
    walked = jw.walk(growing, START, particles=10**8, key=KEY, replicates=4)
    return {"leaps": leaping_walk(10**5, 50).counts} | {n: own.counts for n, own in walked.items()}
