import itertools
from fractions import Fraction

import numpy as np
import paper_tables as paper
import pytest
from helpers import KEY, KINDS, figure_chain, small_chain
from paper.table import ANGLES, case, read_table

import jaxwalk as jw
from jaxwalk._model.model import Model
from jaxwalk._walking.rounding import release

pytestmark = pytest.mark.optimised

SIMPLE = [row for row in read_table() if row["initial"] == "simple"]
TEN_PER_SITE = [row for row in SIMPLE if row["particles_per_site"] == 10]


def row_name(row):
    return row["lattice"] + row["angle"]


def per_unit_time(lattice, tensor):
    dx, dy = lattice.spacing
    return np.array([tensor[0, 0] / dx**2, tensor[0, 1] / dx / dy, tensor[1, 1] / dy**2])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("xy", [0.013, -0.017])
def test_every_printed_probability(kind, xy, float64):
    tensor = np.array([[0.05, xy], [xy, 0.04]])
    chain = small_chain(kind, tensor, intervals=9, steps=200)
    rho = chain.time_step * per_unit_time(chain.lattice, tensor)
    weights, hexagonal = paper.move_weights(kind, *rho), kind != "rectangular"
    moves = paper.HEXAGONAL_MOVES if hexagonal else paper.RECTANGULAR_MOVES
    indices = 1 + np.rint(chain.lattice.points / np.array(chain.lattice.spacing) * (1 + hexagonal))
    site = {(int(i), int(j)): k for k, (i, j) in enumerate(indices.reshape(-1, 2))}
    nx, ny = np.max(list(site), axis=0)

    printed = np.zeros((len(site), len(site)))
    for columns, rows, factors, leaving in paper.CASES[kind]:
        sites = set(site) & set(
            itertools.product(paper.index_range(columns, nx), paper.index_range(rows, ny))
        )
        assert sites
        for i, j in sites:
            printed[site[i, j], site[i, j]] = 1 - rho @ leaving
            for name, factor in zip(factors.split()[::2], factors.split()[1::2], strict=True):
                di, dj, weight = moves[name]
                printed[site[i, j], site[i + di, j + dj]] = (
                    float(Fraction(factor)) * weights[weight]
                )
    np.testing.assert_allclose(chain.matrix().toarray(), printed, rtol=0, atol=1e-14)


@pytest.mark.parametrize("kind", KINDS)
def test_time_step_bounds(kind, float64):
    random, lattice = np.random.default_rng(0), jw.Lattice(kind, (1.0, 1.0), (5, 5))
    for _ in range(25):
        xx = random.uniform(1, 2.5 if kind == "rectangular" else 8)
        tensor = np.array(
            [[xx, xy := random.uniform(-0.5, 0.5) * (2 - (kind == "rectangular"))], [xy, 1]]
        )
        tensor = tensor[::-1, ::-1] if kind == "pointy-top" else tensor
        duration = 1000 * paper.longest_time_step(kind, *per_unit_time(lattice, tensor))
        assert jw.discretize(lattice, tensor, duration=duration * (1 - 1e-12)).steps == 1000
        assert jw.discretize(lattice, tensor, duration=duration * (1 + 1e-12)).steps == 1001


def test_the_figure():
    chain = figure_chain()
    start = jw.initial.box(chain.lattice)
    result = jw.compare(chain, start, particles=50 * 8989, replicates=5, key=KEY)
    assert (chain.lattice.num_sites, chain.steps, result.particles) == (8989, 2332, 449_189)
    assert result.mse == pytest.approx(1.02e-4, rel=0.015)
    density = np.asarray(jw.solve(chain, start, times=np.linspace(0, 1, 11)).density, float)
    mass = (density * np.asarray(chain.lattice.volumes)).sum(axis=(1, 2))
    assert abs(mass / mass[0] - 1).max() < 3e-6


def test_the_tables_steps_and_particle_totals():
    for row in SIMPLE:
        chain, start, particles = case(row)
        assert chain.steps == row["steps"]
        assert (
            release(Model.of(chain), [start], particles, None, "nearest").particles[0]
            == row["particles"]
        )


@pytest.mark.slow
@pytest.mark.parametrize("row", TEN_PER_SITE, ids=row_name)
def test_predicted_noise_matches_the_table(row):
    chain, start, particles = case(row)
    noise = jw.predict_noise(chain, start, particles=particles, replicates=5, probes=4)
    assert noise.mse == pytest.approx(row["mse"], rel=0.01)


@pytest.mark.parametrize("row", TEN_PER_SITE, ids=row_name)
def test_the_appendix_rule_gives_the_tables_lattices(row):
    ix, iy = row["intervals_x"], row["intervals_y"]
    fixed = (None, iy) if row["angle"] == "pi/24" else (ix, None)
    tensor = jw.rotated_tensor(0.08, 0.02, ANGLES[row["angle"]])
    lattice = jw.lattice_for(tensor, (1, 0.8), intervals=fixed, kind=row["lattice"])
    # The rule gives exactly 80 where the paper ran 79.
    assert lattice.intervals == (ix, 80 if iy == 79 else iy)
    assert jw.discretize(lattice, tensor, duration=1.0).matrix().min() >= 0
