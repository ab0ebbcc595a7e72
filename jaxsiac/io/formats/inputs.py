"""Initial data and references, from users' own files or from saved solutions."""

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from ...analysis.references.gridded import Reference
from ...scheme import Scheme
from ...solver.solution import Solution
from ...support.annotations import State
from ...support.storage import PathLike
from ..readers.data import read_data
from ..readers.names import Columns
from .netcdf import solution_from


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
    data = read_data(path, scheme, [t0], columns, solution_from)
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
    return read_data(path, scheme, times, columns, solution_from).as_reference(path)
