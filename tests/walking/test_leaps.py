"""Leaping particles: the tables, the choice of stride, and single paths."""

import jax
import numpy as np
import pytest
from helpers import (
    FALSE_ALARM,
    KEY,
    TENSOR,
    figure_chain,
    line,
    random_tensors,
    slow,
    small_chain,
    square,
    z_limit,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxwalk as jw
from jaxwalk._ensembles.request import Options, Request
from jaxwalk._model.model import Model
from jaxwalk._sampling.alias import alias_entries
from jaxwalk._walking.tables import build_tables

CHAIN = small_chain(intervals=16, duration=0.75, steps=100)
START = jw.initial.box(CHAIN.lattice)


def leap(**options):
    defaults = {"particles": 5000, "key": KEY, "replicates": 5, "method": "leap", "stride": 7}
    return jw.walk(CHAIN, START, rounding="exact", **{**defaults, **options})


def plan(chain, start=1.0, method="leap", stride=None, **options):
    options = Options(**{"particles": 10**6, "rounding": "exact", **options})
    return Request.checked(Model.of(chain), start, options).plan(method, stride)


def alias_chances(entries, outcomes):
    """The chance with which a row's entries give each outcome."""
    kept = entries[:, 0] / 2**31
    return np.bincount(entries[:, 1:].T.ravel(), np.r_[kept, 1 - kept], outcomes) / len(entries)


@given(st.integers(0, 2**32), st.lists(st.integers(1, 70), min_size=1, max_size=6))
def test_alias_rows_have_the_chances_that_they_were_given(seed, widths):
    weights = np.random.default_rng(seed).choice([1e-12, 0.3, 1.0, 1.0, 50.0], sum(widths))
    ends = np.cumsum(widths)[:-1]
    rows = np.split(
        alias_entries(weights, np.concatenate(list(map(np.arange, widths))), np.array(widths)), ends
    )
    for entries, row in zip(rows, np.split(weights, ends), strict=True):
        np.testing.assert_allclose(alias_chances(entries, len(row)), row / row.sum(), atol=2e-8)


def rough_chain(**options):
    mask = np.indices((31, 31))[0] != 9
    walls = {"x+": "absorbing", "y": "periodic"}
    field = random_tensors(0, (31, 31), 2, 10)
    return jw.discretize(square(30), field, duration=0.3, mask=mask, boundary=walls, **options)


@pytest.mark.parametrize(
    ("make", "stride"),
    [
        (lambda: small_chain(intervals=30, duration=1.0), 1),
        (lambda: small_chain(intervals=30, duration=1.0), 6),
        (rough_chain, 3),
        (rough_chain, 400),
        slow(lambda: rough_chain(drift=(3.0, -2.0), decay=5.0), 150),
        slow(lambda: jw.discretize(square(9, 3), random_tensors(0, (), 3, 5), duration=1.0), 60),
        slow(figure_chain, 2332),
    ],
)
def test_each_row_is_that_of_the_matrix_power(make, stride):
    chain = make()
    cells, matrix = chain.transitions.cells, chain.transitions.cell_matrix()
    sites = np.random.default_rng(0).choice(chain.lattice.num_sites, 40)
    start = np.isin(np.arange(chain.lattice.num_sites), sites).reshape(chain.lattice.shape) * 1.0
    start = start if chain.problem.mask is None else start * chain.problem.mask
    tables = jax.tree.map(np.asarray, build_tables(plan(chain, start, stride=stride), False))
    origins = np.unique(cells.of_site[start > 0])
    exact = np.eye(cells.count)[origins]
    for _ in range(stride):
        exact = exact @ matrix
    for cell, row in zip(origins, exact, strict=True):
        part = slice(tables.first[0, cell], tables.first[0, cell] + tables.widths[0, cell])
        entries = tables.entries.reshape(-1, 3)[part].copy()
        entries[:, 1:] = np.minimum(cell + entries[:, 1:], cells.count)
        found = alias_chances(entries, cells.count + 1)
        assert abs(found - np.r_[row, 1 - row.sum()]).sum() / 2 < 1e-5
        assert not found[:-1][row == 0].any() or stride > 100
        if chain.problem.mask is not None and chain.problem.decay is None:
            room = np.ravel(cells.pick(np.indices((31, 31))[0] < 9))
            assert not room[cell] or found[np.r_[~room, True]].sum() == 0


@pytest.mark.quick
def test_a_replicate_depends_on_the_key_its_index_and_the_stride(tmp_path, capsys):
    whole = leap(replicates=9, times=[0.25, 0.75], progress=True)
    assert "tables" in capsys.readouterr().err
    assert (whole.method, whole.stride) == ("leap", 7)
    assert (whole.counts.sum(axis=(2, 3)) == 5000).all()
    leap(replicates=2, times=[0.25, 0.75], checkpoint=tmp_path)
    extended = leap(
        replicates=9,
        times=[0.25, 0.75],
        checkpoint=tmp_path,
        batch_size=4,
        method="auto",
        stride=None,
    )
    assert (extended.counts == whole.counts).all()
    with pytest.raises(ValueError, match="method or stride"):
        leap(times=[0.25, 0.75], checkpoint=tmp_path, stride=8)


@pytest.mark.slow
def test_leaps_inside_jit_and_as_moments():
    whole = leap()
    assert (jax.jit(lambda key: leap(key=key).counts)(KEY) == whole.counts).all()
    np.testing.assert_allclose(leap(keep="moments").variance, whole.variance, rtol=1e-5)
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda times: leap(times=times))(np.array([0.5]))


def test_auto_leaps_only_where_it_pays():
    chain = figure_chain()
    start, sites = jw.initial.box(chain.lattice), chain.lattice.num_sites
    assert 4 <= plan(chain, start, "auto", particles=sites, replicates=16).stride <= 32
    assert plan(chain, start, "auto", particles=50 * sites, replicates=1000).stride == chain.steps
    assert plan(chain, start, "auto", particles=10**5 * sites, replicates=2).method == "step"
    assert plan(chain, start, "auto", particles=50 * sites, times=chain.times).method == "step"
    with pytest.raises(ValueError, match="method='leap'"):
        plan(chain, start, "step", stride=4)


def test_paths_spread_as_2_d_t_across_periodic_sides():
    lattice = jw.Lattice("flat-top", (0.3, 0.3), (6, 4), origin=(1, 2))
    count = 20_000
    drift = np.array([0.02, 0])
    chain = jw.discretize(lattice, TENSOR, duration=2.0, boundary="periodic", drift=drift)
    paths = jw.trace(
        chain, jw.initial.point(lattice, (1.1, 2.15)), particles=count, key=KEY, times=[2.0, 0]
    )
    np.testing.assert_allclose(paths.positions[:, 1], np.broadcast_to([1.1, 2.15], (count, 2)))
    moved = np.asarray(paths.positions[:, 0] - paths.positions[:, 1])
    assert abs(moved.mean(axis=0) - 2 * drift).max() < z_limit(2) * (0.2 / count) ** 0.5
    assert abs(np.cov(moved.T) - 4 * TENSOR).max() < z_limit(3) * 0.2 * (2 / count) ** 0.5
    assert np.isinf(paths.exit_time).all()


@pytest.mark.slow
def test_exit_times_have_the_law_of_brownian_motion(tmp_path):
    chain = jw.discretize(line(40), 1.0, duration=0.5, steps=2000, boundary="absorbing")
    start, times = jw.initial.point(line(40), (0.5,)), np.linspace(0, 0.4, 5)
    paths = jw.trace(chain, start, particles=10_000, key=KEY, times=times)
    k = np.arange(1, 200, 2)[:, None]
    at = np.linspace(0.01, 0.5, 50)
    survival = (4 / np.pi * np.sin(k * np.pi / 2) / k * np.exp(-((k * np.pi) ** 2) * at)).sum(
        axis=0
    )
    found = (np.asarray(paths.exit_time)[:, None] > at).mean(axis=0)
    assert abs(found - survival).max() < stats.kstwo.isf(FALSE_ALARM, 10_000)
    assert (np.isnan(paths.positions[..., 0]) == (paths.exit_time[:, None] <= times + 1e-6)).all()
    fewer = jw.trace(chain, start, particles=7, key=KEY)
    assert (fewer.exit_time == paths.exit_time[:7]).all()
    paths.save(tmp_path / "paths.nc")
    np.testing.assert_array_equal(jw.load(tmp_path / "paths.nc").positions, paths.positions)
