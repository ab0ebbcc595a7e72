"""Meshes: boxes of elements, which a mapping may bend."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from ..support.annotations import Function, Numeric, Vector
from ..support.arguments import number, whole_number
from ..support.printing import readable
from ..support.trees import as_pytree, assign, copy_with, with_children
from .mapping import check_mapping

AXES = ("x", "y", "z")
# A mesh is far from the origin beyond this many of its own lengths, as map coordinates are.
_FAR = 16


@with_children("mapping")
@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Mesh:
    """A structured mesh of a box in one to three dimensions: uniform, stretched, or mapped to a curvilinear grid.

    Give it to a space such as `SubcellDG`. For an aerofoil use `aerofoil_mesh`, and for a Plot3D file `read_grid`.

    With a mapping, `bounds`, `edges`, `widths` and `volume` describe the box before it is mapped. Your functions,
    probes and `space.coordinates` see the physical positions.

    Args:
        bounds: (low, high) for each axis, as in `[(0, 2)]`.
        elements: the number of equal elements along each axis.
        mapping: in 2D or 3D, `mapping(*xi)`, which returns the physical coordinates of the points `xi` of the box.
            The floating-point fields of a module are parameters, so gradients reach the shape.
        edges: instead of bounds and elements, the increasing positions of the elements' ends along each axis, for a
            stretched mesh.
        wake_cut: for a C-grid, the number of elements at each end of the bottom boundary that lie against each other.

    Raises:
        ValueError: if the lists do not have one entry for each axis, positions do not increase, or the mapping folds.
    """

    bounds: tuple[tuple[float, float], ...]
    elements: tuple[int, ...]
    _edges: tuple[bytes, ...] | None
    mapping: Function | None = dataclasses.field(default=None, hash=False)
    wake_cut: int = 0

    def __init__(
        self,
        bounds: Sequence[Sequence[float]] | None = None,
        elements: Sequence[int] | None = None,
        mapping: Function | None = None,
        *,
        edges: Sequence[Numeric] | None = None,
        wake_cut: int = 0,
    ) -> None:
        if (bounds is None) != (elements is None) or (edges is None) == (bounds is None):
            raise ValueError("Give a Mesh either bounds and elements, or edges alone.")
        stored = None
        if edges is not None:
            arrays = [_increasing(axis) for axis in edges]
            bounds = [(a[0], a[-1]) for a in arrays]
            elements = [len(a) - 1 for a in arrays]
            stored = tuple(a.tobytes() for a in arrays)
        pairs = np.asarray(bounds, object)
        counts = np.asarray(elements, object)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not 1 <= len(pairs) <= len(AXES):
            raise ValueError(f"bounds must list (low, high) for 1 to 3 axes, as in [(0, 2)]; got {bounds!r}.")
        if counts.shape != (len(pairs),):
            raise ValueError(f"elements must list one count for each of {len(pairs)} axes; got {elements!r}.")
        box = tuple((number("bounds", low), number("bounds", high)) for low, high in pairs)
        for name, (low, high) in zip(AXES, box, strict=False):
            if low >= high:
                raise ValueError(f"bounds along {name} must have low < high; got ({low:g}, {high:g}).")
        assign(self, bounds=box, elements=tuple(whole_number("elements", n) for n in counts), _edges=stored)
        most = 0 if mapping is None else (self.elements[0] - 1) // 2
        assign(self, mapping=None, wake_cut=whole_number("wake_cut", wake_cut, least=0, most=most))
        if mapping is None:
            return
        if isinstance(mapping, type) or not callable(mapping):
            raise TypeError(f"mapping must be a function such as lambda xi, eta: (xi, xi * eta); got {mapping!r}.")
        if self.dim == 1:
            raise ValueError("A mapping is for 2D and 3D meshes. Stretch a 1D one with Mesh(edges=[...]).")
        assign(self, mapping=as_pytree(mapping))
        check_mapping(as_pytree(mapping), self.edges)

    @property
    def box(self) -> "Mesh":
        """The mesh without its mapping."""
        return self if self.mapping is None else copy_with(self, mapping=None)

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return len(self.elements)

    @property
    def uniform(self) -> bool:
        """Whether the mesh was built from bounds and counts."""
        return self._edges is None

    @property
    def volume(self) -> float:
        """The length, area or volume of the box, before any mapping."""
        return math.prod(high - low for low, high in self.bounds)

    @property
    def edges(self) -> tuple[Vector, ...]:
        """The element edges along each axis."""
        if self._edges is not None:
            return tuple(np.frombuffer(axis) for axis in self._edges)
        return tuple(np.linspace(*box, n + 1) for box, n in zip(self.bounds, self.elements, strict=True))

    @property
    def widths(self) -> tuple[Vector, ...]:
        """The element widths along each axis."""
        if self._edges is not None:
            return tuple(np.diff(axis) for axis in self.edges)
        return tuple(np.full(n, (b - a) / n) for (a, b), n in zip(self.bounds, self.elements, strict=True))

    def __repr__(self) -> str:
        kind = "" if self.uniform else ", stretched"
        kind += "" if self.mapping is None else f", mapping={readable(self.mapping).partition('(')[0]}"
        kind += f", wake_cut={self.wake_cut}" if self.wake_cut else ""
        return f"Mesh(bounds={list(self.bounds)}, elements={list(self.elements)}{kind})"


def refine(mesh: Mesh, factor: int) -> Mesh:
    """The mesh with every element split into `factor` parts along each axis."""
    if mesh.uniform:
        return Mesh(mesh.bounds, [n * factor for n in mesh.elements], mesh.mapping, wake_cut=mesh.wake_cut * factor)
    steps = [np.arange(n * factor + 1) / factor for n in mesh.elements]
    edges = [np.interp(s, np.arange(len(e)), e) for s, e in zip(steps, mesh.edges, strict=True)]
    return Mesh(mapping=mesh.mapping, edges=edges, wake_cut=mesh.wake_cut * factor)


def require_cartesian(mesh: Mesh, what: str, remedy: str) -> None:
    """Refuse a mapped mesh for something that knows only boxes."""
    if mesh.mapping is not None:
        raise ValueError(f"{what} needs a Cartesian mesh, and this one has a mapping. {remedy}")


def cell_counts(cells: int | Sequence[int], dim: int, least: int = 1) -> tuple[int, ...]:
    """One count an axis, from that or from one for all."""
    given = np.atleast_1d(np.asarray(cells, object))
    if given.shape not in ((1,), (dim,)):
        raise ValueError(f"cells must be one count, or one for each of {dim} axes; got {cells!r}.")
    return tuple(whole_number("cells", n, least=least) for n in np.broadcast_to(given, dim))


def cell_centres(bounds: Sequence[Sequence[float]], cells: Sequence[int]) -> list[Vector]:
    """The centres of equal cells in a box, along each axis."""
    edges = (np.linspace(low, high, n + 1) for (low, high), n in zip(bounds, cells, strict=True))
    return [(e[1:] + e[:-1]) / 2 for e in edges]


def position_dtype(mesh: Mesh, dtype: DTypeLike) -> np.dtype:
    """The dtype in which positions keep their digits: `dtype`, or float64 if the mesh lies far from the origin."""
    is_far = any(max(abs(low), abs(high)) > _FAR * (high - low) for low, high in mesh.bounds)
    return np.dtype(np.float64 if is_far else dtype)


def axes_of(x: Any) -> list[Vector]:
    """The positions along each axis of a grid, from one array in 1D, or else a list with one an axis."""
    is_list = isinstance(x, Sequence) or np.ndim(x) > 0
    has_axes = is_list and len(x) > 0 and np.ndim(x[0]) > 0
    return [np.asarray(axis, float) for axis in (x if has_axes else [x])]


def covers(axis: Vector, low: float, high: float) -> bool:
    """Whether the grid reaches both ends, to within half a spacing and the rounding of printed numbers."""
    return bool(low >= axis[0] - 0.51 * (axis[1] - axis[0]) and high <= axis[-1] + 0.51 * (axis[-1] - axis[-2]))


def axis_points(mesh: Mesh, reference: Vector) -> list[np.ndarray]:
    """The images of points of [-1, 1] in every element: one (elements, points) array an axis."""
    require_cartesian(mesh, "This function", "Sample the solution with space.evaluate.")
    low = (1 - reference) / 2
    high = (1 + reference) / 2
    return [edges[:-1, None] * low + edges[1:, None] * high for edges in mesh.edges]


def spread(per_axis: Sequence[Any]) -> list[Any]:
    """(elements, points) arrays, each reshaped to broadcast to (*elements, *points)."""
    dim = len(per_axis)
    return [x.reshape([n if a == axis else 1 for n in x.shape for a in range(dim)]) for axis, x in enumerate(per_axis)]


def _increasing(edges: Numeric) -> Vector:
    array = np.asarray(edges, float)
    if array.ndim != 1 or len(array) < 2:
        raise ValueError("edges must list, for each axis, at least two positions, as in [[0, 0.3, 1]].")
    if (wrong := np.flatnonzero(~(np.diff(array) > 0))).size:
        i = wrong[0]
        raise ValueError(f"edges must increase, but edge {i + 1} is {array[i + 1]:g} after {array[i]:g}.")
    return array
