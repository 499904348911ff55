"""A scenario gives the model that the same words give in Python."""

import json

import jax
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from scans import FIELD, write

import jaxwalk as jw
from jaxwalk._cli.output import describe
from jaxwalk._scenario import load_scenario

EPIDEMIC = """
lattice = {size = [10.0], intervals = [20], origin = [-5.0]}
chain = {duration = 1.0, boundary = "periodic"}
walk = {particle_mass = 0.01, replicates = 2, observe = ["mass"], keep = "moments"}
output = {times = [0.5, 1.0], units = {Length = "km", time = "d"}}

[species.S]
moves = false
start = 2
[species.I]
tensor = 0.3
drift = 0.1
start = {lower = [-1], upper = [1], scale = 0.1}

[[reactions]]
equation = "S + I -> 2 I"
rate = 1.5
[[reactions]]
equation = "I ->"
rate = 0.5
"""


@pytest.fixture
def load(tmp_path):
    def call(text):
        (tmp_path / "s.toml").write_text(text)
        return load_scenario(tmp_path / "s.toml")

    return call


def assert_same(one, other):
    assert jax.tree.all(jax.tree.map(np.allclose, one, other))


def test_coefficients_and_walls(load, tmp_path):
    field = np.arange(20.0).reshape(5, 4)
    np.save(tmp_path / "Field.npy", field)
    np.save(tmp_path / "target.npy", field == 9)
    scenario = load("""
        lattice = {spacing = 0.5, intervals = [4, 3], origin = [1, 2]}
        tensor.value = 0.1
        [chain]
        duration = 1
        drift = [0.1, 0]
        decay = 0.5
        source = "Field.npy"
        target = "target.npy"
        boundary = {"X-" = {Fixed = "Field.npy"}, "x+" = {robin = 2, outside = 1}, y = {flux = 3}}
    """)
    lattice = jw.Lattice("rectangular", (2.0, 1.5), (4, 3), origin=(1, 2))
    walls = {"x-": jw.Fixed(field), "x+": jw.Robin(2, 1), "y": jw.Flux(3)}
    options = {"drift": (0.1, 0), "decay": 0.5, "source": field, "target": field == 9}
    assert_same(scenario.model, jw.discretize(lattice, 0.1, duration=1, boundary=walls, **options))


def test_a_flow_through_a_patch_and_a_landscape(load, tmp_path):
    field = 1 + np.arange(20.0).reshape(5, 4) / 20
    np.save(tmp_path / "field.npy", field)
    np.save(tmp_path / "patch.npy", field < 1.07)
    scenario = load("""
        lattice = {spacing = 0.5, intervals = [4, 3]}
        tensor.value = 0.1
        [chain]
        duration = 1
        drift = [0.1, 0]
        incompressible = true
        potential = "field.npy"
        scale = 2
        boundary = {"x-" = {fixed = 3, where = "patch.npy"}, "x+" = "Outflow"}
    """)
    walls = {"x-": jw.Fixed(3, where=field < 1.07), "x+": "outflow"}
    options = {"drift": (0.1, 0), "incompressible": True, "potential": field, "scale": 2}
    chain = jw.discretize(scenario.model.lattice, 0.1, duration=1, boundary=walls, **options)
    assert_same(scenario.model, chain)
    report = describe(chain)
    assert report["potential"] == "a field" and "x- only at 2 sites" in report["walls"]


@pytest.mark.parametrize(("boundary", "intervals"), [("no-flux", (3, 2)), ("periodic", (4, 3))])
def test_a_label_image_gives_the_intervals_and_each_diffusivity(
    boundary, intervals, load, tmp_path
):
    picture = np.array([[0, 7, 7, 7], [7, 7, 200, 7], [7, 7, 7, 7]], np.uint8)
    Image.fromarray(picture).save(tmp_path / "rock.png")
    text = f"""
        lattice.spacing = 2
        tensor = {{file = "rock.png", labels = {{0 = 0, 7 = 1.5, 200 = [[2, 0], [0, 3]]}}}}
        chain = {{duration = 1, boundary = "{boundary}"}}
        start.value = 1
    """
    problem = load(text).model.problem
    assert (problem.lattice.intervals, problem.lattice.spacing) == (intervals, (2, 2))
    assert (problem.mask[:4, :3] == (picture[::-1].T > 0)).all()
    assert [np.diag(problem.tensor[k, 1]).tolist() for k in (1, 2)] == [[1.5, 1.5], [2, 3]]
    with pytest.raises(ValueError, match="no diffusivity: 7"):
        load(text.replace("7 = 1.5,", ""))


def test_a_stack_as_a_mask_gives_a_volume(load, tmp_path):
    tifffile.imwrite(
        tmp_path / "pores.tif", np.full((3, 5, 6), 255, np.uint8), photometric="minisblack"
    )
    scenario = load(
        'lattice.spacing = 1\ntensor.value = 1\nchain = {duration = 1, mask = "pores.tif"}'
    )
    assert scenario.model.lattice.shape == (6, 5, 3)


def test_one_rule_for_masks_whatever_the_tensor(load, tmp_path):
    affine = nibabel.load(write(tmp_path / "scan.nii", "fsl")).affine
    soft = np.broadcast_to(np.linspace(0, 1, 6)[:, None, None], FIELD.shape[:3])
    nibabel.save(nibabel.Nifti1Image(soft, affine), tmp_path / "mask.nii")
    for medium in (
        'tensor = {file = "scan.nii", convention = "fsl"}',
        "tensor.value = 1\nlattice = {spacing = 1, intervals = [5, 4, 4]}",
    ):
        with pytest.warns(UserWarning, match="between 0 and 1"):
            scenario = load(
                f'{medium}\nchain = {{duration = 1, mask = "mask.nii"}}\nstart.value = 1'
            )
        assert (scenario.model.problem.mask == (soft > 0.5)).all()


def test_a_plane_without_a_volume_warns(load):
    with pytest.warns(UserWarning, match="plane"):
        load(EPIDEMIC.replace("origin", 'plane = ["z", 1], origin'))


def test_a_cloud_on_a_periodic_seam_has_its_own_centre_and_spread(load):
    scenario = load("""
        lattice = {size = [1, 1], intervals = [40, 40]}
        tensor.value = 1
        chain = {duration = 1, boundary = {x = "periodic"}}
        walk = {particles = 10, observe = ["centroid", "covariance"]}
    """)
    x, y = np.moveaxis(scenario.model.lattice.points, -1, 0)
    found = scenario.walk["observe"](
        np.exp(-(((x + 0.45) % 1 - 0.5) ** 2 + (y - 0.4) ** 2) / 0.008)
    )
    np.testing.assert_allclose(found["centroid"], [0.05, 0.4], atol=1e-5)
    np.testing.assert_allclose(found["covariance"], 0.004 * np.eye(2), atol=1e-6)


def test_species_and_reactions(load, command):
    scenario = load(EPIDEMIC)
    lattice = jw.Lattice("rectangular", (10.0,), (20,), origin=(-5,))
    chain = jw.discretize(lattice, 0.3, duration=1.0, drift=0.1, boundary="periodic")
    reactions = [jw.Reaction("S + I -> 2 I", 1.5), jw.Reaction("I ->", 0.5)]
    assert_same(scenario.model, jw.react({"S": None, "I": chain}, reactions))
    assert_same(scenario.start, {"S": 2, "I": 0.1 * jw.initial.box(lattice, (-1,), (1,))})
    status, report = command("plan", EPIDEMIC)
    assert status == 0
    assert all(words in report for words in ("S + I -> 2 I at 1.5", "Peclet", "method      step"))


@pytest.mark.slow
def test_a_system_is_run_and_its_files_are_replaced(command, tmp_path):
    assert command("run", EPIDEMIC)[0] == 0
    ensemble, solution = (jw.load(tmp_path / f"out/{n}.nc") for n in ("ensemble", "solution"))
    mass = json.loads((tmp_path / "out/summary.json").read_bytes())["mass S"]
    np.testing.assert_allclose(ensemble.observed["S"]["mass"].mean(axis=0), mass, rtol=0.05)
    assert solution.to_xarray()["I.drift"].units == "km d^-1"
    assert (tmp_path / "out/comparison_I.png").exists()
    assert command("run", EPIDEMIC.replace("I", "J"), "--overwrite")[0] == 0
    assert not (tmp_path / "out/comparison_I.png").exists()


def test_the_order_and_breaks_of_a_system_and_the_reason_for_its_steps(load, command):
    timed = EPIDEMIC.replace(
        "duration = 1.0", "duration = 1.0, steps = 50, order = 2, breaks = [0.5]"
    )
    system = load(timed).model
    assert (system.steps, system.order, system.breaks) == (50, 2, (0.5,))
    status, printed = command("plan", EPIDEMIC)
    assert status == 0
    assert "to t = 1: enough that few particles react" in printed
