"""Coordinate reference systems: positions must be metres, as gravity is in m/s²."""

import contextlib
import re
from pathlib import Path
from typing import NoReturn

import numpy as np

from ...support.annotations import Vector
from ...support.printing import warn
from ...support.storage import PathLike
from .grid import Grid
from .names import LATITUDE, LONGITUDE, squashed
from .text import read_text
from .units import is_scaled

# Beyond this share a projection's error of scale matters. Those made for a continent stay within it.
_DISTORTION = 0.02


def is_angle(name: str, unit: str | None, values: Vector) -> bool:
    """Whether a coordinate's name or unit says that it is in degrees, and its values allow it."""
    is_named = LONGITUDE.fullmatch(squashed(name)) or LATITUDE.fullmatch(squashed(name))
    has_unit = re.match(r"(?:decimal[ _])?deg|°", unit or "", re.IGNORECASE)
    return bool(has_unit or (is_named and not (np.abs(values) > 360).any()))


def refuse_degrees(path: PathLike, longitudes: Vector, latitudes: Vector, lacks_crs: bool = False) -> NoReturn:
    """Raise an error that says how to project the file to its UTM zone."""
    longitude, latitude = (np.median(v[np.isfinite(v)]) if np.isfinite(v).any() else 0 for v in (longitudes, latitudes))
    zone = int((longitude + 180) % 360 // 6) + 1
    code = f"EPSG:{(32600 if latitude >= 0 else 32700) + zone}"
    command = f"gdalwarp -t_srs {code} -r bilinear {Path(path).name} projected.tif"
    if lacks_crs:
        command = command.replace("gdalwarp", "gdalwarp -s_srs EPSG:4326")
    raise ValueError(
        f"{path} has its positions in degrees of longitude and latitude, but a mesh is in metres. Project it, for "
        f"instance to UTM zone {zone}{'N' if latitude >= 0 else 'S'}: {command}"
    )


def refuse_unit(path: PathLike, unit: str) -> NoReturn:
    """Raise an error for a projection that is not in metres."""
    raise ValueError(
        f"{path} has its positions in the unit {unit!r}, but they must be in metres, as gravity is in m/s². Project it "
        f"to a system in metres, such as its UTM zone: gdalwarp -t_srs EPSG:<code> -r bilinear {Path(path).name} "
        "projected.tif. Then check the unit of the heights, which may be feet too."
    )


def projection_file(path: PathLike) -> Path | None:
    """The .prj beside a file, if there is one."""
    stored = Path(str(path).removesuffix(".gz"))
    return next((file for suffix in (".prj", ".PRJ") if (file := stored.with_suffix(suffix)).is_file()), None)


def projected(path: PathLike, grid: Grid, is_bed: bool, takes_file: bool) -> Grid:
    """The grid with what its CRS or a .prj says of the heights; or an error if its positions are not metres."""
    file = projection_file(path) if takes_file and len(grid.x) == 2 else None
    text = read_text(file, 1e6).strip() if file else ""
    # ArcInfo wrote a keyword a line. Other programs' projects have the same suffix.
    keywords = dict(re.findall(r"(?m)^(projection|z?units)[ \t]+(\S+)", text.lower()))
    wkt = grid.crs or (text if re.match(r"\w+\[", text) else None)
    unit, positive = _vertical_axis(path, wkt, grid.x) if wkt else (None, None)
    if keywords.get("projection") == "geographic":
        refuse_degrees(path, grid.x[0], grid.x[1])
    if "projection" in keywords and is_scaled(keywords.get("units")):
        refuse_unit(path, keywords["units"])
    if file and text and not (wkt or keywords) and grid.has_cells:
        raise ValueError(f"{path}: {file.name} beside it is not a coordinate system in WKT. Correct it, or remove it.")
    # Zunits may also count the units in a metre.
    zunits = re.sub(r"^3\.28\d*$", "feet", re.sub(r"^(no|1(\.0*)?)$", "", keywords.get("zunits", "")))
    if not is_bed:
        return grid._replace(crs=wkt)
    return grid._replace(crs=wkt, unit=grid.unit or unit or zunits or None, positive=grid.positive or positive)


def _vertical_axis(path: PathLike, wkt: str, x: list[Vector]) -> tuple[str | None, str | None]:
    """The unit of a CRS's heights and their direction, once its positions have proved to be metres on the ground."""
    import pyproj

    try:
        crs = pyproj.CRS.from_wkt(wkt)
    except pyproj.exceptions.CRSError:
        warn(f"{path}: its coordinate system is no WKT that PROJ knows. The positions are taken as metres.")
        return None, None
    if crs.is_geographic:
        refuse_degrees(path, x[0], x[-1])
    vertical = [axis for axis in crs.axis_info if axis.direction in ("up", "down")]
    for axis in crs.axis_info:
        if axis not in vertical and abs(axis.unit_conversion_factor - 1) > 1e-9:
            refuse_unit(path, axis.unit_name)
    if crs.is_projected and len(x) == 2:
        with contextlib.suppress(pyproj.exceptions.ProjError):
            projection = pyproj.Proj(crs)
            factors = projection.get_factors(*projection(np.median(x[0]), np.median(x[1]), inverse=True))
            scale = max(factors.tissot_semimajor, factors.tissot_semiminor, key=lambda k: abs(k - 1))
            if not abs(scale - 1) <= _DISTORTION:
                warn(
                    f"{path} is in {crs.name}, which stretches lengths by a scale of {scale:.3g} at this site, so "
                    "slopes and volumes are wrong. Project it to its UTM zone with gdalwarp -t_srs."
                )
    return (vertical[0].unit_name, vertical[0].direction) if vertical else (None, None)


def looks_like_degrees(x: list[Vector]) -> bool:
    """Whether a raster without a CRS has cells of whole ninths of an arc second, at a possible place on the globe."""
    cell = x[1][1] - x[1][0]
    ninths = cell * 3600 * 9
    is_arc = cell < 0.02 and ninths > 0.9 and abs(ninths / round(ninths) - 1) < 1e-4
    # A model in a laboratory has cells of a round size, and lies near its origin.
    is_round = abs(cell / float(f"{cell:.2g}") - 1) < 1e-4
    is_far = any(np.abs(axis).min() > np.ptp(axis) for axis in x)
    return bool(is_arc and not is_round and is_far and np.abs(x[0]).max() <= 360 and np.abs(x[1]).max() <= 90)
