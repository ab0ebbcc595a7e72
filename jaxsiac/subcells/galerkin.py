"""The DG half of the scheme: collocation at Gauss nodes, on the polynomials that have the subcells' means."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ..annotations import Fields, Nodal, PerElement, Scalar
from ..equations.boundaries import Side
from ..equations.fluid_waves import FluidWaves
from ..equations.sources import forcing
from ..equations.waves import AbstractWaves
from ..jax_helpers.arrays import cut, total
from ..jax_helpers.fusion import once
from ..jax_helpers.linear import contract
from ..kernels import View, map_over, view
from ..spaces.bed import bed_force, borne_by_steps, level_mean, levelled
from ..spaces.blocks import Block, along_axis, along_each_axis, at_each_node
from ..spaces.operator import Parts
from ..spaces.points import positions
from ..spaces.viscous import BR1
from .lattice import Lattice


class Galerkin:
    """One stage's polynomials. Those of `rough` elements go unused, but could still put NaN into a gradient."""

    def __init__(
        self, parts: Parts, lattice: Lattice, waves: AbstractWaves, t: Scalar, rough: PerElement, bed: Nodal | None
    ) -> None:
        self.parts = parts
        self.lattice = lattice
        self.waves = waves
        self.t = t
        self.rough = rough > 0
        self._rough = rough
        self.nodal, self._traces = self._polynomials(waves.held)
        self.mean_bed = bed
        self.bed = None if bed is None else self._polynomials(bed)[0]

    def slope(
        self,
        rough_faces: list[PerElement],
        rough_fluxes: list[View],
        pushes: list[Nodal] | None,
        gradients: BR1 | None,
        of_volumes: tuple[Callable[..., Block], PyTree],
    ) -> Nodal:
        """The rate of the means. A face beside a rough element takes its flux and pushes, so that both sides agree.

        `of_volumes` is the function that gives the rate of a rough element, with its operands.
        """
        lattice = self.lattice
        on_faces = []
        viscous = []
        forces = []
        for axis in lattice.axes:
            states = self._faces(axis)
            within, between = (None, None) if gradients is None else gradients.flux(axis)
            fluxes = self._face_fluxes(axis, states, between, rough_faces[axis], rough_fluxes[axis])
            on_faces.append(lattice.of_elements(fluxes, axis))
            viscous.append(within)
            if pushes is not None:
                forces.append(self._bed_force(states, rough_faces[axis], pushes[axis], axis))

        def rate_of_means(rough: Block, volumes: PyTree, smooth: PyTree) -> Block:
            is_rough = rough.reshape(()) > 0
            return lax.cond(is_rough, lambda: of_volumes[0](*volumes), lambda: self._weak_form(*smooth))

        force = total(forces) if forces else None
        smooth = (self.nodal, on_faces, viscous, force, lattice.inverse_widths(self.nodal.dtype))
        return map_over(lattice.mesh.elements, rate_of_means, self._rough, of_volumes[1], smooth)

    def _weak_form(
        self,
        u: Block,
        on_faces: list[tuple[Block, Block]],
        viscous: list[Block | None],
        force: Block | None,
        inverse_widths: list[Scalar],
    ) -> Block:
        """The DG rate of one element's means."""
        lattice = self.lattice
        grid = lattice.gauss

        def fluxes_at(u: Fields, viscous: list[Fields | None]) -> list[Fields]:
            w = self.waves.primitive(u)
            fluxes = [self.waves.flux(u, w, axis) for axis in lattice.axes]
            return [f if g is None else f - g for f, g in zip(fluxes, viscous, strict=True)]

        matrix = 2 * np.c_[grid.lift[:, 0], grid.weak, -grid.lift[:, 1]]
        terms = [] if force is None else [force]
        for axis, within in enumerate(at_each_node(fluxes_at, u, viscous)):
            low, high = on_faces[axis]
            terms.append(
                along_axis(matrix, jnp.concatenate([low, within, high], 1 + axis), axis) * inverse_widths[axis]
            )
        return along_each_axis(lattice.to_means, total(terms))

    def _face_fluxes(
        self, axis: int, states: tuple[Any, Any], viscous: Nodal | None, rough: PerElement, rough_fluxes: View
    ) -> Nodal:
        """The fluxes at the Gauss nodes of the faces across `axis`."""
        waves = self.waves

        def numerical_flux(left: Fields, right: Fields, viscous: Fields | None) -> Fields:
            flux = waves.smooth_flux(self.parts.space.flux, waves.primitive(left), waves.primitive(right), axis)
            return flux if viscous is None else flux - viscous

        def face_fluxes(rough: Block, given: Block, *smooth: Block | None) -> Block:
            return lax.cond(
                rough.reshape(()) > 0,
                lambda: along_each_axis(self.lattice.to_nodes, given, skip=axis),
                lambda: at_each_node(numerical_flux, *smooth),
            )

        return map_over(self.lattice.faces(axis), face_fluxes, rough, rough_fluxes, *states, viscous)

    def _polynomials(self, means: Nodal) -> tuple[Nodal, list[Nodal]]:
        """The values at the Gauss nodes, and at both ends along each axis. In rough elements the means stand in."""
        lattice = self.lattice

        def smooth(means: Block) -> tuple[Block, list[Block]]:
            nodal = along_each_axis(lattice.to_nodes, means)
            return nodal, [along_axis(lattice.gauss.ends, nodal, axis) for axis in lattice.axes]

        def stand_ins(means: Block) -> tuple[Block, list[Block]]:
            return means, [jnp.concatenate([cut(means, 0, 1, 1 + axis)] * 2, 1 + axis) for axis in lattice.axes]

        def polynomials(rough: Block, means: Block) -> tuple[Block, list[Block]]:
            return lax.cond(rough.reshape(()) > 0, stand_ins, smooth, means)

        return map_over(lattice.mesh.elements, polynomials, self._rough, means)

    def means(self, values: Nodal) -> Nodal:
        """Those of a function of `nodal`: by way of the Gauss nodes in smooth elements, and directly in rough ones."""

        def subcell_means(rough: Block, values: Block) -> Block:
            return jnp.where(rough > 0, values, along_each_axis(self.lattice.to_means, values))

        return map_over(self.lattice.mesh.elements, subcell_means, self._rough, values)

    def source(self) -> tuple[Nodal, Scalar]:
        """The source's means, and its rate."""
        lattice = self.lattice
        centres, nodes = (positions(lattice.mesh, grid.nodes, self.nodal) for grid in (lattice, lattice.gauss))
        x = [jnp.where(lattice.swap(self.rough)[0], a, b) for a, b in zip(centres, nodes, strict=True)]
        assert self.parts.source is not None
        values, stiffness = forcing(self.parts.source, self.t, lattice.swap(self.nodal), x)
        return self.means(lattice.swap(values)), stiffness

    def _faces(self, axis: int) -> tuple[Any, Any]:
        """The states before and after each face: views, or over a bed arrays."""
        grid, waves = self.lattice.gauss, self.waves
        traces = view(self._traces[axis])

        def outside(inside: Nodal, end: int) -> Nodal:
            # Incoming waves at an open side take the element's mean, or its polynomial would flow in and grow.
            mean = contract(grid.weights[None] / 2, grid.beside(self.nodal, axis, end), 1 + axis)
            if self.bed is not None:
                mean = jnp.where(grid.beside(self.rough, axis, end), mean, level_mean(grid, self.bed, mean, axis, end))
            side = Side(axis, 2 * end - 1, self.t, grid.side_coordinates(axis, end, inside), mean)
            return once(self.parts.boundary[axis][end].ghosts(waves.equation, inside, side))

        left, right = grid.on_faces(traces.cut(0, 1, 1 + axis), traces.cut(1, 2, 1 + axis), axis, outside)
        return (left, right) if self.bed is None else levelled(grid, self.bed, left.array(), right.array(), axis)

    def _bed_force(self, states: tuple[Nodal, Nodal], rough_faces: PerElement, pushes: Nodal, axis: int) -> Nodal:
        lattice, grid, borne = self.lattice, self.lattice.gauss, []
        assert isinstance(self.waves, FluidWaves) and self.bed is not None and self.mean_bed is not None
        gravity, cells = self.waves.gravity, jnp.concatenate([self.waves.w[:1], self.mean_bed])
        smooth = borne_by_steps(grid, gravity, self.nodal, states, axis)
        for end, (own, is_rough) in enumerate(zip(smooth, grid.sides(rough_faces, axis), strict=True)):
            # The push reaches to the centre of the first subcell. From there back to the polynomial's end is the rest.
            h, b = cut(cells, -end, None if end else 1, 1 + axis)[:, None]
            h_end, b_end = contract(grid.ends[end, None] @ lattice.to_nodes, cells, 1 + axis)[:, None]
            push = cut(pushes[1 - end, None], -end, None if end else 1, 1 + axis)
            rest = grid.on_axes(lattice.to_nodes, push + 0.5 * gravity * ((h + h_end) * (b - b_end) - h_end**2), axis)
            pressure = 0.5 * gravity * grid.traces(self.nodal[:1], axis)[end] ** 2
            borne.append(jnp.where(is_rough > 0, rest + pressure, own))
        return bed_force(grid, gravity, self.nodal, self.bed, (borne[0], borne[1]), axis)
