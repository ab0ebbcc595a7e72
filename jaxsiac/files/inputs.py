"""Initial data and references, from users' own files or from saved solutions."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ..annotations import State
from ..readers.data import read_data
from ..readers.table import Columns
from ..references.gridded import Reference
from ..scheme import Scheme
from ..solver.solution import Solution
from ..storage import PathLike
from .netcdf import solution_from


def read_initial(
    path: PathLike, scheme: Scheme, t0: float = 0.0, dtype: Any = float, *, columns: Columns | None = None
) -> State:
    """The state given by a file's values, joined linearly. If the file has several times, those at t0.

    `columns` says what the file's names do not: {"name in the file": "density"}, or a list such as
    ["x", "", "u"] with one entry a column.
    """
    data = read_data(path, scheme, [t0], columns, solution_from)
    return data.state(scheme, data.at(t0, path), dtype)


def read_reference(
    path: PathLike, scheme: Scheme, ts: ArrayLike | list[float] | None = None, *, columns: Columns | None = None
) -> Reference | Solution:
    """A reference from a file with columns or variables t, x, ... and the conserved or primitive fields.

    A file without t holds one time, which `ts` names. A saved solution serves as well. `columns` is
    as for `read_initial`.
    """
    times = None if ts is None else np.atleast_1d(np.asarray(ts, float)).tolist()
    return read_data(path, scheme, times, columns, solution_from).as_reference(path)
