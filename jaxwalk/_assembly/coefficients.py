"""Coefficients as people give them: numbers, site arrays, tiles or functions of position."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._chain.walls import AbstractWall
from .._domain.domain import Domain
from .._geometry.lattice import Lattice, untiled
from .._geometry.tensor import as_device_array, checked_tensor
from .._support.checks import real_array, require, warn
from .._support.tracing import array_module, on_host

# The coefficients that would make a probability negative, with what to use in their place.
_NON_NEGATIVE = {
    "decay": "For growth, use Reaction('A -> 2 A', rate).",
    "rate": "For a wall that lets mass in, set outside=, or use Flux.",
}


def resolve_tensor(
    lattice: Lattice,
    tensor: Any,
    mask: np.ndarray | None,
    periodic: Sequence[bool] = (),
    require: Callable = require,
) -> Any:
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

    def scalar(self, value: Any, name: str, used: np.ndarray | None = None) -> Any:
        if value is None:
            return None
        if callable(value):
            value = evaluate(value, self.lattice, name, [(), (1,)]).reshape(self.lattice.shape)
        return self._checked(real_array(value, name), name, (), used)

    def vector(self, value: Any, name: str) -> Any:
        if value is None:
            return None
        ndim = self.lattice.ndim
        if callable(value):
            value = evaluate(value, self.lattice, name, [(ndim,), ()][: 1 + (ndim == 1)])
        array = real_array(value, name)
        if ndim == 1 and array.ndim < 2 and array.shape != (1,):
            array = array[..., None]
        return self._checked(array, name, (ndim,), None)

    def wall(self, wall: AbstractWall, side: str) -> AbstractWall:
        used = self.domain.inside
        if side != "mask":
            axis, end = "xyz".index(side[0]), side[1] == "+"
            index, count = np.indices(used.shape, sparse=True)[axis], used.shape[axis]
            used = used & (index == end * (count - 1))
        values = []
        for field in dataclasses.fields(wall):
            name, value = f"{field.name} of the wall on {side}", getattr(wall, field.name)
            values.append(self.scalar(np.nan if value is None else value, name, used))
        return type(wall)(*values)

    def _checked(self, array: Any, name: str, tail: tuple, used: np.ndarray | None) -> Any:
        shape = self.lattice.shape
        if array.shape != tail:
            array = untiled(self.lattice, array, self.domain.periodic)
        if array.shape not in [tail, shape + tail]:
            raise ValueError(
                f"{name} has shape {array.shape}, but must be "
                f"{f'a vector {tail}' if tail else 'a number'}, a site array {shape + tail} or a "
                "function of position."
            )
        xp = array_module(array)
        if array.shape != tail:
            used = self.domain.inside if used is None else used
            given, array = array, xp.where(used.reshape(shape + (1,) * len(tail)), array, 0)
            if xp is np and "mask" in name and np.nan_to_num(given).any() and not array.any():
                warn(f"{name} is read at the sites just inside the mask, where it is all zero.")
        known = on_host(array)
        values = array if known is None else known
        fine = abs(values) < np.inf
        array = self.require(
            array, fine, f"{name} has NaN, masked or infinite values. Replace them."
        )
        if fix := _NON_NEGATIVE.get(name.split()[0]):
            fine = fine & (values >= 0)
            array = self.require(array, fine, f"{name} cannot be negative. {fix}")
        return as_device_array(array_module(array, fine).where(fine, array, 0))


def evaluate(function: Callable, lattice: Lattice, name: str, tails: list[tuple]) -> Any:
    """A function of all positions at once, or else of one. Each value has one of these shapes."""
    _check_arguments(function, name)
    points, shape, ndim = lattice.points, lattice.shape, lattice.ndim
    with jax.ensure_compile_time_eval():
        # On a lattice as short as d, `p[0]` of all positions could pass for a field.
        if shape != (ndim,) * ndim:
            with contextlib.suppress(TypeError, ValueError, IndexError):
                field = real_array(function(points), name)
                if field.shape in [shape + tail for tail in tails]:
                    return field.astype(jax.dtypes.canonicalize_dtype(field.dtype))
        try:
            at_each = jax.vmap(lambda p: jnp.asarray(function(p)))(points.reshape(-1, ndim))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise ValueError(
                f"A function of one position, as for {name}, must use jax.numpy, without `if`. Or "
                "write it for all positions at once, with p[..., 0] for x."
            ) from error
        if at_each.shape[1:] not in tails:
            raise ValueError(
                f"The function for {name} gives shape {at_each.shape[1:]} at a position, but "
                f"should give {' or '.join(map(str, tails))}."
            )
        return at_each.reshape(shape + at_each.shape[1:])


def _check_arguments(function: Callable, name: str) -> None:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        raise ValueError(
            f"The function for {name} must take one argument, the position: write `lambda p:` "
            "with p[0] for x and p[1] for y, not `lambda x, y:`."
        ) from None
    except ValueError:
        pass  # A built-in function may have no signature.
