"""Columns of numbers, from whatever kind of file."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...support.annotations import Matrix, Vector
from ...support.storage import PathLike
from .cells import NUMBER, cells_of
from .declarations import unit_of
from .delimited import Record, read_record
from .headers import Header, Layout, header_of_points, header_of_series
from .names import Columns, is_time
from .voids import find_fills

_TIME = re.compile(
    r"(?:\bt|(?i:time))\s*(?:[=:]|(?<=[eE])\s)\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(?![\d:/,]\d)"
)


class Table(NamedTuple):
    """What is not a number is NaN, which matters only in the columns that are used."""

    path: PathLike
    # As the file spells them, if it does.
    names: list[str] | None
    values: Matrix
    # A column's declared unit.
    unit: Callable[[int], str | None] = lambda _: None
    # The text that the numbers come from, if they do.
    record: Record | None = None

    def where(self, row: int) -> str:
        """The file, and the line or the entry of a row."""
        return self.record.where(row) if self.record else f"{self.path}, entry {row}"

    def source(self, column: int) -> str:
        """A column's number and any name."""
        return f"column {column + 1}" + (f" ({self.names[column]})" if self.names else "")

    def fault(self, row: int, column: int) -> str:
        """Why an entry counts as missing."""
        value = self.values[row, column]
        name = self.names[column] if self.names and not self.record else f"column {column + 1}"
        if np.isfinite(value) or not self.record:
            return f"{name} is {value:g}, the fill value of entries that were never written, or not a valid one"
        cell = [*cells_of(self.record.rows[row], self.record.layout.delimiter)[column:], ""][0]
        return f"{name} holds {cell[:40]!r}, which is not a plain number" if cell else f"{name} is empty"

    def require(self, columns: Iterable[int]) -> None:
        """Raise at the first row that lacks a value in one of these columns."""
        faults = [(int(row), i) for i in columns for row in np.flatnonzero(find_fills(self.values[:, i]))[:1]]
        if faults:
            cause = f"{self.where(min(faults)[0])}: {self.fault(*min(faults))}"
            raise ValueError(f"{cause}, so a value is missing. Correct it, or remove the row.")

    def remarked_times(self) -> Vector | None:
        """For each row, the time in the last remark above it that has one."""
        remarks = self.record.remarks.items() if self.record else ()
        stamps = [(number, float(match[1])) for number, line in remarks if (match := _TIME.search(line))]
        if not (self.record and stamps) or stamps[0][0] > self.record.lines[0]:
            return None
        places, times = np.array(stamps).T
        return times[np.searchsorted(places, self.record.lines) - 1]


def read_table(path: PathLike, columns: Columns | None = None) -> Table:
    """The numbers in a text file with a row for each point."""

    def choose(headers: Sequence[Header], layout: Layout) -> Header | None:
        if header := header_of_points(path, headers, len(layout.kinds), columns):
            return header
        # Names that are not understood may still have units, unless they are prose.
        header = header_of_series(headers, layout)
        if header is None or len(header.names) != len(layout.kinds) or header.is_comment:
            return None
        if columns is None and not (header.is_guess or any(map(NUMBER.fullmatch, header.names))):
            raise ValueError(
                f"{path}, line {header.line + 1}: no column is named x, among {header.names}. Name the position x, or "
                f'say which it is, as in columns={{"{header.names[0]}": "x"}}.'
            )
        return header if columns is not None else None

    def unit(column: int) -> str | None:
        return unit_of(record, column, is_timing=is_time(record.names[column]) and record.names[column] != "T")

    record = read_record(path, choose=choose)
    return Table(path, record.header and record.header.names, record.matrix(), unit, record)
