"""Beds, and maps of roughness, rain or infiltration, from users' files."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np

from ...equations.beds import Bed, Raster
from ...mesh.mesh import AXES, Mesh
from ...support.arguments import check_choice, instance
from ...support.printing import warn
from ...support.storage import PathLike
from .cf import NETCDF
from .esri import is_esri_ascii
from .grid import Grid, Request
from .names import Columns
from .netcdf import opened_netcdf
from .points import read_points
from .projections import projected
from .rasters import TIFF, opened_raster
from .text import check_size, read_bytes
from .units import conversion, find_unit, for_use, until_used
from .voids import interpolated, nearest_filled
from .windows import Window, read_window

_PICTURES = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"RIFF")
# VRT and other XML, Erdas Imagine, GeoPackage, JPEG 2000, GRIB, Surfer, GRASS and NetCDF's 64-bit variant.
_OTHER_RASTERS = re.compile(
    rb"\s*<(?:\?xml|VRT|GDAL)|EHFA_|SQLite|\0\0\0\x0cjP|GRIB|DS(?:AA|BB|RB)|north:.*\s+south:|CDF\x05"
)


def read_bed(
    path: PathLike,
    mesh: Mesh | None = None,
    *,
    columns: Columns | None = None,
    positive: Literal["up", "down"] | None = None,
    voids: Literal["refuse", "fill", "wall"] = "refuse",
    variable: str | int | None = None,
) -> Bed:
    """Read the bathymetry or terrain for `ShallowWater` from a digital elevation model (DEM) or a gridded table.

    The file is a GeoTIFF, an ESRI ASCII grid, a NetCDF file, or any table that `read_initial` takes. The first two
    need `pip install "jaxsiac[gis]"`. Among several columns or variables, the heights may be named bed, b, z, zb,
    bottom, elevation, height, topography or bathymetry. Heights in another declared unit are converted to metres.

    Args:
        path: the file.
        mesh: the mesh that the bed must cover. Only the part of a raster under it is read, and over 16 million cells
            are averaged in blocks if the mesh is much coarser. Without a mesh, the whole file is read.
        columns: the meaning of columns whose names are missing or unknown, as in {"level": "bed"} or ["x", "", "bed"].
        positive: "up" for heights, or "down" for depths. By default it is what the file says, and else up.
        voids: what to do with missing values inside the mesh. "refuse" raises an error, "fill" interpolates between
            the values around them, and "wall" makes them solid, which needs `SubcellDG`.
        variable: the name of a variable or column, or the number of a band, from 1.

    Returns:
        A `Bed`, whose heights are parameters, with the file's coordinate reference system if it has one.

    Raises:
        ValueError: if the file cannot be read unambiguously, is in degrees, lacks a value, or does not cover the mesh.
        FileNotFoundError: if there is no such file.
        ImportError: if the format needs rasterio, and it is not installed.
    """
    return bed_with_reading(path, mesh, positive, voids, columns=columns, variable=variable)[0]


def read_raster(
    path: PathLike,
    mesh: Mesh | None = None,
    *,
    columns: Columns | None = None,
    voids: Literal["refuse", "fill"] = "refuse",
    variable: str | int | None = None,
    unit: str | None = None,
) -> Raster:
    """Read a map of Manning's n, rain or infiltration for `ShallowWater`, from any file that `read_bed` takes.

    Args:
        path: the file.
        mesh: the mesh that the map must cover. Only the part of a raster under it is read.
        columns: the meaning of columns whose names are missing or unknown, as in {"manning": "value"} or ["x", "y",
            "value"].
        voids: "refuse" raises an error for missing values inside the mesh, and "fill" interpolates across them.
        variable: the name of a variable or column, or the number of a band, from 1.
        unit: the unit of the file's values, such as "mm/h", which are converted to SI. By default it is the unit that
            the file declares. "si" leaves the numbers alone.

    Returns:
        A `Raster`, whose values are parameters.

    Raises:
        ValueError: if the file cannot be read unambiguously, is in degrees, lacks a value, or does not cover the mesh;
            or if `unit` is unknown.
        FileNotFoundError: if there is no such file.
        ImportError: if the format needs rasterio, and it is not installed.
    """
    return raster_with_reading(path, mesh, voids, unit, columns=columns, variable=variable)[0]


def bed_with_reading(
    path: PathLike, mesh: Mesh | None, positive: str | None = None, voids: str = "refuse", **request: Any
) -> tuple[Bed, str]:
    """The bed of `read_bed`, and a sentence on how it was read."""
    check_choice("voids", voids, ("refuse", "fill", "wall"))
    check_choice("positive", positive, ("up", "down", None))
    with opened_map(path, mesh, **request) as grid:
        is_down = (positive or _direction(path, grid, request.get("columns"))) == "down"
        if (known := find_unit(grid.unit)) and known.si not in ("m", ""):
            raise ValueError(
                f"{path}: {grid.source} is in {grid.unit}, which is not a length. Choose the heights with variable, "
                "or correct the file's unit."
            )
        window, reading = _filled(path, grid, mesh, voids, 'voids="wall" to keep the water out of them')
    # Converting the heights alone would change the slopes of a table that is all in feet.
    unit, quantity = (None, "") if grid.position_unit else (grid.unit, "level")
    heights = for_use(window.values, unit, quantity, f"{path}: ")
    solid = window.voids if voids == "wall" and window.void_count else None
    notes = [conversion(unit)] * bool(unit) + ["as depths that count downwards"] * is_down
    # Subtracting, unlike negating, leaves no -0.
    return Bed(window.x, 0 - heights if is_down else heights, grid.crs, solid), ", ".join([reading, *notes])


def raster_with_reading(
    path: PathLike, mesh: Mesh | None, voids: str = "refuse", unit: str | None = None, quantity: str = "", **asked: Any
) -> tuple[Raster, str]:
    """The map of `read_raster`, and a sentence on how it was read. Its unit must suit any `quantity`."""
    check_choice("voids", voids, ("refuse", "fill"))
    with opened_map(path, mesh, is_bed=False, **asked) as grid:
        window, reading = _filled(path, grid, mesh, voids, "a mesh that avoids them")
    values = for_use(window.values, unit or grid.unit, quantity, f"{path}: ", is_given=bool(unit))
    raster, reading = Raster(window.x, values), f"{reading}, {conversion(unit or grid.unit)}"
    return raster if quantity else until_used(raster, unit or grid.unit, path), reading


def is_raster(path: PathLike) -> bool:
    """Whether a file is a GeoTIFF, an ESRI ASCII grid or NetCDF, by its first bytes."""
    check_size(path, np.inf)
    head = read_bytes(path, 1024)
    return head.startswith(TIFF + NETCDF) or is_esri_ascii(head)


@contextlib.contextmanager
def opened_map(
    path: PathLike,
    mesh: Mesh | None,
    columns: Columns | None = None,
    variable: str | int | None = None,
    is_bed: bool = True,
) -> Iterator[Grid]:
    """The grid in any kind of file, told by its first bytes. Of a raster, only the header is read so far."""
    if mesh is not None:
        instance("mesh", mesh, Mesh, "Mesh(bounds=[(0, 1)], elements=[20])")
    request = Request(_as_bed(columns), variable, None if mesh is None else mesh.dim, is_bed)
    check_size(path, np.inf)
    with open(path, "rb") as file:
        head = file.read(1024)
    unpacked = read_bytes(path, 1024)
    if unpacked != head and unpacked.startswith(TIFF + NETCDF):
        raise ValueError(f"{path} is gzipped, which only text may be. Unpack it with gunzip.")
    if head.startswith(_PICTURES):
        raise ValueError(f"{path} is a picture, whose pixels are colours and not values. Export the values as GeoTIFF.")
    if _OTHER_RASTERS.match(unpacked):
        raise ValueError(
            f"{path} is not a GeoTIFF, an ESRI ASCII grid, a classic or HDF5 NetCDF file, or a table. Convert it, as "
            "with gdal_translate -of GTiff."
        )
    with contextlib.ExitStack() as stack:
        if head.startswith(NETCDF):
            grid = stack.enter_context(opened_netcdf(path, request))
        elif head.startswith(TIFF) or is_esri_ascii(unpacked):
            grid = stack.enter_context(opened_raster(path, "GTiff" if head.startswith(TIFF) else "AAIGrid", request))
        else:
            grid = read_points(path, head, request)
        # A .prj beside a file that has a CRS of its own may belong to another.
        yield projected(path, grid, is_bed, takes_file=grid.crs is None or is_esri_ascii(unpacked))


def _as_bed(columns: Any) -> Any:
    """The readers of tables know the values of any map as "bed"."""
    if isinstance(columns, Mapping):
        return dict(zip(columns, _as_bed(list(columns.values())), strict=True))
    is_listed = columns is not None and not isinstance(columns, str)
    return [re.sub(r"^values?\b", "bed", str(meaning or "")) for meaning in columns] if is_listed else columns


def _direction(path: PathLike, grid: Grid, columns: Columns | None) -> str:
    """Which way the file says that its values count."""
    if (word := (grid.positive or "").strip().lower()) in ("up", "down"):
        return word
    if word or (columns is None and re.fullmatch(r"h|.*depth.*", grid.name, re.IGNORECASE)):
        cause = f"says positive = {grid.positive!r}" if word else f"holds a depth, {grid.name}"
        raise ValueError(
            f"{path} {cause}, which may count downwards, while a bed's height counts upwards. "
            'Say which it is: positive="down" or positive="up".'
        )
    return "up"


def _filled(path: PathLike, grid: Grid, mesh: Mesh | None, voids: str, other: str) -> tuple[Window, str]:
    """The window with every void filled, and how it was read; or an error that offers filling and the `other` way."""
    if grid.position_unit:
        warn(
            f"{path} has its positions in {grid.position_unit}. They are not converted to metres, and neither are "
            "heights. Convert the file, unless the mesh, the heights and gravity are all in that unit."
        )
    window = read_window(path, grid, mesh)
    count = window.void_count
    if count and voids == "refuse":
        place = ", ".join(f"{name} = {x:.15g}" for name, x in zip(AXES, window.void_position, strict=False))
        cause = f" ({grid.explain(window.void_position)})" if grid.explain else ""
        raise ValueError(
            f"{path}: {count} {'value is' if count == 1 else 'values are'} missing inside the mesh, as at {place}"
            f'{cause}. Give voids="fill" to fill voids from the values around them, or {other}.'
        )
    part, block, whole = (" × ".join(map(str, n)) for n in (window.values.shape, window.block, map(len, grid.x)))
    means = f" means over blocks of {block}" if max(window.block) > 1 else ""
    size = f"{part}{means} of its " if part != whole else ""
    clauses = [grid.placing, f"values from {grid.source}"]
    clauses += [f"{size}{whole} {'cells' if grid.has_cells else 'nodes'}"] * (grid.explain is None)
    clauses += [f"in {name}" for name in re.findall(r'"([^"]+)"', grid.crs or "")[:1]]
    fate = "filled" if voids == "fill" else "walled off"
    clauses += [f"{count} missing value{'s' * (count > 1)} {fate}"] * (count > 0)
    values = interpolated(window.x, window.values, window.voids) if voids == "fill" else window.values
    return window._replace(values=nearest_filled(window.x, values)), ", ".join(filter(None, clauses))
