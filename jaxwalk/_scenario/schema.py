"""The sections and keys of a scenario, with their types checked."""

import difflib
from collections.abc import Collection
from pathlib import Path
from types import UnionType

from jaxtyping import PyTree

from .._support.atomic import user_path
from .document import read_document

_TYPES: dict[str, type | UnionType] = {
    "a number": int | float,
    "a word": str,  # one of several choices, in any letter case
    "a file name": str,
    "text": str,
    "true or false": bool,
    "a list": list,
    "a number or a list": int | float | list,
    "a word, a list or a table": str | list | dict,
    "a number or a file name": int | float | str,
    "a number, a list or a file name": int | float | list | str,
    "a table": dict,
}
NUMBER, WORD, FILE, TEXT, FLAG, LIST, NUMBERS, WALLS, FIELD, VECTORS, TABLE = _TYPES


def _keys(kinds: dict[str, str]) -> dict[str, str]:
    return {key: kind for kind, keys in kinds.items() for key in keys.split()}


SECTIONS = {
    "lattice": _keys(
        {WORD: "kind", LIST: "size intervals origin plane", NUMBER: "sites", NUMBERS: "spacing"}
    ),
    "tensor": _keys({
        NUMBERS: "value",
        NUMBER: "along across angle degrees scale max_ratio",
        FILE: "file",
        WORD: "convention frame invalid",
        TABLE: "labels",
    }),
    "chain": _keys({
        NUMBER: "duration steps order max_anisotropy",
        NUMBERS: "breaks",
        FLAG: "monotone incompressible",
        WORD: "scheme form mean",
        FILE: "mask target",
        WALLS: "boundary",
        VECTORS: "drift",
        FIELD: "decay source potential scale capacity",
    }),
    "start": _keys({
        WORD: "kind",
        LIST: "lower upper center at",
        NUMBERS: "width",
        NUMBER: "value seed iterations level scale",
        FILE: "file",
        FLAG: "inside_mask",
    }),
    "solve": {"method": WORD, "tolerance": NUMBER},
    "walk": _keys({
        NUMBER: "particles particle_mass replicates seed stride batch_size devices",
        WORD: "keep rounding method",
        LIST: "observe",
        FLAG: "checkpoint progress",
    }),
    "output": {"title": TEXT, "times": NUMBERS, "units": TABLE},
}  # fmt: skip
# A species may set these for itself, and otherwise takes them from [chain].
_SHARED = ("duration", "steps", "order", "breaks", "capacity")
_SPECIES = {k: v for k, v in SECTIONS["chain"].items() if k not in _SHARED}
_SPECIES |= {"moves": FLAG, "occupies": FLAG, "tensor": TABLE, "start": TABLE}
_REACTION = {"equation": TEXT, "rate": FIELD}
_WALL = _keys({FIELD: "fixed flux robin outside", FILE: "where"})

# What a key holds: a number, text, a path, or a list or table of those.
Entry = PyTree
Section = dict[str, Entry]


def read_sections(path: Path) -> dict[str, Entry]:
    """The sections that are present, with file names resolved from the scenario's folder."""
    reader, sections = _Reader(path.parent), {}
    for name, entries in _folded(read_document(path), "the scenario").items():
        if name == "species":
            sections[name] = reader.species(entries)
        elif name == "reactions":
            sections[name] = reader.reactions(entries)
        elif name in SECTIONS:
            sections[name] = reader.section(entries, name, SECTIONS[name])
        else:
            hint = _hint(name, [*SECTIONS, "species", "reactions"])
            raise ValueError(f"Unknown section or key {name!r}. {hint}")
    return sections


def expect_keys(section: Section, where: str, required: str, optional: str = "") -> Section:
    """For one of a section's several forms; the keys are separated by spaces."""
    if missing := [key for key in required.split() if key not in section]:
        raise ValueError(f"{where} needs {' and '.join(missing)}.")
    if extra := [key for key in section if key not in f"{required} {optional}".split()]:
        raise ValueError(f"{where} does not take {' or '.join(extra)}. Remove it.")
    return section


def is_wall(value: Entry) -> bool:
    """Whether a table in `boundary` is one wall's values, rather than walls by side."""
    return isinstance(value, dict) and any(key.lower() in _WALL for key in value)


class _Reader:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def section(self, entries: Entry, name: str, kinds: dict[str, str]) -> Section:
        if not isinstance(entries, dict):
            raise ValueError(f"{name} is a section. Write [{name}] on a line, and its keys below.")
        entries = _folded(entries, f"[{name}]")
        if unknown := [key for key in entries if key not in kinds]:
            raise ValueError(f"Unknown key {unknown[0]!r} in [{name}]. {_hint(unknown[0], kinds)}")
        return {key: self._value(name, key, value, kinds[key]) for key, value in entries.items()}

    def species(self, entries: Entry) -> dict[str, Section]:
        tables = isinstance(entries, dict) and all(isinstance(e, dict) for e in entries.values())
        if not (tables and entries):
            raise ValueError("Give each species a section of its own, such as [species.A].")
        species = {}
        for name, own in entries.items():
            where = f"species.{name}"
            own = _folded(own, f"[{where}]")
            parts = {part: own.pop(part) for part in ("tensor", "start") if part in own}
            species[name] = self.section(own, where, _SPECIES)
            for part, given in parts.items():
                short = {"file" if isinstance(given, str) else "value": given}
                table = given if isinstance(given, dict) else short
                species[name][part] = self.section(table, f"{where}.{part}", SECTIONS[part])
        return species

    def reactions(self, entries: Entry) -> list[Section]:
        if not isinstance(entries, list):
            raise ValueError(
                "Begin each reaction with [[reactions]], in two brackets, and give it an equation "
                "and a rate."
            )
        each = [self.section(entry, "[reactions]", _REACTION) for entry in entries]
        return [expect_keys(one, "Each of [[reactions]]", "equation rate") for one in each]

    def _value(self, section: str, key: str, value: Entry, kind: str) -> Entry:
        may_be_file = kind.endswith("file name") and isinstance(value, str)
        # A number in quotes would otherwise be looked for as a file.
        named = kind == FILE or not may_be_file or Path(value).suffix[1:2].isalpha()
        if not (isinstance(value, _TYPES[kind]) and named) or isinstance(value, bool) != (
            kind == FLAG
        ):
            raise ValueError(f"{key} in [{section}] must be {kind}, not {value!r}.")
        if may_be_file:
            return self._folder / user_path(value.replace("\\", "/"))
        if kind == TABLE:
            return _folded(value, key)
        return value if kind == TEXT else self._lowered(value, f"{section}.{key}")

    def _lowered(self, value: Entry, where: str) -> Entry:
        if is_wall(value):
            return self.section(value, where, _WALL)
        if isinstance(value, dict):
            return {key: self._lowered(item, where) for key, item in _folded(value, where).items()}
        if isinstance(value, list):
            return [self._lowered(item, where) for item in value]
        return value.strip().lower() if isinstance(value, str) else value


def _folded(table: Entry, where: str) -> dict[str, Entry]:
    folded = {key.lower(): value for key, value in table.items()}
    if len(folded) < len(table):
        raise ValueError(f"Two keys in {where} differ only in letter case. Keep one.")
    return folded


def _hint(key: str, known: Collection[str]) -> str:
    if homes := [f"[{name}]" for name, keys in SECTIONS.items() if key in keys]:
        return f"It belongs under {' or '.join(homes)}."
    (nearest,) = difflib.get_close_matches(key, known, n=1, cutoff=0)
    return f"Did you mean {nearest!r}? The choices are {', '.join(known)}."
