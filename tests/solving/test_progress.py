import jax
import numpy as np
import pytest
from helpers import slow, small_chain

import jaxwalk as jw
from jaxwalk._support import progress

CHAIN = small_chain(steps=601)
START = jw.initial.box(CHAIN.lattice)


@pytest.fixture
def reached(monkeypatch):
    """The percentages that a bar is moved to, with a report every few steps."""
    seen, reach = [], progress.Progress.reach
    monkeypatch.setattr(progress, "_BETWEEN_REPORTS", 13 * CHAIN.transitions.moving.size)
    monkeypatch.setattr(progress.Progress, "reach", lambda *a: (seen.append(a[1]), reach(*a)))
    return seen


@pytest.mark.parametrize(
    "options", [{}, slow({"method": "leap"}), slow({"tolerance": 1e-3})], ids=str
)
def test_a_bar_moves_during_the_run_and_changes_nothing(options, reached, capsys):
    options |= {"times": [0.1, 0.3]}
    plain = jw.solve(CHAIN, START, **options)
    assert capsys.readouterr().err == "" and not reached
    shown = jw.solve(CHAIN, START, progress=True, **options)
    assert "100%" in capsys.readouterr().err and not progress._OPEN_BARS
    assert any(20 < percent < 90 for percent in reached)
    np.testing.assert_allclose(shown.density, plain.density, rtol=1e-6)


def test_only_long_runs_that_are_watched_report_by_default(monkeypatch):
    def reports(steps):
        with progress.metered(None, steps, 10**6) as meter:
            return meter is not None

    assert not reports(10**6)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    assert reports(10**6) and not reports(100)


def test_jit_has_no_bar():
    program = jax.make_jaxpr(lambda: jw.solve(CHAIN, START, progress=True).density)()
    assert not program.effects


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-3}], ids=str)
def test_a_bar_allows_derivatives_by_what_observe_closes_over(options):
    def mass(weight):
        weighted = lambda u: weight * CHAIN.lattice.mass(u)  # noqa: E731
        return jw.solve(CHAIN, START, observe=weighted, progress=True, **options).observed[0]

    assert jax.grad(mass)(2.0) == pytest.approx(float(CHAIN.lattice.mass(START)), rel=1e-4)
