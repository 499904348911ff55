"""Peak memory, each case in a process of its own: python -m benchmark.memory"""

import multiprocessing
import resource
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import figure_chain, paper_tensor, print_header, print_row, unit_box

import jaxwalk as jw
from benchmark.brains import GROWTH, Brain, grown, loss
from benchmark.stationary import pore_chain


def walk(chain, **options):
    start, particles = jw.initial.box(chain.lattice), 50 * chain.lattice.num_sites
    return jw.walk(
        chain, start, particles=particles, key=jax.random.key(0), progress=False, **options
    )


def figure():
    return walk(figure_chain(), replicates=5)


def moments(replicates):
    return walk(figure_chain(duration=0.004), replicates=replicates, keep="moments")


def gradient(steps):
    lattice = jw.lattice_for(paper_tensor(), (1.0, 0.8), sites=10_500, kind="rectangular")

    def mean_square(tensor):
        chain = jw.discretize(lattice, tensor, duration=1.0, steps=steps)
        return jnp.mean(jw.solve(chain, jw.initial.box(lattice)).density ** 2)

    assert lattice.num_sites >= 10_000
    return jax.jit(jax.grad(mean_square))(paper_tensor())


def cube(rough):
    lattice = unit_box(127, ndim=3)
    random = np.random.default_rng(0)
    fibres = (
        random.normal(size=(*lattice.shape, 3))
        if rough
        else np.cos(lattice.points @ random.normal(0, 3, (3, 3)))
    )
    fibres = np.float32(fibres / np.linalg.norm(fibres, axis=-1, keepdims=True))
    field = np.eye(3, dtype=np.float32) + 9 * fibres[..., :, None] * fibres[..., None, :]
    return walk(jw.discretize(lattice, field, duration=2e-5), replicates=2)


def whole_brain():
    brain = Brain((180, 220, 180))
    chain = brain.chain()
    jax.block_until_ready(grown(chain, GROWTH, brain.start))
    return eqx.filter_jit(jax.grad(loss, (0, 1)))(jnp.array(GROWTH), brain.start, chain)


def tortuosity():
    return jw.effective_tensor(pore_chain((100, 100, 100), boundary="periodic"))


def paths():
    chain = figure_chain()
    options = {"particles": 2000, "key": jax.random.key(0), "times": chain.times}
    return jw.trace(chain, jw.initial.box(chain.lattice), **options)


CASES = {
    "JAX and one chain, for reference": (figure_chain,),
    "the figure, 5 walks": (figure,),
    "moments of 2,000 walks on the figure's lattice": (moments, 2000),
    "moments of 20,000": (moments, 20_000),
    "gradient, 10,000 sites, 10,000 steps": (gradient, 10_000),
    "gradient, 10,000 sites, 100,000 steps": (gradient, 100_000),
    "1,000 walks of the figure in one leap each": (
        lambda: walk(figure_chain(), replicates=1000, method="auto"),
    ),
    "2,000 paths of the figure, at every step (37 MB)": (paths,),
    "effective_tensor of a 100^3 pore image": (tortuosity,),
    "128^3 smooth fibres, ratio 10, discretize and 2 walks": (cube, False),
    "128^3 with a random fibre at each site, likewise": (cube, True),
    "a 1 mm brain: discretize, solve and a gradient": (whole_brain,),
}


def measure(label):
    case, *arguments = CASES[label]
    began = time.perf_counter()
    jax.block_until_ready(case(*arguments))
    host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    print_row(label, f"{(host + device) / 1e9:.2f}", f"{time.perf_counter() - began:.0f}")


if __name__ == "__main__":
    print_header("case", "peak, GB", "seconds")
    for label in CASES:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(label,))
        process.start()
        process.join()
        assert process.exitcode == 0, label
