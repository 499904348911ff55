import ast
import inspect

import pytest
from helpers import ROOT

import jaxwalk as jw

FLOORS = [
    "_atomic _cells _chain _checks _grid _lattice _memory _problem _routes _sampling "
    "_tensor initial",
    "_discretize _planning _schemes",
    "_adjoint _checkpoint _compile _execution _observe _placement _progress _release _results "
    "_schedule _solver _stencil _tally _walk _walker",
    "_comparison _fitting _noise _sensitivity",
    "__init__ __main__ _cli _io _scenario plot",
]
FLOOR = {name: level for level, names in enumerate(FLOORS) for name in names.split()}
SOURCES = sorted((ROOT / "jaxwalk").rglob("*.py"))


def imported_by(path):
    """The dotted names that a file imports, other than for type checking."""
    tree, package = ast.parse(path.read_text()), path.relative_to(ROOT).parts[:-1]
    tree.body = [node for node in tree.body if not isinstance(node, ast.If)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            yield from (".".join(filter(None, [*base, node.module, a.name])) for a in node.names)


def test_imports_point_down():
    upward = set()
    for path in SOURCES:
        name = path.relative_to(ROOT / "jaxwalk").with_suffix("").parts[0]
        for top, second, *_ in (f"{dotted}.".split(".") for dotted in imported_by(path)):
            assert (top, second[:1]) != ("jax", "_")
            assert top not in ("matplotlib", "xarray", "nibabel") or FLOOR[name] == 4
            if top == "jaxwalk" and FLOOR.get(second, 4) > FLOOR[name]:
                upward.add((name, second))
    # The methods save and to_xarray, which import when they are called.
    assert upward == {("_results", "_io")}


@pytest.mark.parametrize("module", [jw, jw.initial, jw.plot])
def test_every_public_name_is_documented(module):
    manual = (ROOT / "docs/api.md").read_text()
    for name in module.__all__:
        value = getattr(module, name)
        assert inspect.getdoc(value)
        assert name in manual
