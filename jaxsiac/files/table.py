"""Tables of numbers in CSV and its relatives."""

import collections
import csv
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..core.storage import PathLike
from ..core.types import Matrix
from .text import read_text

MAX_TABLE_BYTES = 200e6
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
# 1,000 is one or a thousand.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SAMPLE = 200


class Table(NamedTuple):
    """Columns of numbers, their names if the file gives any, and the line of each row."""

    names: list[str] | None
    values: Matrix
    lines: Int[np.ndarray, " rows"]


def read_table(path: PathLike) -> Table:
    """Read a table with any common delimiter and decimal mark, skipping titles, comments and empty rows."""
    text = read_text(path, MAX_TABLE_BYTES).replace("−", "-").replace("\xa0", " ")
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    data = [line for _, line in lines[:_SAMPLE] + lines[-_SAMPLE:] if not line.lstrip().startswith("#")]
    delimiter = max((";", "\t", "|", ",", " "), key=lambda d: sum(_is_data(_cells(line, d)) for line in data))
    rows = [(n, _cells(line, delimiter)) for n, line in lines]
    first = next((i for i, (_, cells) in enumerate(rows) if _begins_data(cells)), None)
    if first is None:
        raise ValueError(f"{path} has no rows of two or more numbers. Give a column x and one for each field.")
    body = [(n, cells) for n, cells in rows[first:] if not cells[0].startswith("#")]
    # An empty margin column is the spreadsheet's, not the data's.
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in body)
    width = collections.Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    headers = [(n, cells) for n, cells in (_header(*line, delimiter) for line in lines[:first]) if len(cells) > 1]
    named = [(n, cells) for n, cells in headers if any(normal_name(cell) == "x" for cell in cells)]
    if named:
        width = len(named[-1][1])
    elif wide := [(n, cells) for n, cells in headers if len(cells) == width]:
        raise ValueError(f"{path}, line {wide[-1][0]}: no column is named x, among {wide[-1][1]}. Name the position x.")
    for n, cells in body:
        _check_row(path, n, cells[margin:], width - margin)
    _check_decimal_marks(path, body)
    numbers = [
        [float(cell.replace(",", ".").lower().replace("d", "e")) for cell in cells[margin:]] for _, cells in body
    ]
    return Table(named[-1][1][margin:] if named else None, np.array(numbers), np.array([n for n, _ in body]))


def normal_name(name: str) -> str:
    """A column's name without its letter case, its unit in brackets, or a comment mark."""
    return re.sub(r"[\s-]+", "_", re.sub(r"[(\[].*", "", name).strip("# \t").lower())


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    try:
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        parts = None
    cells = [cell.strip() for cell in parts or line.split(delimiter)]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _header(n: int, line: str, delimiter: str) -> tuple[int, list[str]]:
    return n, _cells(line.lstrip("# "), delimiter)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and all(map(_NUMBER.fullmatch, filled))


def _begins_data(cells: list[str]) -> bool:
    """Whether a row is data, even with a gap or a typo, rather than a title or the names."""
    filled = [cell for cell in cells if cell]
    if len(filled) == 1:
        return bool(_NUMBER.fullmatch(filled[0]))
    return (
        bool(filled)
        and 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) >= len(filled)
        and filled[0][0] in "+-.,0123456789"
    )


def _check_row(path: PathLike, line: int, cells: list[str], width: int) -> None:
    if len(cells) > width:
        raise ValueError(
            f"{path}, line {line}: {len(cells)} values for {width} columns. "
            "With decimal commas, separate the columns by semicolons."
        )
    for column, cell in enumerate(cells + [""] * (width - len(cells)), 1):
        if not _NUMBER.fullmatch(cell):
            cause = f"holds {cell[:40]!r}, which is not a number" if cell else "is empty"
            raise ValueError(f"{path}, line {line}: column {column} {cause}. Fill the gap, or remove the row.")


def _check_decimal_marks(path: PathLike, body: list[tuple[int, list[str]]]) -> None:
    commas = [(n, cell) for n, cells in body for cell in cells if "," in cell]
    point = next((n for n, cells in body for cell in cells if "." in cell), None) if commas else None
    if point is not None:
        raise ValueError(
            f"{path}, line {commas[0][0]}: {commas[0][1]!r} has a comma, but line {point} has a decimal point. "
            "Use one decimal mark and no thousands separators."
        )
    if commas and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        raise ValueError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} is ambiguous, as it may separate "
            "thousands. Use decimal points, and no thousands separators."
        )
