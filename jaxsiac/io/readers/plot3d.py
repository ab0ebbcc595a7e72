"""Structured grids from Plot3D files, formatted or binary."""

import itertools
import math
import re
from collections.abc import Iterator

import numpy as np

from ...mesh.mesh import Mesh
from ...mesh.structured import grid_mesh, with_cut_at_bottom
from ...support.storage import PathLike
from .text import check_size, read_bytes, read_text

MAX_GRID_BYTES = 1e9
# A first number above this is a count of points, and no count of blocks.
_MOST_BLOCKS = 100_000


def read_grid(path: PathLike, coarsen: int = 1) -> Mesh:
    """Read a curvilinear `Mesh` from a single-block Plot3D file, in 2D or 3D.

    Use it for a body-fitted grid from another mesh generator. A 3D file with one plane counts as 2D.

    The boundaries `left` and `right` are the first and the last i, `bottom` and `top` those of j, and `back` and
    `front` those of k. The wake cut of a C-grid is found and joined, and the grid is turned if need be so that
    `bottom` is the wall, and `top` the far field. Between the points the grid lines are cubic, so a wall is smooth
    except at its corners.

    Args:
        path: the file: text, or binary with or without Fortran's record marks, in either precision and byte order.
        coarsen: how many of the file's cells make one element along each axis. A grid for finite volumes has as many
            degrees of freedom as before with `coarsen = degree + 1`.

    Returns:
        The `Mesh`, whose own coordinates are the indices of the points.

    Raises:
        ValueError: if the file is cut short, has several blocks or blanked points, or its grid folds.
        FileNotFoundError: if there is no such file.
    """
    check_size(path, MAX_GRID_BYTES)
    # A binary file begins with a small integer.
    start = read_bytes(path, 8)
    is_binary = len(start) == 8 and min(int.from_bytes(start[:4], order) for order in ("little", "big")) < 2**16
    counts, values = _binary(path) if is_binary else _formatted(path)
    if not np.isfinite(values).all():
        raise ValueError(f"{path} holds a coordinate that is not finite. Correct it.")
    size = math.prod(counts)
    # A negative flag marks a join.
    if (values[len(counts) * size :] == 0).any():
        raise ValueError(f"{path} has blanked points, as an overset grid does. Use a grid without holes.")
    grid = values[: len(counts) * size].reshape(len(counts), *counts[::-1])
    try:
        return grid_mesh(with_cut_at_bottom(_without_flat_axes(grid.transpose(0, *range(len(counts), 0, -1)))), coarsen)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _without_flat_axes(grid: np.ndarray) -> np.ndarray:
    """A single plane of a 3D file, in the two coordinates that vary on it."""
    if len(grid) == 2 or 1 not in grid.shape[1:]:
        return grid
    plane = grid.squeeze(1 + grid.shape[1:].index(1))
    extents = np.ptp(plane.reshape(3, -1), axis=1)
    if extents.min() > 1e-6 * extents.max():
        raise ValueError("It holds one surface, which is not flat. Give a plane or a volume.")
    return np.delete(plane, extents.argmin(), 0)


def _headers(numbers: np.ndarray) -> Iterator[tuple[int, list[list[int]]]]:
    """Each way to read the first numbers as a header: its length, and the counts of points of each block."""
    for has_blocks, dim in itertools.product((True, False), (3, 2)):
        blocks = numbers[0] if has_blocks else 1
        if 1 <= blocks <= _MOST_BLOCKS and blocks % 1 == 0:
            length = has_blocks + dim * int(blocks)
            counts = numbers[has_blocks:length]
            if len(numbers) >= length and np.all((counts >= 1) & (counts < 2**31) & (counts % 1 == 0)):
                yield length, counts.astype(int).reshape(-1, dim).tolist()


def _formatted(path: PathLike) -> tuple[list[int], np.ndarray]:
    text = re.sub(r"#.*", "", read_text(path, MAX_GRID_BYTES)).lower().replace(",", " ").replace("d", "e")
    # Fortran writes a repeated value as 3*0.5, and leaves no space before a sign that fills its field.
    repeated = re.compile(r"(?<!\S)(\d{1,9})\*(\S+)")
    if sum(int(count) * (len(value) + 1) for count, value in repeated.findall(text)) > MAX_GRID_BYTES / 10:
        raise ValueError(f"{path} repeats its values past the limit of 100 MB. Write it in binary.")
    text = repeated.sub(lambda match: f"{match[2]} " * int(match[1]), text)
    words = re.sub(r"(?<=\d)-(?=\d*\.)", " -", text).split()
    try:
        numbers = np.array(words, float)
    except ValueError as error:
        raise ValueError(f"{path} is no Plot3D grid, which holds numbers alone: {error}. Check the file.") from None
    whole = next((i for i, word in enumerate(words) if not word.isdigit()), len(words))
    headers = list(_headers(numbers[:whole])) if whole else []
    for length, blocks in headers:
        size = sum(map(math.prod, blocks))
        if len(numbers) - length in (len(blocks[0]) * size, (len(blocks[0]) + 1) * size):
            return _only_block(path, blocks), numbers[length:]
    if not headers:
        raise ValueError(f"{path} is no Plot3D grid, which begins with its numbers of points. Check the file.")
    length, blocks = max(headers, key=lambda header: header[0])
    counts = _only_block(path, blocks)
    needed = len(counts) * math.prod(counts)
    found = len(numbers) - length
    raise ValueError(
        f"{path} {'is cut short' if found < needed else 'has numbers left over'}: {' × '.join(map(str, counts))} "
        f"points need {needed} coordinates, and it holds {found}. Fetch or write it again; a solution file is no grid."
    )


def _binary(path: PathLike) -> tuple[list[int], np.ndarray]:
    data = read_bytes(path, int(MAX_GRID_BYTES))
    order = "<" if 0 < int.from_bytes(data[:4], "little") < 2**16 else ">"
    data = _records(data, f"{order}u4") or _records(data, f"{order}u8") or data
    integers = np.frombuffer(data, f"{order}i4", min(len(data) // 4, 3 * _MOST_BLOCKS + 1))
    headers = list(_headers(integers))
    for (length, blocks), width, blanks in itertools.product(headers, (8, 4), (0, 1)):
        size = sum(map(math.prod, blocks))
        count = len(blocks[0]) * size
        if len(data) == 4 * length + width * count + 4 * blanks * size:
            values = np.frombuffer(data, f"{order}f{width}", count, 4 * length)
            flags = np.frombuffer(data, f"{order}i4", blanks * size, 4 * length + width * count)
            return _only_block(path, blocks), np.r_[values, flags].astype(float)
    raise ValueError(f"{path} is cut short, or is no Plot3D grid: its size does not fit its header. Write it again.")


def _records(data: bytes, dtype: str) -> bytes:
    """The contents of Fortran's records, each between two copies of its length in this type; or else nothing."""
    width = np.dtype(dtype).itemsize
    records = []
    start = 0
    while start + 2 * width <= len(data):
        stop = start + width + int(np.frombuffer(data, dtype, 1, start)[0])
        if data[stop : stop + width] != data[start : start + width]:
            return b""
        records.append(data[start + width : stop])
        start = stop + width
    return b"".join(records) if start == len(data) else b""


def _only_block(path: PathLike, blocks: list[list[int]]) -> list[int]:
    if len(blocks) > 1:
        raise ValueError(f"{path} holds {len(blocks)} blocks, and a mesh is one. Merge them, or save one by itself.")
    return blocks[0]
