import jax
import numpy as np
import pytest
from helpers import KEY, random_tensors, slow, square
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import jaxwalk as jw

LATTICE = square(49)
START = jw.initial.box(LATTICE, (0.4, 0.4), (0.6, 0.6))
TIMES = [0.1, 0.2, 0.4]


def one_walk(tensor, lattice=LATTICE, start=START, **options):
    chain = jw.discretize(lattice, tensor, duration=0.4, **options)
    return jw.walk(chain, start, particles=2_000_000, key=KEY, times=TIMES)


def miss(fit, tensor):
    return np.linalg.norm(fit.tensor - tensor) / np.linalg.norm(tensor)


@pytest.mark.parametrize(
    ("ratio", "angle"), [(1, 0), (3, 2.0), slow(10, 0.8), slow(10, 1.0), slow(10, 2.6)]
)
def test_one_walk_gives_the_tensor_within_one_percent(ratio, angle):
    tensor = jw.rotated_tensor(0.05, 0.05 / ratio, angle)
    lattice = jw.lattice_for(tensor, (1, 1), sites=2500) if angle == 1.0 else LATTICE
    scheme = "selling" if angle in (0.8, 2.6) else "auto"
    start = jw.initial.box(lattice, (0.4, 0.4), (0.6, 0.6))
    data = one_walk(tensor, lattice, start, scheme=scheme)
    fit = jw.fit_tensor(lattice, start, data)
    assert fit.converged
    assert miss(fit, tensor) < 0.01
    np.testing.assert_allclose(np.linalg.eigvalsh(fit.tensor), [0.05 / ratio, 0.05], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("guess", [1e-4, 50.0, jw.rotated_tensor(0.3, 0.003, 2.4)])
def test_a_far_or_inadmissible_guess_is_no_obstacle(guess):
    tensor = jw.rotated_tensor(0.05, 0.02, 0.7)
    data = one_walk(tensor)
    assert (
        miss(jw.fit_tensor(LATTICE, START, data.mean, times=data.times, guess=guess), tensor) < 0.01
    )


@pytest.mark.slow
def test_missing_observations_in_any_order_and_units():
    tensor = jw.rotated_tensor(0.05, 0.02, 0.7)
    data = one_walk(tensor)
    observed = np.where(np.random.default_rng(0).random(data.mean.shape) < 0.5, np.nan, data.mean)
    observed[0], observed[1, :25] = np.nan, np.nan
    tiny = jw.Lattice("rectangular", (1e-5, 1e-5), (49, 49))
    fit = jw.fit_tensor(tiny, 1e12 * START, 1e12 * observed[::-1], times=data.times[::-1])
    assert miss(fit, 1e-10 * tensor) < 0.01
    assert (abs(fit.tensor - 1e-10 * tensor) < 5 * fit.standard_error).all()


def test_exact_data_give_the_exact_tensor_though_it_is_not_admissible():
    tensor = jw.rotated_tensor(0.05, 0.005, 0.8)
    chain = jw.discretize(LATTICE, tensor, duration=0.4, steps=200, monotone=False)
    data = jw.solve(chain, START, times=TIMES)
    assert (
        miss(jw.fit_tensor(LATTICE, START, data.density, times=data.times, steps=200), tensor)
        < 1e-5
    )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("measurement_noise", [0.0, 0.03])
def test_standard_errors_match_the_spread_of_many_fits(measurement_noise):
    """The snapshots are so close that treating them as independent would halve the errors."""
    tensor, times = jw.rotated_tensor(0.05, 0.02, 0.7), np.linspace(0.24, 0.3, 8)
    lattice, count = square(19), 200
    start = jw.initial.box(lattice, (0.4, 0.4), (0.6, 0.6))
    chain = jw.discretize(lattice, tensor, duration=0.3, steps=35)
    data = jw.walk(chain, start, particles=40_000, replicates=count, key=KEY, times=times)
    observed = data.density + measurement_noise * jax.random.normal(
        jax.random.key(1), data.counts.shape
    )
    fits = [jw.fit_tensor(lattice, start, each, times=data.times, steps=35) for each in observed]
    scores = np.array([(fit.tensor - tensor) / fit.standard_error for fit in fits])
    # Four standard errors of a standard deviation, and of a mean.
    assert abs(scores.std(axis=0) - 1).max() < 4 / np.sqrt(2 * count)
    assert abs(scores.mean(axis=0)).max() < 4 / np.sqrt(count)
    covered = np.mean(
        [(low <= tensor) & (tensor <= high) for low, high in (f.interval() for f in fits)]
    )
    assert 0.90 <= covered <= 0.99


@pytest.mark.parametrize("case", ["uniform", "noisy uniform", slow("mixed"), "stripe"])
def test_data_that_cannot_identify_the_tensor(case):
    start = {"mixed": START, "stripe": jw.initial.box(LATTICE, (0.4, 0), (0.6, 1))}.get(
        case, np.ones((50, 50))
    )
    observed = np.full((3, 50, 50), LATTICE.mass(start))
    if case in ("noisy uniform", "stripe"):
        observed = one_walk(0.05, start=start).mean
    with pytest.raises(jw.FitError, match="cannot identify"):
        jw.fit_tensor(LATTICE, start, observed, times=TIMES)
    fit = jw.fit_tensor(LATTICE, start, observed, times=TIMES, throw=False)
    assert not fit.converged
    assert np.isinf(fit.standard_error).all()


@pytest.mark.slow
def test_a_coarse_masked_hexagonal_run_from_an_inadmissible_guess():
    lattice = jw.Lattice("flat-top", (1, 1), (16, 8))
    tensor = jw.rotated_tensor(0.08, 0.02, 1.3)
    mask = np.linalg.norm(lattice.points - 0.5, axis=-1) < 0.45
    start = jw.initial.point(lattice, (0.5, 0.5))
    chain = jw.discretize(lattice, tensor, duration=0.5, mask=mask)
    data = jw.solve(chain, start, times=[0.2, 0.5])
    for guess in (None, np.diag([0.02, 0.1])):
        fit = jw.fit_tensor(
            lattice,
            start,
            data.density,
            times=data.times,
            steps=chain.steps,
            mask=mask,
            guess=guess,
        )
        assert miss(fit, tensor) < 1e-4


@pytest.mark.slow
def test_a_tensor_in_3d():
    lattice, tensor = square(12, ndim=3), 0.03 * random_tensors(0, (), 3, 4)
    start = jw.initial.gaussian(lattice, (0.5, 0.5, 0.5), 0.1)
    data = one_walk(tensor, lattice, start, steps=16)
    assert miss(jw.fit_tensor(lattice, start, data.mean, times=data.times, steps=16), tensor) < 0.01


def test_failure_to_converge_and_bad_data():
    data = one_walk(0.05).mean
    with pytest.raises(jw.FitError, match="did not converge"):
        jw.fit_tensor(LATTICE, START, data, times=TIMES, guess=1e-3, max_iterations=2)
    for observed, times, message in [
        (data[0], TIMES, "one density for each time"),
        (data * np.nan, TIMES, "no observation"),
        (data + np.inf, TIMES, "infinite"),
        (data, [-1, 1, 2], "from zero on"),
    ]:
        with pytest.raises(ValueError, match=message):
            jw.fit_tensor(LATTICE, START, observed, times=times)


@pytest.mark.optimised
@pytest.mark.slow
def test_intervals_cover_data_from_a_far_finer_step_on_a_coarse_lattice():
    lattice, tensor, count = square(24), jw.rotated_tensor(0.02, 0.01, 0.5), 400
    start = jw.initial.gaussian(lattice, (0.5, 0.5), 0.06)
    chain = jw.discretize(lattice, tensor, duration=0.3, steps=30_000)
    third = np.linalg.matrix_power(chain.matrix().toarray(), 10_000)
    rest = third @ third
    random, volumes = np.random.default_rng(0), np.asarray(lattice.volumes, float)
    counts, fits = np.rint(3e6 * start * volumes).astype(int).ravel(), []
    start = counts.reshape(25, 25) / volumes
    for _ in range(count):
        early = random.multinomial(counts, third).sum(axis=0)
        late = random.multinomial(early, rest).sum(axis=0)
        observed = np.reshape([early, late], (2, 25, 25)) / volumes
        fits.append(jw.fit_tensor(lattice, start, observed, times=[0.1, 0.3]))
    covered = [(low <= tensor) & (tensor <= high) for low, high in (f.interval() for f in fits)]
    assert 0.92 <= np.mean(covered, axis=0)[np.triu_indices(2)].mean() <= 0.98


def test_without_steps_the_data_are_continuous_in_time():
    tensor, times = jw.rotated_tensor(0.005, 0.003, 0.5), np.array(TIMES)
    chain = jw.discretize(LATTICE, tensor, duration=0.4)
    generator = (chain.matrix() - sparse.eye_array(2500)).T / chain.time_step
    masses = np.ravel(START * LATTICE.volumes)
    exact = np.stack([expm_multiply(t * generator, masses) for t in times]).reshape(3, 50, 50)
    hidden = np.broadcast_to(np.indices((50, 50))[0] % 3 == 0, exact.shape)
    observed = np.ma.array(np.where(hidden, 9.97e36, exact / LATTICE.volumes), mask=hidden)
    assert miss(jw.fit_tensor(LATTICE, START, observed, times=times), tensor) < 2e-5
    stepped = jw.solve(chain, START, times=TIMES)
    assert miss(jw.fit_tensor(LATTICE, START, stepped), tensor) < 2e-5
    assert miss(jw.fit_tensor(LATTICE, START, stepped.density, times=stepped.times), tensor) > 1e-3


def test_counts_are_not_taken_for_densities_in_silence():
    with pytest.warns(UserWarning, match="counts"):
        jw.fit_tensor(LATTICE, START, one_walk(0.05).counts[0], times=TIMES, throw=False)


def test_a_tensor_just_past_the_limit_of_its_steps_keeps_them():
    """Noise puts half of the fits there, for data from a chain with the default steps."""
    tensor = jw.rotated_tensor(0.05, 0.02, 0.7)
    steps = jw.discretize(LATTICE, tensor, duration=0.4).steps - 1
    chain = jw.discretize(LATTICE, tensor, duration=0.4, steps=steps, monotone=False)
    data = jw.solve(chain, START, times=[0.4] * 3)
    assert miss(jw.fit_tensor(LATTICE, START, data), tensor) < 5e-6


def test_a_fit_on_a_line_needs_no_guess():
    lattice = square(40, ndim=1)
    start = jw.initial.box(lattice)
    data = jw.solve(jw.discretize(lattice, 0.05, duration=0.4), start, times=[0.1, 0.4])
    assert jw.fit_tensor(lattice, start, data).tensor[0, 0] == pytest.approx(0.05, rel=1e-4)
