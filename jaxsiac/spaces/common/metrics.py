"""The metric terms of a mapped mesh at the points of a grid, in the layout of the time loop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ...equations.normals import Direction
from ...mesh.curved import CurvedElements, on_axes
from ...mesh.mapping import namespace_of
from ...support.annotations import Nodal, PerElement, Vector
from .grid import Grid

# Where an element collapses at a node, as at a sharp trailing edge, that node keeps this share of the mean Jacobian.
_LEAST_JACOBIAN = 0.01


class Areas(NamedTuple):
    """Surfaces of one mesh coordinate: their area over that in the mesh's coordinates, and their unit normal."""

    size: Nodal
    normal: Nodal

    @property
    def direction(self) -> Direction:
        """What stands for the axis there."""
        return Direction(list(self.normal))

    @property
    def vector(self) -> Nodal:
        """The area vector J∇ξ."""
        return self.size * self.normal


class Metrics(NamedTuple):
    """Lists have one entry for each axis."""

    # At the unknowns.
    positions: Nodal
    jacobian: Nodal
    per_jacobian: Nodal
    mean_jacobian: PerElement
    at_nodes: list[Areas]
    # At the flux points; or on subcells, on all their faces.
    within: list[Areas]
    # On the n + 1 faces between elements.
    faces: list[Areas]
    # The positions of the flux points on the low and the high boundary.
    sides: list[list[Nodal]]
    # The least extent of each element across its faces.
    thickness: list[PerElement]


def jacobian_at_nodes(elements: CurvedElements, nodes: Vector, weights: Vector) -> Any:
    """J at the nodes of a quadrature rule, in the users' layout."""
    jacobian = elements.jacobian([nodes] * elements.dim)
    if nodes[0] > -1:
        return jacobian
    mean = on_axes([weights[None] / 2] * elements.dim, jacobian)
    return elements.xp.where(jacobian > 1e-3 * _LEAST_JACOBIAN * mean, jacobian, _LEAST_JACOBIAN * mean)


def nodal_metrics(grid: Grid, elements: CurvedElements, dtype: DTypeLike) -> Metrics:
    """Those of a nodal space."""
    axes = range(grid.dim)
    faces = [on_faces(grid, elements.area_vectors(a, across(grid, a, np.array([-1.0, 1.0]))), a) for a in axes]
    return assembled(
        grid,
        elements,
        jacobian_at_nodes(elements, grid.nodes, grid.weights),
        [elements.area_vectors(axis, [grid.nodes] * grid.dim) for axis in axes],
        [elements.area_vectors(axis, [grid.points] * grid.dim) for axis in axes],
        faces,
        dtype,
    )


def across(grid: Grid, axis: int, positions: Vector) -> list[Vector]:
    """The flux points of the surfaces that cross an axis at these positions of [-1, 1]."""
    return [positions if a == axis else grid.points for a in range(grid.dim)]


def on_faces(grid: Grid, vectors: Any, axis: int) -> Any:
    """From values whose first and last point along an axis lie on each element's faces, to one for each face."""
    xp = namespace_of(vectors)
    low, high = (
        xp.take(vectors, np.array([i]), 1 + grid.dim + axis) for i in (0, vectors.shape[1 + grid.dim + axis] - 1)
    )
    last = np.array([0 if grid.periodic[axis] else vectors.shape[1 + axis] - 1])
    return xp.concatenate([low, xp.take(low if grid.periodic[axis] else high, last, 1 + axis)], 1 + axis)


def assembled(
    grid: Grid,
    elements: CurvedElements,
    jacobian: Any,
    at_nodes: Sequence[Any],
    within: Sequence[Any],
    faces: Sequence[Any],
    dtype: DTypeLike,
) -> Metrics:
    """The metrics, from the Jacobian and the area vectors in the users' layout."""
    xp = elements.xp
    dim = grid.dim
    points = tuple(range(-dim, 0))

    def inward(x: Any) -> Nodal:
        return jnp.asarray(xp.moveaxis(x, range(1, 1 + dim), points), dtype)

    def size_of(vector: Any) -> Any:
        square = (vector * vector).sum(0, keepdims=True)
        return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1.0)), 0.0)

    def areas(vector: Any) -> Areas:
        size = size_of(vector)
        # A face that has collapsed passes nothing, but the law must still get a unit vector.
        normal = xp.where(size > 0, vector / xp.where(size > 0, size, 1.0), dim**-0.5)
        return Areas(inward(size), inward(normal))

    def side(axis: int, end: int) -> Nodal:
        x = elements.positions(across(grid, axis, np.array([2.0 * end - 1])))
        return inward(xp.take(x, np.array([end * (x.shape[1 + axis] - 1)]), 1 + axis))

    def thickness(axis: int) -> PerElement:
        widths = grid.mesh.widths[axis].reshape([-1 if a == 1 + axis else 1 for a in range(jacobian.ndim)])
        return inward(widths / (size_of(at_nodes[axis]) / jacobian).max(points, keepdims=True))

    return Metrics(
        positions=inward(elements.positions([grid.nodes] * dim)),
        jacobian=inward(jacobian),
        per_jacobian=inward(1 / jacobian),
        mean_jacobian=inward(on_axes([grid.weights[None] / 2] * dim, jacobian)),
        at_nodes=list(map(areas, at_nodes)),
        within=list(map(areas, within)),
        faces=list(map(areas, faces)),
        sides=[[side(axis, end) for end in (0, 1)] for axis in range(dim)],
        thickness=list(map(thickness, range(dim))),
    )
