"""A grid on a mapped mesh. The law is solved in the mesh's own coordinates ξ, as J ∂u/∂t + Σ ∂(J∇ξ·f)/∂ξ = J s."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...equations.normals import Direction
from ...equations.turning import with_directions
from ...support.annotations import Nodal, PerElement, Scalar
from ...support.arrays import total
from ...support.trees import copy_with
from .grid import Grid
from .metrics import Areas, Metrics
from .operator import Parts
from .wake_cut import with_wake_cut


class MappedGrid(Grid):
    """The operators of a `box`, with the metric terms of one run. Fluxes on it are per area in the box."""

    is_mapped = True

    def __init__(self, box: Grid, metrics: Metrics) -> None:
        vars(self).update(vars(box))
        self.metrics = metrics

    def thickness(self, axis: int, x: Nodal) -> PerElement:
        """The least extent of each element across `axis`."""
        return self.metrics.thickness[axis]

    def volume(self, x: Nodal) -> PerElement:
        """|Ω_e|."""
        return self.metrics.mean_jacobian * self.box.volume(x)

    @property
    def total_volume(self) -> Scalar:
        """|Ω|."""
        return jnp.sum(self.volume(self.metrics.jacobian))

    def element_mean(self, x: Nodal) -> PerElement:
        """∫x/|Ω_e| in each element."""
        return self.box.element_mean(x * self.metrics.jacobian) / self.metrics.mean_jacobian

    def element_integral(self, x: Nodal) -> PerElement:
        """∫x over each element."""
        return self.box.element_integral(x * self.metrics.jacobian)

    def gradient(self, x: Nodal, axis: int) -> Nodal:
        """∂x along a Cartesian axis, within each element."""
        return self.cartesian([self.box.gradient(x, a) for a in range(self.dim)])[axis]

    def cartesian(self, slopes: Sequence[Nodal], at: Callable[[Nodal], Nodal] = lambda x: x) -> list[Nodal]:
        """The gradient, from the derivatives by the mesh's coordinates. `at` takes metric terms to their points."""
        inverse = [at(areas.vector * self.metrics.per_jacobian) for areas in self.metrics.at_nodes]
        return [
            total(row[k, None] * slope for row, slope in zip(inverse, slopes, strict=True)) for k in range(self.dim)
        ]

    def per_volume(self, x: Nodal) -> Nodal:
        """x/J."""
        return x * self.metrics.per_jacobian

    def direction_at_nodes(self, axis: int) -> Direction:
        """The normal at the unknowns."""
        return self.metrics.at_nodes[axis].direction

    def direction_on_faces(self, axis: int) -> Direction:
        """The normal on the faces between elements."""
        return self.metrics.faces[axis].direction

    def direction_on_side(self, axis: int, end: int) -> Direction:
        """The normal on a boundary."""
        return self.side_areas(axis, end).direction

    def through_faces(self, flux: Callable[[Any], Nodal], axis: int) -> Nodal:
        """`flux(direction)` on the faces between elements, times their area."""
        areas = self.metrics.faces[axis]
        return areas.size * flux(areas.direction)

    def through_points(
        self, flux: Callable[[Any], Nodal], axis: int, at: Callable[[Nodal], Nodal] | None = None
    ) -> Nodal:
        """`flux(direction)` at the flux points, times the area there. `at` takes area vectors to other points."""
        areas = self.metrics.within[axis]
        if at is not None:
            vector = at(areas.vector)
            size = jnp.sqrt(total(row[None] ** 2 for row in vector))
            areas = Areas(size, vector / size)
        return areas.size * flux(areas.direction)

    def side_areas(self, axis: int, end: int) -> Areas:
        """Those of a boundary."""
        return jax.tree.map(lambda x: self.beside(x, axis, end), self.metrics.faces[axis])

    def side_area(self, axis: int, end: int) -> Nodal:
        """The size of `side_areas`."""
        return self.side_areas(axis, end).size

    def side_coordinates(self, axis: int, side: int, trace: Nodal) -> list[Array]:
        """The positions of the flux points on a boundary."""
        return list(self.metrics.sides[axis][side])

    def positions(self, x: Nodal) -> list[Float[Array, "*shape"]]:
        """Those of the unknowns, in the users' layout."""
        return list(self.swap(self.metrics.positions))


def on_mapped_mesh(parts: Parts) -> Parts:
    """The scheme as a stage needs it: with a law that takes directions, and with any wake cut joined."""
    boundary = with_wake_cut(parts.boundary, parts.space.mesh)
    return copy_with(parts, equation=with_directions(parts.equation), boundary=boundary)
