"""Warnings that a walk has too few particles for the linear-noise approximation."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._interactions.kinetics import Kinetics
from .._interactions.system import has_transport
from .._interactions.transport import Transport
from .._model.model import Model
from .._support.checks import warn
from .._support.tracing import is_traced, on_host
from .._support.types import Numbers

# The approximation errs by about one over these counts.
_FEWEST_ON_A_SITE, _FEWEST_FOUNDERS = 5, 50
_CHECK = "The linear-noise approximation may be poor: check it against an ensemble from walk."


def warn_of_few_particles(
    model: Model,
    kinetics: Kinetics | None,
    starts: Sequence[Array],
    course: Sequence[Float[Array, "segments cells"]],
    steps: Numbers,
    density_of_one: Array,
) -> None:
    """`course` holds each species' densities after these `steps`."""
    if has_transport(model):
        _warn_of_few_movers(model, course, density_of_one)
    known: PyTree = lax.stop_gradient((kinetics, starts, course, steps, density_of_one))
    if kinetics is None or is_traced(known):
        return
    crowds, nonlinear, founders = map(np.asarray, _crowds(*known))
    if not nonlinear.any():
        return
    if (crowds := np.where(nonlinear, crowds, np.inf)).min() < _FEWEST_ON_A_SITE:
        warn(
            f"The reaction {model.reactions[crowds.argmin()].equation!r} is not linear, and runs "
            f"among about {crowds.min():.2g} particles a site. {_CHECK}"
        )
        return
    for reaction in kinetics.stoichiometries:
        for species, (takes, change) in enumerate(zip(*reaction, strict=True)):
            if takes and change > 0 and 0 < founders[species] < _FEWEST_FOUNDERS:
                warn(
                    f"{model.names[species]} multiplies from only {founders[species]:.0f} "
                    f"particles, and its reactions are not linear. {_CHECK}"
                )
                return


def _warn_of_few_movers(model: Model, course: Sequence[Array], one: Array) -> None:
    """Exclusion alone, of one species, leaves the mean linear."""
    if (known := on_host((model, course, one))) is None:
        return
    model, course, one = known
    transport, last = Transport.of(model), [jnp.asarray(each[-1]) for each in course]
    step = jnp.asarray(model.steps / 2)
    first, second = (
        transport.settings([k * u + (k - 1) * one for u in last], step) for k in (1, 2)
    )
    jostled = bool(model.reactions) or len(model.occupants) > 1
    for k, setting in first.items():
        same = jax.tree.all(jax.tree.map(np.array_equal, setting[:2], second[k][:2]))
        nonlinear = not same or (setting.vacancy is not None and jostled)
        shares = np.asarray(course[k], float) / one
        crowd = (shares**2).sum() / max(shares.sum(), 1e-300)
        if nonlinear and 0 < crowd < _FEWEST_ON_A_SITE:
            warn(
                f"The moves of {model.names[k]} depend on the densities, among about {crowd:.2g} "
                f"particles a site. {_CHECK}"
            )
            return


def warn_of_curved_summary(shifts: np.ndarray, std: np.ndarray, mean: np.ndarray) -> None:
    """`shifts` are what counting noise adds to each value's mean."""
    if (shifts > 0.5 * std + 1e-4 * abs(mean) + 1e-6 * abs(mean).max(axis=0)).any():
        warn(
            "observe is far from linear over the noise of these few particles, as a threshold or "
            f"a square may be. {_CHECK}"
        )


@eqx.filter_jit
def _crowds(
    kinetics: Kinetics, starts: Sequence[Array], course: Sequence[Array], steps: Array, one: Array
) -> tuple[Array, Array, Array]:
    """By reaction, its reactants on the site of a typical event, and whether it is nonlinear.

    Last, by species, the particles at the start.
    """
    cells = kinetics.cells

    def at(values: Sequence[Array], step: Array) -> Array:
        counts = [u / one * cells.volumes for u in values]
        events, rates = kinetics.events(values, step)[0], kinetics.rates_at(values, step)
        others = kinetics.rates_at([(2 + k) * u + one for k, u in enumerate(values)], step)
        rows = []
        for r, (takes, _) in enumerate(kinetics.stoichiometries):
            varies = jnp.any(rates[r] != others[r])
            # A rate function may read any species.
            crowd = sum(
                jnp.where(bool(t) | varies, n, 0) for n, t in zip(counts, takes, strict=True)
            )
            share = events[r] / one * cells.volumes
            rows.append([(share * crowd).sum(), share.sum(), varies | (sum(takes) > 1)])
        return jnp.array(rows)

    rows = lax.map(lambda each: at(*each), (course, steps))
    weights = jnp.diff(steps, prepend=0)[:, None, None]
    weighted, events, nonlinear = (rows * weights).sum(axis=0).T
    founders = [(cells.average(start) / one * cells.volumes).sum() for start in starts]
    return weighted / events, (nonlinear > 0) & (events > 0), jnp.stack(founders)
