"""A mesh whose cells lie on a terrain's pixels, and the maps that fill it."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ..mesh.mesh import Mesh, covers
from ..support.annotations import Vector
from .beds import Bed, Raster

# What a boundary is, from the best one to pad behind to the worst. A periodic one cannot move.
SideKind = Literal["wall", "inlet", "outlet", "periodic"]
_PREFERRED = ("wall", "inlet", "outlet", "periodic")
# Positions count as equal within this share of a pixel, as files round them.
_SLACK = 0.01


class Padding(NamedTuple):
    """A mesh of whole elements, which may reach beyond the terrain on one side of each axis."""

    mesh: Mesh
    # The part of the mesh that the maps must cover.
    terrain: Mesh
    # For each axis, whether what is added is solid, so that a wall stays where it was.
    is_solid: tuple[bool, ...]

    def padded(self, table: Any) -> Any:
        """A `Bed` or a `Raster` of the terrain, continued to the mesh's edges. Anything else stays as it is."""
        if not isinstance(table, Bed | Raster) or len(table.x) != self.mesh.dim:
            return table
        for axis, (inner, outer) in enumerate(zip(self.terrain.bounds, self.mesh.bounds, strict=True)):
            if inner != outer and isinstance(table, Bed):
                table = _continued(table, axis, inner, outer, self.is_solid[axis])
            elif inner != outer and isinstance(table, Raster) and not covers(np.array(table.x[axis]), *outer):
                positions, widths = _extended(table.x, axis, np.array(table.x[axis]), outer)
                table = Raster(positions, np.pad(table.values, widths, "edge"))
        return table


def on_pixels(
    box: Sequence[Sequence[float]],
    cell_size: Sequence[float],
    cells: int,
    pixels: Sequence[Vector],
    sides: Sequence[Sequence[SideKind]],
) -> Padding:
    """The mesh of a box whose cells are as near to a size as whole elements allow.

    Along an axis where that size is a whole number of pixels, it is moved out to their edges, and padded.

    Args:
        box: (low, high) for each axis.
        cell_size: the size of a cell, or that along each axis.
        cells: the number of cells along an element.
        pixels: the positions of the pixels' centres along each axis, or nothing.
        sides: the kinds of the two boundaries of each axis.
    """
    if len(cell_size) not in (1, len(box)) or min(cell_size) <= 0:
        raise ValueError(f"cell_size must be a positive length, or one for each of {len(box)} axes.")
    sizes = np.broadcast_to(cell_size, len(box))
    lengths = np.ptp(Mesh(box, [1] * len(box)).bounds, axis=1)
    mesh = Mesh(box, [max(round(n), 1) for n in lengths / (cells * sizes)])
    terrain = list(mesh.bounds)
    bounds = list(mesh.bounds)
    elements = list(mesh.elements)
    is_solid = [False] * mesh.dim
    for axis, (x, size, kinds) in enumerate(zip(pixels, sizes, sides, strict=False)):
        pixel = np.ptp(x) / (len(x) - 1)
        multiple = round(size / pixel)
        is_even = np.abs(x - np.linspace(x[0], x[-1], len(x))).max() < _SLACK * pixel
        if not is_even or abs(size / pixel - multiple) > 1e-3 * multiple or "periodic" in kinds:
            continue
        origin = x[0] - pixel / 2
        low, high = ((end - origin) / pixel for end in mesh.bounds[axis])
        first = math.floor(low + _SLACK)
        last = max(math.ceil(high - _SLACK), first + 1)
        elements[axis] = math.ceil((last - first) / (multiple * cells))
        spare = elements[axis] * multiple * cells - (last - first)
        end = min((1, 0), key=lambda end: _PREFERRED.index(kinds[end]))
        is_solid[axis] = kinds[end] == "wall"
        # Fifteen digits drop the rounding of the way from the edges to the centres and back.
        edges = [
            float(f"{origin + pixel * n:.15g}") for n in (first, last, first - spare * (1 - end), last + spare * end)
        ]
        terrain[axis] = (edges[0], edges[1])
        bounds[axis] = (edges[2], edges[3])
    return Padding(Mesh(bounds, elements), Mesh(terrain, elements), tuple(is_solid))


def _continued(bed: Bed, axis: int, inner: Sequence[float], outer: Sequence[float], is_solid: bool) -> Bed:
    """The bed within the inner bounds, and more pixels out to the outer ones."""
    x = np.array(bed.x[axis])
    kept = np.flatnonzero((x > inner[0]) & (x < inner[1]))
    positions, widths = _extended(bed.x, axis, x[kept], outer)
    # Mirrored through its edge, the ground keeps its slope towards an open boundary.
    mirrored: Any = {"mode": "edge"} if is_solid else {"mode": "reflect", "reflect_type": "odd"}
    heights = np.pad(np.take(bed.heights, kept, axis), widths, **mirrored)
    solid = np.take(np.zeros(bed.heights.shape, bool) if bed.solid is None else bed.solid, kept, axis)
    solid = np.pad(solid, widths, constant_values=True) if is_solid else np.pad(solid, widths, "edge")
    return Bed(positions, heights, bed.crs, solid if solid.any() else None)


def _extended(grid: Sequence[Any], axis: int, x: Vector, bounds: Sequence[float]) -> tuple[list[Any], list[list[int]]]:
    """The grid with `x` along this axis, continued to the bounds; and the counts of positions added at each end."""
    step = np.median(np.diff(grid[axis]))
    counts = [max(0, math.ceil(gap / step - 0.5 - _SLACK)) for gap in (x[0] - bounds[0], bounds[1] - x[-1])]
    longer = np.r_[x[0] - step * np.arange(counts[0], 0, -1), x, x[-1] + step * np.arange(1, counts[1] + 1)]
    axes = range(len(grid))
    return [longer if a == axis else grid[a] for a in axes], [counts if a == axis else [0, 0] for a in axes]
