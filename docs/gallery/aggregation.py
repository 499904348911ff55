"""Keller-Segel chemotaxis: crowded cells gather where their own signal is strongest."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxwalk as jw

chi, density = 20.0, 0.25
lattice = jw.Lattice("rectangular", size=(48.0, 48.0), intervals=(48, 48))
cells, signal = (jw.discretize(lattice, d, duration=60.0, boundary="periodic") for d in (1.0, 2.0))
system = jw.react(
    {"cells": cells, "signal": signal},
    [jw.Reaction("cells -> cells + signal", 1.0), jw.Reaction("signal ->", 1.0)],
    potential={"cells": lambda u, t: -chi * u["signal"]},
    capacity=1.0,
    occupants=["cells"],
)
start, times = {"cells": density, "signal": density}, [8, 20, 60]
options = {"particle_mass": 1e-3, "rounding": "random", "key": jax.random.key(0)}
seen = np.array(jw.walk(system, start, times=times, **options)["cells"].density[0])
# The two copies of a site on a periodic seam share its particles at random, so join them.
for view in (seen, seen.swapaxes(1, 2)):
    view[:, 0] = view[:, -1] = (view[:, 0] + view[:, -1]) / 2
assert seen.max() < 1 + 1e-6

# The wavenumber that grows fastest about the uniform state, by linear theory.
k = np.linspace(0.2, 1.2, 101)
pull = chi * density * (1 - density)
jacobians = np.moveaxis([[-(k**2), pull * k**2], [1 + 0 * k, -1 - 2 * k**2]], 2, 0)
fastest = k[np.linalg.eigvals(jacobians).real.max(axis=1).argmax()]

power = abs(np.fft.fft2(seen[0, :-1, :-1] - density)) ** 2
waves = 2 * np.pi * np.fft.fftfreq(48)
size = np.hypot(*np.meshgrid(waves, waves))
# A ring of wavenumbers holds modes in proportion to its radius.
found = np.average(size[size > 0], weights=power[size > 0] ** 2 / size[size > 0])
print(f"early wavelength {2 * np.pi / found:.1f}; linear theory {2 * np.pi / fastest:.1f}")
assert abs(found / fastest - 1) < 0.15

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for ax, values, time in zip(axes, seen, times, strict=True):
    jw.plot.density(lattice, values, ax=ax, title=f"t = {time}", colorbar="share of the capacity")
figure.savefig("aggregation.png")
