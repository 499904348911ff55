"""What the experiments share: the paper's case, and how results are shown."""

import math
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxwalk as jw

OUTPUT = Path(__file__).parent.parent / "out"
SIZE = (1.0, 0.8)
RELEASES = {"0.1.0": "0bd931b", "0.2.0": "ce14a44"}


def unpack_release(version, folder):
    """Puts that release's package in a new folder, and says whether the history holds it."""
    command = ["git", "archive", f"{RELEASES[version]}:jaxwalk"]
    archive = subprocess.run(command, cwd=OUTPUT.parent, capture_output=True)
    if not archive.returncode:
        folder.mkdir()
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    return not archive.returncode


def paper_tensor(angle=5 * math.pi / 12):
    return jw.rotated_tensor(0.08, 0.02, angle)


def figure_chain(intervals=100, duration=1.0, steps=None):
    lattice = jw.lattice_for(paper_tensor(), SIZE, intervals=(intervals, None), kind="flat-top")
    return jw.discretize(lattice, paper_tensor(), duration=duration, steps=steps)


def unit_box(intervals, ndim=2):
    return jw.Lattice("rectangular", (1.0,) * ndim, (intervals,) * ndim)


def print_header(*columns):
    print()
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def save(drawn, name):
    OUTPUT.mkdir(exist_ok=True)
    drawn.figure.savefig(OUTPUT / name, dpi=110, bbox_inches="tight")
    plt.close(drawn.figure)
    print(f"wrote out/{name}")


def rotating_field(lattice, ratio):
    return jw.rotated_tensor(0.1, 0.1 / ratio, np.asarray(lattice.points) @ [3.0, 2.0])
