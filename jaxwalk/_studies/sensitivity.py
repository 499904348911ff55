"""How the density depends on the tensor."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._assembly.discretize import discretize
from .._chain.problem import Problem
from .._geometry.lattice import Lattice
from .._geometry.tensor import component_names, from_components
from .._results.observe import Observe
from .._solving.solve import solve
from .._support.checks import one_of
from .._support.types import Coefficient, Numbers, Values


class Sensitivity(eqx.Module):
    """Derivatives by P parameters. `result["Dxy"]` is the one by that name, `(T, *shape)`.

    Attributes:
        names: the parameters.
        times: `(T,)`, the times reached.
        value: the density `(T, *shape)`, or what `observe` made of it.
        derivatives: like `value`, with a leading axis P.
    """

    problem: Problem
    names: tuple[str, ...] = eqx.field(static=True)
    times: Float[Array, " T"]
    value: PyTree
    derivatives: PyTree

    def __getitem__(self, name: str) -> PyTree:
        index = self.names.index(one_of(name, "The parameter", self.names))
        return jax.tree.map(lambda leaf: leaf[index], self.derivatives)

    def __repr__(self) -> str:
        return (
            f"Sensitivity(by={self.names}, derivatives={jax.tree.map(np.shape, self.derivatives)})"
        )


def sensitivity(
    lattice: Lattice,
    tensor: Coefficient,
    start: Float[ArrayLike, "*shape"],
    *,
    duration: float,
    times: Values | None = None,
    by: str = "components",
    observe: Observe | None = None,
    method: str = "auto",
    **options: PyTree,
) -> Sensitivity:
    """The derivatives of `solve` by the tensor, in forward mode and at a fixed time step.

    Args:
        tensor: as for `discretize`. A field is changed by the same amount at every site.
        start: the initial condition, a density `shape`.
        by: "components" for Dxx, Dxy, Dyy and so on, with Dyx following Dxy. "eigen" for the
            larger eigenvalue "along", the smaller "across" and their "angle" in radians; in 3D,
            for the "largest", "middle" and "smallest" eigenvalue.
        observe: a JAX function of one density, to differentiate in its place.
        method: as for `solve`.
        options: further arguments of `discretize`.
    """
    by = one_of(by, "by", ("components", "eigen"))
    problem = discretize(lattice, tensor, duration=duration, **options).problem
    directions = _components(lattice.ndim) if by == "components" else _eigen(problem.tensor)
    options = {**options, "duration": duration, "steps": problem.steps}

    # Its precision sets the allowance for rounding, which must be the same as above.
    single = getattr(tensor, "dtype", None) == np.float32
    at = problem.tensor.astype(np.float32) if single else problem.tensor

    def run(tensor: Array) -> tuple[PyTree, Array]:
        solution = solve(
            discretize(lattice, tensor, **options),
            start,
            times=times,
            observe=observe,
            method=method,
        )
        return solution.density if observe is None else solution.observed, solution.times

    def along(direction: Array) -> tuple[PyTree, PyTree, Array]:
        tangent = jnp.broadcast_to(direction, at.shape).astype(at.dtype)
        return jax.jvp(run, (at,), (tangent,), has_aux=True)

    stacked = jnp.stack(list(directions.values()))
    value, derivatives, reached = jax.vmap(along, out_axes=(None, 0, None))(stacked)
    return Sensitivity(problem, tuple(directions), reached, value, derivatives)


def _components(ndim: int) -> dict[str, Numbers]:
    names = component_names(ndim)
    return {name: from_components({n: n == name for n in names}, ndim) for name in names}


def _eigen(tensor: Array) -> dict[str, Numbers]:
    """The changes in the tensor. No derivative of eigh is taken, so equal eigenvalues are fine."""
    if tensor.shape[-1] == 1:
        raise ValueError("In 1D the tensor is one number. Use by='components'.")
    values, vectors = jnp.linalg.eigh(tensor)

    def outer(i: int, j: int) -> Array:
        return vectors[..., :, None, i] * vectors[..., None, :, j]

    if tensor.shape[-1] == 3:
        return {"largest": outer(2, 2), "middle": outer(1, 1), "smallest": outer(0, 0)}
    turned = jnp.matmul(np.array([[0.0, -1], [1, 0]]), outer(1, 1), precision="highest")
    spread = (values[..., 1] - values[..., 0])[..., None, None]
    return {"along": outer(1, 1), "across": outer(0, 0), "angle": spread * (turned + turned.mT)}
