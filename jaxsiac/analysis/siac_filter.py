"""SIAC post-processing of other codes' DG data, in NumPy's float64."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import legendre

from ..mesh.basis import gauss, lobatto
from ..mesh.mesh import AXES, Mesh, axes_of
from ..siac.filters import kernel
from ..siac.filters.siac import SIAC
from ..support.annotations import Matrix, Numeric, Vector
from ..support.arguments import suggest

BASES = ("legendre", "orthonormal", "gauss", "lobatto")
# Points are taken in groups that gather about this many values.
_GROUP = 4_000_000
_NEAR_FACES = 3


class _Rows(NamedTuple):
    """Along one axis, for each position: the coefficients that its value draws on, and their weights."""

    columns: Int[np.ndarray, "positions entries"]
    weights: Float[np.ndarray, "positions entries"]


def siac_filter(
    coefficients: Numeric,
    edges: Numeric | Sequence[Numeric],
    x: Numeric | Sequence[Numeric],
    basis: str | Sequence[float] = "legendre",
    *,
    periodic: bool | Sequence[bool] | None = None,
    filter: SIAC | None = None,
) -> np.ndarray:
    """Post-process the output of any DG code with the SIAC filter, to raise its order from p + 1 to 2p + 1.

    Use it for another code's coefficients of degree p on a Cartesian mesh. For a state of jaxsiac, use
    `analysis.postprocess`.

    The convolution is integrated exactly. The order 2p + 1 needs a smooth solution from a Galerkin scheme with upwind
    fluxes and exact integrals, and elements that are equal or vary smoothly. On irregular elements it falls towards
    p + 1, and within (3p + 1)/2 elements of a shock the filter rings. Within the same distance of a boundary that is
    not periodic, the kernel is one-sided: it has that order only on fine meshes, and on coarse ones more error than the
    data.

    Args:
        coefficients: the DG coefficients, of shape (*elements, *modes), in 1 to 3 dimensions. Leading axes, such as
            fields, are kept.
        edges: the increasing positions of the elements' ends; beyond 1D a list with one array for each axis.
        x: the points. Beyond 1D give a list with one array for each axis, which broadcast together, or an array with
            one point in each row.
        basis: "legendre" for the polynomials with P(1) = 1, or "orthonormal" for those with the norm 1 on [-1, 1].
            For values at nodes it is "gauss", "lobatto", or the nodes' positions in [-1, 1].
        periodic: whether the data are periodic: one flag, or one for each axis. By default they are taken to be along
            an axis whose two ends join as smoothly as the elements beside them do.
        filter: by default 2p + 1 splines of order p + 1. Its scale counts the local width of the elements, and
            shrinks if the kernel would not fit between the boundaries.

    Returns:
        A NumPy array of the points' shape, after any leading axes.

    Raises:
        ValueError: if the shapes do not fit the edges, a coefficient is not finite, or a point lies outside the mesh.
    """
    mesh = Mesh(edges=axes_of(edges))
    dim = mesh.dim
    data = _checked_data(coefficients, mesh)
    flags = np.ravel(np.array(periodic, object))
    if len(flags) not in (1, dim):
        raise ValueError(f"periodic must be one flag, or one for each of {dim} axes; got {periodic!r}.")
    if filter is not None and type(filter) is not SIAC:
        raise TypeError(f"filter must be a SIAC, such as SIAC(5, 3); got {filter!r}.")
    points = _checked_points(x, dim)
    rows = []
    places = []
    for axis, flag in enumerate(np.broadcast_to(flags, dim)):
        modes = data.shape[axis - dim]
        to_legendre = _to_legendre(basis, modes)
        wraps = _ends_join(data, mesh, axis, to_legendre) if flag is None else flag
        positions, place = np.unique(_inside(points[axis].ravel(), mesh, axis, bool(flag)), return_inverse=True)
        chosen = filter or SIAC(2 * modes - 1, modes)
        rows.append(_rows(mesh.edges[axis], positions, chosen, to_legendre, wraps))
        places.append(place)
    lead = data.shape[: -2 * dim]
    paired = data.reshape(-1, *data.shape[-2 * dim :]).transpose(0, *np.arange(2 * dim).reshape(2, dim).T.ravel() + 1)
    lines = paired.reshape(len(paired), *(n * m for n, m in zip(mesh.elements, data.shape[-dim:], strict=True)))
    is_grid = math.prod(len(row.columns) for row in rows) <= 4 * points[0].size
    values = _on_grid(lines, rows)[:, *places] if is_grid else _at_points(lines, rows, places)
    return values.reshape(lead + points[0].shape)


def _checked_data(coefficients: Any, mesh: Mesh) -> np.ndarray:
    if np.iscomplexobj(coefficients):
        raise ValueError("The coefficients are complex. Filter their real and imaginary parts one by one.")
    data = np.ma.filled(np.ma.asarray(coefficients, float), np.nan)
    if data.ndim < 2 * mesh.dim or data.shape[-2 * mesh.dim : -mesh.dim] != mesh.elements:
        needed = ", ".join([*map(str, mesh.elements), *["modes"] * mesh.dim])
        raise ValueError(
            f"The coefficients have shape {data.shape}, but these edges need ({needed}): the elements first, and then "
            "one axis of modes or nodes for each dimension. Transpose or reshape them."
        )
    if not np.isfinite(data).all():
        raise ValueError(f"The coefficient {np.argwhere(~np.isfinite(data))[0].tolist()} is not finite. Correct it.")
    return data


def _checked_points(x: Any, dim: int) -> Sequence[np.ndarray]:
    is_by_axis = isinstance(x, list | tuple) and len(x) == dim and (dim > 1 or np.ndim(x[0]) > 0)
    if is_by_axis and dim > 1 and all(np.shape(along) == (dim,) for along in x):
        raise ValueError(f"x could be {dim} points, or {dim} axes. Give one NumPy array, with one point a row.")
    if is_by_axis:
        return np.broadcast_arrays(*(np.asarray(along, float) for along in x))
    points = np.asarray(x, float)
    if dim == 1:
        return [points]
    if dim not in points.shape[:1] + points.shape[-1:]:
        raise ValueError(f"x has shape {points.shape}. Give a list of {dim} arrays, or points of {dim} coordinates.")
    return list(np.moveaxis(points, -1, 0) if points.shape[-1] == dim else points)


def _ends_join(data: np.ndarray, mesh: Mesh, axis: int, to_legendre: Matrix) -> bool:
    """Whether the value and every derivative jump between the two ends no more than across the nearest faces."""
    count = mesh.elements[axis]
    faces = min(_NEAR_FACES, (count - 1) // 2)
    if faces < 1:
        return False
    near = np.arange(-faces - 1, faces + 1)
    lines = np.moveaxis(np.take(data, near, axis - 2 * mesh.dim), (axis - 2 * mesh.dim, axis - mesh.dim), (-2, -1))
    fields = math.prod(data.shape[: -2 * mesh.dim])
    modes = lines.reshape(fields, -1, *lines.shape[-2:]) @ to_legendre.T
    widths = mesh.widths[axis][near]
    rounding = 1e-12 * np.abs(modes).max((1, 2, 3))
    for _ in range(len(to_legendre)):
        jumps = np.abs(modes[..., :-1, :].sum(-1) - modes[..., 1:, :] @ (-1.0) ** np.arange(modes.shape[-1])).max(1)
        if np.any(jumps[:, faces] > 3 * np.delete(jumps, faces, 1).max(1) + rounding):
            return False
        modes = legendre.legder(modes, axis=-1) * (widths.min() / widths)[:, None]
    return True


def _inside(positions: Vector, mesh: Mesh, axis: int, wraps: bool) -> Vector:
    low, high = mesh.bounds[axis]
    kept = np.clip(positions, low, high)
    if wraps:
        positions = np.where(kept == positions, kept, low + (positions - low) % (high - low))
        kept = np.clip(positions, low, high)
    if (outside := ~(np.abs(kept - positions) <= 1e-6 * (high - low))).any():
        raise ValueError(
            f"The point at {AXES[axis]} = {positions[outside][0]:.10g} lies outside the edges, "
            f"[{low:.10g}, {high:.10g}]. Move it in, or give periodic=True."
        )
    return kept


def _to_legendre(basis: Any, modes: int) -> Matrix:
    """From an element's numbers along one axis to its Legendre coefficients."""
    if not isinstance(basis, str):
        nodes = np.asarray(basis, float) if np.asarray(basis).dtype.kind in "fi" else np.zeros(0)
        if nodes.shape != (modes,) or len(set(nodes)) < modes or not np.abs(nodes).max() <= 1 + 1e-6:
            raise ValueError(
                f"basis must be one name for all axes, or {modes} different positions in [-1, 1]; got {basis!r}."
            )
        if modes > 1 and nodes.min() >= 0:
            raise ValueError("The nodes in basis lie in [0, 1], but an element is [-1, 1]. Give 2·nodes − 1.")
        return np.linalg.inv(legendre.legvander(nodes, modes - 1))
    if (name := basis.lower()) not in BASES:
        raise ValueError(f"There is no basis {basis!r}. {suggest(basis, BASES)} Other nodes are given as a list.")
    if name in ("gauss", "lobatto"):
        return _to_legendre((lobatto if name == "lobatto" and modes > 1 else gauss)(modes)[0], modes)
    return np.diag(np.sqrt(np.arange(modes) + 0.5)) if name == "orthonormal" else np.eye(modes)


def _rows(edges: Vector, positions: Vector, filter: SIAC, to_legendre: Matrix, wraps: bool) -> _Rows:
    """∫ K(t) φ(x + tH) dt for the basis functions φ that the kernel reaches."""
    modes = len(to_legendre)
    count = len(edges) - 1
    length = edges[-1] - edges[0]
    positions = positions - edges[0]
    edges = edges - edges[0]
    knots = kernel.knots(filter.splines, filter.order)
    centres = (edges[1:] + edges[:-1]) / 2
    step = filter.scale * np.interp(positions, centres, np.diff(edges), period=length if wraps else None)
    if wraps:
        copies = int(knots[-1] * step.max(initial=0) / length) + 1
        edges = np.r_[(edges[:-1] + length * np.arange(-copies, copies + 1)[:, None]).ravel(), (copies + 1) * length]
        shift = np.zeros(len(positions))
    else:
        step = np.minimum(step, length / np.ptp(knots))
        shift = np.clip(0.0, knots[-1] - positions / step, (length - positions) / step - knots[-1])
    if not len(positions):
        return _Rows(np.zeros((0, 1), int), np.zeros((0, 1)))
    t, weights = kernel.line_quadrature(
        knots + shift[:, None], positions[None], step[None], [edges], filter.order + modes
    )
    for value in np.unique(shift):
        weights[shift == value] *= kernel.values(filter.splines, filter.order, t[shift == value], float(value))
    at = positions[:, None] + step[:, None] * t
    element = np.clip(np.searchsorted(edges, at, side="right") - 1, 0, len(edges) - 2)
    shapes = legendre.legvander(2 * (at - edges[element]) / np.diff(edges)[element] - 1, modes - 1)
    first = element.min(1, keepdims=True)
    summed = np.zeros((len(positions), (element - first).max() + 1, modes))
    np.add.at(summed, (np.arange(len(positions))[:, None], element - first), weights[..., None] * shapes)
    index = ((first + np.arange(summed.shape[1])) % count)[..., None] * modes + np.arange(modes)
    return _Rows(index.reshape(len(positions), -1), (summed @ to_legendre).reshape(len(positions), -1))


def _on_grid(lines: np.ndarray, rows: list[_Rows]) -> Any:
    """The values at every combination of the positions, one axis after the other."""
    from scipy import sparse

    for axis, (index, weights) in enumerate(rows, 1):
        moved = np.moveaxis(lines, axis, 0)
        starts = np.arange(len(index) + 1) * index.shape[1]
        matrix = sparse.csr_array((weights.ravel(), index.ravel(), starts), (len(index), len(moved)))
        lines = np.moveaxis((matrix @ moved.reshape(len(moved), -1)).reshape(len(index), *moved.shape[1:]), 0, axis)
    return lines


def _at_points(lines: Any, rows: list[_Rows], places: list[np.ndarray]) -> np.ndarray:
    """The values at scattered points, each from the block of coefficients round it."""
    dim = len(rows)
    size = max(1, _GROUP // (len(lines) * math.prod(row.columns.shape[1] for row in rows)))
    results = []
    for start in range(0, len(places[0]), size):
        chosen = [place[start : start + size] for place in places]
        others = [tuple(1 + b for b in range(dim) if b != a) for a in range(dim)]
        values = lines[:, *(np.expand_dims(row.columns[i], o) for row, i, o in zip(rows, chosen, others, strict=True))]
        for row, i in zip(rows[::-1], chosen[::-1], strict=True):
            values = np.einsum("fp...k,pk->fp...", values, row.weights[i])
        results.append(values)
    return np.concatenate(results, axis=1)
