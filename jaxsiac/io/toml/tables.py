"""The series and rasters of a case: from files, or listed in the case itself."""

from pathlib import Path
from typing import Any

import numpy as np

from ...equations.beds import Bed, Raster
from ...equations.series import TimeSeries
from ...mesh.mesh import Mesh, axes_of
from ...support.printing import warn
from ..readers.beds import bed_with_reading, extent_of, is_raster, raster_with_reading
from ..readers.series import series_with_reading
from ..readers.units import check_quantity, to_si
from .sections import BedSection, TableSection

_OF_SERIES = ("column", "time", "time_unit", "date_format", "interpolation", "gaps", "factor")
_OF_RASTERS = ("columns", "voids", "variable")
# Beyond these values a number is surely in other units than SI, and this is the likely mistake.
_PLAUSIBLE = {
    "rain": (0.5, 'It is in m/s; for another unit write "50 mm/h", or give a file its unit'),
    "infiltration": (0.5, 'It is in m/s; for another unit write "5 mm/h", or give a file its unit'),
    "friction": (5.0, "It is Manning's n, such as 0.03, which is one over Strickler's coefficient"),
    "slope": (5.0, "It is a fall over a length, such as 0.001"),
}


def bed_from(section: BedSection, mesh: Mesh, folder: Path, readings: dict[str, str]) -> Bed:
    """The bed that a section describes. How a file was read is noted in `readings`."""
    keys = _keys(section)
    if "file" in keys and keys.keys().isdisjoint(["x", "heights", "crs", "solid"]):
        path = folder / keys.pop("file")
        bed, readings[str(path)] = bed_with_reading(path, mesh, **keys)
        return bed
    if not {"x", "heights"} <= set(keys) <= {"x", "heights", "crs", "solid"}:
        raise ValueError('A bed is a formula, { file = "terrain.tif" }, or { x = [0, 1], heights = [0, 2] }.')
    return Bed(**keys)


def extent_from(section: Any, folder: Path) -> list[tuple[float, float]]:
    """The bounds of the largest mesh that fits a case's bed."""
    if isinstance(section, BedSection) and section.file is not None:
        return extent_of(folder / section.file, section.columns, section.variable)
    if isinstance(section, BedSection) and section.x is not None:
        return [(axis[0], axis[-1]) for axis in axes_of(section.x)]
    raise ValueError('Give bounds too, or a bed from a file, as in bed = { file = "terrain.tif" }.')


def table_from(
    name: str, section: TableSection, mesh: Mesh, folder: Path, date: str | None, readings: dict[str, str]
) -> TimeSeries | Raster:
    """The series or the raster that a section gives for the key `name`."""
    keys = _keys(section)
    if "file" not in keys or name != "rain":
        check_quantity(keys.get("unit"), name)
    may_be_raster = name in ("friction", "rain", "infiltration")
    if "file" in keys and keys.keys().isdisjoint(["times", "values", "x", "start"]):
        path = folder / keys.pop("file")
        is_map = may_be_raster and keys.keys().isdisjoint(_OF_SERIES)
        is_map = is_map and (name != "rain" or not keys.keys().isdisjoint(_OF_RASTERS) or is_raster(path))
        if idle := [key for key in (_OF_SERIES if is_map else _OF_RASTERS) if key in keys]:
            raise ValueError(f"The key {idle[0]!r} does not apply to a {'raster' if is_map else 'series'}. Remove it.")
        table, reading = (
            raster_with_reading(path, mesh, **keys)
            if is_map
            else series_with_reading(path, start=date, quantity=name, **keys)
        )
        earlier = readings.get(str(path), reading)
        readings[str(path)] = reading if earlier == reading else f"{earlier}; {reading}"
        return table
    if "values" in keys:
        keys["values"] = to_si(keys["values"], keys.pop("unit", "si"))
    if {"times", "values"} <= set(keys) <= {"times", "values", "interpolation", "start", "factor"}:
        return TimeSeries(**keys)
    if may_be_raster and set(keys) == {"x", "values"}:
        return Raster(**keys)
    raise ValueError(
        f'Give {name} as a number, a formula, {{ file = "gauge.csv" }}, or {{ times = [0, 60], values = [0, 2] }}.'
    )


def warn_if_implausible(name: str, value: Any) -> None:
    """Warn of a number, a series or a raster that cannot be meant in SI units."""
    numbers = value.values if isinstance(value, TimeSeries | Raster) else value
    if name in _PLAUSIBLE and not callable(numbers) and np.max(numbers) > _PLAUSIBLE[name][0]:
        warn(f"The {name} reaches {np.max(numbers):g}, which is not plausible. {_PLAUSIBLE[name][1]}.")


def _keys(section: Any) -> dict[str, Any]:
    return {name: value for name, value in section if value is not None}
