"""Subcells on a mapped mesh.

A subcell's volume and the areas of its faces are the means of the polynomials that DG has at its Gauss nodes. So both
halves of the scheme hold the same mass, and keep a uniform stream.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ...equations.normals import Direction
from ...mesh.basis import gauss, part_means
from ...mesh.curved import CurvedElements, on_axes
from ...support.annotations import Nodal
from ...support.arrays import cut
from ..common.mapped_grid import MappedGrid
from ..common.metrics import Metrics, across, assembled, nodal_metrics, on_faces
from ..common.wake_cut import on_cut, opposite
from .lattice import Fluxes, Lattice


def subcell_jacobian(elements: CurvedElements, count: int) -> Any:
    """The mean of J over each subcell, in the users' layout."""
    nodes = gauss(count)[0]
    return on_axes([part_means(nodes)] * elements.dim, elements.jacobian([nodes] * elements.dim))


def subcell_metrics(lattice: Lattice, elements: CurvedElements, dtype: DTypeLike) -> tuple[Metrics, Metrics]:
    """Those of the subcells, and of the Gauss nodes."""

    def area_vectors(axis: int, positions: np.ndarray) -> Any:
        means = [np.eye(len(positions)) if a == axis else lattice.to_means for a in lattice.axes]
        return on_axes(means, elements.area_vectors(axis, across(lattice.gauss, axis, positions)))

    within = [area_vectors(axis, np.linspace(-1, 1, lattice.count + 1)) for axis in lattice.axes]
    at_centres = [area_vectors(axis, lattice.nodes) for axis in lattice.axes]
    faces = [on_faces(lattice, vectors, axis) for axis, vectors in enumerate(within)]
    own = assembled(lattice, elements, subcell_jacobian(elements, lattice.count), at_centres, within, faces, dtype)
    return own, nodal_metrics(lattice.gauss, elements, dtype)


class MappedLattice(MappedGrid, Lattice):
    """The lattice of a `box`, with the metric terms of one run."""

    box: Lattice

    def __init__(self, box: Lattice, metrics: Metrics, at_gauss_nodes: Metrics) -> None:
        MappedGrid.__init__(self, box, metrics)
        self.gauss: MappedGrid = MappedGrid(box.gauss, at_gauss_nodes)

    def spacing(self, axis: int, x: Nodal) -> Nodal:
        """The thickness of each subcell across `axis`."""
        return self.box.spacing(axis, x) * self.metrics.jacobian / self.metrics.at_nodes[axis].size

    def nodal_values(self, means: Nodal) -> Nodal:
        """The values at the Gauss nodes, of which J times the polynomial has the subcells' masses."""
        return self.gauss.per_volume(self.box.nodal_values(means * self.metrics.jacobian))

    def mean_values(self, nodal: Nodal) -> Nodal:
        """The inverse of `nodal_values`."""
        return self.per_volume(self.box.mean_values(nodal * self.gauss.metrics.jacobian))

    def direction_on_all_faces(self, axis: int) -> Direction:
        """The normal on all faces of each element's subcells."""
        return self.metrics.within[axis].direction

    def times_areas(self, x: Nodal, axis: int) -> Nodal:
        """Values on all faces of each element's subcells, times their areas."""
        metrics = self.metrics
        size = Fluxes(cut(metrics.within[axis].size, 0, -1, 1 + axis), metrics.faces[axis].size)
        return x * self.on_all_faces(size, axis)

    def normal_lines(self, axis: int) -> Nodal:
        """The normal on the low face of each subcell, with ghost elements."""
        normals = self.metrics.within[axis].normal
        low = cut(normals, 0, -1, 1 + axis)
        before = self.around(low, axis, self.halo)[0]
        # Of the ghost elements, only the first face after the mesh is used.
        after = jnp.broadcast_to(self.side_areas(axis, 1).normal, before.shape)
        return self.padded(low, axis, [before, after])

    def across_wake_cut(self, fluxes: Fluxes, axis: int) -> Fluxes:
        """The fluxes, of which what leaves one bank of a wake cut enters the other."""
        if axis != 1 or not self.mesh.wake_cut:
            return fluxes
        bottom, top = (self.beside(fluxes.between, axis, end) for end in (0, 1))
        shared = on_cut(self.mesh, 0.5 * (bottom - opposite(bottom)), bottom)
        return fluxes._replace(between=self.with_ends(fluxes.between, axis, [shared, top]))
