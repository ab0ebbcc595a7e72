"""Users' own initial data and references, from CSV, NumPy and NetCDF files."""

import math
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ..core.mesh import AXES
from ..core.storage import PathLike
from ..core.types import State, Vector
from ..references.gridded import Reference, covers, sample
from ..scheme import Scheme, resampled
from ..solver.solution import Solution
from . import netcdf
from .table import Table, normal_name, read_table
from .text import check_size

MAX_ARRAY_BYTES = 2e9
_ALIASES = {"time": "t", "times": "t", "ts": "t", "rho": "density", "p": "pressure", "v": "velocity", "h": "depth"}


def read_initial(path: PathLike, scheme: Scheme, t0: float = 0.0, dtype: Any = float) -> State:
    """The state given by a file's values, joined linearly. If the file has several times, those at t0."""
    data = _read(path, scheme, [t0])
    f = function_at(data, t0, path)
    return resampled(scheme, f, dtype) if isinstance(data, Solution) else scheme.space.interpolate(f, dtype)


def function_at(data: Reference | Solution, t0: float, path: PathLike) -> Callable[..., Any]:
    """A file's values at the start, as f(x, ...)."""
    t = float(data.ts[0]) if len(data.ts) == 1 else t0
    if not np.isclose(data.ts, t, rtol=5e-5, atol=0).any():
        raise ValueError(f"{path} holds several times, and none is the start, t = {t0:g}. Start at one of them.")
    return lambda *x: sample(data, t, x)


def read_reference(path: PathLike, scheme: Scheme, ts: ArrayLike | list[float] | None = None) -> Reference | Solution:
    """A reference from a file with columns or variables t, x, ... and the conserved or primitive fields.

    A file without t holds one time, which `ts` names. A saved solution serves as well.
    """
    return _read(path, scheme, None if ts is None else np.atleast_1d(np.asarray(ts, float)).tolist())


def _read(path: PathLike, scheme: Scheme, ts: list[float] | None) -> Reference | Solution:
    check_size(path, MAX_ARRAY_BYTES)
    with open(path, "rb") as file:
        magic = file.read(6)
    if magic.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        with netcdf.opened(path) as dataset:
            _check_unpacked(path, dataset.nbytes)
            if dataset.attrs.get("format") == "jaxsiac solution":
                return _covering(path, scheme, netcdf.solution_from(dataset.load(), path))
            table, place = _from_dataset(path, dataset, scheme), "entry"
    elif magic.startswith((b"\x93NUMPY", b"PK")):
        table, place = _from_numpy(path, scheme), "row"
    else:
        table, place = read_table(path), "line"
    return _gridded(path, table, place, scheme, ts)


def _key(name: Any, scheme: Scheme) -> str:
    name = normal_name(str(name))
    return name if name in map(normal_name, scheme.fields) else _ALIASES.get(name, name)


def _check_unpacked(path: PathLike, size: float) -> None:
    if size > MAX_ARRAY_BYTES:
        raise ValueError(f"{path} unpacks to {size / 1e9:,.1f} GB, past the limit of 2 GB. Thin it out.")


def _table_of(path: PathLike, columns: dict[str, Any]) -> Table:
    for name, column in columns.items():
        if column.dtype.kind not in "fiub":
            raise ValueError(f"{path}: {name} holds {column.dtype}, not real numbers.")
    values = np.stack([np.ravel(column) for column in columns.values()], axis=1).astype(float)
    return Table(list(columns), values, np.arange(len(values)))


def _from_numpy(path: PathLike, scheme: Scheme) -> Table:
    try:
        with open(path, "rb") as file:
            loaded = np.load(file, allow_pickle=False)
            size = 0 if isinstance(loaded, np.ndarray) else sum(i.file_size for i in loaded.zip.infolist())
            arrays = loaded if isinstance(loaded, np.ndarray) or size > MAX_ARRAY_BYTES else dict(loaded)
    except (ValueError, EOFError, zipfile.BadZipFile):
        arrays, size = None, 0
    _check_unpacked(path, size)
    if isinstance(arrays, np.ndarray) and arrays.dtype.names:
        return _table_of(path, {name: arrays[name] for name in arrays.dtype.names})
    if isinstance(arrays, np.ndarray) and arrays.ndim == 2:
        return _table_of(path, {str(i): column for i, column in enumerate(arrays.T)})._replace(names=None)
    if not isinstance(arrays, dict) or not arrays or not all(isinstance(a, np.ndarray) for a in arrays.values()):
        raise ValueError(
            f"{path} is not a NumPy table of numbers. Save one with a row a point, or use np.savez(x=..., u=...). "
            "Save a spreadsheet as CSV."
        )
    if len({a.shape for a in arrays.values()}) == 1:
        return _table_of(path, arrays)
    axes = {name: arrays[name].ravel() for axis in ("t", *AXES) for name in arrays if _key(name, scheme) == axis}
    shape = tuple(map(len, axes.values()))
    fields = {name: a for name, a in arrays.items() if name not in axes and a.ndim}
    for name, array in fields.items():
        if array.squeeze().shape != tuple(n for n in shape if n != 1):
            raise ValueError(f"{path}: {name} has shape {array.shape}, but ({', '.join(axes)}) need {shape}.")
    return _table_of(path, dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)) | fields)


def _from_dataset(path: PathLike, dataset: Any, scheme: Scheme) -> Table:
    import xarray

    axes = [name for name in dataset.variables if _key(name, scheme) in ("t", *AXES)]
    spanned = {dim for name in axes for dim in dataset[name].dims}
    fields = [n for n in dataset.data_vars if n not in axes and spanned and set(dataset[n].dims) == spanned]
    if not fields:
        raise ValueError(f"{path} needs a coordinate x and variables along it; it has {list(dataset.variables)}.")
    arrays = xarray.broadcast(*(dataset[name] for name in fields + axes))
    return _table_of(
        path, {str(n): a.transpose(*arrays[0].dims).values for n, a in zip(fields + axes, arrays, strict=True)}
    )


def _columns(path: PathLike, table: Table, scheme: Scheme) -> tuple[dict[str, Vector], list[Vector], bool]:
    """The coordinates by name, the fields, and whether those are primitive."""
    dim, count = scheme.space.mesh.dim, table.values.shape[1]
    conserved = [normal_name(name) for name in scheme.fields]
    primitive = list(getattr(scheme.equation, "primitive_fields", lambda dim: conserved)(dim))
    if table.names is None and (count != dim + 1 or len(conserved) > 1):
        raise ValueError(
            f"{path}: {count} columns without names are ambiguous. Name them, in a first row or with np.savez: "
            f"{', '.join([*AXES[:dim], *scheme.fields])}, and t if there are several times."
        )
    names = [*AXES[:dim], *conserved] if table.names is None else [_key(name, scheme) for name in table.names]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise ValueError(f"{path}: two columns are named {twice[0]}, which is ambiguous. Rename one.")
    columns = dict(zip(names, table.values.T, strict=True))
    axes = {name: columns.pop(name) for name in ("t", *AXES) if name in columns}
    if [name for name in axes if name != "t"] != list(AXES[:dim]):
        raise ValueError(f"{path}: a {dim}D mesh needs the coordinates {', '.join(AXES[:dim])}; the file has {names}.")
    for wanted in (conserved, primitive):
        if all(name in columns for name in wanted):
            return axes, [columns[name] for name in wanted], wanted != conserved
    if len(conserved) == len(columns) == 1:
        return axes, list(columns.values()), False
    options = " or ".join(dict.fromkeys(", ".join(wanted) for wanted in (conserved, primitive)))
    raise ValueError(f"{path}: the fields must be named {options}; the file has {', '.join(columns) or 'none'}.")


def _gridded(path: PathLike, table: Table, place: str, scheme: Scheme, ts: list[float] | None) -> Reference:
    axes, fields, primitive = _columns(path, table, scheme)

    def where(row: Any) -> str:
        return f"{path}, {place} {table.lines[row]}"

    values = np.stack(fields, axis=1)
    if (wrong := np.flatnonzero(~np.isfinite(np.c_[values, *axes.values()]).all(1))).size:
        raise ValueError(f"{where(wrong[0])}: a value is missing or not finite. Fill the gap.")
    if "t" not in axes:
        if ts is None or len(ts) != 1:
            raise ValueError(
                f"{path} has no column t, so it is ambiguous which time it holds. Add t, or give one time."
            )
        axes = {"t": np.full(len(values), ts[0])} | axes
    grid, index = zip(*(np.unique(column, return_inverse=True) for column in axes.values()), strict=True)
    shape = tuple(map(len, grid))
    if math.prod(shape) > 4 * len(values) or min(shape[1:]) < 2:
        raise ValueError(f"{path}: the points must form a grid, the same at every time, with two or more an axis.")
    flat, row_of = np.asarray(np.ravel_multi_index(index, shape)), np.full(math.prod(shape), -1)
    row_of[flat[::-1]] = np.arange(len(flat))[::-1]
    if (wrong := np.flatnonzero((values[row_of[flat]] != values).any(1))).size:
        raise ValueError(
            f"{where(wrong[0])}: this point has other values at {place} {table.lines[row_of[flat[wrong[0]]]]}, "
            "which is ambiguous. For a jump, give two close but different positions."
        )
    if (row_of < 0).any():
        hole = int(np.argmax(row_of < 0))
        point = ", ".join(f"{n} = {g[i]:g}" for n, g, i in zip(axes, grid, np.unravel_index(hole, shape), strict=True))
        raise ValueError(
            f"{where(row_of[max(hole - 1, 0)])}: near here, the grid has no value at {point}. Fill the gap."
        )
    for name, positions, bounds in zip(AXES, grid[1:], scheme.space.mesh.bounds, strict=False):
        _check_extent(name, positions, bounds, lambda x, name=name: where(np.argmax(axes[name] == x)))
    us = values[row_of].T.reshape(-1, *shape)
    us = np.asarray(scheme.equation.from_primitive(us)) if primitive else us  # type: ignore[attr-defined]
    return Reference(grid[0], grid[1:], us.swapaxes(0, 1))


def _check_extent(name: str, positions: Vector, bounds: Sequence[float], where: Callable[..., str]) -> None:
    (low, high), spacing = bounds, np.diff(positions)
    # Periodic data usually leave out the last point, which would repeat the first.
    if not covers(positions, low, high):
        end = positions[-1] if covers(positions, low, low) else positions[0]
        raise ValueError(
            f"{where(end)}: the data reach from {name} = {positions[0]:g} to {positions[-1]:g}, which does not cover "
            f"the domain, {low:g} to {high:g}. Extend the data, or change the mesh's bounds."
        )
    if len(spacing) >= 8:
        usual = np.maximum(np.median(spacing), np.maximum(np.r_[0, spacing[:-1]], np.r_[spacing[1:], 0]))
        for i in np.flatnonzero((spacing > 5 * usual) & (positions[1:] > low) & (positions[:-1] < high)):
            raise ValueError(
                f"{where(positions[i + 1])}: the data have a gap from {name} = {positions[i]:g} to "
                f"{positions[i + 1]:g}. Add points there."
            )


def _covering(path: PathLike, scheme: Scheme, solution: Solution) -> Solution:
    own, wanted = np.array(solution.space.mesh.bounds), np.array(scheme.space.mesh.bounds)
    if own.shape != wanted.shape or np.any((own - wanted) * [1, -1] > 0) or solution.fields != scheme.fields:
        raise ValueError(
            f"{Path(path)} holds {', '.join(solution.fields)} on {own.tolist()}, which does not cover "
            f"{', '.join(scheme.fields)} on {wanted.tolist()}. Give a solution of the same problem."
        )
    return solution
