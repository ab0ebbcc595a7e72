"""Initial conditions and references, from users' own files or from saved solutions."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from ...analysis.references.gridded import Reference, sample
from ...equations.boundaries import periodic_axes
from ...equations.quantities import is_plain_fluid
from ...mesh.mesh import AXES
from ...scheme import Scheme, resampled
from ...solver.solution import Solution, blank_solution
from ...support.annotations import Function, State
from ...support.numbers import find_time
from ...support.printing import warn
from ...support.storage import PathLike
from ..formats.netcdf import solution_from
from . import binary, cf
from .columns import FieldSets, Reading, reading_of, tidied
from .gridding import covering, gridded
from .names import Columns
from .table import Table, read_table
from .text import check_size
from .units import is_scaled


def read_initial(
    path: PathLike, scheme: Scheme, t0: float = 0.0, dtype: DTypeLike = float, *, columns: Columns | None = None
) -> State:
    """Read an initial condition from a file, and interpolate it linearly onto a scheme's mesh.

    Use it to start from measured data, from another code's output, or from a saved run.

    Args:
        path: a text, NumPy, MATLAB or NetCDF file, or a saved solution.
        scheme: the scheme that is to start from it.
        t0: which time to take, if the file has several.
        dtype: float32 or float64; by default JAX's.
        columns: the meaning of columns whose names are missing or unknown: `{"name in the file": "density"}`, or a list
            such as `["x", "", "u"]` with one entry for each column.

    Returns:
        A state.

    Raises:
        ValueError: if the file cannot be read unambiguously, lacks a value, or does not cover the mesh.
        FileNotFoundError: if there is no such file.
    """
    data = read_data(path, scheme, [t0], columns)
    return data.state(scheme, data.at(t0, path), dtype)


def read_reference(
    path: PathLike, scheme: Scheme, ts: ArrayLike | list[float] | None = None, *, columns: Columns | None = None
) -> Reference | Solution:
    """Read a reference solution from a file with t, x, ... and the conserved or the primitive fields.

    Use it to tune or measure a scheme against another code's output. For data at a few gauges, use `read_observations`.

    Args:
        path: a text, NumPy, MATLAB or NetCDF file, or a saved solution.
        scheme: the scheme that is to be compared with it.
        ts: the time to which the data belong, if the file has no t.
        columns: the meaning of the columns, as for `read_initial`.

    Returns:
        A `Reference`, or the saved `Solution`.

    Raises:
        ValueError: if the file cannot be read unambiguously, lacks a value, or does not cover the mesh.
        FileNotFoundError: if there is no such file.
    """
    times = None if ts is None else np.atleast_1d(np.asarray(ts, float)).tolist()
    return read_data(path, scheme, times, columns).as_reference(path)


class Data(NamedTuple):
    """A file's values, and a sentence on how they were read."""

    values: Reference | Solution
    reading: str
    # A time that the file mentions in a remark, where it has no column for it.
    remark: float | None = None

    def at(self, t0: float, path: PathLike) -> Function:
        """The values at the start, as f(x, ...)."""
        ts = self.values.ts
        t = float(ts[0]) if len(ts) == 1 else t0
        if find_time(ts, t) is None:
            raise ValueError(f"{path} holds several times, and none is the start, t = {t0:.15g}. Start at one of them.")
        return lambda *x: sample(self.values, t, x)

    def state(self, scheme: Scheme, f: Function, dtype: DTypeLike) -> State:
        """The state for a function from `at`."""
        is_run = isinstance(self.values, Solution)
        return resampled(scheme, f, dtype) if is_run else scheme.space.interpolate(f, dtype)

    def as_reference(self, path: PathLike) -> Reference | Solution:
        """The values, with a warning if they seem to be for another time than the one asked for."""
        t = float(self.values.ts[0])
        # A remark may have few digits, but it does not drop whole units.
        if self.remark is not None and not abs(self.remark - t) <= min(1e-3 * abs(t), 0.5):
            warn(f"{path} is taken for t = {t:.10g}, but it mentions t = {self.remark:.10g}. Check the time.")
        return self.values


def read_data(path: PathLike, scheme: Scheme, ts: list[float] | None, columns: Columns | None) -> Data:
    """Any kind of file, told by its first bytes."""
    check_size(path, binary.MAX_ARRAY_BYTES)
    with open(path, "rb") as file:
        magic = file.read(10)
    arrays = binary.arrays_in(path, magic)
    if magic.startswith(cf.NETCDF):
        with cf.opened(path) as dataset:
            binary.check_unpacked(path, dataset.nbytes)
            if dataset.attrs.get("format") == "jaxsiac solution":
                if columns is not None:
                    raise ValueError(f"{path} is a saved solution, which has no columns to name. Leave columns out.")
                return Data(_covering(path, scheme, solution_from(dataset.load(), path)), "a saved solution")
            table = cf.from_dataset(path, dataset, columns)
    elif arrays is None:
        table = read_table(path, columns)
    elif isinstance(arrays, dict):
        table = binary.from_arrays(path, arrays, columns, ordered=not magic.startswith(b"MATLAB"))
    elif columns is None and (state := _as_state(arrays, scheme)) is not None:
        if not np.isfinite(state).all():
            raise ValueError(f"{path}: the state has entries that are missing or not finite. Correct them.")
        return Data(blank_solution(scheme, [_one_time(path, ts, None)], state), "a state of this scheme")
    else:
        table = binary.from_matrix(path, arrays)
    table, columns = tidied(table, columns, scheme.space.mesh.dim)
    with np.errstate(all="ignore"):
        return _on_grid(table, reading_of(table, scheme.space.mesh.dim, _field_sets(scheme), columns), scheme, ts)


def _field_sets(scheme: Scheme) -> FieldSets:
    """Conserved, primitive, and for a gas the two mixed ones."""
    conserved = scheme.fields
    primitive = tuple(getattr(scheme.equation, "primitive_fields", scheme.equation.fields)(scheme.space.mesh.dim))
    mixed = [conserved[:-1] + primitive[-1:], primitive[:-1] + conserved[-1:]] if primitive[-1] == "pressure" else []
    return list(dict.fromkeys([conserved, primitive, *mixed]))


def _on_grid(table: Table, reading: Reading, scheme: Scheme, ts: list[float] | None) -> Data:
    path = table.path
    where = table.where
    table.require((reading.axes | reading.fields).values())
    if "vtkValidPointMask" in (names := table.names or []):
        for row in np.flatnonzero(table.values[:, names.index("vtkValidPointMask")] == 0).tolist():
            raise ValueError(f"{where(row)}: vtkValidPointMask is 0, so a value is missing. Remove the row.")
    _warn_of_units(path, table, reading)
    axes = {name: table.values[:, column] for name, column in reading.axes.items()}
    remark = None
    if "t" not in axes:
        times = table.remarked_times()
        if times is None or np.ptp(times) == 0:
            remark = None if times is None else float(times[0])
            times = np.full(len(table.values), _one_time(path, ts, remark))
        axes = {"t": times} | axes
    (times, *grid), us = gridded(axes, table.values[:, list(reading.fields.values())], where)
    wraps = [joined and scheme.space.mesh.mapping is None for joined in periodic_axes(scheme.boundary)]
    for axis, (bounds, periodic) in enumerate(zip(scheme.space.extent(), wraps, strict=True)):

        def near(x: float, own: np.ndarray = axes[AXES[axis]]) -> str:
            return where(int(np.argmin(np.abs(own - x))))

        grid[axis], us = covering(axis, grid[axis], us, bounds, periodic, near)
    us = _conserved(scheme, tuple(reading.fields), np.moveaxis(us, -1, 0))
    if not np.isfinite(us).all():
        raise ValueError(f"{path}: the conserved fields are not finite. Check that the density is positive.")
    return Data(Reference(times, grid, us.swapaxes(0, 1)), reading.describe(table), remark)


def _warn_of_units(path: PathLike, table: Table, reading: Reading) -> None:
    """A case may be in any consistent units, so these are not converted; but bars beside metres are a likely slip."""
    foreign = []
    for meaning, column in (reading.axes | reading.fields).items():
        name = table.names[column] if table.names else meaning
        # Here kg/m²/s is a momentum, and no rain.
        if is_scaled(unit := table.unit(column)) and not re.match(r"kg\W*m\W*2", str(unit)):
            foreign.append(name if str(unit) in name else f"{name} ({unit})")
    if foreign:
        warn(
            f"{path}: the numbers in {', '.join(foreign)} are taken as they stand, and are NOT converted to SI. If "
            "your problem is in SI units, convert those columns. If it is in theirs, take the unit out of the file."
        )


def _conserved(scheme: Scheme, names: tuple[str, ...], values: np.ndarray) -> np.ndarray:
    """In NumPy, so that float64 survives any JAX setting."""
    equation: Any = scheme.equation
    if names == scheme.fields:
        return values
    if not is_plain_fluid(equation):
        return np.asarray(equation.from_primitive(values))
    dim = scheme.space.mesh.dim
    u = values.copy()
    if names[1] != scheme.fields[1]:
        u[1 : 1 + dim] *= u[0]
    if names[-1] == "pressure":
        u[-1] = values[-1] / (float(equation.gamma) - 1) + 0.5 * np.sum(u[1:-1] ** 2, axis=0) / u[0]
    return u


def _one_time(path: PathLike, ts: list[float] | None, remark: float | None) -> float:
    if ts is None and remark is not None:
        return remark
    if ts is None or len(ts) != 1:
        raise ValueError(f"{path} has no column t, so it is ambiguous which time it holds. Add t, or give one time.")
    return ts[0]


def _as_state(array: np.ndarray, scheme: Scheme) -> np.ndarray | None:
    """The array if it has the shape of a state, or of the means of a space that holds them, and of no table."""
    space = scheme.space
    count = len(scheme.fields)
    could_be_table = count == 1 and array.ndim == 2 and space.mesh.dim + 1 in array.shape
    if array.dtype.kind not in "fiu" or could_be_table:
        return None
    cells = tuple(n * (space.degree + 1) for n in space.mesh.elements)
    for shape in (space.shape, *[cells] * space.holds_means):
        if array.shape == (count, *shape) or (count == 1 and array.shape == shape):
            state = array.astype(float).reshape(count, *shape)
            return state if shape == space.shape else np.asarray(space.from_means(state))
    return None


def _covering(path: PathLike, scheme: Scheme, solution: Solution) -> Solution:
    own = np.array(solution.space.extent())
    wanted = np.array(scheme.space.extent())
    # Two meshes of one curved boundary differ a little.
    slack = 0 if scheme.space.mesh.mapping is None else 0.01 * np.diff(wanted)
    if own.shape != wanted.shape or np.any((own - wanted) * [1, -1] > slack) or solution.fields != scheme.fields:
        raise ValueError(
            f"{Path(path)} holds {', '.join(solution.fields)} on {own.tolist()}, which does not cover "
            f"{', '.join(scheme.fields)} on {wanted.tolist()}. Give a solution of the same problem."
        )
    if np.ndim(solution.steps):
        raise ValueError(f"{path} holds a batch. Save one run of it, solution[i].")
    return solution
