"""A growth rate, a capacity and a tensor, inferred from the counts of one walk."""

import jax

import jaxwalk as jw

lattice = jw.Lattice("rectangular", size=(1.0, 1.0), intervals=(20, 20))
# Whole particles, since the fit takes the start as exact.
mass = 1e-5
start = {"A": 20 * mass / 0.05**2 * jw.initial.box(lattice, (0.42, 0.42), (0.58, 0.58))}
truth = {"along": 0.015, "across": 0.005, "angle": 0.6, "growth": 2.5, "capacity": 1.0}


def model(along, across, angle, growth, capacity):
    chain = jw.discretize(lattice, jw.rotated_tensor(along, across, angle), duration=2.0, steps=200)
    reactions = [jw.Reaction("A -> 2 A", growth), jw.Reaction("2 A -> A", growth / capacity)]
    return jw.react({"A": chain}, reactions, steps=200), start


data = jw.walk(*model(**truth), particle_mass=mass, key=jax.random.key(0), times=[0.5, 1.0, 2.0])
guess = {"along": 0.01, "across": 0.008, "angle": 0.3, "growth": 1.5, "capacity": 0.6}
estimate = jw.fit(model, guess, data)
for name, (low, high) in estimate.interval(0.999).items():
    print(f"{name}: from {low:.4g} to {high:.4g}, truly {truth[name]:g}")
    assert low < truth[name] < high

jw.plot.fit(estimate).savefig("inference.png")
