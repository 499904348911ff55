"""A scratch assay of cells that exclude each other, on fibres along and across the wound."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxwalk as jw

# A site is one cell wide, and times are in hours.
lattice = jw.Lattice("rectangular", size=(64.0, 40.0), intervals=(64, 40))
x, times = np.asarray(lattice.points)[..., 0], np.linspace(0, 24, 9)
start, wound = {"cells": 0.7 * (abs(x - 32) > 14)}, abs(x - 32) < 10
figure, axes = plt.subplots(1, 3, figsize=(12, 3.1), layout="constrained")

for degrees, ax in zip((15, 75), axes, strict=False):
    fibres = jw.rotated_tensor(3.0, 0.5, np.radians(degrees))
    chain = jw.discretize(lattice, fibres, duration=24.0, boundary="periodic")
    system = jw.react({"cells": chain}, [jw.Reaction("cells -> 2 cells", 0.03)], capacity=1.0)
    options = {"particle_mass": 1.0, "rounding": "random", "replicates": 6}
    walks = jw.walk(system, start, times=times, key=jax.random.key(0), **options)["cells"]
    assert walks.counts.max() == 1

    # These cells move far faster than they divide, so the mean-field equation holds.
    walked = np.asarray(walks.density)[:, :, wound].mean(axis=2)
    solved = np.asarray(jw.solve(system, start, times=times)["cells"].density)[:, wound].mean(
        axis=1
    )
    print(f"{degrees} degrees: {walked[:, -1].mean():.3f} covered; mean field {solved[-1]:.3f}")
    assert abs(walked.mean(axis=0) - solved).max() < 0.03

    label = f"fibres at {degrees}\N{DEGREE SIGN}"
    jw.plot.density(lattice, walks.counts[0, -1], ax=ax, title=f"{label}, 24 h", colorbar="cells")
    (curve,) = axes[2].plot(times, solved, label=label)
    axes[2].errorbar(times, walked.mean(axis=0), walked.std(axis=0), fmt="o", c=curve.get_color())

axes[2].set(xlabel="hours", ylabel="share of the wound covered", title="walks, and the mean field")
axes[2].legend()
figure.savefig("scratch.png")
