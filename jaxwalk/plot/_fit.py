"""A fit: the data, the fitted curves with their predicted noise, and the intervals."""

import math

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._geometry.lattice import grid_of
from .._studies.fitting.estimate import Estimate, quantile
from ._results import time_label

_MOST_CURVES, _PARAMETERS_A_ROW = 6, 6


def fit(estimate: Estimate, *, level: float = 0.95) -> Figure:
    """The data as dots, and the fitted curves in the band that holds `level` of observations.

    Each observed array has a panel. A few values are drawn against time; a density or a profile, at
    up to six times, along the line through its peak. Below is each parameter's interval.
    """
    if not isinstance(estimate, Estimate):
        raise ValueError(f"plot.fit draws what fit returns, not a {type(estimate).__name__}.")
    reach = quantile(level)
    others = map(jax.tree.leaves, (estimate.predicted, estimate.predicted_std))
    panels = [
        (jax.tree_util.keystr(path, simple=True, separator="."), *map(np.asarray, arrays))
        for (path, data), *rest in zip(
            jax.tree.leaves_with_path(estimate.data), *others, strict=True
        )
        if not np.isnan((arrays := (data, *rest))[0]).all()
    ]
    count = len(estimate.labels)
    columns, rows = min(count, _PARAMETERS_A_ROW), math.ceil(count / _PARAMETERS_A_ROW)
    size = max(6.4, 4.8 * len(panels), 2 * columns), 3.7 + 1.1 * rows
    figure = plt.figure(figsize=size, layout="constrained")
    above, below = np.array(figure.subfigures(2, 1, height_ratios=(3.7, 1.1 * rows)))
    cells, places = above.add_gridspec(1, len(panels)), below.add_gridspec(rows, columns)
    for k, (name, data, predicted, std) in enumerate(panels):
        ax = above.add_subplot(cells[k])
        _curves(ax, estimate, data, predicted, reach * std)
        ax.set_ylabel(name or "observed", parse_math=False)
    ends = estimate.interval(level)
    parts = np.hstack(
        [np.array([estimate.values[n], *pair]).reshape(3, -1) for n, pair in ends.items()]
    )
    for k, (label, numbers) in enumerate(zip(estimate.labels, parts.T, strict=True)):
        known = np.isfinite(estimate.covariance[k, k])
        _interval(below.add_subplot(places[k]), label, *numbers, known=bool(known))
    failed = "" if estimate.converged else "; the fit did not converge"
    above.suptitle(f"data and fit, with {100 * level:g}% bands and intervals{failed}")
    return figure


def _curves(ax: Axes, estimate: Estimate, *arrays: np.ndarray) -> None:
    order, lattice = np.argsort(estimate.times), estimate.lattice
    times, arrays = np.asarray(estimate.times)[order], tuple(each[order] for each in arrays)
    shape = arrays[0].shape[1:]
    if math.prod(shape) <= _MOST_CURVES:
        x, curves = times, [each.reshape(len(times), -1).T for each in arrays]
        labels = [str(list(index)) if shape else "" for index in np.ndindex(shape)]
        ax.set_xlabel("time")
    else:
        shown = np.unique(np.linspace(0, len(times) - 1, _MOST_CURVES).round().astype(int))
        heights = np.where(np.isnan(arrays[0]), 0, abs(arrays[1])).sum(axis=(0, 1))
        line = (slice(None), *np.unravel_index(heights.argmax(), shape[1:]))
        curves = [each[(shown, *line)] for each in arrays]
        labels, x, axis = list(map(time_label, times[shown])), np.arange(shape[0]), "index"
        fixed = [f"index {k} = {int(at)}" for k, at in enumerate(line[1:], 1)]
        if shape == lattice.shape:
            points = grid_of(lattice).points()[line]
            x, axis = points[:, 0], "x"
            fixed = [f"{name} = {at:.3g}" for name, at in zip("yz", points[0, 1:], strict=False)]
        ax.set(xlabel=axis, title=", ".join(fixed))
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(labels)))
    for label, colour, data, mean, reach in zip(labels, colours, *curves, strict=True):
        if x is not times:
            # Where no time has data, as outside a mask, the curves break off.
            mean = np.where(np.isnan(curves[0]).all(axis=0), np.nan, mean)
        ax.fill_between(x, mean - reach, mean + reach, color=colour, alpha=0.25, linewidth=0)
        ax.plot(x, mean, color=colour, label=label)
        ax.plot(x, data, ".", color=colour)
    if len(labels) > 1:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _interval(ax: Axes, label: str, value: float, low: float, high: float, known: bool) -> None:
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.plot([value], [0], "o", color="k")
    ax.set_title(f"{label} = {value:.4g}", parse_math=False, fontsize="medium")
    ax.set(yticks=[], xticks=[], xmargin=0.35)
    if not known:
        ax.set_xlabel("not determined")
    elif low < high:
        ax.plot([low, high], [0, 0], "|-", color="k")
        digits = max(3, math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))) + 2)
        ax.set_xticks([low, high], [f"{end:.{digits}g}" for end in (low, high)])
