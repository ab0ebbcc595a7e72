"""Which columns of a gauge's record give the time, and the seconds that they stand for."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...support.annotations import Vector
from ...support.arguments import suggest
from ...support.printing import warn
from .cells import NUMBER
from .dates import CLOCK, DATE, canonical, clock_seconds, parse_dates, parse_start, seconds_since
from .declarations import description, named_unit, unit_of, zone_of
from .delimited import Record
from .names import is_bookkeeping, is_time, squashed
from .units import declared_unit, find_unit, is_quantity, measures

_STAMP = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")
_ZONE_NAMES = ("tzcd", "tz", "timezone", "zone", "utcoffset", "zeitzone", "timezonecode")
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


def find_column(record: Record, key: str | int, argument: str) -> int:
    """The column with this index, or with this name in any letter case, with or without its unit."""
    count = len(record.names)
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not 0 <= key < count:
            raise ValueError(
                f"{record.path} has {count} columns, so {argument} must be from 0 to {count - 1}; got {key}."
            )
        return int(key)
    if not isinstance(key, str):
        raise TypeError(f"{argument} must be a column's name or its index from 0; got {key!r}.")

    def letters(text: str) -> str:
        return re.sub(r"[\W_]+", "", text.lower())

    def aliases(i: int) -> list[str]:
        name = squashed(record.names[i])
        unit = letters(named_unit(record, i) or "")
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
        raise ValueError(f"{record.path} has {len(found) or 'no'} columns named {key!r}. {hint}")
    return found[0]


def time_columns(record: Record, time: str | int | None, date_format: str | None, has_unit: bool) -> TimeColumns:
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
        is_counted = has_unit or measures(named_unit(record, i, is_timing=True), "s")
        is_placed = is_time(names[i]) or (i == 0 and len(set(record.columns[i])) > 1)
        return bool(is_placed and not is_counted and all(map(DATE.fullmatch, record.columns[i])))

    dates = [i for i in indices if is_date(i)]
    clocks = [i for i in indices if holds(i, CLOCK.fullmatch)]
    zone = next((i for i in indices if names[i] in _ZONE_NAMES), None)
    taken = {*dates, *clocks, *([] if zone is None else [zone])}
    chosen = None if time is None else find_column(record, time, "time")
    calendar = next((found for i in indices if len(found := _run(names, i, _CALENDAR)) == 3), [])
    if calendar and (chosen in calendar or (chosen is None and not dates)):
        clock = _run(names, calendar[-1] + 1, _CLOCK) or clocks[:1]
        return TimeColumns("calendar", calendar, clock, zone, {*taken, *calendar, *clock})
    if chosen is None or (chosen in clocks and dates):
        # A record may also say when each row was last changed.
        measured = [i for i in dates if not re.search("modified|updated|created", names[i])]
        stamps = [i for i in measured if holds(i, lambda cell: ":" in cell)] or measured
        clocks = clocks if chosen is None else [chosen]
        chosen = _only(record, stamps or clocks or _numeric_times(record, dates))
    if chosen in dates or (date_format is not None and chosen not in clocks):
        has_clock = holds(chosen, lambda cell: ":" in cell)
        clock = [] if has_clock else clocks or _run(names, chosen + 1, (f"{_CLOCK[0]}|time", *_CLOCK[1:]))
        if len(clocks) > 1 and not has_clock:
            _only(record, clocks)
        return TimeColumns("date", [chosen], clock, zone, {*taken, *calendar, chosen, *clock})
    return TimeColumns("clock" if chosen in clocks else "number", [chosen], [], None, {*taken, chosen})


def read_times(
    record: Record,
    found: TimeColumns,
    start: str | datetime.date | None,
    time_unit: str | None,
    date_format: str | None,
) -> tuple[Vector, str | None, str]:
    """The time of each row in seconds, the date at t = 0 if there is one, and a clause on how they were read."""
    instant = None if start is None else parse_start(start)
    source = " and ".join(record.label(i) for i in found.main + found.clock)
    if found.kind == "number":
        seconds, note, epoch = _numbers(record, found.main[0], time_unit)
        if epoch is not None:
            dates = parse_dates([epoch], [zone_of(record, found.main)], None, record.where)
            (shift,), instant = seconds_since(dates, instant, record.where)
            seconds = seconds + shift
    elif time_unit is not None:
        raise ValueError(f"{record.where(0)}: the times in {source} are not plain numbers. Leave time_unit out.")
    elif found.kind == "clock":
        seconds = _elapsed(record, found.main[0])
        note = "as hours and minutes"
    else:
        declared = [zone_of(record, found.main + found.clock)] * len(record.rows)
        zones = declared if found.zone is None else record.columns[found.zone]
        date_format = None if found.kind == "calendar" else date_format
        dates = parse_dates(_stamps(record, found), zones, date_format, record.where)
        seconds, instant = seconds_since(dates, instant, record.where)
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


def _numeric_times(record: Record, dates: list[int]) -> list[int]:
    """The columns that are named as times; or else any dates, or the first column unless it only counts the rows."""
    names = record.names
    # T (°C) is a temperature.
    possible = [i for i in range(len(names)) if not is_quantity(named_unit(record, i))]
    named = [i for i in possible if is_time(names[i]) and not re.search("(id|units?)$", squashed(names[i]))]
    by_unit = [i for i, name in enumerate(names) if measures(declared_unit(name, is_time=True), "s")]
    is_first = not any(names) or (len(names) == 2 and not is_bookkeeping(names[0]) and 0 in possible)
    if found := dates or named or by_unit or [0] * is_first:
        return found
    raise ValueError(f'{record.path}: no column is evidently the time, among {names}. Name it, as in time="name".')


def _only(record: Record, candidates: list[int]) -> int:
    if len(candidates) > 1:
        listed = ", ".join(record.label(i) for i in candidates)
        example = repr(record.names[candidates[0]] or candidates[0])
        raise ValueError(f"{record.path} has several columns of times: {listed}. Choose one, as in time={example}.")
    return candidates[0]


def _numbers(record: Record, column: int, time_unit: str | None) -> tuple[Vector, str, str | None]:
    """The seconds in a column of numbers, a clause on their unit, and the date in a unit such as "hours since ..."."""
    text = time_unit or unit_of(record, column, is_timing=True)
    cells = record.columns[column]
    values = record.numbers(column)
    for row in np.flatnonzero(~np.isfinite(values)):
        raise ValueError(
            f"{record.where(row)}: the time {cells[row][:40]!r} is not a number. Correct it, or remove the row; for "
            'dates, give their form, as in date_format="%d/%m/%Y %H:%M".'
        )
    place = record.where(0)
    if time_unit is None and all(map(_STAMP.fullmatch, cells)):
        form = "%Y%m%d%H%M%S"[: len(cells[0]) - 2]
        raise ValueError(
            f'{place}: the time {cells[0]} looks like a date. Give date_format="{form}", or time_unit="s".'
        )
    remedy = 'Give time_unit="s", "min", "h" or "d"; a spreadsheet counts its dates in days.'
    unit = find_unit(text or "s")
    if unit is None or is_quantity(text):
        raise ValueError(f"{place}: {text!r} is not a known unit of time. {remedy}")
    # A spreadsheet's dates from 1954 to 2064, in steps of up to a month.
    steps = np.abs(np.diff(values))
    is_serial = values.min() > 20_000 and values.max() < 60_000 and steps.min(initial=np.inf) <= 31
    doubt = f"{place}: the times may be dates that were saved as numbers"
    if text is None and (re.match("dat[eu]", squashed(record.names[column])) or (is_serial and steps.min() < 1)):
        raise ValueError(f"{doubt}. {remedy}")
    if text is None and is_serial:
        warn(f"{doubt}, and are taken as seconds. {remedy}")
    note = "taken as seconds" if not text else "in seconds" if unit.factor == 1 else f"converted from {text} to seconds"
    return values * unit.factor, note, (text or "").partition(" since ")[2] or None


def _elapsed(record: Record, column: int) -> Vector:
    parts = []
    for row, cell in enumerate(record.columns[column]):
        if not CLOCK.fullmatch(cell) or not (match := re.fullmatch(r"([\d:.,]+) ?([AP]M)?", cell, re.IGNORECASE)):
            raise ValueError(
                f"{record.where(row)}: {cell[:40]!r} is not a time such as 01:30. Correct it, or add the dates."
            )
        parts.append(match.groups(""))
    clocks, halves = zip(*parts, strict=True)
    return clock_seconds(clocks, halves, record.where, is_time_of_day=False)


def _stamps(record: Record, found: TimeColumns) -> Sequence[str]:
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
            raise ValueError(f"{record.where(row)}: the time of day is missing. Add it, or remove the row.")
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
