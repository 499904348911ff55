"""A tumour's diffusivity and growth rate, from two outlines of one scan in 3D.

Each outline is where the density passes a threshold. Their size tells the speed of the front, and
the gap between them its width.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.ndimage import map_coordinates

import jaxwalk as jw

# Millimetres and days. Densities are shares of the capacity.
lattice = jw.Lattice("rectangular", (64.0, 56.0, 48.0), (32, 28, 24), origin=(-32, -28, -24))
fibres = np.array([[1.0, 0.3, 0.0], [0.3, 0.7, 0.0], [0.0, 0.0, 0.5]])
start = {"T": 100 * jw.initial.gaussian(lattice, (0, 0, 0), 2.5)}
thresholds, truth = {"core": 0.8, "margin": 0.16}, {"D": 0.25, "growth": 0.07}


def model(D, growth):
    chain = jw.discretize(lattice, fibres, scale=D, duration=120.0, steps=120)
    reactions = [jw.Reaction("T -> 2 T", growth), jw.Reaction("2 T -> T", growth)]
    return jw.react({"T": chain}, reactions, steps=120), start


density = jw.solve(*model(**truth))["T"].density[0]
scan = {name: np.asarray(density > level, float) for name, level in thresholds.items()}

# An outline is measured by its radius along 30 rays, in steps of half a millimetre.
rays = np.random.default_rng(0).normal(size=(3, 30, 1))
along = rays / np.linalg.norm(rays, axis=0) * np.arange(0.25, 32, 0.5)
indices = [(x - low) / 2 for x, low in zip(along, lattice.origin, strict=True)]


def radii(inside):
    return 0.5 * map_coordinates(jnp.asarray(inside), indices, order=1).sum(axis=-1)


def outlines(densities):
    """A hard threshold has no slope to follow, so it is softened over about a voxel."""
    u = densities["T"]
    odds = {name: ((u * (1 - at)) ** 4, (at * (1 - u)) ** 4) for name, at in thresholds.items()}
    return {name: radii(above / (above + below)) for name, (above, below) in odds.items()}


data = {name: radii(inside)[None] for name, inside in scan.items()}
estimate = jw.fit(model, {"D": 0.15, "growth": 0.1}, data, times=[120.0], observe=outlines)
print(estimate, "truly", truth)
assert all(abs(estimate.values[name] / truth[name] - 1) < 0.1 for name in truth)

fitted = np.asarray(jw.solve(*model(**estimate.values))["T"].density[0])
points, shown = np.asarray(lattice.points), sum(scan.values())
figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for ax, (axis, index) in zip(axes, [(2, 12), (1, 14)], strict=True):
    style = {"cmap": "Greys", "vmax": 3, "colorbar": None}
    jw.plot.density(lattice, shown, ax=ax, plane=("xyz"[axis], index), **style)
    plane = np.delete(points.take(index, axis), axis, -1).T
    ax.contour(*plane, fitted.take(index, axis).T, sorted(thresholds.values()), colors="tab:red")
figure.suptitle("the scan's two outlines in grey, and the fitted ones in red")
figure.savefig("calibration.png")
