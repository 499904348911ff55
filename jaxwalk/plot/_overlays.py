"""Tensors, drifts and paths, drawn over a lattice."""

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.quiver import Quiver

from .._assembly.coefficients import Resolver, resolve_tensor
from .._domain.domain import Domain
from .._geometry.lattice import Lattice, site_array
from .._results.paths import Paths
from .._support.checks import whole_number
from .._support.types import Coefficient, Numbers, Values
from ._geometry import View
from ._maps import density, lattice_axes, new_axes


def ellipses(
    lattice: Lattice,
    tensor: Coefficient,
    values: Float[ArrayLike, "*shape"] | None = None,
    *,
    ax: Axes | None = None,
    mask: Values | None = None,
    plane: tuple[str, int] | None = None,
    every: int | None = None,
    title: str | None = None,
) -> EllipseCollection:
    """A tensor or field `(*shape, d, d)` as ellipses, over the density `values` if that is given.

    An ellipse has the shape of a spreading point release: its axes go as the square roots of the
    eigenvalues. One is drawn at every `every`-th site; by default about 16 along the longer side.
    """
    glyphs = _Glyphs(lattice, plane, mask, every)
    field = glyphs.at_sites(resolve_tensor(lattice, tensor, glyphs.inside), rank=2)
    eigenvalues, vectors = np.linalg.eigh(field)
    lengths = 0.9 * glyphs.pitch * np.sqrt(eigenvalues.clip(0) / eigenvalues.max(initial=1e-300))
    ax = glyphs.background(ax, values, title)
    drawn = EllipseCollection(
        lengths[:, 1],
        lengths[:, 0],
        np.degrees(np.arctan2(vectors[:, 1, 1], vectors[:, 0, 1])),
        units="xy",
        offsets=glyphs.places,
        offset_transform=ax.transData,
        facecolor="none",
        edgecolor="black" if values is None else "white",
        linewidth=0.8,
    )
    ax.add_collection(drawn, autolim=False)
    return drawn


def arrows(
    lattice: Lattice,
    drift: Coefficient,
    values: Float[ArrayLike, "*shape"] | None = None,
    *,
    ax: Axes | None = None,
    mask: Values | None = None,
    plane: tuple[str, int] | None = None,
    every: int | None = None,
    title: str | None = None,
) -> Quiver:
    """A drift, as `discretize` takes it, as arrows over the density `values` if that is given."""
    glyphs = _Glyphs(lattice, plane, mask, every)
    resolver = Resolver(lattice, Domain.checked(lattice, "no-flux", glyphs.inside))
    field = glyphs.at_sites(resolver.vector(drift, "drift"), rank=1)
    lengths = 0.8 * glyphs.pitch * field / np.linalg.norm(field, axis=1).max(initial=1e-300)
    style = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "middle"}
    colour = "black" if values is None else "white"
    ax = glyphs.background(ax, values, title)
    return ax.quiver(
        *glyphs.places.T, *lengths.T, color=colour, edgecolor="black", linewidth=0.3, **style
    )


def paths(paths: Paths, *, ax: Axes | None = None, most: int = 20) -> LineCollection:
    """The first `most` paths from `trace`, with a dot where each that was removed was last seen.

    In 1D they are drawn against time, and in 3D as seen along z.
    """
    if not isinstance(paths, Paths):
        raise ValueError(f"plot.paths takes what trace gave, not a {type(paths).__name__}.")
    if len(paths.times) < 2:
        raise ValueError("These paths have one time each. Pass times=chain.times to trace.")
    problem, order, ax = paths.problem, np.argsort(paths.times), new_axes(ax)
    lines = np.asarray(paths.positions)[: whole_number(most, "most"), order, :2]
    if problem.lattice.ndim == 1:
        lines = np.dstack(np.broadcast_arrays(np.asarray(paths.times)[order], lines[..., 0]))
        ax.set(xlabel="time", ylabel="x")
    else:
        _draw_domain(ax, paths)
    seen = [line[np.isfinite(line).all(axis=1)] for line in lines]
    colours = [f"C{k % 10}" for k in range(len(seen))]
    drawn = LineCollection(seen, colors=colours, linewidth=0.7, alpha=0.8)
    ax.add_collection(drawn)
    for line, colour in zip(seen, colours, strict=True):
        if 0 < len(line) < len(order):
            ax.plot(
                *line[-1], "o", color=colour, markeredgecolor="black", markersize=5, clip_on=False
            )
    if problem.lattice.ndim == 1 or any(problem.periodic):
        ax.autoscale()
    return drawn


def _draw_domain(ax: Axes, paths: Paths) -> None:
    """The box, with the outside of the mask in grey and the target in red."""
    problem, lattice = paths.problem, paths.lattice
    view = View.of(lattice, None)._replace(caption="")
    if lattice.ndim == 2 and (problem.mask is not None or problem.target is not None):
        target = np.zeros(lattice.shape) if problem.target is None else problem.target
        style = {"cmap": ListedColormap(["white", "tab:red"]), "vmin": 0, "vmax": 1}
        density(lattice, target, ax=ax, mask=problem.mask, colorbar=None, **style)
    lattice_axes(ax, view, None)
    ax.update_datalim(view.limits.T)


class _Glyphs:
    """The sites of a 2D view that get a mark."""

    def __init__(
        self,
        lattice: Lattice,
        plane: tuple[str, int] | None,
        mask: Values | None,
        every: int | None,
    ) -> None:
        if lattice.ndim == 1:
            raise ValueError("In 1D a tensor or a drift is one number a site. Use plot.density.")
        self._lattice, self._plane, self._mask = lattice, plane, mask
        self._view = view = View.of(lattice, plane)
        inside = np.ones(lattice.shape) if mask is None else site_array(lattice, mask, "The mask")
        self.inside, shape = np.asarray(inside) > 0, np.array(view.grid.shape)
        every = max(1, round(max(shape) / 16)) if every is None else whole_number(every, "every")
        self._chosen = np.zeros(shape, bool)
        self._chosen[every // 2 :: every, every // 2 :: every] = True
        self._chosen &= self.inside[view.take]
        self.places = view.grid.points()[self._chosen]
        self.pitch = every * min(view.grid.size / (shape - 1))

    def at_sites(self, field: Numbers, rank: int) -> np.ndarray:
        """A vector's or a tensor's components in the view."""
        field = np.broadcast_to(field, self._lattice.shape + (self._lattice.ndim,) * rank)
        return field[self._view.take][self._chosen][:, *np.ix_(*[self._view.axes] * rank)]

    def background(self, ax: Axes | None, values: ArrayLike | None, title: str | None) -> Axes:
        ax = lattice_axes(ax, self._view, title)
        if values is not None:
            density(self._lattice, values, ax=ax, mask=self._mask, plane=self._plane, title=title)
        return ax
