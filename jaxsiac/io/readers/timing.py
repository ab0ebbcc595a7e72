"""Which columns of a gauge's record give the time, and the seconds that they stand for."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...support.annotations import Vector
from ...support.storage import PathLike
from .cells import find_column, label, numbers_in
from .dates import CLOCK, DATE, ZONE, canonical, clock_seconds, parse_dates, parse_start, seconds_since
from .delimited import NUMBER
from .gauges import Record
from .gridding import Where
from .names import is_bookkeeping, squashed
from .units import declared_unit, find_unit, measures

_STAMP = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")
_TIME_NAME = re.compile(r"t|(?:elapsed|sim|model)?(?:time|zeit|temps|tiempo|date|datum|duration)\w*|elapsed\w*")
_CALENDAR = ("yy|yyyy|yr|year|jahr", "mm|mo|mon|month|monat", "dd|dy|day|tag")
_CLOCK = ("hh|hr|hour|stunde", "mm|mn|mi|min|minute", "ss|sec|second")


class TimeColumns(NamedTuple):
    """The columns that together give the time."""

    # "number", "clock" for elapsed hours and minutes, "date", or "calendar" for a year, a month and a day.
    kind: str
    main: list[int]
    # The time of day, if it stands apart: one column, or one each for the hour, the minute and the second.
    clock: list[int]
    zone: int | None
    # These, and any other column of dates or times.
    taken: set[int]


def time_columns(
    path: PathLike, record: Record, time: str | int | None, date_format: str | None, has_unit: bool
) -> TimeColumns:
    """Find the time. With `has_unit`, the user has said that it is a number."""
    names = list(map(squashed, record.names))
    indices = range(len(names))

    def holds(i: int, test: Callable[[str], object]) -> bool:
        cells = record.columns[i][:: 1 + len(record.lines) // 50]
        return 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)

    def is_date(i: int) -> bool:
        if not holds(i, NUMBER.fullmatch):
            return holds(i, DATE.fullmatch)
        # 20240301 could also be a station's number, or seconds.
        is_counted = has_unit or measures(record.units[i], "s")
        is_placed = _TIME_NAME.fullmatch(names[i]) or (i == 0 and len(set(record.columns[i])) > 1)
        return bool(is_placed and not is_counted and all(map(DATE.fullmatch, record.columns[i])))

    dates = [i for i in indices if is_date(i)]
    clocks = [i for i in indices if holds(i, CLOCK.fullmatch)]
    zone = next((i for i in indices if names[i] in ("tzcd", "tz", "timezone", "zone", "utcoffset")), None)
    taken = {*dates, *clocks, *([] if zone is None else [zone])}
    chosen = None if time is None else find_column(path, record, time, "time")
    calendar = next((found for i in indices if len(found := _run(names, i, _CALENDAR)) == 3), [])
    if calendar and (chosen in calendar or (chosen is None and not dates)):
        clock = _run(names, calendar[-1] + 1, _CLOCK) or clocks[:1]
        return TimeColumns("calendar", calendar, clock, zone, {*taken, *calendar, *clock})
    if chosen is None or (chosen in clocks and dates):
        stamps = [i for i in dates if holds(i, lambda cell: ":" in cell)] or dates
        clocks = clocks if chosen is None else [chosen]
        chosen = _only(path, record, stamps or clocks or _numeric_times(path, record, names))
    if chosen in dates or (date_format is not None and chosen not in clocks):
        has_clock = holds(chosen, lambda cell: ":" in cell)
        clock = [] if has_clock else clocks or _run(names, chosen + 1, (f"{_CLOCK[0]}|time", *_CLOCK[1:]))
        if len(clocks) > 1 and not has_clock:
            _only(path, record, clocks)
        return TimeColumns("date", [chosen], clock, zone, {*taken, *calendar, chosen, *clock})
    return TimeColumns("clock" if chosen in clocks else "number", [chosen], [], None, {*taken, chosen})


def read_times(
    record: Record,
    found: TimeColumns,
    start: str | datetime.date | None,
    time_unit: str | None,
    date_format: str | None,
    where: Where,
) -> tuple[Vector, str | None, str]:
    """The time of each row in seconds, the date at t = 0 if there is one, and a clause on how they were read."""
    instant = None if start is None else parse_start(start)
    source = " and ".join(label(record, i) for i in found.main + found.clock)
    if found.kind == "number":
        seconds, note = _numbers(record, found.main[0], time_unit, where)
    elif time_unit is not None:
        raise ValueError(f"{where(0)}: the times in {source} are not plain numbers. Leave time_unit out.")
    elif found.kind == "clock":
        seconds = _elapsed(record.columns[found.main[0]], where)
        note = "as hours and minutes"
    else:
        texts = _stamps(record, found, where)
        dates = parse_dates(texts, _zones(record, found), None if found.kind == "calendar" else date_format, where)
        seconds, instant = seconds_since(dates, instant, where)
        zone = "with no time zone" if dates.offsets is None else "in the file's time zone"
        note = f"as dates ({dates.layout} and any time of day, {zone})"
    origin = None if instant is None else canonical(instant)
    return seconds, origin, f"time from {source}, {note}" + (f", in seconds since {origin}" if origin else "")


def _run(names: list[str], start: int, patterns: Sequence[str]) -> list[int]:
    """The columns from `start` on whose names match the patterns in turn."""
    found: list[int] = []
    for name, pattern in zip(names[start:], patterns, strict=False):
        if not re.fullmatch(pattern, name):
            break
        found.append(start + len(found))
    return found


def _numeric_times(path: PathLike, record: Record, names: list[str]) -> list[int]:
    """The columns that are named as times; or else the first, unless it only counts the rows."""
    named = [i for i, name in enumerate(names) if _TIME_NAME.fullmatch(name) and _may_be_time(record, i)]
    by_unit = [i for i, name in enumerate(record.names) if measures(declared_unit(name, is_time=True), "s")]
    if named or by_unit:
        return named or by_unit
    if not any(names) or (len(names) == 2 and not is_bookkeeping(record.names[0]) and _may_be_time(record, 0)):
        return [0]
    raise ValueError(f'{path}: no column is evidently the time, among {record.names}. Name it, as in time="name".')


def _may_be_time(record: Record, i: int) -> bool:
    """T (°C) is a temperature."""
    return (unit := find_unit(record.units[i])) is None or unit.si in ("s", "")


def _only(path: PathLike, record: Record, candidates: list[int]) -> int:
    if len(candidates) > 1:
        listed = ", ".join(label(record, i) for i in candidates)
        example = repr(record.names[candidates[0]] or candidates[0])
        raise ValueError(f"{path} has several columns of times: {listed}. Choose one, as in time={example}.")
    return candidates[0]


def _numbers(record: Record, column: int, time_unit: str | None, where: Where) -> tuple[Vector, str]:
    name = record.names[column]
    text = time_unit or declared_unit(name, is_time=True) or record.units[column]
    if time_unit is None and measures(record.units[column], "s"):
        text = record.units[column]
    values = numbers_in(record, column, where)
    if (wrong := np.flatnonzero(~np.isfinite(values))).size:
        row = int(wrong[0])
        cell = record.columns[column][row]
        raise ValueError(
            f"{where(row)}: the time {cell[:40]!r} is not a number. Correct it, or remove the row; for dates, "
            'give their form, as in date_format="%d/%m/%Y %H:%M".'
        )
    cells = record.columns[column]
    if time_unit is None and all(map(_STAMP.fullmatch, cells)):
        form = "%Y%m%d%H%M%S"[: len(cells[0]) - 2]
        raise ValueError(
            f'{where(0)}: the time {cells[0]} looks like a date. Give date_format="{form}", or else time_unit="s".'
        )
    unit = find_unit(text or "s")
    # A spreadsheet's dates from 1954 to 2064, with a time of day in steps of less than one.
    is_serial = values.min() > 20_000 and values.max() < 60_000 and np.abs(np.diff(values)).min() < 1
    if (
        unit is None
        or unit.si not in ("s", "")
        or (text is None and (is_serial or re.match("dat[eu]", squashed(name))))
    ):
        cause = f"{text!r} is not a known unit of time" if text else "the times may be dates that were saved as numbers"
        raise ValueError(
            f'{where(0)}: {cause}. Give time_unit="s", "min", "h" or "d"; a spreadsheet counts its dates in days.'
        )
    if unit.factor == 1:
        return values, "in seconds" if text else "taken as seconds"
    return values * unit.factor, f"converted from {text} to seconds"


def _elapsed(cells: list[str], where: Where) -> Vector:
    parts = []
    for row, cell in enumerate(cells):
        if not CLOCK.fullmatch(cell) or not (match := re.fullmatch(r"([\d:.,]+) ?([AP]M)?", cell, re.IGNORECASE)):
            raise ValueError(f"{where(row)}: {cell[:40]!r} is not a time such as 01:30. Correct it, or add the dates.")
        parts.append(match.groups(""))
    clocks, halves = zip(*parts, strict=True)
    return clock_seconds(clocks, halves, where, is_time_of_day=False)


def _stamps(record: Record, found: TimeColumns, where: Where) -> list[str]:
    """The date and the time of day of each row, in one text."""
    days = record.columns[found.main[0]]
    if found.kind == "calendar":
        rows = zip(*(record.columns[i] for i in found.main), strict=True)
        # As in strptime, years of two digits lie from 1969 to 2068.
        days = [f"{('19' if y >= '69' else '20') * (len(y) == 2)}{y}-{m}-{d}" for y, m, d in rows]
    if not found.clock:
        return days
    stamps = []
    for row, (day, *pieces) in enumerate(zip(days, *(record.columns[i] for i in found.clock), strict=True)):
        if not all(pieces):
            raise ValueError(f"{where(row)}: the time of day is missing. Add it, or remove the row.")
        stamps.append((day, pieces))
    # A lone column of whole numbers holds hours, unless they run like 0, 15, 30, 45, 100.
    lone = [pieces[0] for _, pieces in stamps if len(pieces) == 1 and pieces[0].isdigit()]
    is_hhmm = any(len(piece) > 2 for piece in lone)
    return [f"{day} {_clock(pieces, is_hhmm)}" for day, pieces in stamps]


def _clock(pieces: list[str], is_hhmm: bool) -> str:
    if len(pieces) > 1:
        return ":".join(piece.zfill(2) for piece in pieces)
    if not pieces[0].isdigit():
        return pieces[0]
    return f"{pieces[0][:-2] or 0}:{pieces[0][-2:].zfill(2)}" if is_hhmm else f"{pieces[0]}:00"


def _zones(record: Record, found: TimeColumns) -> list[str]:
    """Each row's zone, from a column of them or from a name such as "Time (GMT)"."""
    if found.zone is not None:
        return record.columns[found.zone]
    said = " ".join(f"{record.names[i]} {record.units[i] or ''}" for i in found.main + found.clock)
    match = re.search(rf"(?<![A-Za-z\d])({ZONE}|utc|gmt)(?![A-Za-z\d])", said)
    # NDBC, whose header this is, gives all times in UTC.
    is_buoy = record.names[:4] in (["YY", "MM", "DD", "hh"], ["YYYY", "MM", "DD", "hh"])
    return [match[1] if match else "UTC" if is_buoy else ""] * len(record.lines)
