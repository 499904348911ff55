"""Logistic growth in a masked 3D field of ratio 8, beside SciPy's CSR product, on one core."""

import jax
import numpy as np
from common import print_header, print_row
from scipy import sparse

import jaxwalk as jw
from benchmark.timing import race

STEPS, DURATION, GROWTH = 300, 3.0, 1.0


class Brain:
    """Smooth fibres in an ellipsoid that holds a quarter of the sites."""

    def __init__(self, shape):
        intervals = tuple(n - 1 for n in shape)
        self.lattice = jw.Lattice("rectangular", tuple(map(float, intervals)), intervals)
        points = np.float32(2 * np.asarray(self.lattice.points) / intervals - 1)
        radius = np.linalg.norm(points, axis=-1)
        self.mask = radius < 0.79
        self.start = 0.8 * np.exp(-20 * radius**2) * self.mask
        fibres = np.cos(points @ np.random.default_rng(0).normal(0, 2, (3, 3)) + [0, 1, 2])
        fibres = np.float32(fibres / np.linalg.norm(fibres, axis=-1, keepdims=True))
        self.tensors = np.eye(3, dtype=np.float32) + 7 * fibres[..., None] * fibres[..., None, :]

    def chain(self, scale=None):
        options = {"duration": DURATION, "steps": STEPS, "mask": self.mask}
        return jw.discretize(self.lattice, self.tensors, scale=scale, **options)


def grown(chain, growth, start, **options):
    logistic = [jw.Reaction("A -> 2 A", growth), jw.Reaction("2 A -> A", growth)]
    system = jw.react({"A": chain}, logistic, steps=STEPS)
    return jw.solve(system, {"A": start}, **options)["A"].density[-1]


def loss(growth, start, chain):
    return (grown(chain, growth, start) ** 2).sum()


def scipy_growth(chain, mask):
    """On the sites inside alone, whose volumes are equal."""
    inside = np.flatnonzero(mask)
    forward = sparse.csr_array(chain.matrix()[inside][:, inside].T, dtype=np.float32)
    forward = sparse.csr_array(
        (forward.data, np.int32(forward.indices), np.int32(forward.indptr)), forward.shape
    )
    rate = np.float32(GROWTH * DURATION / STEPS)

    def run(density):
        factor = np.empty_like(density)
        for _ in range(STEPS):
            density = forward @ density
            np.multiply(density, -rate, out=factor)
            factor += 1 + rate
            density *= factor
        return density

    return run


def brain_sides(size):
    brain = Brain((size,) * 3)
    chain, start = brain.chain(), jax.device_put(brain.start)
    peer, inside = scipy_growth(chain, brain.mask), brain.start[brain.mask]
    gradient = jax.jit(jax.grad(lambda *both: loss(*both, chain), (0, 1)))
    scaled = jax.jit(jax.grad(lambda scale, *both: loss(*both, brain.chain(scale)), (0, 1, 2)))
    sides = {
        "solve": lambda: grown(chain, GROWTH, start, progress=False),
        "peer": lambda: peer(inside),
        "gradient": lambda: gradient(GROWTH, start),
        "scaled": lambda: scaled(1.0, GROWTH, start),
    }
    np.testing.assert_allclose(sides["solve"]()[brain.mask], sides["peer"](), atol=1e-4)
    by_growth = loss(1.01 * GROWTH, start, chain) - loss(0.99 * GROWTH, start, chain)
    by_scale = loss(GROWTH, start, brain.chain(1.01)) - loss(GROWTH, start, brain.chain(0.99))
    np.testing.assert_allclose(sides["gradient"]()[0] * GROWTH, by_growth / 0.02, rtol=0.01)
    np.testing.assert_allclose(sides["scaled"]()[:2], np.r_[by_scale, by_growth] / 0.02, rtol=0.01)
    return sides


def brains(sizes=(64, 96, 128)):
    columns = "`solve`, s", "times as fast as SciPy", "gradient, in solves", "with `scale`"
    print_header("sites", *columns)
    for size in sizes:
        best = race(brain_sides(size), 3)
        ratios = (f"{best[side] / best['solve']:.2f}" for side in ("peer", "gradient", "scaled"))
        print_row(f"{size}^3", f"{best['solve']:.2f}", *ratios)
