"""Calls that are suspect warn, and those that are wrong name the fix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, TENSOR, line, square

import jaxwalk as jw

LATTICE = square(8)
START = jw.initial.box(LATTICE)
DISC = np.linalg.norm(np.indices((9, 9)) - 4, axis=0) < 3.5
FILLED = np.ma.array(np.where(DISC, 1.0, 9.97e36), mask=~DISC)


def chain(tensor=0.1, **options):
    return jw.discretize(LATTICE, tensor, **{"duration": 1.0, "steps": 40, **options})


def walk(chain, start=START, **options):
    return jw.walk(chain, start, **{"particles": 10_000, "key": KEY, **options})


SUSPECT = {
    "given the position.*constant in time": lambda: jw.discretize(
        line(4), 1.0, duration=1, boundary=jw.Fixed(lambda t: jnp.sin(t))
    ),
    "radians": lambda: jw.rotated_tensor(1, 0.5, 45),
    "in degrees": lambda: jw.rotated_tensor(1, 0.5, np.linspace(0, 179.9, 7)),
    "without quotes": lambda: chain(monotone="false"),
    "swapped": lambda: jw.Lattice("rectangular", (40, 40), (2.0, 1.0)),
    "mostly outside": lambda: jw.initial.box(LATTICE, (0.5, 0.5), (6, 6)),
    "one interval wide": lambda: jw.discretize(
        jw.Lattice("rectangular", (1, 0.1), (10, 1)), 1.0, duration=1, boundary="absorbing"
    ),
    "still reflects": lambda: chain(mask=DISC, boundary="absorbing"),
    "40 steps.*rounded to 0": lambda: jw.solve(chain(), START, times=[0.01]),
    "like the one before": lambda: jw.solve(chain(), START, times=[0.5, 0.51]),
    "like a walk's counts": lambda: jw.solve(chain(), walk(chain()).counts[0, 0]),
    "spread": lambda: walk(chain(), jw.initial.gaussian(LATTICE, (0.5, 0.5), 0.07), particles=120),
    "by times is zero": lambda: jax.grad(lambda t: jw.solve(chain(), START, times=t).density.max())(
        0.5
    ),
    "initial.gaussian": lambda: jax.grad(lambda at: jw.initial.point(LATTICE, at).max())(
        jnp.ones(2)
    ),
    "through walk": lambda: jax.grad(lambda u: walk(chain(), u).mean.max())(START),
}


@pytest.mark.parametrize("message", SUSPECT)
def test_a_suspect_call_warns_at_the_users_line(message):
    with pytest.warns(UserWarning, match=message) as caught:
        SUSPECT[message]()
    assert caught[0].filename == __file__


WRONG = {
    "swapped": lambda: jw.Lattice("rectangular", (40, 40), (1.0, 0.8)),
    "positions in the lattice": lambda: jw.initial.box(LATTICE, (3, 3), (6, 6)),
    "one argument": lambda: chain(lambda x, y: x + y),
    "mask must be an array.*lattice.points": lambda: chain(mask=lambda p: p[0] > 0),
    "start must be an array.*lattice.points": lambda: jw.solve(chain(), lambda p: p[0]),
    "masked": lambda: jw.solve(chain(), FILLED),
    "NaN": lambda: chain(FILLED),
    "give Lattice one length": lambda: jw.discretize(
        jw.Lattice("rectangular", (1, 1), (50, 1)), 1.0, duration=1
    ),
    "full precision": lambda: chain([[1, 0.5], [0.501, 1]]),
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_call_names_the_fix(message):
    with pytest.raises(ValueError, match=message):
        WRONG[message]()


def test_masked_entries_outside_the_mask_are_ignored():
    solution = jw.solve(chain(0.1 * FILLED, mask=DISC), FILLED)
    np.testing.assert_allclose(solution.density[0], DISC, atol=1e-6)


def test_a_run_time_error_ends_with_its_own_sentence():
    with pytest.raises(Exception, match="with positive eigenvalues") as caught:
        jax.jit(lambda d: chain(d).transitions.moving)(-TENSOR).block_until_ready()
    assert "not positive definite" in str(caught.value).strip().splitlines()[-1]


@pytest.mark.parametrize("scheme", ["finite-volume", "selling"])
def test_a_bad_proposal_can_give_nan_instead(scheme):
    def peak(tensor):
        return jw.solve(chain(tensor, scheme=scheme, invalid="nan"), START).density.max()

    compiled = jax.jit(peak)
    assert "callback" not in compiled.lower(TENSOR).as_text()
    assert compiled(TENSOR) == pytest.approx(
        float(jw.solve(chain(TENSOR, scheme=scheme), START).density.max())
    )
    for bad in (-TENSOR, 100 * TENSOR, np.nan * TENSOR, jw.rotated_tensor(0.1, 1e-9, 0.3)):
        assert np.isnan(compiled(np.asarray(bad)))
        assert np.isnan(peak(bad))
    assert np.isnan(walk(chain(-TENSOR, scheme=scheme, invalid="nan")).mean).all()


@pytest.mark.slow
def test_statistics_stay_finite_in_tiny_units():
    lattice = jw.Lattice("rectangular", (1e-7,) * 3, (4, 4, 4))
    tiny = jw.discretize(lattice, 1e-15, duration=1.0, steps=20)
    start, options = jw.initial.point(lattice, (5e-8,) * 3), {"particles": 1000, "replicates": 8}
    variance = walk(tiny, start, **options).variance
    assert 1e38 < variance.max() < np.inf
    np.testing.assert_allclose(
        walk(tiny, start, keep="moments", **options).variance, variance, rtol=1e-5
    )
    assert 1e38 < jw.predict_noise(tiny, start, **options).mse < np.inf
    assert 1e38 < jw.compare(tiny, start, key=KEY, **options).mse < np.inf


@pytest.mark.parametrize(
    ("argument", "advice"),
    [("tensor", "motility="), ("drift", "potential="), ("decay", "Reaction")],
)
def test_a_function_of_the_densities_is_sent_to_react(argument, advice):
    with pytest.raises(ValueError, match=advice):
        chain(**{argument: lambda u, t: u["A"]})


def test_too_few_steps_under_jit_end_with_the_count():
    needed = chain(10 * TENSOR, steps=None).steps
    with pytest.raises(Exception, match="too few") as error:
        jax.block_until_ready(jax.jit(chain)(10 * TENSOR))
    assert f"steps={needed} or more" in str(error.value).strip().splitlines()[-1]


@pytest.mark.slow
def test_a_traced_discretize_runs_in_shard_map_and_without_rank_promotion():
    def peak(factor):
        options = {"mask": DISC, "scale": factor * (1.0 + DISC), "decay": lambda p: factor * p[0]}
        known = chain(0.01, **options)
        traced = chain(factor * TENSOR, mask=DISC, max_anisotropy=3)
        return jw.solve(known, 1.0).density.max() + traced.transitions.moving.max()

    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "i"), jax.sharding.PartitionSpec("i")
    sharded = jax.shard_map(lambda f: peak(f[0])[None], mesh=mesh, in_specs=split, out_specs=split)
    with jax.numpy_rank_promotion("raise"):
        np.testing.assert_allclose(jax.jit(sharded)(jnp.ones(1)), peak(1.0), rtol=1e-5)
