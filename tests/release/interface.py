"""The public interface of the installed jaxwalk, as data. Each JSON file here is a release's."""

import argparse
import dataclasses
import inspect

import jaxwalk as jw
from jaxwalk._cli import _parser
from jaxwalk._scenario.schema import _REACTION, _SPECIES, _WALL, SECTIONS


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def names():
    """Each dotted name, with its parameters if it can be called."""
    found = {}
    for prefix, module in [("", jw), ("initial.", jw.initial), ("plot.", jw.plot)]:
        for name in module.__all__:
            value = getattr(module, name)
            found[prefix + name] = None
            if inspect.isfunction(value) or dataclasses.is_dataclass(value):
                found[prefix + name] = parameters(value)
            if dataclasses.is_dataclass(value):
                found |= {f"{name}.{field.name}": None for field in dataclasses.fields(value)}
                for member, held in inspect.getmembers(value):
                    if not member.startswith("_") or member == "__getitem__":
                        called = inspect.isfunction(held)
                        found[f"{name}.{member}"] = parameters(held) if called else None
    return found


def flags():
    top = _parser()
    (commands,) = (a for a in top._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}".strip(): [action.required, action.nargs, str(action.default)]
        for command, parser in {"": top, **commands.choices}.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def scenario_keys():
    sections = SECTIONS | {"species": _SPECIES, "reactions": _REACTION, "wall": _WALL}
    return {f"{name}.{key}": kind for name, keys in sections.items() for key, kind in keys.items()}
