"""Coefficients as people give them: numbers, site arrays, tiles or functions of position."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array

from .._chain.walls import AbstractWall, side_names
from .._domain.domain import MASK, Domain
from .._geometry.functions import evaluate, evaluate_scalar
from .._geometry.lattice import Lattice, untiled
from .._geometry.tensor import as_device_array, checked_tensor
from .._support.checks import real_array, require, warn
from .._support.tracing import array_module, inspectable
from .._support.types import Coefficient, Numbers

# The coefficients that would make a probability negative, with what to use in their place.
_NON_NEGATIVE = {
    "decay": "For growth, use Reaction('A -> 2 A', rate).",
    "rate": "For a wall that lets mass in, set outside=, or use Flux.",
}


def resolve_tensor(
    lattice: Lattice,
    tensor: Coefficient,
    mask: np.ndarray | None,
    periodic: Sequence[bool] = (),
    require: Callable = require,
) -> Numbers:
    square = (lattice.ndim, lattice.ndim)
    if callable(tensor):
        tensor = evaluate(tensor, lattice, "tensor", [(), square])
        tensor = (
            tensor[..., None, None] * np.eye(lattice.ndim) if tensor.shape == square else tensor
        )
    tensor = real_array(tensor, "The tensor")
    if tensor.shape != square:
        tensor = untiled(lattice, tensor, periodic)
    return checked_tensor(tensor, lattice.shape, mask, require)


@dataclasses.dataclass(frozen=True)
class Resolver:
    """Makes arrays of the other coefficients: a constant, or a field that is zero where unused."""

    lattice: Lattice
    domain: Domain
    require: Callable = require

    def scalar(
        self, value: Coefficient | None, name: str, used: np.ndarray | None = None
    ) -> Array | None:
        if value is None:
            return None
        if callable(value):
            value = evaluate_scalar(value, self.lattice, name)
        return self._checked(real_array(value, name), name, (), used)

    def vector(self, value: Coefficient, name: str) -> Array:
        ndim = self.lattice.ndim
        if callable(value):
            value = evaluate(value, self.lattice, name, [(ndim,), ()][: 1 + (ndim == 1)])
        array = real_array(value, name)
        if ndim == 1 and array.ndim < 2 and array.shape != (1,):
            array = array[..., None]
        return self._checked(array, name, (ndim,), None)

    def wall(self, wall: AbstractWall, side: str) -> AbstractWall:
        number = MASK if side == "mask" else side_names(3).index(side)
        used, values = self.domain.inside, {}
        if (patch := self.domain.patches.get(number)) is not None:
            used, values["where"] = patch, as_device_array(patch, bool)
        elif side != "mask":
            axis, end = divmod(number, 2)
            index, count = np.indices(used.shape, sparse=True)[axis], used.shape[axis]
            used = used & (index == end * (count - 1))
        for field in dataclasses.fields(wall):
            name, value = f"{field.name} of the wall on {side}", getattr(wall, field.name)
            if field.name != "where":
                values[field.name] = self.scalar(np.nan if value is None else value, name, used)
        return type(wall)(**values)

    def _checked(self, array: Numbers, name: str, tail: tuple, used: np.ndarray | None) -> Array:
        shape = self.lattice.shape
        if array.shape != tail:
            array = untiled(self.lattice, array, self.domain.periodic)
        if array.shape not in [tail, shape + tail]:
            raise ValueError(
                f"{name} has shape {array.shape}, but must be "
                f"{f'a vector {tail}' if tail else 'a number'}, a site array {shape + tail} or a "
                "function of position."
            )
        xp, neutral = array_module(array), int(name == "scale")
        if array.shape != tail:
            used = self.domain.inside if used is None else used
            given, array = array, xp.where(used.reshape(shape + (1,) * len(tail)), array, neutral)
            if xp is np and "mask" in name and np.nan_to_num(given).any() and not array.any():
                warn(f"{name} is read at the sites just inside the mask, where it is all zero.")
        values = inspectable(array)
        fine = abs(values) < np.inf
        array = self.require(
            array, fine, f"{name} has NaN, masked or infinite values. Replace them."
        )
        if fix := _NON_NEGATIVE.get(name.split()[0]):
            fine = fine & (values >= 0)
            array = self.require(array, fine, f"{name} cannot be negative. {fix}")
        if name == "scale":
            fine = fine & (values > 0)
            message = "scale must be positive. Leave out the sites where nothing moves with mask=."
            array = self.require(array, fine, message)
        return as_device_array(array_module(array, fine).where(fine, array, neutral))
