"""The series and rasters of a case: from files, or listed in the case itself."""

from pathlib import Path

from ...equations.beds import Bed, Raster
from ...equations.series import TimeSeries
from ...mesh.mesh import Mesh
from ..readers.beds import bed_with_reading, is_raster, raster_with_reading
from ..readers.series import series_with_reading
from ..readers.units import for_use
from .sections import BedSection, TableSection

_OF_SERIES = ("column", "time", "time_unit", "date_format", "interpolation", "gaps", "factor")
_OF_RASTERS = ("columns", "voids", "variable")


def bed_from(section: BedSection, mesh: Mesh, folder: Path, readings: dict[str, str]) -> Bed:
    """The bed that a section describes. How a file was read is noted in `readings`."""
    keys = section.model_dump(exclude_none=True)
    if "file" in keys and keys.keys().isdisjoint(["x", "heights", "crs", "solid"]):
        path = folder / keys.pop("file")
        bed, readings[str(path)] = bed_with_reading(path, mesh, **keys)
        return bed
    if "file" in keys:
        stray = next(key for key in ("x", "heights", "crs", "solid") if key in keys)
        remedy = " A file's system comes from the file, or from a .prj beside it." * (stray == "crs")
        raise ValueError(f"The key {stray!r} does not apply to a bed from a file. Remove it.{remedy}")
    if not {"x", "heights"} <= set(keys) <= {"x", "heights", "crs", "solid"}:
        raise ValueError('A bed is a formula, { file = "terrain.tif" }, or { x = [0, 1], heights = [0, 2] }.')
    return Bed(**keys)


def table_from(
    name: str, section: TableSection, mesh: Mesh, folder: Path, date: str | None, readings: dict[str, str]
) -> TimeSeries | Raster:
    """The series or the raster that a section gives for the key `name`."""
    keys = section.model_dump(exclude_none=True)
    quantity = quantity_of(name, mesh)
    may_be_raster = name in ("friction", "rain", "infiltration")
    if "file" in keys and keys.keys().isdisjoint(["times", "values", "x", "start"]):
        path = folder / keys.pop("file")
        is_map = may_be_raster and keys.keys().isdisjoint(_OF_SERIES)
        is_map = is_map and (name != "rain" or not keys.keys().isdisjoint(_OF_RASTERS) or is_raster(path))
        if idle := [key for key in (_OF_SERIES if is_map else _OF_RASTERS) if key in keys]:
            raise ValueError(f"The key {idle[0]!r} does not apply to a {'raster' if is_map else 'series'}. Remove it.")
        table, reading = (
            raster_with_reading(path, mesh, quantity=quantity, **keys)
            if is_map
            else series_with_reading(path, start=date, quantity=quantity, **keys)
        )
        earlier = readings.get(str(path), reading)
        readings[str(path)] = reading if earlier == reading else f"{earlier}; {reading}"
        return table
    if "values" in keys:
        keys["values"] = for_use(keys["values"], keys.pop("unit", None), quantity, is_given=section.unit is not None)
    if {"times", "values"} <= set(keys) <= {"times", "values", "interpolation", "start", "factor"}:
        return TimeSeries(**keys)
    if may_be_raster and set(keys) == {"x", "values"}:
        return Raster(**keys)
    raise ValueError(
        f'Give {name} as a number, a formula, {{ file = "gauge.csv" }}, or {{ times = [0, 60], values = [0, 2] }}.'
    )


def quantity_of(key: str, mesh: Mesh) -> str:
    """What the unit of a key's values must measure. Only in 1D is a discharge that of a unit of width."""
    return "discharge in 2D" if key == "discharge" and mesh.dim == 2 else key
