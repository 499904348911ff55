"""Single panels in the lattice's true geometry."""

from typing import cast

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D

from .._geometry.lattice import Lattice, site_array
from .._support.types import Values
from ._geometry import View, cell_edges, control_volumes

_OUTSIDE = "0.85"


def density(
    lattice: Lattice,
    values: Float[ArrayLike, "*shape"],
    *,
    ax: Axes | None = None,
    mask: Values | None = None,
    plane: tuple[str, int] | None = None,
    title: str | None = None,
    colorbar: str | None = "density",
    **style: object,
) -> Collection | Line2D:
    """Colour each control volume by its entry in `values`, `shape`. In 1D it draws a line.

    Sites outside `mask` are grey. `colorbar` labels the colour bar, and None leaves it out.
    `style` takes Matplotlib's `cmap`, `norm`, `vmin` and `vmax`.
    """
    view, options = View.of(lattice, plane), cast(dict, style)
    values = shown_values(lattice, view, values, mask)
    ax = lattice_axes(ax, view, title)
    if lattice.ndim == 1:
        return _line(ax, view, values, colorbar, options)
    limits = [options.pop(limit, None) for limit in ("vmin", "vmax")]
    if lattice.kind == "rectangular":
        drawn = ax.pcolormesh(*cell_edges(view.grid), values, rasterized=True, **options)
    else:
        polygons = list(control_volumes(view.grid, whole=True))
        drawn = PolyCollection(polygons, array=values, antialiased=False, linewidth=0, **options)
        drawn.set_rasterized(True)
        ax.add_collection(drawn)
    drawn.autoscale_None()
    drawn.set_clim(*limits)
    if mask is not None:
        ax.set_facecolor(_OUTSIDE)
    if colorbar is not None:
        bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
        bar.set_label(colorbar, parse_math=False)
    return drawn


def lattice(lattice: Lattice, *, ax: Axes | None = None) -> Collection:
    """The sites of a small 2D lattice, and their control volumes shaded by size."""
    if lattice.ndim != 2:
        raise ValueError(
            "plot.lattice draws 2D lattices. For 3D, use plot.planes; for 1D, plot.density."
        )
    view = View.of(lattice, None)
    ax = lattice_axes(ax, view, lattice.kind)
    polygons = list(control_volumes(view.grid))
    drawn = PolyCollection(polygons, array=view.grid.relative_volumes().ravel(), cmap="Blues")
    drawn.set(clim=(0, 2.5), edgecolor="0.3", linewidth=0.6, clip_on=False)
    ax.add_collection(drawn)
    ax.plot(*view.grid.points().reshape(-1, 2).T, "k.", markersize=5, clip_on=False)
    ax.spines[:].set_visible(False)
    return drawn


def shown_values(lattice: Lattice, view: View, values: Values, mask: Values | None) -> np.ndarray:
    """The view's values in the order that its artist takes them, hidden outside the mask."""
    hidden = False if mask is None else site_array(lattice, mask, "The mask") == 0
    shown = np.ma.array(site_array(lattice, values, "The density"), mask=hidden)[view.take]
    return shown.T if lattice.kind == "rectangular" else shown.ravel()


def new_axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def lattice_axes(ax: Axes | None, view: View, title: str | None) -> Axes:
    ax = new_axes(ax)
    ax.set(xlim=view.limits[0], xlabel="xyz"[view.axes[0]])
    if len(view.axes) == 2:
        ax.set(ylim=view.limits[1], ylabel="xyz"[view.axes[1]], aspect="equal")
    ax.set_title(view.title(title), parse_math=False)
    return ax


def _line(ax: Axes, view: View, values: np.ndarray, label: str | None, style: dict) -> Line2D:
    """The colour scale of a map becomes the vertical axis."""
    norm, _ = style.pop("norm", None), style.pop("cmap", None)
    low, high = (style.pop(name, getattr(norm, name, None)) for name in ("vmin", "vmax"))
    (drawn,) = ax.plot(view.grid.points()[:, 0], values, **style)
    if isinstance(norm, LogNorm):
        ax.set_yscale("log")
    if low is not None or high is not None:
        margin = 0.03 * (high - low) if type(norm) is Normalize and None not in (low, high) else 0
        ax.set_ylim(low and low - margin, high and high + margin)
    ax.set_ylabel(label or "density", parse_math=False)
    return drawn
