"""Paths and folders as users have them."""

import numpy as np
import pytest
from helpers import KEY, small_chain
from scans import write

import jaxwalk as jw
from jaxwalk._cli import _parser
from jaxwalk._scenario.schema import read_sections


@pytest.fixture
def home(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "home").mkdir()
    return tmp_path / "home"


def test_a_tilde_is_the_home_folder_for_arrays_and_scans(home):
    write(home / "scan.nii", "fsl")
    volume = jw.read_tensors("~/scan.nii", convention="fsl")
    inside = np.random.default_rng(0).random(volume.lattice.shape) < 0.5
    jw.write_array("~/mask.nii", volume.lattice, inside, like=volume)
    assert (home / "mask.nii").is_file()
    assert (jw.read_array("~/mask.nii", volume.lattice) == inside).all()
    assert (jw.read_tensors("~/scan.nii", convention="fsl", mask="~/mask.nii").mask == inside).all()


def test_a_tilde_is_the_home_folder_in_commands_and_scenarios(home):
    (home / "run.toml").write_text('[start]\nfile = "~/start.npy"')
    options = _parser().parse_args(["run", "~/run.toml", "--output=~/out"])
    assert options.output == home / "out"
    assert read_sections(options.scenario)["start"]["file"] == home / "start.npy"


@pytest.mark.slow
def test_a_checkpoint_and_a_result_go_home_past_a_file_managers_litter(home):
    (home / "walks").mkdir()
    (home / "walks/.DS_Store").touch()
    chain = small_chain()
    start, options = jw.initial.box(chain.lattice), {"key": KEY, "checkpoint": "~/walks"}
    ensemble = jw.walk(chain, start, particles=1000, **options)
    assert (home / "walks/state.npz").is_file()
    with pytest.raises(ValueError, match="different settings"):
        jw.walk(chain, start, particles=2000, **options)
    ensemble.save("~/walks.nc")
    np.testing.assert_array_equal(jw.load("~/walks.nc").counts, ensemble.counts)
