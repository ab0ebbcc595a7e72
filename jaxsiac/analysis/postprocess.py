"""SIAC post-processing at any points."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..equations.boundaries import periodic_axes
from ..mesh.basis import lagrange
from ..mesh.mesh import AXES, require_cartesian
from ..scheme import Scheme
from ..siac.filters import kernel
from ..siac.filters.siac import SIAC, AbstractSIAC, LineSIAC
from ..siac.filters.tunable import TunableSIAC
from ..spaces.common.base import AbstractSpace
from ..spaces.common.points import as_lines
from ..spaces.dg.space import ModalDG
from ..support.annotations import Matrix, State, Vector
from ..support.arguments import instance
from ..support.arrays import like
from ..support.subclassing import inherits

# Points are taken in groups that gather about this many values.
_GROUP = 4_000_000


def postprocess(
    scheme: Scheme, u: State, *x: ArrayLike, filter: AbstractSIAC | None = None
) -> Float[Array, "fields *points"]:
    """Post-process a state with the SIAC filter, and evaluate the result at any points.

    Use it to raise the order of a smooth `ModalDG` solution; for another code's output, use `siac_filter`. The
    convolution is integrated exactly, and is differentiable with respect to u. Near a boundary that is not periodic the
    kernel shifts to stay inside.

    Args:
        scheme: the scheme to which `u` belongs.
        u: a state.
        *x: the points, as one array for each axis.
        filter: by default 2p + 1 splines of order p + 1 at H = Δx, which lift modal DG on a uniform mesh to order
            2p + 1.

    Returns:
        The values, of shape (fields, *points).

    Raises:
        ValueError: if the kernel does not fit between the boundaries.
    """
    instance("scheme", scheme, Scheme, "Scheme(equation, space)")
    space = scheme.space
    require_cartesian(space.mesh, "SIAC post-processing", "Filter the state in the box with siac_filter.")
    periodic = periodic_axes(scheme.boundary)
    u = space.checked(u)
    if space.holds_means:
        polynomials = ModalDG(space.mesh, space.degree)
        space, u = polynomials, polynomials.from_means(space.means(u))
    filter = SIAC(2 * space.degree + 1, space.degree + 1) if filter is None else filter
    filter = filter.fixed() if isinstance(filter, TunableSIAC) else filter
    instance("filter", filter, AbstractSIAC, "SIAC(5, 3)")
    if not inherits(filter, AbstractSIAC, "kernel"):
        raise ValueError(
            f"Post-processing shifts the B-splines near a side, so it cannot use {type(filter).__name__}. "
            "Use SIAC, or apply analysis.filter_matrix to the state."
        )
    shape = space.evaluate(u, *x).shape
    points = np.stack([np.broadcast_to(np.asarray(a, float), shape[1:]).ravel() for a in x])
    line = isinstance(filter, LineSIAC)
    reach = (filter.splines + filter.order) * (filter.scale + 1) * (space.degree + 1)
    groups = np.array_split(points, 1 + int(points.shape[1] * reach ** (2 if line else len(x)) // _GROUP), axis=1)
    apply = _along_line if line else _along_axes
    return jnp.concatenate([apply(space, u, group, filter, periodic) for group in groups if group.size], 1).reshape(
        shape
    )


def _rule(
    space: AbstractSpace, filter: AbstractSIAC, start: Matrix, step: Vector, periodic: Sequence[bool]
) -> tuple[Float[np.ndarray, "dim points nodes"], Matrix]:
    """Positions, wrapped into the mesh, and weights for ∫ K(t) u(start + t·step) dt."""
    breaks = kernel.knots(filter.splines, filter.order)
    count = start.shape[1]
    lowest = np.full(count, -np.inf)
    highest = np.full(count, np.inf)
    edges = []
    for axis, own in enumerate(space.mesh.edges):
        length = own[-1] - own[0]
        copies = int(breaks[-1] * abs(step[axis]) / length) + 1 if periodic[axis] else 0
        edges.append(
            np.r_[(own[:-1] + length * np.arange(-copies, copies + 1)[:, None]).ravel(), own[-1] + copies * length]
        )
        if step[axis] and not periodic[axis]:
            first, last = np.sort((own[[0, -1], None] - start[axis]) / step[axis], axis=0)
            lowest = np.maximum(lowest, first + breaks[-1])
            highest = np.minimum(highest, last - breaks[-1])
            if np.any(lowest > highest + 1e-9):
                raise ValueError(
                    f"{filter} does not fit between the sides along {AXES[axis]} at every point. "
                    "Use more elements, a smaller scale or fewer splines; near corners, use SIAC."
                )
    shift = np.clip(0.0, lowest, highest)
    degree = filter.order - 1 + int(np.count_nonzero(step)) * space.degree
    t, weights = kernel.line_quadrature(breaks + shift[:, None], start, np.tile(step[:, None], count), edges, degree)
    for value in np.unique(shift):
        weights[shift == value] *= kernel.values(filter.splines, filter.order, t[shift == value], float(value))
    positions = start[..., None] + step[:, None, None] * t
    for axis, (low, high) in enumerate(space.mesh.bounds):
        wraps = periodic[axis] and step[axis]
        positions[axis] = low + (positions[axis] - low) % (high - low) if wraps else np.clip(positions[axis], low, high)
    return positions, weights


def _along_line(space: AbstractSpace, u: State, x: Matrix, filter: AbstractSIAC, periodic: Sequence[bool]) -> Array:
    assert isinstance(filter, LineSIAC)
    positions, weights = _rule(space, filter, x, filter.step(space.mesh), periodic)
    return jnp.sum(space.evaluate(u, *positions) * like(weights, u)[None], axis=-1)


def _along_axes(space: AbstractSpace, u: State, x: Matrix, filter: AbstractSIAC, periodic: Sequence[bool]) -> Array:
    dim = space.mesh.dim
    rows = [_row(space, filter, x, axis, periodic) for axis in range(dim)]
    lines = as_lines(u, dim)
    values = lines[:, *(np.expand_dims(i, tuple(1 + b for b in range(dim) if b != a)) for a, (i, _) in enumerate(rows))]
    for _, weights in reversed(rows):
        values = jnp.sum(values * like(np.expand_dims(weights, (0, *range(2, values.ndim - 1))), u), axis=-1)
    return values


def _row(
    space: AbstractSpace, filter: AbstractSIAC, x: Matrix, axis: int, periodic: Sequence[bool]
) -> tuple[Int[np.ndarray, "points entries"], Matrix]:
    """The nodes along one axis that each point's value draws on, and their weights."""
    edges = space.mesh.edges[axis]
    widths = space.mesh.widths[axis]
    nodes = space.rule()[0]
    step = filter.scale * widths.mean() * np.eye(space.mesh.dim)[axis]
    positions, weights = _rule(space, filter, x, step, periodic)
    element = np.clip(np.searchsorted(edges, positions[axis], side="right") - 1, 0, len(widths) - 1)
    entries = weights[..., None] * lagrange(nodes, 2 * (positions[axis] - edges[element]) / widths[element] - 1)
    slot = (element - element[:, :1]) % len(widths)
    summed = np.zeros((len(slot), slot.max() + 1, len(nodes)))
    np.add.at(summed, (np.arange(len(slot))[:, None], slot), entries)
    index = ((element[:, :1] + np.arange(summed.shape[1])) % len(widths))[..., None] * len(nodes) + np.arange(
        len(nodes)
    )
    return index.reshape(len(slot), -1), summed.reshape(len(slot), -1)
