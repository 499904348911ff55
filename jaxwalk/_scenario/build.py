"""From a scenario's sections to a model, a start and the arguments of `solve` and `walk`."""

import dataclasses
from pathlib import Path

import jax
from jaxtyping import PyTree

from .._chain.chain import Chain
from .._interactions.react import react
from .._interactions.reaction import Reaction
from .._interactions.system import System
from .._io.nifti import is_nifti
from .._io.scans import TensorVolume
from .._model.model import Model
from .._results.labels import checked_units
from .._solving.choice import METHODS
from .._solving.tolerance import tolerance_for
from .._support.checks import one_of, warn, whole_number
from .medium import build_chain, walls_of
from .schema import SECTIONS, Entry, Section, expect_keys, read_sections
from .space import Space, is_scan
from .starts import build_start, key_of
from .summaries import named_summaries


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    model: PyTree  # a Chain with one start, or a System with a dict of them
    start: PyTree
    solve: dict[str, Entry]  # further arguments of `solve`
    walk: dict[str, Entry]  # and of `walk`; empty if the scenario is only solved
    checkpoint: bool
    scan: TensorVolume | None
    units: dict[str, str]
    notes: dict[str, str]
    files: list[Path]  # those that it reads


def load_scenario(path: Path, mean: str = "harmonic") -> Scenario:
    """`mean` serves where the scenario names none."""
    sections = read_sections(path)
    files = [leaf for leaf in jax.tree.leaves(sections) if isinstance(leaf, Path)]
    grid, tensor, chain, start, solve, walk, output = (sections.get(name, {}) for name in SECTIONS)
    chain = {"mean": mean} | expect_keys(chain, "[chain]", "duration", " ".join(SECTIONS["chain"]))
    notes = {"title": output["title"]} if "title" in output else {}
    if "plane" in grid and not any(map(is_nifti, files)):
        warn("plane in [lattice] picks a slice of NIfTI files, and there are none. Remove it.")

    if "species" in sections:
        if start:
            raise ValueError("With species, give each its own start, as in [species.A.start].")
        space, model, start = _system(sections, chain, notes)
    elif "reactions" in sections or chain.keys() & {"order", "breaks", "capacity"}:
        raise ValueError(
            "Reactions, order, breaks and capacity need species. Give each a section, such as "
            "[species.A]."
        )
    else:
        space = _space(grid, tensor, chain)
        model = build_chain(space, tensor, chain, notes)
        start = build_start(space, start, model.problem.mask)

    times, checkpoint = {"times": output.get("times")}, walk.pop("checkpoint", True)
    method = one_of(solve.get("method", "step"), "method in [solve]", METHODS)
    tolerance_for(Model.of(model), solve.get("tolerance"), method)
    walk = times | _walk_arguments(walk, model) if "walk" in sections else {}
    units = checked_units(output.get("units", {}))
    if space.scan is not None and space.scan.unit != "unknown":
        units = {"length": space.scan.unit} | units
    return Scenario(
        model, start, times | solve, walk, checkpoint, space.scan, units, notes, [path, *files]
    )


def _space(grid: Section, tensor: Section, chain: Section) -> Space:
    return Space.of(grid, tensor, chain, walls_of(chain.get("boundary", "no-flux")))


def _system(sections: Section, chain: Section, notes: dict[str, str]) -> tuple[Space, System, dict]:
    timing = {key: chain.pop(key, None) for key in ("steps", "order", "breaks")}
    capacity, media, starts = chain.pop("capacity", None), {}, {}
    occupants = [name for name, own in sections["species"].items() if own.pop("occupies", True)]
    for name, own in sections["species"].items():
        starts[name] = own.pop("start", {"value": 0})
        if own.pop("moves", True):
            media[name] = own.pop("tensor", sections.get("tensor")), chain | own
            if not media[name][0]:
                raise ValueError(f"[species.{name}] needs a tensor, or moves = false.")
        else:
            expect_keys(own, f"[species.{name}], which does not move,", "")
    if not media:
        raise ValueError("At least one species must move. Remove one moves = false.")
    first = max(media.values(), key=lambda medium: (is_scan(medium[0]), "file" in medium[0]))
    space = _space(sections.get("lattice", {}), *first)
    species = dict.fromkeys(starts) | {
        n: build_chain(space, t, own, notes) for n, (t, own) in media.items()
    }
    reactions = [
        Reaction(r["equation"], space.read(r["rate"])) for r in sections.get("reactions", [])
    ]
    room = {} if capacity is None else {"capacity": space.read(capacity), "occupants": occupants}
    system = react(species, reactions, **timing, **room)
    masks = {name: each.problem.mask for name, each in system.species.items()}
    return space, system, {n: build_start(space, start, masks[n]) for n, start in starts.items()}


def _walk_arguments(walk: Section, model: Chain | System) -> dict[str, Entry]:
    if ("particles" in walk) == ("particle_mass" in walk):
        raise ValueError("[walk] needs particles, or else particle_mass.")
    walk["key"] = key_of(walk.pop("seed", 0))
    walk["replicates"] = whole_number(walk.get("replicates", 1), "replicates")
    one_of(walk.get("keep", "counts"), "keep", ("counts", "moments"))
    if summaries := walk.pop("observe", None):
        walk["observe"] = named_summaries(model.problem, summaries)
    if "devices" in walk:
        count = whole_number(walk["devices"], "devices", 1, jax.device_count())
        walk["devices"] = jax.devices()[:count]
    return walk
