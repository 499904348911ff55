"""Several devices and several processes, each in a Python of its own."""

import socket

import numpy as np
import pytest
from helpers import KEY, finish, small_chain, start_python

import jaxwalk as jw


def ensembles(checkpoint=None):
    chain = small_chain(intervals=16)
    start = jw.initial.box(chain.lattice)
    options = {"particles": 10**5, "key": KEY, "times": [0.1, 0.3], "replicates": 7}
    jw.walk(chain, start, checkpoint=checkpoint, **{**options, "replicates": 2, "batch_size": 2})
    streamed = jw.walk(
        chain, start, keep="moments", observe=lambda u: u.max(), batch_size=2, **options
    )
    counts = jw.walk(chain, start, checkpoint=checkpoint, batch_size=2, **options).counts
    leaps = jw.walk(chain, start, method="leap", stride=4, batch_size=2, **options).counts
    return {
        "counts": counts,
        "leaps": leaps,
        "variance": streamed.variance,
        "peak": streamed.observed,
    }


def colonies(checkpoint=None):
    chain = small_chain(intervals=16)
    system = jw.react({"A": chain}, [jw.Reaction("A -> 2 A", 2.0)])
    options = {"particles": 20, "rounding": "random", "key": KEY, "times": [0.1, 0.3]}
    options |= {"replicates": 7, "method": "leap", "batch_size": 2, "checkpoint": checkpoint}
    return {"counts": jw.walk(system, {"A": jw.initial.box(chain.lattice)}, **options)["A"].counts}


def in_another_python(set_up, path, devices, checkpoint=None, run="ensembles"):
    script = (
        f"import jax, numpy; {set_up}; import test_devices; assert jax.device_count() > 1;"
        f"numpy.savez({str(path)!r}, **test_devices.{run}({checkpoint!r}))"
    )
    return start_python("-c", script, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES=str(devices))


@pytest.fixture(scope="module")
def expected():
    return ensembles()


def assert_identical(path, expected):
    with np.load(path) as found:
        for name, values in expected.items():
            np.testing.assert_array_equal(found[name], values)


@pytest.mark.quick
def test_three_devices_give_the_same_ensemble_under_the_callers_own_mesh(tmp_path, expected):
    mesh = "jax.set_mesh(jax.make_mesh((2,), ('own',)))"
    finish(in_another_python(mesh, tmp_path / "result.npz", devices=3))
    assert_identical(tmp_path / "result.npz", expected)


@pytest.mark.slow
def test_three_devices_give_the_same_lists_of_particles(tmp_path):
    finish(in_another_python("pass", tmp_path / "result.npz", devices=3, run="colonies"))
    assert_identical(tmp_path / "result.npz", colonies())


def joining():
    """Code that joins two processes over loopback, with %d for the rank."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    return (
        f"jax.distributed.initialize({address!r}, 2, %d, coordinator_bind_address={address!r}, "
        "shutdown_timeout_seconds=5)"
    )


@pytest.mark.slow
def test_slow_writing_loses_nothing_after_a_distributed_run(tmp_path):
    scenario = """
        lattice = {size = [1.0], intervals = [10]}
        tensor.value = 0.1
        chain.duration = 1
        walk = {particles = 1000, replicates = 6, keep = "moments"}
    """
    (tmp_path / "s.toml").write_text(scenario)
    script = (
        f"import jax, sys, time; {joining()}; jax.distributed.initialize = lambda: None;"
        "from jaxwalk import Ensemble as E, _cli; save = E.save;"
        "E.save = lambda *a, **k: (time.sleep(12), save(*a, **k));"
        "sys.exit(_cli.main('run s.toml -o out --distributed'.split()))"
    )
    processes = [start_python("-c", script % rank, cwd=tmp_path) for rank in range(2)]
    try:
        for process in processes:
            finish(process)
    finally:
        for process in processes:
            process.kill()
    assert jw.load(tmp_path / "out/ensemble.nc").replicates == 6


@pytest.mark.slow
def test_two_processes_give_the_same_ensemble(tmp_path, expected):
    join = joining()
    paths, shared = [tmp_path / f"{rank}.npz" for rank in range(2)], str(tmp_path / "checkpoint")
    processes = [in_another_python(join % rank, path, 2, shared) for rank, path in enumerate(paths)]
    try:
        for process, path in zip(processes, paths, strict=True):
            finish(process)
            assert_identical(path, expected)
    finally:
        for process in processes:
            process.kill()
