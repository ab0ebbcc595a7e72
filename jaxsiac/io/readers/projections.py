"""Coordinate reference systems: positions must be metres, as gravity is in m/s²."""

import re
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ...support.annotations import Vector
from ...support.printing import warn
from ...support.storage import PathLike
from .names import squashed

LONGITUDE = re.compile(r"(?:nav)?(?:lon|lng|long|longitude)(?:deg|dd|rho)?", re.IGNORECASE)
LATITUDE = re.compile(r"(?:nav)?(?:lat|latitude)(?:deg|dd|rho)?", re.IGNORECASE)
_VERTICAL = re.compile(r'VERT_?(?:CS|CRS)\[.*?UNIT\["([^"]*)"', re.DOTALL)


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


def checked_wkt(path: PathLike, crs: Any, x: list[Vector]) -> str:
    """The WKT of a rasterio CRS, or an error if its positions are not metres."""
    if crs.is_geographic:
        refuse_degrees(path, x[0], x[-1])
    unit, factor = crs.units_factor
    if abs(factor - 1) > 1e-9:
        refuse_unit(path, unit)
    wkt = crs.to_wkt()
    if re.search(r"Pseudo.Mercator|Web.Mercator", wkt):
        warn(
            f"{path} is in Web Mercator, which stretches lengths by 1 / cos(latitude), so slopes and volumes are "
            "wrong. Project it to its UTM zone with gdalwarp -t_srs."
        )
    return wkt


def vertical_axis(wkt: str | None) -> tuple[str | None, str | None]:
    """The unit of the heights and their direction, "up" or "down", where a CRS gives them."""
    if wkt is None or not (match := _VERTICAL.search(wkt)):
        return None, None
    is_down = re.search(r',\s*down\b|"Direction",\s*-1', wkt[match.start() :], re.IGNORECASE)
    return match[1], "down" if is_down else "up"


def looks_like_degrees(x: list[Vector]) -> bool:
    """Whether a raster without a CRS has cells of whole ninths of an arc second, at a possible place on the globe."""
    cell = x[1][1] - x[1][0]
    ninths = cell * 3600 * 9
    is_arc = cell < 0.02 and ninths > 0.9 and abs(ninths / round(ninths) - 1) < 1e-4
    # A model in a laboratory has cells of a round size, and lies near its origin.
    is_round = abs(cell / float(f"{cell:.2g}") - 1) < 1e-4
    is_far = any(np.abs(axis).min() > np.ptp(axis) for axis in x)
    return bool(is_arc and not is_round and is_far and np.abs(x[0]).max() <= 360 and np.abs(x[1]).max() <= 90)
