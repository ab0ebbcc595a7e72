"""Functions that are, in each element, sums of products of one shape function an axis."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...mesh.basis import gauss
from ...mesh.mesh import Mesh, position_dtype
from ...support.annotations import State, Vector
from ...support.arrays import like


def origin_of(mesh: Mesh) -> list[float]:
    """The point from which positions count in compiled code: the lowest corner of a mesh that is far from 0."""
    is_far = position_dtype(mesh, np.float32) == np.float64
    return [low if is_far else 0.0 for low, _ in mesh.bounds]


class Expansion(NamedTuple):
    """Σ coefficients[..., i, j] shapes[0](ξ)_i shapes[1](η)_j, and likewise for other numbers of axes.

    `shapes[axis](x)` gives all functions at NumPy or JAX positions in [-1, 1], along a new last axis.
    Each is a polynomial on as many equal parts of the element as there are functions.
    """

    coefficients: State
    shapes: Sequence[Callable[[Any], Any]]

    def at(self, mesh: Mesh, x: Sequence[Array]) -> Float[Array, "fields *points"]:
        """The values at any points, which count from `origin_of(mesh)`; and NaN outside the mesh."""
        u = self.coefficients
        shape = np.broadcast_shapes(*(points.shape for points in x))
        elements = []
        local = []
        for given, exact_edges, origin in zip(x, mesh.edges, origin_of(mesh), strict=True):
            points = jnp.broadcast_to(given, shape).ravel()
            edges = like(exact_edges - origin, u)
            element = jnp.clip(jnp.searchsorted(edges, points, side="right") - 1, 0, len(edges) - 2)
            position = 2 * (points - edges[element]) / (edges[element + 1] - edges[element]) - 1
            slack = 2e-6 * (edges[-1] - edges[0])
            elements.append(element)
            local.append(jnp.where(jnp.abs(jnp.clip(points, edges[0], edges[-1]) - points) > slack, jnp.nan, position))
        values = u[:, *elements]
        for position, shapes in zip(reversed(local), reversed(self.shapes), strict=True):
            weights = shapes(position)
            values = jnp.sum(values * weights.reshape(1, len(weights), *[1] * (values.ndim - 3), u.shape[-1]), axis=-1)
        return values.reshape(len(u), *shape)

    def in_elements(self, local: Vector) -> Float[Array, "fields *elements_then_points"]:
        """The values at the same points of [-1, 1] along each axis of every element."""
        u: Any = self.coefficients
        for shapes in self.shapes:
            axes = ([u.ndim - len(self.shapes)], [1])
            if isinstance(u, np.ndarray):
                # A loaded solution keeps its float64 whatever JAX is set to.
                u = np.tensordot(u, shapes(local), axes)
            else:
                u = jnp.tensordot(u, like(shapes(local), u), axes, precision=lax.Precision.HIGHEST)
        return u

    def means(self, mesh: Mesh, cells: Sequence[int]) -> Float[Array, "fields *cells"]:
        """The means over equal cells, by Gauss quadrature between all edges of cells and of parts."""
        u = self.coefficients
        count = self.coefficients.shape[-1]
        nodes, weights = gauss(count)
        for axis, (edges, n, shapes) in enumerate(zip(mesh.edges, cells, self.shapes, strict=True)):
            own = np.linspace(edges[0], edges[-1], n + 1)
            parts = np.interp(np.arange((len(edges) - 1) * count + 1) / count, np.arange(len(edges)), edges)
            breaks = np.union1d(own, parts)
            middle = (breaks[1:] + breaks[:-1]) / 2
            length = np.diff(breaks)
            element, cell = (np.clip(np.searchsorted(e, middle) - 1, 0, len(e) - 2) for e in (edges, own))
            offsets = (middle - edges[element])[:, None] + length[:, None] * nodes / 2
            table = np.einsum("q,iqk->ik", weights / 2, shapes(2 * offsets / np.diff(edges)[element, None] - 1))
            table *= (length / np.bincount(cell, length)[cell])[:, None]
            pieces = jnp.moveaxis(u, (1 + axis, 1 + mesh.dim), (0, 1))[element]
            summed = jnp.sum(pieces * like(table, u).reshape(*table.shape, *[1] * (u.ndim - 2)), axis=1)
            u = jnp.moveaxis(jax.ops.segment_sum(summed, cell, n, indices_are_sorted=True), 0, 1 + axis)
        return u
