"""Random problems: each answer and its gradient equal SciPy's direct solve in float64."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import random_tensors, slow
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

import jaxwalk as jw
from jaxwalk._geometry.lattice import grid_of
from jaxwalk._linear import multigrid, network
from jaxwalk._schemes.terms import decode

QUESTIONS = jw.steady_state, jw.exit_time, jw.effective_tensor
LATTICES = [
    ("rectangular", (14, 12)),
    ("flat-top", (12, 12)),
    ("rectangular", (6, 5, 6)),
    ("pointy-top", (12, 12)),
    ("rectangular", (40,)),
]


def random_chain(seed):
    """The seed runs through questions and lattices. The rest, units included, is drawn from it."""
    random, question = np.random.default_rng(seed), QUESTIONS[seed % 3]
    kind, intervals = LATTICES[seed % 5]
    ndim, tile = len(intervals), question is jw.effective_tensor
    length, diffusivity, amount = 10 ** random.uniform([-7, -14, -9], [3, 3, 9])
    size, tensor = length * np.array(intervals), diffusivity * random_tensors(seed, (), ndim, 1.5)
    if kind == "rectangular":
        lattice = jw.Lattice(kind, size * random.uniform(0.9, 1.1, ndim), intervals)
    else:
        lattice = jw.lattice_for(tensor, size, intervals=(intervals[0], None), kind=kind)
    shape = np.subtract(lattice.shape, tile)
    contrast = 10.0 ** random.choice([2, 6, 8, 8])

    def blobs(share):
        noise = ndimage.gaussian_filter(random.normal(size=shape), 1, mode="wrap")
        return noise < np.quantile(noise, share)

    # Hexagons take no field, so there the contrast is between the moves and the sinks alone.
    if kind == "rectangular":
        scale = diffusivity * np.where(blobs(0.4), 1, 1 / contrast)
        tensor = scale[..., None, None] * random_tensors(seed, scale.shape, ndim, 2)
    mask = blobs(random.choice([0.8, 0.95])) | (ndim == 1)
    speed = diffusivity / contrast / length
    options = {"drift": speed * random.normal(size=ndim) / 2} if seed % 2 else {}
    if tile:
        options["boundary"] = "periodic"
    else:
        walls = [jw.Fixed(amount), jw.Robin(speed, amount), "absorbing", "no-flux"]
        sides = ["x-", "x+", "y-", "y+"][: 2 * ndim]
        options["boundary"] = {side: walls[random.integers(4)] for side in sides}
        options["decay"] = decay = speed / length * 10 ** random.uniform(-3, -1)
        options["source"] = amount * decay * random.uniform(size=lattice.shape)
    duration = length**2 / diffusivity
    return question, jw.discretize(lattice, tensor, duration=duration, mask=mask, **options)


def by_scipy(question, chain, moving, absorbing, births):
    """The answer, by analytic steps alone, so that a complex step gives its derivative."""
    cells, count = chain.transitions.cells, chain.transitions.cells.count
    volumes, far = np.asarray(cells.volumes, float), chain.transitions.routes.far_cells(count)
    tails = np.broadcast_to(np.arange(count, dtype=np.int32), far.shape)
    moves = sparse.csr_array((moving.ravel(), (tails.ravel(), far.ravel())), (count, count))
    moves.eliminate_zeros()
    generator = sparse.csr_array(sparse.diags_array(moves.sum(axis=1) + absorbing) - moves)
    held = np.zeros(count, bool) if chain.transitions.held is None else chain.transitions.held
    if question is not jw.effective_tensor:
        # Sites outside the mask have no way out, and no answer.
        inside = np.asarray(cells.pick(np.asarray(chain.problem.mask)))
        generator += sparse.diags_array(1.0 * ~inside)
        if question is jw.exit_time:
            values = spsolve(generator, chain.time_step * (inside & ~np.asarray(held)))
        else:
            values = spsolve(generator.T, births * volumes * inside) / volumes
        return np.append(values, 0)[np.asarray(cells.of_site)]

    jumps = np.moveaxis(decode(np.asarray(chain.transitions.moves), chain.lattice.ndim), -1, 0)
    jumps = np.asarray(jumps, float) * np.ones(far.shape)
    start = volumes * cells.pick(np.asarray(chain.problem.mask))
    region, spread = csgraph.connected_components(abs(moves))[1], 0
    for pore in np.flatnonzero(np.bincount(region) > 1):
        pin, *rest = members = np.flatnonzero(region == pore)
        block, masses = generator[rest][:, rest], np.zeros(count, complex)
        masses[pin], masses[rest] = 1, spsolve(block.T, moves[[pin]].toarray()[0, rest])
        masses /= masses.sum()
        means = (moving * jumps).sum(axis=1)
        velocity, corrector = means @ masses, np.zeros_like(means)
        for axis, mean in enumerate(means):
            corrector[axis, rest] = spsolve(block, mean[rest] - velocity[axis])
        corrected = jumps + corrector[:, far] - corrector[:, None]
        each = np.einsum("isc,jsc,sc->ij", corrected, corrected, moving * masses)
        spread += (each - np.outer(velocity, velocity)) * start[members].sum() / start.sum()
    unit = grid_of(chain.lattice).unit
    return spread * np.outer(unit, unit) / (2 * chain.time_step)


def check(seed):
    question, chain = random_chain(seed)
    transitions, random = chain.transitions, np.random.default_rng(seed)
    count = transitions.cells.count
    given = transitions.moving, transitions.absorbing, transitions.births
    # The derivative is by a random factor on each edge, on each sink and on each source.
    by_cell = random.uniform(size=(3, count)).astype(np.float32)
    slopes = by_cell[0] + by_cell[0, transitions.routes.far_cells(count)], *by_cell[1:]
    if transitions.held is not None:
        slopes = [slope * ~np.asarray(transitions.held) for slope in slopes]

    exact = [np.zeros(count) if each is None else np.asarray(each, float) for each in given]
    if transitions.balanced:
        # Symmetric as the scheme means it, rather than to the rounding of float32.
        volumes = np.asarray(transitions.cells.volumes)
        weights = given[0] * volumes
        exact[0] = np.asarray(weights + transitions.routes.opposite(weights), float) / 2 / volumes
    stepped = [each * (1 + 1e-20j * slope) for each, slope in zip(exact, slopes, strict=True)]
    expected = by_scipy(question, chain, *stepped)
    size = abs(expected.real).max()
    probe = random.uniform(size=expected.shape) / size / expected.size

    def summary(change):
        changed = [
            None if each is None else each * (1 + change * slope)
            for each, slope in zip(given, slopes, strict=True)
        ]
        parts = dict(zip(("moving", "absorbing", "births"), changed, strict=True))
        answer = question(replace(chain, transitions=replace(transitions, **parts)))
        return jnp.vdot(answer, probe), answer

    gradient, answer = jax.jit(jax.grad(summary, has_aux=True))(0.0)
    np.testing.assert_allclose(answer, expected.real, atol=1e-5 * size, rtol=0)
    assert gradient == pytest.approx(np.vdot(probe, expected.imag) * 1e20, rel=1e-4, abs=1e-6)


@pytest.fixture
def only_multigrid(monkeypatch):
    """Small lattices are solved as large ones are, on several levels and with no way back."""
    for name in ("_SOLID_CUT", "_PLANE_CUT", "_AFFORDABLE_CUT"):
        monkeypatch.setattr(network, name, 0)
    monkeypatch.setattr(multigrid, "_COARSEST", 12)


@pytest.mark.parametrize("seed", [*range(3), *map(slow, range(3, 15))])
def test_by_factors(seed):
    check(seed)


@pytest.mark.parametrize("seed", [*range(15, 18), *map(slow, range(18, 30))])
def test_by_multigrid(seed, only_multigrid):
    check(seed)
