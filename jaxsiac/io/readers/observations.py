"""The measurements of several gauges, from one table."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...support.annotations import Numeric
from ...support.arguments import suggest
from ...support.printing import warn
from ...support.storage import PathLike
from ...tuning.calibration.observations import Observations
from .delimited import Record, read_record
from .series import Column, column_in
from .timing import find_column, read_times, time_columns

# The kind of unit that a quantity must have, by the start of its name.
_UNITS = {"water_level": "level", "level": "level", "depth": "level", "velocity": "velocity", "speed": "velocity"}
_UNITS |= {name: name for name in ("pressure", "temperature", "density", "discharge")}


def read_observations(
    path: PathLike,
    points: Mapping[str, Numeric],
    field: str | int = 0,
    noise: float | Mapping[str, float] | None = None,
    *,
    columns: Mapping[str, str | int] | None = None,
    start: str | datetime.date | None = None,
    between: tuple[float, float] | None = None,
    time: str | int | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
) -> Observations:
    """Read gauge records for `calibrate`, from a table with a column of times and a column for each gauge.

    The table is read as `read_series` reads one, in SI units. An empty cell or a logger's mark is a gap. A table with
    one row for each time and gauge serves too, if a column holds the gauges' names, as in the `probes.csv` of a run.

    Args:
        path: the file.
        points: the gauges' positions, by name.
        field: the quantity that was measured, such as "water_level".
        noise: the standard deviation of a measurement's error, in SI units: one number, or one for each gauge by name.
        columns: for each gauge that is to be read, its column's name or index. By default that is the gauge's name.
        start: the date at the run's t = 0, if the times are dates. By default it is the earliest row's.
        between: the first and the last time to keep, in seconds. Use it to leave out a run's spin-up.
        time: the times' column, as for `read_series`.
        unit: the unit of the file's values, as for `read_series`.
        time_unit: the unit of the times, as for `read_series`.
        date_format: the form of the dates, as for `read_series`.

    Returns:
        The `Observations`.

    Raises:
        ValueError: if the table cannot be read unambiguously, or no column for any gauge.
        FileNotFoundError: if there is no such file.
    """
    options = {"start": start, "time": time, "unit": unit, "time_unit": time_unit, "date_format": date_format}
    return observations_with_reading(path, points, field, noise, columns, between, **options)[0]


def observations_with_reading(
    path: PathLike,
    points: Mapping[str, Numeric],
    field: str | int = 0,
    noise: Any = None,
    columns: Mapping[str, str | int] | None = None,
    between: Any = None,
    **options: Any,
) -> tuple[Observations, str]:
    """The observations of `read_observations`, and a sentence on how they were read."""
    if not isinstance(points, Mapping):
        raise TypeError('points must be a dict of positions by name, as in {"bridge": [120.0, 40.0]}.')
    for name in [*(columns or ()), *(noise if isinstance(noise, Mapping) else ())]:
        if name not in points:
            raise ValueError(f"There is no gauge {name!r}. {suggest(name, points)}")
    record = read_record(path, options.get("date_format"))
    options["start"] = options.get("start") or _earliest_date(record, options)
    options["quantity"] = kind_of_unit(field)
    sources = _sources(record, list(points), field, columns)
    gauges = {name: column_in(*source, gaps="bridge", least=1, **options) for name, source in sources.items()}
    ts, values = _joined(list(gauges.values()))
    if between is not None:
        is_kept = (ts >= between[0]) & (ts <= between[1])
        if not is_kept.any():
            raise ValueError(
                f"{path} reaches from t = {ts[0]:.10g} to {ts[-1]:.10g}, and has nothing between {between[0]:.10g} and "
                f"{between[1]:.10g}. Correct these, or the date at t = 0."
            )
        ts = ts[is_kept]
        values = values[is_kept]
    if isinstance(noise, Mapping):
        if lacking := [name for name in gauges if name not in noise]:
            raise ValueError(f"The noise of the gauge {lacking[0]!r} is missing. Give that of each, or one for all.")
        noise = [noise[name] for name in gauges]
    observations = Observations(ts, {name: points[name] for name in gauges}, values, field, noise)
    return observations, _reading(gauges)


def kind_of_unit(field: str | int) -> str:
    """The quantity whose units a field has, as `check_quantity` knows it; or ""."""
    return next((kind for name, kind in _UNITS.items() if str(field).lower().startswith(name)), "")


def _reading(gauges: Mapping[str, Column]) -> str:
    """How the time was read, once; and how each gauge's values were."""
    parts = {name: column.reading.partition(", values from ") for name, column in gauges.items()}
    timing = next(iter(parts.values()))[0]
    return "; ".join([timing, *(f"{name} from {values}" for name, (_, _, values) in parts.items())])


def _earliest_date(record: Record, options: Mapping[str, Any]) -> str | None:
    """One origin for all gauges, whichever of them lack their first values."""
    time_unit = options.get("time_unit")
    date_format = options.get("date_format")
    found = time_columns(record, options.get("time"), date_format, has_unit=time_unit is not None)
    return read_times(record, found, None, time_unit, date_format)[1]


def _sources(
    record: Record, names: list[str], field: str | int, columns: Mapping[str, str | int] | None
) -> dict[str, tuple[Record, str | int | None]]:
    """For each gauge that the table has, its rows and its column."""
    path = record.path
    labels = next((cells for cells in record.columns if _holds_names(cells, names)), None)
    if labels is not None:
        column = field if isinstance(field, str) and _has_column(record, field) else None
        gauges = {cell: _gauge(cell, names) for cell in set(labels)}
        rows = {name: np.array([gauges[cell] == name for cell in labels]) for name in columns or names}
        found = {name: (record.only(own), (columns or {}).get(name, column)) for name, own in rows.items() if own.any()}
    elif columns:
        found = {name: (record, column) for name, column in columns.items()}
    else:
        found = {name: (record, name) for name in names if _has_column(record, name)}
    if not found and len(names) == 1:
        return {names[0]: (record, None)}
    if not found:
        raise ValueError(
            f"{path} has the columns {record.names}, and none is named as a gauge: {', '.join(names)}. "
            f"Say which is which, as in columns={{{names[0]!r}: {record.names[-1] or 1!r}}}."
        )
    if lacking := " or ".join(repr(name) for name in columns or names if name not in found):
        warn(f"{path} has nothing for the gauge {lacking}. Give columns, with the gauges that it has.")
    return found


def _gauge(cell: str, names: list[str]) -> str | None:
    """The gauge that a cell names. Letter case and a closing point count only where they tell two gauges apart."""
    label = cell.removeprefix("'")
    alike = [name for name in names if label.casefold().rstrip(".") == name.casefold().rstrip(".")]
    return label if label in names else alike[0] if len(alike) == 1 else None


def _holds_names(cells: Sequence[str], names: list[str]) -> bool:
    """Whether a column tells each row's gauge. Names that are numbers could also be measurements."""
    distinct = set(cells)
    known = {cell for cell in distinct if _gauge(cell, names)}
    return known == distinct or any(map(str.isalpha, "".join(known)))


def _has_column(record: Record, name: str) -> bool:
    if record.names.count(name) > 1:
        raise ValueError(f"{record.path} has two columns named {name!r}. Rename one, or give its index in columns.")
    try:
        find_column(record, name, "column")
    except ValueError:
        return False
    return True


def _joined(columns: list[Column]) -> tuple[np.ndarray, np.ndarray]:
    """All times, and a table of values with NaN where a gauge has none."""
    ts = np.unique(np.concatenate([column.times for column in columns]))
    values = np.full((len(ts), len(columns)), np.nan)
    for i, column in enumerate(columns):
        values[np.searchsorted(ts, column.times), i] = column.values
    return ts, values
