"""Values on a grid of positions: a bed's heights, or a roughness or a rate that varies in space."""

import abc
import itertools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from ..mesh.mesh import AXES, axes_of, covers
from ..support.annotations import Pointwise, Vector
from ..support.arguments import is_traced
from ..support.arrays import divide, offset_from

Positions = tuple[tuple[float, ...], ...]


class AbstractRaster(eqx.Module):
    """A function of position that joins values on a grid linearly."""

    x: Positions = eqx.field(static=True, repr=False)

    @property
    @abc.abstractmethod
    def table(self) -> Float[Array, "*grid"]:
        """The values at the positions."""

    def __call__(self, *x: ArrayLike) -> Pointwise:
        """The value at these points. Beyond the grid, the last one holds."""
        xp: ModuleType = jnp if any(isinstance(a, jax.Array) for a in (self.table, *x)) else np
        table = xp.asarray(self.table, jax.dtypes.canonicalize_dtype(self.table.dtype))
        places, shares = self._located(x, table.dtype)
        start = table[*places]
        # Differences keep a constant exact.
        change = sum(
            (table[*(i + k for i, k in zip(places, corner, strict=True))] - start)
            * math.prod(s if k else 1 - s for s, k in zip(shares, corner, strict=True))
            for corner in itertools.product((0, 1), repeat=len(x))
            if any(corner)
        )
        return jnp.asarray(start + change)

    def means(self, edges: Sequence[Vector], dtype: DTypeLike) -> Float[Array, "*cells"]:
        """The means over the cells between these edges. A cell that is one of the grid's own takes its value."""
        xp: ModuleType = jnp if isinstance(self.table, jax.Array) else np
        values: Any = self.table
        for axis, (positions, ends) in enumerate(zip(self.x, edges, strict=True)):
            values = xp.moveaxis(_means_along(xp.moveaxis(values, axis, 0), np.array(positions), ends), 0, axis)
        return jnp.asarray(values, dtype)

    def check(self, bounds: Sequence[Sequence[float]], name: str = "bed") -> None:
        """Raise unless it covers a mesh with these bounds."""
        if len(self.x) != len(bounds):
            raise ValueError(f"The {name} is {len(self.x)}D, but the mesh is {len(bounds)}D. Give positions an axis.")
        for letter, axis, (low, high) in zip(AXES, self.x, bounds, strict=False):
            if not covers(np.array(axis), low, high):
                raise ValueError(
                    f"The {name} reaches from {letter} = {axis[0]:.10g} to {axis[-1]:.10g}, which does not cover the "
                    f"mesh, {low:.10g} to {high:.10g}. Extend the {name}, or shrink the mesh."
                )

    def _located(self, x: Sequence[ArrayLike], dtype: Any) -> tuple[list[Array], list[Array]]:
        """Along each axis, the position before each point, and how far the point is on the way to the next."""
        places: list[Any] = []
        shares: list[Any] = []
        if not any(isinstance(points, jax.Array) for points in x):
            # Known points need no compilation, and keep their digits.
            for axis, known in zip(self.x, np.broadcast_arrays(*map(np.asarray, x)), strict=True):
                positions = np.array(axis)
                places.append(before := np.clip(np.searchsorted(positions, known) - 1, 0, len(axis) - 2))
                shares.append(np.clip((known - positions[before]) / np.diff(positions)[before], 0, 1).astype(dtype))
            return places, shares
        offsets = [offset_from(axis[0], points, dtype) for axis, points in zip(self.x, x, strict=True)]
        for axis, points in zip(self.x, jnp.broadcast_arrays(*offsets), strict=True):
            grid = offset_from(axis[0], np.array(axis), dtype)
            places.append(i := jnp.clip(jnp.searchsorted(grid, points) - 1, 0, len(grid) - 2))
            shares.append(jnp.clip(divide(points - grid[i], grid[i + 1] - grid[i]), 0, 1))
        return places, shares


class Raster(AbstractRaster):
    """A map of Manning's n, rain or infiltration for `ShallowWater`, interpolated linearly from values on a grid.

    Use it for values in an array, or to fit such a map to data. For a file, use `read_raster`.

    Args:
        x: one increasing array of positions in 1D, else a list with one array for each axis. It must cover the mesh.
        values: the value at each point, of shape (len(x),) or (len(x[0]), len(x[1])). They are parameters.

    Raises:
        ValueError: if the positions do not increase, the shapes differ, or a value is not finite.
    """

    values: Float[Array, "*grid"]

    def __init__(self, x: ArrayLike | Sequence[Any], values: ArrayLike | Sequence[Any]) -> None:
        self.x, self.values = _checked(x, values, "raster", "values")

    @property
    def table(self) -> Float[Array, "*grid"]:
        """The values."""
        return self.values


class Bed(AbstractRaster):
    """Bathymetry or terrain for `ShallowWater`, interpolated linearly from elevations on a grid.

    Use it for heights in an array, or to fit a bed to data, since the heights are parameters. For a terrain file, use
    `read_bed`.

    Args:
        x: one increasing array of positions in 1D, else a list with one array for each axis. It must cover the mesh.
        heights: the bed's height at each point, of shape (len(x),) or (len(x[0]), len(x[1])). Up is positive.
        crs: the coordinate reference system, as WKT or as in "EPSG:26911". Maps of a flood are written in it.
        solid: true at the points whose surroundings are walled off: no water enters there, and no rain falls. It is
            shaped like `heights`, and needs `SubcellDG`.

    Raises:
        ValueError: if the positions do not increase, the shapes differ, or a height is not finite.
    """

    heights: Float[Array, "*grid"]
    crs: str | None = eqx.field(static=True, repr=False)
    solid: Bool[Array, "*grid"] | None

    def __init__(
        self,
        x: ArrayLike | Sequence[Any],
        heights: ArrayLike | Sequence[Any],
        crs: str | None = None,
        solid: ArrayLike | Sequence[Any] | None = None,
    ) -> None:
        self.x, self.heights = _checked(x, heights, "bed", "heights")
        mask: Any = solid if solid is None or is_traced(solid) else np.asarray(solid, bool)
        if mask is not None and mask.shape != self.heights.shape:
            raise ValueError(f"A bed's solid has shape {mask.shape}. Give it that of the heights.")
        self.crs = None if crs is None else str(crs)
        self.solid = mask

    @property
    def table(self) -> Float[Array, "*grid"]:
        """The heights."""
        return self.heights

    def is_solid(self, *x: ArrayLike) -> Bool[Array, "*points"]:
        """Whether the position that is nearest to each point is walled off."""
        places, shares = self._located(x, jnp.result_type(float))
        solid = jnp.zeros(self.heights.shape, bool) if self.solid is None else jnp.asarray(self.solid)
        return solid[*(i + (share > 0.5).astype(i.dtype) for i, share in zip(places, shares, strict=True))]


def _means_along(values: Any, positions: Vector, edges: Vector) -> Any:
    """The means of the linear interpolant along the first axis."""
    numbers = np.arange(len(positions))
    places = np.interp((edges[1:] + edges[:-1]) / 2, positions, numbers)
    own = int(np.round(places[0])) + np.arange(len(places))
    if np.abs(places - own).max() <= 1e-3:
        # Means would blur each pixel with its neighbours, and lower a dike by a quarter.
        return values[own]
    breaks = np.union1d(edges, positions[(positions > edges[0]) & (positions < edges[-1])])
    middles = (breaks[1:] + breaks[:-1]) / 2
    cells = np.clip(np.searchsorted(edges, middles) - 1, 0, len(edges) - 2)
    weights = np.diff(breaks) / np.diff(edges)[cells]
    places = np.interp(middles, positions, numbers)
    before = np.minimum(places.astype(int), len(positions) - 2)
    column = (-1, *[1] * (values.ndim - 1))
    # Differences from one value in each cell keep a constant exact.
    start = values[before[np.searchsorted(cells, np.arange(len(edges) - 1))]]
    shares = (places - before).astype(values.dtype).reshape(column)
    changes = (values[before] - start[cells]) + shares * (values[before + 1] - values[before])
    changes = changes * weights.astype(values.dtype).reshape(column)
    if isinstance(values, jax.Array):
        return start + jax.ops.segment_sum(changes, cells, len(edges) - 1, indices_are_sorted=True)
    return start + np.add.reduceat(changes, np.searchsorted(cells, np.arange(len(edges) - 1)))


def _checked(x: Any, table: Any, kind: str, name: str) -> tuple[Positions, Any]:
    axes = axes_of(x)
    for letter, axis in zip(AXES, axes, strict=False):
        if axis.ndim != 1 or len(axis) < 2 or not (np.all(np.diff(axis) > 0) and np.isfinite(axis).all()):
            raise ValueError(f"A {kind}'s {letter} must be one increasing array of two or more positions.")
    values: Any = jnp.asarray(table) if is_traced(table) else np.asarray(table, float)
    if values.shape != (grid := tuple(map(len, axes))):
        raise ValueError(f"A {kind}'s {name} have shape {values.shape}, but its positions need {grid}.")
    if not is_traced(values) and not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0].tolist()
        raise ValueError(f"A {kind} must be finite, but {name}{index} is {values[*index]}. Fill the gap.")
    return tuple(tuple(axis.tolist()) for axis in axes), values
