"""Tables in text: CSV and its relatives, and the exports of Tecplot, Athena, gnuplot and ParaView."""

import collections
import itertools
import re
from collections.abc import Sequence

import numpy as np

from ...support.annotations import Matrix
from ...support.storage import PathLike
from .headers import COMMENT, cells_of, find_header
from .table import Columns, Table
from .text import read_text

MAX_TABLE_BYTES = 200e6
_DIGITS = r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][+-]?\d+)?"
NUMBER = re.compile(_DIGITS, re.ASCII)
# 1,000 is one or a thousand.
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# 1,234.5 and 1.234,5 have both marks, and 1,234,567 has one twice, so each has only one reading.
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:(?:,\d{3})+\.\d+|(?:,\d{3}){2,}|(?:\.\d{3})+,\d+)", re.ASCII)
_MISSING = re.compile(r"|[+-]?(nan|inf\w*)|n/?a|null|none|missing|#\S+|\?+|\*+", re.IGNORECASE)
_UNIT = re.compile(r"1|-+|[(\[].*[)\]]|(?=.*[^\W\d]|%)[^\d+.,-].{0,15}|1/\S+")
_TIME = re.compile(
    r"(?:\bt|(?i:time))\s*(?:[=:]|(?<=[eE])\s)\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(?![\d:/,]\d)"
)
_ZONE = re.compile(r"\s*(zone\b|[a-z]\w*\s*=)", re.IGNORECASE)
_SAMPLE = 200


def read_table(path: PathLike, columns: Columns | None = None) -> Table:
    """Read a table with any common delimiter and decimal mark, past titles, comments, units and empty rows."""
    text = read_text(path, MAX_TABLE_BYTES)
    lines = (text if text.isascii() else text.replace("−", "-").replace("\xa0", " ")).rstrip().split("\n")
    ends = lines if len(lines) < 4 * _SAMPLE else lines[: 2 * _SAMPLE] + lines[-_SAMPLE:]
    sample = [line for line in ends if not _is_remark(line)]
    delimiter = _delimiter(sample)
    widths = [len(cells) for line in sample if _is_data(cells := _cells(line, delimiter), 2)]
    width = collections.Counter(widths).most_common(1)[0][0] if widths else 2
    start = next((i for i, line in enumerate(lines) if _starts_data(line, delimiter, width)), len(lines))
    header = find_header(path, lines[: min(start, 10 * _SAMPLE)], delimiter, width, columns)
    if header is not None:
        if re.search(r"\b(f|datapacking)\s*=\s*block", " ".join(lines[header.line : start]), re.IGNORECASE):
            return _from_blocks(path, lines, header.line, header.names)
        # A faulty first row still counts as data.
        below = range(header.line + 1, start)
        start = next((i for i in below if _is_faulty_row(lines[i], delimiter)), start)
    if not widths:
        raise ValueError(f"{path} has no rows of two or more numbers. Give a column x and one for each field.")
    if header is None and columns is None:
        for i, line in enumerate(lines[:start]):
            if not _is_remark(line) and len(cells := _cells(line, delimiter)) == width and not _numbers(cells):
                raise ValueError(
                    f"{path}, line {i + 1}: no column is named x, among {cells}. Name the position x, or say "
                    f'which it is, as in columns={{"{cells[0]}": "x"}}.'
                )
    names = header and header.names
    width = len(names) if names else width
    rows = lines[start:]
    numbers = np.arange(start, len(lines))
    remarks = list(enumerate(lines[:start]))
    offset = sum(map(len, lines[:start])) + start
    interrupted = text.find("\n\n", offset, len(text.rstrip())) >= 0 or any(text.find(m, offset) >= 0 for m in "#%=")
    values = None if interrupted else _in_bulk(rows, delimiter, width)
    if values is None:
        repeated = set(lines[header.line : start]) if header else set()
        odd = [i for i, line in enumerate(rows, start) if not line.lstrip(" -")[:1].isdigit()]
        remarks += [(i, lines[i]) for i in odd if _is_remark(lines[i]) or lines[i] in repeated]
        dropped = [i for i, _ in remarks[start:]]
        numbers = np.delete(numbers, np.array(dropped, int) - start)
        rows = [row for a, b in itertools.pairwise([start - 1, *dropped, len(lines)]) for row in lines[a + 1 : b]]
        values = _in_bulk(rows, delimiter, width)
    if values is None:
        values = _one_by_one(path, rows, numbers, delimiter, width)

    def fault(row: int, column: int) -> str:
        cell = [*_cells(rows[row], delimiter), *[""] * width][column]
        return f"column {column + 1} " + (f"holds {cell[:40]!r}, which is not a plain number" if cell else "is empty")

    doubt = f"line {header.line + 1}" if header and header.doubtful else None
    return Table(names, values, lambda row: f"line {numbers[row] + 1}", fault, _times(remarks, numbers), doubt)


def _cells(line: str, delimiter: str) -> list[str]:
    return ungrouped(cells_of(re.sub(r"\s+[#%!].*", "", line) if delimiter == " " else line, delimiter))


def ungrouped(cells: list[str]) -> list[str]:
    """The cells without thousands separators, where those cannot be mistaken for decimal marks."""

    def plain(cell: str) -> str:
        return cell.replace("." if cell.rfind(",") > cell.rfind(".") >= 0 else ",", "")

    return [plain(cell) if "," in cell and _THOUSANDS.fullmatch(cell) else cell for cell in cells]


def _is_remark(line: str) -> bool:
    return not line.strip(' \t,;|"') or bool(COMMENT.match(line) or _ZONE.match(line))


def _numbers(cells: Sequence[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)


def _is_data(cells: Sequence[str], least: int) -> bool:
    """Whether there are this many numbers, counting marks of missing ones."""
    return (count := _numbers(cells)) > 0 and count + sum(bool(c and _MISSING.fullmatch(c)) for c in cells) >= least


def _starts_data(line: str, delimiter: str, width: int) -> bool:
    if _is_remark(line):
        return False
    cells = _cells(line, delimiter)
    is_units = all(map(_UNIT.fullmatch, cells)) and not all(NUMBER.fullmatch(c) or _MISSING.fullmatch(c) for c in cells)
    if delimiter == " " and (len(cells) != width or not _is_data(cells[:1], 1)):
        # Among words, as in a title, numbers do not make a row.
        return _is_data(cells, max(2, len(cells) - (len(cells) == width)))
    return _is_data(cells, 2) and not is_units


def _is_faulty_row(line: str, delimiter: str) -> bool:
    cells = _cells(line, delimiter)
    is_units = all(_UNIT.fullmatch(cell) or not cell for cell in cells)
    is_prose = delimiter == " " and not NUMBER.fullmatch(cells[0]) if cells else True
    return not (_is_remark(line) or is_units or is_prose) and _numbers(cells) > 0


def _delimiter(lines: list[str]) -> str:
    """The first mark that splits numbers off most rows. Commas and spaces come last, as they also occur in numbers."""
    numeric = [line for line in lines if re.search(r"\d", line) and len(re.findall(r"[^\W\d]{2,}", line)) <= 1]
    numeric = numeric or [line for line in lines if re.search(r"\d", line)]
    for mark in ";\t|,":
        rows = [ungrouped(cells_of(line, mark)) for line in numeric]
        split = [
            len(cells) > 1 and _numbers(cells) > 0 and not re.search(r"\d +[-+]?\d", "_".join(cells)) for cells in rows
        ]
        if 2 * sum(split) > len(rows):
            return mark
    return " "


def _in_bulk(rows: list[str], delimiter: str, width: int) -> Matrix | None:
    """The values by NumPy's parser, or None if any row needs a closer look."""
    if not rows or not all(_is_data(_cells(row, delimiter), 1) for row in (rows[0], rows[-1])):
        return None
    cells = _cells(rows[0], delimiter)
    numeric = [i for i, cell in enumerate(cells[:width]) if NUMBER.fullmatch(cell)]
    sample = [cell for row in rows[:: 1 + len(rows) // _SAMPLE] for cell in _cells(row, delimiter)]
    if commas := [cell for cell in sample if "," in cell and NUMBER.fullmatch(cell)]:
        text = "\n".join(rows)
        if delimiter == "," or "." in text or all(map(GROUPED.fullmatch, commas)):
            return None
        rows = text.replace(",", ".").split("\n")
    plain = len(numeric) == width and not rows[0].rstrip().endswith(delimiter)
    if not plain:
        marks = rows[0].count(delimiter)
        words = [cell for i, cell in enumerate(cells) if i not in numeric]
        if len(cells) != width or any(map(_MISSING.fullmatch, words)) or any(r.count(delimiter) != marks for r in rows):
            return None
    options = {"delimiter": None if delimiter == " " else delimiter, "usecols": None if plain else numeric}
    try:
        found = np.loadtxt(rows, comments=None, quotechar='"', ndmin=2, **options)  # type: ignore[call-overload]
    except ValueError:
        return None
    if found.shape != (len(rows), len(numeric)):
        return None
    values = np.full((len(rows), width), np.nan)
    values[:, numeric] = found
    return values


def _one_by_one(path: PathLike, rows: list[str], numbers: np.ndarray, delimiter: str, width: int) -> Matrix:
    values = np.full((len(rows), width), np.nan)
    comma = None
    point = None
    grouped = True
    for row, n, line in zip(values, (numbers + 1).tolist(), rows, strict=True):
        cells = _cells(line, delimiter)
        if _numbers(cells[width:]):
            raise ValueError(
                f"{path}, line {n}: {len(cells)} values for {width} columns. Name every column; and with decimal "
                "commas, separate the columns by semicolons."
            )
        for i, cell in enumerate(cells[:width]):
            if NUMBER.fullmatch(cell):
                row[i] = float(cell.replace(",", ".").lower().replace("d", "e"))
                if "," in cell:
                    comma = comma or (n, cell)
                    grouped = grouped and bool(GROUPED.fullmatch(cell))
                point = point or (n if "." in cell else None)
    if comma and point:
        raise ValueError(
            f"{path}, line {comma[0]}: {comma[1]!r} has a comma, but line {point} has a decimal point. "
            "Use one decimal mark and no thousands separators."
        )
    if comma and grouped:
        raise ValueError(
            f"{path}, line {comma[0]}: the comma in {comma[1]!r} is ambiguous, as it may separate "
            "thousands. Use decimal points, and no thousands separators."
        )
    return values


def _times(remarks: list[tuple[int, str]], numbers: np.ndarray) -> np.ndarray | None:
    """For each row, the time in the last remark above it that has one."""
    stamps = [(i, float(match[1])) for i, line in remarks if (match := _TIME.search(line))]
    if not stamps or not len(numbers) or stamps[0][0] > numbers[0]:
        return None
    places, times = np.array(stamps).T
    return times[np.searchsorted(places, numbers) - 1]


def _from_blocks(path: PathLike, lines: list[str], header: int, names: list[str]) -> Table:
    """Tecplot's zones in which all values of one variable precede those of the next."""
    zones: list[tuple[int, list[str]]] = []
    remarks = [(i, line) for i, line in enumerate(lines) if _is_remark(line)]
    for i, line in enumerate(lines[header + 1 :], header + 1):
        if not (_is_remark(line) or line.lstrip().startswith('"')):
            if not zones or any(re.match(r"\s*zone", lines[j], re.IGNORECASE) for j in range(zones[-1][0], i)):
                zones.append((i, []))
            zones[-1] = (i, zones[-1][1])
            zones[-1][1].extend(line.replace(",", " ").split())
    blocks = []
    for last, words in zones:
        if (
            len(words) % len(names)
            or _numbers(words) < len(words)
            or re.search("cellcent|fe[a-z]+", _zone_text(remarks))
        ):
            raise ValueError(
                f"{path}, line {last + 1}: this zone does not hold one number per node for each of {len(names)} "
                "variables. Export an ordered zone with DATAPACKING=POINT."
            )
        blocks.append(np.array([word.lower().replace("d", "e") for word in words], float).reshape(len(names), -1).T)
    if not blocks:
        raise ValueError(f"{path} has no rows of two or more numbers. Give a column x and one for each field.")
    numbers = np.repeat([last for last, _ in zones], list(map(len, blocks)))
    values = np.concatenate(blocks)
    return Table(
        names, values, lambda row: f"point {row + 1}", lambda *_: "a value is not finite", _times(remarks, numbers)
    )


def _zone_text(remarks: list[tuple[int, str]]) -> str:
    return re.sub(r'"[^"]*"', "", " ".join(line for _, line in remarks if _ZONE.match(line))).lower()
