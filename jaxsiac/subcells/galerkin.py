"""The DG half of the scheme: collocation at Gauss nodes, on the polynomials that have the subcells' means."""

import jax.numpy as jnp

from ..core.arrays import cut, total
from ..core.fusion import once
from ..core.linear import contract
from ..core.types import Matrix, Nodal, PerElement, Scalar
from ..equations.boundaries import Side
from ..equations.sources import forcing
from ..equations.waves import AbstractWaves
from ..spaces.operator import Parts
from ..spaces.points import positions
from .lattice import Lattice


class Galerkin:
    """One stage's polynomials. Those of `rough` elements go unused, but could still put NaN into a gradient."""

    def __init__(self, parts: Parts, lattice: Lattice, waves: AbstractWaves, t: Scalar, rough: PerElement) -> None:
        self.parts, self.lattice, self.waves, self.t, self.rough = parts, lattice, waves, t, rough > 0
        self.nodal = once(jnp.where(self.rough, waves.u, self._on_axes(lattice.to_nodes, waves.u)))

    def slope(self, rough_faces: list[PerElement], rough_fluxes: list[Nodal]) -> Nodal:
        """The rate of the means. A face beside a rough element takes its flux, so that both sides agree."""
        lattice, grid, waves = self.lattice, self.lattice.gauss, self.waves
        w, terms = waves.primitive(self.nodal), []
        for axis in lattice.axes:
            given = grid.on_axes(lattice.to_nodes, rough_fluxes[axis], axis)
            between = once(jnp.where(rough_faces[axis] > 0, given, self._face_flux(axis)))
            terms.append(
                grid.divergence(contract(grid.weak, once(waves.flux(self.nodal, w, axis)), 1 + axis), between, axis)
            )
        return self._on_axes(lattice.to_means, total(terms))

    def source(self) -> tuple[Nodal, Scalar]:
        """The source's means: by way of the Gauss nodes in smooth elements, and from the centres in rough ones."""
        lattice = self.lattice
        centres, nodes = (positions(lattice.mesh, grid.nodes, self.nodal) for grid in (lattice, lattice.gauss))
        x = [jnp.where(lattice.swap(self.rough)[0], a, b) for a, b in zip(centres, nodes, strict=True)]
        assert self.parts.source is not None
        values, stiffness = forcing(self.parts.source, self.t, lattice.swap(self.nodal), x)
        values = once(lattice.swap(values))
        return jnp.where(self.rough, values, self._on_axes(lattice.to_means, values)), stiffness

    def _face_flux(self, axis: int) -> Nodal:
        grid, waves = self.lattice.gauss, self.waves
        stand_in = cut(self.nodal, 0, 1, 1 + axis)
        low, high = (once(jnp.where(self.rough, stand_in, trace)) for trace in grid.traces(self.nodal, axis))

        def outside(inside: Nodal, end: int) -> Nodal:
            # Incoming waves at an open side take the element's mean, or its polynomial would flow in and grow.
            beside = cut(self.nodal, -end, None if end else 1, axis - grid.dim)
            mean = contract(grid.weights[None] / 2, beside, 1 + axis)
            side = Side(axis, 2 * end - 1, self.t, grid.side_coordinates(axis, end, inside), mean)
            return once(self.parts.boundary[axis][end].ghosts(waves.equation, inside, side))

        left, right = map(waves.primitive, grid.paired(low, high, axis, outside))
        return waves.smooth_flux(self.parts.space.flux, left, right, axis)

    def _on_axes(self, matrix: Matrix, x: Nodal) -> Nodal:
        """The last product is left for its one reader to absorb."""
        for axis in self.lattice.axes:
            x = contract(matrix, once(x), 1 + axis)
        return x
