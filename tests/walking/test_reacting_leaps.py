"""Leaps between reaction steps: their law, and the list of particles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, line, z_limit
from scipy import linalg

import jaxwalk as jw
from jaxwalk._ensembles import placement
from jaxwalk._ensembles.request import Options, Request
from jaxwalk._model.model import Model
from jaxwalk._walking import alternator, walker

LATTICE = jw.Lattice("rectangular", (11.0, 5.0), (11, 5))
X, Y = np.indices(LATTICE.shape)
WHOLE = {"particle_mass": 1.0, "rounding": "exact", "key": KEY}


def chain(tensor=0.5, steps=600, **options):
    return jw.discretize(LATTICE, tensor, duration=60.0, steps=steps, **options)


def colony(moves=600, **options):
    """It grows from a list to counts, and then too crowded to leap. C does not move."""
    walls = {"x-": "absorbing", "y": "periodic"}
    species = {
        "A": chain(steps=moves, boundary=walls, mask=(X != 8) | (Y == 2)),
        "B": chain(0.1, boundary={"y": "periodic"}, drift=(0.05, 0), decay=0.02),
        "C": None,
    }
    reactions = [
        jw.Reaction("A -> 2 A", np.where(X > 3, 0.11, 0.05)),
        jw.Reaction("2 A -> A + B", 2e-4),
        jw.Reaction("B -> C", 0.02),
    ]
    return jw.react(species, reactions, **options)


FOUNDERS = {"A": 5.0 * ((X == 6) & (Y == 2)), "C": 1.0 * ((X == 1) & (Y == 1))}


def grow(system=None, **options):
    options = {"method": "leap", "stride": 1, "times": [12, 60], "batch_size": 8, **options}
    return jw.walk(system or colony(), FOUNDERS, **WHOLE | options)


def plan(system, start, method="auto", stride=None, **options):
    options = Options(particle_mass=1.0, rounding="random", **{"replicates": 1000, **options})
    return Request.checked(Model.of(system), start, options).plan(method, stride)


def assert_same_law(found, expected):
    """The means and spreads of each species' columns, and of what was removed."""

    def summaries(result):
        columns = [np.asarray(own.counts).sum(axis=-1) for _, own in result.items()]
        removed = [np.asarray(own.absorbed)[..., None] for _, own in result.items()]
        values = np.concatenate(columns + removed, axis=-1).astype(float)
        return np.concatenate([values, abs(values - values.mean(axis=0))], axis=-1)

    one, other = summaries(found), summaries(expected)
    error = np.sqrt(one.var(axis=0) / len(one) + other.var(axis=0) / len(other) + 1e-12)
    assert abs((one.mean(axis=0) - other.mean(axis=0)) / error).max() < z_limit(error.size)


def assert_same_counts(found, expected):
    for name, own in found.items():
        for part in ("counts", "absorbed", "born"):
            rows = getattr(expected[name], part)[: own.replicates]
            np.testing.assert_array_equal(getattr(own, part), rows)


def decaying(rate=0.01, **options):
    return jw.react({"A": chain()}, [jw.Reaction("A ->", rate)], **options)


def test_auto_leaps_as_far_as_the_reactions_allow():
    chosen = plan(decaying(), {"A": 1.0}, replicates=10**5)
    assert 1 < chosen.stride <= 6
    assert chosen.tables
    with pytest.raises(ValueError, match="stride=50 is too long between reaction steps"):
        plan(decaying(), {"A": 1.0}, stride=50)
    assert plan(decaying(5.0), {"A": 0.2}).stride == 1


@pytest.mark.parametrize(
    "reaction", [jw.Reaction("2 A -> A", 0.03), jw.Reaction("A ->", lambda u, t: 0.03 * u["A"])]
)
def test_a_pair_on_one_site_limits_the_stride(reaction):
    """Its chance is 0.003% in a step. The mean density, and so the mean rate, is far lower."""
    system = jw.react({"A": chain(steps=60_000, boundary="periodic")}, [reaction])
    with pytest.raises(ValueError, match="allow at most 334"):
        plan(system, {"A": 0.2}, stride=400)


def test_given_steps_keep_a_reaction_step_after_each():
    system = decaying(steps=600)
    assert plan(system, {"A": 0.2}).method == "step"
    assert plan(system, {"A": 0.2}, "leap").strides == (1,)
    with pytest.raises(ValueError, match="Leave out steps="):
        plan(system, {"A": 0.2}, "leap", stride=2)


def test_a_crowd_that_can_only_grow_needs_no_tables():
    system = jw.react({"A": chain()}, [jw.Reaction("A -> 2 A", 0.01)])
    chosen = plan(system, {"A": 1e4})
    assert chosen.stride > 1
    assert not chosen.tables
    assert plan(decaying(), {"A": 1e4}, "leap").tables


def test_traced_rates_step_under_auto_and_are_refused_a_leap():
    def method(rate, asked):
        assert plan(decaying(rate, steps=600), {"A": 1.0}, asked).method == "step"

    jax.eval_shape(lambda rate: method(rate, "auto"), 0.01)
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.eval_shape(lambda rate: method(rate, "leap"), 0.01)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_colony_has_the_law_of_steps():
    system = colony(steps=600)
    leapt = grow(system, replicates=400)
    assert_same_law(leapt, grow(system, replicates=400, method="step", stride=None))
    sizes = np.asarray(leapt["A"].counts).sum(axis=(2, 3))
    most = plan(system, FOUNDERS, "leap").most_particles
    assert np.median(sizes[:, 0]) < LATTICE.num_sites / 2
    assert sizes[:, 1].min() < most < sizes[:, 1].max()
    assert not np.asarray(leapt["A"].counts)[..., (X == 8) & (Y != 2)].any()


@pytest.mark.optimised
@pytest.mark.slow
def test_the_list_the_batch_and_pauses_change_no_count(monkeypatch, tmp_path):
    def slower(**options):
        return grow(colony(4001), stride=3, **options)

    monkeypatch.setattr(alternator, "_CPU_BLOCK", 64)
    whole = slower(replicates=21)
    assert (whole["A"].method, whole["A"].stride) == ("leap", 3)
    monkeypatch.setattr(placement, "_LEG", 1)
    slower(replicates=11, checkpoint=tmp_path)
    assert_same_counts(slower(replicates=21, checkpoint=tmp_path), whole)
    moments = slower(replicates=21, keep="moments")
    np.testing.assert_allclose(moments["B"].variance, whole["B"].variance, rtol=1e-4)
    monkeypatch.setattr(walker, "can_be_listed", lambda _: False)
    assert_same_counts(slower(replicates=3, batch_size=1), whole)


@pytest.mark.optimised
@pytest.mark.slow
def test_births_walls_and_rate_functions_have_the_law_of_steps():
    walls = {"x-": jw.Fixed(3.0), "x+": jw.Robin(0.2, 1.0)}
    species = {"A": chain(steps=1200, boundary=walls, source=0.05 * (X == 7)), "B": None}
    reactions = [
        jw.Reaction("-> A", 0.004),
        jw.Reaction("A -> B", lambda u, t: 0.03 / (1 + jnp.mean(u["A"]))),
        jw.Reaction("A + B -> A", 1e-3),
    ]
    system, options = jw.react(species, reactions), WHOLE | {"replicates": 400, "times": [7, 60]}
    leapt = jw.walk(system, {"B": 2.0}, method="leap", stride=6, **options)
    assert_same_law(leapt, jw.walk(system, {"B": 2.0}, **options))


@pytest.mark.slow
def test_the_mean_is_second_order_in_the_stride_inside_jit():
    """A source against decay. Were each leap's births to decay for all of it, 1% would be lost."""
    moving = jw.discretize(line(2), 0.01, duration=1.0, steps=2000, source=2e8)
    system = jw.react({"A": moving}, [jw.Reaction("A ->", 2.0)])

    @jax.jit
    def total(key):
        options = {"particle_mass": 1.0, "key": key, "method": "auto", "stride": 16}
        return jw.walk(system, {"A": 2e3}, **options)["A"].counts.sum()

    exact = linalg.expm(np.array([[-2.0, 2e8], [0, 0]]))[0] @ [2e3, 1]
    np.testing.assert_allclose(total(KEY), exact, rtol=1.5e-3)


@pytest.mark.slow
def test_a_list_that_outgrows_its_counts_is_an_error():
    system = jw.react({"A": chain(), "B": None}, [jw.Reaction("A -> A + B", 1e10)], steps=600)
    with pytest.raises(ValueError, match=r"'A -> A \+ B' takes the particles past"):
        jw.walk(system, {"A": FOUNDERS["A"]}, method="leap", **WHOLE)
