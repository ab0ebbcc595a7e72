"""Everything that the DG operator and the corrections need at one state."""

import functools
from functools import cached_property

import jax.numpy as jnp
import numpy as np

from ..core.arrays import along, cut, dot, larger, largest, short_sum, total
from ..core.fusion import once
from ..core.linear import contract
from ..core.types import Nodal, PerElement, Scalar
from ..equations.base import Equation, entropy_flux_of, has_square_entropy, is_built_in, potential
from ..equations.boundaries import Boundaries, Outflow, Side
from ..equations.fluxes import EntropyConservative
from .grid import Grid


class Stage:
    """The state of one Runge–Kutta stage. Each quantity is computed when first asked for."""

    def __init__(self, equation: Equation, grid: Grid, boundaries: Boundaries, t: Scalar, u: Nodal) -> None:
        self.equation, self.grid, self.boundaries, self.t, self.u = equation, grid, boundaries, t, u
        self.axes = range(grid.dim)

    @cached_property
    def w(self) -> Nodal:
        """The entropy variables."""
        return self.u if has_square_entropy(self.equation) else once(self.equation.entropy_variables(self.u))

    @cached_property
    def at_points(self) -> Nodal:
        """The state at the flux points."""
        return self.grid.at_points(self.u)

    @cached_property
    def faces(self) -> list[tuple[Nodal, Nodal]]:
        """(u⁻, u⁺) on the n + 1 faces along each axis."""
        return [self._paired(self.u, self.beyond[axis], axis) for axis in self.axes]

    @cached_property
    def beyond(self) -> list[Nodal | None]:
        """For each axis that is not periodic, the states beyond its two sides, as if of two elements."""
        return [None if self.grid.periodic[axis] else once(self._beyond(axis)) for axis in self.axes]

    @cached_property
    def face_fluxes(self) -> list[Nodal]:
        """f^num along each axis."""
        return [once(self.grid.space.flux(self.equation, *self.faces[axis], axis)) for axis in self.axes]

    @cached_property
    def face_entropy_fluxes(self) -> list[Nodal]:
        """F^num = {{w}}·f^num − {{ψ}} along each axis."""
        equation, results = self.equation, []
        for axis, (pair, flux, beyond) in enumerate(zip(self.faces, self.face_fluxes, self.beyond, strict=True)):
            if self.grid.has_end_nodes and not has_square_entropy(equation):
                w = self._paired(self.w, None if beyond is None else equation.entropy_variables(beyond), axis)
            else:
                w = (equation.entropy_variables(pair[0]), equation.entropy_variables(pair[1]))
            results.append(once(0.5 * (dot(w[0] + w[1], flux) - total(potential(equation, u, axis) for u in pair))))
        return results

    @cached_property
    def residual(self) -> Nodal:
        """r = M⁻¹(DᵀMf − Bf^num), the uncorrected du/dt without sources."""
        return once(total(self.grid.divergence(self._volume(a), self.face_fluxes[a], a) for a in self.axes))

    @cached_property
    def production(self) -> Nodal:
        """w·r."""
        return self.shared(dot(self.w, self.residual))

    def entropy_residual(self, du: Nodal, face_fluxes: list[Nodal] | None = None) -> Nodal:
        """D_h = w·du − rF, where rF is the DG operator applied to the entropy flux F(u)."""
        grid, on_faces = self.grid, face_fluxes or self.face_entropy_fluxes
        volumes = (
            contract(grid.weak, self.shared(entropy_flux_of(self.equation, self.at_points, a)), 1 + a)
            for a in self.axes
        )
        made = self.production if du is self.residual else dot(self.w, du)
        return self.shared(made - total(grid.divergence(v, on_faces[a], a) for a, v in enumerate(volumes)))

    @cached_property
    def misplaced(self) -> Nodal:
        """D_h of the uncorrected scheme."""
        return self.entropy_residual(self.residual)

    @cached_property
    def speeds(self) -> list[PerElement]:
        """max |f′(u)| in each element, along each axis."""
        equation, grid, u = self.equation, self.grid, self.u
        if not is_built_in(equation) and len(u) == 1:
            # A non-convex flux can be fastest between two nodes.
            low, high = -grid.element_max(-u), grid.element_max(u)
            return [equation.face_speed(low, high, axis).reshape(low.shape) for axis in self.axes]
        return [grid.element_max(equation.speed(u, axis).reshape(1, *u.shape[1:])) for axis in self.axes]

    @cached_property
    def transport_rate(self) -> Scalar:
        """A bound on the eigenvalues of the uncorrected operator."""
        grid, rates = self.grid, []
        for axis, speed in enumerate(self.speeds):
            if not (grid.periodic[axis] and is_built_in(self.equation)):
                left, right = self.faces[axis]
                at_faces = self.equation.face_speed(left, right, axis).reshape(1, *left.shape[1:])
                speed = functools.reduce(larger, grid.sides(grid.element_max(at_faces), axis), speed)
            rates.append(speed * (float(np.abs(grid.spectrum).max()) / grid.width(axis, speed)))
        return largest(total(rates))

    @cached_property
    def magnitude(self) -> PerElement:
        """∫ Σ|w u| over each element: the size against which entropy differences are noise."""
        return once(self.grid.element_integral(self.shared(short_sum(jnp.abs(self.w * self.u), 0))))

    @cached_property
    def gradient_energy(self) -> PerElement:
        """∫ ∇w·∇u over each element, floored at 0. Times ν, it is φ_diss."""
        grid = self.grid
        products = self.shared(total(grid.gradient(self.w, a) * grid.gradient(self.u, a) for a in self.axes))
        energy = once(grid.element_integral(self.shared(short_sum(products, 0))))
        return energy if has_square_entropy(self.equation) else larger(energy, 0.0)

    def _volume(self, axis: int) -> Nodal:
        """DᵀMf, or with flux differencing −Σ_j (2D − M⁻¹B)_ij f(u_i, u_j)."""
        grid, u = self.grid, self.at_points
        if not isinstance(getattr(grid.space, "volume_flux", None), EntropyConservative):
            return contract(grid.weak, self.shared(self.equation.flux(u, axis)), 1 + axis)
        i, j = np.triu_indices(len(grid.nodes), 1)
        pick = np.eye(len(grid.nodes))
        fluxes = self.equation.entropy_conservative_flux(
            contract(pick[i], u, 1 + axis), contract(pick[j], u, 1 + axis), axis
        )
        return contract(
            -2 * (pick[:, i] * grid.derivative[i, j] + pick[:, j] * grid.derivative[j, i]), once(fluxes), 1 + axis
        )

    def shared(self, x: Nodal) -> Nodal:
        """A value with many readers, which only for the simplest laws is cheaper to compute again."""
        return x if has_square_entropy(self.equation) else once(x)

    def _paired(self, x: Nodal, beyond: Nodal | None, axis: int) -> tuple[Nodal, Nodal]:
        def outside(_: Nodal, end: int) -> Nodal:
            assert beyond is not None
            return cut(beyond, end, end + 1, axis - self.grid.dim)

        left, right = self.grid.paired(*self.grid.traces(x, axis), axis, outside)
        return self.shared(left), self.shared(right)

    def _beyond(self, axis: int) -> Nodal:
        grid, place, conditions = self.grid, axis - self.grid.dim, self.boundaries[axis]
        beside = [cut(self.u, 0, 1, place), cut(self.u, -1, None, place)]
        inside = [grid.traces(u, axis)[end] for end, u in enumerate(beside)]
        means = [grid.at_points(contract(grid.weights[None] / 2, u, 1 + axis), axis) for u in beside]
        if all(type(condition) is Outflow for condition in conditions):
            # Both at once take half the kernels.
            both, mean = (once(jnp.concatenate(x, place)) for x in (inside, means))
            outward = along(np.array([-1, 1]), place, both)
            return conditions[0].outside(self.equation, both, Side(axis, outward, self.t, (), mean))
        sides = (
            Side(axis, 2 * end - 1, self.t, grid.side_coordinates(axis, end, inside[end]), once(means[end]))
            for end in (0, 1)
        )
        states = [c.outside(self.equation, u, side) for c, u, side in zip(conditions, inside, sides, strict=True)]
        return jnp.concatenate(states, place)
