import gc
import importlib
import os
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

from jaxwalk._cli import main

matplotlib.use("Agg")
# Tracing makes many small objects, and frequent collections would walk all of JAX's caches.
gc.set_threshold(100_000)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--fast-compile",
        action="store_true",
        help="compile quickly, into slow code: for the tests that are not marked optimised",
    )


def pytest_configure(config):
    """Most of a test's time is compilation, so all modules and workers share what they compile."""
    if config.getoption("fast_compile"):
        # In the environment, for the processes that tests start; and before any computation.
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        jax.config.update("jax_disable_most_optimizations", True)
        if jax.__version_info__ < (0, 11):
            os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # A worker may read an entry that another is still writing. It then compiles for itself.
        config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation")


@pytest.fixture
def float64(request, monkeypatch):
    # JAX keeps a NumPy array in the precision of its first trace, and float32 tests share these.
    for name, value in vars(request.module).items():
        if isinstance(value, np.ndarray):
            monkeypatch.setattr(request.module, name, value.copy())
    with importlib.import_module("helpers").precision(True):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    importlib.import_module("matplotlib.pyplot").close("all")


@pytest.fixture(autouse=True, scope="module")
def free_compiled_code():
    """Each compiled kernel holds memory maps, and a process may have only so many."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def command(tmp_path, capsys):
    """Runs `jaxwalk NAME` on a scenario's text, and gives its status and all that it printed."""

    def call(name, scenario, *flags):
        (tmp_path / "s.toml").write_bytes(
            scenario.encode() if isinstance(scenario, str) else scenario
        )
        output = ["-o", str(tmp_path / "out")] if name == "run" else []
        status = main([name, str(tmp_path / "s.toml"), *output, *flags])
        return status, "".join(capsys.readouterr())

    return call


@pytest.fixture
def compilations():
    """A function that counts what XLA has compiled since the test began."""
    start = len(_COMPILED)
    return lambda: len(_COMPILED) - start


_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: event.endswith("backend_compile_duration") and _COMPILED.append(event)
)
