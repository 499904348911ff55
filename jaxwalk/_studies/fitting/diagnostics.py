"""What a user should be told of a fit."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from ..._support.checks import warn
from .scatter import Observations
from .search import Found, Local
from .user_family import UserFamily

_FALSE_ALARM = 1e-5


def failure_of(found: Found, labels: Sequence[str], met_nan: bool) -> str | None:
    if found.flat.any():
        names = np.compress(found.flat, labels)
        which = "it" if len(names) == 1 else "each, or on some combination of them"
        return (
            f"The data cannot identify {' and '.join(names)}: the prediction barely depends on "
            f"{which}. Hold a parameter fixed or observe more, and check that the guess is of the "
            "right size. estimate.profile(name) shows the flat direction."
        )
    if found.converged:
        return None
    invalid = (
        " The model was invalid at some values that the search tried: give it more steps or a "
        "larger max_anisotropy, or pass bounds."
    )
    return (
        "The fit did not converge. Check that the model can describe the data; then try another "
        f"guess, or more max_iterations.{invalid * met_nan}"
    )


def warn_of_doubts(
    family: UserFamily,
    local: Local,
    observed: Observations,
    walk_steps: int,
    variances: Callable[[], np.ndarray],
) -> None:
    """Of a fit that converged. `walk_steps` are those of the data, if a walk made them."""
    labels, errors = np.array(family.predictor.layout.labels), local.errors
    room = abs(family.bounds - local.point).min(axis=0) / family.scales(local.point)
    if (bound := room < 0.05 * errors + 1e-5).any():
        warn(
            f"The fit ends on a bound of {' and '.join(labels[bound])}, so the standard errors "
            "are only a guide. See estimate.profile(name)."
        )
    if walk_steps and family.predictor.tolerance is not None:
        gap = (family.on_steps(local.at, walk_steps) - local.at.values)[local.seen]
        if (bias := abs(local.influence @ gap) / np.where(errors > 0, errors, np.inf)).max() > 0.5:
            warn(
                f"The walk took {walk_steps:,} steps, but the model is in continuous time. That "
                f"moves {labels[bias.argmax()]} by about {bias.max():.1f} standard errors. Give "
                "the model and the walk the same steps=, or walk with more."
            )
    if observed.has_known_noise:
        _warn_of_misfit(local, variances)
    elif not local.scatter.particle_mass:
        _warn_of_shared_noise(local, family.times)


def _warn_of_misfit(local: Local, variances: Callable[[], np.ndarray]) -> None:
    spare = len(local.residuals) - len(local.point)
    limit = max(2, special.chdtri(spare, _FALSE_ALARM) / spare) if spare > 0 else np.inf
    squares, weights = local.residuals**2, local.scatter.weights
    # Births make counts noisier than the weights suppose, but that is dearer to work out.
    if weights @ squares > limit * spare:
        expected = np.maximum(variances()[local.seen], 1 / weights)
        if (ratio := (squares / expected).sum() / spare) > limit:
            warn(
                f"The residuals are {ratio**0.5:.2g} times as large as particle_mass and noise "
                "allow, so the intervals are too narrow. The model may not describe the data; or "
                "pass noise='estimate'."
            )


def _warn_of_shared_noise(local: Local, times: np.ndarray) -> None:
    """By the correlation of each residual with the next in time."""
    scores = np.zeros(len(local.seen))
    scores[local.seen] = local.residuals * np.sqrt(local.scatter.weights)
    scores = scores.reshape(len(times), -1)[np.argsort(times)]
    products = scores[1:] * scores[:-1]
    beyond_rounding = np.linalg.norm(local.residuals) > 1e-3 * np.linalg.norm(local.data)
    if beyond_rounding and (pairs := np.count_nonzero(products)):
        correlation = products.sum() / pairs / np.mean(scores[scores != 0] ** 2)
        if correlation > max(0.2, 3 / pairs**0.5):
            warn(
                f"Successive residuals have a correlation of {correlation:.2f}, but were taken as "
                "independent, so the intervals are too narrow. If the data count particles, pass "
                "particle_mass=. Otherwise the model may not describe them."
            )
