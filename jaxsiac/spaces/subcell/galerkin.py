"""The DG half of the scheme: collocation at Gauss nodes, on the polynomials that have the subcells' means."""

import jax
import jax.numpy as jnp

from ...equations.boundaries import Side
from ...equations.sources import forcing
from ...support.annotations import Function, Nodal, PerElement, Scalar
from ...support.arrays import cut, total
from ...support.primitives import contract
from ..common.bed import bed_force, borne_by_steps, level_mean, levelled
from ..common.operator import Parts
from ..common.points import positions
from ..common.viscous import BR1
from .lattice import Lattice
from .primitive_waves import WaterWaves
from .waves import AbstractWaves


class Galerkin:
    """One stage's polynomials. Those of `troubled` elements go unused, but could still put NaN into a gradient."""

    def __init__(
        self, parts: Parts, lattice: Lattice, waves: AbstractWaves, t: Scalar, troubled: PerElement, bed: Nodal | None
    ) -> None:
        self.parts = parts
        self.lattice = lattice
        self.waves = waves
        self.t = t
        self.troubled = troubled > 0
        self.mean_bed = bed
        with jax.named_scope("polynomials"):
            self.nodal = self._at_nodes(waves.held)
            self.bed = None if bed is None else self._at_nodes(bed)

    def rate_of_means(
        self,
        troubled_faces: list[PerElement],
        troubled_fluxes: list[Nodal],
        pushes: list[Nodal] | None,
        gradients: BR1 | None,
    ) -> Nodal:
        """dū/dt in smooth elements. A face beside a troubled one takes its flux and pushes, for conservation."""
        lattice = self.lattice
        grid = lattice.gauss
        terms = []
        for axis in lattice.axes:
            with jax.named_scope("DG face fluxes"):
                states = self._faces(axis)
                left, right = map(self.waves.primitive, states)
                between = self.waves.smooth_flux(self.parts.space.flux, left, right, axis)
            within = self.parts.equation.flux(self.nodal, axis)
            if gradients is not None:
                viscous = gradients.flux(axis)
                within -= viscous[0]
                between -= viscous[1]
            with jax.named_scope("DG face fluxes"):
                of_volumes = grid.on_axes(lattice.to_nodes, troubled_fluxes[axis], skip=axis)
                between = jnp.where(troubled_faces[axis] > 0, of_volumes, between)
            terms.append(grid.weak_divergence(within, between, axis))
            if pushes is not None:
                terms.append(self._bed_force(states, troubled_faces[axis], pushes[axis], axis))
        return grid.on_axes(lattice.to_means, total(terms))

    def _at_nodes(self, means: Nodal) -> Nodal:
        """The values at the Gauss nodes. In troubled elements the means stand in."""
        return jnp.where(self.troubled, means, self.lattice.on_axes(self.lattice.to_nodes, means))

    def means(self, values: Nodal) -> Nodal:
        """The subcell means of a function of `nodal`: by way of the Gauss nodes, but directly in troubled elements."""
        return jnp.where(self.troubled, values, self.lattice.on_axes(self.lattice.to_means, values))

    def source(self, function: Function) -> tuple[Nodal, Scalar]:
        """The source's means, and its rate."""
        lattice = self.lattice
        centres, nodes = (positions(lattice.mesh, grid.nodes, self.nodal) for grid in (lattice, lattice.gauss))
        x = [jnp.where(lattice.swap(self.troubled)[0], a, b) for a, b in zip(centres, nodes, strict=True)]
        values, stiffness = forcing(function, self.t, lattice.swap(self.nodal), x)
        return self.means(lattice.swap(values)), stiffness

    def _faces(self, axis: int) -> tuple[Nodal, Nodal]:
        """The states before and after each face."""
        grid = self.lattice.gauss
        waves = self.waves
        stand_in = cut(self.nodal, 0, 1, 1 + axis)
        low, high = (jnp.where(self.troubled, stand_in, trace) for trace in grid.traces(self.nodal, axis))

        def outside(inside: Nodal, end: int) -> Nodal:
            # Incoming waves at an open side take the element's mean, or its polynomial would flow in and grow.
            mean = contract(grid.weights[None] / 2, grid.beside(self.nodal, axis, end), 1 + axis)
            if self.bed is not None:
                mean = jnp.where(
                    grid.beside(self.troubled, axis, end), mean, level_mean(grid, self.bed, mean, axis, end)
                )
            side = Side(axis, 2 * end - 1, self.t, grid.side_coordinates(axis, end, inside), mean)
            return self.parts.boundary[axis][end].ghosts(waves.equation, inside, side)

        left, right = grid.paired(low, high, axis, outside)
        return (left, right) if self.bed is None else levelled(grid, self.bed, left, right, axis)

    def _bed_force(self, states: tuple[Nodal, Nodal], troubled_faces: PerElement, pushes: Nodal, axis: int) -> Nodal:
        lattice = self.lattice
        grid = self.lattice.gauss
        borne = []
        assert isinstance(self.waves, WaterWaves) and self.bed is not None and self.mean_bed is not None
        gravity = self.waves.gravity
        cells = jnp.concatenate([self.waves.w[:1], self.mean_bed])
        smooth = borne_by_steps(grid, gravity, self.nodal, states, axis)
        for end, (own, is_troubled) in enumerate(zip(smooth, grid.sides(troubled_faces, axis), strict=True)):
            # The push reaches to the centre of the first subcell. From there back to the polynomial's end is the rest.
            h, b = cut(cells, -end, None if end else 1, 1 + axis)[:, None]
            h_end, b_end = contract(grid.ends[end, None] @ lattice.to_nodes, cells, 1 + axis)[:, None]
            push = cut(pushes[1 - end, None], -end, None if end else 1, 1 + axis)
            rest = grid.on_axes(lattice.to_nodes, push + 0.5 * gravity * ((h + h_end) * (b - b_end) - h_end**2), axis)
            pressure = 0.5 * gravity * grid.traces(self.nodal[:1], axis)[end] ** 2
            borne.append(jnp.where(is_troubled > 0, rest + pressure, own))
        return bed_force(grid, gravity, self.nodal, self.bed, (borne[0], borne[1]), axis)
