"""The models that a user's function gives, and what they predict."""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Float, PyTree

from ..._assembly.validator import giving_nan
from ..._chain.chain import Chain
from ..._chain.steps import fastest_rate
from ..._geometry.lattice import grid_of
from ..._geometry.tensor import as_device_array
from ..._interactions.system import System
from ..._model.model import Dynamics, Model, packed
from ..._model.start import Start, starts_for
from ..._results.observe import Observe, observed_shapes
from ..._solving.field import Field
from ..._solving.frames import run_frames
from ..._solving.solve import solve
from ..._solving.stepping import Stepping
from ..._support.compile import WORTH_SPLITTING, compiled
from ..._support.progress import Progress
from ..._support.tracing import is_traced
from ..covariance import Segments, flat_values, walk_covariance
from ..probes import probed_variances, root_mean_square
from ..walk_steps import on_walk_steps, steps_to
from .parameters import Layout
from .search import FARTHEST, AbstractFamily, Prediction

ModelFunction = Callable[..., tuple[Chain | System, Start]]

# Tighter than that of solve, since the counts of many particles are more precise than that.
_TOLERANCE = 1e-4
# In continuous time, the noise takes this many steps between two times, within a limit.
_STEPS_BETWEEN, _ENOUGH_STEPS = 8, 4096
_PROBES, _MOST_ADJOINTS = 64, 128


class Run(NamedTuple):
    model: Model
    starts: list[Array]
    densities: list[Float[Array, "T *shape"]]


def densities_themselves(densities: PyTree) -> PyTree:
    return densities


class Predictor(eqx.Module):
    """Equal ones share their compiled code."""

    function: ModelFunction
    observe: Observe
    layout: Layout = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)
    # Of the values that the functions close over, which compiled code would not see change.
    digest: str = eqx.field(static=True)

    @classmethod
    def of(
        cls, function: ModelFunction, observe: Observe, layout: Layout, tolerance: float | None
    ) -> tuple["Predictor", Model]:
        """With an outline of the model, in which only shapes and settings are known."""

        def built(values: Array) -> PyTree:
            model, starts = _built(function, layout, values)
            observed_shapes(observe, model)
            outlines.append(jax.tree.map(lambda x: None if is_traced(x) else x, model))
            arrays = eqx.filter((model, starts), eqx.is_array)
            if any(map(callable, jax.tree.leaves(model, is_leaf=callable))):
                # What the model's own functions close over shows only once they are called.
                field, cells = Field.of(model.dynamics()), model.chains[0].transitions.cells
                field.step(field.state(list(map(cells.average, starts))).amounts, jnp.int32(0))
            return arrays, observe(packed(model.names, starts))

        outlines = []
        try:
            with giving_nan():
                traced = jax.make_jaxpr(built)(as_device_array(np.zeros(len(layout.labels))))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise ValueError(
                "fit differentiates the model, so it must use jax.numpy on its parameters, not "
                "NumPy, float() or `if`."
            ) from error
        used = [v for each in traced.eqns for v in each.invars] + traced.jaxpr.outvars
        (outline,) = outlines
        digest = hashlib.sha256(repr([outline, outline.steps_given]).encode())
        for value in [*traced.consts, *(v.val for v in used if isinstance(v, Literal))]:
            if not jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
                digest.update(np.asarray(value).tobytes())
        if tolerance is None and not (
            outline.steps and (outline.steps_given or not outline.interacts)
        ):
            tolerance = _TOLERANCE
        return cls(function, observe, layout, tolerance, digest.hexdigest()), outline

    def flat(self, names: Sequence[str], densities: Sequence[Array]) -> Array:
        return flat_values(self.observe(packed(names, densities)))

    def predict(self, values: Array, scales: Array, times: Array) -> tuple[Array, tuple]:
        """The slopes by relative changes; and the predictions `(T, K)`, with their run."""

        def predicted(change: Array) -> tuple[Array, tuple]:
            with giving_nan():
                model, starts = _built(self.function, self.layout, values + scales * change)
            result: PyTree = solve(
                model, packed(model.names, starts), times=times, tolerance=self.tolerance
            )
            members = [result] if model.is_chain else [each for _, each in result.items()]
            densities = [each.density for each in members]
            flat = jax.vmap(lambda each: self.flat(model.names, each))(densities)
            return flat, (flat, Run(model, starts, densities))

        return jax.jacfwd(predicted, has_aux=True)(jnp.zeros_like(values))

    @eqx.filter_jit
    def counting(
        self, names: tuple, densities: list[Array], volumes: Array, signs: np.ndarray
    ) -> Array:
        """The root mean square of each value's slope along Poisson noise with random signs."""

        def at_one_time(densities: list[Array]) -> Array:
            reach = jnp.sqrt(abs(jnp.stack(densities)) / volumes)
            slope = jax.linearize(lambda each: self.flat(names, each), densities)[1]
            return root_mean_square(jax.lax.map(lambda sign: slope(list(sign * reach)), signs))

        return jax.lax.map(at_one_time, densities)


class UserFamily(AbstractFamily):
    """A point is the vector of parameters."""

    def __init__(
        self,
        predictor: Predictor,
        times: np.ndarray,
        guess: np.ndarray,
        bounds: np.ndarray,
        scattered: bool,
        progress: Progress,
    ) -> None:
        self.predictor, self.times, self.bounds = predictor, times, bounds.copy()
        self.precision, self.met_nan = predictor.tolerance or 0.0, False
        self._scattered, self._progress = scattered, progress
        self._least_scales = np.where(guess == 0, 1, abs(guess))

    def start_at(self, guess: np.ndarray) -> tuple[np.ndarray, Prediction]:
        """Learns which parameters must be positive, and the size of those guessed to be zero."""
        first = self.predict(guess, 0 * guess)
        if not np.isfinite(first.values).all():
            return guess, first
        scales, (low, high) = self.scales(guess), self.bounds
        for k in np.flatnonzero((low == -np.inf) & (guess > 0)):
            negated = self.predict(guess, -2 * np.eye(len(guess))[k])
            low[k] = low[k] if np.isfinite(negated.values).all() else 0
        responses = np.linalg.norm(first.slopes, axis=1) / (np.linalg.norm(first.values) or 1)
        sizes = np.minimum(0.3 / np.where(responses > 0, responses, 0.3), high - low)
        self._least_scales = np.where(guess == 0, sizes, abs(guess) * np.where(low < 0, 1, 0.01))
        self.met_nan = False
        point = self.moved(guess, 0 * guess)
        return point, first._replace(slopes=first.slopes * (self.scales(point) / scales)[:, None])

    def scales(self, point: np.ndarray) -> np.ndarray:
        return np.maximum(abs(point), self._least_scales)

    def moved(self, point: np.ndarray, change: np.ndarray) -> np.ndarray:
        # SciPy's search cannot leave a point that lies on a bound.
        margin = np.minimum(1e-6 * self.scales(point), np.diff(self.bounds, axis=0)[0] / 4)
        return np.clip(
            point + self.scales(point) * change, *self.bounds + np.outer([1, -1], margin)
        )

    def limits(self, point: np.ndarray) -> np.ndarray:
        farthest = np.where(self.bounds[0] < 0, FARTHEST, math.exp(FARTHEST))
        return ((self.bounds - point) / self.scales(point)).clip(-farthest, farthest)

    def predict(self, point: np.ndarray, change: np.ndarray) -> Prediction:
        scales = self.scales(point)
        arguments = map(as_device_array, (point + scales * change, scales, self.times))
        slopes, (values, run) = _predict(self.predictor, *arguments)
        values, slopes = np.ravel(np.asarray(values, float)), np.asarray(slopes, float)
        slopes = slopes.reshape(len(values), -1).T
        usable = np.isfinite(values).all() and np.isfinite(slopes).all()
        self.met_nan |= not usable
        self._progress.advance(1)
        return Prediction(values if usable else values * np.nan, slopes, run)

    def counting(self, at: Prediction) -> np.ndarray:
        model, _, densities = at.notes
        grid, own = grid_of(model.lattice), self.predictor.observe is densities_themselves
        shape = 1 if own else 16, len(densities), *grid.shape
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), shape)
        volumes = as_device_array(grid.relative_volumes())
        roots = np.asarray(self.predictor.counting(model.names, densities, volumes, signs), float)
        drawn = (self.times > 0) | self._scattered
        return np.ravel(roots**2 * drawn[:, None]) / grid.interior_volume

    def covariance(self, at: Prediction, weights: np.ndarray) -> np.ndarray:
        dynamics, stops = self._walk(at)
        cells = dynamics.species[0].cells.count
        segments = Segments.to(stops, cells, spare=True)
        segments.require_memory(dynamics, len(weights))
        sizes = abs(weights).max(axis=1, initial=np.finfo(float).tiny)
        relative = as_device_array((weights / sizes[:, None]).reshape(len(weights), len(stops), -1))
        spread = compiled(walk_covariance, split_loops=cells >= WORTH_SPLITTING)(
            dynamics, at.notes.starts, segments, self.predictor.observe, relative, self._scattered
        )
        sizes = sizes * np.asarray(spread.scales, float)
        covariance = np.asarray(spread.relative, float) * np.outer(sizes, sizes)
        if not np.isfinite(covariance).all():
            raise ValueError(
                "The counting noise of the fitted model is not finite. Check that it can be walked "
                "and that observe has a finite slope, or pass particle_mass=0."
            )
        return covariance / grid_of(at.notes.model.lattice).interior_volume

    def variances(self, at: Prediction) -> np.ndarray:
        """Of each value in one walk, for a particle of unit mass. For many, they are estimates."""
        if len(at.values) <= _MOST_ADJOINTS:
            return np.diag(self.covariance(at, np.eye(len(at.values))))
        (dynamics, stops), (model, starts, _) = self._walk(at), at.notes
        found = probed_variances(
            dynamics, starts, stops, self.predictor.observe, _PROBES, self._scattered
        )
        return np.ravel(found) / grid_of(model.lattice).interior_volume

    def on_steps(self, at: Prediction, steps: int) -> np.ndarray:
        """What a walk of so many steps has as its mean, where the prediction is continuous."""
        model, starts, _ = at.notes
        # Where they are just too few to be stable, the error is that of twice as many, doubled.
        least = max(float(fastest_rate(c.transitions)) * max(c.steps, 1) for c in model.chains)
        finer = math.ceil(least / steps)
        model = model.with_steps(steps * finer)
        stops = steps_to(model, self.times, quiet=True)[1]
        run = compiled(run_frames, split_loops=starts[0].size >= WORTH_SPLITTING)
        order, observe = np.argsort(stops), self.predictor.observe
        frames = run(model.dynamics(), starts, stops[order], Stepping(1), observe)[0].observed
        leaves = [
            np.reshape(np.asarray(leaf, float), (len(stops), -1))
            for leaf in jax.tree.leaves(frames)
        ]
        return at.values + finer * (np.hstack(leaves)[np.argsort(order)].ravel() - at.values)

    def _walk(self, at: Prediction) -> tuple[Dynamics, np.ndarray]:
        """A walk that the prediction is the mean of, and its steps to each time."""
        model, starts, _ = at.notes
        if self.predictor.tolerance is not None:
            model = on_walk_steps(model, starts, np.zeros(()))
            gap = np.diff(np.unique(np.r_[0, self.times])).min(initial=model.problem.duration)
            wanted = min(_STEPS_BETWEEN * model.problem.duration / gap, _ENOUGH_STEPS)
            model = model.with_steps(max(model.steps, math.ceil(wanted)))
        return model.dynamics(), steps_to(model, self.times, quiet=True)[1]


_predict = compiled(Predictor.predict, split_loops=True)


def _built(function: ModelFunction, layout: Layout, values: Array) -> tuple[Model, list[Array]]:
    built = function(**layout.named(values))
    if not (isinstance(built, tuple | list) and len(built) == 2):
        raise ValueError(
            "The model must return a chain or a system together with its start, as in "
            f"`return chain, start`, not a {type(built).__name__} alone."
        )
    model = Model.of(built[0])
    return model, list(map(as_device_array, starts_for(model, built[1])))
