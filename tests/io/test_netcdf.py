import dataclasses
import fcntl
import shutil

import h5py
import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import pytest
import xarray as xr
from helpers import KEY, ROOT, precision, random_tensors, slow, small_chain, square

import jaxwalk as jw


def chain_named(name):
    if name == "3d":
        return jw.discretize(square(4, 3), random_tensors(0, (5, 5, 5), 3, 4), duration=0.3)
    if name == "masked":
        return jw.discretize(
            square(6),
            0.1,
            duration=0.3,
            mask=np.indices((7, 7)).sum(0) > 1,
            boundary={"y+": "absorbing"},
        )
    return small_chain(name)


def assert_round_trip(result, path):
    result.save(path)
    loaded = jw.load(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(result)
    for before, after in zip(jax.tree.leaves(result), jax.tree.leaves(loaded), strict=True):
        np.testing.assert_array_equal(before, after, strict=True)


@pytest.mark.parametrize("name", ["flat-top", slow("pointy-top"), "masked", "3d"])
def test_results_round_trip(name, tmp_path):
    chain = chain_named(name)
    start = jw.initial.box(chain.lattice)
    assert_round_trip(jw.solve(chain, start, times=[0.3, 0.1]), tmp_path / "solution.nc")
    ensemble = jw.walk(chain, start, particles=10**5, key=KEY, replicates=2)
    assert_round_trip(ensemble, tmp_path / "ensemble.nc")
    with xr.open_dataset(tmp_path / "ensemble.nc") as dataset:
        assert float((dataset["mean"] * dataset.volume).sum()) == pytest.approx(
            float(chain.lattice.mass(ensemble.mean[0]))
        )
        np.testing.assert_allclose(
            xr.broadcast(dataset.y, dataset.volume)[0].transpose(*dataset.volume.dims),
            chain.lattice.points[..., 1],
            atol=1e-6,
        )
        assert dataset.attrs["scheme"] == chain.problem.scheme
        assert f"jax {jax.__version__}" in dataset.attrs["versions"]


def test_moments_and_any_summary_round_trip(tmp_path):
    def observe(u):
        return {"a/b": u.max() > 0.5, "a b": (u[0], [jnp.fft.fft(u[3])]), "=é": u.argmax()}

    chain = small_chain()
    start = jw.initial.box(chain.lattice)
    ensemble = jw.walk(
        chain, start, particles=10**5, key=KEY, replicates=3, keep="moments", observe=observe
    )
    assert_round_trip(ensemble, tmp_path / "é $x.nc")
    assert_round_trip(jw.solve(chain, start, observe=jnp.max), tmp_path / "solution.nc")


def test_a_solution_in_continuous_time_round_trips(tmp_path):
    stepped = jw.load(ROOT / "tests/data/0.2.0/solution.nc")
    problem = dataclasses.replace(stepped.problem, steps=0)
    solution = dataclasses.replace(stepped, problem=problem, tolerance=1e-3, error=stepped.times)
    assert stepped.tolerance is stepped.error is None
    assert "continuous time" in repr(problem)
    assert_round_trip(solution, tmp_path / "solution.nc")


def test_float64_survives_a_float32_session(tmp_path, float64):
    chain = small_chain()
    solution = jw.solve(chain, jw.initial.box(chain.lattice))
    solution.save(tmp_path / "solution.nc")
    with precision(False):
        np.testing.assert_array_equal(
            jw.load(tmp_path / "solution.nc").density, np.asarray(solution.density), strict=True
        )


def test_a_file_of_format_1_opens_whole():
    ensemble = jw.load(ROOT / "tests/data/format-1.nc")
    assert ensemble.lattice == jw.Lattice("flat-top", (1.0, 0.8), (4, 3))
    assert ensemble.problem.boundary == (("no-flux", "absorbing"), ("no-flux", "no-flux"))
    assert (ensemble.replicates, ensemble.particles, ensemble.problem.steps) == (2, 1000, 10)
    assert (ensemble.counts.sum(axis=(2, 3)) + ensemble.absorbed == 1000).all()
    assert ensemble.key_data.tolist() == [0, 7]
    assert ensemble.problem.mask.sum() == 34
    np.testing.assert_allclose(ensemble.times, [0.1, 0.5])
    np.testing.assert_allclose(ensemble.problem.tensor, [[0.05, 0.015], [0.015, 0.04]])
    with h5py.File(ROOT / "tests/data/format-1.nc") as file:
        np.testing.assert_array_equal(ensemble.counts, file["counts"])
        np.testing.assert_allclose(ensemble.mean, file["mean"], rtol=1e-6)


def test_truncated_foreign_and_newer_files(tmp_path):
    whole, path = (ROOT / "tests/data/format-1.nc").read_bytes(), tmp_path / "result.nc"
    for contents, message in [
        (whole[: len(whole) // 2], "truncated"),
        (whole[:-1], "truncated"),
        (b"", "truncated"),
        (b"x,y\n1,2\n", "not a jaxwalk result"),
    ]:
        path.write_bytes(contents)
        with pytest.raises(ValueError, match=message):
            jw.load(path)
    for attrs, message in [({}, "not a jaxwalk result"), ({"jaxwalk_format": 4}, "newer jaxwalk")]:
        xr.Dataset({"a": ("x", [1, 2])}, attrs=attrs).to_netcdf(path, engine="h5netcdf")
        with pytest.raises(ValueError, match=message):
            jw.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(dataset, path, **_):
        path.write_bytes(b"half")
        raise OSError("disk full")

    (tmp_path / "result.nc").write_bytes(b"old")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        jw.load(ROOT / "tests/data/format-1.nc").save(tmp_path / "result.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def everything():
    walls = {
        "x-": jw.Fixed(lambda p: p[1], where=lambda p: p[1] > 0.6),
        "x+": jw.Robin(2.0, 0.5),
        "mask": jw.Flux(0.1),
    }
    lattice = jw.Lattice("rectangular", (1.0, 1.0), (4, 4), origin=(2, 0))
    corner, options = np.indices((5, 5)).sum(axis=0), {"decay": 0.3, "source": np.ones((5, 5))}
    options |= {"mask": corner > 1, "target": corner == 8, "drift": (0.1, 0.2), "boundary": walls}
    options |= {"incompressible": True, "potential": corner / 8, "scale": 1 + corner / 8}
    return jw.discretize(lattice, 0.05, duration=0.2, **options)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["solve", "walk"])
def test_a_system_with_every_coefficient_comes_back_whole(engine, tmp_path):
    reactions = [jw.Reaction("A -> B", np.ones((5, 5))), jw.Reaction("B ->", lambda u, t: t)]
    system = jw.react({"A": everything(), "B": None}, reactions)
    options = {"particle_mass": 0.01, "key": KEY, "replicates": 2} if engine == "walk" else {}
    result = getattr(jw, engine)(system, {}, **options)
    result.save(tmp_path / "system.nc")
    assert jax.tree.all(jax.tree.map(np.array_equal, jw.load(tmp_path / "system.nc"), result))


def test_netcdf4_finds_names_units_and_narrow_floats(tmp_path):
    solution = jw.solve(
        everything(), 0.0, observe=lambda u: (u.astype("bfloat16"), u.astype("float16"))
    )
    solution.save(tmp_path / "solution.nc", units={"length": "mm", "time": "s"})
    with netCDF4.Dataset(tmp_path / "solution.nc") as file:
        assert all(variable.long_name for variable in file.variables.values())
        assert [file[name].units for name in ("x", "tensor", "decay")] == [
            "mm",
            "mm^2 s^-1",
            "s^-1",
        ]
        np.testing.assert_array_equal(file["observed_0"][:], np.float32(solution.observed[0]))
    with pytest.warns(UserWarning, match="write_array"):
        solution.save(tmp_path / "solution.nii.gz")


def test_a_locked_file_is_not_called_damaged(tmp_path):
    path = shutil.copy(ROOT / "tests/data/format-1.nc", tmp_path)
    with open(path) as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        with pytest.raises(ValueError, match="locked"):
            jw.load(path)


def test_summaries_may_be_keyed_by_numpy_numbers(tmp_path):
    def observe(u):
        return {label: {(label, (np.float32(0.5),)): u[label]} for label in np.arange(2)}

    solution = jw.solve(everything(), 1.0, observe=observe)
    solution.save(tmp_path / "solution.nc")
    loaded = jw.load(tmp_path / "solution.nc").observed
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, solution.observed))
