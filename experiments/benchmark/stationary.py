"""Answers without time stepping, beside SciPy's sparse solvers."""

import functools

import numpy as np
from common import print_header, print_row
from scipy import ndimage, sparse
from scipy.sparse import csgraph, linalg

import jaxwalk as jw
from benchmark.timing import race


def pores(shape, porosity=0.65):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 3, mode="wrap")
    return noise < np.quantile(noise, porosity)


def pore_chain(shape, **options):
    """A periodic tile, or with other walls a box of the same pixels."""
    tile = options.get("boundary") == "periodic"
    intervals = np.array(shape) - (not tile)
    lattice = jw.Lattice("rectangular", intervals * 1.0, intervals)
    return jw.discretize(lattice, 1.0, duration=1.0, mask=pores(shape), **options)


def linear_system(chain, question):
    """SciPy's symmetric matrix and right-hand sides, and our answer in terms of its solution."""
    transitions = chain.transitions
    volumes = np.asarray(transitions.cells.volumes, float)
    moves = transitions.move_matrix()
    lost = 0 * volumes if transitions.absorbing is None else np.asarray(transitions.absorbing)
    matrix = sparse.diags_array(volumes) @ (sparse.diags_array(moves.sum(axis=1) + lost) - moves)
    region = csgraph.connected_components(moves)[1]
    if question is not jw.effective_tensor:
        free = np.bincount(region, lost)[region] > 0
        held = np.asarray(transitions.held)
        given = chain.time_step * ~held if question is jw.exit_time else transitions.births
        right = (volumes * np.asarray(given))[free, None]
        return (
            matrix[free][:, free],
            right,
            lambda x: x.max() if question is jw.exit_time else x.sum(),
        )
    free = np.ones(len(region), bool)
    free[np.unique(region, return_index=True)[1]] = False
    chances = np.asarray(transitions.moving, float)
    right = (chances[::2] - chances[1::2])[:, free].T
    plain = chances[:2].sum()
    return (
        matrix[free][:, free],
        right,
        lambda x: (plain - 2 * x[:, 0] @ right[:, 0]) / (2 * len(free) * chain.time_step),
    )


def direct(matrix, right, **tuning):
    options = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0,
        "options": {"SymmetricMode": True},
    }
    return linalg.splu(matrix.tocsc(), **options, **tuning).solve(right)


def conjugate_gradients(matrix, right):
    """For the first right-hand side only. The others are alike, and cost as much."""
    jacobi = sparse.diags_array(1 / matrix.diagonal())
    return linalg.cg(matrix, right[:, 0], rtol=1e-6, M=jacobi)[0][:, None]


SUMMARIES = {
    jw.steady_state: np.sum,
    jw.exit_time: lambda times: times[times < np.inf].max(),
    jw.effective_tensor: lambda tensor: tensor[0, 0],
}


def compare(question, chain):
    matrix, right, summary = linear_system(chain, question)
    ours = SUMMARIES[question](np.asarray(question(chain), float))

    def checked(peer, **options):
        np.testing.assert_allclose(summary(peer(matrix, right, **options)), ours, rtol=2e-4)

    sides, plane = {"ours": lambda: question(chain)}, chain.lattice.ndim == 2
    # In a plane CG takes ten times as long as the factors; in a solid they take many minutes.
    if plane:
        sides["direct"] = functools.partial(checked, direct)
        sides["tuned"] = functools.partial(checked, direct, relax=1, panel_size=2)
    else:
        sides["CG"] = functools.partial(checked, conjugate_gradients), 1 / right.shape[1]
    best = race(sides, 3 if plane else 2)
    cells = [
        f"{best[side]:.2f}" if side in best else "" for side in ("ours", "direct", "tuned", "CG")
    ]
    ratio = min(time for side, time in best.items() if side != "ours") / best["ours"]
    return *cells, f"{ratio:.1f}"


def stationary(shapes=((512, 512), (100, 100, 100))):
    print_header("seconds", "jaxwalk", "SciPy direct", "tuned", "SciPy CG", "against the best")
    walls = {"x-": jw.Fixed(1.0), "x+": "absorbing"}
    for shape in shapes:
        slab, tile = (pore_chain(shape, boundary=each) for each in (walls, "periodic"))
        for question, chain in zip(SUMMARIES, (slab, slab, tile), strict=True):
            label = f"`{question.__name__}`, {' x '.join(map(str, shape))}"
            print_row(label, *compare(question, chain))
