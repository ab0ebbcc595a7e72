"""The DG half of the scheme: collocation at Gauss nodes, on the polynomials that have the subcells' means."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ...equations.sources import forcing
from ...support.annotations import Function, Nodal, PerElement, Scalar
from ...support.arrays import cut, total
from ...support.primitives import contract
from ..common.bed import bed_force, level_mean, levelled
from ..common.operator import Parts
from ..common.viscous import BR1
from .lattice import Lattice
from .runoff import friction
from .skipping import Local, where_needed
from .step_limit import top_mode_slowing
from .waves import AbstractWaves


class _Face(NamedTuple):
    """What an element takes from its low or high face. The last three are for a bed."""

    flux: Nodal
    is_troubled: PerElement | None
    # The depth above the higher bed there, and the bed's push on the half subcell beside a troubled face.
    depth: Nodal | None
    push: Nodal | None


class Galerkin:
    """One stage's polynomials. Those of `troubled` elements go unused, but could still put NaN into a gradient.

    For water, much of which is dry or shallow, troubled elements skip the work.
    """

    def __init__(
        self, parts: Parts, lattice: Lattice, waves: AbstractWaves, t: Scalar, troubled: PerElement, bed: Nodal | None
    ) -> None:
        self.parts = parts
        self.lattice = lattice
        self.waves = waves
        self.t = t
        self.troubled = troubled
        self.bed = bed

    @cached_property
    def nodal(self) -> Nodal:
        """The state at the Gauss nodes. In troubled elements the means stand in."""
        return _at_nodes(self.lattice, self.troubled, self.waves.held)

    def rate_of_means(
        self,
        troubled_faces: list[PerElement],
        troubled_fluxes: list[Nodal],
        pushes: list[Nodal] | None,
        gradients: BR1 | None,
        strength: Nodal | None,
        is_fast: PerElement | None,
    ) -> tuple[Nodal, list[Nodal]]:
        """dū/dt in smooth elements, and the fluxes between elements.

        A face beside a troubled element takes its flux and pushes, for conservation. Of friction with this
        `strength`, the rate has only what the friction of the means lacks.
        """
        lattice = self.lattice
        grid = lattice.gauss
        smooth = 1 - self.troubled
        cells = (self.waves.u, self.bed)
        with jax.named_scope("polynomials"):
            traces = self._where(smooth, self._traces, self.troubled, *cells, otherwise=self._stand_ins)
        fluxes = []
        faces = []
        viscous = [gradients.flux(axis) for axis in lattice.axes] if gradients else None
        for axis in lattice.axes:
            with jax.named_scope("DG face fluxes"):
                flux, depths = self._face_flux(traces[axis], 1 - troubled_faces[axis], axis)
                flux = flux - viscous[axis][1] if viscous else flux
                of_volumes = grid.on_axes(lattice.to_nodes, troubled_fluxes[axis], skip=axis)
                fluxes.append(jnp.where(troubled_faces[axis] > 0, of_volumes, flux))
            columns: list[Any] = [grid.sides(fluxes[-1], axis), *[(None, None)] * 3]
            if pushes is not None:
                columns[1] = grid.sides(troubled_faces[axis], axis)
                columns[2] = grid.sides(depths[1:], axis)[0], grid.sides(depths[:1], axis)[1]
                columns[3] = cut(pushes[axis][1:], 0, 1, 1 + axis), cut(pushes[axis][:1], -1, None, 1 + axis)
            faces.append([_Face(*row) for row in zip(*columns, strict=True)])
        within = [flux for flux, _ in viscous] if viscous else None
        return self._where(smooth, self._rate, self.troubled, *cells, faces, within, strength, is_fast), fluxes

    def means(self, values: Nodal) -> Nodal:
        """The subcell means of a function of `nodal`: by way of the Gauss nodes, but directly in troubled elements."""
        return jnp.where(self.troubled > 0, values, self.lattice.mean_values(values))

    def source(self, function: Function) -> tuple[Nodal, Scalar]:
        """The source's means, and its rate."""
        lattice = self.lattice
        centres, nodes = (grid.positions(self.nodal) for grid in (lattice, lattice.gauss))
        x = [jnp.where(lattice.swap(self.troubled)[0] > 0, a, b) for a, b in zip(centres, nodes, strict=True)]
        values, stiffness = forcing(function, self.t, lattice.swap(self.nodal), x)
        return self.means(lattice.swap(values)), stiffness

    def _where(self, needed: PerElement, function: Local, *operands: PyTree, otherwise: Local | None = None) -> PyTree:
        if self.waves.dries:
            return where_needed(self.lattice, needed, function, *operands, otherwise=otherwise)
        return function(self.lattice, *operands)

    def _traces(self, lattice: Lattice, troubled: PerElement, u: Nodal, bed: Nodal | None) -> list[list[Nodal]]:
        """For each axis, the values on each element's low and high face. Any bed is one more channel."""
        nodal = _at_nodes(lattice, troubled, self.waves.with_film(u))
        if bed is not None:
            nodal = jnp.concatenate([nodal, _at_nodes(lattice, troubled, bed)])
        return [
            [jnp.where(troubled > 0, cut(nodal, 0, 1, 1 + axis), x) for x in lattice.gauss.traces(nodal, axis)]
            for axis in lattice.axes
        ]

    def _stand_ins(self, lattice: Lattice, _: PerElement, u: Nodal, bed: Nodal | None) -> list[list[Nodal]]:
        """Water at rest, for the `_traces` that nothing reads."""
        rows = [1.0, *[0.0] * (len(u) - (bed is None))]
        faces = (cut(u[0], 0, 1, axis) for axis in lattice.axes)
        return [[jnp.stack([jnp.full_like(face, value) for value in rows])] * 2 for face in faces]

    def _face_flux(self, traces: list[Nodal], is_smooth: PerElement, axis: int) -> tuple[Nodal, Any]:
        """The flux on the faces between smooth elements; and over a bed, the depths that it sees on both sides."""
        waves = self.waves
        fields = len(waves.u)

        def outside(inside: Nodal, end: int) -> Nodal:
            return jnp.concatenate([self._beyond(inside[:fields], axis, end), inside[fields:]])

        def flux(_: Lattice, before: Nodal, after: Nodal) -> tuple[Nodal, Nodal | None]:
            left, right = before[:fields], after[:fields]
            if self.bed is not None:
                left, right = levelled(left, right, after[fields:] - before[fields:])
            states = (waves.primitive(left), waves.primitive(right))
            result = self.lattice.gauss.through_faces(partial(waves.smooth_flux, self.parts.space.flux, *states), axis)
            return result, None if self.bed is None else jnp.concatenate([left[:1], right[:1]])

        return self._where(is_smooth, flux, *self.lattice.gauss.paired(traces[0], traces[1], axis, outside))

    def _beyond(self, inside: Nodal, axis: int, end: int) -> Nodal:
        """Incoming waves at an open side take the element's mean, or its polynomial would flow in and grow."""
        lattice = self.lattice
        grid = lattice.gauss
        troubled = grid.beside(self.troubled, axis, end)
        if lattice.is_mapped:
            nodal = grid.beside(self.nodal, axis, end)
        else:
            nodal = _at_nodes(lattice, troubled, self.waves.with_film(grid.beside(self.waves.u, axis, end)))
        mean = contract(grid.weights[None] / 2, nodal, 1 + axis)
        if self.bed is not None:
            bed = _at_nodes(lattice, troubled, grid.beside(self.bed, axis, end))
            mean = jnp.where(troubled > 0, mean, level_mean(grid, bed, mean, axis, end))
        side = grid.side(axis, end, self.t, mean)
        return self.parts.boundary[axis][end].ghosts(self.waves.equation, inside, side)

    def _rate(
        self,
        lattice: Lattice,
        troubled: PerElement,
        u: Nodal,
        bed: Nodal | None,
        faces: list[list[_Face]],
        viscous: list[Nodal] | None,
        strength: Nodal | None,
        is_fast: PerElement | None,
    ) -> Nodal:
        grid = lattice.gauss
        waves = self.waves
        nodal = _at_nodes(lattice, troubled, waves.with_film(u))
        terms = []
        for axis, (low, high) in enumerate(faces):
            within = grid.through_points(partial(self.parts.equation.flux, nodal), axis)
            within = within - viscous[axis] if viscous else within
            terms.append(grid.lifted(contract(grid.weak, within, 1 + axis), low.flux, high.flux, axis))
            if is_fast is not None:
                terms[-1] = _with_top_mode_slowed(lattice, terms[-1], is_fast, axis)
            if bed is not None:
                cells = jnp.concatenate([waves.primitive(u)[:1], bed])
                borne = [self._borne(lattice, cells, nodal, face, axis, end) for end, face in enumerate((low, high))]
                heights = _at_nodes(lattice, troubled, bed)
                terms.append(bed_force(grid, waves.gravity, nodal, heights, (borne[0], borne[1]), axis))  # type: ignore[attr-defined]
        if strength is None:
            return lattice.mean_values(total(terms))
        at_nodes = strength if strength.size == 1 else _at_nodes(lattice, troubled, strength)
        terms.append(friction(at_nodes, waves.primitive(nodal)))
        return lattice.mean_values(total(terms)) - friction(strength, waves.primitive(u))

    def _borne(self, lattice: Lattice, cells: Nodal, nodal: Nodal, face: Any, axis: int, end: int) -> Nodal:
        """The pressure on a face that its flux does not carry. `cells` holds the means of the depth and the bed."""
        grid = lattice.gauss
        half_gravity = 0.5 * self.waves.gravity  # type: ignore[attr-defined]
        own = grid.traces(nodal[:1], axis)[end]
        # The push reaches to the centre of the first subcell. From there back to the polynomial's end is the rest.
        h, b = cut(cells, -end, None if end else 1, 1 + axis)[:, None]
        h_end, b_end = contract(grid.ends[end, None] @ lattice.to_nodes, cells, 1 + axis)[:, None]
        rest = grid.on_axes(lattice.to_nodes, face.push + half_gravity * ((h + h_end) * (b - b_end) - h_end**2), axis)
        by_step = half_gravity * (own - face.depth) * (own + face.depth)
        return jnp.where(face.is_troubled > 0, rest + half_gravity * own**2, by_step)


def _with_top_mode_slowed(lattice: Lattice, rate: Nodal, is_fast: PerElement, axis: int) -> Nodal:
    shape, amplitude = top_mode_slowing(lattice)
    left_out = jnp.where(is_fast, contract(amplitude, rate, 1 + axis), 0.0)
    return rate - contract(shape, left_out, 1 + axis)


def _at_nodes(lattice: Lattice, troubled: PerElement, means: Nodal) -> Nodal:
    """The values at the Gauss nodes. In troubled elements the means stand in."""
    return jnp.where(troubled > 0, means, lattice.nodal_values(means))
