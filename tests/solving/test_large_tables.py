"""A large table keeps its rarely used slots as a list of moves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import random_tensors, slow, square

import jaxwalk as jw
from jaxwalk._chain import routes
from jaxwalk._chain.stencil import density_stencil

LATTICE = square(7)
RANDOM = np.random.default_rng(0)
MASK = np.pad(RANDOM.random((7, 7)) < 0.9, (0, 1), "wrap")
START, WEIGHTS = RANDOM.random((2, *LATTICE.shape)) * MASK
FIELD = np.pad(0.02 * random_tensors(0, (7, 7), 2, 10), [(0, 1), (0, 1), (0, 0), (0, 0)], "wrap")


@pytest.fixture
def all_large(monkeypatch):
    def enlarge():
        monkeypatch.setattr(routes, "WORTH_SPILLING", 0)
        monkeypatch.setattr(routes, "LARGE_TABLE", 0)

    return enlarge


def chain_of(tensor=FIELD, **options):
    return jw.discretize(LATTICE, tensor, duration=1.0, steps=40, mask=MASK, **options)


@pytest.mark.parametrize("tensor", [FIELD, slow(0.02)], ids=["spilled", "full"])
def test_a_compacted_stencil_and_its_transpose_are_the_matrix(all_large, tensor):
    all_large()
    transitions = chain_of(tensor, drift=[0.1, 0.05], decay=0.5, boundary="periodic").transitions
    whole, volumes = density_stencil(transitions), np.asarray(transitions.cells.volumes)
    compact, values = whole.compacted(), transitions.cells.pick(START)
    assert isinstance(compact.routes, routes.HybridTable)
    if tensor is FIELD:
        assert compact.pulls[0].any() and len(compact.pulls) < len(whole.pulls)
    matrix = transitions.cell_matrix().toarray().T * volumes / volumes[:, None]
    step = jax.jit(lambda stencil: stencil.step(stencil.pad(jnp.asarray(values))))
    np.testing.assert_allclose(step(compact), matrix @ values, atol=1e-6)
    transposed = jax.jit(lambda stencil: stencil.transposed())(compact)
    np.testing.assert_allclose(step(transposed), matrix.T @ values, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "leap"}, {"tolerance": 1e-4}], ids=str)
def test_solve_and_its_gradient_do_not_depend_on_the_layout(all_large, options):
    def loss(scale, start):
        return (jw.solve(chain_of(scale=scale), start, **options).density * WEIGHTS).sum()

    def results():
        return jax.tree.leaves(jax.jit(jax.value_and_grad(loss, (0, 1)))(1 + START, START))

    expected = results()
    all_large()
    for found, wanted in zip(results(), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=2e-4 * abs(wanted).max())
