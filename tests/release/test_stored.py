"""What a release wrote opens whole. The files in tests/data never change."""

import hashlib
import shutil

import h5py
import jax
import numpy as np
import pytest
import released_runs as runs
from helpers import ROOT

import jaxwalk as jw

STORED = ROOT / "tests/data/0.1.0"


@pytest.mark.parametrize(
    ("version", "expected"), [("0.1.0", "b8583e393bbd7b0a"), ("0.2.0", "9558b17463c4c559")]
)
def test_the_fixtures_are_unchanged(version, expected):
    digest = hashlib.sha256()
    for path in sorted((STORED.parent / version).rglob("*.*")):
        digest.update(path.read_bytes())
    assert digest.hexdigest()[:16] == expected


@pytest.mark.quick
@pytest.mark.parametrize("path", sorted(STORED.parent.glob("*/*.nc")), ids=lambda path: path.stem)
def test_every_stored_array_survives_loading_and_saving(path, tmp_path):
    jw.load(path).save(tmp_path / "again.nc")
    with h5py.File(path) as old, h5py.File(tmp_path / "again.nc") as new:
        for variable, values in old.items():
            np.testing.assert_allclose(new[variable][()] * 1.0, values[()] * 1.0, rtol=1e-6)
        for attribute in set(old.attrs) - {"jaxwalk_format", "_NCProperties"}:
            np.testing.assert_array_equal(new.attrs[attribute], old.attrs[attribute])


def test_stored_solutions_are_those_of_the_same_calls_today():
    cube, summaries = jw.load(STORED / "cube.nc"), jw.load(STORED / "summaries.nc")
    np.testing.assert_allclose(cube.density, runs.cube_solution().density, atol=1e-6)
    today = jw.solve(
        runs.field_chain(mean="arithmetic"), np.ones((6, 5)), times=[0.5, 1], observe=runs.summaries
    )
    assert jax.tree.all(jax.tree.map(np.allclose, summaries.observed, today.observed))


@pytest.mark.parametrize(
    ("name", "options"),
    [("field", {}), ("moments", {"keep": "moments", "observe": runs.summaries, "replicates": 3})],
)
def test_a_checkpoint_of_a_field_resumes_and_extends(name, options, tmp_path):
    folder = shutil.copytree(STORED / f"{name}-checkpoint", tmp_path / "run")
    chain, stored = runs.field_chain(mean="arithmetic"), jw.load(STORED / f"{name}.nc")
    resumed = runs.field_walk(chain, checkpoint=folder, **options)
    np.testing.assert_allclose(resumed.variance, stored.variance, rtol=1e-6)
    assert jax.tree.all(jax.tree.map(np.array_equal, resumed.observed, stored.observed))
    extended = runs.field_walk(chain, checkpoint=folder, **options | {"replicates": 5})
    np.testing.assert_allclose(extended.survival, stored.survival, atol=0.02)
