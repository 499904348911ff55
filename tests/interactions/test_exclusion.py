"""Crowded walks against the exact laws of exclusion processes."""

import jax
import numpy as np
import pytest
from helpers import FALSE_ALARM, KEY, KINDS, TENSOR, line, z_limit
from scipy import stats

import jaxwalk as jw

pytestmark = [pytest.mark.optimised, pytest.mark.slow]


def ring(sites, duration, **options):
    """Sites have unit volume, and a particle hops each way at unit rate."""
    lattice = jw.Lattice("rectangular", (float(sites),), (sites,))
    return jw.discretize(lattice, 1.0, duration=duration, **{"boundary": "periodic", **options})


def walk(system, start, replicates, particle_mass=1.0, rounding="random", **options):
    options |= {"particle_mass": particle_mass, "rounding": rounding, "replicates": replicates}
    return jw.walk(system, start, key=KEY, **options)


def on_the_ring(counts):
    """The last site is the first again."""
    counts = np.array(counts)
    counts[..., 0] += counts[..., -1]
    return counts[..., :-1]


def assert_mean(samples, expected):
    """Of sites that hold one particle or none."""
    error = np.sqrt((expected * (1 - expected)).clip(5 / len(samples)) / len(samples))
    assert abs((samples.mean(axis=0) - expected) / error).max() < z_limit(expected.size)


@pytest.mark.parametrize("kind", KINDS)
def test_the_mean_of_one_species_diffuses_as_if_alone(kind):
    across = 10 if kind == "pointy-top" else 18  # about 700 sites of each kind
    lattice = jw.lattice_for(TENSOR, (1.0, 1.0), intervals=(across, None), kind=kind)
    chain, volumes = jw.discretize(lattice, TENSOR, duration=0.1), np.asarray(lattice.volumes)
    start = np.asarray(jw.initial.box(lattice, (0.35, 0.35), (0.65, 0.65)))
    system = jw.react({"A": chain}, capacity=1.0, steps=2 * chain.steps)
    counts = walk(system, {"A": start}, 8000, volumes.max(), "nearest")["A"].counts[:, 0]
    assert counts.max() == 1 and (counts.sum(axis=(1, 2)) == start.sum()).all()
    alone = jw.solve(jw.discretize(lattice, TENSOR, duration=0.1, steps=system.steps), start)
    assert_mean(np.asarray(counts), np.asarray(alone.density[0]) * volumes / volumes.max())


def test_a_drift_settles_to_fermis_profile():
    """A well on a ring, so that every site is whole."""
    energy = 2.5 * np.cos(2 * np.pi * np.arange(21) / 20)
    system = jw.react({"A": ring(20, 100.0, potential=energy)}, capacity=1.0, steps=2500)
    fermi = 1 / (1 + np.exp(energy))
    np.testing.assert_allclose(jw.solve(system, {"A": 0.5})["A"].density[0], fermi, atol=2e-3)
    counts = on_the_ring(walk(system, {"A": 0.5}, 1000)["A"].counts[:, 0])
    assert counts.max() == 1 and (counts.sum(axis=1) == 10).all()
    assert_mean(counts, fermi[:-1])


def test_the_current_on_a_ring_is_that_of_the_asymmetric_exclusion_process():
    sites, particles, speed = 12, 5, 2.0
    system = jw.react({"A": ring(sites, 20.0, drift=(speed,))}, capacity=1.0)
    times = np.linspace(0, 20, 401)
    counts = on_the_ring(walk(system, {"A": particles / sites}, 400, times=times)["A"].counts)
    # Between two times the particles move too little for their summed position to wrap around.
    shifts = (np.diff(counts @ np.arange(sites), axis=1) + sites // 2) % sites - sites // 2
    currents = shifts.sum(axis=1) / (sites * 20.0)
    exact = speed * particles * (sites - particles) / (sites * (sites - 1))
    assert currents.mean() == pytest.approx(exact, rel=0.02)


def test_a_fast_colony_grows_logistically_and_a_slow_one_lags():
    lattice, filled = jw.Lattice("rectangular", (24.0, 24.0), (24, 24)), []
    for diffusivity in (30.0, 0.01):
        chain = jw.discretize(
            lattice, diffusivity, duration=3.0, boundary="periodic", scheme="selling"
        )
        system = jw.react({"A": chain}, [jw.Reaction("A -> 2 A", 1.0)], capacity=1.0)
        counts = walk(system, {"A": 1 / 16}, 32)["A"].counts
        assert counts.max() == 1
        filled.append(counts.sum() / 32 / 24**2)
    logistic = 1 / (1 + 15 * np.exp(-3))
    assert filled[0] == pytest.approx(logistic, rel=0.04)
    assert filled[1] < 0.8 * logistic


def gillespie(state, hops, births, room, duration, runs):
    """Two species on a ring, for many runs side by side. `state` is by species and site."""
    random, sites = np.random.default_rng(0), state.shape[1]
    state, time = np.tile(state, (runs, 1, 1)), np.zeros(runs)
    while len(live := np.flatnonzero(time < duration)):
        vacancy = 1 - state[live].sum(axis=1, keepdims=True) / room
        tries = [state[live] * np.roll(vacancy, -way, axis=2) for way in (1, -1)]
        rates = [[each * np.c_[rate] for each in tries] for rate in (hops, births / 2)]
        rates = np.moveaxis(rates, 2, 0).reshape(len(live), -1).cumsum(axis=1)
        time[live] += random.exponential(size=len(live)) / rates[:, -1].clip(1e-30)
        event = (rates < random.random((len(live), 1)) * rates[:, -1:]).sum(axis=1)
        now = time[live] < duration
        born, way, species, site = np.unravel_index(event[now], (2, 2, 2, sites))
        state[live[now], species, site] -= 1 - born
        state[live[now], species, (site + 1 - 2 * way) % sites] += 1
    return state


@pytest.mark.parametrize("room", [1, 3])
def test_two_crowded_species_match_an_exact_simulation(room):
    first = room * np.array([[0, 1, 1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0, 0, 0]])
    slower = jw.discretize(ring(8, 1.5).lattice, 0.3, duration=1.5, boundary="periodic")
    system = jw.react(
        {"A": ring(8, 1.5), "B": slower}, [jw.Reaction("B -> 2 B", 1.0)], capacity=room
    )
    start = dict(zip("AB", np.pad(first, ((0, 0), (0, 1))) * 1.0, strict=True))
    result = walk(system, start, 6000, rounding="nearest")
    found = np.stack([on_the_ring(result[name].counts[:, 0]) for name in "AB"], axis=1)
    assert found.sum(axis=1).max() == room
    exact = gillespie(first, np.array([1, 0.3]), np.array([0, 1.0]), room, 1.5, 12_000)
    for summary in (
        lambda n: n.reshape(len(n), -1),
        lambda n: n[:, 0] * np.roll(n[:, 1], -1, axis=1),
    ):
        ours, theirs = summary(found), summary(exact)
        varies = theirs.std(axis=0) > 0.1
        test = stats.ttest_ind(ours[:, varies], theirs[:, varies], equal_var=False)
        assert test.pvalue.min() > FALSE_ALARM / varies.sum()


def test_reservoirs_and_sources_keep_to_the_room():
    walls = {"x-": jw.Fixed(0.9), "x+": jw.Fixed(0.2)}
    system = jw.react({"A": ring(6, 12.0, boundary=walls, source=0.1, decay=0.2)}, capacity=1.0)
    walked = walk(system, {}, 4000)["A"]
    assert walked.counts.max() == 1
    assert (walked.counts.sum(axis=2) == walked.born - walked.absorbed).all()
    expected = jw.solve(system, {})["A"].density[0] * system.lattice.volumes
    assert_mean(np.asarray(walked.counts[:, 0]), np.asarray(expected))


@pytest.mark.parametrize("room", [1, 40])
def test_predicted_moments_are_those_of_the_walks(room):
    """Simple exclusion; and with more room, births, a motility and a potential as well."""
    more = {
        "reactions": [jw.Reaction("A -> 2 A", 0.4)],
        "motility": {"A": lambda u, t: 0.5 + u["A"] / 40},
        "potential": {"A": lambda u, t: -u["A"] / 80},
    }
    system = jw.react({"A": ring(40, 3.0)}, capacity=room, **(more if room > 1 else {}))
    x, volumes = np.arange(41), system.lattice.volumes
    # A random start of fixed total errs by one over its places, so they must not be very few.
    start = {"A": room * 0.75 * (abs(x - 17.5) < 16)}
    weights = np.c_[abs(x - 17.5) < 2, (x > 31) & (x < 38)].T * volumes
    options = {"observe": lambda u: weights @ u["A"], "times": [0.5, 3.0], "rounding": "random"}
    seen = np.reshape(walk(system, start, 5000, **options).observed, (5000, 4))
    predicted = jw.predict_moments(system, start, particle_mass=1.0, **options)
    scales = np.ravel(predicted.std)
    assert (abs(seen.mean(axis=0) - np.ravel(predicted.mean)) < 0.1 * scales).all()
    gaps = np.cov(seen.T) - np.reshape(predicted.covariance, (4, 4))
    assert abs(gaps / np.outer(scales, scales)).max() < 0.15


def test_everything_at_once_in_a_masked_field_resumes_and_saves(tmp_path):
    lattice = jw.Lattice("rectangular", (5.0,) * 3, (5,) * 3)
    points = np.asarray(lattice.points)
    fibres, mask = np.cos(points[..., [1, 2, 0]] / 3), np.linalg.norm(points - 2.5, axis=-1) < 2.4
    tensor = 0.3 * np.eye(3) + fibres[..., None] * fibres[..., None, :]
    chain = jw.discretize(lattice, tensor, duration=0.3, mask=mask)

    def model(capacity):
        return jw.react(
            {"A": chain, "B": None},
            [jw.Reaction("A -> 2 A", 1.0), jw.Reaction("A -> B", 0.5)],
            motility={"A": lambda u, t: 0.5 + u["A"] / 1e4},
            potential={"A": lambda u, t: u["B"] / 1e3},
            capacity=capacity * (1 + (points[..., 0] > 2)),
            steps=60,
        )

    system, start = model(1e4), {"A": 9e3 * mask * (points[..., 1] < 3)}
    walk(system, start, 2, checkpoint=tmp_path / "run")
    whole = walk(system, start, 4, checkpoint=tmp_path / "run")
    assert (whole["A"].counts == walk(system, start, 4, batch_size=1)["A"].counts).all()
    np.testing.assert_allclose(whole["A"].mean, jw.solve(system, start)["A"].density, atol=150)
    with pytest.raises(ValueError, match=r"different settings: .*capacity"):
        walk(model(2e4), start, 4, checkpoint=tmp_path / "run")
    whole.save(tmp_path / "walks.nc")
    loaded = jw.load(tmp_path / "walks.nc")
    assert (loaded.occupants, loaded.motility, loaded.potential) == (("A", "B"), ("A",), ("A",))
    assert (loaded.capacity == system.capacity).all()


def test_what_a_crowded_walk_cannot_do_is_refused():
    system = jw.react({"A": ring(6, 1.0), "B": None}, capacity=1.0)
    above = pytest.raises(ValueError, match=r"above the capacity.*rounding='random'")
    with above, pytest.warns(UserWarning, match="Rounding each site"):
        walk(system, {"A": 0.5, "B": 0.5}, 1, rounding="nearest")
    with pytest.raises(ValueError, match="No site has room"):
        walk(system, {"A": 1.0}, 1, particle_mass=3.0)
    with pytest.raises(ValueError, match="independently"):
        walk(system, {"A": 0.5}, 1, method="leap")
    with pytest.raises(ValueError, match=r"too long.*steps=6 "):
        walk(jw.react({"A": ring(6, 1.0)}, capacity=1.0, steps=3), {"A": 0.5}, 1)
    with pytest.warns(UserWarning, match="capacity 80% of itself"):
        walk(system, {"A": 0.4}, 1, particle_mass=0.8)
    with pytest.raises(ValueError, match="cannot tell them apart"):
        chain = jw.discretize(line(4), 1.0, duration=1.0, drift=(1.0,), boundary="absorbing")
        jw.react({"A": chain}, motility={"A": lambda u, t: t})
    full = jax.jit(lambda key: jw.walk(system, {"A": 1.0}, particle_mass=1.0, key=key))(KEY)
    assert (on_the_ring(full["A"].counts) == 1).all()
