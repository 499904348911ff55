"""Scenario files: a run described in TOML. Nothing in one is evaluated as code.

Floor 17.
"""

from .build import Scenario, load_scenario

__all__ = ["Scenario", "load_scenario"]
