"""The code in the README and the manual runs. A page's blocks share one namespace."""

import json
import re

import pytest
import tutorial
from helpers import ROOT

from jaxwalk._cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.stem != "tutorial"],  # `make notebooks` runs that.
    ids=lambda page: page.stem,
)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
    for scenario in blocks(page, "toml"):
        (tmp_path / "scenario.toml").write_text(scenario)
        assert main(["plan", "scenario.toml"]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    table = (ROOT / "README.md").read_text("utf-8").partition("## The manual")[2]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in table] == []


def test_the_tutorials_notebook_is_its_page():
    stored = json.loads(tutorial.NOTEBOOK.read_text("utf-8"))
    assert stored == tutorial.notebook(), "Run `make tutorial`."
    code = ["".join(cell["source"]) for cell in stored["cells"] if cell["cell_type"] == "code"]
    on_the_page = blocks(ROOT / "docs/tutorial.md", "python")
    assert [cell.rstrip(";") + "\n" for cell in code[1:]] == on_the_page
