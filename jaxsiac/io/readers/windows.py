"""Reading the part of a map that a mesh needs, in bounded memory."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...mesh.mesh import AXES, Mesh, covers
from ...support.annotations import Vector
from ...support.memory import host_memory
from ...support.storage import PathLike
from .binary import MAX_ARRAY_BYTES
from .grid import Grid, cell_edges
from .gridding import covering

# A window with more cells is averaged, if the mesh is much coarser than the map.
MAX_PLAIN_CELLS = 16_000_000
MAX_WINDOW_CELLS = 1e10
# The cells that are read at a time. Averaging leaves about as many, or what the mesh can resolve if that is more.
STRIP_CELLS = 4_000_000
_CELLS_AN_ELEMENT = 16
# Converting and filling keep about this many copies of a window alive.
_COPIES = 5


class Window(NamedTuple):
    """The values around a mesh, with NaN where there are none."""

    x: list[Vector]
    values: Float[np.ndarray, "*grid"]
    # The points that stand for a void inside the mesh.
    voids: Bool[np.ndarray, "*grid"]
    # How many of the file's own cells inside the mesh are void, and the position of one of them.
    void_count: int
    void_position: list[float]
    # How many of the file's cells were averaged along each axis.
    block: list[int]


def read_window(path: PathLike, grid: Grid, mesh: Mesh | None) -> Window:
    """The values under the mesh and in the margin that interpolation needs; without a mesh, all of them."""
    parts = [slice(0, len(axis)) for axis in grid.x]
    block = [1] * len(parts)
    inside = [np.ones(len(axis), bool) for axis in grid.x]
    if mesh is not None:
        _check_cover(path, grid, mesh)
        inside = [_overlapping(axis, *bounds) for axis, bounds in zip(grid.x, mesh.bounds, strict=True)]
    if mesh is not None and grid.explain is None:
        block = _block(path, grid, mesh)
        parts = [_span(axis, *bounds, size) for axis, bounds, size in zip(grid.x, mesh.bounds, block, strict=True)]
    fine = [axis[part] for axis, part in zip(grid.x, parts, strict=True)]
    inside = [mask[part] for mask, part in zip(inside, parts, strict=True)]
    x = [_block_sums(axis, [n]) / _block_sums(np.ones(len(axis)), [n]) for axis, n in zip(fine, block, strict=True)]
    shape = tuple(map(len, x))
    _check_memory(path, shape, mesh)

    values = np.empty(shape)
    voids = np.zeros(shape, bool)
    count = 0
    position: list[float] = []
    for target in _tiles(shape, block):
        own = [slice(t.start * n, min(t.stop * n, len(axis))) for t, n, axis in zip(target, block, fine, strict=True)]
        tile = grid.read([slice(p.start + s.start, p.start + s.stop) for p, s in zip(parts, own, strict=True)])
        missing = np.isnan(tile)
        values[target] = tile if max(block) == 1 else _block_means(tile, missing, block)
        missing &= functools.reduce(np.logical_and.outer, [mask[s] for mask, s in zip(inside, own, strict=True)])
        if missing.any():
            index = np.unravel_index(missing.argmax(), missing.shape)
            position = [float(axis[s][i]) for axis, s, i in zip(fine, own, index, strict=True)]
            count += int(missing.sum())
            voids[target] = _block_sums(missing, block) > 0
    if count == math.prod(int(mask.sum()) for mask in inside):
        raise ValueError(
            f"{path}: all {count} values inside the mesh are missing. Move the mesh to where the file has data, or "
            "correct its no-data value."
        )
    return Window(x, values, voids, count, position, block)


def _tiles(shape: tuple[int, ...], block: list[int]) -> Iterator[tuple[slice, ...]]:
    """The blocks that are read at a time: whole rows if they fit, and north first, as most files are stored."""
    width = min(shape[0], max(1, STRIP_CELLS // math.prod(block)))
    sizes = [width, max(1, STRIP_CELLS // math.prod([width, *block])), *shape[2:]]
    slices = [[slice(i, i + size) for i in range(0, count, size)] for count, size in zip(shape, sizes, strict=False)]
    return (tile[::-1] for tile in itertools.product(*(axis[::-1] for axis in slices[::-1])))


def _check_cover(path: PathLike, grid: Grid, mesh: Mesh) -> None:
    def described(bounds: list[tuple[float, float]]) -> str:
        return " and ".join(f"{n} = {low:.15g} to {high:.15g}" for n, (low, high) in zip(AXES, bounds, strict=False))

    if len(grid.x) != mesh.dim:
        raise ValueError(
            f"{path} is a {len(grid.x)}D map, but the mesh is {mesh.dim}D. Give a mesh with {len(grid.x)} axes, or a "
            "table of positions and values along the mesh."
        )
    if not all(covers(axis, *bounds) for axis, bounds in zip(grid.x, mesh.bounds, strict=True)):
        raise ValueError(
            f"{path} spans {described(grid.extent)}, which does not cover the mesh, {described(list(mesh.bounds))}. "
            "Give the mesh bounds within the file's, in the same coordinates, or use a larger map."
        )
    for axis, (x, bounds) in enumerate(zip(grid.x, mesh.bounds, strict=True)):
        # This refuses a wide gap between positions.
        covering(axis, x, np.empty(0), bounds, False, lambda _: str(path))


def _check_memory(path: PathLike, shape: tuple[int, ...], mesh: Mesh | None) -> None:
    size = 8.0 * math.prod(shape)
    if size > (limit := min(MAX_ARRAY_BYTES, host_memory() / _COPIES)):
        remedy = "Give a mesh, so that only the part under it is read" if mesh is None else "Use a smaller mesh"
        raise ValueError(
            f"{path}: {' × '.join(map(str, shape))} values take {size / 1e9:,.1f} GB of memory, past the limit of "
            f"{limit / 1e9:,.1f} GB. {remedy}, or coarsen the file, as with gdalwarp -tr 10 10 -r average."
        )


def _overlapping(x: Vector, low: float, high: float) -> Bool[np.ndarray, " positions"]:
    """Which cells reach into an interval by more than the rounding of printed bounds."""
    edges = cell_edges(x)
    slack = 0.01 * np.minimum(np.diff(edges), high - low)
    return (edges[1:] > low + slack) & (edges[:-1] < high - slack)


def _span(x: Vector, low: float, high: float, block: int = 1) -> slice:
    """The positions within an interval, and one block of them beyond each end."""
    start = int(np.searchsorted(x, low, "right")) - block
    stop = int(np.searchsorted(x, high, "left")) + block
    start = min(max(start, 0), len(x) - 2)
    return slice(start, max(min(stop, len(x)), start + 2))


def _block(path: PathLike, grid: Grid, mesh: Mesh) -> list[int]:
    """How many cells to average along each axis."""
    spans = [axis[_span(axis, *bounds)] for axis, bounds in zip(grid.x, mesh.bounds, strict=True)]
    if (cells := math.prod(map(len, spans))) <= MAX_PLAIN_CELLS:
        return [1] * mesh.dim
    if cells > MAX_WINDOW_CELLS:
        raise ValueError(
            f"{path} has {cells:.3g} cells under the mesh, past the limit of {MAX_WINDOW_CELLS:g}. Use a smaller mesh, "
            "or coarsen the file, as with gdalwarp -tr 10 10 -r average."
        )
    enough = math.ceil((cells / STRIP_CELLS) ** (1 / mesh.dim))
    block = []
    for x, edges in zip(spans, mesh.edges, strict=True):
        spacing = np.diff(x)
        is_even = np.ptp(spacing) < 0.01 * spacing.min()
        allowed = math.ceil(np.diff(edges).min() / spacing.max() / _CELLS_AN_ELEMENT - 1e-6)
        block.append(max(1, min(enough, allowed)) if is_even else 1)
    return block


def _block_sums(values: np.ndarray, block: list[int]) -> np.ndarray:
    """Sums over blocks. The last block along an axis may be smaller."""
    for axis, size in enumerate(block):
        if size > 1:
            values = np.add.reduceat(values, np.arange(0, values.shape[axis], size), axis, float)
    return values


def _block_means(
    values: Float[np.ndarray, "*fine"], missing: Bool[np.ndarray, "*fine"], block: list[int]
) -> Float[np.ndarray, "*coarse"]:
    """The mean of each block's valid values, or NaN if it has none."""
    with np.errstate(invalid="ignore"):
        return _block_sums(np.where(missing, 0, values), block) / _block_sums(~missing, block)
