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
from .declarations import columns_named
from .delimited import Record, read_record
from .series import column_in
from .timing import Timing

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
    import pandas

    if not isinstance(points, Mapping):
        raise TypeError('points must be a dict of positions by name, as in {"bridge": [120.0, 40.0]}.')
    for name in [*(columns or ()), *(noise if isinstance(noise, Mapping) else ())]:
        if name not in points:
            raise ValueError(f"There is no gauge {name!r}. {suggest(name, points)}")
    record = read_record(path, options.get("date_format"))
    # All gauges count from one date, whichever of them lack their first values.
    timing = Timing(record, *(options.get(key) for key in ("time", "time_unit", "date_format")))
    options |= {"start": options.get("start") or timing.seconds(record, None)[1], "quantity": kind_of_unit(field)}
    sources = _sources(record, list(points), field, columns)
    gauges = {name: column_in(*source, gaps="bridge", **options) for name, source in sources.items()}
    table = pandas.DataFrame({name: pandas.Series(g.values, g.times) for name, g in gauges.items()}).sort_index()
    kept = table if between is None else table.loc[between[0] : between[1]]
    if kept.empty:
        raise ValueError(
            f"{path} reaches from t = {table.index[0]:.10g} to {table.index[-1]:.10g}, and has nothing between "
            f"{between[0]:.10g} and {between[1]:.10g}. Correct these, or the date at t = 0."
        )
    if isinstance(noise, Mapping):
        if lacking := [name for name in gauges if name not in noise]:
            raise ValueError(f"The noise of the gauge {lacking[0]!r} is missing. Give that of each, or one for all.")
        noise = [noise[name] for name in gauges]
    observations = Observations(np.array(kept.index), {n: points[n] for n in gauges}, np.array(kept), field, noise)
    clauses = [f"{name} from {gauge.reading}" for name, gauge in gauges.items()]
    return observations, "; ".join([next(iter(gauges.values())).timing, *clauses])


def kind_of_unit(field: str | int) -> str:
    """The quantity whose units a field has, as `for_use` knows it; or ""."""
    return next((kind for name, kind in _UNITS.items() if str(field).lower().startswith(name)), "")


def _sources(
    record: Record, names: list[str], field: str | int, columns: Mapping[str, str | int] | None
) -> dict[str, tuple[Record, str | int | None]]:
    """For each gauge that the table has, its rows and its column."""
    path = record.path
    labels = next((cells for cells in record.columns if _holds_names(cells, names)), None)
    if labels is not None:
        column = field if isinstance(field, str) and len(columns_named(record, field)) == 1 else None
        gauges = {cell: _gauge(cell, names) for cell in set(labels)}
        rows = {name: np.array([gauges[cell] == name for cell in labels]) for name in columns or names}
        found = {name: (record.only(own), (columns or {}).get(name, column)) for name, own in rows.items() if own.any()}
    elif columns:
        found = {name: (record, column) for name, column in columns.items()}
    else:
        found = {name: (record, name) for name in names if columns_named(record, name)}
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
