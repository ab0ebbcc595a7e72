"""Hydrographs, tides and storms from the tables that gauges write."""

import datetime
import re
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool

from ...equations.series import Interpolation, TimeSeries
from ...support.annotations import Vector
from ...support.arguments import suggest
from ...support.printing import warn
from ...support.storage import PathLike
from .cells import NUMBER
from .declarations import description, named_unit, unit_columns, unit_of, units_by_row
from .delimited import Record, read_record
from .names import is_bookkeeping, squashed
from .timing import TimeColumns, find_column, read_times, time_columns
from .units import (
    HEAVIEST_RAIN,
    check_quantity,
    conversion,
    depth_per_interval,
    find_unit,
    for_use,
    measures,
    to_si,
    unit_named,
)
from .voids import find_voids

_NOT_A_VALUE = re.compile(r"(?:site|station)(?:no|id|number)?|record|\d*cd|\w*(?:flags?|quality|qualifier|code)|qc")
_RAIN = re.compile(r"(?<![a-z])(?:rain|precip|prcp|ppt|niederschlag|regen|pluie|lluvia|pioggia|neerslag)|^p\s*[(\[]mm")
_LOGGED_ROWS = 20
_LONGEST_PAUSE = 10
# The columns by which the USGS tells apart the series in one file.
_OF_SERIES = ("monitoring_location_id", "parameter_code", "statistic_id", "time_series_id")
_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999)
_OTHER_MARKS = (-777, -7777, -888, -8888)
# NDBC marks a missing value by as many nines as its column can never reach.
_BUOY_MARKS = {
    **dict.fromkeys(("WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "TIDE"), 99),
    **dict.fromkeys(("WDIR", "WD", "MWD", "ATMP", "WTMP", "DEWP"), 999),
    **dict.fromkeys(("PRES", "BAR", "HEIGHT"), 9999),
}


def read_series(
    path: PathLike,
    column: str | int | None = None,
    *,
    time: str | int | None = None,
    start: str | datetime.date | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    interpolation: Interpolation = "linear",
    gaps: Literal["refuse", "bridge"] = "refuse",
    factor: float | None = None,
) -> TimeSeries:
    """Read a hydrograph, a tide or a hyetograph from a table, for a boundary condition or the rain of `ShallowWater`.

    The table may have any common delimiter, decimal mark and encoding, with comments and a row of units. The exports
    of the USGS (RDB), NOAA CO-OPS, NDBC and the Environment Agency are read as they are. Times become seconds, and
    values are converted to SI units.

    Args:
        path: the file.
        column: the name of the values' column, with or without its unit and in any letter case, or its index from 0.
            It is needed if there are several.
        time: the name or index of the times' column, if that is not evident.
        start: the date at t = 0, in ISO 8601 or as a `datetime` or `date`. By default it is the earliest row's. If only
            one of `start` and the file has a time zone, it holds for both.
        unit: the unit of the file's values, such as "cfs" or "mm/h", in place of the one that the header declares.
            "si" leaves the numbers alone. "mm/interval" is a depth of rain in each logging interval, which becomes a
            rate with the same total, and needs the interpolation "next" or "previous".
        time_unit: the unit of times that are numbers: "s", "min", "h" or "d". By default it is the header's, or "s".
        date_format: the form of the dates in the codes of `strptime`, as in "%d/%m/%Y". It is needed if no row tells
            the day from the month.
        interpolation: "linear" joins the values. With "previous" each holds until the next time, and with "next" it
            holds since the time before, as a rain gauge reports it.
        gaps: "refuse" raises an error for a missing value, and "bridge" drops its row.
        factor: a multiplier of the values that can be fitted, as for `TimeSeries`.

    Returns:
        A `TimeSeries`. If it has a date, its `start` is in UTC, as in "2024-03-01T06:00:00Z"; without any time zone it
        lacks the Z.

    Raises:
        ValueError: if the file cannot be read unambiguously, lacks a value, or has times that are out of order.
        FileNotFoundError: if there is no such file.
    """
    options = {"time": time, "start": start, "unit": unit, "time_unit": time_unit, "date_format": date_format}
    return series_with_reading(path, column, interpolation=interpolation, gaps=gaps, factor=factor, **options)[0]


class Column(NamedTuple):
    """Increasing times in seconds, values in SI units, any date at t = 0, and a sentence on how they were read."""

    times: Vector
    values: Vector
    start: str | None
    reading: str


def series_with_reading(path: PathLike, column: str | int | None = None, **options: Any) -> tuple[TimeSeries, str]:
    """The series of `read_series`, and a sentence on how it was read. The options are those of `column_in`."""
    factor = options.pop("factor", None)
    found = column_in(read_record(path, options.get("date_format")), column, **options)
    interpolation = options.get("interpolation", "linear")
    return TimeSeries(found.times, found.values, interpolation, found.start, factor), found.reading


def column_in(
    record: Record,
    column: str | int | None,
    *,
    time: str | int | None = None,
    start: str | datetime.date | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    interpolation: Interpolation = "linear",
    gaps: str = "refuse",
    quantity: str = "",
    least: int = 2,
) -> Column:
    """One column of a file's record, with at `least` so many values. Its unit must suit any `quantity`."""
    path = record.path
    if gaps not in ("refuse", "bridge"):
        raise ValueError(f"gaps cannot be {gaps!r}. {suggest(str(gaps), ('refuse', 'bridge'))}")
    if unit is not None and depth_per_interval(unit) is None:
        unit_named(unit, f"{path}: ")
    record, column = _one_series(record, column)
    found = time_columns(record, time, date_format, has_unit=time_unit is not None)
    if "unit_of_measure" in record.names:
        # The USGS's service gives its rows in no order.
        record = record.only(np.argsort(read_times(record, found, start, time_unit, date_format)[0], kind="stable"))
    index = _value_column(record, found, column)
    name = record.label(index)
    values = record.numbers(index)
    missing = _missing(values, record.names[index] if found.kind == "calendar" else "")
    if missing.any() and gaps == "refuse":
        row = int(missing.argmax())
        cell = record.columns[index][row]
        raise ValueError(
            f"{record.where(row)}: {name} {f'holds {cell[:40]!r}' if cell else 'is empty'}, so a value is "
            f'missing ({missing.sum()} in all). Fill it in, or give gaps="bridge" to drop such rows.'
        )
    if (~missing).sum() < least:
        if least == 1:
            raise ValueError(f"{path}: {name} holds no value. Leave that column out.")
        raise ValueError(f"{path}: {name} has fewer than two values. Give more, or for a constant the number itself.")
    record = record.only(~missing) if missing.any() else record
    values = values[~missing]
    times, origin, timing = read_times(record, found, start, time_unit, date_format)
    is_reversed = _check_order(record, found, times)

    if gaps == "refuse":
        _warn_of_holes(record, times)
    _warn_of_two_units(record, index, unit)
    unit = unit or unit_of(record, index, is_strict=record.header is None)
    meaning = f"{record.names[index]} {description(record, index)}".lower()
    if depth := depth_per_interval(unit):
        _check_depths(record, name, meaning, values, interpolation)
    elif _RAIN.search(meaning) or quantity == "rain":
        _check_rate(path, name, unit, values)
    if is_reversed:
        times = times[::-1]
        values = values[::-1]
    if depth:
        check_quantity("m/s", quantity, f"{path}: ")
        times, values = _rates(times, to_si(values, depth), interpolation)
        note = f"converted from {depth} per interval to m/s, from t = {times[0]:.10g} to {times[-1]:.10g}"
    else:
        values = for_use(values, unit, quantity, f"{path}, {name}: ")
        note = conversion(unit)
    clauses = [timing, f"values from {name}", note, *["turned round, as the newest came first"] * is_reversed]
    if dropped := int(missing.sum()):
        clauses.append(f"{dropped} row{'s' * (dropped > 1)} without a value dropped")
    return Column(times, values, origin, ", ".join(clauses))


def _one_series(record: Record, column: str | int | None) -> tuple[Record, str | int | None]:
    """The rows of one series, where the USGS has listed several. A code such as "00060" in `column` picks them."""
    indices = [record.names.index(name) for name in _OF_SERIES if name in record.names]
    for i in indices:
        if column in record.columns[i]:
            record, column = record.only(np.array(record.columns[i]) == column), None
    for i in indices:
        if len(codes := sorted(set(record.columns[i]) - {""})) > 1:
            raise ValueError(
                f"{record.path} holds several series, with the {record.names[i]} {', '.join(codes[:10])}. Choose one, "
                f'as in column="{codes[0]}".'
            )
    return record, column


def _value_column(record: Record, found: TimeColumns, column: str | int | None) -> int:
    path = record.path
    if column is not None:
        if (index := find_column(record, column, "column")) in found.main + found.clock:
            raise ValueError(
                f"{path}: {record.label(index)} holds the time. Choose the values' column; indices count from 0."
            )
        return index
    of_units = unit_columns(record)
    others = [i for i in range(len(record.names)) if i not in (*found.taken, *of_units)]
    if of_units and (named := [i for i in others if squashed(record.names[i]) == "value"]):
        return named[0]
    numeric = [i for i in others if any(map(NUMBER.fullmatch, record.columns[i]))]
    candidates = [i for i in numeric if not _is_bookkeeping(record, i)]
    # A column whose values are all missing may still be the one that is wanted, so no other takes its place unasked.
    candidates += [i for i in others if i not in numeric and record.names[i] and find_unit(named_unit(record, i))]
    if not candidates:
        raise ValueError(
            f"{path} has no column of numbers beside the time, among {record.names}. Check its delimiter, or name the "
            "column, as in column=1."
        )
    if len(candidates) > 1:
        listed = [f"{record.label(i)} {description(record, i)}".strip() for i in sorted(candidates)]
        example = repr(record.names[candidates[0]] or candidates[0])
        raise ValueError(
            f"{path} has several columns of values: {'; '.join(listed)}. Choose one, as in column={example}."
        )
    return candidates[0]


def _is_bookkeeping(record: Record, i: int) -> bool:
    """Whether a column only counts the rows, or tells their station or quality."""
    name = record.names[i]
    if _NOT_A_VALUE.fullmatch(squashed(name)):
        return True
    cells = record.columns[i]
    counts = any(list(cells) == list(map(str, range(first, first + len(cells)))) for first in (0, 1))
    return counts and any(record.names) and is_bookkeeping(name)


def _missing(values: Vector, buoy_name: str) -> Bool[np.ndarray, " rows"]:
    """Which values are absent, or are a logger's mark for that."""
    missing = find_voids(values) | (values == _BUOY_MARKS.get(buoy_name, np.nan))
    # 99 and 999 are too often real, as a level in centimetres or a discharge.
    marks = np.isin(-values, _NINES) | (np.isin(values, _NINES) & (values > 999)) | np.isin(values, _OTHER_MARKS)
    others = values[~missing & ~marks]
    return missing | (marks & ((values > 5 * others.max(initial=0)) | (values < 5 * others.min(initial=0))))


def _check_order(record: Record, found: TimeColumns, times: Vector) -> bool:
    """Whether the newest row comes first. Any other disorder is an error."""
    steps = np.diff(times)
    is_reversed = bool((steps < 0).sum() > (steps > 0).sum())
    if (wrong := np.flatnonzero(steps >= 0 if is_reversed else steps <= 0)).size:
        row = int(wrong[0]) + 1
        shown, before = (" ".join(record.columns[i][r] for i in found.main + found.clock) for r in (row, row - 1))
        if steps[row - 1] == 0:
            cause = f"repeats that of line {record.lines[row - 1]}"
            remedy = 'Remove one of the rows; for a jump, use interpolation="previous".'
        else:
            cause = f"is out of order, after {before}"
            remedy = "Correct it, or sort the rows."
        summer = " If the clocks were put back here, export the record in UTC." * (found.kind != "number")
        raise ValueError(f"{record.where(row)}: the time {shown} {cause}. {remedy}{summer}")
    return is_reversed


def _warn_of_holes(record: Record, times: Vector) -> None:
    """A logger writes at equal intervals, so a long pause is an outage."""
    intervals = np.abs(np.diff(times))
    usual = np.median(intervals)
    is_logged = len(intervals) >= _LOGGED_ROWS and np.isclose(intervals, usual).mean() > 0.9
    if is_logged and intervals.max() > _LONGEST_PAUSE * usual:
        warn(
            f"{record.where(int(intervals.argmax()) + 1)}: the record pauses for {intervals.max():g} s before this "
            f'row, and else for {usual:g} s. The hole is bridged. Fill it in, or give gaps="bridge" to accept that.'
        )


def _warn_of_two_units(record: Record, column: int, given: str | None) -> None:
    declared = named_unit(record, column) or next(iter(units_by_row(record, column)), None)
    asked = find_unit(given)
    own = find_unit(declared)
    if asked and own and asked.si and own.si and not np.isclose(asked.factor, own.factor, atol=0):
        warn(
            f"{record.path}: {record.label(column)} is declared in {declared}, but is read in {given}. Leave unit out "
            "to heed the file."
        )


def _check_rate(path: PathLike, name: str, unit: str | None, values: Vector) -> None:
    """Raise if rain is a depth, or has no known unit and cannot be in m/s."""
    if measures(unit, "m"):
        cause = f"is a depth of rain in {unit}, and not a rate"
    elif find_unit(unit) is None and np.abs(values).max() > HEAVIEST_RAIN:
        cause = "is rain in no known unit, and too heavy to be in m/s"
        unit = "mm"
    else:
        return
    raise ValueError(
        f'{path}: {name} {cause}. If each row has the depth since the row before, give unit="{unit}/interval" and '
        f'interpolation="next"; if it has an intensity, unit="{unit}/h"; or unit="si" to leave the numbers alone.'
    )


def _check_depths(record: Record, name: str, meaning: str, depths: Vector, interpolation: str) -> None:
    path = record.path
    if interpolation not in ("next", "previous"):
        raise ValueError(
            f'{path}: a depth in each interval needs interpolation="next", if a row has the depth since the row before '
            'it, as gauges report it; or "previous", if it has the depth until the next row.'
        )
    if re.search("(?<![a-z])a?c?cum", meaning) and any((sign * np.diff(depths) >= 0).all() for sign in (1, -1)):
        raise ValueError(f"{path}: {name} is a running total. Give the differences between its rows.")
    if (depths < 0).any():
        raise ValueError(f"{record.where(int(np.argmax(depths < 0)))}: the depth of rain is negative. Correct it.")


def _rates(times: Vector, depths: Vector, interpolation: str) -> tuple[Vector, Vector]:
    """Rates with the depths' total. The one interval that the rows leave open is as long as its neighbour."""
    if interpolation == "next":
        times = np.r_[2 * times[0] - times[1], times]
        rates = depths / np.diff(times)
        return times, np.r_[rates[0], rates]
    times = np.r_[times, 2 * times[-1] - times[-2]]
    rates = depths / np.diff(times)
    return times, np.r_[rates, rates[-1]]
