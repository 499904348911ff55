"""Parsing TOML as people type it, within limits."""

import re
import tomllib
from pathlib import Path

from .._io.text import read_text

_MOST_BYTES, _DEEPEST = 10**7, 16
# A string that is never closed matches too, so that nothing is scanned twice.
_STRING_OR_COMMENT = "|".join(
    [
        r'"""(?:[^"\\]+|\\[\s\S]|"(?!""))*"{0,5}',
        r"'{3}(?:[^']+|'(?!''))*'{0,5}",
        r'"(?:[^"\\\n]+|\\.)*"?',
        r"'[^'\n]*'?",
        r"#[^\n]*",
    ]
)
_THOUSANDS = re.compile(r"^\s*\w+\s*=\s*([1-9]\d{0,2}(?:[, '’]\d{3})+)\s*(?:#.*)?$", re.MULTILINE)  # noqa: RUF001


def read_document(path: Path) -> dict[str, object]:
    # Text pasted from a web page has no-break spaces. Those inside quotes are the user's.
    text = read_text(path, _MOST_BYTES, "a scenario")
    text = re.sub(rf"({_STRING_OR_COMMENT})|\xa0", lambda match: match[1] or " ", text)
    if _depth(re.sub(_STRING_OR_COMMENT, "", text)) > _DEEPEST:
        raise ValueError(
            f"{path} nests lists or tables past the limit of {_DEEPEST} deep. Check its brackets."
        )
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        fix = (
            "Write decimals with a point, true and false in lower case, text and keys such as "
            '"x+" in straight quotes, and paths with forward slashes.'
        )
        if grouped := _THOUSANDS.search(text):
            plain = re.sub(r"\D", "_", grouped[1])
            fix = f"Separate thousands with underscores, as in {plain}, and decimals with a point."
        raise ValueError(f"{path} is not valid TOML: {error}. {fix}") from None


def _depth(code: str) -> int:
    """Of brackets, or of a dotted key."""
    depth = deepest = 0
    for bracket in re.findall(r"[\[\]{}]", code):
        depth += 1 if bracket in "[{" else -1
        deepest = max(deepest, depth)
    return max(deepest, *(part.count(".") for part in re.split(r"[,=\n]", code)))
