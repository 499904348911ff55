"""What version 0.2.0 wrote resumes, and is what the same calls give today."""

import shutil

import numpy as np
import pytest
import released_runs_2 as runs
from helpers import ROOT

import jaxwalk as jw

STORED = ROOT / "tests/data/0.2.0"


def assert_same_walk(walked, stored):
    for name in ("counts", "born", "absorbed"):
        now, then = getattr(walked, name), getattr(stored, name)
        np.testing.assert_array_equal(now if now is None else now[: stored.replicates], then)


def test_walks_have_the_released_counts():
    assert_same_walk(runs.system_walk()["A"], jw.load(STORED / "system.nc")["A"])
    assert_same_walk(runs.leaping_walk(), jw.load(STORED / "leaps.nc"))


def test_a_system_on_given_steps_has_the_released_solution():
    today = jw.solve(runs.system(), runs.START, times=[0.5, 1.0])
    for name, stored in jw.load(STORED / "system-solution.nc").items():
        np.testing.assert_allclose(today[name].density, stored.density, rtol=1e-6)
        np.testing.assert_allclose(today[name].survival, stored.survival, rtol=1e-6)


@pytest.mark.slow
def test_a_checkpoint_of_walks_in_progress_resumes(tmp_path):
    """It was stopped halfway, and system.nc is the same walk unbroken."""
    folder = shutil.copytree(STORED / "system-checkpoint", tmp_path / "run")
    assert (folder / "running.npz").exists()
    assert_same_walk(runs.system_walk(checkpoint=folder)["A"], jw.load(STORED / "system.nc")["A"])


def test_a_checkpoint_on_default_steps_extends_on_those_steps(tmp_path):
    folder = shutil.copytree(STORED / "default-steps-checkpoint", tmp_path / "run")
    stored = jw.load(STORED / "default-steps.nc")
    runs.system_walk(None, checkpoint=folder, replicates=4)
    extended = runs.system_walk(None, checkpoint=folder, replicates=4)
    assert extended.order == stored.order == 1
    assert_same_walk(extended["A"], stored["A"])
    assert_same_walk(extended["B"], runs.system_walk(stored.problem.steps, replicates=4)["B"])


def test_a_checkpoint_of_leaps_extends(tmp_path):
    folder = shutil.copytree(STORED / "leaps-checkpoint", tmp_path / "run")
    extended = runs.leaping_walk(checkpoint=folder, method="auto", stride=None, replicates=3)
    assert_same_walk(extended, jw.load(STORED / "leaps.nc"))
    assert_same_walk(extended, runs.leaping_walk(replicates=3))
