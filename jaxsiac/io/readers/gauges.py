"""The layout of a gauge's record: its rows, the names of its columns, and their units."""

import collections
import contextlib
import datetime
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ...support.storage import PathLike
from .dates import CLOCK, DATE, DAY
from .delimited import MAX_TABLE_BYTES, NUMBER, ungrouped
from .headers import COMMENT, cells_of, words_of
from .text import read_text
from .units import declared_unit, find_unit, measures

_SAMPLE = 200
# The typographic minus, spaces that do not break, and the full-width forms of East Asian keyboards.
_PLAIN = {0x2212: ord("-"), 0xA0: ord(" "), 0x202F: ord(" ")} | {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_ABSENT = re.compile(r"mm|nan|n/?a|null|ice|[-*?]+", re.IGNORECASE)
# A date with spaces in it is one cell, and so is a time of day with its AM or zone.
_WORD = re.compile(rf'"[^"]*"|(?:{CLOCK.pattern}|{DAY})(?!\S)|\S+', re.IGNORECASE)
# RDB's row of widths, such as "5s 15s 20d", a rule, or the row in which a Campbell logger says how it sampled.
_FILLER = re.compile(r"\d*[sdn]|[-=_:]*|smp|avg|tot|min|max|std", re.IGNORECASE)
_TIME_UNIT = re.compile(r"|-+|[(\[].*[)\]]|yr|ts|utc|gmt|(?:yy|dd|mm|hh)[ymdhs]*[-/.: ][-/.: ymdhs]+", re.IGNORECASE)


class Record(NamedTuple):
    """A table whose cells are still text."""

    # The names are "" where the file has none.
    names: list[str]
    units: list[str | None]
    columns: list[list[str]]
    # The number of each row's line, from 1.
    lines: list[int]
    # The lines above the table.
    preamble: list[str]

    def rows(self, chosen: Bool[np.ndarray, " rows"]) -> "Record":
        """The table with only these rows."""
        columns = [np.array(cells, object)[chosen].tolist() for cells in self.columns]
        return self._replace(columns=columns, lines=np.array(self.lines)[chosen].tolist())


def read_record(path: PathLike, date_format: str | None) -> Record:
    """Split a file into columns, past titles, comments, empty rows and closing remarks."""
    lines = read_text(path, MAX_TABLE_BYTES).translate(_PLAIN).split("\n")
    filled = [i for i, line in enumerate(lines) if line.strip(' \t,;|"\x1a') and not COMMENT.match(line)]
    # Titles stand at the top, so the end of a file shows its layout best.
    sample = [lines[i] for i in filled if re.search(r"\d", lines[i])]
    sample = sample[max(len(sample) // 2 - 1, len(sample) - _SAMPLE, 0) :]
    delimiter = _delimiter(sample)
    rows = {i: _cells(lines[i], delimiter) for i in filled}
    shapes = [[_kind(cell, date_format) for cell in _cells(line, delimiter)] for line in sample]
    shapes = [shape for shape in shapes if len(shape) > 1 and set(shape) != {"word"}]
    if not shapes:
        raise ValueError(f"{path} has no rows of a time and a value. Give a column for each, as text such as CSV.")
    width = max(collections.Counter(map(len, shapes)).items(), key=lambda item: item[::-1])[0]
    usual = list(collections.Counter(tuple(s) for s in shapes if len(s) == width).most_common(1)[0][0])
    key = next(usual.index(kind) for kind in ("date", "clock", "number") if kind in usual)

    def is_row(cells: list[str]) -> bool:
        if len(cells) <= key or _kind(cells[key], date_format) != usual[key]:
            return False
        # A title may start with a number too.
        words = sum(_kind(cell, date_format) == "word" and not _ABSENT.fullmatch(cell) for cell in cells)
        return delimiter != " " or words <= usual.count("word") + (len(cells) == width)

    first = next(i for i in filled if is_row(rows[i]))
    last = next(i for i in reversed(filled) if is_row(rows[i]))
    # A faulty time at either end of the table must be reported, and not pass for a title or a remark.
    above = [i for i in filled if i < first]
    while above and _is_faulty(rows[above[-1]], usual, key):
        first = above.pop()
    last = max([last, *(i for i in filled if i > last and re.match(r"[-+.]?\d|$", [*rows[i][key:], "x"][0]))])
    names, units = _header(lines[:first], delimiter, usual, key)
    repeated = {lines[i] for i in above}
    numbers = [i for i in filled if first <= i <= last and lines[i] not in repeated]
    count = len(names) or (width if delimiter == " " else max(len(rows[i]) for i in numbers))
    for i in numbers:
        _check_width(f"{path}, line {i + 1}", rows[i], count if names else width, delimiter, usual)
    columns = [[rows[i][j] if j < len(rows[i]) else "" for i in numbers] for j in range(count)]
    return Record(names or [""] * count, units or [None] * count, columns, [i + 1 for i in numbers], lines[:first])


def _delimiter(sample: list[str]) -> str:
    """The first mark that splits most rows. A comma may also be the decimal mark of a table with spaces."""

    def splits(line: str, mark: str) -> bool:
        cells = cells_of(line, mark)
        is_spaced = any(re.search(r"\d\s+[-+]?\d+$", cell) and not DATE.fullmatch(cell) for cell in cells[:1])
        return mark in line.strip(" ") and not (mark in ",\t" and is_spaced and not re.search("[A-Za-z]{2}", cells[0]))

    return next((mark for mark in ";\t|," if 2 * sum(splits(line, mark) for line in sample) > len(sample)), " ")


def _cells(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"\s+#\s.*", "", line)
    if delimiter == " ":
        return ungrouped([match[0].strip('"') for match in _WORD.finditer(line)])
    return ungrouped(cells_of(line, delimiter))


def _kind(cell: str, date_format: str | None) -> str:
    """Whether a cell is a "date", a "clock", a "number" or a "word"."""
    if DATE.fullmatch(cell):
        return "date"
    if date_format is not None and "%y" in date_format.lower():
        with contextlib.suppress(ValueError, re.error):
            datetime.datetime.strptime(cell, date_format)
            return "date"
    return "clock" if CLOCK.fullmatch(cell) else "number" if NUMBER.fullmatch(cell) else "word"


def _is_faulty(cells: list[str], usual: list[str], key: int) -> bool:
    """Whether a line is a row in everything but its time."""
    others = [(cell, kind) for i, (cell, kind) in enumerate(zip(cells, usual, strict=False)) if i != key]
    is_like = len(cells) == len(usual) and all(_kind(cell, None) == kind for cell, kind in others)
    return (
        is_like
        and not re.search(r"[^\W\d]{2}|^[^\W\d]+$", cells[key])
        and (bool(cells[key]) or key > 0 or len(cells) == 2)
    )


def _check_width(place: str, cells: list[str], count: int, delimiter: str, usual: list[str]) -> None:
    if any(NUMBER.fullmatch(cell) for cell in cells[count:]):
        raise ValueError(
            f"{place}: {len(cells)} entries for {count} columns. Name every column; and with decimal commas, separate "
            "the columns by semicolons."
        )
    times = max(1, usual.count("date") + usual.count("clock"))
    if delimiter == " " and times < len(cells) < count and "number" in usual[len(cells) :]:
        raise ValueError(
            f"{place}: {len(cells)} entries for {count} columns, so it is unclear which is missing. Write NaN for it."
        )


def _header(lines: list[str], delimiter: str, usual: list[str], key: int) -> tuple[list[str], list[str | None]]:
    """The names in the last line above the table that fits it, and the units in them or in a row below them."""
    found: list[list[str]] = []
    for line in reversed(lines):
        if not line.strip(' \t,;|"-=_#'):
            continue
        cells = _names(line, delimiter, usual)
        if cells is None and COMMENT.match(line) and not found:
            continue
        if cells is None:
            break
        found.append(cells)
        if not (_is_units(cells, key) or all(map(_FILLER.fullmatch, cells))):
            break
    if not found:
        return [], []
    names = found[-1]
    units = [declared_unit(name, is_time=i == key) for i, name in enumerate(names)]
    for row in found[-2:-1]:
        if not all(re.fullmatch(r"\d+[sdn]|[sdn]", cell) for cell in row):
            for i, cell in enumerate(row[: len(names)]):
                # A unit in the name itself comes first.
                units[i] = units[i] if find_unit(units[i]) else cell.strip("()[] ") or units[i]
    return names, units


def _is_units(cells: list[str], key: int) -> bool:
    return len(cells) > key and bool(_TIME_UNIT.fullmatch(cells[key]) or measures(cells[key], "s"))


def _names(line: str, delimiter: str, usual: list[str]) -> list[str] | None:
    """The line as one name a column, if it can be split so."""
    text = re.sub(r"^\s*(?:[#%!*]+|//)", "", line) if COMMENT.match(line) else line
    width = len(usual)
    if delimiter != " " and len(cells := cells_of(text, delimiter)) > 1:
        is_aligned = delimiter == "\t" and len(cells) > width == len(list(filter(None, cells))) and "word" not in usual
        if is_aligned:
            return list(filter(None, cells))
        # Columns that are mostly empty make the names outnumber the usual row.
        if len(cells) == width or not COMMENT.match(line):
            return cells
    text = text.strip()
    has_stamp = usual[:2] == ["date", "clock"]
    splits = [re.split(r"\s*\t\s*|\s{2,}(?![\s(\[])", text), words_of(text), re.split(r"(?<=[)\]])\s+(?![(\[])", text)]
    if first := re.fullmatch(r"((?:time|date|t)\w*(?:\s*[(\[].*?[)\]])?)\s+([^(\[].*)", text, re.IGNORECASE):
        splits.append(list(first.groups()))
    splits.insert(1, text.split() if all(find_unit(word.strip("()[]")) for word in text.split()) else [])
    for cells in splits:
        if len(cells) == width:
            return cells
        if has_stamp and len(cells) == width - 1:
            # One name stands above both the date and the time of day.
            return [cells[0], "", *cells[1:]]
    return None
