"""What must hold on devices that are not here, from mocks and from their form of the loops."""

import tracemalloc
import types

import jax
import numpy as np
import pytest
from helpers import KEY, figure_chain, random_tensors, slow, small_chain, square

import jaxwalk as jw
from jaxwalk._ensembles import batches, placement, tally
from jaxwalk._ensembles.devices import Devices
from jaxwalk._support import memory
from jaxwalk._support.platforms import assuming
from jaxwalk._walking.costs import stepping_cost
from jaxwalk._walking.stride import Plan


def growth():
    reactions = [jw.Reaction("A -> 2 A", 2.0), jw.Reaction("2 A -> A", 1.0)]
    return jw.react({"A": small_chain(source=1.0, steps=141)}, reactions, steps=141)


def rough():
    field = random_tensors(0, (5, 5), 2, 10)
    return jw.discretize(square(4), field, duration=1.0, steps=141, boundary={"x": "periodic"})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: small_chain(steps=141, boundary="absorbing"), {}),
        (lambda: small_chain(steps=141), {"method": "leap", "stride": 4}),
        (rough, {"rounding": "random"}),
        (growth, {}),
        (growth, {"method": "leap", "particles": 5, "rounding": "random"}),
    ],
)
def test_an_accelerators_form_gives_the_cpus_counts(make, options):
    model = make()
    start = {"A": 1.0} if isinstance(model, jw.System) else 1.0
    options = {"particles": 10**5, "key": KEY, "replicates": 3, **options}
    on_cpu = jw.walk(model, start, **options)
    with assuming("gpu"):
        unrolled = jw.walk(model, start, **options)
    assert jax.tree.all(jax.tree.map(np.array_equal, on_cpu, unrolled))


@pytest.mark.parametrize("method", ["step", slow("leap")])
def test_an_accelerators_form_gives_the_cpus_density(method):
    chain = small_chain(steps=1301)
    start = jw.initial.box(chain.lattice)
    with assuming("gpu"):
        in_runs = jw.solve(chain, start, method=method).density
    np.testing.assert_allclose(in_runs, jw.solve(chain, start, method=method).density, atol=1e-6)


def test_with_moments_what_is_fetched_does_not_grow_with_the_replicates(monkeypatch):
    fetched = []
    for module in (batches, tally):
        monkeypatch.setattr(module, "fetch", lambda a: (fetched.append(a.nbytes), np.asarray(a))[1])

    def traffic(replicates):
        fetched.clear()
        options = {"particles": 10**5, "key": KEY, "keep": "moments", "batch_size": 4}
        jw.walk(small_chain(), 1.0, replicates=replicates, **options)
        return sum(fetched)

    assert traffic(8) == traffic(80) > 0


def mock_gpu(gigabytes):
    stats = {"bytes_limit": int(gigabytes * 1e9)}
    gpu = types.SimpleNamespace(platform="gpu", process_index=0, memory_stats=lambda: stats)
    return Devices((gpu,))


def test_a_batch_fits_the_device_and_the_host(monkeypatch):
    load = placement.ReplicateNeeds(Plan(1e5), 9000, 2000, 10**6, 10**6, 10**6)
    assert placement.place(load, 10**5, None, mock_gpu(1)).width * 2e6 <= 0.25e9
    monkeypatch.setattr(placement, "host_memory", lambda: 10**9)
    assert placement.place(load, 10**5, None, mock_gpu(80)).width * 1e6 <= 0.125e9


@pytest.mark.parametrize("replicates", [1, 7000])
def test_an_accelerator_returns_to_python_about_every_second(replicates):
    """At 5 microseconds a launch, ten launches a step, and a T4's bandwidth."""
    chain = figure_chain() if replicates > 1 else small_chain()
    cells = chain.lattice.num_sites
    load = placement.ReplicateNeeds(
        Plan(stepping_cost((chain,))), cells, 10**7, 100 * cells, cells, cells
    )
    placed = placement.place(load, replicates, None, mock_gpu(40))
    assert 0.05 < placed.leg * (5e-5 + placed.width * cells * 70 / 320e9) < 1


@pytest.mark.parametrize(
    ("listing", "folder", "name"),
    [
        ("0::/slurm/job_7/step_0", "", "memory.max"),
        ("4:memory:/slurm/job_7/step_0", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_is_found_above_the_processs_own_group(listing, folder, name, tmp_path):
    job = tmp_path / "sys/fs/cgroup" / folder / "slurm/job_7"
    for path, text in [
        (tmp_path / "proc/self/cgroup", listing),
        (job / "step_0" / name, "max\n"),
        (job / name, "2000000000\n"),
    ]:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert list(memory.cgroup_limits(tmp_path)) == [2 * 10**9]


@pytest.mark.slow
def test_what_the_guard_admits_can_be_finished_and_saved(tmp_path, monkeypatch):
    """NumPy's own allocations, beside the counts: none may be a copy of them."""
    monkeypatch.setattr("jaxwalk._results.ensemble._BLOCK", 2**17)
    ensemble = jw.walk(
        small_chain(intervals=40, duration=1e-5), 1.0, particles=10**6, key=KEY, replicates=2500
    )
    # The first save imports xarray, which is not what we weigh.
    jw.walk(small_chain(), 1.0, particles=10**5, key=KEY).save(tmp_path / "first.nc")
    tracemalloc.start()
    assert ensemble.quantile(0.9).min() > 0
    ensemble.save(tmp_path / "all.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * ensemble.counts.nbytes


def test_our_matrix_products_ask_for_full_precision():
    def peak(angle):
        tensor = jw.rotated_tensor(0.1, 0.02, angle * np.ones((5, 5)))
        chain = jw.discretize(square(4), tensor, duration=0.1, steps=9, max_anisotropy=5)
        return jw.solve(chain, jw.initial.box(square(4))).density.max()

    program = jax.jit(jax.grad(peak)).trace(0.3).lower().as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
