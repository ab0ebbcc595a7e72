"""From the dates and the times of day that gauges write to seconds, through pandas."""

import contextlib
import datetime
import re
import zoneinfo
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...support.annotations import Vector
from .cells import AFTER_DAY, DATE, ZONE, ZONES
from .gridding import Where

# Dates are tried with dashes in place of slashes and spaces. Dotted ones always have the day before the month.
_DAY_FORMATS = (
    *("%Y-%m-%d", "%Y.%m.%d", "%Y%m%d", "%Y-%b-%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    *("%d-%b-%Y", "%d-%B-%Y", "%d-%b-%y", "%d%b%Y", "%d%b%y", "%b-%d-%Y", "%B-%d-%Y"),
)
_CLOCK = r"(?i)^(?:(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?|(\d\d?)(\d\d)?(\d\d)?)? ?([AP]M)?()$"


def joined(days: Sequence[Sequence[str]], clocks: Sequence[Sequence[str]], where: Where) -> pd.Series:
    """One text a row, from a column of dates or those of a year, a month and a day; and any of the time of day."""
    first, *others = map(pd.Series, days)
    if others:
        # As in strptime, years of two digits lie from 1969 to 2068.
        first = first.str.replace(r"^(?=(69|[7-9]\d)$)", "19", regex=True).str.replace(r"^(?=\d\d$)", "20", regex=True)
        first = first.str.cat(others, sep="-")
    if not clocks:
        return first
    for row in np.flatnonzero((np.array(clocks) == "").any(0)).tolist():
        raise ValueError(f"{where(row)}: the time of day is missing. Add it, or remove the row.")
    hours, *rest = (pd.Series(cells).str.zfill(2) for cells in clocks)
    # A lone column of whole numbers holds hours, unless they run like 0, 15, 30, 45, 100.
    if not rest and hours.str.fullmatch(r"\d{3,}").any():
        hours = hours.str.zfill(4).str.replace(r"^(\d\d)(\d\d)$", r"\1:\2", regex=True)
    return first + " " + (hours.str.cat(rest, sep=":") if rest else hours.str.replace(r"^(\d+)$", r"\1:00", regex=True))


def clock_seconds(clocks: Sequence[str], where: Where, most: float = np.inf) -> Vector:
    """The seconds of times such as "7:30", "073000", "7 PM" or "24:00", up to the `most`."""
    parts = pd.Series(clocks).str.replace(",", ".").str.extract(_CLOCK)
    hour, minute, second = (parts[i].fillna(parts[i + 3]).astype(float).fillna(0) for i in range(3))
    half = parts[6].fillna("").str.upper()
    seconds = 3600 * hour.where(half == "", hour % 12 + 12 * (half == "PM")) + 60 * minute + second
    is_sound = parts[7].notna() & (minute < 60) & (second < 60) & ((hour <= 12) | (half == "")) & (seconds <= most)
    for row in np.flatnonzero(~is_sound).tolist():
        raise ValueError(f"{where(row)}: {clocks[row][:40]!r} is not a time of day, such as 01:30. Correct it.")
    return seconds.to_numpy()


def instant_of(start: str | datetime.date) -> pd.Timestamp:
    """The instant that a user gives."""
    with contextlib.suppress(ValueError):
        instant = datetime.datetime.fromisoformat(start.strip()) if isinstance(start, str) else start
        if isinstance(instant, datetime.date | np.datetime64):
            return pd.Timestamp(instant)
    raise ValueError(f'start must be a date in ISO 8601, as "2024-03-01T06:00" or "2024-03-01T06:00Z"; got {start!r}.')


def canonical(instant: pd.Timestamp) -> str:
    """An instant in ISO 8601: in UTC and ending in Z if it has a zone, and else as the clock shows it."""
    return instant.isoformat() if instant.tzinfo is None else f"{instant.tz_convert(None).isoformat()}Z"


def seconds_since(
    start: pd.Timestamp | None, texts: pd.Series, zones: Sequence[str], date_format: str | None, where: Where
) -> tuple[Vector, pd.Timestamp, str]:
    """The seconds since `start` or the earliest date, that instant, and a clause on how the dates were read.

    `zones` serves the rows that give none. If only one of the start and the dates has a zone, it holds for both.
    """
    local, own_zones, layout = _local_times(texts, date_format, where)
    offsets = _offsets(local, own_zones.where(own_zones != "", pd.Series(zones)), where)
    instants = local if offsets is None else (local - offsets).dt.tz_localize("UTC")
    if start is not None and start.tzinfo is None and offsets is not None:
        # The nearest row tells whether it is summer time.
        start = (start - offsets[(local - start).abs().argmin()]).tz_localize("UTC")
    elif start is not None and start.tzinfo is not None and offsets is None:
        instants = _in_zone(local, start.tzinfo, where)
    start = instants.min() if start is None else start
    zone = "with no time zone" if offsets is None else "in the file's time zone"
    return (instants - start).dt.total_seconds().to_numpy(), start, f"as dates ({layout} and any time of day, {zone})"


def _local_times(texts: pd.Series, date_format: str | None, where: Where) -> tuple[pd.Series, pd.Series, str]:
    """What the clocks showed, each row's zone or "", and the one format that fits every date."""
    day_format = date_format and re.sub(r"[ T,_]*%[HI].*", "", date_format)
    if day_format != date_format:
        local_format, has_zone = re.subn(" ?%[zZ]$", "", str(date_format))
        parts = texts.str.extract(rf"^(.*?) ?({ZONE}|[+-]\d\d)?$" if has_zone else "(.*)()")
        local = _parsed(parts[0], local_format)
        # Loggers end a day at 24:00, and spreadsheets leave out 00:00. Both are read below.
        if local.notna().all():
            return local, parts[1].fillna(""), str(date_format)
    parts = texts.str.extract(f"(?i)^{DATE.pattern if date_format is None else f'(?P<day>.+?){AFTER_DAY}'}$").fillna("")
    codes, days = pd.factorize(parts["day"])
    if date_format is None:
        # pandas would take 20 for the year 20.
        layouts = [layout for layout in _DAY_FORMATS if ("%Y" in layout) == bool(re.search(r"\d{4}", days[0]))]
        readings = {layout: _parsed(days.str.replace(r",? |/", "-", regex=True), layout) for layout in layouts}
        readings = {k.replace("-", "/") if "/" in days[0] else k: dates for k, dates in readings.items()}
    else:
        readings = {date_format: _parsed(days, str(day_format))}
    sound = {layout: dates for layout, dates in readings.items() if dates.notna().all()}
    if not sound:
        # The format that holds out longest shows the faulty row.
        row = max(int(dates.isna()[codes].argmax()) for dates in readings.values())
        wanted = "a date like the others" if date_format is None else f"a date of the form {date_format!r}"
        raise ValueError(
            f"{where(row)}: {texts[row][:40]!r} is not {wanted}. Correct it, or give the form, as in "
            'date_format="%d/%m/%Y %H:%M".'
        )
    layout, midnights = next(iter(sound.items()))
    if any((other != midnights).any() for other in sound.values()):
        options = " or ".join(f'date_format="{layout}"' for layout in sound)
        raise ValueError(
            f"{where(0)}: the date {days[0]!r} is ambiguous, and no row tells the day from the month. Give {options}."
        )
    # Whole microseconds keep the differences between times exact.
    since_midnight = np.round(1e6 * clock_seconds(parts["clock"], where, 86400)).astype("m8[us]")
    return pd.Series(midnights[codes]) + since_midnight, parts["zone"], layout


def _parsed(texts: Any, layout: str) -> Any:
    try:
        return pd.to_datetime(texts, format=layout, errors="coerce")
    except (ValueError, re.error) as error:
        raise ValueError(f'date_format is not a format such as "%d/%m/%Y %H:%M": {error}') from None


def _offsets(local: pd.Series, zones: pd.Series, where: Where) -> pd.Series | None:
    """How far each row's zone, such as "EST", "+01:00" or "Europe/Berlin", is ahead of UTC."""

    def offsets(rows: pd.Series) -> Any:
        zone = zones[rows.index[0]]
        if zone.upper() in ZONES:
            return pd.Timedelta(hours=ZONES[zone.upper()])
        if match := re.fullmatch(r"(?i)(?:UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?", zone):
            return int(f"{match[1]}1") * pd.Timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        if "/" in zone and zone in zoneinfo.available_timezones():
            return rows - _in_zone(rows, zone, where).dt.tz_convert(None)
        cause = f"the time zone {zone!r} is unknown" if zone else "this time has no zone, but others do"
        raise ValueError(f"{where(rows.index[0])}: {cause}. Write its offset from UTC, such as +01:00.")

    return None if (zones == "").all() else local.groupby(zones, sort=False).transform(offsets)


def _in_zone(local: pd.Series, zone: Any, where: Where) -> pd.Series:
    instants = local.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    for row in instants.index[instants.isna()]:
        raise ValueError(
            f"{where(row)}: this time is skipped or repeated when the clocks of {zone} change. Give the logger's "
            "fixed offset, such as +01:00, in place of that zone."
        )
    return instants
