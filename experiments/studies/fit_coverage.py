"""How often the 95% intervals of `fit` hold the truth: python -m studies.fit_coverage

Each of 400 walks is fitted alone, from the same wrong guess.
"""

import jax
import numpy as np
from common import print_header, print_row, unit_box

import jaxwalk as jw

WALKS = 400


def scratch_assay():
    """5,400 cells close a gap, and are counted in 25 columns at five times."""
    lattice = jw.Lattice("rectangular", (1.0, 0.125), (24, 3))
    x, mass = lattice.points[..., 0], 1 / 24**2 / 400
    start = {"A": 0.3 * (abs(x - 0.5) > 0.2)}

    def model(D, growth):
        chain = jw.discretize(lattice, D, duration=1.0, steps=60)
        reactions = [jw.Reaction("A -> 2 A", growth), jw.Reaction("2 A -> A", growth)]
        return jw.react({"A": chain}, reactions, steps=60), start

    def columns(densities):
        return (densities["A"] * lattice.volumes).sum(axis=1) / mass

    return model, {"D": 0.01, "growth": 1.5}, columns, mass, np.linspace(0.2, 1, 5), "nearest"


def frap():
    """A bleached strip recovers, among 400,000 molecules that bind. It is read 20 times."""
    lattice = unit_box(24, ndim=1)
    spot = abs(lattice.points[:, 0] - 0.5) < 0.11

    def model(D, on, off):
        chain = jw.discretize(lattice, D, duration=2.0, steps=400)
        reactions = [jw.Reaction("F -> B", on), jw.Reaction("B -> F", off)]
        start = {"F": ~spot * off / (on + off), "B": ~spot * on / (on + off)}
        return jw.react({"F": chain, "B": None}, reactions, steps=400), start

    def brightness(densities):
        return lattice.mass(spot * (densities["F"] + densities["B"]))

    times = 0.005 * np.arange(1, 21) ** 2
    return model, {"D": 0.1, "on": 2.0, "off": 1.5}, brightness, 19 / 24 / 4e5, times, "random"


def angle_and_drift():
    """4,500 particles spread and drift on 13 x 13 sites, whose counts are seen three times."""
    lattice = unit_box(12)
    start = jw.initial.box(lattice, (0.3, 0.4), (0.55, 0.6))

    def model(angle, drift):
        tensor, velocity = jw.rotated_tensor(0.04, 0.015, angle), drift * np.array([1.0, 0.0])
        return jw.discretize(lattice, tensor, duration=0.6, steps=24, drift=velocity), start

    return model, {"angle": 0.6, "drift": 0.2}, None, 1 / 12**2 / 500, [0.2, 0.4, 0.6], "nearest"


def coverage(case, seed):
    model, truth, observe, mass, times, rounding = case()
    options = {"particle_mass": mass, "times": times, "observe": observe}
    walks = jw.walk(
        *model(**truth), key=jax.random.key(seed), replicates=WALKS, rounding=rounding, **options
    )
    guess, covered = {name: 0.7 * value for name, value in truth.items()}, []
    for data in np.asarray(walks.observed if observe else walks.density):
        estimate = jw.fit(model, guess, data, random_start=rounding == "random", **options)
        ends = estimate.interval(0.95).items()
        covered.append(
            [
                not estimate.unidentified and estimate.converged and low < truth[n] < high
                for n, (low, high) in ends
            ]
        )
    shares = zip(truth, np.mean(covered, axis=0), strict=True)
    print_row(case.__name__.replace("_", " "), ", ".join(f"{n} {share:.1%}" for n, share in shares))


if __name__ == "__main__":
    print_header("case", f"95% intervals of {WALKS} walks that hold the truth")
    for seed, case in enumerate([scratch_assay, frap, angle_and_drift]):
        coverage(case, seed)
