"""Obstacles within a closed line in the plane."""

import abc
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...support.annotations import Matrix, Pointwise, Scalar, ScalarLike
from ...support.arguments import is_traced, numbers_of, parameter
from ...support.arrays import divide, like, root
from ...support.ranges import POSITIVE, Range
from .shapes import AbstractShape, Extent, Point, point, relative, turned

Points = Float[Array, "points 2"]
_Three = tuple[Array, Array, Array]
# A spline is drawn with this many straight pieces between two of its points.
_PIECES = 8


class AbstractOutline(AbstractShape):
    """φ is the signed distance from the line. On a 3D mesh the solid is a bar along z."""

    points: Points
    scale: Scalar
    angle: Scalar
    shift: Float[Array, " 2"]
    max_points: ClassVar[int]

    def __init__(
        self,
        points: ArrayLike | Sequence[Point],
        scale: ScalarLike = 1.0,
        angle: ScalarLike = 0.0,
        shift: Point = (0.0, 0.0),
    ) -> None:
        name = type(self).__name__
        given = numbers_of("points", points) if np.ndim(_rows(points)) == 2 else None
        if given is None or given.shape[1] != 2:
            raise ValueError(f"A {name}'s points must be rows of (x, y); got shape {np.shape(_rows(points))}.")
        if not is_traced(given):
            given = given[(given != np.roll(given, -1, 0)).any(1)]
        if not 3 <= len(given) <= self.max_points:
            raise ValueError(
                f"A {name} takes from 3 to a limit of {self.max_points} distinct points; got {len(given)}. "
                "Thin out a long outline, as with points[::10]."
            )
        self.points = given
        self.scale = parameter("scale", scale, above=0)
        self.angle = parameter("angle", angle)
        self.shift = point("shift", shift)
        if self.shift.shape != (2,):
            raise ValueError("An outline lies in the plane, so its shift has two entries.")
        self.check()

    @abc.abstractmethod
    def line(self) -> Points:
        """The corners of the line, before it is scaled, turned and shifted."""

    def __call__(self, *x: ArrayLike) -> Pointwise:
        """φ at these points."""
        a, b = turned(relative(self, x, self.shift), -self.angle)
        scale = like(self.scale, a)
        return scale * _distance(like(self.line(), a), a / scale, b / scale)

    @property
    def corners(self) -> Points:
        """The vertices of the outline after scaling, turning and shifting, of shape (corners, 2)."""
        x = jnp.asarray(self.line()).T * self.scale
        return jnp.stack(turned(list(x), self.angle), 1) + jnp.asarray(self.shift)[None]

    @property
    def area(self) -> Scalar:
        """The area that the outline encloses."""
        return jnp.abs(_signed_area(self.corners))

    def extent(self) -> Extent:
        """The bounding box of the corners."""
        corners = np.asarray(self.corners)
        return np.c_[corners.min(0), corners.max(0)]

    def check(self) -> None:
        """Raise if the line crosses itself, unless its points are traced."""
        if not is_traced(self.points) and (place := _crossing(np.asarray(self.line(), float))) is not None:
            raise ValueError(
                f"The outline crosses itself near ({place[0]:.9g}, {place[1]:.9g}). List the points in their order "
                "around the body; a spline may need more of them where it turns sharply."
            )

    def parameter_ranges(self) -> dict[str, Range]:
        """The scale is positive."""
        return {"scale": POSITIVE}


class Polygon(AbstractOutline):
    """A polygonal obstacle, whose level set φ is the signed distance from its edges.

    Use it as the `obstacle` of a `Scheme` for a body with corners; for a smooth one, use `Spline`. On a 3D mesh it is
    extruded along z.

    All four arguments are parameters. `corners` gives the points where they stand, and `area` the area.

    Args:
        points: up to 2000 rows of (x, y), in order around the body either way. `read_outline` reads them from a file.
        scale: the factor by which the points are multiplied.
        angle: the angle in radians by which they are then turned about the origin, from x towards y.
        shift: the vector by which they are then moved.

    Raises:
        ValueError: if there are too few or too many points, or the outline crosses itself.
    """

    max_points: ClassVar[int] = 2000

    def line(self) -> Points:
        """The points."""
        return self.points


class Spline(AbstractOutline):
    """A smooth obstacle, bounded by the closed cubic spline through some points.

    Use it as the `obstacle` of a `Scheme` to optimise a shape by a few points; for a body with corners, use `Polygon`.
    On a 3D mesh it is extruded along z.

    The points are taken as equally far apart along the curve. All four arguments are parameters.
    `corners` gives the curve where it stands, and `area` the area.

    Args:
        points: up to 250 rows of (x, y), in order around the body either way.
        scale: the factor by which the points are multiplied.
        angle: the angle in radians by which they are then turned about the origin, from x towards y.
        shift: the vector by which they are then moved.

    Raises:
        ValueError: if there are too few or too many points, or the curve crosses itself.
    """

    max_points: ClassVar[int] = 250

    def line(self) -> Points:
        """Short straight pieces along the curve."""
        matrix: Any = _spline_matrix(len(self.points))
        if not is_traced(self.points):
            return matrix @ np.asarray(self.points)
        return jnp.matmul(like(matrix, self.points), self.points, precision=lax.Precision.HIGHEST)


def _rows(points: Any) -> Any:
    return jnp.asarray(points) if is_traced(points) else np.asarray(points, object)


@functools.cache
def _spline_matrix(count: int) -> Matrix:
    from scipy.interpolate import CubicSpline

    curves = CubicSpline(np.arange(count + 1), np.eye(count)[np.r_[:count, 0]], bc_type="periodic")
    pieces = max(_PIECES, 128 // count)
    return curves(np.arange(count * pieces) / pieces)


def _signed_area(corners: Points) -> Scalar:
    x, y = corners.T
    next_x, next_y = jnp.roll(corners, -1, 0).T
    return 0.5 * jnp.sum((x - next_x) * (y + next_y))


def _from_edge(start: Array, end: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The share of the edge up to each point's foot, the distance to its left, and the squared distance from it."""
    dx, dy = (end[0] - start[0], end[1] - start[1])
    px, py = (x - start[0], y - start[1])
    square = dx * dx + dy * dy
    share = divide(px * dx + py * dy, square)
    foot = jnp.clip(share, 0, 1)
    return share, divide(dx * py - dy * px, root(square)), (px - foot * dx) ** 2 + (py - foot * dy) ** 2


@jax.jit
def _distance(corners: Points, x: Array, y: Array) -> Array:
    """The nearest edge is found without derivatives, so that reverse mode keeps one edge a point."""
    ends = jnp.roll(corners, -1, 0)
    fixed, a, b = lax.stop_gradient((corners, x, y))

    def visit(state: _Three, edge: _Three) -> tuple[_Three, None]:
        least, nearest, inside = state
        i, start, end = edge
        _, left, square = _from_edge(start, end, a, b)
        passed = ((start[1] > b) != (end[1] > b)) & ((left > 0) == (end[1] > start[1]))
        return (jnp.minimum(least, square), jnp.where(square < least, i, nearest), inside ^ passed), None

    # Sums with the corners give the state their batch and device axes.
    zero = 0 * (a + b + fixed[0, 0])
    edges = (jnp.arange(len(corners), dtype=jnp.int32), fixed, jnp.roll(fixed, -1, 0))
    _, nearest, inside = lax.scan(visit, (zero + jnp.inf, zero.astype(jnp.int32), zero > 0), edges)[0]
    share, left, square = _from_edge(corners.T[:, nearest], ends.T[:, nearest], x, y)
    # On the line itself, only the distance from an edge has a derivative.
    beside = -jnp.sign(_signed_area(fixed)) * left
    return jnp.where((share > 0) & (share < 1), beside, jnp.where(inside, -root(square), root(square)))


def _crossing(corners: np.ndarray) -> np.ndarray | None:
    """A corner near which two edges that are no neighbours meet, if any do."""
    start = corners[:, 0] + 1j * corners[:, 1]
    end = np.roll(start, -1)
    direction = np.conj(end - start)[:, None]
    first, second = (direction * (z - start[:, None]) for z in (start, end))
    straddles = first.imag * second.imag <= 0
    # Edges on one line meet only if they overlap along it.
    length = np.abs(direction) ** 2
    apart = (np.maximum(first.real, second.real) < 0) | (np.minimum(first.real, second.real) > length)
    meets = np.triu(straddles & straddles.T & ~apart & ~apart.T, 2)
    meets[0, -1] = False
    if meets.any():
        return corners[np.argwhere(meets)[0, 1]]
    return corners[0] if abs(np.sum((np.conj(start) * end).imag)) <= 1e-14 * length.sum() else None
