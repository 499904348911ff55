"""Whether coefficients make a valid chain, and what happens if they do not."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from jaxtyping import Array

from .._chain.steps import whole_steps
from .._chain.transitions import Transitions
from .._domain.domain import Domain
from .._geometry.lattice import Lattice
from .._geometry.tensor import still_axes
from .._schemes.lattice_choice import advice_for
from .._schemes.terms import Terms
from .._support.checks import fail_if, require
from .._support.tracing import array_module, inspectable, is_traced, on_host
from .._support.types import Numbers, Scalar
from .assembly import Assembly, excess_anisotropy, too_anisotropic
from .edges import Edges

T = TypeVar("T")

GIVING_NAN = contextvars.ContextVar("giving_nan", default=False)


@contextlib.contextmanager
def giving_nan() -> Iterator[None]:
    """Chains made within have invalid="nan", so that a search can try a user's model anywhere."""
    token = GIVING_NAN.set(True)
    try:
        yield
    finally:
        GIVING_NAN.reset(token)


class Validator:
    """With `invalid="raise"` a failed check raises. With "nan", see `nan_if_invalid`."""

    def __init__(self, invalid: str) -> None:
        self._raises = invalid == "raise"
        self._valid: Scalar = np.True_

    def require(self, value: T, ok: Scalar, message: str) -> T:
        if self._raises:
            return require(value, ok, message)
        self._valid = self._valid & inspectable(ok).all()
        return value

    def valid_or(self, tensor: Numbers, stand_in: np.ndarray) -> Numbers:
        """The tensor, unless a check has failed: then one that the schemes can digest."""
        if self._raises:
            return tensor
        xp = array_module(tensor, self._valid)
        return xp.where(self._valid, tensor, stand_in.astype(tensor.dtype))

    def nan_if_invalid(self, transitions: Transitions) -> Transitions:
        if self._raises:
            return transitions
        # A product, so that derivatives are NaN too.
        mark = array_module(self._valid).where(self._valid, np.float32(1), np.float32(np.nan))
        return dataclasses.replace(transitions, moving=transitions.moving * mark)

    def within_sellings_limit(self, domain: Domain, tensor: Numbers, duration: float) -> Numbers:
        if (known := on_host(tensor)) is None or not (ratio := excess_anisotropy(domain, known)):
            return tensor
        self.require(None, np.False_, too_anisotropic(ratio, "The tensor's"))
        return 0 * tensor + np.diag(domain.grid.unit**2) / duration

    def has_moves(self, assembly: Assembly, terms: Terms, anisotropy: float) -> Terms:
        if assembly.directions is None:
            return terms
        message = (
            f"The tensor needs a move outside the set fixed for max_anisotropy={anisotropy:g}. "
            "Pass a max_anisotropy above its largest ratio of eigenvalues."
        )
        return terms._replace(weights=self.require(terms.weights, assembly.covers(terms), message))

    def admissible(self, terms: Terms, lattice: Lattice, tensor: Numbers) -> Terms:
        message = (
            f"The tensor is not admissible on {lattice}: some probabilities would be negative."
        )
        ok = inspectable(terms.weights) >= 0
        fix = "Choose the lattice with lattice_for, or pass monotone=False if only solving."
        if self._raises and not is_traced(ok) and not ok.all():
            fix = advice_for(lattice, np.asarray(on_host(tensor)))
        return terms._replace(weights=self.require(terms.weights, ok, f"{message} {fix}"))

    def drift_can_move(self, tensor: Numbers, drift: Array) -> Array:
        movable = (inspectable(drift) == 0) | ~still_axes(inspectable(tensor))
        message = (
            "The drift runs along an axis in which the tensor is zero, so no move can carry it. "
            "Give that axis a small diffusivity, such as 1e-4 of the largest."
        )
        return self.require(drift, movable, message)

    def pressure_converged(self, edges: list[Edges]) -> list[Edges]:
        peclet = inspectable(edges[0].peclet)
        message = (
            "The solve that makes the drift incompressible did not converge. Lower the contrast of "
            "the tensor, or leave its slowest sites out with mask=."
        )
        checked = self.require(edges[0].peclet, abs(peclet) < np.inf, message)
        return [edges[0]._replace(peclet=checked), *edges[1:]]

    def enough_steps(self, rates: Transitions, steps: int, least: Scalar) -> Transitions:
        def too_few(least: np.ndarray) -> str:
            return (
                f"steps={steps} is too few for the stability (CFL) limit: more particles would "
                f"leave a site than it holds. Use steps={whole_steps(least)} or more, or steps_for "
                "to find enough for a sweep."
            )

        enough = inspectable(least) <= steps
        if not self._raises:
            return self.require(rates, enough, "")
        return dataclasses.replace(rates, moving=fail_if(rates.moving, ~enough, too_few, least))
