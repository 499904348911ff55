"""The default walk draws the release's counts, so that its checkpoints extend identically."""

import importlib

import jax
import numpy as np
import pytest
import released_runs
from common import RELEASES, unpack_release
from helpers import ROOT, finish, start_python
from scipy import stats

from jaxwalk._sampling.threefry import derive_key, random_pairs, root_key

# The sampler's bound. A word further than this from every boundary draws one outcome anywhere.
MARGIN = 1e-5


@pytest.fixture(scope="module")
def walks():
    return released_runs.short_walks()


def test_short_walks_have_the_released_chains_and_counts(walks):
    with np.load(ROOT / "tests/data/0.1.0/short-walks.npz") as released:
        for name, (chain, ensemble) in walks.items():
            matrix = released[f"{name} matrix"]
            np.testing.assert_allclose(chain.matrix().toarray(), matrix, atol=3e-7)
            np.testing.assert_array_equal(ensemble.counts, released[name], err_msg=name)


@pytest.mark.parametrize("name", released_runs.CONSTANT_CHAINS)
def test_no_draw_of_the_short_walks_is_left_to_rounding(name, walks):
    """Replays them with SciPy's exact binomial, so they hold on any processor and JAX."""
    chain, ensemble = walks[name]
    transitions, key = chain.transitions, root_key(jax.random.key(5))
    cells, slots = transitions.cells, len(transitions.moving)
    absorbing = [] if transitions.absorbing is None else [transitions.absorbing]
    chances = np.vstack([transitions.moving, *absorbing]).astype(float)
    left = 1 - np.cumsum(chances, axis=0) + chances
    chances = np.divide(chances, left, where=chances > 0, out=np.zeros_like(chances)).clip(0, 1)
    start = np.zeros(chain.lattice.shape, int)
    distance = abs(chain.lattice.points - np.multiply(chain.lattice.size, 0.45))
    start.flat[np.argmin((distance**2).sum(axis=-1))] = 40
    for replicate, history in enumerate(ensemble.counts):
        counts = np.array(cells.total(jax.numpy.asarray(start)))
        for step, saved in enumerate(history):
            shape = len(chances), (cells.count + 1) // 2
            words = np.asarray(random_pairs(derive_key(key, replicate, step), 0, shape))
            words = words.reshape(len(chances), -1)[:, : cells.count].view(np.int32) + 0.5
            leaving = []
            for word, p in zip(words / 2**32, chances, strict=True):
                quantile = np.where(word < 0, -word, 1 - word)
                low, high = (
                    stats.binom.ppf((quantile + shift).clip(1e-12, 1), counts, np.minimum(p, 1 - p))
                    for shift in (-MARGIN, MARGIN)
                )
                low, high = (np.where(counts * p * (1 - p) > 0, x, 0) for x in (low, high))
                assert (low == high).all()
                leaving.append(np.where(p > 0.5, counts - low, low).astype(np.int32))
                counts = counts - leaving[-1]
            counts = counts + np.asarray(transitions.routes.arrivals(leaving[:slots]))
            np.testing.assert_array_equal(counts, cells.total(saved))


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "runs"), [("0.1.0", "released_runs"), ("0.2.0", "released_runs_2")]
)
def test_long_walks_match_the_release_run_on_this_machine(version, runs, tmp_path):
    if not unpack_release(version, tmp_path / "jaxwalk"):
        pytest.skip(f"{RELEASES[version]} is not in this checkout's history.")
    script = (
        f"import jaxwalk, numpy, {runs}; assert jaxwalk.__version__ == {version!r};"
        f"assert jaxwalk.__file__.startswith({str(tmp_path)!r});"
        f"numpy.savez('counts.npz', **{runs}.long_counts())"
    )
    process = start_python("-c", script, cwd=tmp_path)
    counts = importlib.import_module(runs).long_counts()
    finish(process)
    with np.load(tmp_path / "counts.npz") as released:
        for name, values in counts.items():
            np.testing.assert_array_equal(values, released[name], err_msg=name)
