"""GeoTIFF and ESRI ASCII rasters, through rasterio."""

import contextlib
import functools
import glob
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

from ...support.annotations import Vector
from ...support.storage import PathLike
from . import esri
from .cf import unit_among
from .delimited import MAX_TABLE_BYTES
from .grid import Grid, Request, rising_grid
from .projections import looks_like_degrees, projection_file, refuse_degrees
from .text import read_text
from .voids import find_voids, unwritten

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_FORMATS = {"GTiff": "a GeoTIFF", "AAIGrid": "an ESRI ASCII grid"}
# GDAL's own default is a share of the machine's memory.
_CACHE_BYTES = 128 << 20
_LONGEST_SIDE = 10_000_000
# GDAL unpacks a whole block to read any of it.
_LARGEST_BLOCK = 250e6


def import_rasterio(path: PathLike, what: str) -> ModuleType:
    """The rasterio package, or an error that says how to install it."""
    try:
        import rasterio
    except ImportError:
        raise ImportError(f'{path} is {what}, which needs rasterio. Install it: pip install "jaxsiac[gis]"') from None
    return rasterio


@contextlib.contextmanager
def opened_raster(path: PathLike, driver: str, request: Request) -> Iterator[Grid]:
    """The grid of a file that GDAL's `driver` reads, "GTiff" or "AAIGrid"."""
    kind = _FORMATS[driver]
    rasterio = import_rasterio(path, kind)
    if request.columns is not None:
        raise ValueError(f"{path} is {kind}, which has no columns to name. Leave columns out; variable picks a band.")
    # An absolute path cannot be taken for a URL.
    stored = Path(path).absolute()
    with contextlib.ExitStack() as stack:
        options = {}
        if driver == "AAIGrid":
            if not esri.is_plain(path):
                # GDAL reads neither a packed grid nor another encoding.
                stored = Path(stack.enter_context(tempfile.TemporaryDirectory()), "grid.asc")
                stored.write_bytes(read_text(path, MAX_TABLE_BYTES).lstrip().encode())
                if projection := projection_file(path):
                    shutil.copyfile(projection, stored.with_suffix(".prj"))
            esri.check_header(path, stored)
            options = {"DATATYPE": "Float64"}
        _check_companions(path, stored)
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GTIFF_REPORT_COMPD_CS=True))
        try:
            # A raster without a place gets an error of ours.
            with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
                dataset = stack.enter_context(rasterio.open(stored, driver=driver, **options))
            yield _grid(path, stored, dataset, request)
        except rasterio.errors.RasterioError as error:
            cause = str(error.__cause__ or error).rstrip(".")
            raise ValueError(f"{path} is damaged, or is not {kind}: {cause}. Export it again.") from None


def _check_companions(path: PathLike, stored: Path) -> None:
    """GDAL opens a mask or an overview beside a raster with any driver, also one that follows links."""
    if str(stored).startswith("/vsi"):
        raise ValueError(f"{path} is a virtual path to GDAL. Copy the file to a folder with another name.")
    for companion in stored.parent.glob(f"{glob.escape(stored.name)}.*"):
        if companion.suffix.lower() in (".msk", ".ovr") and companion.is_file():
            with open(companion, "rb") as file:
                if not file.read(4).startswith(TIFF):
                    raise ValueError(f"{path}: {companion.name} beside it is not a TIFF file. Remove it.")


def _grid(path: PathLike, stored: Path, dataset: Any, request: Request) -> Grid:
    if "OVERVIEW_FILE" in map(str.upper, dataset.tags(ns="OVERVIEWS")):
        raise ValueError(f"{path} points at another file for its overviews. Export it again without them.")
    band = _band(path, dataset, request.variable)
    x = _centres(path, dataset)
    tags = {key.lower(): value for key, value in (dataset.tags() | dataset.tags(band)).items()}
    name = dataset.descriptions[band - 1] or ""

    check_once = functools.cache(lambda: esri.check_body(path, stored, dataset.width, dataset.height))

    def read(columns: slice, rows: slice) -> Float[np.ndarray, "x y"]:
        if dataset.driver == "AAIGrid":
            check_once()
        return _values(dataset, band, ((rows.start, rows.stop), (columns.start, columns.stop))).T

    source = _FORMATS[dataset.driver] if dataset.count == 1 else f"band {band} of {_FORMATS[dataset.driver]}"
    grid = rising_grid(x, read, source, name=name, has_cells=tags.get("area_or_point", "").lower() != "point")
    if not (dataset.crs or projection_file(path)) and looks_like_degrees(grid.x):
        refuse_degrees(path, x[0], x[1], lacks_crs=True)
    crs = dataset.crs.to_wkt() if dataset.crs else None
    # GDAL gives every band the unit of a vertical CRS, which a map of roughness may have from its terrain.
    is_inherited = not request.is_bed and f'UNIT["{dataset.units[band - 1]}"' in (crs or "").partition("VERT")[2]
    unit = (None if is_inherited else dataset.units[band - 1]) or unit_among(tags, name)
    return grid._replace(crs=crs, unit=unit, positive=tags.get("positive"))


def _band(path: PathLike, dataset: Any, variable: str | int | None) -> int:
    """The number of the band to read, from 1."""
    colours = [colour.name for colour in dataset.colorinterp]
    if "palette" in colours or {"red", "green", "blue"} <= set(colours):
        raise ValueError(
            f"{path} is a colour picture, whose pixels are colours or classes and not measured values. Export the "
            "values themselves as one band; in QGIS, choose raw data and not a rendered image."
        )
    bands = {i: name for i, name in enumerate(dataset.descriptions, 1) if colours[i - 1] != "alpha"}
    found = [i for i, name in bands.items() if variable is None or str(variable) in (str(i), name)]
    if len(found) != 1:
        listed = ", ".join(f"{i} ({name})" if name else str(i) for i, name in bands.items())
        cause = "has several bands" if variable is None else f"has no one band {variable!r}"
        raise ValueError(f"{path} {cause}. Choose from {listed}, as in variable=1.")
    if "complex" in dataset.dtypes[found[0] - 1]:
        raise ValueError(f"{path} holds complex numbers. Export real ones.")
    return found[0]


def _centres(path: PathLike, dataset: Any) -> list[Vector]:
    """The cells' centres. GDAL has already shifted the transform of a raster that is registered by points."""
    transform = dataset.transform
    command = f"gdalwarp -r bilinear {Path(path).name} aligned.tif"
    if transform.is_identity or transform.is_degenerate:
        raise ValueError(
            f"{path} has no georeferencing, so its place and cell size are unknown. Give them with gdal_translate "
            f"-a_ullr WEST NORTH EAST SOUTH; or if it has control points, apply them: {command}"
        )
    # A rotation counts if it moves the far corner by a thousandth of a cell.
    shifts = (abs(transform.b) * dataset.height, abs(transform.d) * dataset.width)
    if shifts[0] > 1e-3 * abs(transform.a) or shifts[1] > 1e-3 * abs(transform.e):
        raise ValueError(f"{path} is rotated against the map's axes. Turn it north up: {command}")
    if not 2 <= min(dataset.shape) <= max(dataset.shape) <= _LONGEST_SIDE:
        raise ValueError(f"{path} has {dataset.width} × {dataset.height} cells. A side may have 2 to 10 million.")
    if np.prod(dataset.block_shapes[0], dtype=float) > _LARGEST_BLOCK:
        raise ValueError(f"{path} has blocks past the limit of 250 million pixels. Use gdal_translate -co TILED=YES.")
    x, y = (np.arange(count) + 0.5 for count in (dataset.width, dataset.height))
    return [transform.c + transform.a * x, transform.f + transform.e * y]


def _values(dataset: Any, band: int, window: tuple[tuple[int, int], ...]) -> Float[np.ndarray, "rows columns"]:
    values = dataset.read(band, window=window, out_dtype="float64")
    values[dataset.read_masks(band, window=window) == 0] = np.nan
    # GDAL's mask heeds only one of a stored mask, the no-data value and an alpha band.
    if (nodata := dataset.nodatavals[band - 1]) is not None:
        values[values == nodata] = np.nan
    for alpha in (i for i, colour in enumerate(dataset.colorinterp, 1) if colour.name == "alpha"):
        values[dataset.read(alpha, window=window) == 0] = np.nan
    scale = dataset.scales[band - 1]
    offset = dataset.offsets[band - 1]
    is_packed = (scale, offset) != (1, 0)
    # Packing uses the whole range of its integers, apart from a declared mark.
    if nodata is None or not is_packed:
        values[find_voids(values) | unwritten(values, np.dtype(dataset.dtypes[band - 1]))] = np.nan
    return values * scale + offset if is_packed else values
