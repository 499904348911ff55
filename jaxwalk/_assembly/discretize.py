"""From a lattice and coefficients to a chain."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from typing import TypedDict, Unpack

import jax
import numpy as np

from .._chain.chain import Chain
from .._chain.problem import Problem
from .._chain.walls import AbstractWall, Boundary, Fixed, Flux, Robin
from .._domain.boundary import walls_by_side
from .._domain.domain import Domain
from .._geometry.lattice import Lattice
from .._geometry.tensor import as_device_array, still_axes
from .._support.checks import flag, one_of, positive_number, whole_number
from .._support.tracing import is_traced, on_host
from .._support.types import Coefficient, Numbers, Values
from .build import build_chain
from .coefficients import Resolver, resolve_tensor
from .flow import check_incompressible, check_outflow
from .validator import GIVING_NAN, Validator


@contextlib.contextmanager
def _broadcasting() -> Iterator[None]:
    """The assembly relies on it, whatever the caller has set."""
    with jax.numpy_rank_promotion("allow"):
        yield


@_broadcasting()
def discretize(
    lattice: Lattice,
    tensor: Coefficient,
    *,
    duration: float,
    steps: int | None = None,
    monotone: bool = True,
    scheme: str = "auto",
    form: str = "fick",
    mask: Values | None = None,
    boundary: Boundary = "no-flux",
    max_anisotropy: float | None = None,
    mean: str = "harmonic",
    drift: Coefficient | None = None,
    decay: Coefficient | None = None,
    source: Coefficient | None = None,
    target: Values | None = None,
    invalid: str = "raise",
    incompressible: bool = False,
    potential: Coefficient | None = None,
    scale: Coefficient | None = None,
) -> Chain:
    """The Markov chain of an advection-diffusion equation, by finite volumes and forward Euler.

        du/dt = div(D grad u) - div(drift u) - decay u + source

    It is differentiable in every coefficient. Each is a constant, a site array, or a function of
    position: JAX code for one position `(d,)`, or any code for all of them `(*shape, d)`. Along a
    periodic axis, a site array may leave out its last line, which repeats the first.

    Args:
        tensor: the diffusivity D, as scalars or `(d, d)` matrices.
        duration: the length of the run.
        steps: the number of time steps. By default, the fewest that meet the stability (CFL) limit
            and follow the decay closely; in 1D, a fifth more. If any coefficient that moves or
            removes particles is traced, the default is continuous time, which `solve` takes and
            `walk` does not.
        monotone: if false, admit negative weights while the scheme is stable; for `solve` only.
        scheme: "finite-volume" is the paper's, for a constant 2D tensor. "selling" takes any
            tensor on a rectangular lattice. "auto" is the paper's on a hexagonal lattice, or for a
            constant 2D tensor in a plain box, and Selling's otherwise.
        form: "fick" as above, or "myopic" for sum_ij d_i d_j (D_ij u) as the first term.
        mask: `shape`, true inside the domain.
        boundary: the boundary conditions, or walls: "no-flux", "periodic", "absorbing", "outflow",
            `Fixed` (Dirichlet), `Flux` (Neumann) or `Robin`; one for all sides, one for each axis,
            or a dict such as `{"x": "periodic", "y+": Fixed(1.0)}`. The mask's edge is no-flux
            unless the dict has the key "mask".
        max_anisotropy: fixes Selling's moves ahead, for all tensors up to this ratio of
            eigenvalues. Under `jit` or `vmap` the default is 10. A tensor that needs another move
            is an error.
        mean: how a field weights an edge. "harmonic" takes the cells along it in series.
            "arithmetic" averages its two ends, which leaks through barriers; it is for going on
            with runs of jaxwalk 0.1.
        drift: the velocity of advection, `(d,)`.
        decay: the rate at which each particle is removed.
        source: mass added per unit volume and time.
        target: `shape`, true where particles are absorbed.
        invalid: with "nan", a bad coefficient or too few steps gives NaN results, not an error.
        incompressible: take the drift as the flow of a fluid. It is corrected to have no divergence
            on the lattice and to slide along closed walls, so that a constant density stays so.
        potential: U, in units of kT. The flux becomes -D (grad u + u grad U), whose equilibrium is
            exp(-U): a step in U is a partition coefficient.
        scale: a positive factor on the tensor. It adds no moves, so under `jit` or `grad` it is far
            cheaper to trace than the tensor itself.
    """
    domain = Domain.checked(lattice, boundary, mask, target)
    duration = positive_number(duration, "duration")
    invalid = "nan" if GIVING_NAN.get() else invalid
    validator = Validator(one_of(invalid, "invalid", ("raise", "nan")))
    given = resolve_tensor(lattice, tensor, domain.mask, domain.periodic, validator.require)
    usable = validator.valid_or(given, np.diag(domain.grid.unit**2) / duration)
    resolver = Resolver(lattice, domain, validator.require)
    walls = walls_by_side(boundary, lattice.ndim)
    inside, absorbing = jax.tree.map(
        lambda a: as_device_array(a, bool), (domain.mask, domain.target)
    )
    factor = resolver.scalar(scale, "scale")
    problem = Problem(
        lattice,
        as_device_array(given),
        inside,
        duration,
        0 if steps is None else whole_number(steps, "steps"),
        choose_scheme(scheme, domain, usable, factor is not None and factor.ndim > 0),
        one_of(form, "form", ("fick", "myopic")),
        domain.boundary,
        flag(monotone, "monotone"),
        checked_anisotropy(max_anisotropy),
        mean=one_of(mean, "mean", ("harmonic", "arithmetic")),
        invalid=invalid,
        mask_edge=domain.mask_edge,
        walls={s: resolver.wall(w, s) for s, w in walls.items() if isinstance(w, AbstractWall)},
        drift=None if drift is None else resolver.vector(drift, "drift"),
        decay=resolver.scalar(decay, "decay"),
        source=resolver.scalar(source, "source"),
        target=absorbing,
        incompressible=flag(incompressible, "incompressible"),
        potential=resolver.scalar(potential, "potential"),
        scale=factor,
    )
    check_incompressible(problem)
    check_outflow(problem, domain)
    if problem.steps or not is_traced(problem):
        return build_chain(problem, domain, usable, validator)
    # The count cannot depend on a traced value, but it never depends on the births.
    if is_traced(unfed := _without_births(problem)):
        return build_chain(problem, domain, usable, validator, continuous=True)
    count = build_chain(unfed, domain, usable, Validator(invalid)).steps
    return build_chain(dataclasses.replace(problem, steps=count), domain, usable, validator)


class ChainOptions(TypedDict, total=False):
    """The optional arguments of `discretize`, for the functions that pass them on."""

    steps: int | None
    monotone: bool
    scheme: str
    form: str
    mask: Values | None
    boundary: Boundary
    max_anisotropy: float | None
    mean: str
    drift: Coefficient | None
    decay: Coefficient | None
    source: Coefficient | None
    target: Values | None
    invalid: str
    incompressible: bool
    potential: Coefficient | None
    scale: Coefficient | None


def steps_for(
    lattice: Lattice,
    tensors: Iterable[Coefficient],
    *,
    duration: float,
    **options: Unpack[ChainOptions],
) -> int:
    """The fewest steps that serve every tensor in a sweep, such as an `(n, d, d)` array.

    `options` are those of `discretize`. Chains with the same steps compile once, and can be made
    under `jax.vmap`.
    """
    if getattr(tensors, "ndim", None) == 2:
        raise ValueError("tensors must be a sequence of tensors. For one alone, pass [tensor].")
    counts = [discretize(lattice, tensor, duration=duration, **options).steps for tensor in tensors]
    if not counts:
        raise ValueError("tensors is empty. Pass the tensors of the sweep.")
    if 0 in counts:
        raise ValueError("steps_for cannot count steps for traced values. Call it outside jit.")
    return max(counts)


def choose_scheme(
    scheme: str, domain: Domain, tensor: Numbers, scaled_by_site: bool = False
) -> str:
    hexagonal, constant_2d = domain.grid.kind != "rectangular", tensor.shape == (2, 2)
    if one_of(scheme, "scheme", ("auto", "finite-volume", "selling")) == "auto":
        known = on_host(tensor) if constant_2d else None
        still = known is not None and still_axes(known).any()
        paper = constant_2d and (
            hexagonal or (domain.is_plain_box and not still and not scaled_by_site)
        )
        scheme = "finite-volume" if paper else "selling"
    if scheme == "selling" and hexagonal:
        raise ValueError(
            f"Tensor fields and Selling's scheme need a rectangular lattice, not a "
            f"{domain.grid.kind} one. Use Lattice('rectangular', ...), which admits any tensor."
        )
    if scheme == "finite-volume" and not constant_2d:
        raise ValueError(
            "The finite-volume scheme takes a constant 2D tensor. Use scheme='selling'."
        )
    return scheme


def checked_anisotropy(ratio: float | None) -> float | None:
    if ratio is not None and positive_number(ratio, "max_anisotropy") < 1:
        raise ValueError(f"max_anisotropy is a ratio of eigenvalues, so at least 1, not {ratio}.")
    return None if ratio is None else float(ratio)


def _without_births(problem: Problem) -> Problem:
    def unfed(wall: AbstractWall) -> AbstractWall:
        zero = as_device_array(0)
        if isinstance(wall, Robin):
            return Robin(wall.rate, zero)
        return Flux(zero) if isinstance(wall, Flux) else Fixed(zero)

    walls = {side: unfed(wall) for side, wall in problem.walls.items()}
    return dataclasses.replace(problem, source=None, walls=walls)
