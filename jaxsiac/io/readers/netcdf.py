"""Maps in NetCDF files.

xarray reads the values, since GDAL ignores the order of the dimensions and drops unevenly spaced positions.
"""

import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from ...support.arguments import suggest
from ...support.printing import warn
from ...support.storage import PathLike
from . import cf
from .grid import Grid, Request, rising_grid
from .names import LATITUDE, LONGITUDE, coordinates_among, spellings, squashed
from .points import grid_of_table
from .projections import is_angle, refuse_degrees, refuse_unit

if TYPE_CHECKING:
    from xarray import Dataset


@contextlib.contextmanager
def opened_netcdf(path: PathLike, request: Request) -> Iterator[Grid]:
    """The grid of one variable. Its values load on demand if it lies along an x and a y."""
    with cf.opened(path) as dataset:
        if dataset.attrs.get("format") == "jaxsiac solution":
            raise ValueError(f"{path} holds a state or several times. Give a table of positions and values.")
        axes = _axes(path, dataset, request)
        if _is_raster(dataset, axes, request):
            grid = _lazy_grid(path, dataset, axes, request)
        else:
            grid = grid_of_table(cf.from_dataset(path, dataset, request.columns, is_map=True), request)
        yield _described(path, dataset, axes[: len(grid.x)], grid)


def _axes(path: PathLike, dataset: "Dataset", request: Request) -> list[str]:
    """The names of x and y, as far as there are any. Degrees are refused."""
    names = list(map(str, dataset.variables))
    meanings = request.columns if isinstance(request.columns, Mapping) else {}
    found = coordinates_among(names, meanings)
    # A profile along x may also give each point's longitude and latitude.
    profile = dataset[found["x"]].dims if "x" in found else None
    names = [name for name in names if name not in meanings and dataset[name].dims not in ((), profile)]
    for (axis, angle, way), name in itertools.product((("x", LONGITUDE, "e"), ("y", LATITUDE, "n")), names):
        said = " ".join(str(dataset[name].attrs.get(key)).lower() for key in ("axis", "standard_name", "units"))
        if re.search(rf"^{axis} |projection_{axis}_coord| degrees?_?{way}", said) or angle.fullmatch(squashed(name)):
            found.setdefault(axis, name)
    axes = [found[axis] for axis in ("x", "y") if axis in found and "x" in found]
    arrays = [dataset[name] for name in axes]
    # The corners tell the place, and spare loading positions that are given for every point.
    corners = [a[tuple(slice(None, None, max(1, n - 1)) for n in a.shape)].values.ravel() for a in arrays]
    corners = [x.astype(float) if x.dtype.kind in "fiu" else np.zeros(1) for x in corners]
    if any(is_angle(n, str(dataset[n].attrs.get("units", "")), c) for n, c in zip(axes, corners, strict=True)):
        refuse_degrees(path, corners[0], corners[-1], lacks_crs=True)
    return axes


def _is_raster(dataset: "Dataset", axes: list[str], request: Request) -> bool:
    """Whether x and y each run one way along a dimension of their own."""
    if len(axes) != 2 or not isinstance(request.columns, Mapping | None):
        return False
    x, y = (dataset[name] for name in axes)
    if x.dims == y.dims or not all(a.ndim == 1 and a.size > 1 and a.dtype.kind in "fiu" for a in (x, y)):
        return False
    steps = [np.diff(array.values.astype(float)) for array in (x, y)]
    return all((step > 0).all() or (step < 0).all() for step in steps)


def _lazy_grid(path: PathLike, dataset: "Dataset", axes: list[str], request: Request) -> Grid:
    dims = [dataset[name].dims[0] for name in axes]
    name = _variable(path, dataset, axes, request)
    array = dataset[name]
    others = [dim for dim in array.dims if dim not in dims]
    if long := [dim for dim in others if array.sizes[dim] != 1]:
        raise ValueError(
            f"{path}: {name} holds several times or layers, along {long[0]}. Save one of them, as with "
            f"xarray's isel({long[0]}=0)."
        )

    def read(*parts: slice) -> Float[np.ndarray, "x y"]:
        window = array.isel(dict(zip(dims, parts, strict=True)) | dict.fromkeys(others, 0))
        return cf.decoded(path, window, is_map=True).transpose(*dims).values

    stored = [dataset[axis].values.astype(float) for axis in axes]
    return rising_grid(stored, read, f"the NetCDF variable {name}", name=name)


def _variable(path: PathLike, dataset: "Dataset", axes: list[str], request: Request) -> str:
    """The name of the variable to read, which its name may tell if it holds heights."""
    dims = {dataset[name].dims[0] for name in axes}
    names = [str(n) for n, a in dataset.data_vars.items() if dims <= set(a.dims) and a.dtype.kind in "fiub"]
    if request.variable in names:
        return str(request.variable)
    if request.variable is not None or not names:
        hint = suggest(str(request.variable), names) if names else f"It has {', '.join(map(str, dataset.variables))}."
        raise ValueError(f"{path} has no {request.variable or 'variable'} of numbers along {axes}. {hint}")
    meanings = dict(request.columns) if isinstance(request.columns, Mapping) else {}
    names = [n for n in names if meanings.get(n, not any(a.fullmatch(squashed(n)) for a in (LONGITUDE, LATITUDE)))]
    groups = spellings("bed", names, 2)
    given = [n for n in names if any(squashed(meanings.get(n, "")) in group for group in groups)]
    usual = [[n for n in names if squashed(n) in group] for group in groups if request.is_bed]
    if len(found := next(filter(None, [given, *usual]), names)) != 1:
        example = next(iter(names), "name")
        raise ValueError(f'{path} has several variables: {", ".join(names)}. Choose one, as in variable="{example}".')
    return found[0]


def _described(path: PathLike, dataset: "Dataset", axes: list[str], grid: Grid) -> Grid:
    """The grid with what the attributes say: its CRS, registration, unit and direction."""
    attributes = dataset[grid.name].attrs
    default = next((name for name in ("spatial_ref", "crs") if name in dataset.variables), "")
    mapping_name = str(attributes.get("grid_mapping", default)).partition(":")[0]
    mapping = dataset[mapping_name].attrs if mapping_name in dataset.variables else {}
    grid = grid._replace(position_units=[cf.unit_among(dataset[name].attrs, name) for name in axes])
    if mapping and grid.position_unit:
        refuse_unit(path, grid.position_unit)
    directions = {"down": r"(^|_)depth(_below|$)", "up": "altitude|height_above|elevation"}
    positive = next((k for k, v in directions.items() if re.search(v, str(attributes.get("standard_name")))), None)
    said = dataset.attrs | attributes
    registration = str(said.get("AREA_OR_POINT", said.get("GDAL_AREA_OR_POINT", ""))).lower()
    has_edges = "GeoTransform" in mapping or any("bounds" in dataset[name].attrs for name in axes)
    has_cells = said.get("node_offset", registration == "area" or (has_edges and registration != "point"))
    return grid._replace(
        has_cells=bool(np.all(has_cells == 1)),
        crs=_crs(path, mapping),
        unit=cf.unit_among(attributes, grid.name),
        positive=str(attributes.get("positive", "")) or positive,
    )


def _crs(path: PathLike, mapping: Mapping[Any, Any]) -> str | None:
    """The WKT of a CF grid mapping."""
    if wkt := next((str(mapping[key]) for key in ("crs_wkt", "spatial_ref", "esri_pe_string") if key in mapping), None):
        return wkt
    code = re.fullmatch(r"(?:EPSG:)?(\d+)", str(mapping.get("epsg_code", mapping.get("epsg", ""))), re.IGNORECASE)
    if not (code or "grid_mapping_name" in mapping):
        return None
    import pyproj

    # Most files give only the ellipsoid of this datum, without which a GIS cannot name the system.
    datum = {"horizontal_datum_name": "WGS84"} if np.isin(298.257223563, mapping.get("inverse_flattening", 0)) else {}
    try:
        return (pyproj.CRS.from_epsg(code[1]) if code else pyproj.CRS.from_cf(datum | dict(mapping))).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        warn(f"{path}: the grid mapping is no coordinate system that PROJ knows. The positions are taken as metres.")
        return None
