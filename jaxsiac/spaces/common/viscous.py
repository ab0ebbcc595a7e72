"""Viscous terms by the first method of Bassi and Rebay (JCP 131 (1997) 267), BR1.

The gradient and then the divergence are DG derivatives, with the plain mean on each face.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...equations.boundaries import Boundaries, Outflow, Side, Stress
from ...equations.normals import Direction, nonzero_components, with_component
from ...equations.viscous import Viscous
from ...equations.water_boundaries import with_stand_ins
from ...support.annotations import Nodal, PerElement, Scalar
from ...support.arrays import along, cut, divide, largest, total
from ...support.primitives import contract
from ...support.subclassing import inherits
from .grid import Grid


class BR1:
    """One stage's gradients, on a grid whose flux points are its nodes.

    On subcells the elements that are `troubled` hold no polynomial, and nothing is lifted from the `troubled_faces`.
    There jumps also have a `penalty`: BR1 alone has a mode that only the inviscid flux damps, and a
    flux that keeps contacts sharp does not.
    """

    def __init__(
        self,
        viscous: Viscous,
        grid: Grid,
        boundaries: Boundaries,
        t: Scalar,
        u: Nodal,
        troubled: PerElement | None = None,
        troubled_faces: list[PerElement] | None = None,
        penalty: float = 0.0,
    ) -> None:
        self.viscous = viscous
        self.grid = grid
        self.boundaries = with_stand_ins(boundaries)
        self.t = t
        self.u = u
        self.troubled = troubled
        self.q = viscous.variables(u)
        self.penalty = penalty
        self._jumps = [self._jump(axis, troubled_faces[axis] if troubled_faces else None) for axis in range(grid.dim)]
        self.derivatives = grid.cartesian([self._slope(axis) for axis in range(grid.dim)])
        flux = functools.partial(flux_along, viscous, self.q, self.derivatives)
        # Without the rows that are 0.
        self._fluxes = [grid.through_points(flux, axis)[viscous.first :] for axis in range(grid.dim)]

    def divergence(self) -> Nodal:
        """div g."""
        grid = self.grid
        terms = (
            grid.divergence(contract(grid.weak, g, 1 + axis), self._on_faces(axis), axis)
            for axis, g in enumerate(self._fluxes)
        )
        return self._padded(-total(terms))

    def flux(self, axis: int) -> tuple[Nodal, Nodal]:
        """g at the nodes, and on the n + 1 faces along `axis`."""
        return self._padded(self._fluxes[axis]), self._padded(self._on_faces(axis))

    def _padded(self, x: Nodal) -> Nodal:
        return jnp.concatenate([jnp.zeros_like(x[: self.viscous.first]), x])

    def _on_faces(self, axis: int) -> Nodal:
        def on_side(inside: Nodal, end: int) -> Nodal:
            q, u, side = self._side(axis, end)
            slopes = [self._trace(slope, axis, end) for slope in self.derivatives]
            area = self.grid.side_area(axis, end)
            stress = stress_at(self.viscous, u, q, slopes, per_area(self._padded(inside), area), side)
            flux = self.boundaries[axis][end].viscous_flux(self.viscous.equation, stress, side)[self.viscous.first :]
            return flux if area is None else area * flux

        traces = self.grid.traces(self._fluxes[axis], axis)
        if self.penalty:
            traces = traces[0] + self._penalty(axis, 0), traces[1] + self._penalty(axis, 1)
        left, right = self._paired(traces, axis, on_side)
        return 0.5 * (left + right)

    def _penalty(self, axis: int, end: int) -> Nodal:
        """The flux of a gradient ⟦q⟧/Δx, times the penalty."""
        grid = self.grid

        def nearest(x: Nodal) -> Nodal:
            return cut(x, -end, None if end else 1, 1 + axis)

        q = nearest(self.q)
        slope = grid.sides(self._jumps[axis], axis)[end] * (self.penalty / grid.width(axis, q))
        slopes = grid.cartesian([slope if a == axis else jnp.zeros_like(slope) for a in range(grid.dim)], nearest)
        flux = grid.through_points(functools.partial(flux_along, self.viscous, q, slopes), axis, nearest)
        return flux[self.viscous.first :]

    def _jump(self, axis: int, detached: PerElement | None) -> Nodal:
        viscous = self.viscous

        def on_side(_: Nodal, end: int) -> Nodal:
            return viscous.variables(self.boundaries[axis][end].surface(viscous.equation, *self._side(axis, end)[1:]))

        left, right = self._paired(self.grid.traces(self.q, axis), axis, on_side)
        return right - left if detached is None else (1 - detached) * (right - left)

    def _slope(self, axis: int) -> Nodal:
        grid = self.grid
        low, high = grid.sides(self._jumps[axis], axis)
        lifted = contract(grid.lift[:, :1] / 2, low, 1 + axis) + contract(grid.lift[:, 1:] / 2, high, 1 + axis)
        return (contract(grid.derivative, self.q, 1 + axis) + lifted) * (2 / grid.width(axis, lifted))

    def _paired(
        self, traces: tuple[Nodal, Nodal], axis: int, on_side: Callable[[Nodal, int], Nodal]
    ) -> tuple[Nodal, Nodal]:
        """The two values on each face, whose mean on a side is what `on_side` gives."""
        return self.grid.paired(*traces, axis, lambda inside, end: 2 * on_side(inside, end) - inside)

    def _side(self, axis: int, end: int) -> tuple[Nodal, Nodal, Side]:
        """q and the state just inside a side."""
        grid = self.grid
        q = self._trace(self.q, axis, end)
        if self.troubled is not None:
            q = jnp.where(grid.beside(self.troubled, axis, end) > 0, grid.edge(self.q, axis, end), q)
        u = self.viscous.state(q, grid.edge(self.u, axis, end))
        return q, u, grid.side(axis, end, self.t, u)

    def _trace(self, x: Nodal, axis: int, end: int) -> Nodal:
        return self.grid.traces(self.grid.beside(x, axis, end), axis)[end]


def flux_along(viscous: Viscous, q: Nodal, slopes: Sequence[Nodal], direction: Any) -> Nodal:
    """g along an axis, or along the `Direction` of curved faces."""
    if not isinstance(direction, Direction):
        return viscous.flux(q, slopes, direction)
    return total(n[None] * viscous.flux(q, slopes, axis) for axis, n in nonzero_components(direction.normal))


def per_area(flux: Nodal, area: Nodal | None) -> Nodal:
    """A flux per physical area, from one per area of the box."""
    return flux if area is None else divide(flux, area)


def stress_at(viscous: Viscous, u: Nodal, q: Nodal, slopes: Sequence[Nodal], flux: Nodal, side: Side) -> Stress:
    """What a side's condition is given."""
    x, y, z = (n if isinstance(n, float) else n[None] for n in side.normal)
    along_side = with_component(slopes, jnp.zeros_like(slopes[0]), (x, y, z))
    return Stress(u, flux, flux_along(viscous, q, along_side, side.axis))


def diffusive_rate(
    viscous: Viscous, grid: Grid, u: Nodal, slopes: Sequence[Nodal], wavenumbers: Sequence[PerElement]
) -> Scalar:
    """A bound on the eigenvalues of div g, where no wave is shorter than these `wavenumbers` allow."""
    terms = viscous.diffusivities(u, slopes).items()
    if grid.is_mapped:
        # The mesh's lines may run along any axis, and need not be orthogonal.
        return largest(grid.element_max(total(nu for _, nu in terms)) * total(k * k for k in wavenumbers))
    return largest(total(grid.element_max(nu) * (wavenumbers[a] * wavenumbers[b]) for (a, b), nu in terms))


def wavenumbers_of(grid: Grid, boundaries: Boundaries, x: Nodal, penalty: float = 0.0) -> list[PerElement]:
    """Along each axis, the root of a bound on the eigenvalues of BR1's second derivative in each element."""
    results = []
    for axis, widths in enumerate(grid.mesh.widths):
        around = np.pad(widths, 1, "wrap" if grid.periodic[axis] else "edge")
        narrowest = np.minimum(widths, np.minimum(around[:-2], around[2:]))
        radii = np.full(len(widths), _radius(grid.box, fixed=False))
        for end, condition in enumerate(boundaries[axis]):
            if not (grid.periodic[axis] or inherits(condition, Outflow, "surface")):
                radii[-end] = _radius(grid.box, fixed=True)
        radii += 3 * penalty * len(grid.nodes) ** 2
        wavenumber = along(np.sqrt(radii / (widths * narrowest)), axis - grid.dim, cut(x, 0, 1, 0))
        results.append(wavenumber * grid.width(axis, x) / grid.thickness(axis, x) if grid.is_mapped else wavenumber)
    return results


@functools.lru_cache(maxsize=64)
def _radius(grid: Grid, fixed: bool) -> float:
    """The spectral radius on elements of width 1: of a ring of them, or of a row whose ends have `fixed` values."""
    low, high = grid.ends
    radii = []
    weights = np.sqrt(grid.weights)
    for count in (1, 2, 8):
        ahead = np.eye(count, k=1) if fixed else np.roll(np.eye(count), 1, 1)
        first, last = (np.diag(1 + fixed * np.eye(count)[i]) for i in (0, -1))
        slope = 2 * np.kron(np.eye(count), grid.derivative)
        slope += np.kron(first, np.outer(grid.lift[:, 0], low)) - np.kron(ahead.T, np.outer(grid.lift[:, 0], high))
        slope += np.kron(ahead, np.outer(grid.lift[:, 1], low)) - np.kron(last, np.outer(grid.lift[:, 1], high))
        # The divergence is minus the adjoint of the gradient.
        scale = np.tile(weights, count)
        radii.append(np.linalg.norm(scale[:, None] * slope / scale, 2) ** 2)
    return float(max(radii))
