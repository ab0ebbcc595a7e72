"""Maps from tables of points: text, NumPy and MATLAB files."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...equations.base import Equation
from ...equations.boundaries import Outflow
from ...mesh.mesh import AXES, Mesh
from ...scheme import Scheme
from ...spaces.dg.space import DGSEM
from ...support.annotations import Fields, Pointwise
from ...support.storage import PathLike
from . import binary
from .columns import Reading, given_meanings, reading_of
from .data import tidied
from .grid import Grid, Request
from .gridding import gridded
from .names import LATITUDE, LONGITUDE, bare, is_bookkeeping, squashed
from .projections import is_angle, refuse_degrees
from .table import Table, read_table
from .text import check_size
from .units import is_scaled, measures
from .voids import find_voids


class _Heights(Equation):
    """A stand-in with the one field that the readers should look for."""

    def fields(self, dim: int) -> tuple[str, ...]:
        return ("bed",)

    def flux(self, u: Fields, axis: int) -> Fields:
        return u

    def entropy(self, u: Fields) -> Pointwise:
        return u[0] ** 2


def read_points(path: PathLike, head: bytes, request: Request) -> Grid:
    """The grid of a text, NumPy or MATLAB file that starts with the bytes `head`."""
    check_size(path, binary.MAX_ARRAY_BYTES)
    arrays = binary.arrays_in(path, head)
    meanings = dict(request.columns) if isinstance(request.columns, Mapping) else {}
    if isinstance(arrays, dict):
        _check_angles(path, {n: array.ravel() for n, array in arrays.items() if array.dtype.kind in "fiu"}, request)
        axes = binary.coordinates_among(list(arrays), meanings)
        # A matrix z over vectors x and y is no third coordinate.
        is_map = {"x", "z"} <= set(axes) and arrays[axes["z"]].squeeze().ndim > arrays[axes["x"]].squeeze().ndim
        columns = {axes["z"]: "bed"} | meanings if is_map else request.columns
        table = binary.from_arrays(path, arrays, columns, ordered=not head.startswith(b"MATLAB"))
    else:
        table = read_table(path, request.columns) if arrays is None else binary.from_matrix(path, arrays)
        _check_angles(path, dict(zip(table.names or (), table.values.T, strict=False)), request)
    return grid_of_table(path, table, request)


def grid_of_table(path: PathLike, table: Table, request: Request) -> Grid:
    """The grid that a table's rows lie on. Without a mesh, it is 2D if it can be read so, and else 1D."""
    errors = []
    for dim in [request.dim] if request.dim else [2, 1]:
        rows, columns = tidied(path, table, request.columns, dim)
        try:
            with np.errstate(all="ignore"):
                return _on_grid(path, rows, choose_columns(path, rows, request._replace(columns=columns, dim=dim)))
        except ValueError as error:
            errors.append(error)
    has_y = "y" in binary.coordinates_among(table.names, {}) if table.names else True
    raise errors[0 if min(table.values.shape) > 2 and (has_y or request.columns) else -1]


def choose_columns(path: PathLike, table: Table, request: Request) -> Reading:
    """Which columns hold the positions, and which the values, as the field "bed"."""
    dim = request.dim or 2
    scheme = Scheme(_Heights(), DGSEM(Mesh([(0, 1)] * dim, [1] * dim), 1), boundary=Outflow())
    if request.variable is None and (request.is_bed or table.names is None):
        return reading_of(path, table, scheme, request.columns)
    if table.names is None:
        raise ValueError(f'{path} has no names for variable to pick from. List them: columns=["x", "y", "", "value"].')
    given = given_meanings(path, table, scheme, request.columns)
    if request.variable is not None:
        given = {i: meaning for i, meaning in given.items() if meaning != "bed"}
        given |= given_meanings(path, table, scheme, {str(request.variable): "bed"})
    free = {name: i for i, name in enumerate(table.names) if i not in given}
    for axis, name in binary.coordinates_among(list(free), {}).items():
        if axis in ("t", *AXES[: max(dim, 2 * (len(free) > 2))]) and axis not in given.values():
            given[free.pop(name)] = axis
    if "bed" not in given.values():
        # Manning's n has the name of a counter.
        candidates = [name for name in free if not is_bookkeeping(name) or bare(name) == "n"] or list(free)
        if len(candidates) != 1:
            raise ValueError(
                f"{path} needs {', '.join(AXES[:dim])} and one set of values, but has {', '.join(table.names)}. "
                'Choose one, as in variable="name", or say what they are, as in columns=["x", "y", "value"].'
            )
        given[free[candidates[0]]] = "bed"
    return reading_of(path, table, scheme, [given.get(i, "") for i in range(len(table.names))])


def other_than_metres(units: Sequence[str | None]) -> str | None:
    """The first of these units that is a length, and not the metre."""
    return next((text for text in units if measures(text, "m") and is_scaled(text)), None)


def _check_angles(path: PathLike, named: Mapping[str, np.ndarray], request: Request) -> None:
    """Raise if there are a longitude and a latitude in place of x and y."""
    angles = {name: values for name, values in named.items() if is_angle(name, None, values)}
    found = [v for kind in (LONGITUDE, LATITUDE) for name, v in angles.items() if kind.fullmatch(squashed(name))]
    if len(found) > 1 and request.columns is None and "x" not in binary.coordinates_among(list(named), {}):
        refuse_degrees(path, found[0], found[-1], lacks_crs=True)


def _on_grid(path: PathLike, table: Table, reading: Reading) -> Grid:
    def where(row: int) -> str:
        return f"{path}, {table.place(row)}"

    names = table.names or [""] * table.values.shape[1]
    axes = {axis: table.values[:, column] for axis, column in reading.axes.items()}
    for axis, column in reading.axes.items():
        if (wrong := np.flatnonzero(_lacks_position(axes[axis]))).size:
            row = int(wrong[0])
            raise ValueError(
                f"{where(row)}: {_fault(table, row, column)}, so {axis} is missing. Correct it, or remove the row."
            )
    times = axes.pop("t", table.times)
    if times is not None and np.ptp(times) > 0:
        raise ValueError(f"{path} holds a state or several times. Give a table of positions and values.")
    positions = list(axes.values())
    labels = [names[reading.axes[axis]] for axis in axes]
    units = [table.unit(reading.axes[axis]) for axis in axes]
    if any(map(is_angle, labels, units, positions)):
        refuse_degrees(path, positions[0], positions[-1], lacks_crs=True)

    column = reading.fields["bed"]
    # Unlike NaN, infinity equals itself, so a repeated row of a void is no contradiction.
    entries = np.where(np.isnan(table.values[:, [column]]), np.inf, table.values[:, [column]])
    (_, *x), us = gridded({"t": np.zeros(len(entries))} | axes, entries, where, absent=np.inf)
    values = us[0, ..., 0]
    values[find_voids(values)] = np.nan

    def explain(point: Sequence[float]) -> str:
        distances = [np.abs(own - p) / np.diff(axis).max() for own, p, axis in zip(positions, point, x, strict=True)]
        row = int(np.argmin(distance := np.max(distances, axis=0)))
        return f"{table.place(row)}: {_fault(table, row, column)}" if distance[row] < 1e-4 else "it has no row"

    return Grid(
        x,
        lambda parts: values[*parts],
        f"column {column + 1}" + (f" ({names[column]})" if names[column] else ""),
        name=names[column],
        unit=table.unit(column),
        position_unit=other_than_metres(units),
        explain=explain,
        placing=reading._replace(fields={}).describe(table),
    )


def _lacks_position(x: np.ndarray) -> np.ndarray:
    """Which positions are no numbers, or are marks of a void that lie far from all the others."""
    marked = find_voids(x)
    others = np.abs(x[~marked]).max(initial=0)
    return marked & ~(np.abs(x) <= (10 * others or 1e19))


def _fault(table: Table, row: int, column: int) -> str:
    if not np.isfinite(value := table.values[row, column]):
        return table.fault(row, column)
    return f"column {column + 1} is {value:g}, the fill value of entries that were never written"
