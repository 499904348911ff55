"""jaxwalk against its peers: python -m benchmark.speed [SECTION ...]

All sides of a comparison take turns in one process, on all cores, and each keeps its best time.
Each result is checked before it is timed. Run nothing else meanwhile.
"""

import platform
import sys

import jax

from benchmark import (
    brains,
    crowding,
    densities,
    growth,
    leaps,
    reactions,
    release,
    stationary,
    tolerance,
    walks,
)
from benchmark.timing import CORES

SECTIONS = {
    section.__name__: section
    for section in (
        walks.counts,
        walks.fields,
        leaps.leaps,
        leaps.paths,
        densities.solve,
        densities.gradients,
        brains.brains,
        densities.moments,
        reactions.reactions,
        growth.growth,
        tolerance.tolerance,
        crowding.crowding,
        stationary.stationary,
        release.release,
        release.default_brain,
        release.first_calls,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown sections {sorted(unknown)}. Choose from {', '.join(SECTIONS)}.")
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}, {CORES} {platform.machine()} cores")
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
