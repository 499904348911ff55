"""Fitting a constant tensor: checking the data and reporting the result."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._assembly.assembly import assemble
from ..._assembly.discretize import checked_anisotropy, choose_scheme
from ..._chain.problem import COEFFICIENTS
from ..._chain.walls import Boundary
from ..._domain.domain import Domain
from ..._geometry.lattice import Lattice
from ..._geometry.tensor import as_device_array, checked_tensor
from ..._model.start import checked_start
from ..._results.ensemble import Ensemble
from ..._results.solution import Solution
from ..._solving.leaping import Leaping
from ..._support.checks import real_array, whole_number
from ..._support.tracing import is_traced, under_jit
from ..._support.types import Values
from .data import checked_times, warn_of_counts
from .estimate import quantile
from .scatter import Observations
from .search import search
from .tensor_family import STEP_LIMIT, Diffusion, TensorFamily, no_change, perturbed
from .tensor_guess import admissible_guess, guess_from_moments

_DEFAULT_ANISOTROPY = 16.0
_LARGEST_RELATIVE_ERROR = 0.5
_DIFFUSION_ALONE = "fit_tensor models diffusion alone, not {}. Use fit, which takes any model."
_UNCONVERGED = (
    "The fit did not converge. Check that the start, times and walls describe the data; then "
    "try another guess, more max_iterations, or with Selling's scheme a larger max_anisotropy."
)
_UNIDENTIFIED = (
    "The data cannot identify the tensor: the density barely depends on some part of it. Start "
    "from a density that varies in every direction, and observe it well before it is uniform."
)


class FitError(ValueError):
    """The fit did not converge, or the data cannot identify the tensor."""


class Fit(eqx.Module):
    """A fitted tensor `(d, d)` and the `covariance` `(d, d, d, d)` of its components.

    Unless `converged`, `message` says why not, and the covariance is infinite.
    """

    tensor: Float[Array, "d d"]
    covariance: Float[np.ndarray, "d d d d"]
    converged: bool
    message: str = eqx.field(static=True)

    @property
    def standard_error(self) -> Float[np.ndarray, "d d"]:
        """The standard error of each component, `(d, d)`."""
        return np.sqrt(np.einsum("ijij->ij", self.covariance).clip(0))

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends, each `(d, d)`, of each component's confidence interval."""
        reach = quantile(level) * self.standard_error
        return np.asarray(self.tensor) - reach, np.asarray(self.tensor) + reach

    def __repr__(self) -> str:
        def show(matrix: ArrayLike, digits: int) -> list:
            return [[float(f"{value:.{digits}g}") for value in row] for row in np.asarray(matrix)]

        tensor, error = show(self.tensor, 5), show(self.standard_error, 2)
        return f"Fit(tensor={tensor}, standard_error={error}, converged={self.converged})"


def fit_tensor(
    lattice: Lattice,
    start: Float[ArrayLike, "*shape"],
    observed: Float[ArrayLike, "T *shape"] | Solution | Ensemble,
    *,
    times: Values | None = None,
    guess: Values | None = None,
    steps: int | None = None,
    scheme: str = "auto",
    mask: ArrayLike | None = None,
    boundary: Boundary = "no-flux",
    max_anisotropy: float | None = None,
    max_iterations: int = 200,
    throw: bool = True,
) -> Fit:
    """The constant tensor that best takes `start` to the `observed` densities.

    The tensor need not be admissible on the lattice, wherever `monotone=False` is allowed. Its
    uncertainty allows for counting noise that snapshots of one walk share, and for independent
    measurement noise; the size of each is estimated from the residuals.

    Args:
        start: the density at time zero, `shape`.
        observed: densities `(T, *shape)`, NaN or masked where missing. Or a `Solution` or an
            `Ensemble`, which brings its own `times` and `steps`; its scheme, mask and walls serve
            where those arguments are left as they are.
        times: `(T,)`, the times of the densities.
        guess: a scalar or `(d, d)`. By default it comes from the growth of the second moments.
        steps: the steps to the last time, if the data come from forward Euler. More are taken if
            stability needs them. Without it the data are taken as continuous in time.
        scheme: as for `discretize`.
        mask: as for `discretize`.
        boundary: as for `discretize`.
        max_anisotropy: the largest ratio of eigenvalues to allow for with Selling's scheme; 16.
        throw: whether a failure raises `FitError`, or gives a `Fit` that is not `converged`.
    """
    if under_jit() or is_traced((start, observed, times, guess)):
        raise ValueError("fit_tensor plans its steps on the host. Call it outside jit and vmap.")
    if isinstance(observed, Solution | Ensemble):
        problem = observed.problem
        observed, times, steps = _from_result(observed, times, steps)
        scheme = problem.scheme if scheme == "auto" else scheme
        mask = problem.mask if mask is None else mask
        boundary = (
            problem.sides if isinstance(boundary, str) and boundary == "no-flux" else boundary
        )
    domain = Domain.checked(lattice, boundary, mask)
    if {domain.mask_edge, *np.ravel(domain.boundary)} - {"no-flux", "periodic", "absorbing"}:
        raise ValueError(_DIFFUSION_ALONE.format("a Fixed, Flux, Robin or outflow wall"))
    start = np.asarray(checked_start(lattice, domain.mask, start, domain.periodic), float)
    warn_of_counts(observed, "observed")
    observed, times = _checked_data(lattice, domain.mask, observed, times)
    given = guess_from_moments(domain.grid, start, observed, times) if guess is None else guess
    trial = np.asarray(checked_tensor(given, lattice.shape))
    if trial.ndim != 2:
        raise ValueError("guess must be one constant tensor. To fit a field, use jax.grad.")
    steps = 0 if steps is None else whole_number(steps, "steps")
    max_iterations = whole_number(max_iterations, "max_iterations")

    # The search runs in units of the box, the last time and the largest density.
    unit = max(lattice.size) ** 2 / times[-1]
    peak = max(abs(start).max(), np.finfo(float).tiny)
    # Past this, the density is uniform from the first snapshot on and a run only takes longer.
    trial = trial / unit / max(1, np.trace(trial) / unit * times[times > 0][0] / times[-1])
    name = choose_scheme(scheme, domain, trial)
    bound = checked_anisotropy(max_anisotropy) or _DEFAULT_ANISOTROPY
    if name == "finite-volume" and not domain.negative_weights_are_stable:
        trial = admissible_guess(domain.grid, trial)
    assembly, _ = assemble(domain, trial, unit * times[-1], name, "fick", bound)
    intervals = np.diff(times, prepend=0) / times[-1]
    asked = np.ceil(steps * intervals * (1 - 1e-5) - 1e-6 * steps).clip(0, STEP_LIMIT)
    diffusion = Diffusion(
        assembly,
        eqx.filter_jit(assembly.scheme.cells.average)(as_device_array(start / peak)),
        as_device_array(intervals),
        asked.astype(np.int32),  # type: ignore[arg-type]
        domain.negative_weights_are_stable,
        Leaping(STEP_LIMIT, continuous=not steps),
    )
    # At time zero the model is the start itself, whatever the tensor.
    observed[times == 0] = np.nan
    family, values = (
        TensorFamily(diffusion, domain.grid.relative_volumes()),
        observed.ravel() / peak,
    )
    tensor, first = family.starting_point(np.asarray(trial, float), values, steps)
    failure, relative = _UNCONVERGED, None
    if first.notes.usable:
        data = Observations(values, np.zeros(len(values), int))
        local, converged, flat = search(family, tensor, first, data, max_iterations)
        if flat.any() or (converged and local.errors.max() > _LARGEST_RELATIVE_ERROR):
            failure = _UNIDENTIFIED
        elif converged:
            failure, relative = None, local.covariance
        tensor = local.point
    if failure and throw:
        raise FitError(f"{failure} To see the last estimate, pass throw=False.")

    covariance = np.full(tensor.shape * 2, np.inf)
    if relative is not None:
        slopes = unit * perturbed(tensor, no_change(tensor))[1]
        covariance = np.einsum("pij,pq,qkl->ijkl", slopes, relative, slopes)
    return Fit(
        as_device_array(tensor * unit), covariance, not failure, failure or "The fit converged."
    )


def _from_result(result: Solution | Ensemble, times: Values | None, steps: int | None) -> tuple:
    """Its densities, with its own times and steps unless others are given."""
    problem = result.problem
    extras = [n for n in (*COEFFICIENTS, "target") if getattr(problem, n) is not None]
    if extras:
        raise ValueError(_DIFFUSION_ALONE.format(f"a {extras[0]}"))
    densities = result.density if isinstance(result, Solution) else result.mean
    if densities is None:
        raise ValueError("This solution kept no density to fit. Solve without observe=.")
    reached = np.rint(np.asarray(result.times, float) / problem.time_step)
    times = reached * problem.time_step if times is None else times
    return densities, times, max(int(reached.max()), 1) if steps is None else steps


def _checked_data(
    lattice: Lattice, mask: np.ndarray | None, observed: object, times: Values | None
) -> tuple[np.ndarray, np.ndarray]:
    """In order of time, with NaN outside the mask."""
    times = checked_times(times)
    observed = np.asarray(real_array(observed, "observed"), float)
    if observed.shape != (len(times), *lattice.shape):
        raise ValueError(
            f"observed has shape {observed.shape}, but needs one density for each time: "
            f"{(len(times), *lattice.shape)}. From a walk, pass the ensemble itself."
        )
    if np.isinf(observed).any():
        raise ValueError("observed has infinite values. Mark missing observations with NaN.")
    if mask is not None:
        observed = np.where(mask, observed, np.nan)
    if np.isnan(observed[times > 0]).all():
        raise ValueError(
            "There is no observation after time zero: all are missing or at the start."
        )
    order = np.argsort(times, kind="stable")
    return observed[order], times[order]
