"""A bed given by heights on a grid."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..mesh.mesh import AXES, axes_of, covers
from ..support.annotations import Pointwise
from ..support.arguments import is_traced
from ..support.arrays import divide, offset_from


class Bed(eqx.Module):
    """A bed for `ShallowWater`, from heights on a grid that are joined linearly. The heights are parameters.

    Args:
        x: one increasing array of positions in 1D, else a list with one an axis. It must cover the mesh.
        heights: the bed's height at each point, of shape (len(x),) or (len(x[0]), len(x[1])). Up is positive.

    Raises:
        ValueError: if the positions do not increase, the shapes differ, or a height is not finite.
    """

    x: tuple[tuple[float, ...], ...] = eqx.field(static=True, repr=False)
    heights: Float[Array, "*grid"]

    def __init__(self, x: ArrayLike | Sequence[Any], heights: ArrayLike | Sequence[Any]) -> None:
        axes = axes_of(x)
        for name, axis in zip(AXES, axes, strict=False):
            if axis.ndim != 1 or len(axis) < 2 or not (np.all(np.diff(axis) > 0) and np.isfinite(axis).all()):
                raise ValueError(f"A bed's {name} must be one increasing array of two or more positions.")
        values: Any = jnp.asarray(heights) if is_traced(heights) else np.asarray(heights, float)
        if values.shape != (grid := tuple(map(len, axes))):
            raise ValueError(f"A bed's heights have shape {values.shape}, but its positions need {grid}.")
        if not is_traced(values) and not np.isfinite(values).all():
            index = np.argwhere(~np.isfinite(values))[0].tolist()
            raise ValueError(f"A bed must be finite, but heights{index} is {values[*index]}. Fill the gap.")
        self.x = tuple(tuple(axis.tolist()) for axis in axes)
        self.heights = values

    def __call__(self, *x: ArrayLike) -> Pointwise:
        """The height at these points. Beyond the grid, the last one holds."""
        heights = jnp.asarray(self.heights)
        places = []
        shares = []
        offsets = [offset_from(axis[0], points, heights.dtype) for axis, points in zip(self.x, x, strict=True)]
        for axis, points in zip(self.x, jnp.broadcast_arrays(*offsets), strict=True):
            grid = offset_from(axis[0], np.array(axis), heights.dtype)
            places.append(i := jnp.clip(jnp.searchsorted(grid, points) - 1, 0, len(grid) - 2))
            shares.append(jnp.clip(divide(points - grid[i], grid[i + 1] - grid[i]), 0, 1))
        start = heights[*places]
        # Differences keep a flat bed exact.
        return start + sum(
            (heights[*(i + k for i, k in zip(places, corner, strict=True))] - start)
            * math.prod(s if k else 1 - s for s, k in zip(shares, corner, strict=True))
            for corner in itertools.product((0, 1), repeat=len(x))
            if any(corner)
        )

    def check(self, bounds: Sequence[Sequence[float]]) -> None:
        """Raise unless it covers a mesh with these bounds."""
        if len(self.x) != len(bounds):
            raise ValueError(f"The bed is {len(self.x)}D, but the mesh is {len(bounds)}D. Give positions an axis.")
        for name, axis, (low, high) in zip(AXES, self.x, bounds, strict=False):
            if not covers(np.array(axis), low, high):
                raise ValueError(
                    f"The bed reaches from {name} = {axis[0]:g} to {axis[-1]:g}, which does not cover the mesh, "
                    f"{low:g} to {high:g}. Extend the bed, or shrink the mesh."
                )
