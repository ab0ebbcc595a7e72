"""Columns of numbers, from whatever kind of file."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...support.annotations import Matrix, Vector
from ...support.storage import PathLike
from .cells import NUMBER, cells_of
from .declarations import unit_of
from .delimited import Record, read_record
from .headers import Header, Layout, header_of_points, header_of_series
from .names import Columns, is_time

_TIME = re.compile(
    r"(?:\bt|(?i:time))\s*(?:[=:]|(?<=[eE])\s)\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(?![\d:/,]\d)"
)


class Table(NamedTuple):
    """What is not a number is NaN, which matters only in the columns that are used."""

    # As the file spells them, if it does.
    names: list[str] | None
    values: Matrix
    # "line 7", for a row; what is wrong with the entry at (row, column), if it is NaN; and a column's declared unit.
    place: Callable[[int], str]
    fault: Callable[[int, int], str]
    unit: Callable[[int], str | None] = lambda _: None
    # The time of each row, where remarks between the rows give it.
    times: Vector | None = None
    # Where the names stand, if that line could also be prose.
    doubt: str | None = None
    is_text: bool = False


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

    def fault(row: int, column: int) -> str:
        cell = [*cells_of(record.rows[row], record.layout.delimiter)[column:], ""][0]
        return f"column {column + 1} " + (f"holds {cell[:40]!r}, which is not a plain number" if cell else "is empty")

    record = read_record(path, choose=choose)
    header = record.header
    return Table(
        header and header.names,
        record.matrix(),
        lambda row: f"line {record.lines[row]}",
        fault,
        lambda column: unit_of(record, column, is_time(record.names[column]) and record.names[column] != "T"),
        _times(record),
        f"line {header.line + 1}" if header and header.is_doubtful else None,
        is_text=True,
    )


def _times(record: Record) -> Vector | None:
    """For each row, the time in the last remark above it that has one."""
    stamps = [(number, float(match[1])) for number, line in record.remarks.items() if (match := _TIME.search(line))]
    if not stamps or stamps[0][0] > record.lines[0]:
        return None
    places, times = np.array(stamps).T
    return times[np.searchsorted(places, record.lines) - 1]
