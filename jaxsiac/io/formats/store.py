"""Saving and loading results."""

import re
from pathlib import Path
from typing import Any

from ...scheme import Scheme
from ...solver.solution import Solution
from ...support import storage
from ...support.arguments import is_traced
from ...support.printing import warn
from ...tuning.result import TuningHistory
from ..readers.cf import opened
from ..readers.text import check_size
from . import netcdf
from .tables import TABLE_SUFFIXES, export_csv, write_table

_OTHER_FORMATS = re.compile(r"\.(xlsx?|json|np[yz]|mat|vt[ku]|pvd|png|pdf|parquet|tif)")


def save(
    path: storage.PathLike, item: Solution | Scheme | TuningHistory, *, case: Any = None, overwrite: bool = False
) -> None:
    """Write a solution or a tuning history as NetCDF, or a scheme as TOML. The write is atomic.

    Use it for anything that `load` is to read back. For other programs, use `export_vtk`, `export_csv`,
    `export_geotiff` or `export_dataset`.

    Args:
        path: the file. A name in .csv or .tsv gives a table instead, which `load` cannot turn back.
        item: what to write. Of a scheme's parts that are your own functions, or classes without a `register`ed
            name, only the parameters are saved.
        case: a `Case` to record in a NetCDF file.
        overwrite: whether to replace a file that exists.

    Raises:
        FileExistsError: if the file exists, and is not to be replaced.
        ValueError: if the suffix names another format, or the values are traced.
        TypeError: if the item is of another kind.
    """
    storage.refuse_existing(path, overwrite)
    if is_traced(item):
        raise ValueError("save needs known values. Call it outside jit, vmap and grad.")
    if (suffix := Path(path).suffix.lower()) in TABLE_SUFFIXES:
        if case is not None:
            warn("A table records no case. Save that with case.save(path), and leave case out here.")
        _save_table(path, item, overwrite)
        return
    if _OTHER_FORMATS.fullmatch(suffix):
        raise ValueError(
            f"save does not write the format that the suffix {suffix} names. Use .nc for results, .toml for a scheme "
            "or .csv for a table; export_vtk for ParaView; export_geotiff for a GIS; and plot for pictures."
        )
    text = None if case is None else case.to_toml()
    if isinstance(item, Scheme):
        from ..toml.describe import scheme_to_toml

        if case is not None:
            warn("A scheme file records no case. Save that with case.save(path), and leave case out here.")
        storage.write_bytes(path, scheme_to_toml(item).encode(), overwrite)
    elif isinstance(item, Solution):
        netcdf.write(path, netcdf.solution_dataset(item, text), overwrite)
    elif isinstance(item, TuningHistory):
        netcdf.write(path, netcdf.tuning_dataset(item, text), overwrite)
    else:
        raise TypeError(
            f"save(path, item) takes a Solution, a Scheme or a TuningHistory; got {type(item).__name__}. "
            "Save the scheme and the history of a tuning one by one."
        )


def _save_table(path: storage.PathLike, item: Any, overwrite: bool) -> None:
    if isinstance(item, Solution):
        export_csv(path, item, overwrite=overwrite)
        return
    dataset = netcdf.tuning_dataset(item, None) if isinstance(item, TuningHistory) else item
    if not hasattr(dataset, "data_vars"):
        raise TypeError(f"A table holds a Solution, a TuningHistory or a sweep; got {type(item).__name__}. Use .toml.")
    # One row a trial or a member, with the results that are one number for each.
    rows = set(dataset["status" if "status" in dataset else "loss"].dims)
    frame = dataset.drop_dims(set(dataset.dims) - rows).to_dataframe().reset_index()
    write_table(path, [{str(name): column.to_numpy() for name, column in frame.items()}], overwrite)


def load(path: storage.PathLike, *, like: Scheme | None = None) -> Any:
    """Read a solution, a scheme, a tuning history or a sweep that any release of jaxsiac has saved.

    No code in the file is run. For data from other programs, use `read_initial` or `read_reference`.

    Args:
        path: the file.
        like: a scheme that supplies the parts that are your own. They get the saved parameters.

    Returns:
        A `Solution`, a `Scheme`, a `TuningHistory`, or a sweep as an xarray dataset.

    Raises:
        ValueError: if the file is damaged, foreign or of a later release, or needs `like`.
        FileNotFoundError: if there is no such file.
    """
    check_size(path, float("inf"))
    with open(path, "rb") as file:
        is_netcdf = file.read(4).startswith((b"\x89HDF", b"CDF"))
    if not is_netcdf and Path(path).suffix.lower() in TABLE_SUFFIXES:
        raise ValueError(f"{path} is a table, which load cannot turn into a result. Use read_reference.")
    if not is_netcdf:
        from ..toml.describe import scheme_from_toml

        return scheme_from_toml(path, like)
    if like is not None:
        warn(f"like is for scheme files, and {path} is not one. Leave it out.")
    with opened(path) as dataset:
        kind = dataset.attrs.get("format")
        if kind == "jaxsiac solution":
            return netcdf.solution_from(dataset.load(), path)
        if kind == "jaxsiac tuning history":
            return netcdf.tuning_from(dataset.load(), path)
        if kind == "jaxsiac sweep":
            storage.check_version("sweep", dataset.attrs.get("format_version"), path)
            return dataset.load()
    raise ValueError(f"{path} was not written by jaxsiac. For your own data use read_initial or read_reference.")
