"""Maps as GeoTIFF, for a GIS."""

from pathlib import Path

import numpy as np

from ...equations.quantities import unit
from ...mesh.mesh import axis_points, cell_centres, require_cartesian
from ...solver.flood import MAPS
from ...solver.solution import Solution
from ...spaces.common.points import as_lines
from ...support import memory, storage
from ...support.arguments import instance
from ..readers.rasters import import_rasterio

GEOTIFF_SUFFIXES = (".tif", ".tiff")
_NO_DATA = -9999.0


def export_geotiff(
    path: storage.PathLike,
    solution: Solution,
    field: str = "max_depth",
    t: float | None = None,
    *,
    crs: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one map of a 2D run as a float32 GeoTIFF, with north up. It needs `pip install "jaxsiac[gis]"`.

    Use it to take a flood map into a GIS. There is a pixel for each degree of freedom. On a stretched mesh all pixels
    have the size of the smallest. Solids, and places that a flood never reached in a map of its arrival time, have the
    no-data value −9999. The band has its unit. If the run recorded a flood, a mask hides the land that stayed dry,
    whose values are kept.

    Args:
        path: a name in .tif.
        solution: one run.
        field: "max_depth", "max_speed" or "arrival_time" of its `flood`, or any of `solution.quantities`.
        t: for one of those quantities, a save time; by default the last.
        crs: the coordinate reference system, as in "EPSG:26911"; by default that of the bed's file, if it has one.
        overwrite: whether to replace a file that exists.

    Returns:
        The path.

    Raises:
        FileExistsError: if the file exists, and is not to be replaced.
        ValueError: if the run is not 2D, or has no such map.
        ImportError: if rasterio is not installed.
    """
    instance("solution", solution, Solution, "the result of solve")
    space = solution.space
    mesh = space.mesh
    if mesh.dim != 2 or np.ndim(solution.steps):
        raise ValueError("A GeoTIFF holds one 2D run. Use export_csv in 1D, and solution[i] for a batch.")
    require_cartesian(mesh, "A GeoTIFF", "Use export_vtk or export_csv.")
    if Path(path).suffix.lower() not in GEOTIFF_SUFFIXES:
        raise ValueError(f"A GeoTIFF's name must end in .tif; got {Path(path).name!r}.")
    if field in MAPS and t is not None:
        raise ValueError(f"{field} is one map for the whole run. Leave the time out.")
    rasterio = import_rasterio(path, "a GeoTIFF")
    values = solution.map(field, t)
    name = field if field in MAPS else solution.named([field])[0]
    is_shown = np.isfinite(values)
    if solution.flood is not None and name not in ("bed", "fluid"):
        is_shown &= np.asarray(solution.flood.max_depth > solution.flood.wet_depth)
    sizes = [high - low for low, high in mesh.bounds]
    pixels = [round(size / widths.min() * (space.degree + 1)) for size, widths in zip(sizes, mesh.widths, strict=True)]
    memory.require(
        16.0 * np.prod(pixels, dtype=float), f"A map of {pixels} pixels", "Stretch the mesh less.", memory.host_memory()
    )
    parts = axis_points(mesh, np.linspace(-1, 1, space.degree + 2)[1:])
    rows = [np.searchsorted(x.ravel(), at) for x, at in zip(parts, cell_centres(mesh.bounds, pixels), strict=True)]
    picture, mask = (x[np.ix_(*rows)].T[::-1] for x in as_lines(np.stack([values, is_shown]), 2))
    (west, _), (_, north) = mesh.bounds
    transform = rasterio.Affine(sizes[0] / pixels[0], 0, west, 0, -sizes[1] / pixels[1], north)
    layout = {"crs": crs or solution.crs, "dtype": "float32", "nodata": _NO_DATA, "compress": "deflate"}
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.MemoryFile() as memory_file:
        with memory_file.open("GTiff", *pixels, count=1, transform=transform, **layout) as file:
            file.write(np.nan_to_num(picture, nan=_NO_DATA).astype("float32"), 1)
            file.write_mask(mask > 0)
            file.set_band_description(1, field)
            file.set_band_unit(1, unit(solution.equation, name))
        storage.write_bytes(path, memory_file.read(), overwrite)
    return Path(path)
