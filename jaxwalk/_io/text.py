"""Decoding text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from .._support.memory import format_bytes, require_memory

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MARKDOWN_FENCE = re.compile(r"```\w*(\n.*)```", re.DOTALL)
# Parsing holds a Python object for every few characters.
_BYTES_PER_BYTE = 30


def read_text(path: Path, limit: int, of: str, *, numbers_only: bool = False) -> str:
    """The text, with plain line ends.

    A legacy code page cannot be told from its bytes. With `numbers_only` that does no harm, since
    they all agree on digits.
    """
    if (size := path.stat().st_size) > limit:
        raise ValueError(
            f"{path} is {format_bytes(size)}, past the limit of {format_bytes(limit)} for {of}. "
            "Check that it is the right file; keep large arrays in .npy files."
        )
    require_memory(_BYTES_PER_BYTE * size, f"Reading {path}", "Save it as .npy.")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not (numbers_only and encoding == "utf-8-sig"):
            line = raw.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"{path}, line {line}: not UTF-8 or UTF-16. Save it as UTF-8."
            ) from None
        text = raw.decode("latin-1")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Export it as plain text, in UTF-8.")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    fenced = _MARKDOWN_FENCE.fullmatch(text.rstrip())
    return fenced[1] if fenced else text
