"""NetCDF's variables as the CF conventions mean them: unpacked, with NaN where they have no value, and with a unit."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...support.storage import PathLike
from .binary import check_unpacked, stacked
from .names import Columns, coordinates_among
from .table import Table
from .units import declared_unit, find_unit
from .voids import find_voids, unwritten

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02")


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator["Dataset"]:
    """A dataset whose values load on demand. Times stay numbers."""
    import xarray

    with open(path, "rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    extra: Any = {"phony_dims": "access"} if engine == "h5netcdf" else {}
    try:
        dataset = xarray.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False, **extra)
    except (OSError, ValueError, TypeError, KeyError, IndexError):
        raise ValueError(f"{path} is damaged, or is not a NetCDF file. Write it again.") from None
    with dataset:
        yield dataset


def decoded(path: PathLike, array: "DataArray", is_map: bool = False) -> "DataArray":
    """The values. xarray unpacks them and heeds a declared fill, but neither the default one nor the valid range.

    In a map, the customary marks of a void count too.
    """
    if array.dtype.kind not in "fiub":
        return array
    try:
        values = array.values.astype(float)
    except OSError:
        raise ValueError(f"{path}: {array.name} is damaged, or is packed in an unknown way. Write it again.") from None
    encoding = array.encoding
    dtype = np.dtype(encoding.get("dtype", float))
    stored = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    stored = stored.round() if dtype.kind in "iu" else stored
    # Packing uses the whole range of its integers, apart from a declared mark.
    if {"scale_factor", "add_offset"}.isdisjoint(encoding) or {"_FillValue", "missing_value"}.isdisjoint(encoding):
        values[unwritten(stored, dtype) | (is_map and find_voids(stored))] = np.nan
    limits = dict(zip(("valid_min", "valid_max"), np.ravel(array.attrs.get("valid_range", [])), strict=False))
    for key, is_beyond in (("valid_min", np.less), ("valid_max", np.greater)):
        limit = np.asarray(array.attrs.get(key, limits.get(key)))
        if limit.dtype.kind in "fiu":
            limit = limit.astype(f"u{dtype.itemsize}") if encoding.get("_Unsigned") == "true" else limit
            # CF wants the range in packed integers, but many files give it unpacked.
            values[is_beyond(values if limit.dtype.kind == "f" else stored, limit)] = np.nan
    return array.copy(data=values)


def unit_among(attributes: Mapping[Any, Any], name: object) -> str | None:
    """The unit in a variable's or a band's attributes, or else in its long name or its name."""
    said = {str(key).lower(): str(value).strip() for key, value in attributes.items()}
    own = said.get("units") or said.get("unit")
    named = (declared_unit(text) for text in (own or "", said.get("long_name", ""), str(name)))
    return own if find_unit(own) else next(filter(find_unit, named), own or None)


def from_dataset(path: PathLike, dataset: "Dataset", columns: Columns | None, is_map: bool = False) -> Table:
    """The coordinates, and the variables that lie along all of them."""
    import xarray

    check_unpacked(path, dataset.nbytes)
    meanings = columns if isinstance(columns, Mapping) else {}
    axes = list(coordinates_among(list(map(str, dataset.variables)), meanings).values())
    spanned = {dim for name in axes for dim in dataset[name].dims}
    fields = [n for n in dataset.data_vars if n not in axes and spanned and set(dataset[n].dims) == spanned]
    # Heights may be named as a coordinate.
    if not (fields or (is_map and len(axes) > 1)):
        raise ValueError(f"{path} needs a coordinate x and variables along it; it has {list(dataset.variables)}.")
    check_unpacked(path, 8.0 * np.prod([dataset.sizes[dim] for dim in spanned], dtype=float))
    names = [*axes, *fields]
    arrays = xarray.broadcast(*(decoded(path, dataset[name], is_map and name in fields) for name in names))
    table = stacked(path, {str(n): a.transpose(*arrays[0].dims).values for n, a in zip(names, arrays, strict=True)})
    return table._replace(unit=[unit_among(dataset[name].attrs, name) for name in names].__getitem__)
