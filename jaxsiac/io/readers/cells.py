"""The columns of a gauge's record by name, and the numbers in their cells."""

import re

import numpy as np

from ...support.annotations import Vector
from ...support.arguments import suggest
from ...support.storage import PathLike
from .delimited import GROUPED, NUMBER
from .gauges import Record
from .gridding import Where
from .names import squashed

# A spreadsheet's errors, and infinity and NaN as Windows prints them, have digits but are no numbers.
_ERROR = re.compile(r"#.*|[+-]?1\.#\w+")


def label(record: Record, column: int) -> str:
    """A column's name, or else its index."""
    return repr(record.names[column]) if record.names[column] else f"column {column}"


def description(record: Record, column: int) -> str:
    """What the USGS's preamble or the Environment Agency's measure says that a column holds, or ""."""
    if codes := re.fullmatch(r"(\d+)_(\d{5})(?:_(\d{5}))?", record.names[column]):
        pattern = re.compile(r"#\s+" + r"\s+".join(filter(None, codes.groups())) + r"\s+(\D.*)")
        return next((match[1].strip() for line in record.preamble if (match := pattern.match(line))), "")
    if record.names[column] == "value" and "measure" in record.names:
        return record.columns[record.names.index("measure")][0].rpartition("/")[2]
    return ""


def find_column(path: PathLike, record: Record, key: str | int, argument: str) -> int:
    """The column with this index, or with this name in any letter case, with or without its unit."""
    count = len(record.names)
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not 0 <= key < count:
            raise ValueError(f"{path} has {count} columns, so {argument} must be from 0 to {count - 1}; got {key}.")
        return int(key)
    if not isinstance(key, str):
        raise TypeError(f"{argument} must be a column's name or its index from 0; got {key!r}.")

    def letters(text: str) -> str:
        return re.sub(r"[\W_]+", "", text.lower())

    def aliases(i: int) -> list[str]:
        name = squashed(record.names[i])
        unit = letters(record.units[i] or "")
        parameter = re.findall(r"^\d+_(\d{5})(?:_\d{5})?$", record.names[i])
        return [name, name + unit, name.removesuffix(unit), letters(description(record, i).split(",")[0]), *parameter]

    tests = (
        lambda i: record.names[i] == key,
        lambda i: letters(record.names[i]) == letters(key),
        lambda i: letters(key) in aliases(i),
    )
    found = next((found for test in tests if letters(key) and (found := list(filter(test, range(count))))), [])
    if len(found) != 1:
        names = list(filter(None, record.names))
        hint = (
            suggest(key, names) if names and not found else f"Give its index from 0, as in {argument}={[*found, 1][0]}."
        )
        raise ValueError(f"{path} has {len(found) or 'no'} columns named {key!r}. {hint}")
    return found[0]


def numbers_in(record: Record, column: int, where: Where) -> Vector:
    """A column's numbers, with NaN for cells that are empty or hold a word such as "Ice"."""
    cells = record.columns[column]
    values = np.full(len(cells), np.nan)
    commas = []
    point = None
    for row, cell in enumerate(cells):
        if NUMBER.fullmatch(cell):
            values[row] = float(cell.replace(",", ".").lower().replace("d", "e"))
            commas += [row] * ("," in cell)
            point = row if "." in cell else point
        elif re.search(r"\d", cell) and not _ERROR.fullmatch(cell):
            raise ValueError(
                f"{where(row)}: {label(record, column)} holds {cell[:40]!r}, which is not a plain number. Correct it; "
                'or if it is a date, give its form, as in date_format="%d/%m/%Y %H:%M".'
            )
    if commas and point is not None:
        raise ValueError(
            f"{where(commas[0])}: {cells[commas[0]]!r} has a comma, but line {record.lines[point]} has a decimal "
            "point. Use one decimal mark and no thousands separators."
        )
    if commas and not _has_decimal_commas(record):
        raise ValueError(
            f"{where(commas[0])}: the comma in {cells[commas[0]]!r} is ambiguous, as it may separate thousands. Use "
            "decimal points, and no thousands separators."
        )
    may_be_grouped = all(GROUPED.fullmatch(c.replace(".", ",")) for c in cells if "." in c)
    if point is not None and may_be_grouped and _has_decimal_commas(record, by_dates=False):
        raise ValueError(
            f"{where(point)}: the point in {cells[point]!r} may separate thousands, as other columns have decimal "
            "commas. Use one decimal mark and no thousands separators."
        )
    return values


def _has_decimal_commas(record: Record, by_dates: bool = True) -> bool:
    """Whether any number has a comma that cannot separate thousands, or the dates are dotted, as in German."""
    if by_dates and any(re.match(r"\d\d?\.\d\d?\.\d\d", cells[0]) for cells in record.columns):
        return True
    cells = (cell for column in record.columns for cell in column if "," in cell)
    return any(NUMBER.fullmatch(cell) and not GROUPED.fullmatch(cell) for cell in cells)
