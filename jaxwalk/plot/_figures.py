"""Figures of several panels."""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.animation import FuncAnimation
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._geometry.lattice import Lattice, site_array
from .._results.ensemble import Ensemble
from .._results.solution import Solution
from .._results.species import SystemResult
from .._studies.sensitivity import Sensitivity
from .._support.types import Numbers, Values
from ._geometry import View
from ._maps import density, shown_values
from ._results import densities_of, name_of, paired_densities, time_label

_PANEL_INCHES = 3.4
MOST_TIMES = 12

_Result = Solution | Ensemble | SystemResult


class _Column(NamedTuple):
    name: str
    densities: np.ndarray  # (T, *shape)
    mask: Numbers | None
    scale: str  # columns with the same one share their colours


def comparison(
    solution: Solution | SystemResult,
    ensemble: Ensemble | SystemResult,
    *,
    plane: tuple[str, int] | None = None,
) -> Figure:
    """The solution beside the walks' mean, `(T, *shape)` each: a row a time, one colour scale.

    A system has a pair of columns and a scale for each species.
    """
    return _side_by_side(solution, _columns(solution, ensemble), len(solution.times), plane)[0]


def species(result: SystemResult, *, plane: tuple[str, int] | None = None) -> Figure:
    """A system's densities, or its walks' mean: a column and a colour scale for each species."""
    if not isinstance(result, SystemResult):
        raise ValueError("plot.species takes the result of a System. For one, use plot.density.")
    return _side_by_side(result, _columns(result, None), len(result.times), plane)[0]


def animation(
    solution: Solution | SystemResult,
    ensemble: Ensemble | SystemResult | None = None,
    *,
    plane: tuple[str, int] | None = None,
    fps: float = 10,
) -> FuncAnimation:
    """The solution beside the walks' mean, or either alone: a frame for each of their T times.

    A system has a panel for each species. `.save("walk.gif")` writes a GIF; in a notebook,
    `HTML(animation.to_jshtml())` plays it.
    """
    columns, view = _columns(solution, ensemble), View.of(solution.lattice, plane)
    figure, drawn = _side_by_side(solution, columns, 1, plane)

    def show(frame: int) -> list:
        for artist, column in zip(drawn, columns, strict=True):
            values = shown_values(solution.lattice, view, column.densities[frame], column.mask)
            (artist.set_ydata if len(view.axes) == 1 else artist.set_array)(values)
            title = view.title(f"{column.name}, {time_label(solution.times[frame])}")
            artist.axes.set_title(title, parse_math=False)
        return drawn

    # Lay it out once, so that the panels hold still; close it, so that a notebook shows no still.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    plt.close(figure)
    return FuncAnimation(figure, show, frames=len(solution.times), interval=1000 / fps)


def planes(
    lattice: Lattice, values: Float[ArrayLike, "*shape"], *, mask: Values | None = None
) -> Figure:
    """Three perpendicular slices through the peak of a 3D density `shape`, at one scale."""
    if lattice.ndim != 3:
        raise ValueError("plot.planes slices 3D lattices. Otherwise, use plot.density.")
    values = site_array(lattice, values, "The density")
    peak = np.unravel_index(np.nanargmax(values), lattice.shape)
    style = {
        "norm": Normalize(np.nanmin(values), np.nanmax(values)),
        "mask": mask,
        "colorbar": None,
    }
    x, y, z = _PANEL_INCHES * np.array(lattice.size) / max(lattice.size)
    # Placed by hand, in inches, since a layout engine would size each panel by itself.
    gap, tallest = 0.9, max(y, z, 1.5)
    figure = plt.figure(figsize=(2 * x + y + 4.5 * gap, tallest + 1.7 * gap))
    left, inches, drawn = gap, np.tile(figure.get_size_inches(), 2), []
    for name, index, (width, height) in zip(
        "zyx", peak[::-1], [(x, y), (x, z), (y, z)], strict=True
    ):
        ax = figure.add_axes(tuple(np.array([left, 0.7 * gap, width, height]) / inches))
        drawn.append(density(lattice, values, ax=ax, plane=(name, int(index)), **style))
        left += width + gap
    bar = figure.add_axes(tuple(np.array([left - 0.6 * gap, 0.7 * gap, 0.15, tallest]) / inches))
    figure.colorbar(drawn[0], cax=bar, label="density")
    return figure


def sensitivity(result: Sensitivity, *, plane: tuple[str, int] | None = None) -> Figure:
    """Derivative fields `(P, T, *shape)`, a column a parameter, on diverging scales."""
    lattice, rows = result.problem.lattice, len(result.times)
    if getattr(result.value, "shape", None) != (rows, *lattice.shape):
        raise ValueError("These are derivatives of a summary, not fields. Leave out observe=.")
    figure, axes = _panels(View.of(lattice, plane), rows, len(result.names))
    for name, column in zip(result.names, axes.T, strict=True):
        reach = float(abs(result[name]).max()) or 1.0
        style = {"cmap": "RdBu_r", "norm": Normalize(-reach, reach), "mask": result.problem.mask}
        drawn = [
            density(
                lattice, field, ax=ax, plane=plane, title=time_label(time), colorbar=None, **style
            )
            for ax, field, time in zip(column, result[name], result.times, strict=True)
        ]
        _colorbar_above(drawn, f"d density / d {name}")
    _label_outer(axes, lattice)
    figure.set_figheight(figure.get_figheight() + 0.7)
    return figure


def _columns(first: _Result, second: _Result | None) -> list[_Column]:
    if isinstance(first, SystemResult):
        if not isinstance(second, SystemResult | None):
            raise ValueError("Pass a system's results for both, or one species' for both.")
        return [
            column._replace(name=f"{name}: {column.name}", scale=f"density of {name}")
            for name, own in first.items()
            for column in _columns(own, second and second[name])
        ]
    frames = [densities_of(first)] if second is None else paired_densities(first, second)
    pairs = zip(filter(None, (first, second)), frames, strict=True)
    return [_Column(name_of(result), each, first.problem.mask, "density") for result, each in pairs]


def _side_by_side(
    result: _Result, columns: list[_Column], rows: int, plane: tuple[str, int] | None
) -> tuple[Figure, list]:
    lattice, drawn = result.lattice, []
    view = View.of(lattice, plane)
    scales = dict.fromkeys(column.scale for column in columns)
    figure, axes = _panels(view, rows, len(columns))
    for scale in scales:
        group = [pair for pair in zip(columns, axes.T, strict=True) if pair[0].scale == scale]
        shown = np.stack([column.densities[:, *view.take] for column, _ in group])
        norm, own = Normalize(min(0, shown.min()), shown.max() or 1), []
        for column, panels in group:
            style = {"plane": plane, "colorbar": None, "norm": norm, "mask": column.mask}
            for ax, values, time in zip(panels, column.densities, result.times, strict=False):
                own.append(
                    density(
                        lattice, values, ax=ax, title=f"{column.name}, {time_label(time)}", **style
                    )
                )
        if len(scales) > 1:
            _colorbar_above(own, scale)
        elif lattice.ndim > 1:
            figure.colorbar(own[0], ax=axes, label=scale, aspect=20 * rows)
        drawn += own
    _label_outer(axes, lattice)
    figure.set_figheight(figure.get_figheight() + 0.7 * (len(scales) > 1))
    return figure, drawn


def _colorbar_above(drawn: list, label: str) -> None:
    axes = [artist.axes for artist in drawn]
    if isinstance(drawn[0], Line2D):
        for ax in axes:
            ax.set_ylabel(label, parse_math=False)
    else:
        bar = axes[0].figure.colorbar(drawn[0], ax=axes, location="top")
        bar.set_label(label, parse_math=False)
        bar.ax.locator_params(nbins=4)


def _label_outer(axes: np.ndarray, lattice: Lattice) -> None:
    """Lines keep their own vertical axes."""
    for ax in axes.flat if lattice.ndim > 1 else ():
        ax.label_outer()


def _panels(view: View, rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    if rows > MOST_TIMES:
        raise ValueError(
            f"{rows} times are too many for one figure. Save at most {MOST_TIMES}, or use "
            "plot.animation."
        )
    ratio = view.grid.size[1] / view.grid.size[0] if len(view.axes) == 2 else 0.6
    height = _PANEL_INCHES * float(np.clip(ratio, 0.3, 1.5))
    inches = columns * (_PANEL_INCHES + 0.5) + 0.9, rows * (height + 0.8)
    return plt.subplots(rows, columns, figsize=inches, layout="compressed", squeeze=False)
