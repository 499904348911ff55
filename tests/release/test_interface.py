"""What a program written against a release relies on. Additions must be optional."""

import json
from pathlib import Path

import interface
import pytest


@pytest.fixture(params=["0.1", "0.2"])
def release(request):
    return json.loads(Path(__file__).with_name(f"interface-{request.param}.json").read_text())


def test_names_arguments_and_defaults_stay(release):
    now = interface.names()
    assert set(release["names"]) <= set(now)
    for name, released in release["names"].items():
        if released is None:
            continue
        current = {p[0]: (place, *p[1:]) for place, p in enumerate(now[name])}
        for place, (parameter, kind, default) in enumerate(released):
            place_now, kind_now, default_now = current.pop(parameter)
            assert kind_now == kind, (name, parameter)
            assert default in (None, default_now), (name, parameter)
            assert kind != "POSITIONAL_OR_KEYWORD" or place_now == place, (name, parameter)
        assert all(default or "VAR" in kind for _, kind, default in current.values()), name


def test_flags_stay(release):
    now = interface.flags()
    assert release["flags"].items() <= now.items()
    commands = {flag.split()[0] for flag in release["flags"]}
    added = [flag for flag in now.keys() - release["flags"] if flag.split()[0] in commands]
    assert not any(now[flag][0] for flag in added)


def test_scenario_keys_stay(release):
    assert release["scenario"].items() <= interface.scenario_keys().items()
