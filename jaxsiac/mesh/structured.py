"""A mapping through the points of a structured grid."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..support.annotations import Numeric
from ..support.arguments import whole_number
from .mapping import namespace_of
from .mesh import Mesh

# A grid line has a corner where it turns by more than this, and by several times as much as at both points beside it.
_CORNER = math.radians(2)
_CORNER_RATIO = 4.0
_SHARP = math.radians(50)
# Two points are one within this share of the spacing along the boundary.
_SAME = 1e-4


class GridMapping(eqx.Module):
    """From the indices of a grid's points, which count from 0, to their positions; and cubic between them.

    Attributes:
        points: of shape (dimensions, *counts).
        corners: for each axis, the indices at which the lines along it need not be smooth.
    """

    points: Float[Array, "dim *counts"]
    corners: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __call__(self, *xi: Any) -> Any:
        points = namespace_of(self.points).asarray(self.points, float)
        xi = np.broadcast_arrays(*xi)
        dim = len(xi)
        cells = [np.clip(np.floor(x.ravel()).astype(int), 0, n - 2) for x, n in zip(xi, points.shape[1:], strict=True)]
        window = []
        for axis, (cell, count) in enumerate(zip(cells, points.shape[1:], strict=True)):
            shape = [4 if a == axis else 1 for a in range(dim)]
            window.append(np.clip(cell + np.arange(-1, 3)[:, None], 0, count - 1).reshape(*shape, -1))
        values = points[:, *window]
        for x, cell, count, corners in zip(xi, cells, points.shape[1:], self.corners, strict=True):
            is_end = [np.isin(cell + end, [0, count - 1, *corners]) for end in (0, 1)]
            values = _cubic([values[:, i] for i in range(4)], x.ravel() - cell, is_end)
        return values.reshape(dim, *xi[0].shape)


def grid_mesh(points: Numeric, coarsen: int = 1) -> Mesh:
    """The mesh through a grid of shape (dimensions, *counts), with this many of its cells to an element an axis."""
    grid: Any = np.asarray(points, float)
    if grid.ndim not in (3, 4) or len(grid) != grid.ndim - 1 or min(grid.shape[1:]) < 2:
        raise ValueError(f"A grid must have the shape (2, ni, nj) or (3, ni, nj, nk); got {grid.shape}.")
    coarsen = whole_number("coarsen", coarsen)
    cells = [count - 1 for count in grid.shape[1:]]
    cut = _wake_cut(grid)
    corners = [_corners(grid, axis) for axis in range(len(grid))]
    corners[0] = sorted({*corners[0], *([cut, cells[0] - cut] if cut else [])})
    fixed = [*cells, *(index for axis in corners for index in axis)]
    if any(index % coarsen for index in fixed):
        allowed = [n for n in range(1, math.gcd(*fixed) + 1) if math.gcd(*fixed) % n == 0]
        raise ValueError(
            f"coarsen = {coarsen} does not divide the grid's {' × '.join(map(str, cells))} cells, or would put one of "
            f"its corners inside an element. Choose from {allowed}."
        )
    mapping = GridMapping(grid, tuple(map(tuple, corners)))
    return Mesh([(0, n) for n in cells], [n // coarsen for n in cells], mapping, wake_cut=cut // coarsen)


def with_cut_at_bottom(grid: np.ndarray) -> np.ndarray:
    """The grid, turned if need be so that a wake cut lies along its first axis, at the low end of its second."""
    for axes in itertools.permutations(range(1, grid.ndim)):
        for step in (1, -1):
            turned = grid.transpose(0, *axes)[:, :, ::step]
            if min(grid.shape[1:]) > 1 and _wake_cut(turned):
                return turned
    return grid


def _cubic(values: Sequence[Any], share: np.ndarray, is_end: Sequence[np.ndarray]) -> Any:
    """Hermite's cubic between the middle two of four points. At an end it is the parabola with the other slope."""
    xp = namespace_of(values)
    first, start, stop, last = values

    def spread(x: np.ndarray) -> np.ndarray:
        return x.reshape(*[1] * (start.ndim - 1), -1)

    chord = stop - start
    low, high = (_tangent(chord, other) for other in (start - first, last - stop))
    at_low, at_high = map(spread, is_end)
    low, high = (
        xp.where(at_low, xp.where(at_high, chord, 2 * chord - high), low),
        xp.where(at_high, xp.where(at_low, chord, 2 * chord - low), high),
    )
    s = spread(share)
    return (1 - s) * start + s * stop + s * (1 - s) * ((1 - s) * (low - chord) - s * (high - chord))


def _tangent(a: Any, b: Any) -> Any:
    """That of the circle through three points, with the harmonic mean of the two spacings, which never overshoots."""
    xp = namespace_of(a)
    squares = [(x * x).sum(0, keepdims=True) for x in (a, b)]
    is_apart = (squares[0] > 0) & (squares[1] > 0)
    length_a, length_b = (xp.sqrt(xp.where(is_apart, square, 1.0)) for square in squares)
    tangent = 2 * (a * length_b**2 + b * length_a**2) / (length_a + length_b) ** 2
    return xp.where(is_apart, tangent, a)


def _corners(grid: np.ndarray, axis: int) -> list[int]:
    """The indices at which a line along the axis, on a boundary, has a corner."""
    steps = np.diff(np.moveaxis(grid, 1 + axis, -1))
    steps = np.concatenate(
        [steps.take([0, -1], a).reshape(len(grid), -1, steps.shape[-1]) for a in range(1, len(grid))], 1
    )
    unit = steps / np.maximum(np.linalg.norm(steps, axis=0), 1e-300)
    turn = 2 * np.arcsin(np.minimum(np.linalg.norm(np.diff(unit), axis=0) / 2, 1))
    beside = np.pad(turn, ((0, 0), (1, 1)))
    is_corner = (turn > _SHARP) | (
        turn > np.maximum(_CORNER_RATIO * np.maximum(beside[:, :-2], beside[:, 2:]), _CORNER)
    )
    return (1 + np.flatnonzero(is_corner.any(0))).tolist()


def _wake_cut(grid: np.ndarray) -> int:
    """The number of cells at each end of the bottom boundary that lie against each other, as in a C-grid."""
    bottom = grid[:, :, 0].reshape(len(grid), grid.shape[1], -1)
    gap = np.linalg.norm(bottom - bottom[:, ::-1], axis=0).max(1)[:-1]
    spacing = np.linalg.norm(np.diff(bottom, axis=1), axis=0).min(1)
    is_joined = (gap <= _SAME * spacing)[: len(gap) // 2]
    return max(int(np.argmin(np.r_[is_joined, False])) - 1, 0)
