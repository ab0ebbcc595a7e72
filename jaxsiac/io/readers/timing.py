"""Which columns of a gauge's record give the time, and the seconds that they stand for."""

import datetime
import itertools
import re
from collections.abc import Callable, Sequence

import numpy as np

from ...support.annotations import Vector
from ...support.printing import warn
from .cells import CLOCK, DATE, NUMBER
from .declarations import find_column, named_unit, unit_of, zone_of
from .delimited import Record
from .names import is_bookkeeping, is_time, squashed
from .units import declared_unit, find_unit, is_quantity, measures

_STAMP = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")
_ZONE_NAMES = ("tzcd", "tz", "timezone", "zone", "utcoffset", "zeitzone", "timezonecode")
_CALENDAR = ("yy|yyyy|yr|year|jahr", "mm|mo|mon|month|monat", "dd|dy|day|tag")
_CLOCK = ("hh|hr|hour|stunde|time", "mm|mn|mi|min|minute", "ss|sec|second")


class Timing:
    """The columns that together give the time. The arguments are those of `read_series`."""

    def __init__(
        self,
        record: Record,
        time: str | int | None = None,
        time_unit: str | None = None,
        date_format: str | None = None,
    ) -> None:
        self.unit = time_unit
        self.date_format = date_format
        names = list(map(squashed, record.names))
        indices = range(len(names))

        def holds(i: int, test: Callable[[str], object]) -> bool:
            cells = record.columns[i][:: 1 + len(record.lines) // 50]
            return 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)

        def is_date(i: int) -> bool:
            if not holds(i, NUMBER.fullmatch):
                return holds(i, DATE.fullmatch)
            # 20240301 could also be a station's number, or seconds.
            is_counted = time_unit or measures(named_unit(record, i, is_timing=True), "s")
            is_placed = is_time(names[i]) or (i == 0 and len(set(record.columns[i])) > 1)
            return bool(is_placed and not is_counted and all(map(DATE.fullmatch, record.columns[i])))

        dates = list(filter(is_date, indices))
        clocks = [i for i in indices if holds(i, CLOCK.fullmatch)]
        self.zone = [i for i in indices if names[i] in _ZONE_NAMES][:1]
        calendar = next((found for i in indices if len(found := _run(names, i, _CALENDAR)) == 3), [])
        chosen = None if time is None else find_column(record, time, "time")
        # A column of dates, or those of a year, a month and a day; and those of a time of day or an elapsed time.
        self.days: list[int] = []
        if calendar and (chosen in calendar or (chosen is None and not dates)):
            self.days = calendar
            self.clock = _run(names, calendar[-1] + 1, _CLOCK) or clocks[:1]
        else:
            own = [chosen] if chosen in clocks else clocks
            if chosen is None or (chosen in clocks and dates):
                # A record may also say when each row was last changed.
                measured = [i for i in dates if not re.search("modified|updated|created", names[i])]
                stamps = [i for i in measured if holds(i, lambda cell: ":" in cell)] or measured
                (chosen,) = _single(record, stamps or own or dates or _numeric_times(record))
            self.clock = [chosen]
            if chosen in dates or (date_format is not None and chosen not in clocks):
                self.days = [chosen]
                has_clock = holds(chosen, lambda cell: ":" in cell)
                self.clock = [] if has_clock else _single(record, own) or _run(names, chosen + 1, _CLOCK)
        self.columns = self.days + self.clock
        self.is_number = not self.days and chosen not in clocks
        # These, and any other column of dates or times.
        self.taken = {*self.columns, *dates, *clocks, *self.zone, *(calendar if self.days else ())}

    def seconds(self, record: Record, start: str | datetime.date | None) -> tuple[Vector, str | None, str]:
        """The time of each row, the date at t = 0 if there is one, and a clause on how they were read."""
        from . import dates

        instant = None if start is None else dates.instant_of(start)
        source = " and ".join(map(record.label, self.columns))
        days, clocks, zones = ([record.columns[i] for i in part] for part in (self.days, self.clock, self.zone))
        zone = zones[0] if zones else [zone_of(record, self.columns, bool(instant and instant.tz))] * len(record.rows)
        if self.is_number:
            seconds, note, epoch = self._numbers(record, self.clock[0])
            if epoch:
                texts = dates.joined([[epoch]], [], str)
                shift, instant, _ = dates.seconds_since(instant, texts, zone, None, record.where)
                seconds = seconds + shift
        elif self.unit is not None:
            raise ValueError(f"{record.where(0)}: the times in {source} are not plain numbers. Leave time_unit out.")
        elif not days:
            seconds = dates.clock_seconds([x if CLOCK.match(x) else f"{x}?" for x in clocks[0]], record.where)
            is_short = re.search(r"(?i)(?<![:a-z])(m+|min):s|[(\[]min[)\]]", source) and clocks[0][0].count(":") == 1
            seconds, note = (seconds / 60, "as minutes and seconds") if is_short else (seconds, "as hours and minutes")
        else:
            texts = dates.joined(days, clocks, record.where)
            date_format = self.date_format if len(days) == 1 else None
            seconds, instant, note = dates.seconds_since(instant, texts, zone, date_format, record.where)
        origin = None if instant is None else dates.canonical(instant)
        return seconds, origin, f"time from {source}, {note}" + (f", in seconds since {origin}" if origin else "")

    def _numbers(self, record: Record, column: int) -> tuple[Vector, str, str]:
        """The seconds in a column of numbers, a clause on their unit, and the date in one such as "hours since ..."."""
        text = self.unit or unit_of(record, column, is_timing=True) or ""
        cells = record.columns[column]
        values = record.numbers(column)
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            raise ValueError(
                f"{record.where(row)}: the time {cells[row][:40]!r} is not a number. Correct it, or remove the row; "
                'for dates, give their form, as in date_format="%d/%m/%Y %H:%M".'
            )
        place = record.where(0)
        if self.unit is None and all(map(_STAMP.fullmatch, cells)):
            form = "%Y%m%d%H%M%S"[: len(cells[0]) - 2]
            raise ValueError(f'{place}: {cells[0]} looks like a date. Give date_format="{form}", or time_unit="s".')
        remedy = 'Give time_unit="s", "min", "h" or "d"; a spreadsheet counts its dates in days.'
        if (unit := find_unit(text or "s")) is None or is_quantity(text):
            raise ValueError(f"{place}: {text!r} is not a known unit of time. {remedy}")
        # A spreadsheet's dates from 1954 to 2064, in steps of up to a month.
        step = np.abs(np.diff(values)).min(initial=np.inf) if 20_000 < values.min() <= values.max() < 60_000 else np.inf
        doubt = f"{place}: the times may be dates that were saved as numbers"
        if not text and (step < 1 or re.match("dat[eu]", squashed(record.names[column]))):
            raise ValueError(f"{doubt}. {remedy}")
        if not text and step <= 31:
            warn(f"{doubt}, and are taken as seconds. {remedy}")
        note = "in seconds" if unit.factor == 1 else f"converted from {text} to seconds"
        return values * unit.factor, note if text else "taken as seconds", text.partition(" since ")[2]


def _run(names: list[str], start: int, patterns: Sequence[str]) -> list[int]:
    """The columns from `start` on whose names match the patterns in turn."""
    matches = itertools.takewhile(bool, map(re.fullmatch, patterns, names[start:]))
    return [i for i, _ in enumerate(matches, start)]


def _numeric_times(record: Record) -> list[int]:
    """The columns that are named as times; or else the first, unless it only counts the rows."""
    names = record.names
    # T (°C) is a temperature.
    possible = [i for i in range(len(names)) if not is_quantity(named_unit(record, i))]
    named = [i for i in possible if is_time(names[i]) and not re.search("(id|units?)$", squashed(names[i]))]
    by_unit = [i for i, name in enumerate(names) if measures(declared_unit(name, is_time=True), "s")]
    is_first = not any(names) or (len(names) == 2 and not is_bookkeeping(names[0]) and 0 in possible)
    if found := named or by_unit or [0] * is_first:
        return found
    raise ValueError(f'{record.path}: no column is evidently the time, among {names}. Name it, as in time="name".')


def _single(record: Record, candidates: list[int]) -> list[int]:
    if len(candidates) > 1:
        listed = ", ".join(map(record.label, candidates))
        example = repr(record.names[candidates[0]] or candidates[0])
        raise ValueError(f"{record.path} has several columns of times: {listed}. Choose one, as in time={example}.")
    return candidates
