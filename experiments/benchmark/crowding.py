"""What a motility, a potential or a capacity adds to the cost of a step, on 96 x 96 sites."""

import functools

import numpy as np
from common import paper_tensor, print_header, print_row

import jaxwalk as jw
from benchmark.timing import CORES, KEY, race

KINDS = {
    "a motility": {"motility": {"A": lambda u, t: 0.5 + u["A"] / 40}},
    "a potential": {"potential": {"A": lambda u, t: u["A"] / 40}},
    "a capacity": {"capacity": 40.0},
}


def crowding(steps=600):
    lattice = jw.Lattice("rectangular", (95.0, 95.0), (95, 95))
    chain = jw.discretize(lattice, 10 * paper_tensor(), duration=0.1 * steps, scheme="selling")
    growth, start = [jw.Reaction("A -> 2 A", 0.01)], {"A": 10 * np.asarray(jw.initial.box(lattice))}
    systems = {
        name: jw.react({"A": chain}, growth, steps=steps, **each)
        for name, each in ({"plain": {}} | KINDS).items()
    }
    options = {"particle_mass": 1.0, "key": KEY, "replicates": CORES, "progress": False}
    solving = race(
        {name: functools.partial(jw.solve, each, start) for name, each in systems.items()}, 10
    )
    walking = race(
        {
            name: functools.partial(jw.walk, each, start, **options)
            for name, each in systems.items()
        },
        3,
    )
    print_header("a step with growth and", "times the cost, `solve`", "`walk`")
    for name in KINDS:
        print_row(name, *(f"{best[name] / best['plain']:.1f}" for best in (solving, walking)))
