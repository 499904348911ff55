"""Fitting any parameters of any model: checking the request, and reporting the estimate."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import PyTree

from ..._model.model import Model
from ..._results.observe import Observe, observed_shapes
from ..._solving.solve import solve
from ..._support.checks import flag, positive_number, real_array, warn, whole_number
from ..._support.progress import Progress
from ..._support.tracing import is_traced, under_jit
from ..._support.types import Values
from ..covariance import unflatten
from ..walk_steps import steps_to
from .data import ESTIMATE, Data, Result, checked_mass, kinds_of, noise_variances
from .diagnostics import failure_of, warn_of_doubts
from .estimate import Estimate, Profile
from .parameters import Bounds, checked_bounds, checked_parameters
from .scatter import Observations
from .search import Local, search
from .user_family import ModelFunction, Predictor, UserFamily, densities_themselves


def fit(
    model: ModelFunction,
    guess: Mapping[str, Values],
    data: Result | PyTree,
    *,
    times: Values | None = None,
    observe: Observe | None = None,
    particle_mass: float | str | None = None,
    noise: PyTree = None,
    bounds: Bounds | None = None,
    random_start: bool = False,
    tolerance: float | None = None,
    max_iterations: int = 200,
    progress: bool | None = None,
) -> Estimate:
    """The parameters with which `solve` best matches the data, and their uncertainty.

    The intervals allow for counting noise, which observations of one experiment share, and for
    independent measurement noise. If only one of `particle_mass` and `noise` is given, the other is
    zero. With neither, the residuals give both for densities, and the noise alone for summaries.

    Args:
        model: `model(**parameters)` returns a chain or a system, and its start. It is JAX code.
        guess: a dict of numbers or small arrays, of about the right size.
        data: a result of `solve` or `walk`, which brings its `times` and `particle_mass`. Or what
            `observe` gives at `times`; or else densities `(T, *shape)`, for a system in a dict
            that may leave species out. NaN is missing.
        observe: a JAX function of one density, or of a system's dict. Return a dict of arrays if
            their units differ.
        particle_mass: the mass of one particle, or "estimate". For the mean of n experiments,
            divide it by n.
        noise: the standard deviation of a measurement: a number, or like the data; or "estimate".
        bounds: a dict of pairs, with None for an open side. A parameter that makes the model
            invalid when negative is kept positive without them.
        random_start: whether the particles were scattered at random about the start, as by
            `rounding="random"`. Otherwise the start is exact.
        tolerance: as for `solve`, but 1e-4 by default in continuous time.
        max_iterations: the most predictions that the search may take.
        progress: whether to show a bar. By default, for long fits in a terminal or notebook.
    """
    if under_jit() or is_traced((guess, data, times, noise, particle_mass)):
        raise ValueError("fit searches on the host. Call it outside jit, grad and vmap.")
    if not callable(model):
        raise ValueError(
            "model must be a function of the parameters that returns a chain or a system and its "
            f"start, not a {type(model).__name__}."
        )
    layout, point = checked_parameters(guess, "guess")
    limits, given = checked_bounds(bounds, layout, point), Data.of(data, times, observe)
    iterations = whole_number(max_iterations, "max_iterations")
    tolerance = None if tolerance is None else positive_number(tolerance, "tolerance")
    predictor, outline = Predictor.of(model, observe or densities_themselves, layout, tolerance)
    shapes = observed_shapes(predictor.observe, outline)
    _check_times(outline, given.times, continuous=predictor.tolerance is not None)

    with contextlib.closing(Progress(progress, total=None, name="fit", unit="solve")) as bar:
        scattered = flag(random_start, "random_start")
        family = UserFamily(predictor, given.times, point, limits, scattered, bar)
        point, first = family.start_at(point)
        if not np.isfinite(first.values).all():
            _explain_nan(model, layout.for_users(point), given.times)
        values = given.flat(first.notes.model, shapes, densities=observe is None)
        observed = _observations(values, shapes, given, observe is None, particle_mass, noise)
        spare = int(observed.seen.sum()) - len(point)
        if spare < 1 and not observed.has_known_noise:
            raise ValueError(
                f"{observed.seen.sum()} observations cannot give {len(point)} parameters and the "
                "size of the noise too. Pass noise= or particle_mass=, or more data."
            )
        found = search(family, point, first, observed, iterations)
        local, failure = found.local, failure_of(found, layout.labels, family.met_nan)
        unknown = found.flat | (not found.converged)
        scales = family.scales(local.point)
        covariance = np.zeros((len(point),) * 2) if unknown.all() else local.covariance
        covariance = np.where(
            unknown | unknown[:, None], np.inf, covariance * np.outer(scales, scales)
        )
        refit = _Refit(family, local, shapes, np.sqrt(abs(np.diag(covariance))))
        if failure:
            warn(failure)
        else:
            warn_of_doubts(family, local, observed, given.steps, refit.variances)
    return Estimate(
        values=layout.for_users(local.point),
        standard_errors=layout.for_users(refit.errors),
        covariance=covariance,
        converged=found.converged,
        message=failure or "The fit converged.",
        labels=layout.labels,
        unidentified=tuple(np.compress(found.flat, layout.labels).tolist()),
        lattice=outline.lattice,
        times=given.times,
        data=refit.nested(observed.values),
        predicted=refit.nested(local.at.values),
        particle_mass=float(local.scatter.particle_mass),
        noise=refit.nested(np.sqrt(refit.noise)),
        bounds=family.bounds,
        degrees_of_freedom=None if observed.has_known_noise else spare,
        _refit=refit,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Refit:
    family: UserFamily
    local: Local
    shapes: PyTree
    errors: np.ndarray

    def nested(self, values: np.ndarray) -> PyTree:
        return unflatten(values.reshape(len(self.family.times), -1), self.shapes, 1)

    @property
    def noise(self) -> np.ndarray:
        """The variance of each measurement; zero where there was none."""
        noise = np.zeros(len(self.local.seen))
        noise[self.local.seen] = self.local.scatter.noise
        return noise

    @functools.cached_property
    def _variances(self) -> np.ndarray:
        mass = self.local.scatter.particle_mass
        return self.noise + (mass and mass * self.family.variances(self.local.at).clip(0))

    def variances(self) -> np.ndarray:
        return self._variances

    def predicted_std(self) -> PyTree:
        return self.nested(np.sqrt(self._variances))

    def profile(self, index: int, values: Values | None, points: int) -> Profile:
        local, family, error = self.local, self.family, self.errors[index]
        best, scale = local.point[index], family.scales(local.point)[index]
        if values is None:
            low, high = best - 3 * error, best + 3 * error
            if not np.isfinite(error):
                near_zero = abs(best) < scale / 10
                low, high = (-scale, scale) if near_zero else sorted((best / 4, 4 * best))
            low, high = np.clip([low, high], *family.bounds[:, index])
            values = np.linspace(low, high, points)
        values = np.ravel(real_array(values, "values")).astype(float)
        squares = np.array([local.minimise(30, {index: (v - best) / scale})[1] for v in values])
        rise = squares - local.scatter.weights @ local.residuals**2
        if np.isfinite(error) and error > 0:
            # Shared noise makes the misfit's own curvature too confident.
            rise *= local.inverse_curvature[index, index] / (error / scale) ** 2
        return Profile(
            name=family.predictor.layout.labels[index], values=values, deviance=rise.clip(0)
        )


def _observations(
    values: np.ndarray,
    shapes: PyTree,
    given: Data,
    densities: bool,
    particle_mass: float | str | None,
    noise: PyTree,
) -> Observations:
    particle_mass = given.particle_mass if particle_mass is None else particle_mass
    if particle_mass is None and noise is None:
        particle_mass, noise = ESTIMATE if densities else 0, ESTIMATE
    mass = checked_mass(0 if particle_mass is None else particle_mass)
    if mass is None and not densities:
        raise ValueError(
            "The residuals of summaries share too much noise to tell the particle_mass. Give it "
            "as a number, or fit densities."
        )
    variances = noise_variances(0 if noise is None else noise, shapes, ~np.isnan(values))
    return Observations(values.ravel(), kinds_of(shapes, len(values)), mass, variances)


def _check_times(model: Model, times: np.ndarray, continuous: bool) -> None:
    reached = np.asarray(steps_to(model, times, quiet=True)[0])
    if not continuous and (moved := abs(reached - times) > 2e-3 * times).any():
        warn(
            f"The model has {model.steps:,} steps, so the time {times[moved][0]:.4g} is rounded to "
            f"{reached[moved][0]:.4g}, which biases the fit. Leave out its steps=, for continuous "
            "time, or pass the times that a walk reached."
        )


def _explain_nan(function: ModelFunction, guess: dict, times: np.ndarray) -> None:
    """Untraced, a bad coefficient raises its own error."""
    solve(*function(**guess), times=times)
    raise ValueError(
        "At the guess, the prediction or its slope is NaN or infinite. Check that observe has a "
        "finite slope where the density is zero, and that max_anisotropy, by default 10, covers "
        "the tensor."
    )
