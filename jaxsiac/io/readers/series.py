"""Hydrographs, tides and storms from the tables that gauges write."""

import datetime
import re
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool

from ...equations.series import Interpolation, TimeSeries
from ...support.annotations import Vector
from ...support.arguments import check_choice
from ...support.printing import warn
from ...support.storage import PathLike
from .cells import NUMBER
from .declarations import description, find_column, named_unit, unit_columns, unit_of, units_by_row
from .delimited import Record, read_record
from .names import is_bookkeeping, squashed
from .timing import Timing
from .units import HEAVIEST_RAIN, conversion, depth_per_interval, find_unit, for_use, measures, until_used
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
    """Increasing times in seconds, values in SI units, any date at t = 0, how those were read, and their unit."""

    times: Vector
    values: Vector
    start: str | None
    timing: str
    reading: str
    unit: str | None


def series_with_reading(path: PathLike, column: str | int | None = None, **options: Any) -> tuple[TimeSeries, str]:
    """The series of `read_series`, and a sentence on how it was read. The options are those of `column_in`."""
    factor = options.pop("factor", None)
    found = column_in(read_record(path, options.get("date_format")), column, **options)
    if len(found.times) < 2:
        raise ValueError(f"{path} has fewer than two values. Give more, or for a constant the number itself.")
    series = TimeSeries(found.times, found.values, options.get("interpolation", "linear"), found.start, factor)
    # A factor may stand for an area or a rating, and change the dimension.
    series = until_used(series, found.unit, path) if factor is None and "quantity" not in options else series
    return series, f"{found.timing}, values from {found.reading}"


def column_in(
    record: Record,
    column: str | int | None,
    start: str | datetime.date | None = None,
    unit: str | None = None,
    interpolation: Interpolation = "linear",
    gaps: str = "refuse",
    quantity: str = "",
    **of_times: Any,
) -> Column:
    """One column of a file's record, with the arguments of `read_series`. Its unit must suit any `quantity`."""
    check_choice("gaps", gaps, ("refuse", "bridge"))
    is_given = unit is not None
    record, column = _one_series(record, column)
    timing = Timing(record, **of_times)
    if "unit_of_measure" in record.names:
        # The USGS's service gives its rows in no order.
        record = record.only(np.argsort(timing.seconds(record, start)[0], kind="stable"))
    index = _value_column(record, timing, column)
    name = record.label(index)
    values = record.numbers(index)
    missing = _missing(values, record.names[index] if len(timing.days) > 1 else "")
    kept = record.only(~missing) if missing.any() and not missing.all() else record
    times, origin, timing_note = timing.seconds(kept, start)
    if missing.any() and (gaps == "refuse" or missing.all()):
        row = int(missing.argmax())
        cause = f"holds {record.columns[index][row][:40]!r}" if record.columns[index][row] else "is empty"
        remedy = "Leave that column out." if missing.all() else 'Fill it in, or give gaps="bridge" to drop such rows.'
        raise ValueError(
            f"{record.where(row)}: {name} {cause}, so a value is missing ({missing.sum()} in all). {remedy}"
        )
    order = _order(kept, timing, times, has_holes=gaps == "bridge")
    times = times[::order]
    values = values[~missing][::order]

    _warn_of_two_units(kept, index, unit)
    unit = unit or unit_of(kept, index, is_strict=record.header is None)
    meaning = f"{record.names[index]} {description(record, index)}".lower()
    prefix = f"{record.path}: {name} "
    note = conversion(unit)
    if (depth := depth_per_interval(unit)) and len(times) > 1:
        times, values = _rates(prefix, meaning, times, values, interpolation)
        note = f"converted from {depth} per interval to m/s, from t = {times[0]:.10g} to {times[-1]:.10g}"
        unit = f"{depth}/s"
    elif (_RAIN.search(meaning) or quantity == "rain") and (find_unit(unit) or not is_given):
        _check_rate(prefix, unit, values)
    clauses = [name, note, *["turned round, as the newest came first"] * (order < 0)]
    if dropped := int(missing.sum()):
        clauses.append(f"{dropped} row{'s' * (dropped > 1)} without a value dropped")
    values = for_use(values, unit, quantity, f"{record.path}, {name}: ", is_given)
    return Column(times, values, origin, timing_note, ", ".join(clauses), unit)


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


def _value_column(record: Record, timing: Timing, column: str | int | None) -> int:
    """The column that the user picks, or else the only one that holds measurements."""
    path = record.path
    names = record.names
    if column is not None:
        if (index := find_column(record, column, "column")) in timing.columns:
            raise ValueError(f"{path}: {record.label(index)} holds the time. Choose the values; indices count from 0.")
        return index

    def is_measured(i: int) -> bool:
        cells = record.columns[i]
        if not any(map(NUMBER.fullmatch, cells)):
            # A column whose values are all missing may still be the one that is wanted.
            return bool(names[i] and find_unit(named_unit(record, i)))
        counts = any(list(cells) == list(map(str, range(first, first + len(cells)))) for first in (0, 1))
        return not (_NOT_A_VALUE.fullmatch(squashed(names[i])) or (counts and any(names) and is_bookkeeping(names[i])))

    of_units = unit_columns(record)
    others = [i for i in range(len(names)) if i not in (*timing.taken, *of_units)]
    found = [i for i in others if of_units and squashed(names[i]) == "value"] or list(filter(is_measured, others))
    if not found:
        raise ValueError(f"{path} has no column of numbers beside the time, among {names}. Check its delimiter.")
    if len(found) > 1:
        listed = "; ".join(f"{record.label(i)} {description(record, i)}".strip() for i in found)
        example = repr(names[found[0]] or found[0])
        raise ValueError(f"{path} has several columns of values: {listed}. Choose one, as in column={example}.")
    return found[0]


def _missing(values: Vector, buoy_name: str) -> Bool[np.ndarray, " rows"]:
    """Which values are absent, or are a logger's mark for that."""
    missing = find_voids(values) | (values == _BUOY_MARKS.get(buoy_name, np.nan))
    # 99 and 999 are too often real, as a level in centimetres or a discharge.
    marks = np.isin(-values, _NINES) | (np.isin(values, _NINES) & (values > 999)) | np.isin(values, _OTHER_MARKS)
    others = values[~missing & ~marks]
    return missing | (marks & ((values > 5 * others.max(initial=0)) | (values < 5 * others.min(initial=0))))


def _order(record: Record, timing: Timing, times: Vector, has_holes: bool) -> int:
    """1, or -1 if the newest row comes first. Any other disorder is an error, and an outage gets a warning."""
    order = -1 if np.sign(np.diff(times)).sum() < 0 else 1
    steps = order * np.diff(times)
    for row in (1 + np.flatnonzero(steps <= 0)).tolist():
        shown, before = (" ".join(record.columns[i][r] for i in timing.columns) for r in (row, row - 1))
        cause = f"is out of order, after {before}. Correct it, or sort the rows."
        if steps[row - 1] == 0:
            cause = (
                f'repeats that of line {record.lines[row - 1]}. Remove one; for a jump, use interpolation="previous".'
            )
        summer = "" if timing.is_number else " If the clocks were put back here, export the record in UTC."
        raise ValueError(f"{record.where(row)}: the time {shown} {cause}{summer}")
    # A logger writes at equal intervals.
    is_logged = len(steps) >= _LOGGED_ROWS and np.isclose(steps, usual := np.median(steps)).mean() > 0.9
    if is_logged and not has_holes and steps.max() > _LONGEST_PAUSE * usual:
        warn(
            f"{record.where(int(steps.argmax()) + 1)}: the record pauses for {steps.max():g} s before this row, and "
            f'else for {usual:g} s. The hole is bridged. Fill it in, or give gaps="bridge" to accept that.'
        )
    return order


def _warn_of_two_units(record: Record, column: int, given: str | None) -> None:
    declared = named_unit(record, column) or next(iter(units_by_row(record, column)), None)
    asked = find_unit(given)
    own = find_unit(declared)
    if asked and own and asked.si and own.si and not np.isclose(asked.factor, own.factor, atol=0):
        place = f"{record.path}: {record.label(column)}"
        warn(f"{place} is declared in {declared}, but is read in {given}. Leave unit out to heed the file.")


def _check_rate(prefix: str, unit: str | None, values: Vector) -> None:
    """Raise if rain is a depth, or has no known unit and cannot be in m/s."""
    if measures(unit, "m") or (find_unit(unit) is None and np.abs(values).max() > HEAVIEST_RAIN):
        cause = f"a depth of rain in {unit}, not a rate" if find_unit(unit) else "in no known unit, too heavy for m/s"
        unit, other = (unit, "") if find_unit(unit) else ("mm", " For inches, write in for mm.")
        raise ValueError(
            f'{prefix}is {cause}. If each row has the depth since the row before, give unit="{unit}/interval" and '
            f'interpolation="next"; if it has an intensity, unit="{unit}/h"; or unit="si" for no change.{other}'
        )


def _rates(prefix: str, meaning: str, times: Vector, depths: Vector, interpolation: str) -> tuple[Vector, Vector]:
    """Rates with the depths' total. The one interval that the rows leave open is as long as its neighbour."""
    if interpolation not in ("next", "previous"):
        raise ValueError(
            f'{prefix}is a depth in each interval, which needs interpolation="next" if a row has the depth since the '
            'row before it, as gauges report it; or "previous", if it has the depth until the next row.'
        )
    if re.search("(?<![a-z])a?c?cum", meaning) and any((sign * np.diff(depths) >= 0).all() for sign in (1, -1)):
        raise ValueError(f"{prefix}is a running total. Give the differences between its rows.")
    if (depths < 0).any():
        raise ValueError(f"{prefix}has a negative depth of rain at t = {times[depths.argmin()]:.10g}. Correct it.")
    ends = (1, 0) if interpolation == "next" else (0, 1)
    times = np.pad(times, ends, "reflect", reflect_type="odd")
    return times, np.pad(depths / np.diff(times), ends, "edge")
