"""From rows of points to values on a grid that covers the mesh."""

import math
from collections.abc import Callable

import numpy as np

from ...mesh.mesh import AXES, covers
from ...support.annotations import Matrix, Vector

# The file and the line of a row.
Where = Callable[[int], str]


def gridded(
    axes: dict[str, Vector], values: Matrix, where: Where, absent: float | None = None
) -> tuple[list[Vector], np.ndarray]:
    """The grid along t, x, ..., and the values on it with the fields last. Points without a row get `absent`."""
    jumps = np.empty(0)
    if len(axes) == 2:
        axes, jumps = _with_jumps(axes, values, where)
    tolerances = [0.0] + [1e-5 * (len(axes) > 2)] * (len(axes) - 1)
    grid, index = map(list, zip(*map(_distinct, axes.values(), tolerances), strict=True))
    shape = tuple(map(len, grid))
    if math.prod(shape) > 4 * len(values) + shape[0] * len(jumps) or min(shape[1:]) < 2:
        raise ValueError(f"{where(0)}: the points must form a grid, the same at every time, with two or more an axis.")
    flat = np.asarray(np.ravel_multi_index(index, shape))
    row_of = np.full(math.prod(shape), -1)
    row_of[flat[::-1]] = np.arange(len(flat))[::-1]
    if (wrong := np.flatnonzero((values[row_of[flat]] != values).any(1))).size:
        row = int(wrong[0])
        raise ValueError(
            f"{where(row)}: this point has other values at {where(row_of[flat[row]]).rpartition(', ')[2]}, "
            "which is ambiguous. Add a column t for several times. A jump in 1D is two neighbouring rows at one x."
        )
    us = values[row_of].reshape(*shape, -1)
    holes = (row_of < 0).reshape(shape)
    if len(jumps):
        # The other times need no rows at this one's jumps.
        for u, missing in zip(us, holes, strict=True):
            u[missing] = np.stack([np.interp(grid[1][missing], grid[1][~missing], v) for v in u[~missing].T], axis=1)
        holes &= ~np.isin(grid[1], jumps)
    if absent is not None:
        us[holes] = absent
    elif holes.any():
        hole = int(np.argmax(holes))
        point = ", ".join(f"{n} = {g[i]:g}" for n, g, i in zip(axes, grid, np.unravel_index(hole, shape), strict=True))
        raise ValueError(f"{where(row_of[max(hole - 1, 0)])}: near here, the grid has no value at {point}. Add one.")
    return grid, us


def covering(
    axis: int, x: Vector, us: np.ndarray, bounds: tuple[float, float], periodic: bool, where: Callable[[float], str]
) -> tuple[Vector, np.ndarray]:
    """The grid along one axis and the values, closed if they are periodic; or an error if they leave a gap."""
    low, high = bounds
    name = AXES[axis]
    spacing = np.diff(x)
    if not covers(x, low, high):
        # Periodic data usually leave out the last point, which would repeat the first.
        if periodic and 0 < x[0] + (high - low) - x[-1] < 1.5 * max(spacing[0], spacing[-1]):
            wrapped = np.r_[x[-1] - (high - low), x, x[0] + (high - low)]
            if covers(wrapped, low, high):
                x, us = wrapped, us.take(np.r_[-1, : len(x), 0], 1 + axis)
        if not covers(x, low, high):
            raise ValueError(
                f"{where(x[-1] if covers(x, low, low) else x[0])}: the data reach from {name} = {x[0]:g} to {x[-1]:g}, "
                f"which does not cover the domain, {low:g} to {high:g}. Extend the data, or change the mesh's bounds."
            )
    plain = x[np.r_[np.diff(x) > 4 * np.spacing(np.abs(x).max()), True]]
    if len(spacing := np.diff(plain)) >= 8:
        usual = np.maximum(np.median(spacing), np.maximum(np.r_[0, spacing[:-1]], np.r_[spacing[1:], 0]))
        for i in np.flatnonzero((spacing > 5 * usual) & (plain[1:] > low) & (plain[:-1] < high)):
            raise ValueError(
                f"{where(plain[i + 1])}: the data have a gap from {name} = {plain[i]:g} to {plain[i + 1]:g}. "
                "Add points there."
            )
    return x, us


def _distinct(x: Vector, tolerance: float) -> tuple[Vector, np.ndarray]:
    """The values in order, and each entry's place. Those closer than this share of the widest gap are one."""
    order = slice(None) if (x[1:] >= x[:-1]).all() else np.argsort(x)
    rising = x[order]
    gaps = np.diff(rising)
    is_new = np.r_[True, gaps > tolerance * gaps.max(initial=0)]
    index = np.empty(len(x), np.intp)
    index[order] = np.cumsum(is_new) - 1
    return rising[is_new], index


def _with_jumps(axes: dict[str, Vector], values: Matrix, where: Where) -> tuple[dict[str, Vector], Vector]:
    """Moves the low side of each jump down by one rounding, and gives the positions on both sides."""
    t, x = axes.values()
    same_time = t[1:] == t[:-1]
    steps = np.diff(x)
    first = np.flatnonzero(same_time & (steps == 0))
    first = first[(values[first] != values[first + 1]).any(1)]
    if not len(first):
        return axes, np.empty(0)
    rising, falling = (np.all(sign * steps[same_time] >= 0) for sign in (1, -1))
    if rising == falling or np.any(np.diff(first) == 1):
        raise ValueError(
            f"{where(first[0] + 1)}: the values at this x are ambiguous. A jump is two rows at one x, in a table "
            "that is sorted by x."
        )
    moved = x.copy()
    low_side = first + int(falling)
    moved[low_side] -= np.spacing(np.maximum(np.abs(x[low_side]), 1e-3 * np.ptp(x)))
    return {"t": t, "x": moved}, np.r_[x[low_side], moved[low_side]]
