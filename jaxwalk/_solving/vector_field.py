"""A model's right-hand side, for other ODE solvers."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._chain.chain import Chain
from .._interactions.system import System
from .._model.model import Dynamics, Model
from .continuous import continuous_field


class VectorField(eqx.Module):
    dynamics: Dynamics
    time_step: float = eqx.field(static=True)

    def __call__(
        self, t: ArrayLike, densities: ArrayLike | Mapping[str, ArrayLike], args: PyTree = None
    ) -> Array | dict[str, Array]:
        names, cells = self.dynamics.names, self.dynamics.species[0].cells
        named = densities if isinstance(densities, Mapping) else {"": densities}
        shapes = {name: jnp.shape(values) for name, values in named.items()}
        if shapes != dict.fromkeys(names, cells.of_site.shape):
            wanted = self.dynamics.packed([cells.of_site.shape] * len(names))
            given = shapes.get("", shapes)
            raise ValueError(f"The densities must be site arrays of shape {wanted}, not {given}.")
        values = [cells.average(jnp.asarray(named[name], float)) for name in names]
        field, state = continuous_field(self.dynamics, values)
        slopes = field.slope(state.amounts.values, jnp.asarray(t) / self.time_step).values
        return self.dynamics.packed(cells.to_sites(each) / self.time_step for each in slopes)


def vector_field(model: Chain | System) -> VectorField:
    """The right-hand side `f(t, densities, args)` of the model's ODEs, by the method of lines.

    It suits `diffrax.ODETerm`, and is differentiable in the model. `densities` is a site array, or
    for a `System` a dict with one for every species; `args` is ignored. A site on a Dirichlet wall
    acts as if it held the wall's value, and does not change, so start it there.
    """
    whole = Model.of(model)
    return VectorField(whole.dynamics(), whole.time_step)
