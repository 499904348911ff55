"""From the sections of one species to its chain."""

import dataclasses
from pathlib import Path

import numpy as np

from .._assembly.discretize import discretize
from .._chain.chain import Chain
from .._chain.problem import COEFFICIENTS
from .._chain.walls import WALL_CLASSES, Fixed
from .._io.scans import read_tensors
from .._support.checks import positive_number, real_array
from .._support.types import Numbers
from .schema import Entry, Section, expect_keys, is_wall
from .space import Space, constant_tensor, is_scan


def build_chain(space: Space, tensor: Section, options: Section, notes: dict[str, str]) -> Chain:
    """`options` are the keys of [chain]. What is worth reporting is added to `notes`."""
    options = {key: value for key, value in options.items() if key != "mask"} | {
        "mask": space.region(options.get("mask"), "mask"),
        "target": space.region(options.get("target"), "target"),
        "boundary": walls_of(options.get("boundary", "no-flux"), space),
        **{name: space.read(options.get(name)) for name in COEFFICIENTS},
    }
    scale = positive_number(tensor.get("scale", 1), "scale")
    if is_scan(tensor):
        field, options["mask"] = _scan(space, tensor, options["mask"], notes)
    elif "labels" in tensor:
        expect_keys(tensor, "[tensor] with labels", "file labels", "scale")
        field, options["mask"] = _labelled(space, tensor["file"], tensor["labels"], options["mask"])
    elif "file" in tensor:
        field = space.read(expect_keys(tensor, "[tensor] with a file", "file", "scale")["file"])
    else:
        return discretize(space.lattice, constant_tensor(tensor), **options)
    return discretize(space.lattice, scale * field, **options)


def walls_of(boundary: Entry, space: Space | None = None) -> Entry:
    """With each table such as {robin = 2, outside = 1} as a wall. `space` reads their files."""
    if is_wall(boundary):
        implied = "fixed" if "where" in boundary else "robin"
        kind = next((kind for kind in WALL_CLASSES if kind in boundary), implied)
        optional = {"robin": "outside", "fixed": "where"}.get(kind, "")
        expect_keys(boundary, f"A {kind} wall", kind, optional)
        if space is None:
            return WALL_CLASSES[kind](0)
        if "where" in boundary:
            return Fixed(space.read(boundary[kind]), space.region(boundary["where"], "fixed part"))
        return WALL_CLASSES[kind](
            *(space.read(boundary[key]) for key in (kind, optional) if key in boundary)
        )
    if isinstance(boundary, dict):
        return {side: walls_of(wall, space) for side, wall in boundary.items()}
    if isinstance(boundary, str) and boundary in WALL_CLASSES:
        raise ValueError(f"A {boundary} wall needs its value: write {{ {boundary} = 1.0 }}.")
    return [walls_of(wall, space) for wall in boundary] if isinstance(boundary, list) else boundary


def _scan(
    space: Space, tensor: Section, mask: np.ndarray | None, notes: dict[str, str]
) -> tuple[Numbers, Numbers]:
    expect_keys(tensor, "A NIfTI [tensor]", "file", "scale convention frame invalid max_ratio")
    options = {key: value for key, value in tensor.items() if key not in ("file", "scale")}
    volume = read_tensors(tensor["file"], plane=space.plane, mask=mask, **options)
    first = space.scan or dataclasses.replace(volume, affine=np.full((4, 4), np.nan))
    if volume.lattice != space.lattice or not np.allclose(volume.affine, first.affine, atol=1e-3):
        raise ValueError(
            f"{tensor['file']} does not lie on the scenario's lattice. Put the species with a scan "
            "first, and resample all scans onto one grid."
        )
    counts = {**volume.faults, "repaired": volume.repaired, "used": volume.mask.sum()}
    notes["voxels"] = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
    notes["length unit"] = volume.unit
    return volume.tensor, volume.mask


def _labelled(
    space: Space, path: Path, table: Section, mask: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """A label whose diffusivity is zero is solid, and joins the outside of the mask."""
    labels, ndim = space.read(path, labels=True), space.lattice.ndim
    if labels.shape != space.lattice.shape:
        raise ValueError(f"{path} must hold one label for each site, not {labels.shape} values.")
    field, known = np.zeros((*labels.shape, ndim, ndim)), np.zeros(labels.shape, bool)
    for label, value in table.items():
        tensor = real_array(value, f"The diffusivity of label {label}")
        if not label.removeprefix("-").isdecimal() or tensor.shape not in [(), (ndim, ndim)]:
            raise ValueError(
                f"labels takes whole numbers, each with a number or a {ndim} x {ndim} matrix, as "
                f"in {{ 0 = 0.0, 255 = 1.5 }}, not {label} = {value!r}."
            )
        here = labels == int(label)
        field[here], known[here] = tensor if tensor.ndim else tensor * np.eye(ndim), True
    wanted = np.ones(labels.shape, bool) if mask is None else mask
    if len(missing := np.unique(labels[wanted & ~known])):
        raise ValueError(
            f"{path} has {len(missing):,} labels with no diffusivity: "
            f"{', '.join(f'{label:g}' for label in missing[:8])}. Add them to labels."
        )
    inside = wanted & field.any(axis=(-1, -2))
    return field, None if mask is None and inside.all() else inside
