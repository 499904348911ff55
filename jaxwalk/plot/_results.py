"""What the plots need from results, or a clear refusal."""

import numpy as np

from .._results.ensemble import Ensemble
from .._results.solution import Solution
from .._results.species import SystemResult
from .._support.types import Scalar


def paired_densities(solution: object, ensemble: object) -> tuple[np.ndarray, np.ndarray]:
    """The solution's densities and the ensemble's mean, each `(T, *shape)`."""
    if isinstance(solution, SystemResult):
        name = solution.names[0]
        raise ValueError(
            f"Pick one species of each result, such as result[{name!r}], or use plot.species."
        )
    if not (isinstance(solution, Solution) and isinstance(ensemble, Ensemble)):
        raise ValueError("Pass the result of solve first, and that of walk second.")
    same_times = solution.times.shape == ensemble.times.shape and np.allclose(
        solution.times,
        ensemble.times,
        rtol=1e-6,
        atol=(solution.problem.time_step + ensemble.problem.time_step) / 2,
    )
    if solution.lattice != ensemble.lattice or not same_times:
        raise ValueError(
            "The results differ in lattice or times. Use one chain and one times= for both."
        )
    return densities_of(solution), densities_of(ensemble)


def densities_of(result: Solution | Ensemble) -> np.ndarray:
    if isinstance(result, Solution) and result.density is None:
        raise ValueError("The solution kept no density. Solve without observe=.")
    return np.asarray(result.density if isinstance(result, Solution) else result.mean)


def name_of(result: object) -> str:
    if not isinstance(result, Ensemble):
        return "solve"
    return "walk" if result.replicates == 1 else f"mean of {result.replicates:,} walks"


def time_label(time: Scalar) -> str:
    return f"t = {float(f'{float(time):.3g}'):g}"
