"""One cell founds a colony between two deadly walls. How does its fate depend on the fibres?"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxwalk as jw

lattice = jw.Lattice("rectangular", size=(0.5, 1.0), intervals=(3, 6))
founder, birth, death, steps = jw.initial.point(lattice, (1 / 6, 0.5)), 1.0, 0.2, 60


def channel(angle):
    walls = {"x": "periodic", "y": "absorbing"}
    tensor = jw.rotated_tensor(0.15, 0.04, angle)
    return jw.discretize(lattice, tensor, duration=3.0, steps=steps, boundary=walls)


def is_empty(densities):
    return (densities["A"] == 0).all()


def extinct(key, angle):
    reactions = [jw.Reaction("A -> 2 A", birth), jw.Reaction("A ->", death)]
    system = jw.react({"A": channel(angle)}, reactions, steps=steps)
    options = {"particles": 1, "replicates": 5000, "observe": is_empty}
    return jw.walk(system, {"A": founder}, key=key, **options).observed[:, -1]


def exact(angle):
    """By the generating function of a branching process, step by step from the end."""
    chain, chance = channel(angle), np.zeros(lattice.num_sites)
    matrix, dt = chain.matrix(), chain.time_step
    for _ in range(steps):
        offspring = (1 - (1 - death * dt) * (1 - chance)) * np.exp(birth * dt * (chance - 1))
        chance = 1 - matrix @ (1 - offspring)
    return chance[np.argmax(founder)]


angles = np.linspace(0, np.pi / 2, 25)
chances = np.array([exact(angle) for angle in angles])
slopes = np.gradient(chances, angles, edge_order=2)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for k in (4, 12, 20):
    at, step = {"angle": angles[k]}, {"angle": 0.12}
    found = jw.ensemble_gradient(extinct, at, key=jax.random.key(k), step=step)
    slope, error = found.gradient["angle"], found.standard_errors["angle"]
    print(f"at {angles[k]:.2f} radians: {slope:.3f} +- {error:.3f}, exactly {slopes[k]:.3f}")
    assert abs(slope - slopes[k]) < 4 * error
    walks = right.errorbar(np.degrees(angles[k]), slope, 2 * error, fmt="o", color="tab:orange")

left.plot(np.degrees(angles), chances)
(line,) = right.plot(np.degrees(angles), slopes)
left.set(xlabel="angle of the fibres to the walls, degrees", ylabel="chance of extinction")
right.set(xlabel="angle of the fibres to the walls, degrees", ylabel="its derivative, per radian")
labels = ["exact", "walks, with two standard errors"]
figure.legend([line, walks], labels, loc="outside upper right", ncols=2, frameon=False)
figure.savefig("extinction.png")
