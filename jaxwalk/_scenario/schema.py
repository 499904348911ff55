"""The sections and keys of a scenario, and reading them with their types checked."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any

from .._io.text import read_text

_TYPES: dict[str, Any] = {
    "a number": int | float,
    "a word": str,  # one of several choices, in any letter case
    "a file name": str,
    "text": str,
    "true or false": bool,
    "a list": list,
    "a number or a list": int | float | list,
    "a word, a list or a table": str | list | dict,
}
NUMBER, WORD, FILE, TEXT, FLAG, LIST, NUMBERS, WALLS = _TYPES

SECTIONS = {
    "lattice": {"kind": WORD, "size": LIST, "intervals": LIST, "sites": NUMBER, "plane": LIST},
    "tensor": {
        "value": NUMBERS,
        **{"along": NUMBER, "across": NUMBER, "angle": NUMBER, "degrees": NUMBER},
        **{"file": FILE, "scale": NUMBER, "convention": WORD, "invalid": WORD, "max_ratio": NUMBER},
    },
    "chain": {
        **{"duration": NUMBER, "steps": NUMBER, "monotone": FLAG, "scheme": WORD, "form": WORD},
        **{"mask": FILE, "boundary": WALLS, "max_anisotropy": NUMBER},
    },
    "start": {
        **{
            "kind": WORD,
            "lower": LIST,
            "upper": LIST,
            "center": LIST,
            "width": NUMBERS,
            "at": LIST,
        },
        **{
            "seed": NUMBER,
            "iterations": NUMBER,
            "level": NUMBER,
            "file": FILE,
            "inside_mask": FLAG,
        },
    },
    "walk": {
        **{
            "particles": NUMBER,
            "replicates": NUMBER,
            "seed": NUMBER,
            "keep": WORD,
            "observe": LIST,
        },
        **{"rounding": WORD, "checkpoint": FLAG, "progress": FLAG},
        **{"batch_size": NUMBER, "devices": NUMBER},
    },
    "output": {"title": TEXT, "times": NUMBERS},
}

Section = dict[str, Any]


def read_sections(path: Path) -> dict[str, Section]:
    """The sections that are present, with file names resolved from the scenario's folder."""
    try:
        document = tomllib.loads(_plain_spaces(read_text(path)))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Write decimals with a point, true and false in "
            'lower case, text and keys such as "x+" in straight quotes, and paths with forward '
            "slashes."
        ) from None
    sections = {}
    for name, entries in _folded(document, "the scenario").items():
        if name not in SECTIONS:
            raise ValueError(f"Unknown section or key {name!r}. {_hint(name, SECTIONS)}")
        if not isinstance(entries, dict):
            raise ValueError(f"{name} is a section. Write [{name}] on a line, and its keys below.")
        entries = _folded(entries, f"[{name}]")
        sections[name] = {
            key: _value(name, key, value, path.parent) for key, value in entries.items()
        }
    return sections


def expect_keys(section: Section, where: str, required: str, optional: str = "") -> Section:
    """For one of a section's several forms; the keys are separated by spaces."""
    if missing := [key for key in required.split() if key not in section]:
        raise ValueError(f"{where} needs {' and '.join(missing)}.")
    if extra := [key for key in section if key not in f"{required} {optional}".split()]:
        raise ValueError(f"{where} does not take {' or '.join(extra)}. Remove it.")
    return section


def _plain_spaces(text: str) -> str:
    """Text pasted from a web page has no-break spaces. Those inside quotes are the user's."""
    return re.sub(r"""("[^"\n]*"|'[^'\n]*')|\xa0""", lambda match: match[1] or " ", text)


def _folded(table: dict[str, Any], where: str) -> dict[str, Any]:
    folded = {key.lower(): value for key, value in table.items()}
    if len(folded) < len(table):
        raise ValueError(f"Two keys in {where} differ only in letter case. Keep one.")
    return folded


def _value(section: str, key: str, value: Any, folder: Path) -> Any:
    if key not in SECTIONS[section]:
        raise ValueError(f"Unknown key {key!r} in [{section}]. {_hint(key, SECTIONS[section])}")
    kind = SECTIONS[section][key]
    if not isinstance(value, _TYPES[kind]) or isinstance(value, bool) != (kind == FLAG):
        raise ValueError(f"{key} in [{section}] must be {kind}, not {value!r}.")
    if kind == FILE:
        return folder / value.replace("\\", "/")
    return value if kind == TEXT else _lower(value)


def _lower(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _lower(item) for key, item in _folded(value, "boundary").items()}
    if isinstance(value, list):
        return [_lower(item) for item in value]
    return value.strip().lower() if isinstance(value, str) else value


def _hint(key: str, known: dict[str, Any]) -> str:
    if homes := [f"[{name}]" for name, keys in SECTIONS.items() if key in keys]:
        return f"It belongs under {' or '.join(homes)}."
    (nearest,) = difflib.get_close_matches(key, known, n=1, cutoff=0)
    return f"Did you mean {nearest!r}? The choices are {', '.join(known)}."
