"""The elements of a mapped mesh as polynomials, and their metric terms.

Arrays have the shape (rows, *elements, *points). Derivatives are by the mesh's own coordinates.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..support.annotations import Matrix, Vector
from ..support.arguments import is_traced
from .basis import derivative, gauss, lagrange, lobatto
from .mapping import determinant, mapped, namespace_of, place_text
from .mesh import Mesh, axis_points, spread

# Joined boundaries may miss each other by this share of the elements there.
_GAP = 1e-4


class ElementNodes(eqx.Module):
    """The mapping that a solution keeps: the positions of the Lobatto nodes of every element of a box."""

    nodes: Float[Array, "dim *elements_then_nodes"]
    box: Mesh = eqx.field(static=True)

    def __call__(self, *xi: np.ndarray) -> Any:
        nodes = self.of_one_run()
        index = []
        shapes = []
        for x, edges in zip(np.broadcast_arrays(*xi), self.box.edges, strict=True):
            element = np.clip(np.searchsorted(edges, x.ravel(), "right") - 1, 0, len(edges) - 2)
            index.append(element)
            local = 2 * (x.ravel() - edges[element]) / np.diff(edges)[element] - 1
            shapes.append(lagrange(lobatto(nodes.shape[-1])[0], local))
        return at_own_points(nodes[:, *index], shapes).reshape(len(xi), *np.broadcast_shapes(*map(np.shape, xi)))

    def of_one_run(self) -> Any:
        """The nodes, without the leading axes of a batch whose runs share them."""
        nodes = namespace_of(self.nodes).asarray(self.nodes, float)
        members = nodes.reshape(-1, *nodes.shape[-1 - 2 * self.box.dim :])
        if len(members) > 1 and (is_traced(nodes) or (members != members[0]).any()):
            raise ValueError("The runs of this batch have meshes of their own. Take one run of it, solution[i].")
        return members[0]


class CurvedElements:
    """In each element, the polynomial of this degree that meets the mapping at the Lobatto nodes."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh = mesh
        self.dim = mesh.dim
        self.degree = degree
        self.local = lobatto(degree + 1)[0]
        mapping: Any = mesh.mapping
        if isinstance(mapping, ElementNodes) and mapping.box == mesh.box and mapping.nodes.shape[-1] == degree + 1:
            self.nodes = mapping.of_one_run()
        else:
            self.nodes = mapped(mapping, spread(axis_points(mesh.box, self.local)))
        self.xp = namespace_of(self.nodes)
        # Derivatives of these lose fewer digits than those of the positions.
        self.offsets = self.nodes - self.nodes.mean(tuple(range(-self.dim, 0)), keepdims=True)
        centre = [np.zeros(1)] * self.dim
        self.orientation = self.xp.sign(self.xp.sign(self._determinant(centre)).sum() + 0.5)

    def positions(self, points: Sequence[Vector]) -> Any:
        """The positions of these points of [-1, 1] along each axis."""
        return on_axes([lagrange(self.local, x) for x in points], self.nodes)

    def jacobian(self, points: Sequence[Vector]) -> Any:
        """J, the volume over that in the mesh's coordinates. It is positive for a left-handed mapping too."""
        return self.orientation * self._determinant(points)[None]

    def area_vectors(self, axis: int, points: Sequence[Vector]) -> Any:
        """J∇ξ for the coordinate ξ along `axis`: the normal of its surfaces, times their area.

        Their divergence vanishes, so a uniform stream stays uniform. In 3D that takes the curl form of Kopriva,
        J. Sci. Comput. 26 (2006) 301.
        """
        if self.dim == 2:
            x, y = self._tangent(1 - axis, points)
            return self.orientation * (1 - 2 * axis) * self.xp.stack([y, -x])
        first, second = (axis + 1) % 3, (axis + 2) % 3
        curl = self._potential_slope(second, first, points) - self._potential_slope(first, second, points)
        return self.orientation * curl

    def check(self) -> None:
        """Raise, naming the place, if an element's polynomial folds."""
        points = [gauss(self.degree + 1)[0]] * self.dim
        if not is_traced(self.nodes) and (is_folded := ~(self.jacobian(points)[0] > 0)).any():
            index = np.argwhere(is_folded)[0]
            raise ValueError(
                f"The mesh folds near {place_text(self.positions(points)[:, *index], self.nodes)}, in element "
                f"{', '.join(map(str, index[: self.dim]))}: polynomials of degree {self.degree} cannot follow the "
                "mapping there. Use more elements, a higher degree or a smoother mapping, with any corner between "
                "two elements; for a grid from a file, lower coarsen."
            )

    def check_periodic(self, axis: int, names: Sequence[str]) -> None:
        """Raise unless the two boundaries across an axis are the same surface, but for a shift."""
        if is_traced(self.nodes):
            return
        low, high = (self._side(self.nodes, axis, end) for end in (0, 1))
        shift = np.median((high - low).reshape(self.dim, -1), axis=1).reshape(-1, *[1] * (low.ndim - 1))
        self._check_gap(
            low,
            high - shift,
            f"The {names[0]} and {names[1]} boundaries are periodic, but one is no shifted copy of the other",
            "Give both a boundary condition, or correct the mapping.",
        )

    def check_wake_cut(self) -> None:
        """Raise unless the two banks of the cut meet."""
        if self.mesh.wake_cut and not is_traced(self.nodes):
            bottom = self._side(self.nodes, 1, 0)
            first, second = (x[:, : self.mesh.wake_cut] for x in (bottom, np.flip(bottom, (1, 1 + self.dim))))
            self._check_gap(
                first, second, "The two banks of the wake cut do not meet", "Correct wake_cut, or the mapping."
            )

    def join_among(self, sides: Sequence[tuple[int, int]]) -> tuple[list[int], str] | None:
        """Two of these sides, each an (axis, end), that have faces on each other; and the place."""
        from scipy.spatial import KDTree

        if is_traced(self.nodes) or not sides:
            return None
        faces = []
        for number, (axis, end) in enumerate(sides):
            x = self._side(self.nodes, axis, end).reshape(self.dim, -1, (self.degree + 1) ** (self.dim - 1))
            faces.append([x.mean(-1).T, np.linalg.norm(np.ptp(x, -1), axis=0), np.full(x.shape[1], number)])
        centres, sizes, owners = map(np.concatenate, zip(*faces, strict=True))
        gaps, nearest = KDTree(centres).query(centres, 3)
        # Where a side collapses to a point or a line, more than two faces meet.
        is_joined = (gaps[:, 1] < _GAP * sizes) & (gaps[:, 2] > _GAP * sizes) & (sizes > 1e-9 * sizes.max())
        for face in np.flatnonzero(is_joined):
            return sorted(owners[nearest[face, :2]].tolist()), place_text(centres[face], self.nodes)
        return None

    def _check_gap(self, first: np.ndarray, second: np.ndarray, fault: str, remedy: str) -> None:
        size = np.linalg.norm(np.ptp(first, tuple(range(-self.dim, 0)), keepdims=True), axis=0)
        gap = np.linalg.norm(first - second, axis=0)
        if (gap > _GAP * size).any():
            index: Any = np.unravel_index(np.argmax(gap), gap.shape)
            place = place_text(first[:, *index], self.nodes)
            raise ValueError(f"{fault}: near {place} they are {gap[index]:.3g} apart. {remedy}")

    def _side(self, x: np.ndarray, axis: int, end: int) -> np.ndarray:
        return x.take([-end], 1 + axis).take([-end], 1 + self.dim + axis)

    def _determinant(self, points: Sequence[Vector]) -> Any:
        return determinant([self._tangent(axis, points) for axis in range(self.dim)])

    def _tangent(self, axis: int, points: Sequence[Vector]) -> Any:
        return self._slope(self.offsets, [self.local] * self.dim, axis, points)

    def _slope(self, values: Any, nodes: Sequence[Vector], axis: int, points: Sequence[Vector]) -> Any:
        """The derivative along an axis, of the polynomial that has these values at these nodes."""
        matrices = [lagrange(own, x) for own, x in zip(nodes, points, strict=True)]
        matrices[axis] = matrices[axis] @ derivative(nodes[axis])
        shape = [-1 if a == 1 + axis else 1 for a in range(values.ndim)]
        return on_axes(matrices, values) * (2 / self.mesh.widths[axis]).reshape(shape)

    def _potential_slope(self, component: int, axis: int, points: Sequence[Vector]) -> Any:
        """The derivative of ½ x × ∂x/∂ξ, interpolated with one degree less along its own ξ."""
        nodes = [gauss(self.degree)[0] if a == component else self.local for a in range(3)]
        x = on_axes([lagrange(self.local, own) for own in nodes], self.offsets)
        potential = 0.5 * self.xp.cross(x, self._tangent(component, nodes), axis=0)
        return self._slope(potential, nodes, axis, points)


def on_axes(matrices: Sequence[Matrix] | np.ndarray, values: Any) -> Any:
    """Apply one matrix to each of the last axes."""
    xp = namespace_of(values)
    with jax.default_matmul_precision("highest"):
        for matrix in matrices:
            values = xp.tensordot(values, matrix.astype(values.dtype), ([values.ndim - len(matrices)], [1]))
    return values


def at_own_points(values: Any, shapes: Sequence[Any]) -> Any:
    """From (rows, points, *nodes) to (rows, points), given each axis's shape functions as (points, nodes)."""
    for weights in reversed(shapes):
        values = (values * weights.reshape(1, len(weights), *[1] * (values.ndim - 3), weights.shape[-1])).sum(-1)
    return values
