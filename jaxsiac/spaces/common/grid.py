"""A space's operators in the layout of the time loop, (channels, *nodes, *elements)."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...equations.boundaries import Side
from ...mesh import basis
from ...mesh.mesh import axis_points, position_dtype, spread
from ...support.annotations import Matrix, Nodal, PerElement, Scalar, State
from ...support.arrays import along, cut, like
from ...support.primitives import contract, short_max
from .points import positions


class Grid:
    """Sum-factorised operators: each acts along one axis with a matrix of the degree's size.

    Fluxes live at the points of the flux rule, which for DGSEM are the nodes themselves. On a mapped mesh a
    `MappedGrid` takes its place, and keeps it as its `box`.
    """

    is_mapped = False

    def __init__(self, space: Any, periodic: tuple[bool, ...]) -> None:
        self.box = self
        self.space = space
        self.mesh = space.mesh
        self.dim = space.mesh.dim
        self.periodic = periodic
        self.nodes, self.weights = space.rule()
        self.points, self.point_weights = space.flux_rule()
        self.collocated = len(self.points) == len(self.nodes)
        self.has_end_nodes = bool(self.nodes[0] == -1)
        self.derivative = basis.derivative(self.nodes)
        self.ends = basis.lagrange(self.nodes, np.array([-1.0, 1.0]))
        self.to_points = basis.lagrange(self.nodes, self.points)
        self.from_points = self.to_points.T * self.point_weights / self.weights[:, None]
        # M⁻¹DᵀM and M⁻¹B of the weak form, on the reference element.
        self.weak = (self.to_points @ self.derivative).T * self.point_weights / self.weights[:, None]
        self.lift = self.ends.T / self.weights[:, None]
        # The lengths by which a viscosity scales, in element widths.
        self.cell_width, self.node_gap = 1.0, float(np.diff(basis.lobatto(len(self.nodes))[0]).min() / 2)

    def swap(self, u: State | Nodal) -> Array:
        """Exchange the node and element axes: between the users' layout and the loop's, either way."""
        lead = u.ndim - 2 * self.dim
        return jnp.moveaxis(u, range(lead, lead + self.dim), range(lead + self.dim, u.ndim))

    def width(self, axis: int, x: Nodal) -> PerElement | float:
        """Δx along `axis`, to broadcast against `x`."""
        widths = self.mesh.widths[axis]
        return float(widths[0]) if self.mesh.uniform else along(widths, axis - self.dim, x)

    def thickness(self, axis: int, x: Nodal) -> PerElement | float:
        """The physical extent of each element across `axis`, which is its width unless the mesh is mapped."""
        return self.width(axis, x)

    def smallest_width(self, x: Nodal) -> PerElement | float:
        """The shortest edge of each element."""
        widths = [self.thickness(axis, x) for axis in range(self.dim)]
        return functools.reduce(min if isinstance(widths[0], float) else jnp.minimum, widths)  # type: ignore[arg-type]

    def volume(self, x: Nodal) -> PerElement | float:
        """|Ω_e|."""
        return functools.reduce(lambda a, b: a * b, (self.width(axis, x) for axis in range(self.dim)))

    @property
    def total_volume(self) -> Scalar | float:
        """|Ω|."""
        return self.mesh.volume

    def per_volume(self, x: Nodal) -> Nodal:
        """From a quantity per volume of the box to one per physical volume."""
        return x

    def cartesian(self, slopes: Sequence[Nodal], at: Callable[[Nodal], Nodal] = lambda x: x) -> list[Nodal]:
        """The gradient, from the derivatives by the mesh's coordinates."""
        return list(slopes)

    def side_area(self, axis: int, end: int) -> Nodal | None:
        """A boundary's physical area over that of the box, or None if they are the same."""
        return None

    def direction_at_nodes(self, axis: int) -> Any:
        """What a law's methods take for `axis` at the unknowns."""
        return axis

    def direction_on_faces(self, axis: int) -> Any:
        """The same on the faces between elements."""
        return axis

    def direction_on_side(self, axis: int, end: int) -> Any:
        """The same on a boundary."""
        return axis

    def through_faces(self, flux: Callable[[Any], Nodal], axis: int) -> Nodal:
        """`flux(direction)` on the faces between elements, per area of the box."""
        return flux(axis)

    def through_points(
        self, flux: Callable[[Any], Nodal], axis: int, at: Callable[[Nodal], Nodal] | None = None
    ) -> Nodal:
        """The same at the flux points, or at those to which `at` interpolates from them."""
        return flux(axis)

    def positions(self, x: Nodal) -> list[Array]:
        """Those of the unknowns, in the users' layout and the dtype of `x`."""
        return positions(self.mesh, self.nodes, x)

    def side(self, axis: int, end: int, t: Scalar, mean: Nodal) -> Side:
        """What a boundary condition is told."""
        return Side(self.direction_on_side(axis, end), 2 * end - 1, t, self.side_coordinates(axis, end, mean), mean)

    def on_axes(self, matrix: Matrix, x: Nodal, skip: int | None = None) -> Nodal:
        """Apply a matrix along every node axis but `skip`."""
        for axis in range(self.dim):
            if axis != skip:
                x = contract(matrix, x, 1 + axis)
        return x

    def at_points(self, x: Nodal, skip: int | None = None) -> Nodal:
        """Interpolate from the nodes to the flux points."""
        return x if self.collocated else self.on_axes(self.to_points, x, skip)

    def at_nodes(self, x: Nodal, skip: int | None = None) -> Nodal:
        """Project from the flux points to the nodes."""
        return x if self.collocated else self.on_axes(self.from_points, x, skip)

    def element_mean(self, x: Nodal) -> PerElement:
        """1ᵀMx / 1ᵀM1 in each element."""
        return self.on_axes(self.weights[None] / 2, x)

    def element_integral(self, x: Nodal) -> PerElement:
        """1ᵀMx in each element."""
        return self.element_mean(x) * self.volume(x)

    def element_max(self, x: Nodal) -> PerElement:
        """The largest value in each element."""
        for axis in range(self.dim):
            x = short_max(x, 1 + axis)
        return x

    def by_element(self, x: PerElement | None) -> Float[Array, "*elements"] | None:
        """Values an element in the shape of the mesh. One for the whole mesh, or None, stays as it is."""
        return x if x is None or x.ndim == 0 else x.reshape(self.mesh.elements)

    def integral(self, x: Nodal) -> Scalar:
        """1ᵀMx over the mesh, summed over channels."""
        return jnp.sum(self.element_integral(x))

    def mean(self, x: Nodal) -> Float[Array, "channels *ones"]:
        """The mean of each channel over the mesh."""
        return jnp.sum(self.element_integral(x), range(1, x.ndim), keepdims=True) * (1 / self.total_volume)

    def gradient(self, x: Nodal, axis: int) -> Nodal:
        """∂x along `axis`, within each element."""
        return contract(self.derivative, x, 1 + axis) * (2 / self.width(axis, x))

    def traces(self, x: Nodal, axis: int) -> tuple[Nodal, Nodal]:
        """The values on each element's low and high face, at the flux points of the face."""
        low, high = (self.at_points(contract(end[None], x, 1 + axis), axis) for end in self.ends)
        return low, high

    def sides(self, on_faces: Nodal, axis: int) -> tuple[Nodal, Nodal]:
        """Values on the n + 1 faces along `axis`, as each element's low and high one."""
        return cut(on_faces, 0, -1, axis - self.dim), cut(on_faces, 1, None, axis - self.dim)

    def paired(self, low: Nodal, high: Nodal, axis: int, outside: Callable[[Nodal, int], Nodal]) -> tuple[Nodal, Nodal]:
        """From each element's two traces to the two values on each face. `outside(inside, end)` serves the sides."""
        elements = axis - self.dim
        first = cut(low, 0, 1, elements)
        last = cut(high, -1, None, elements)
        before, after = (last, first) if self.periodic[axis] else (outside(first, 0), outside(last, 1))
        return jnp.concatenate([before, high], elements), jnp.concatenate([low, after], elements)

    def faces(self, axis: int) -> tuple[int, ...]:
        """The grid of the faces across `axis`."""
        return tuple(count + (other == axis) for other, count in enumerate(self.mesh.elements))

    def outflow(self, on_faces: Nodal, axis: int) -> PerElement:
        """∮ n·F over each element's two faces normal to `axis`."""
        low, high = self.sides(self.on_axes(self.point_weights[None] / 2, on_faces, axis), axis)
        return (high - low) * (self.box.volume(low) / self.width(axis, low))

    def divergence(self, volume: Nodal, on_faces: Nodal, axis: int) -> Nodal:
        """(2/Δx)(volume − M⁻¹B f^num): the DG form of −∂f along `axis`, given its volume term."""
        return self.lifted(volume, *self.sides(on_faces, axis), axis)

    def weak_divergence(self, within: Nodal, on_faces: Nodal, axis: int) -> Nodal:
        """`divergence` with the plain volume term DᵀMf, from f at the flux points."""
        return self.divergence(contract(self.weak, within, 1 + axis), on_faces, axis)

    def lifted(self, volume: Nodal, low: Nodal, high: Nodal, axis: int) -> Nodal:
        """`divergence`, where each element has fluxes of its own on its two faces."""
        surface = contract(self.lift[:, :1], low, 1 + axis) - contract(self.lift[:, 1:], high, 1 + axis)
        return self.per_volume(self.at_nodes(volume + surface, axis) * (2 / self.width(axis, volume)))

    def beside(self, x: Nodal, axis: int, end: int) -> Nodal:
        """The elements at the low (0) or high (1) side of the mesh."""
        return cut(x, -end, None if end else 1, axis - self.dim)

    def edge(self, x: Nodal, axis: int, end: int) -> Nodal:
        """The nodes nearest to that side."""
        return cut(self.beside(x, axis, end), -end, None if end else 1, 1 + axis)

    def side_points(self, axis: int, side: int, trace: Nodal) -> list[np.ndarray]:
        """The positions of the flux points on a side of the mesh, shaped like one field of `trace`."""
        per_axis = axis_points(self.mesh, self.points)
        per_axis[axis] = np.full((1, 1), self.mesh.bounds[axis][side])
        dtype = position_dtype(self.mesh, trace.dtype)
        return [np.broadcast_to(a, trace.shape[1:]) for a in spread([a.T.astype(dtype) for a in per_axis])]

    def side_coordinates(self, axis: int, side: int, trace: Nodal) -> list[Array]:
        """`side_points`, for compiled code. Where float32 would blur map coordinates, they stay NumPy's float64."""
        return [like(x, trace) if x.dtype == trace.dtype else x for x in self.side_points(axis, side, trace)]  # type: ignore[misc]

    def side_weights(self, axis: int, trace: Nodal) -> Nodal:
        """The length or the area of a side for which each of its flux points stands."""
        weights = jnp.ones_like(trace[:1])
        for other in range(self.dim):
            if other != axis:
                weights = weights * along(self.point_weights / 2, 1 + other, trace) * self.width(other, trace)
        return weights

    def with_ends(self, on_faces: Nodal, axis: int, ends: Sequence[Nodal]) -> Nodal:
        """Values on the n + 1 faces along `axis`, with others on the two sides."""
        return jnp.concatenate([ends[0], cut(on_faces, 1, -1, axis - self.dim), ends[1]], axis - self.dim)

    @functools.cached_property
    def upwind_symbols(self) -> Complex[np.ndarray, "waves nodes nodes"]:
        """For each wavenumber, the matrix of upwind advection at speed 1 on elements of width 1."""
        inflow = np.exp(1j * np.linspace(0, np.pi, 17))[:, None, None] * np.outer(self.lift[:, 0], self.ends[1])
        own = self.weak @ self.to_points - np.outer(self.lift[:, 1], self.ends[1])
        return 2 * (own + inflow)

    @functools.cached_property
    def standing_symbols(self) -> Complex[np.ndarray, "waves nodes nodes"]:
        """The same for a wave at rest, which Lax–Friedrichs's flux damps as if its speed were 1."""
        shift = np.exp(1j * np.linspace(0, np.pi, 17))[:, None]
        jump = self.ends[0] - shift * self.ends[1]
        return -(self.lift[:, 0] - self.lift[:, 1] / shift)[:, :, None] * jump[:, None]

    @functools.cached_property
    def spectrum(self) -> Complex[np.ndarray, " waves"]:
        """The eigenvalues of `upwind_symbols`."""
        return np.linalg.eigvals(self.upwind_symbols).ravel()

    @functools.cached_property
    def standing_spectrum(self) -> Complex[np.ndarray, " waves"]:
        """Those of `standing_symbols`, which have rank 1. They are larger."""
        return np.trace(self.standing_symbols, axis1=1, axis2=2)


@functools.lru_cache(maxsize=64)
def grid_of(space: Any, periodic: tuple[bool, ...]) -> Grid:
    """The operators of a space, built once."""
    return Grid(space, periodic)
