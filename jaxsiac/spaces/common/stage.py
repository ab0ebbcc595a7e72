"""Everything that the DG operator and the corrections need at one state."""

import functools
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...equations.base import entropy_flux_of, has_square_entropy, is_fastest_at_the_ends, potential
from ...equations.boundaries import AbstractBoundary, Outflow, Side
from ...equations.fluxes import Central, EntropyConservative
from ...equations.water_boundaries import Outside, has_water_boundary, with_stand_ins
from ...support.annotations import Matrix, Nodal, PerElement, Scalar, Vector
from ...support.arrays import along, cut, divide, dot, epsilon, largest, like, total
from ...support.primitives import NOISE, contract, larger, short_sum
from ...support.subclassing import inherits
from .bed import Ground, bed_force, borne_by_steps, level_mean, levelled, raised
from .grid import Grid
from .operator import Parts
from .water_sides import WaterSide


class Stage:
    """One Runge–Kutta stage on `DGSEM` or `ModalDG`, which an entropy correction is given.

    You need it only for a correction of your own. Only the members that the correction reads are computed.

    Arrays have the shape (fields, *nodes, *elements), with the nodes before the elements. Those with one value for each
    element keep axes of length 1 for the others, so that all broadcast. A correction may use `t`, `u`, `level`, `w`,
    `residual`, `defect`, `transport_rate`, `nodes`, `weights`, `mean`, `integral`, `apply` and `ratio`; the other
    members are internal.
    """

    def __init__(
        self, parts: Parts, grid: Grid, t: Scalar, u: Nodal, ground: Ground | None = None, friction: Nodal | None = None
    ) -> None:
        self.equation = parts.equation
        self.flux = parts.space.flux
        self.conditions = parts.boundary
        self.boundaries = with_stand_ins(parts.boundary)
        self.volume_flux = getattr(parts.space, "volume_flux", Central())
        self.grid = grid
        self.t = t
        self.u = u
        self.axes = range(grid.dim)
        self.ground = ground
        self.bed = ground and ground.heights
        self.friction = friction

    @property
    def nodes(self) -> Vector:
        """The nodes along one axis of an element, in [-1, 1]."""
        return self.grid.nodes

    @property
    def weights(self) -> Vector:
        """The nodes' quadrature weights, which sum to 2."""
        return self.grid.weights

    def mean(self, x: Nodal) -> PerElement:
        """The mean over each element.

        Args:
            x: shaped like `u`, with any number of rows.

        Returns:
            One value for each row and element.
        """
        return self.grid.element_mean(x)

    def integral(self, x: Nodal) -> PerElement:
        """The integral over each element, summed over the rows.

        Args:
            x: shaped like `u`, with any number of rows.

        Returns:
            One value for each element.
        """
        return self.grid.element_integral(short_sum(x, 0))

    def apply(self, matrix: Matrix, x: Nodal) -> Nodal:
        """A matrix applied to the nodes of every element, along each axis in turn.

        Args:
            matrix: a NumPy array of shape (degree + 1, degree + 1).
            x: shaped like `u`.

        Returns:
            An array shaped like `x`.
        """
        return self.grid.on_axes(matrix, x)

    def ratio(self, change: PerElement, response: PerElement) -> PerElement:
        """Divide safely: the quotient and its derivatives stay finite in elements where the solution is constant.

        Args:
            change: the numerator, with one value for each element.
            response: the denominator, an integral of Δw·Δu.

        Returns:
            `change / response`, or 0 where the response is rounding error.
        """
        return divide(change, response, noise_floor(self.magnitude))

    @cached_property
    def defect(self) -> PerElement:
        """The entropy that each element lacks, φ_loc = −∮ n·F^num − wᵀMr, or 0 below its own rounding error."""
        grid = self.grid
        outflow = total(grid.outflow(flux, axis) for axis, flux in enumerate(self.face_entropy_fluxes))
        return above_rounding(-outflow - grid.element_integral(self.production), self.flux_size)

    @cached_property
    def flux_size(self) -> PerElement:
        """The size of the terms that cancel in an element's entropy balance."""
        return self.magnitude * total(s / self.grid.thickness(a, s) for a, s in enumerate(self.speeds))

    @cached_property
    def level(self) -> Nodal:
        """The state that corrections smooth: u, or over a bed the same flow and free surface over a flat bed."""
        return self.u if self.bed is None else raised(self.u, self.bed)

    @cached_property
    def w(self) -> Nodal:
        """The entropy variables."""
        return self.u if has_square_entropy(self.equation) else self.equation.entropy_variables(self.level)

    @cached_property
    def at_points(self) -> Nodal:
        """The state at the flux points."""
        return self.grid.at_points(self.u)

    @cached_property
    def faces(self) -> list[tuple[Nodal, Nodal]]:
        """(u⁻, u⁺) on the n + 1 faces along each axis."""
        pairs = [self._paired(self.u, self.beyond[axis], axis) for axis in self.axes]
        if self.bed is None:
            return pairs
        beds = (self.grid.paired(*self.grid.traces(self.bed, axis), axis, lambda x, _: x) for axis in self.axes)
        return [levelled(*pair, after - before) for pair, (before, after) in zip(pairs, beds, strict=True)]

    @cached_property
    def beyond(self) -> list[Nodal | None]:
        """For each axis that is not periodic, the states beyond its two sides, as if of two elements."""
        return [None if self.grid.periodic[axis] else self._beyond(axis) for axis in self.axes]

    @cached_property
    def face_fluxes(self) -> list[Nodal]:
        """f^num along each axis."""
        return [self._face_flux(axis) for axis in self.axes]

    @cached_property
    def face_entropy_fluxes(self) -> list[Nodal]:
        """F^num = {{w}}·f^num − {{ψ}} along each axis."""
        equation = self.equation
        results = []
        for axis, (pair, flux, beyond) in enumerate(zip(self.faces, self.face_fluxes, self.beyond, strict=True)):
            if self.bed is not None:
                top = larger(*self.grid.paired(*self.grid.traces(self.bed, axis), axis, lambda inside, _: inside))
                w = (equation.entropy_variables(raised(pair[0], top)), equation.entropy_variables(raised(pair[1], top)))
            elif self.grid.has_end_nodes and not has_square_entropy(equation):
                w = self._paired(self.w, None if beyond is None else equation.entropy_variables(beyond), axis)
            else:
                w = (equation.entropy_variables(pair[0]), equation.entropy_variables(pair[1]))
            potentials = (self.grid.through_faces(functools.partial(potential, equation, u), axis) for u in pair)
            results.append(0.5 * (dot(w[0] + w[1], flux) - total(potentials)))
        return results

    @cached_property
    def residual(self) -> Nodal:
        """The uncorrected DG right-hand side without sources, r = M⁻¹(DᵀMf − Bf^num)."""
        terms = [self.grid.divergence(self._volume(a), self.face_fluxes[a], a) for a in self.axes]
        if self.bed is not None:
            for axis, pair in enumerate(self.faces):
                borne = borne_by_steps(self.grid, self._gravity, self.u, pair, axis)
                terms.append(bed_force(self.grid, self._gravity, self.u, self.bed, borne, axis))
        return total(terms)

    @cached_property
    def production(self) -> Nodal:
        """w·r."""
        return dot(self.w, self.residual)

    def entropy_residual(self, du: Nodal, face_fluxes: list[Nodal] | None = None) -> Nodal:
        """D_h = w·du − rF, where rF is the DG operator applied to the entropy flux F(u)."""
        grid = self.grid
        on_faces = face_fluxes or self.face_entropy_fluxes
        volumes = (contract(grid.weak, self._entropy_flux(a), 1 + a) for a in self.axes)
        made = self.production if du is self.residual else dot(self.w, du)
        return made - total(grid.divergence(v, on_faces[a], a) for a, v in enumerate(volumes))

    @cached_property
    def misplaced(self) -> Nodal:
        """D_h of the uncorrected scheme."""
        return self.entropy_residual(self.residual)

    @cached_property
    def speeds(self) -> list[PerElement]:
        """max |f′(u)| in each element, along each axis."""
        equation = self.equation
        grid = self.grid
        u = self.u
        directions = map(grid.direction_at_nodes, self.axes)
        if not is_fastest_at_the_ends(equation) and len(u) == 1:
            # A non-convex flux can be fastest between two nodes.
            low = -grid.element_max(-u)
            high = grid.element_max(u)
            if grid.is_mapped:
                low, high = (jnp.broadcast_to(x, u.shape) for x in (low, high))
            return [grid.element_max(equation.face_speed(low, high, way).reshape(low.shape)) for way in directions]
        return [grid.element_max(equation.speed(u, way).reshape(1, *u.shape[1:])) for way in directions]

    @cached_property
    def transport_rate(self) -> Scalar:
        """A bound on the eigenvalues of the uncorrected operator."""
        grid = self.grid
        rates = []
        for axis, speed in enumerate(self.speeds):
            if not (grid.periodic[axis] and is_fastest_at_the_ends(self.equation)):
                left, right = self.faces[axis]
                at_faces = self.equation.face_speed(left, right, grid.direction_on_faces(axis))
                at_faces = at_faces.reshape(1, *left.shape[1:])
                speed = functools.reduce(larger, grid.sides(grid.element_max(at_faces), axis), speed)
            rates.append(speed * (float(np.abs(grid.box.spectrum).max()) / grid.thickness(axis, speed)))
        return largest(total(rates))

    @cached_property
    def magnitude(self) -> PerElement:
        """∫ Σ|w u| over each element: the size against which entropy differences are noise."""
        return self.grid.element_integral(short_sum(jnp.abs(self.w * self.level), 0))

    @cached_property
    def gradient_energy(self) -> PerElement:
        """∫ ∇w·∇u over each element, floored at 0. Times ν, it is φ_diss."""
        grid = self.grid
        products = total(grid.gradient(self.w, a) * grid.gradient(self.level, a) for a in self.axes)
        energy = grid.element_integral(short_sum(products, 0))
        return energy if has_square_entropy(self.equation) else larger(energy, 0.0)

    @property
    def _gravity(self) -> Scalar:
        return like(self.equation.gravity, self.u)  # type: ignore[attr-defined]

    def _entropy_flux(self, axis: int) -> Nodal:
        flux = self.grid.through_points(functools.partial(entropy_flux_of, self.equation, self.at_points), axis)
        if self.bed is None:
            return flux
        return flux + self._gravity * self.at_points[1 + axis : 2 + axis] * self.grid.at_points(self.bed)

    def _volume(self, axis: int) -> Nodal:
        """DᵀMf, or with flux differencing −Σ_j (2D − M⁻¹B)_ij f(u_i, u_j)."""
        grid = self.grid
        u = self.at_points
        if inherits(self.volume_flux, Central, "__call__"):
            return contract(grid.weak, grid.through_points(functools.partial(self.equation.flux, u), axis), 1 + axis)
        i, j = np.triu_indices(len(grid.nodes), 1)
        pick = np.eye(len(grid.nodes))
        left, right = (contract(pick[nodes], u, 1 + axis) for nodes in (i, j))

        def two_point_flux(direction: Any) -> Nodal:
            flux = self.volume_flux(self.equation, left, right, direction)
            if inherits(self.volume_flux, EntropyConservative, "__call__"):
                return flux
            # Each pair is visited once, so a user's flux must not depend on the order of its two states.
            return 0.5 * (flux + self.volume_flux(self.equation, right, left, direction))

        fluxes = grid.through_points(two_point_flux, axis, lambda x: contract((pick[i] + pick[j]) / 2, x, 1 + axis))
        return contract(
            -2 * (pick[:, i] * grid.derivative[i, j] + pick[:, j] * grid.derivative[j, i]), fluxes, 1 + axis
        )

    def _paired(self, x: Nodal, beyond: Nodal | None, axis: int) -> tuple[Nodal, Nodal]:
        def outside(_: Nodal, end: int) -> Nodal:
            assert beyond is not None
            return cut(beyond, end, end + 1, axis - self.grid.dim)

        return self.grid.paired(*self.grid.traces(x, axis), axis, outside)

    def _beyond(self, axis: int) -> Nodal:
        grid = self.grid
        place = axis - self.grid.dim
        conditions = self.boundaries[axis]
        beside = [grid.beside(self.u, axis, end) for end in (0, 1)]
        inside = [grid.traces(u, axis)[end] for end, u in enumerate(beside)]
        means = [grid.at_points(contract(grid.weights[None] / 2, u, 1 + axis), axis) for u in beside]
        means = [self._level_mean(mean, axis, end) for end, mean in enumerate(means)]
        if all(type(condition) is Outflow for condition in conditions) and not grid.is_mapped:
            # Both at once take half the kernels.
            both, mean = (jnp.concatenate(x, place) for x in (inside, means))
            outward = along(np.array([-1, 1]), place, both)
            return conditions[0].outside(self.equation, both, Side(axis, outward, self.t, (), mean))
        sides = (grid.side(axis, end, self.t, means[end]) for end in (0, 1))
        states = [c.outside(self.equation, u, side) for c, u, side in zip(conditions, inside, sides, strict=True)]
        for end, water in enumerate(self._water_outside[axis]):
            states[end] = states[end] if water is None else jnp.where(water.governs, water.state, states[end])
        return jnp.concatenate(states, place)

    def _level_mean(self, mean: Nodal, axis: int, end: int) -> Nodal:
        if self.bed is None:
            return mean
        loss = None if self.friction is None else self._water_side(axis, end).head_loss(mean)
        return level_mean(self.grid, self.bed, mean, axis, end, loss)

    def _face_flux(self, axis: int) -> Nodal:
        flux = self.grid.through_faces(functools.partial(self.flux, self.equation, *self.faces[axis]), axis)
        if not any(self._water_outside[axis]):
            return flux
        ends = [self.grid.beside(flux, axis, end) for end in (0, 1)]
        for end, water in enumerate(self._water_outside[axis]):
            if water is not None:
                ends[end] = jnp.where(water.is_exact, self.equation.flux(water.state, axis), ends[end])
        return self.grid.with_ends(flux, axis, ends)

    @cached_property
    def _water_outside(self) -> list[list[Outside | None]]:
        """For each side, what its water boundaries make of it."""

        def at(condition: AbstractBoundary, axis: int, end: int) -> Outside | None:
            if not has_water_boundary(condition):
                return None
            return self._water_side(axis, end).outside(condition, self.equation, self.t)

        return [[at(c, axis, end) for end, c in enumerate(pair)] for axis, pair in enumerate(self.conditions)]

    def _water_side(self, axis: int, end: int) -> WaterSide:
        return WaterSide(self.grid, self.u, self.ground, self.friction, axis, end)


def noise_floor(magnitude: Array) -> Array:
    """The size below which a product of differences, such as wᵀM(I − K)u, is rounding error."""
    return lax.stop_gradient((NOISE * epsilon(magnitude)) ** 2 * magnitude)


def above_rounding(value: Array, size: Array) -> Array:
    """`value`, or 0 where the rounding of terms of this size explains it."""
    return jnp.where(jnp.abs(value) <= 8 * epsilon(value) * size, 0.0, value)
