"""Tables in text: CSV and its relatives, gauges' records, and the exports of Tecplot, Athena, gnuplot and ParaView."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Sequence

import numpy as np

from ...support.annotations import Matrix, Vector
from ...support.storage import PathLike
from .cells import COMMENT, MISSING, NUMBER, PLAIN, cells_of, delimiter_of, kind_of, number_in
from .headers import Header, Layout, header_of_series, headers_in, is_units, tecplot_names, units_below
from .text import read_text

MAX_TABLE_BYTES = 200e6
MAX_CELLS = 100e6
# The rows that show the layout.
_SAMPLE = 200
# 1,000 is one or a thousand.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_TECPLOT = re.compile(r"\s*(zone\b(\s*$|.*=)|[a-z]\w*\s*=)", re.IGNORECASE)
# In place of a time or a position: a word such as "Total"; and what was begun as a number, or left out.
_LABEL = re.compile(r"(?!.*\d[.,:]\d)(.*[^\W\d]{2}|[^\W\d]+$)")
_DIGIT = re.compile(r"\d")
_BEGUN = re.compile(r"[-+.]?\d|$")
_ONE_MARK = "Use one decimal mark and no thousands separators."


@dataclasses.dataclass(frozen=True)
class Record:
    """A table whose cells are still text."""

    path: PathLike
    rows: list[str]
    # The number of each row's line, from 1.
    lines: np.ndarray
    layout: Layout
    header: Header | None
    # The row below the names, or nothing.
    units: list[str]
    # The other lines, by their numbers.
    remarks: dict[int, str]

    @functools.cached_property
    def names(self) -> list[str]:
        """The columns' names, which are "" where the file has none."""
        return self.header.names if self.header else [""] * len(self.layout.kinds)

    @functools.cached_property
    def columns(self) -> list[tuple[str, ...]]:
        """The cells, column by column."""
        count = len(self.names)
        delimiter, kinds = self.layout
        if count * len(self.rows) > MAX_CELLS:
            raise ValueError(f"{self.path} has cells past the limit of 100 million. Remove the columns that are idle.")
        rows = [cells_of(row, delimiter) for row in self.rows]
        times = max(1, kinds.count("date") + kinds.count("clock"))
        for row, cells in enumerate(rows):
            if any(map(NUMBER.fullmatch, cells[count:])):
                raise ValueError(
                    f"{self.where(row)}: {len(cells)} values for {count} columns. Name every column; and with decimal "
                    "commas, separate the columns by semicolons."
                )
            if delimiter == " " and times < len(cells) < count and "number" in kinds[len(cells) :]:
                raise ValueError(
                    f"{self.where(row)}: {len(cells)} values for {count} columns, so it is unclear which is missing. "
                    "Write NaN for it."
                )
        return list(zip(*(cells[:count] + [""] * (count - len(cells)) for cells in rows), strict=True))

    def where(self, row: int) -> str:
        """The file and the line of a row."""
        return f"{self.path}, line {self.lines[row]}"

    def label(self, column: int) -> str:
        """A column's name, or else its index."""
        return repr(self.names[column]) if self.names[column] else f"column {column}"

    def only(self, chosen: np.ndarray) -> "Record":
        """The table with the rows that a mask or a list of indices picks."""
        return dataclasses.replace(self, rows=np.array(self.rows, object)[chosen].tolist(), lines=self.lines[chosen])

    def numbers(self, column: int, is_strict: bool = True) -> Vector:
        """A column's numbers, with NaN for a word such as "Ice". If strict, a word with digits in it is refused."""
        cells = self.columns[column]
        values = np.array(list(map(number_in, cells)))
        for row in np.flatnonzero(np.isnan(values) & is_strict).tolist():
            if _DIGIT.search(cells[row]) and not MISSING.fullmatch(cells[row]):
                raise ValueError(
                    f"{self.where(row)}: {self.label(column)} holds {cells[row][:40]!r}, which is not a plain number. "
                    'Correct it; or if it is a date, give its form, as in date_format="%d/%m/%Y %H:%M".'
                )
        commas, points = ([i for i in np.flatnonzero(~np.isnan(values)).tolist() if mark in cells[i]] for mark in ",.")
        place = f"{self.where(commas[0])}: {cells[commas[0]]!r}" if commas else ""
        if commas and points:
            raise ValueError(f"{place} has a comma, but line {self.lines[points[0]]} has a decimal point. {_ONE_MARK}")
        # Those who write dates with points write decimal commas.
        is_german = any(re.match(r"\d\d?\.\d\d?\.\d\d", own[0]) for own in self.columns)
        if commas and not (is_german or self._has_decimal_commas):
            raise ValueError(f"{place} is ambiguous, as its comma may separate thousands. Use decimal points.")
        if points and all(_GROUPED.fullmatch(cells[i].replace(".", ",")) for i in points):
            has_hundreds = any(cell.isdigit() and len(cell) == 3 for cell in cells)
            if (has_hundreds and (is_german or self.layout.delimiter == ";")) or self._has_decimal_commas:
                place = self.where(points[0])
                raise ValueError(f"{place}: the point in {cells[points[0]]!r} may separate thousands. {_ONE_MARK}")
        return values

    def matrix(self) -> Matrix:
        """All cells as numbers or NaN. NumPy's parser takes a table whose rows need no closer look."""
        delimiter, kinds = self.layout
        rows = self.rows
        sample = [cell for row in rows[:: 1 + len(rows) // _SAMPLE] for cell in cells_of(row, delimiter)]
        if delimiter != "," and any(map(_has_decimal_comma, sample)) and not any("." in row for row in rows):
            rows = [row.replace(",", ".") for row in rows]
        words = [i for i in range(len(self.names)) if kinds[i : i + 1] != ["number"]]
        options = {"delimiter": delimiter.strip(" ") or None, "converters": dict.fromkeys(words, _no_number)}
        with contextlib.suppress(ValueError):
            values = np.loadtxt(rows, comments=None, quotechar='"', ndmin=2, **options)  # type: ignore[call-overload]
            if values.shape == (len(rows), len(self.names)):
                return values
        return np.stack([self.numbers(i, is_strict=False) for i in range(len(self.names))], axis=1)

    @functools.cached_property
    def _has_decimal_commas(self) -> bool:
        return any(_has_decimal_comma(cell) for column in self.columns for cell in column)


def read_record(
    path: PathLike,
    date_format: str | None = None,
    choose: Callable[[Sequence[Header], Layout], Header | None] = header_of_series,
) -> Record:
    """Find the rows of a file, past titles, comments and closing remarks; and the header that `choose` picks."""
    lines = _by_points(path, read_text(path, MAX_TABLE_BYTES).translate(PLAIN).split("\n"))
    odd = [i for i, line in enumerate(lines) if not line.lstrip(" -")[:1].isdigit()]
    filled = np.delete(np.arange(len(lines)), np.array([i for i in odd if _is_remark(lines[i])], int))
    candidates = [lines[i] for i in filled]
    layout = _layout(path, candidates, date_format)
    first, last = _extent(candidates, layout, date_format)
    headers = headers_in(lines[: filled[first]], layout)
    header = choose(headers, layout)
    if header is not None:
        # A row with a word in place of its first number must be reported too.
        below = [j for j, i in enumerate(filled[:first]) if i > header.line]
        first = next((j for j in below if _is_damaged(cells_of(candidates[j], layout.delimiter), layout)), first)
    above = set(lines[: filled[first]])
    numbers = np.setdiff1d(filled[first : last + 1], [i for i in odd if lines[i] in above], assume_unique=True)
    others = np.setdiff1d(np.arange(len(lines)), numbers, assume_unique=True)
    remarks = {int(i) + 1: lines[i] for i in others if lines[i].strip()}
    units = units_below(header, headers, layout) if header else []
    return Record(path, [lines[i] for i in numbers], numbers + 1, layout, header, units, remarks)


def _is_remark(line: str) -> bool:
    return not line.strip(' \t,;|"') or bool(COMMENT.match(line) or _TECPLOT.match(line))


def _layout(path: PathLike, lines: list[str], date_format: str | None) -> Layout:
    # Titles stand at the top and have few numbers, so the end of a file shows its layout best.
    sample = list(itertools.islice(filter(_DIGIT.search, reversed(lines)), 2 * _SAMPLE))
    sample = sample[: (len(sample) + 3) // 2]
    sample = [line for line in sample if sum(bool(_DIGIT.search(x)) for x in re.split(r"[\s,;|]", line)) > 1] or sample
    delimiter = delimiter_of(sample, date_format)
    shapes = [tuple(kind_of(cell, date_format) for cell in cells_of(line, delimiter)) for line in sample]
    shapes = [shape for shape in shapes if len(shape) > 1 and set(shape) != {"word"}]
    if not shapes:
        raise ValueError(f"{path} has no rows of two or more numbers. Give a column for the time or x, and the values.")
    # Of two layouts that are as common, that with more numbers is the rows', and the other a title's.
    widths = collections.Counter(map(len, shapes))
    counts = collections.Counter(shapes)
    usual = max(counts, key=lambda s: (widths[len(s)], counts[s], len(s) - s.count("word"), len(s)))
    return Layout(delimiter, list(usual))


def _extent(lines: list[str], layout: Layout, date_format: str | None) -> tuple[int, int]:
    """The first and the last row. A faulty one at either end must be reported, and not pass for a title or a remark."""
    delimiter, usual = layout
    key = layout.key

    def standing(line: str) -> int:
        """2 for a sound row, 1 for one that lacks its key or its values, and 0 for any other line."""
        cells = cells_of(line, delimiter)
        kinds = [kind_of(cell, date_format) for cell in cells]
        words = sum(kind == "word" and not MISSING.fullmatch(cell) for cell, kind in zip(cells, kinds, strict=True))
        if len(cells) > key and kinds[key] != usual[key]:
            is_like = [*kinds[:key], usual[key], *kinds[key + 1 :]] == usual
            is_label = _LABEL.match(cells[key]) and not MISSING.fullmatch(cells[key])
            return int(is_like and not is_label and (bool(cells[key]) or key > 0 or len(cells) == 2))
        is_sound = len(kinds) - kinds.count("word") >= min(2, len(usual) - usual.count("word"))
        # Between spaces, a title may start with a number too.
        is_number = usual[key] == "number"
        spare = len(cells) == len(usual) and (is_sound or not is_number)
        if delimiter == " " and ((len(cells) == 1 and is_number) or words > usual.count("word") + spare):
            return 0
        return 1 + is_sound if len(cells) > key and (delimiter == " " or delimiter in line) else 0

    first = next((i for i, line in enumerate(lines) if _DIGIT.search(line) and standing(line) == 2), len(lines) - 1)
    last = next((i for i in reversed(range(len(lines))) if _DIGIT.search(lines[i]) and standing(lines[i])), first)
    while first and standing(lines[first - 1]) and not is_units(cells_of(lines[first - 1], delimiter), layout):
        first -= 1
    below = {i: cells_of(lines[i], delimiter) for i in range(last, len(lines)) if _DIGIT.search(lines[i])}
    begun = [i for i, cells in below.items() if NUMBER.match(cells[0]) or _BEGUN.match([*cells[key:], "-"][0])]
    return first, max([last, *begun])


def _is_damaged(cells: list[str], layout: Layout) -> bool:
    is_prose = layout.delimiter == " " and not NUMBER.fullmatch(cells[0])
    return any(map(NUMBER.fullmatch, cells)) and not (is_prose or is_units(cells, layout))


def _has_decimal_comma(cell: str) -> bool:
    return "," in cell and bool(NUMBER.fullmatch(cell)) and not _GROUPED.fullmatch(cell)


def _no_number(cell: str) -> float:
    """NaN for a cell in a column of notes. A number among them calls for a closer look."""
    if NUMBER.fullmatch(cell.strip()):
        raise ValueError(cell)
    return np.nan


def _by_points(path: PathLike, lines: list[str]) -> list[str]:
    """The lines with a row for each point, if Tecplot has listed all values of one variable before the next."""
    top = lines[:_SAMPLE]
    start = next((i for i, line in enumerate(top) if tecplot_names(top[i:], line)), None)
    if start is None or not re.search(r"\b(f|datapacking)\s*=\s*block", " ".join(top), re.IGNORECASE):
        return lines
    count = len(tecplot_names(top[start:], top[start]))
    body = (line for line in lines[start:] if line.strip() and not COMMENT.match(line))
    result = lines[:start]
    for is_text, run in itertools.groupby(body, lambda line: _is_remark(line) or line.lstrip().startswith('"')):
        words = list(run)
        words = words if is_text else " ".join(words).replace(",", " ").split()
        is_ordered = not re.search("cellcent|fe[a-z]+", re.sub(r'"[^"]*"', "", " ".join(words)).lower())
        if not (is_ordered if is_text else len(words) % count == 0 and all(map(NUMBER.fullmatch, words))):
            raise ValueError(
                f"{path}: a zone does not hold one number per node for each of {count} variables. Export an ordered "
                "zone with DATAPACKING=POINT."
            )
        result += words if is_text else map(" ".join, np.reshape(words, (count, -1)).T)
    return result
