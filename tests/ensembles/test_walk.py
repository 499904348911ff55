import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, TENSOR, finish, small_chain, square, start_python

import jaxwalk as jw
from jaxwalk._ensembles.placement import accelerator_width

CHAIN = small_chain(intervals=16, duration=1.0)
START = jw.initial.box(CHAIN.lattice)
TWO_SITES = np.zeros(START.shape)
TWO_SITES[3, 2:4] = 1


def walk(chain=CHAIN, start=START, **options):
    return jw.walk(chain, start, **{"particles": 50_000, "key": KEY, "replicates": 5, **options})


@pytest.mark.parametrize("particles", [1, 2**24 + 1, 2 * 10**9, 2**31 - 1])
def test_particles_are_conserved_exactly(particles):
    ensemble = walk(
        start=jw.initial.point(CHAIN.lattice, (0, 0)), particles=particles, times=[0, 0.1, 1]
    )
    assert (ensemble.counts.dtype, ensemble.counts.min(), ensemble.particles) == (
        jnp.int32,
        0,
        particles,
    )
    assert (np.asarray(ensemble.counts, np.int64).sum(axis=(2, 3)) == particles).all()
    np.testing.assert_allclose(CHAIN.lattice.mass(ensemble.density), 1, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_replicate_depends_on_the_key_and_its_index_alone():
    counts = walk(replicates=37).counts
    assert (counts[0] != counts[1]).any()
    assert (walk(replicates=1).counts == counts[:1]).all()
    # The widest is how an accelerator runs.
    for batch_size in (1, 3, 37):
        assert (walk(replicates=37, batch_size=batch_size).counts == counts).all()
    assert (walk(times=[1.0, 0.2]).counts[:, :1] == counts[:5]).all()
    assert (walk(times=CHAIN.times).counts[:, -1:] == counts[:5]).all()
    assert (walk(key=jax.random.PRNGKey(0)).counts == counts[:5]).all()
    assert (walk(key=jax.random.key(0, impl="rbg")).counts != counts[:5]).any()


@pytest.mark.quick
def test_the_same_counts_inside_jit_and_vmap():
    times, keys = jnp.array([0.5, 0.1]), jax.random.split(KEY, 2)
    counts = walk(key=keys[1], times=times).counts
    assert (jax.jit(lambda: walk(key=keys[1], times=times))().counts == counts).all()
    traced = jax.jit(lambda c, u, n, k, t: walk(c, u, particles=n, key=k, times=t))
    assert (traced(CHAIN, START, 50_000, keys[1], times).counts == counts).all()
    batch = jax.vmap(lambda key: walk(key=key, times=times))(keys)
    assert (batch.counts[1] == counts).all()
    np.testing.assert_allclose(batch.mean[1], batch.density[1].mean(axis=0), rtol=1e-5)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_same_counts_when_xla_splits_the_loops():
    lattice = square(330)
    field = jw.rotated_tensor(1.0, 0.2, 3 * lattice.points[..., 0])
    chain, start = jw.discretize(lattice, field, duration=1e-4), np.ones(lattice.shape)
    alone, among = (walk(chain, start, particles=10**8, replicates=n).counts for n in (1, 2))
    assert (alone[0] == among[0]).all()


@pytest.mark.quick
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("keep", ["counts", "moments"])
def test_the_walk_lowers_for_accelerators_without_the_host(platform, keep):
    run = jax.jit(lambda key: walk(key=key, replicates=64, batch_size=64, keep=keep).mean)
    module = jax.export.export(run, platforms=[platform])(KEY).mlir_module()
    assert "stablehlo.while" in module
    assert not re.search("callback|infeed|outfeed", module)


def test_accelerator_batches_are_even_and_fit_in_memory():
    assert accelerator_width(1000, cells=9000, bytes_each=10**6, memory=16 * 10**9) == 1000
    assert accelerator_width(1001, cells=9000, bytes_each=10**6, memory=4 * 10**9) == 501
    assert accelerator_width(10, cells=10**8, bytes_each=10**10, memory=16 * 10**9) == 1


@pytest.mark.quick
def test_another_tensor_compiles_nothing(compilations):
    def run(tensor):
        chain = jw.discretize(CHAIN.lattice, tensor, duration=1.0, steps=CHAIN.steps)
        return walk(chain), jw.solve(chain, START)

    run(0.9 * TENSOR)
    before = compilations()
    run(TENSOR * [[0.9, -0.5], [-0.5, 0.8]])
    assert compilations() == before > 0


def test_the_program_does_not_grow_with_steps_replicates_or_times():
    def size(steps, replicates, times):
        chain = small_chain(intervals=16, duration=1.0, steps=steps)
        times = np.linspace(0, 1, times)
        run = jax.jit(
            lambda key: (
                walk(chain, key=key, replicates=replicates, times=times),
                jw.solve(chain, START, times=times),
            )
        )
        return run.lower(KEY).as_text().count("\n")

    assert size(100_000, 5000, 50) <= 1.05 * size(200, 100, 2)


@pytest.mark.parametrize("particles", [50_000, 2 * 10**9])
@pytest.mark.parametrize("jit", [False, True])
def test_moments_are_those_of_the_counts(particles, jit):
    options = {"particles": particles, "replicates": 11, "times": [0.5, 0.0, 0.1], "batch_size": 4}
    whole = walk(**options)
    moments = (jax.jit if jit else lambda f: f)(lambda: walk(keep="moments", **options))()
    exact = (
        np.asarray(whole.counts, float)
        * float(whole.particle_mass)
        / np.asarray(CHAIN.lattice.volumes)
    )
    assert moments.counts is None
    np.testing.assert_allclose(moments.absorbed, np.mean(np.asarray(whole.absorbed), 0), rtol=1e-5)
    for ensemble in (whole, moments):
        np.testing.assert_allclose(ensemble.mean, exact.mean(axis=0), rtol=1e-5)
        np.testing.assert_allclose(ensemble.variance, exact.var(axis=0), rtol=1e-4, atol=1e-25)
    np.testing.assert_allclose(
        whole.quantile([0.1, 0.5]), np.quantile(exact, [0.1, 0.5], axis=0), rtol=1e-5
    )
    with pytest.raises(ValueError, match="keep='counts'"):
        moments.quantile(0.5)


@pytest.mark.parametrize("keep", ["counts", "moments"])
def test_observe_keeps_a_summary_of_each_replicate(keep):
    observed = walk(observe=lambda u: {"row": u[3]}, times=[0.4, 0.2], keep=keep)
    assert observed.counts is None
    np.testing.assert_allclose(
        observed.observed["row"], walk(times=[0.4, 0.2]).density[:, :, 3], rtol=1e-6
    )


def test_float64_reaches_the_worker_threads(float64):
    chain = small_chain()
    ensemble = walk(chain, jw.initial.box(chain.lattice), observe=chain.lattice.mass)
    assert ensemble.observed.dtype == np.float64
    np.testing.assert_allclose(
        ensemble.observed, chain.lattice.mass(jw.initial.box(chain.lattice)), rtol=1e-13
    )


def test_rounding():
    chain, start = jw.discretize(square(2), 1.0, duration=0.1), np.ones((3, 3))
    with pytest.warns(UserWarning, match="8 particles into 10.*rounding='exact'"):
        halves_up = walk(chain, start, particles=8, times=[0])
    assert halves_up.counts[0, 0].tolist() == [[1, 1, 1], [1, 2, 1], [1, 1, 1]]
    assert chain.lattice.mass(halves_up.mean[0]) == pytest.approx(1)
    exact = walk(particles=1001, rounding="exact", times=[0]).counts[0, 0]
    assert exact.sum() == 1001
    assert abs(exact - 1001 * START * CHAIN.lattice.volumes / CHAIN.lattice.mass(START)).max() < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": START - 0.5}, "negative"),
        ({"start": START * np.nan}, "NaN"),
        ({"start": START * 0}, "empty"),
        ({"start": START[1:]}, "shape"),
        ({"particles": 3}, "every site rounds to none"),
        ({"particles": 2**31}, "2,147,483,647"),
        (
            {"particles": 2**31 - 1, "start": TWO_SITES},
            "counts hold",
        ),
        ({"replicates": 0}, "whole number"),
        ({"replicates": 10**9}, "keep='moments'.*observe="),
        ({"times": [2.0]}, "in the run"),
        ({"key": 0}, "jax.random.key"),
        ({"key": jax.random.split(KEY)}, "one JAX random key"),
        ({"keep": "moment"}, "Did you mean"),
        ({"devices": ["gpu"]}, "jax.devices"),
    ],
)
def test_bad_walks(options, message):
    with pytest.raises(ValueError, match=message):
        walk(**options)


def test_a_traced_start_is_checked_at_run_time():
    with pytest.raises(Exception, match="negative"):
        jax.jit(lambda start: walk(start=start).counts)(START - 0.5).block_until_ready()


def test_progress_shows_only_when_asked_or_watched(capsys):
    walk()
    assert capsys.readouterr().err == ""
    walk(progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_compare_is_the_mse_of_the_stored_walks():
    chain = small_chain(intervals=16, duration=2.0)
    errors = (
        walk(chain, times=chain.times[1:]).mean
        - jw.solve(chain, START, times=chain.times[1:]).density
    )
    result = jw.compare(chain, START, particles=50_000, key=KEY, replicates=5)
    assert chain.steps > 128
    np.testing.assert_allclose(result.by_step, (errors**2).mean(axis=(1, 2)), rtol=1e-3)
    assert result.mse == pytest.approx(float((errors**2).mean()), rel=1e-4)


@pytest.mark.slow
@pytest.mark.quick
def test_no_global_setting_is_touched():
    finish(
        start_python(
            "-c",
            """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jaxwalk as jw
lattice = jw.lattice_for(1.0, (1, 1), sites=50)
chain, start = jw.discretize(lattice, 1.0, duration=0.1), jw.initial.box(lattice)
jw.walk(chain, start, particles=1000, key=jax.random.key(0), replicates=2), jw.solve(chain, start)
assert before == ({name: jax.config.values[name] for name in before[0]}, dict(os.environ))
assert not {"matplotlib", "xarray", "nibabel"} & set(sys.modules)
""",
        )
    )
