"""From a checked problem to its chain, in stages.

A stage whose inputs are concrete runs at once, even inside jit. So known coefficients give a known
chain, whose steps can be counted, and jit records only the stages that follow a traced one.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._chain.chain import Chain
from .._chain.problem import Problem
from .._chain.steps import SLACK, chain_steps, fastest_rate, probabilities
from .._chain.transitions import Transitions
from .._domain.domain import Domain
from .._geometry.tensor import as_device_array
from .._schemes.finite_volume import fastest_decay
from .._schemes.terms import Terms
from .._support.tracing import evaluated_now, inspectable, is_traced
from .._support.types import Numbers
from .assembly import DEFAULT_ANISOTROPY, Assembly, Transport, assemble
from .edges import Edges
from .flow import warn_of_blocked_flow
from .landscape import Landscape, scaled_by
from .rates import Supply
from .validator import Validator


def build_chain(
    problem: Problem,
    domain: Domain,
    tensor: Numbers,
    validator: Validator,
    continuous: bool = False,
) -> Chain:
    """`tensor` is the problem's, in the precision that it came in. Zero steps are to be counted."""
    uniform = problem.drift is None and problem.potential is None and not problem.heterogeneous
    may_be_negative = not problem.monotone and uniform and domain.negative_weights_are_stable
    with evaluated_now(tensor):
        if problem.scheme == "selling":
            tensor = validator.within_sellings_limit(domain, tensor, problem.duration)
        settings = problem.duration, problem.scheme, problem.form, problem.max_anisotropy
        assembly, terms = assemble(domain, tensor, *settings)
        terms = validator.has_moves(assembly, terms, problem.max_anisotropy or DEFAULT_ANISOTROPY)
        if problem.scheme == "finite-volume" and not may_be_negative:
            terms = validator.admissible(terms, problem.lattice, tensor)
    rates = _rates(problem, domain, assembly, terms, tensor, validator)
    with evaluated_now(rates):
        rates = _only_where_needed(rates, domain)
        warn_of_blocked_flow(problem, domain, rates)
        if continuous:
            return Chain(problem, validator.nan_if_invalid(rates.divided(1)))

        rounding, fastest = assembly.scheme.rounding, fastest_rate(rates)
        least = inspectable(fastest)
        diffuses_only = may_be_negative and domain.is_plain_box and problem.decay is None
        steps = problem.steps or chain_steps(problem, least * (1 - SLACK * rounding)).number
        if problem.scheme == "finite-volume" and diffuses_only:
            scaled = (
                tensor * assembly.scheme.scale * (1 if problem.scale is None else problem.scale)
            )
            decay = fastest_decay(problem.lattice.kind, jax.lax.stop_gradient(jnp.asarray(scaled)))
            least = jnp.minimum(least, decay / 2)
        rates = validator.enough_steps(rates, steps, least * (1 - SLACK * rounding))
        transitions = probabilities(rates, fastest, as_device_array(steps), rounding)
        return Chain(
            dataclasses.replace(problem, steps=steps), validator.nan_if_invalid(transitions)
        )


def _rates(
    problem: Problem,
    domain: Domain,
    assembly: Assembly,
    terms: Terms,
    tensor: Numbers,
    validator: Validator,
) -> Transitions:
    supply = Supply(problem.decay, problem.source, problem.walls, as_device_array(problem.duration))
    plain = problem.scale is None and problem.potential is None and not problem.incompressible
    with evaluated_now(tensor, problem.drift):
        transport = _transport(problem, domain, assembly, tensor, validator)
        if plain and not is_traced(supply):
            return assembly.rates(terms, transport, supply)
        edges, medium = assembly.edges(terms, transport), transport.medium
        diffusivity = None if medium is None or len(medium.size) == 1 else medium.size
        del transport, medium  # They are as large as the chain.
        if problem.incompressible:
            layout = assembly.links, assembly.scheme.cells
            # It needs SciPy's solvers, which take half a second to import.
            from .incompressible import divergence_free

            edges = divergence_free(*layout, edges, problem.invalid == "nan")
            edges = validator.pressure_converged(edges)
    edges = _in_landscape(problem, domain, assembly, edges, diffusivity)
    with evaluated_now(edges, supply):
        rates = assembly.rates_on(terms, edges, supply)
    return dataclasses.replace(rates, balanced=rates.balanced and not problem.myopic_field)


def _transport(
    problem: Problem, domain: Domain, assembly: Assembly, tensor: Numbers, validator: Validator
) -> Transport:
    rough = problem.tensor.ndim > 2 and (problem.form, problem.mean) == ("fick", "harmonic")
    if not rough and problem.drift is None:
        return Transport()
    unit, drift = domain.grid.unit, None
    if problem.drift is not None:
        drift = validator.drift_can_move(problem.tensor, problem.drift)
        drift = drift * as_device_array(problem.duration / unit)
    medium = assembly.scheme.medium(tensor, drift, tuple((unit / unit.max()).tolist()))
    crossings = assembly.crossings(domain, medium) if rough else None
    return Transport(medium, crossings, as_device_array(unit), problem.incompressible)


def _in_landscape(
    problem: Problem,
    domain: Domain,
    assembly: Assembly,
    edges: list[Edges],
    diffusivity: Numbers | None,
) -> list[Edges]:
    """With the scale and the potential. `diffusivity` is by cell, where the tensor is a field."""
    scale, potential = problem.scale, problem.potential
    if potential is not None and not potential.ndim:
        potential = None
    if scale is not None and not scale.ndim:
        with evaluated_now(edges, scale):
            edges, scale = [scaled_by(each, scale) for each in edges], None
    if scale is None and potential is None:
        return edges
    landscape = Landscape.of(domain, assembly.links, assembly.scheme.cells)
    if scale is not None:
        rule = "myopic" if problem.myopic_field else problem.mean
        if rule == "harmonic" and diffusivity is not None:
            with evaluated_now(diffusivity):
                landscape = landscape.with_diffusivity(diffusivity)
        with evaluated_now(edges, scale):
            edges = landscape.scaled(edges, scale, rule)
    with evaluated_now(edges, potential):
        return edges if potential is None else landscape.tilted(edges, potential)


def _only_where_needed(rates: Transitions, domain: Domain) -> Transitions:
    """No removal or births outside the mask, and no births if they are zero, as for `Fixed(0)`."""
    absorbing, births = rates.absorbing, rates.births
    if not (births is None or is_traced(births) or np.asarray(births).any()):
        births = None
    if domain.mask is not None:
        inside = domain.at_cells(domain.mask)
        absorbing, births = jax.tree.map(lambda rate: rate * inside, (absorbing, births))
    return dataclasses.replace(rates, absorbing=absorbing, births=births)
