"""The notebook and the pictures of docs/tutorial.md, made from the page: python -m tutorial"""

import contextlib
import json
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent.parent / "docs"
NOTEBOOK = DOCS / "notebooks/0_tutorial.ipynb"


def sections():
    """Each stretch of prose, with the code that follows it and the picture that the code draws."""
    pattern = r"(.*?)(?:^```python\n(.*?)\n```\n(?:\n!\[[^\n]*\]\((\S+)\)\n)?|\Z)"
    page = (DOCS / "tutorial.md").read_text("utf-8")
    return [found for found in re.findall(pattern, page, re.DOTALL | re.MULTILINE) if any(found)]


def for_jupyter(prose):
    prose = re.sub(r", and is also \[a notebook\].*", ".", prose)
    prose = re.sub(r"```math\n(.*?)\n```", r"$$\n\1\n$$", prose, flags=re.DOTALL)
    # A notebook in Colab has no manual beside it.
    prose = re.sub(r"\[([^\]]+)\]\((\w+\.md)[^)]*\)", r"\1 (`docs/\2`)", prose)
    return re.sub(r"\$`(.*?)`\$", r"$\1$", prose).strip()


def cell(kind, text):
    unrun = {"execution_count": None, "outputs": []} if kind == "code" else {}
    return {"cell_type": kind, "metadata": {}, "source": text.splitlines(keepends=True), **unrun}


def notebook():
    """It has the metadata of the other notebooks, and their cell that installs jaxwalk."""
    other = json.loads(NOTEBOOK.with_name("1_first_walk.ipynb").read_text("utf-8"))
    cells = []
    for prose, code, picture in sections():
        cells.append(cell("markdown", for_jupyter(prose)))
        if code:
            # Without the semicolon, Jupyter would show a returned figure twice.
            cells.append(cell("code", code + ";" * bool(picture)))
    title, first = "".join(cells[0]["source"]).split("\n\n## ", 1)
    cells[:1] = [cell("markdown", title), other["cells"][1], cell("markdown", f"## {first}")]
    return other | {"cells": [each | {"id": f"cell-{k}"} for k, each in enumerate(cells)]}


def draw_pictures():
    namespace = {}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for _, code, picture in sections():
            exec(code, namespace)
            if picture:
                plt.savefig(DOCS / picture, dpi=100, bbox_inches="tight")
                plt.close()


if __name__ == "__main__":
    text = json.dumps(notebook(), indent=1, ensure_ascii=False, sort_keys=True)
    NOTEBOOK.write_text(text + "\n", "utf-8")
    draw_pictures()
