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
    sample = [line for _, line in lines[:_SAMPLE] + lines[-_SAMPLE:] if not _is_comment(line)]
    delimiter = _delimiter(sample)
    names, body = _split_header(path, lines, delimiter)
    width = len(names) if names else collections.Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    for n, cells in body:
        if len(cells) > width:
            raise ValueError(
                f"{path}, line {n}: {len(cells)} values for {width} columns. "
                "With decimal commas, separate the columns by semicolons."
            )
        cells += [""] * (width - len(cells))
    # Named columns of remarks, and a spreadsheet's empty margins, hold no data.
    kept = [i for i in range(width) if any(_NUMBER.fullmatch(cells[i]) if names else cells[i] for _, cells in body)]
    for n, cells in body:
        for i in kept:
            if not _NUMBER.fullmatch(cells[i]):
                cause = f"holds {cells[i][:40]!r}, which is not a plain number" if cells[i] else "is empty"
                raise ValueError(f"{path}, line {n}: column {i + 1} {cause}. Correct it, or remove the row.")
    body = [(n, [cells[i] for i in kept]) for n, cells in body]
    _check_decimal_marks(path, body)
    numbers = [[float(cell.replace(",", ".").lower().replace("d", "e")) for cell in cells] for _, cells in body]
    return Table([names[i] for i in kept] if names else None, np.array(numbers), np.array([n for n, _ in body]))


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


def _is_comment(line: str) -> bool:
    # A spreadsheet's error values, such as #N/A, also start with the mark.
    return line.lstrip().startswith("#") and not re.match(r"\s*#[A-Z/0]+[!?]?\s*[,;\t]\s*[-+\d]", line)


def _numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _delimiter(lines: list[str]) -> str:
    """The first mark that splits numbers off most rows. Commas and spaces come last, as they also occur in numbers."""
    numeric = [line for line in lines if re.search(r"\d", line)]
    for mark in ";\t|,":
        rows = [_cells(line, mark) for line in numeric]
        if 2 * sum(len(cells) > 1 and _numbers(cells) > 0 for cells in rows) > len(rows):
            return mark
    return " "


def _split_header(
    path: PathLike, lines: list[tuple[int, str]], delimiter: str
) -> tuple[list[str] | None, list[tuple[int, list[str]]]]:
    """The names, from the row that has an x, and the rows of data. A faulty first row still counts as data."""
    head = [_cells(line.lstrip("# "), delimiter) for _, line in lines[:_SAMPLE]]
    header = next((i for i, cells in enumerate(head) if len(cells) > 1 and "x" in map(normal_name, cells)), None)
    start = 0 if header is None else header + 1
    rows = [(n, _cells(line, delimiter)) for n, line in lines[start:] if not _is_comment(line)]
    first = next((i for i, (_, cells) in enumerate(rows) if _numbers(cells)), None)
    if first is None or not any(_numbers(cells) > 1 for _, cells in rows):
        raise ValueError(f"{path} has no rows of two or more numbers. Give a column x and one for each field.")
    if header is None:
        for n, cells in rows[:first]:
            if len(cells) == len(rows[first][1]):
                raise ValueError(f"{path}, line {n}: no column is named x, among {cells}. Name the position x.")
    return None if header is None else head[header], rows[first:]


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
