"""Dates and times of day, as gauges write them."""

import contextlib
import datetime
import re
import zoneinfo
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...support.annotations import Vector
from .gridding import Where

if TYPE_CHECKING:
    from pandas import Series, Timestamp

# Hours east of Greenwich. Where a name has several meanings, it has that of the USGS, apart from BST.
_ZONES = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0),
    **{"BST": 1, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9},
    **{"AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "HST": -10, "AWST": 8, "ACST": 9.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d"
DAY = (
    rf"\d{{1,4}}(?:-\d\d?-|/\d\d?/|\.\d\d?\.)\d{{1,4}}|\d\d?[-/ ]?{_MONTH}[-/ ]?\d\d(?:\d\d)?"
    rf"|{_MONTH} \d\d?,? \d{{4}}|\d{{4}}-{_MONTH}-\d\d|{_COMPACT}"
)
_TIME_OF_DAY = r"\d+:\d\d(?::\d\d(?:[.,]\d+)?)?"
ZONE = rf"(?:UTC|GMT) ?[+-]\d\d?(?::?\d\d)?|[+-]\d\d:?\d\d|{'|'.join(sorted(_ZONES, key=len, reverse=True))}"
CLOCK = re.compile(rf"(?:{_TIME_OF_DAY}(?: ?[AP]M)?|\d\d? ?[AP]M)(?: ?(?:{ZONE})|[+-]\d\d)?", re.IGNORECASE)
DATE = re.compile(
    rf"(?P<day>{DAY})"
    rf"(?:(?:,? +|[T_:]|(?<=\d{{8}}))(?P<clock>{_TIME_OF_DAY}|(?<=[T\d])\d\d(?:\d\d){{0,2}}|\d\d?(?= ?[AP]M))"
    rf" ?(?P<half>[AP]M)? ?(?P<zone>{ZONE}|[+-]\d\d)?)?",
    re.IGNORECASE,
)
# Dates are tried with dashes in place of slashes and spaces. Dotted ones always have the day before the month.
_DAY_FORMATS = (
    *("%Y-%m-%d", "%Y.%m.%d", "%Y%m%d", "%Y-%b-%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    *("%d-%b-%Y", "%d-%B-%Y", "%d-%b-%y", "%d%b%Y", "%d%b%y", "%b-%d-%Y", "%B-%d-%Y"),
)


class Dates(NamedTuple):
    """What the clocks showed, and by how many seconds they were ahead of UTC, if the file says so."""

    local: "Series"
    offsets: Vector | None
    # How the dates were read, as in "%d.%m.%Y".
    layout: str


def parse_dates(texts: Sequence[str], zones: Sequence[str], date_format: str | None, where: Where) -> Dates:
    """Dates with any time of day. `zones` has the zone of each row that does not give its own, or ""."""
    import pandas

    if date_format is not None and re.search("%[HI]", date_format):
        return _with_format(texts, zones, date_format, where)
    pattern = DATE
    if date_format is not None:
        pattern = re.compile(DATE.pattern.replace(DAY, f"{DAY}|.+?"), re.IGNORECASE)
    parts = []
    for row, text in enumerate(texts):
        if (match := pattern.fullmatch(text)) is None:
            raise _unreadable(where(row), text)
        parts.append(match.groups(""))
    days, clocks, halves, own_zones = zip(*parts, strict=True)
    midnights, layout = _days(pandas.Series(days), date_format, where)
    # Whole microseconds keep the differences between times exact.
    since_midnight = np.round(1e6 * clock_seconds(clocks, halves, where, is_time_of_day=True)).astype("m8[us]")
    local = midnights + since_midnight
    return Dates(local, _offsets(local, [a or b for a, b in zip(own_zones, zones, strict=True)], where), layout)


def clock_seconds(clocks: Sequence[str], halves: Sequence[str], where: Where, is_time_of_day: bool) -> Vector:
    """The seconds of times such as "7:30", "073000" or "24:00". `halves` holds "AM", "PM" or "" for each."""
    seconds = np.empty(len(clocks))
    for row, (clock, half) in enumerate(zip(clocks, halves, strict=True)):
        pieces = clock.replace(",", ".").split(":") if ":" in clock else re.findall(r"\d\d?", clock)
        hour, minute, second = [*map(float, pieces), 0, 0, 0][:3]
        is_sound = minute < 60 and second < 60 and (hour <= 12 or not half)
        if half:
            hour = hour % 12 + 12 * (half.upper() == "PM")
        seconds[row] = 3600 * hour + 60 * minute + second
        if not is_sound or (is_time_of_day and seconds[row] > 86400):
            raise ValueError(f"{where(row)}: {f'{clock} {half}'.strip()!r} is not a time of day. Correct it.")
    return seconds


def parse_start(start: str | datetime.date) -> "Timestamp":
    """The instant that a user gives."""
    import pandas

    instant: object = start
    if isinstance(start, str):
        with contextlib.suppress(ValueError):
            instant = datetime.datetime.fromisoformat(start.strip())
    if not isinstance(instant, datetime.date | np.datetime64):
        raise ValueError(
            f'start must be a date in ISO 8601, such as "2024-03-01T06:00" or "2024-03-01T06:00Z"; got {start!r}.'
        )
    return pandas.Timestamp(instant)


def canonical(instant: "Timestamp") -> str:
    """An instant in ISO 8601: in UTC and ending in Z if it has a zone, and else as the clock shows it."""
    if instant.tzinfo is None:
        return instant.isoformat()
    return f"{instant.tz_convert('UTC').tz_localize(None).isoformat()}Z"


def seconds_since(dates: Dates, start: "Timestamp | None", where: Where) -> tuple[Vector, "Timestamp"]:
    """The seconds since `start` or the earliest date, and that instant. A lone zone holds for both."""
    import pandas

    instants = dates.local
    if dates.offsets is not None:
        instants = (instants - pandas.to_timedelta(dates.offsets, unit="s")).dt.tz_localize("UTC")
        if start is not None and start.tzinfo is None:
            # The nearest row tells whether it is summer time.
            offset = dates.offsets[(dates.local - start).abs().argmin()]
            start = (start - pandas.Timedelta(seconds=offset)).tz_localize("UTC")
    elif start is not None and start.tzinfo is not None:
        instants = _in_zone(instants, start.tzinfo, where)
    start = instants.min() if start is None else start
    return (instants - start).dt.total_seconds().to_numpy(), start


def _days(days: "Series", date_format: str | None, where: Where) -> tuple["Series", str]:
    """The midnights, by the one format that fits every row."""
    import pandas

    codes, distinct = pandas.factorize(days)
    if date_format is not None:
        readings = {date_format: _parsed(distinct, date_format)}
    else:
        dashed = distinct.str.replace(r",? |/", "-", regex=True)
        readings = {layout: _parsed(dashed, layout) for layout in _DAY_FORMATS if _may_fit(dashed[0], layout)}
    sound = {layout: dates for layout, dates in readings.items() if not dates.isna().any()}
    if not sound:
        # The format that holds out longest shows the faulty row.
        row = max((int(dates.isna()[codes].argmax()) for dates in readings.values()), default=0)
        raise _unreadable(where(row), days[row], date_format)
    layouts = [layout.replace("-", "/") if "/" in days[0] and not date_format else layout for layout in sound]
    first, *others = sound.values()
    if any((other != first).any() for other in others):
        options = " or ".join(f'date_format="{layout}"' for layout in layouts)
        raise ValueError(
            f"{where(0)}: the date {days[0]!r} is ambiguous, and no row tells the day from the month. Give {options}."
        )
    return pandas.Series(first[codes]), layouts[0]


def _may_fit(day: str, layout: str) -> bool:
    """Whether the year has as many digits as a format expects. pandas would take 20 for the year 20."""
    return ("%Y" in layout) == bool(re.search(r"\d{4}", day))


def _parsed(texts: Any, layout: str) -> Any:
    import pandas

    try:
        return pandas.to_datetime(texts, format=layout, errors="coerce")
    except (ValueError, re.error) as error:
        raise ValueError(f'date_format is not a format such as "%d/%m/%Y %H:%M": {error}') from None


def _with_format(texts: Sequence[str], zones: Sequence[str], date_format: str, where: Where) -> Dates:
    import pandas

    column = pandas.Series(texts)
    if re.search("%[zZ]$", date_format):
        zones = column.str.extract(rf"({ZONE}|[+-]\d\d)$")[0].fillna("").tolist()
        column = column.str.replace(rf" ?(?:{ZONE}|[+-]\d\d)$", "", regex=True)
    layout = re.sub(" ?%[zZ]$", "", date_format)
    local = _parsed(column, layout)
    if local.isna().any():
        # Loggers end a day at 24:00, and spreadsheets leave out 00:00.
        ends = _parsed(column, layout.replace("%H", "24").replace("%M", "00").replace("%S", "00"))
        local = local.fillna(ends + pandas.Timedelta(days=1))
        local = local.fillna(_parsed(column, re.sub("[ T]%[HI].*", "", layout)))
    if local.isna().any():
        row = int(local.isna().argmax())
        raise _unreadable(where(row), texts[row], date_format)
    return Dates(local, _offsets(local, zones, where), date_format)


def _offsets(local: "Series", zones: Sequence[str], where: Where) -> Vector | None:
    """The seconds by which each row's zone, such as "EST", "+01:00" or "Europe/Berlin", is ahead of UTC."""
    if not any(zones):
        return None
    offsets = np.empty(len(zones))
    for zone, rows in local.groupby(list(zones), sort=False):
        name = zone.strip().upper()
        if name in _ZONES:
            offsets[rows.index] = 3600 * _ZONES[name]
        elif match := re.fullmatch(r"(?:UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?", name):
            offsets[rows.index] = int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
        elif "/" in zone and zone in zoneinfo.available_timezones():
            offsets[rows.index] = (rows - _in_zone(rows, zone, where).dt.tz_convert(None)).dt.total_seconds()
        else:
            cause = f"the time zone {zone!r} is unknown" if zone else "this time has no zone, but others do"
            raise ValueError(f"{where(rows.index[0])}: {cause}. Write its offset from UTC, such as +01:00.")
    return offsets


def _in_zone(local: "Series", zone: Any, where: Where) -> "Series":
    instants = local.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if instants.isna().any():
        raise ValueError(
            f"{where(instants.isna().idxmax())}: this time is skipped or repeated when the clocks of {zone} change. "
            "Give the logger's fixed offset, such as +01:00, in place of that zone."
        )
    return instants


def _unreadable(place: str, text: str, date_format: str | None = None) -> ValueError:
    wanted = "a date like the others" if date_format is None else f"a date of the form {date_format!r}"
    return ValueError(
        f'{place}: {text[:40]!r} is not {wanted}. Correct it, or give the form, as in date_format="%d/%m/%Y %H:%M".'
    )
