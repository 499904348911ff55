"""`jaxwalk demo`: the paper's figure."""

import math
import time
from pathlib import Path

import jax

from .. import compare, discretize, initial, lattice_for, plot, rotated_tensor, solve, walk
from .._chain.chain import Chain
from .figures import write_figure
from .output import describe, print_report

PAPER_MSE = 1.02e-4


def paper_figure() -> tuple[Chain, jax.Array, dict]:
    """The chain, the start and the arguments of `walk`."""
    tensor = rotated_tensor(0.08, 0.02, angle=5 * math.pi / 12)
    lattice = lattice_for(tensor, size=(1.0, 0.8), intervals=(100, None), kind="flat-top")
    options = {"particles": 50 * lattice.num_sites, "replicates": 5, "key": jax.random.key(0)}
    return discretize(lattice, tensor, duration=1.0), initial.box(lattice), options


def demo(output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    chain, start, options = paper_figure()
    print_report(describe(chain))

    began = time.perf_counter()
    agreement = compare(chain, start, **options)
    seconds = time.perf_counter() - began
    print_report({
        "particles": f"{agreement.particles:,} in each of {options['replicates']} walks",
        "MSE": f"{agreement.mse:.3e} (the paper: {PAPER_MSE:.2e})",
        "time": f"{seconds:.1f} s on {jax.default_backend()}, compilation included",
    })  # fmt: skip

    times = [0.03, 0.13, 0.25]
    solution = solve(chain, start, times=times)
    ensemble = walk(chain, start, times=times, **options)
    write_figure(plot.comparison(solution, ensemble), output / "comparison.png")
    write_figure(plot.slices(solution, ensemble), output / "slices.png")
    print_report({"pictures": f"{output / 'comparison.png'}, {output / 'slices.png'}"})
