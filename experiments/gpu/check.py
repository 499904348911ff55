"""What one step costs on a GPU, from XLA's CUDA compiler: python -m gpu.check [CARD [CASE ...]]

Each case is compiled through the public interface, inside a caller's jit, with the CPU as the only
device. It exits with status 1 if any is past its limits.
"""

import functools
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

DUMP = tempfile.TemporaryDirectory()
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"  # Or XLA reports each constant that is slow to fold.
os.environ["XLA_FLAGS"] = f"--xla_dump_to={DUMP.name} --xla_dump_hlo_module_re=.*measured.*"

import jax
import jax.numpy as jnp
import numpy as np
from common import figure_chain, paper_tensor, print_header, print_row, unit_box

import jaxwalk as jw
from gpu.cards import CARDS
from gpu.census import Module, spilled_bytes
from jaxwalk._support.platforms import LONGEST_RUN, assuming

KEY = np.zeros(2, np.uint32)


class Cost(NamedTuple):
    launches: float
    waits: float
    moved: float  # bytes for each site and replicate, like the next
    scratch: float
    spills: int = 0  # bytes for each thread


class Case(NamedTuple):
    run: Any  # of the replicates and the argument
    argument: Any
    model: Any
    limit: Cost
    replicates: int = 1
    steps_a_turn: int = 1
    scope: str | None = None  # of its loops, if their length is not known


def walk(model, start, limit, replicates=1000, **options):
    def run(replicates, key):
        result = jw.walk(model, start, key=key, replicates=replicates, **options)
        return (result["A"] if isinstance(model, jw.System) else result).counts

    return Case(run, KEY, model, limit, replicates, options.get("stride", 1))


def unchecked_figure(intervals, tensor=None):
    """A traced check would call the host, which cannot be compiled for without the device."""
    lattice = figure_chain(intervals).lattice
    tensor = paper_tensor() if tensor is None else tensor
    return jw.discretize(lattice, tensor, duration=1.0, steps=2332, invalid="nan")


def stepping(intervals=100):
    chain = figure_chain(intervals, steps=2332)
    return walk(chain, jw.initial.box(chain.lattice), Cost(9, 1 / 64, 80, 34), particles=449_450)


def leaping(intervals=100):
    chain = figure_chain(intervals, steps=2332)
    options = {"method": "leap", "stride": 8, "rounding": "exact", "particles": 8989}
    return walk(chain, jw.initial.box(chain.lattice), Cost(1.5, 1 / 16, 8, 25), **options)


def reacting(intervals=100):
    logistic = [jw.Reaction("A -> 2 A", 1.0), jw.Reaction("2 A -> A", 1.0)]
    chain = unchecked_figure(intervals)
    system = jw.react({"A": chain}, logistic, steps=chain.steps)
    start = {"A": jw.initial.box(system.lattice)}
    return walk(system, start, Cost(14, 1 / 64, 120, 40), particles=449_450)


def listing(intervals=100):
    """So few replicates that the list is one block. Its loops wait for the host in every leap."""
    logistic = [jw.Reaction("A -> 2 A", 1.0), jw.Reaction("2 A -> A", 1e-4)]
    system = jw.react({"A": unchecked_figure(intervals)}, logistic)
    particles = system.lattice.num_sites // 10 + 1
    options = {"method": "leap", "stride": 8, "rounding": "random", "particles": particles}
    case = walk(system, {"A": 1.0}, Cost(12, 2.5, 60, 90), replicates=100, **options)
    return case._replace(scope="pool")


def crowded(intervals=100):
    chain = unchecked_figure(intervals)
    system = jw.react({"A": chain}, capacity=1.0, steps=3 * chain.steps)
    start, mass = {"A": jw.initial.box(system.lattice)}, float(system.lattice.volumes.max()) / 12
    return walk(system, start, Cost(20, 1 / 64, 360, 92), particle_mass=mass)


def field(intervals=19):
    lattice = unit_box(intervals, ndim=3)
    fibres = np.cos(2 * np.asarray(lattice.points)[..., [1, 2, 0]])
    tensors = 0.2 * np.eye(3) + fibres[..., None] * fibres[..., None, :]
    chain = jw.discretize(lattice, tensors, duration=0.5, steps=2332)
    return walk(chain, 1.0, Cost(11, 1 / 64, 200, 90, spills=32), particles=400_000)


def solve(intervals=100):
    chain = unchecked_figure(intervals)

    def run(_, start):
        return jw.solve(chain, start).density

    return Case(run, jw.initial.box(chain.lattice), chain, Cost(2, 1 / 32, 45, 30), 1, 2)


def gradient(intervals=100):
    def loss(tensor):
        chain = unchecked_figure(intervals, tensor)
        return jnp.mean(jw.solve(chain, jw.initial.box(chain.lattice)).density ** 2)

    def run(_, tensor):
        return jax.grad(loss)(tensor)

    return Case(run, paper_tensor(), unchecked_figure(intervals), Cost(7, 1 / 20, 230, 750), 1, 2)


CASES = {
    "`walk`": stepping,
    "`walk`, leaping 8 steps, 1 a site": leaping,
    "`walk`, logistic growth": reacting,
    "`walk`, logistic growth in a list, leaping 8 steps": listing,
    "`walk`, crowded": crowded,
    "`walk`, a 3D field": field,
    "`solve`": solve,
    "its gradient": gradient,
}


def count_waits(case):
    """The turns of all loops of unknown length, from running a GPU's form here."""
    turns, while_loop, fori_loop = [], jax.lax.while_loop, jax.lax.fori_loop

    def counted_while(condition, body, state):
        def counted(state):
            jax.debug.callback(lambda: turns.append(1))
            return body(state)

        jax.debug.callback(lambda: turns.append(1))
        return while_loop(condition, counted, state)

    def counted_for(begin, end, body, state):
        if not isinstance(begin, int) or not isinstance(end, int):
            jax.debug.callback(lambda n: turns.append(max(n.max(), 0) + 1), end - begin)
        return fori_loop(begin, end, body, state)

    jax.clear_caches()
    with (
        mock.patch.multiple(jax.lax, while_loop=counted_while, fori_loop=counted_for),
        assuming("gpu"),
    ):
        quickly = {"xla_backend_optimization_level": 0}
        run = jax.jit(functools.partial(case.run, 1), compiler_options=quickly)
        jax.block_until_ready(run(case.argument))
    jax.effects_barrier()
    jax.clear_caches()
    return sum(turns)


def measure(case, measured, card, waits):
    for old in Path(DUMP.name).glob("*.ptx"):
        old.unlink()
    shape = jax.ShapeDtypeStruct(case.argument.shape, case.argument.dtype, sharding=card.sharding())
    compiled = jax.jit(measured).lower(shape).compile()
    module, sites = Module(compiled.as_text()), case.model.lattice.num_sites * case.replicates
    loops = module.loops(LONGEST_RUN, LONGEST_RUN // 2)  # An adjoint's blocks go in pairs of steps.
    loops = module.loops_in(case.scope) if case.scope else loops
    assert loops, "no loop runs without the host"
    return Cost(
        sum(len(module.launches(body)) for body in loops) / case.steps_a_turn,
        waits / case.model.steps,
        sum(map(module.traffic, loops)) / case.steps_a_turn / sites,
        compiled.memory_analysis().temp_size_in_bytes / sites,
        spilled_bytes(Path(DUMP.name), card),
    )


def check(card_name, label):
    """The case's rows of the table, and the limits that it is past."""
    # The waits depend on the steps alone, so a tiny lattice serves to count them.
    case, waits = CASES[label](), count_waits(CASES[label](3))

    def measured(argument):
        return case.run(case.replicates, argument)

    rows, failed = [], []
    for card in (card for card in CARDS if card_name in (None, card.name)):
        cost = measure(case, measured, card, waits)
        least = 1e12 * cost.moved / card.bandwidth
        figures = cost.launches, 1 / cost.waits, *cost[2:], least
        rows.append([label, card.name, *(f"{figure:.3g}" for figure in figures)])
        over = [n for n, a, b in zip(Cost._fields, cost, case.limit, strict=True) if a > b]
        failed += [f"{label} on the {card.name}: {n}" for n in over]
    return rows, failed


def main(card_name=None, *names):
    columns = "launches", "steps a wait", "bytes moved", "scratch", "spills", "least ps"
    print_header("one step", "card", *columns)
    labels = [label for label, make in CASES.items() if not names or make.__name__ in names]
    failed = []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for rows, past in pool.map(functools.partial(check, card_name), labels):
            failed += past
            for row in rows:
                print_row(*row)
    if failed:
        sys.exit("Past the limit: " + "; ".join(failed))


if __name__ == "__main__":
    main(*sys.argv[1:])
