"""What MkDocs adds to the Markdown, which is written to read well on GitHub as it stands."""

import html
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import jaxwalk

HERE = Path(__file__).parent
DOCS = HERE.parent
SEARCH_WORKER = "assets/search-worker.js"
PUBLIC_NAMES = sorted(jaxwalk.__all__, key=str.lower)


def reference_page(name: str) -> str:
    # Fit and fit would be one file where names ignore case.
    return f"reference/{name}{'-class' if name[0].isupper() else ''}.md"


def on_config(config: MkDocsConfig) -> None:
    # In place of the script that the offline plugin would fetch from a CDN.
    config.extra["polyfills"] = [SEARCH_WORKER]
    names = [{name: reference_page(name)} for name in PUBLIC_NAMES]
    config.nav[-1]["Reference"].append({"All names": names})


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Adds the README as the home page, the API reference, and the search worker."""
    readme = (DOCS.parent / "README.md").read_text("utf-8")
    generated = {"index.md": readme.replace("](docs/", "](")}
    generated |= {reference_page(name): f"::: jaxwalk.{name}" for name in PUBLIC_NAMES}
    [worker] = [file for file in files if re.search(r"workers/search\..*\.js$", file.src_uri)]
    loader = (HERE / "search-worker.js").read_text("utf-8")
    generated[SEARCH_WORKER] = loader.replace("[SOURCE]", json.dumps([worker.content_string]))
    for path, content in generated.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    # The site holds docs/ alone, so a link to the rest of the repository becomes its text.
    if "/" not in page.file.src_uri:
        markdown = re.sub(r"\[([^\]]+)\]\(\.\./[^)]*\)", r"\1", markdown)
    if page.file.src_uri == "gallery.md":
        markdown = re.sub(r"^!\[.*\]\((gallery/\w+)\.png\)$", with_script, markdown, flags=re.M)
    if page.file.src_uri == "api.md":
        markdown = re.sub(r"`((\w+)[\w.]*)(\([^`]*\))?`", linked_to_reference, markdown)
    return markdown


def with_script(picture: re.Match[str]) -> str:
    script = DOCS / f"{picture[1]}.py"
    lines = ["```python", *script.read_text("utf-8").splitlines(), "```"]
    return "\n    ".join([f'{picture[0]}\n\n??? example "{script.name}"\n', *lines])


def linked_to_reference(code: re.Match[str]) -> str:
    return f"[{code[0]}][jaxwalk.{code[1]}]" if code[2] in PUBLIC_NAMES else code[0]


def on_page_content(content: str, **_: object) -> str:
    # A package's floor matters only to contributors.
    content = re.sub(r"<p>Floor \d+\.</p>", "", content)
    # GitHub's two forms of mathematics: a `math` block, and $`...`$ in a line.
    content = re.sub(
        r'<pre class="math"><code>(.*?)</code></pre>',
        lambda block: f'<div class="equation">{mathml(block[1], "block")}</div>',
        content,
        flags=re.S,
    )
    return re.sub(r"\$<code>([^<]*)</code>\$", lambda span: mathml(span[1], "inline"), content)


def on_post_page(output: str, page: Page, **_: object) -> None:
    if remote := re.search(r'<(script|link|img)\b[^>]*\b(src|href)="(https?:)?//[^"]*', output):
        raise ValueError(f"{page.file.src_uri} would need a network to read: {remote[0]}")


def mathml(escaped_latex: str, display: str) -> str:
    typeset = convert(html.unescape(escaped_latex), display=display)
    # The converter passes on a command that it does not know, as text.
    if unknown := re.search(r"\\\w+", typeset):
        raise ValueError(f"Cannot typeset {unknown[0]} in: {escaped_latex}")
    return typeset
