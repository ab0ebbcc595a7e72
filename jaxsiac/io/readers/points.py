"""Maps from tables of points: text, NumPy and MATLAB files."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...mesh.mesh import AXES
from ...support.storage import PathLike
from . import binary
from .columns import FieldSets, Reading, given_meanings, reading_of, tidied
from .grid import Grid, Request
from .gridding import gridded
from .names import LATITUDE, LONGITUDE, bare, coordinates_among, is_bookkeeping, squashed
from .projections import is_angle, refuse_degrees
from .table import Table, read_table
from .text import check_size
from .voids import find_voids

_HEIGHTS: FieldSets = [("bed",)]


def read_points(path: PathLike, head: bytes, request: Request) -> Grid:
    """The grid of a text, NumPy or MATLAB file that starts with the bytes `head`."""
    check_size(path, binary.MAX_ARRAY_BYTES)
    arrays = binary.arrays_in(path, head)
    if isinstance(arrays, dict):
        _check_angles(path, {n: array.ravel() for n, array in arrays.items() if array.dtype.kind in "fiu"}, request)
        table = binary.from_arrays(path, arrays, request.columns, ordered=not head.startswith(b"MATLAB"))
    else:
        table = read_table(path, request.columns) if arrays is None else binary.from_matrix(path, arrays)
        _check_angles(path, dict(zip(table.names or (), table.values.T, strict=False)), request)
    return grid_of_table(table, request)


def grid_of_table(table: Table, request: Request) -> Grid:
    """The grid that a table's rows lie on. Without a mesh, it is 2D if it can be read so, and else 1D."""
    errors = []
    for dim in [request.dim] if request.dim else [2, 1]:
        rows, columns = tidied(table, request.columns, dim)
        try:
            with np.errstate(all="ignore"):
                return _on_grid(rows, _choose_columns(rows, request._replace(columns=columns, dim=dim)))
        except ValueError as error:
            errors.append(error)
    has_y = "y" in coordinates_among(table.names, {}) if table.names else True
    raise errors[0 if min(table.values.shape) > 2 and (has_y or request.columns) else -1]


def _choose_columns(table: Table, request: Request) -> Reading:
    """Which columns hold the positions, and which the values, as the field "bed"."""
    dim = request.dim or 2
    path = table.path
    if request.variable is None and (request.is_bed or table.names is None):
        return reading_of(table, dim, _HEIGHTS, request.columns)
    if table.names is None:
        raise ValueError(f'{path} has no names for variable to pick from. List them: columns=["x", "y", "", "value"].')
    given = given_meanings(table, dim, _HEIGHTS, request.columns)
    if request.variable is not None:
        given = {i: meaning for i, meaning in given.items() if meaning != "bed"}
        given |= given_meanings(table, dim, _HEIGHTS, {str(request.variable): "bed"})
    free = {name: i for i, name in enumerate(table.names) if i not in given}
    for axis, name in coordinates_among(list(free), {}).items():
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
    return reading_of(table, dim, _HEIGHTS, [given.get(i, "") for i in range(len(table.names))])


def _check_angles(path: PathLike, named: Mapping[str, np.ndarray], request: Request) -> None:
    """Raise if there are a longitude and a latitude in place of x and y."""
    angles = {name: values for name, values in named.items() if is_angle(name, None, values)}
    found = [v for kind in (LONGITUDE, LATITUDE) for name, v in angles.items() if kind.fullmatch(squashed(name))]
    if len(found) > 1 and request.columns is None and "x" not in coordinates_among(list(named), {}):
        refuse_degrees(path, found[0], found[-1], lacks_crs=True)


def _on_grid(table: Table, reading: Reading) -> Grid:
    table.require(reading.axes.values())
    names = table.names or [""] * table.values.shape[1]
    axes = {axis: table.values[:, column] for axis, column in reading.axes.items()}
    if (times := axes.pop("t", table.remarked_times())) is not None and np.ptp(times) > 0:
        raise ValueError(f"{table.path} holds a state or several times. Give a table of positions and values.")
    positions = list(axes.values())
    units = [table.unit(reading.axes[axis]) for axis in axes]
    if any(map(is_angle, [names[reading.axes[axis]] for axis in axes], units, positions)):
        refuse_degrees(table.path, positions[0], positions[-1], lacks_crs=True)

    column = reading.fields["bed"]
    # Unlike NaN, infinity equals itself, so a repeated row of a void is no contradiction.
    entries = np.where(np.isnan(table.values[:, [column]]), np.inf, table.values[:, [column]])
    (_, *x), us = gridded({"t": np.zeros(len(entries))} | axes, entries, table.where, absent=np.inf)
    values = np.where(find_voids(us[0, ..., 0]), np.nan, us[0, ..., 0])

    def explain(point: Sequence[float]) -> str:
        distances = [np.abs(own - p) / np.diff(axis).max() for own, p, axis in zip(positions, point, x, strict=True)]
        row = int(np.argmin(distance := np.max(distances, axis=0)))
        place = table.where(row).rpartition(", ")[2]
        return f"{place}: {table.fault(row, column)}" if distance[row] < 1e-4 else "it has no row"

    grid = Grid(x, lambda parts: values[*parts], table.source(column), names[column], unit=table.unit(column))
    return grid._replace(position_units=units, explain=explain, placing=reading._replace(fields={}).describe(table))
