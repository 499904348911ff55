"""Tables of numbers in CSV files, with any usual separator and decimal mark."""

import csv
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .text import read_text

_SEPARATORS = "\t;|,"
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.ASCII)
# Meant as a number, though perhaps in brackets, with a sign after it, a symbol, or thousands.
_NUMERAL = re.compile(rf"\W*(\d{{1,3}}([^\w-]\d{{3}})+([.,]\d+)?|{_NUMBER.pattern})\W*")
_VALUE_NAME = re.compile(r"value|v[xyz]|d[xyz]{2}")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's #DIV/0! or #N/A is a bad cell, not a comment.
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")
_ERROR_CELL = re.compile(r"#([a-z/0]+[!?]|n/a)")
# Numbers between spaces, whose commas are therefore decimal marks.
_DECIMAL_COMMA = r"[-+\N{MINUS SIGN}]?(\d+(,\d+)?(e[+-]?\d+)?|nan|inf)"
_SPACED = re.compile(rf"{_DECIMAL_COMMA}( +{_DECIMAL_COMMA})+", re.IGNORECASE)
_WORDS = {"true": "1", "false": "0"}

Row = tuple[int, list[str]]  # the line number, and the cells


class Table(NamedTuple):
    header: list[str]  # in lower case; empty unless it names the columns of the axes
    values: np.ndarray
    written_as_float: np.ndarray  # whether each cell has more than digits
    hint: str  # a sentence on what may have been misread, for when the values do not fit


def read_table(path: Path, axes: str, limit: int, of: str) -> Table:
    """`limit` is in bytes, and `of` says what it is the limit for."""
    lines = read_text(path, limit, of, numbers_only=True).split("\n")
    numbered = [(n, line) for n, line in enumerate(lines, 1) if not _COMMENT.match(line)]
    separator = _separator([line for _, line in numbered])
    rows = [(n, cells) for n, line in numbered if any(cells := _cells(line, separator))]
    # Titles and headers are mostly words. A word among numbers is a mistake, reported below.
    titles = list(itertools.takewhile(lambda row: not _is_data(row[1]), rows))
    rows = rows[len(titles) :]
    if not rows:
        raise ValueError(f"{path} holds no row of numbers. Separate them by commas or semicolons.")
    hint = _misreading_hint(path, titles, rows, separator)
    above = [_cells(line.lstrip("# "), separator) for line in lines[: rows[0][0] - 1]]
    header = next((cells for cells in reversed(above) if set(axes) <= set(cells)), [])
    header, rows = _without_notes(header, _without_numbering(rows))
    for n, cells in rows:
        missing = [""] * (len(header) - len(cells))
        if bad := [cell for cell in cells + missing if not _NUMBER.fullmatch(cell)]:
            raise ValueError(
                f"{path}, line {n}: {repr(bad[0]) if bad[0] else 'an empty cell'} is not a number. "
                "Fill every cell with a plain number, without units, brackets or "
                "thousands separators, and any minus sign first."
            )
        if len(cells) != len(rows[0][1]):
            raise ValueError(
                f"{path}, line {n}: {len(cells)} values, but line {rows[0][0]} has "
                f"{len(rows[0][1])}. Fill every cell; with decimal commas, separate by semicolons."
            )
    _check_decimal_mark(path, rows, separator)
    values = np.array([[float(c.replace(",", ".")) for c in cells] for _, cells in rows])
    written_as_float = np.array([[not cell.isdigit() for cell in cells] for _, cells in rows])
    return Table(header, values, written_as_float, hint)


def _misreading_hint(path: Path, titles: list[Row], rows: list[Row], separator: str | None) -> str:
    """In a narrow table, one bad cell makes the first row look like a title or a row of units."""
    for n, cells in titles[-1:]:
        bad = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        if len(bad) < len(cells) == len(rows[0][1]):
            return f"{path}, line {n}: {bad[0]!r} is not a number, so that line was skipped. "
    if separator == "," and all(len(c) == 2 and c[1].isdigit() for _, c in rows) and not titles:
        return f"If {path} is one column with decimal commas, save it with decimal points. "
    return ""


def _without_numbering(rows: list[Row]) -> list[Row]:
    """Drop pandas' row and column numbers, which an empty corner tells from data."""
    (_, (corner, *columns)), *body = rows
    margins = columns, [cells[0] for _, cells in body]
    numbered = not corner and all(line == [str(k) for k in range(len(line))] for line in margins)
    filled = body and all(len(cells) > 1 for _, cells in body)
    return [(n, cells[1:]) for n, cells in body] if numbered and filled else rows


def _without_notes(header: list[str], rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Drop an empty margin, and under a header the unnamed columns and those without a number."""
    if not header:
        margin = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows)
        return header, [(n, cells[margin:]) for n, cells in rows]
    dropped = {
        k
        for k, name in enumerate(header)
        if not _VALUE_NAME.fullmatch(name)
        and not (name and any(_NUMERAL.fullmatch(cells[k]) for _, cells in rows if k < len(cells)))
    }
    # With no column left for the values, the words in the last one are mistakes, not notes.
    if all(k in dropped or name in tuple("xyz") for k, name in enumerate(header)):
        dropped -= {max(k for k, name in enumerate(header) if name)}

    def keep(cells: list[str]) -> list[str]:
        return [cell for k, cell in enumerate(cells) if k not in dropped]

    return keep(header), [(n, keep(cells)) for n, cells in rows]


def _separator(lines: list[str]) -> str | None:
    """The first that splits most lines of numbers; None for spaces."""
    data = [line.strip() for line in lines if re.search(r"\d|true|false", line, re.IGNORECASE)]
    for separator in _SEPARATORS:
        split = sum(
            separator in re.sub(r'"[^"]*"', "", line) and not _SPACED.fullmatch(line)
            for line in data
        )
        if 2 * split > len(data):
            return separator
    return None


def _cells(line: str, separator: str | None) -> list[str]:
    line = line.lower().replace("\N{MINUS SIGN}", "-")
    try:
        raw = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error:
        raw = [line[:40] + "..."]
    cells = [_WORDS.get(cell, cell) for cell in map(str.strip, raw)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    numerals = sum(bool(_NUMERAL.fullmatch(c) or _ERROR_CELL.fullmatch(c)) for c in filled)
    return 2 * numerals > len(filled)


def _check_decimal_mark(path: Path, rows: list[Row], separator: str | None) -> None:
    commas, points = ([(n, c) for n, cells in rows for c in cells if mark in c] for mark in ",.")
    if commas and points:
        raise ValueError(
            f"{path} has both {commas[0][1]!r} (line {commas[0][0]}) and {points[0][1]!r} (line "
            f"{points[0][0]}). Use one decimal mark, and no thousands separators."
        )
    doubtful = commas or (points if separator == ";" else [])
    if doubtful and all(_COULD_BE_THOUSANDS.fullmatch(cell) for _, cell in doubtful):
        line, cell = doubtful[0]
        raise ValueError(
            f"{path}, line {line}: {cell!r} is ambiguous; its mark could be for decimals or for "
            "thousands. Save with decimal points, and commas between the values."
        )
