"""Tables from the named arrays of NumPy and MATLAB files."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...support.annotations import Options
from ...support.storage import PathLike
from .names import Columns, coordinates_among, known_among
from .table import Table
from .units import declared_unit

MAX_ARRAY_BYTES = 2e9
_MATLAB = (b"MATLAB 5.0", b"MATLAB 7.3")
_NUMPY = (b"\x93NUMPY", b"PK\x03", b"PK\x05")


def check_unpacked(path: PathLike, size: float) -> None:
    """Refuse what would not fit in memory."""
    if size > MAX_ARRAY_BYTES:
        raise ValueError(f"{path} unpacks to {size / 1e9:,.1f} GB, past the limit of 2 GB. Thin it out.")


def arrays_in(path: PathLike, head: bytes) -> np.ndarray | dict[str, np.ndarray] | None:
    """The contents of a NumPy or MATLAB file that starts with the bytes `head`; or None for another kind of file."""
    if not head.startswith(_MATLAB + _NUMPY):
        return None
    try:
        size, arrays = _matlab_arrays(path) if head.startswith(_MATLAB) else _numpy_arrays(path)
    except Exception:  # A damaged header fails in many ways.
        raise ValueError(
            f"{path} is damaged, or is not a NumPy table or a MATLAB file of numbers. Save one with one row per point, "
            "with np.savez(x=..., u=...), or with -v7. Save a spreadsheet as CSV."
        ) from None
    check_unpacked(path, size)
    return arrays


def _numpy_arrays(path: PathLike) -> tuple[float, Any]:
    """The size unpacked; and within the limit the array of a .npy file, or those of a .npz file or a record array."""
    with open(path, "rb") as file:
        loaded = np.load(file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return 0, {name: loaded[name] for name in loaded.dtype.names or ()} or loaded
        size = sum(member.file_size for member in loaded.zip.infolist())
        return size, {name: loaded[name].view() for name in loaded if size <= MAX_ARRAY_BYTES}


def _matlab_arrays(path: PathLike) -> tuple[float, Any]:
    """The size unpacked; and within the limit the numeric variables, also those within structs."""
    import h5py
    from scipy.io import loadmat, whosmat

    def flattened(items: Mapping[str, Any]) -> Options:
        inner = [flattened(v) if isinstance(v, Mapping) else {k: v} for k, v in items.items() if k[0] not in "_#"]
        return {name: value for part in inner for name, value in part.items()}

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            numeric = {k: v for k, v in flattened(file).items() if v.attrs.get("MATLAB_class") != b"char"}
            size = sum(v.nbytes for v in numeric.values())
            # MATLAB's first index runs fastest.
            found = {k: np.asarray(v).T for k, v in numeric.items() if size <= MAX_ARRAY_BYTES}
    else:
        size = sum(8.0 * np.prod(shape, dtype=float) for _, shape, _ in whosmat(path))
        found = flattened(loadmat(path, simplify_cells=True)) if size <= MAX_ARRAY_BYTES else {}
    arrays = {name: np.asarray(v) for name, v in found.items() if isinstance(v, np.ndarray | float | int)}
    return size, {name: a.squeeze() for name, a in arrays.items() if a.dtype.kind in "fiubc"}


def from_matrix(path: PathLike, array: np.ndarray) -> Table:
    """One row a point, without names."""
    if array.ndim != 2 or not array.size:
        raise ValueError(
            f"{path} holds an array of shape {array.shape}, which is neither a table nor a state of this scheme. "
            "Save the positions too, as in np.savez(x=..., u=...)."
        )
    return Table(path, None, _real(path, "the array", array))


def from_arrays(path: PathLike, arrays: dict[str, np.ndarray], columns: Columns | None, ordered: bool) -> Table:
    """Arrays of one shape, or vectors of coordinates with fields along them.

    If `ordered`, a field whose shape fits in several ways has the axes (t, x, y, z).
    """
    meanings = dict(columns) if isinstance(columns, Mapping) else {}
    arrays = {name: array for name, array in arrays.items() if meanings.get(name) != ""}
    axes = coordinates_among(list(arrays), meanings)
    # A matrix z over vectors x and y is no third coordinate.
    if {"x", "z"} <= set(axes) and arrays[axes["z"]].squeeze().ndim > arrays[axes["x"]].squeeze().ndim:
        del axes["z"]
    arrays = {n: a for n, a in arrays.items() if n in axes.values() or (a.size > 1 and a.dtype.kind not in "US")}
    if len(arrays) == 1 and not axes:
        return from_matrix(path, *arrays.values())
    if not axes or not all(a.size for a in arrays.values()):
        raise ValueError(f'{path} needs an array x; it has {list(arrays)}. Say which it is: columns={{"name": "x"}}.')
    if len({a.shape for a in arrays.values() if a.size > 1}) == 1:
        return stacked(path, dict(zip(arrays, np.broadcast_arrays(*arrays.values()), strict=True)))
    if any(arrays[name].squeeze().ndim > 1 for name in axes.values()):
        # Positions from meshgrid, and perhaps several times.
        grid = arrays[axes.get("x", next(iter(axes.values())))].shape
        count = arrays[axes["t"]].size if "t" in axes else 1
        fitting = {n: a for n, a in arrays.items() if a.shape in (grid, (count, *grid))}
        fitting |= {axes["t"]: arrays[axes["t"]].reshape(-1, *[1] * len(grid))} if "t" in axes else {}
        return stacked(path, dict(zip(fitting, np.broadcast_arrays(*fitting.values()), strict=True)))
    sizes = {axis: arrays[name].size for axis, name in axes.items()}
    check_unpacked(path, 8.0 * np.prod(list(sizes.values()), dtype=float))
    grids = np.meshgrid(*(arrays[name].ravel() for name in axes.values()), indexing="ij")
    fields = {}
    for name in (name for name in arrays if name not in axes.values()):
        try:
            fields[name] = _real(path, name, _aligned(path, name, arrays[name], sizes, meanings.get(name, ""), ordered))
        except ValueError as misfit:
            # A saved workspace holds other arrays too. One that does not fit the grid matters if it may be a field.
            is_alone = len(arrays) == len(axes) + 1
            if is_alone or name in meanings or name in known_among([*arrays]) or arrays[name].size == grids[0].size:
                raise ValueError(f'{misfit} If it is no field, say columns={{"{name}": ""}}.') from None
    return stacked(path, dict(zip(axes.values(), grids, strict=True)) | fields)


def _aligned(path: PathLike, name: str, array: np.ndarray, sizes: dict[str, int], meaning: str, ordered: bool) -> Any:
    """A field with its axes in the order of `sizes`."""
    array = array.squeeze()
    long = [axis for axis, n in sizes.items() if n > 1]
    orders = [order for order in itertools.permutations(long) if tuple(sizes[a] for a in order) == array.shape]
    if given := re.findall(r"\w+", meaning)[1:]:
        orders = [order for order in orders if list(order) == [a for a in given if a in long]]
    if not orders:
        raise ValueError(f"{path}: {name} has shape {array.shape}, but the coordinates have the sizes {sizes}.")
    if len(orders) > 1 and not (ordered and list(orders[0]) == long):
        raise ValueError(
            f"{path}: the order of {name}'s axes is ambiguous, as some have the same length. Give it, as in "
            f'columns={{"{name}": "{name}({", ".join(orders[-1])})"}}.'
        )
    return array.transpose([orders[0].index(axis) for axis in long]).reshape(tuple(sizes.values()))


def _real(path: PathLike, name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{path}: {name} holds {array.dtype}, not real numbers.")
    with np.errstate(invalid="ignore"):
        return array.astype(float)


def stacked(path: PathLike, columns: Options) -> Table:
    """Arrays of one shape, each as a column."""
    values = np.stack([_real(path, name, array).ravel() for name, array in columns.items()], axis=1)
    return Table(path, list(columns), values, lambda column: declared_unit(list(columns)[column]))
