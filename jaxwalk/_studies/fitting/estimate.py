"""What `fit` returns."""

from typing import ClassVar, Protocol

import equinox as eqx
import numpy as np
from jaxtyping import Float, PyTree
from scipy import special

from ..._geometry.lattice import Lattice
from ..._results.record import AbstractRecord, shown
from ..._support.checks import one_of, whole_number
from ..._support.types import Values
from .parameters import Layout

Parameters = dict[str, float | np.ndarray]


class Profile(AbstractRecord):
    """How much worse the best fit is, with the parameter `name` held at each of `values`.

    `deviance` is the rise in the misfit, scaled so that near the estimate it is the square of the
    distance in standard errors. So the 95% interval is where it is below 3.84. It is NaN where the
    model cannot run.
    """

    name: str = eqx.field(static=True)
    values: Float[np.ndarray, " points"]
    deviance: Float[np.ndarray, " points"]
    units: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())

    _settings: ClassVar = ("name",)
    _arrays: ClassVar = {
        "values": ("value at which the parameter is held", ("point",)),
        "deviance": ("rise in the misfit, in squared standard errors", ("point",)),
    }

    def __repr__(self) -> str:
        low, high = self.values.min(), self.values.max()
        return f"Profile({self.name}, {len(self.values)} values from {low:.4g} to {high:.4g})"


class Refit(Protocol):
    """What needs the model again, which no file holds."""

    def profile(self, index: int, values: Values | None, points: int) -> Profile: ...

    def predicted_std(self) -> PyTree: ...


class Estimate(AbstractRecord):
    """Fitted parameters, with their uncertainty. The dicts are like the guess.

    Attributes:
        values: the best fit.
        standard_errors: infinite where the fit did not converge, or the data cannot identify that
            parameter.
        covariance: `(P, P)`, in the order of `labels`, which name each number, as in "drift[0]".
        converged: whether it did; `message` says what went wrong.
        unidentified: the labels of the parameters that the data cannot identify.
        times: `(T,)`, those of the data.
        data: the observations, with a leading axis T.
        predicted: what the fitted model gives for them.
        particle_mass: as given or estimated.
        noise: the standard deviation of each measurement, as given or estimated.
        bounds: `(2, P)`, as given, or zero for a parameter that the model needs to be positive.
        degrees_of_freedom: those of the noise's estimate; None if it was given.
    """

    values: Parameters
    standard_errors: Parameters
    covariance: Float[np.ndarray, "P P"]
    converged: bool = eqx.field(static=True)
    message: str = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    unidentified: tuple[str, ...] = eqx.field(static=True)
    lattice: Lattice
    times: Float[np.ndarray, " T"]
    data: PyTree
    predicted: PyTree
    particle_mass: float
    noise: PyTree
    bounds: Float[np.ndarray, "2 P"]
    degrees_of_freedom: int | None = eqx.field(static=True)
    units: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    _refit: Refit | None = eqx.field(static=True, default=None)
    _stored_std: PyTree = None

    _settings: ClassVar = ("converged", "message", "labels", "unidentified", "degrees_of_freedom")
    _arrays: ClassVar = {
        "values": ("fitted value", ()),
        "standard_errors": ("standard error", ()),
        "covariance": ("covariance of the parameters", ("parameter", "other_parameter")),
        "bounds": ("bounds of the parameters", ("side", "parameter")),
        "data": ("observation", ("time",)),
        "predicted": ("prediction of the fitted model", ("time",)),
        "predicted_std": ("standard deviation of an observation", ("time",)),
        "noise": ("standard deviation of the measurement noise", ("time",)),
        "particle_mass": ("mass of one particle", ()),
    }

    @property
    def predicted_std(self) -> PyTree:
        """The standard deviation of each observation, from counting and from measurement.

        It is worked out when first asked for. Past 128 values, it comes from random probes and is
        good to about a tenth.
        """
        return self._stored_std if self._refit is None else self._refit.predicted_std()

    def interval(self, level: float = 0.95) -> dict[str, tuple]:
        """Each parameter's lower and upper end, within its bounds."""
        layout = self._layout()
        values, errors = (
            np.concatenate([np.ravel(each[name]) for name in layout.names])
            for each in (self.values, self.standard_errors)
        )
        reach = quantile(level, self.degrees_of_freedom) * errors
        low, high = (layout.for_users(np.clip(values + r, *self.bounds)) for r in (-reach, reach))
        return {name: (low[name], high[name]) for name in layout.names}

    def profile(self, name: str, values: Values | None = None, *, points: int = 13) -> Profile:
        """Fit again with one parameter held, which shows a lopsided or a flat direction.

        By default it takes so many `points`, to three standard errors each way. If that is
        infinite, they go from a quarter of the parameter's size to four times it.
        """
        index = self.labels.index(one_of(name, "The parameter", self.labels, cutoff=0))
        if self._refit is None:
            raise ValueError(
                "A file does not keep the model, which a profile needs. Call fit again, with "
                "these values as the guess."
            )
        return self._refit.profile(index, values, whole_number(points, "points", 2))

    def __repr__(self) -> str:
        parts = [
            f"{name}={shown(self.values[name], 5)} +- {shown(self.standard_errors[name], 2)}"
            for name in self._layout().names
        ]
        return f"Estimate({', '.join(parts)}, converged={self.converged})"

    def _layout(self) -> Layout:
        # JAX sorts a dict's keys, but the labels keep the order of the covariance.
        names = tuple(
            dict.fromkeys(n if n in self.values else n.rpartition("[")[0] for n in self.labels)
        )
        return Layout(names, tuple(np.shape(self.values[name]) for name in names))

    @classmethod
    def _restored(cls, stored: dict[str, PyTree], lattice: Lattice | None) -> "Estimate":
        def plain(leaf: np.ndarray) -> float | np.ndarray:
            return np.asarray(leaf) if leaf.ndim else float(leaf)

        own = {
            key: {n: plain(v) for n, v in stored[key].items()}
            for key in ("values", "standard_errors")
        }
        own |= {
            "particle_mass": plain(stored["particle_mass"]),
            "_stored_std": stored["predicted_std"],
        }
        return super()._restored(stored | own, lattice)


def quantile(level: float, degrees_of_freedom: int | None = None) -> float:
    """The standard errors to each end of an interval: Student's, or else normal."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    if degrees_of_freedom is None:
        return float(special.ndtri((1 + level) / 2))
    return float(special.stdtrit(degrees_of_freedom, (1 + level) / 2))
