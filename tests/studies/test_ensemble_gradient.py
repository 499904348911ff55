import jax
import numpy as np
import pytest
from helpers import KEY, line, z_limit

import jaxwalk as jw

LINE = line(2)


def cubic(key, x, offset=0.0):
    """Its mean is x**3 + offset, and it needs x >= 0."""
    if x < 0:
        raise ValueError("negative")
    normal = np.random.default_rng(np.asarray(jax.random.key_data(key))).normal(size=(2, 2500))
    return x**3 + offset + x * normal[0] + 100 * normal[1]


def test_pairs_cancel_their_shared_noise(tmp_path):
    found = jw.ensemble_gradient(cubic, {"x": 1.0, "offset": 5.0}, key=KEY, step={"x": 0.05})
    assert found.standard_errors["x"] == pytest.approx(1 / 50, rel=0.06)
    assert abs(found.gradient["x"] - 3) < z_limit(1) / 50
    assert found.bias["x"] == pytest.approx(0.05**2)
    found.save(tmp_path / "gradient.nc")
    loaded = jw.load(tmp_path / "gradient.nc")
    assert repr(loaded) == repr(found)
    assert list(loaded.gradient) == ["x"]


@pytest.mark.parametrize(("step", "bias"), [(0.3, "0.09"), (0.8, "0.64")])
def test_a_bias_is_warned_of_even_where_twice_the_step_is_out_of_range(step, bias):
    with pytest.warns(UserWarning, match=f"biases its derivative by about {bias},"):
        jw.ensemble_gradient(cubic, {"x": 1.0}, key=KEY, step={"x": step})


def test_bad_requests():
    options = {"at": {"x": 1.0}, "key": KEY, "step": {"x": 1e-6}}
    with pytest.warns(UserWarning, match="Only 0 of 2,500 replicates changed"):
        jw.ensemble_gradient(lambda key, x: cubic(key, x) > 0, **options)
    with pytest.raises(ValueError, match="each of several replicates"):
        jw.ensemble_gradient(lambda key, x: cubic(key, x).mean(), **options)
    with pytest.raises(ValueError, match="NaN or infinite at x=1"):
        jw.ensemble_gradient(lambda key, x: cubic(key, x) * np.nan, **options)
    with pytest.raises(ValueError, match="Each name in step"):
        jw.ensemble_gradient(cubic, **options | {"step": {"y": 0.1}})


@pytest.mark.slow
@pytest.mark.optimised
def test_walks_have_the_slopes_of_kendall_and_of_predict_moments():
    chain, start = jw.discretize(LINE, 0.01, duration=1.0), {"A": jw.initial.point(LINE, (0.5,))}

    def colony(birth, death):
        reactions = [jw.Reaction("A -> 2 A", birth), jw.Reaction("A ->", death)]
        return jw.react({"A": chain}, reactions, steps=100)

    def size(densities):
        return LINE.mass(densities["A"])

    def statistic(key, **rates):
        options = {"particles": 1, "replicates": 20_000, "observe": size}
        sizes = np.asarray(jw.walk(colony(**rates), start, key=key, **options).observed[:, 0])
        return np.stack([sizes == 0, sizes**2], axis=1)

    def expected(birth, death):
        growth = np.exp(birth - death)
        moments = jw.predict_moments(colony(birth, death), start, size, particles=1)
        extinct = death * (growth - 1) / (birth * growth - death)
        return np.array([extinct, moments.mean[0] ** 2 + moments.std[0] ** 2])

    at, step = {"birth": 1.0, "death": 0.7}, {"birth": 0.05, "death": 0.05}
    found = jw.ensemble_gradient(statistic, at, key=KEY, step=step)
    for name, value in at.items():
        above, below = (expected(**at | {name: value + by}) for by in (0.01, -0.01))
        exact, error = (above - below) / 0.02, found.standard_errors[name]
        assert (abs(found.gradient[name] - exact) < z_limit(4) * error).all()
        assert (error < 0.1 * abs(exact)).all()
