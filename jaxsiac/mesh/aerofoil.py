"""An O-grid round an aerofoil, from a conformal map.

The map of Kármán and Trefftz opens the trailing edge, and turns the outline into a near-circle. There the outline is
splined, and a polar grid is laid round it. Mapped back, that grid cannot fold, is nearly orthogonal, and is finest at
the two edges. Every step is traced, so the same mesh results under `jit` and `grad`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..support.annotations import Numeric
from ..support.arguments import is_traced, number, whole_number
from ..support.printing import warn
from .mapping import namespace_of
from .mesh import Mesh

# Lengths are in chords.
# The outline turns by more than this angle at each corner of a trailing edge, which lie within this of its end.
_CORNER = math.radians(35)
_EDGE_ZONE = 0.04
# The dead air behind a blunt base is this many of its heights long, unless the two surfaces meet sooner.
_TAIL = 3.0
# The nose's radius is measured between points this far from it, and kept within these limits.
_NOSE_SPAN = 0.002
_NOSE_RADII = (0.0005, 0.06)
# By default the outermost element is e to this power thicker than that on the wall, in the logarithm of the radius.
_GROWTH = 2.2
_FEWEST_POINTS = 12
_BLOCK = 256

Points = Complex[Array, " points"]


class _NearCircle(NamedTuple):
    """An outline in the plane where it is nearly a circle, as the logarithm of its radius by the angle."""

    trailing_edge: Complex[Array, ""]
    # The map's other singular point, within the nose.
    focus: Complex[Array, ""]
    exponent: Float[Array, ""]
    centre: Complex[Array, ""]
    # Anticlockwise from the trailing edge and round to it. Entries after the first `distinct` + 1 are fillers.
    angles: Float[Array, " points"]
    log_radii: Float[Array, " points"]
    distinct: Int[Array, ""]


class AerofoilMapping(eqx.Module):
    """From [0, 1]² to the plane round an outline. ξ runs clockwise from the trailing edge, and η outwards."""

    points: Float[Array, "points 2"]
    far: float = eqx.field(static=True)
    growth: float = eqx.field(static=True)

    def __call__(self, xi: Numeric, eta: Numeric) -> Float[Array, "2 *points"]:
        return _positions(_circle_of(self.points), self.far, self.growth, xi, eta)

    def wall_spacing(self, outwards: int) -> float | None:
        """What `aerofoil_mesh` takes to give this mapping with so many elements; or None for its default."""
        return None if self.growth == _GROWTH else _wall_spacing(self.growth, outwards, self.far)


def aerofoil_mesh(
    points: Numeric, elements: Sequence[int], far: float = 100.0, wall_spacing: float | None = None
) -> Mesh:
    """Generate a body-fitted O-grid round an aerofoil (airfoil).

    Use it with `steady` for lift and drag. The mesh is differentiable with respect to the points, which gives shape
    gradients. For a grid from another generator, use `read_grid`.

    Its `bottom` boundary is the wall, and its `top` the far field; the other two boundaries join each other. A blunt
    trailing edge gets a short solid tail in the place of the dead air behind it, at most three of its heights long.

    Args:
        points: (x, y) in order round the outline, either way and from any start, as from `read_outline`. The nose must
            be rounded and to the left. They may be in any unit.
        elements: the numbers of elements (around, outwards), such as (32, 12) at degree 3.
        far: the distance to the far field, in chords.
        wall_spacing: about the thickness of the elements on the wall at mid-chord, in chords. By default it is about
            1/outwards, which suits inviscid flow. For a laminar boundary layer use 2/√Re.

    Returns:
        The `Mesh`, whose parameter `points` a scheme offers as `space.mesh.mapping.points`.

    Raises:
        ValueError: if the points are no outline of an aerofoil, or a number is out of range.
    """
    outline: Any = jnp.asarray(points) if is_traced(points) else np.asarray(points, float)
    if outline.ndim != 2 or outline.shape[1] != 2 or len(outline) < _FEWEST_POINTS:
        raise ValueError(
            f"points must have the shape (count, 2), with {_FEWEST_POINTS} or more round the outline; "
            f"got {outline.shape}. For a file, use read_outline(path)."
        )
    if np.shape(elements) != (2,):
        raise ValueError(f"elements must be (around, outwards), as in (32, 12); got {elements!r}.")
    around = whole_number("The elements around", elements[0], least=6)
    outwards = whole_number("The elements outwards", elements[1], least=2)
    far = number("far", far, least=2)
    growth = _GROWTH if wall_spacing is None else _growth(number("wall_spacing", wall_spacing, above=0), outwards, far)
    if not is_traced(outline):
        _check_outline(outline)
        _question_outline(outline)
    return Mesh([(0, 1), (0, 1)], [around, outwards], AerofoilMapping(outline, far, growth))


def _wall_spacing(growth: float, outwards: int, far: float) -> float:
    """At mid-chord, a step in the logarithm of the radius is half as many chords."""
    return 0.5 * math.log(4 * far) * math.expm1(growth / outwards) / math.expm1(growth)


def _growth(wall_spacing: float, outwards: int, far: float) -> float:
    from scipy.optimize import brentq

    def excess(growth: float) -> float:
        return _wall_spacing(growth, outwards, far) - wall_spacing

    return 1e-3 if excess(1e-3) <= 0 else float(brentq(excess, 1e-3, 200))


def _check_outline(points: np.ndarray) -> None:
    if not np.isfinite(points).all():
        raise ValueError(f"Point {np.argwhere(~np.isfinite(points))[0, 0]} of the outline is not finite. Correct it.")
    if is_traced(circle := _circle_of(points)):
        return
    circle = jax.tree.map(np.asarray, circle)
    steps = np.diff(circle.angles[: circle.distinct + 1])
    if (wrong := np.flatnonzero(~(steps > 0))).size:
        zeta = circle.centre + np.exp(circle.log_radii[wrong[0]] + 1j * circle.angles[wrong[0]])
        z = complex(_unmapped(circle, jnp.asarray(zeta)))
        place = f" near x = {z.real:.4g}, y = {z.imag:.4g}" if math.isfinite(abs(z)) else ""
        raise ValueError(
            f"The outline crosses itself or doubles back{place}. List the points in order round one aerofoil, with a "
            "rounded nose to the left and the trailing edge to the right."
        )


def _question_outline(points: np.ndarray) -> None:
    """Warn of an outline that can be meshed, but is unfinished, upright or turned round."""
    z = points[:, 0] + 1j * points[:, 1]
    nose = int(np.argmax(np.abs(z - z[np.argmax(z.real)])))
    tail = int(np.argmax(np.abs(z - z[nose])))
    chord = abs(z[tail] - z[nose])

    def opening(end: int) -> float:
        """The angle between the two surfaces, seen from one end."""
        onwards = np.roll(z - z[end], -end)
        apart = onwards[np.abs(onwards) > _EDGE_ZONE * chord]
        return float(abs(np.angle(apart[0] / apart[-1])))

    gap = abs(z[-1] - z[0])
    if gap > max(0.2 * chord, 3 * np.abs(np.diff(z)).max()):
        warn(f"The outline ends {gap / chord:.2g} chords from its start, and a line closes it. Check that it is whole.")
    elif np.ptp(z.imag) > np.ptp(z.real) or opening(nose) < 0.5 * opening(tail):
        warn(
            "The outline's rounded nose is not to the left, so the mesh, the chord and the moment's centre do not fit "
            "it. Turn the points so that the chord runs along x, from the nose to the trailing edge."
        )


def _circle_of(points: Any) -> _NearCircle:
    """Repeats of the last point change nothing, and let most outlines share one compilation."""
    filler = -len(points) % _BLOCK
    return _near_circle(namespace_of(points).pad(points, ((0, filler), (0, 0)), "edge").astype(float))


@eqx.filter_jit
def _positions(circle: _NearCircle, far: float, growth: float, xi: Any, eta: Any) -> Float[Array, "2 *points"]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        # The seam is computed once, so that its two sides agree to the last digit.
        angle = circle.angles[0] + 2 * np.pi * jnp.where(xi > 0, 1 - xi, 0.0)
        log_radius = _spline(circle.angles, circle.log_radii, circle.distinct, angle)
        log_radius += math.log(4 * far) * jnp.expm1(growth * eta) / math.expm1(growth)
        z = _unmapped(circle, circle.centre + jnp.exp(log_radius + 1j * angle))
        z = jnp.where(((xi <= 0) | (xi >= 1)) & (eta <= 0), circle.trailing_edge, z)
        return jnp.stack([z.real, z.imag])


def _unmapped(circle: Any, zeta: Array) -> Array:
    """Back from the plane of the near-circle, where the trailing edge is 1 and the focus −1."""
    with jax.numpy_dtype_promotion("standard"):
        ratio = (zeta - 1) / (zeta + 1)
        is_edge = jnp.abs(ratio) < 1e-12
        power = jnp.where(is_edge, 0.0, jnp.exp(circle.exponent * jnp.log(jnp.where(is_edge, 1.0, ratio))))
        return (circle.trailing_edge - power * circle.focus) / (1 - power)


@jax.jit
def _near_circle(points: Float[Array, "points 2"]) -> _NearCircle:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        z, count = _from_the_trailing_edge(points[:, 0] + 1j * points[:, 1])
        index = jnp.arange(len(z))
        is_inner = (index > 0) & (index < count)
        edge = z[0]
        nose = jnp.argmax(jnp.where(is_inner, jnp.abs(lax.stop_gradient(z - edge + ~is_inner)), 0))
        focus = _focus(z, nose, is_inner)
        wedge = jnp.angle((z[count - 1] - edge) / (z[1] - edge))
        exponent = 2 - jnp.clip(wedge, 0, 0.9 * np.pi) / np.pi

        inner = z[jnp.clip(index, 1, count - 1)]
        logarithm = jnp.log((inner - edge) / (inner - focus))
        phase = jnp.unwrap(logarithm.imag)
        phase += logarithm.imag[nose] - phase[nose]
        root = jnp.exp((logarithm.real + 1j * phase) / exponent)
        zeta = jnp.where(is_inner, (1 + root) / (1 - root), 1.0)

        # The centroid of the polygon.
        cross = (zeta.conj() * jnp.roll(zeta, -1)).imag
        centre = jnp.sum((zeta + jnp.roll(zeta, -1)) * cross) / (3 * jnp.sum(cross))
        polar = jnp.log(zeta - centre)
        angles = jnp.unwrap(polar.imag) + jnp.maximum(index - count, 0)
        return _NearCircle(edge, focus, exponent, centre, angles, polar.real, count)


def _from_the_trailing_edge(z: Points) -> tuple[Points, Int[Array, ""]]:
    """The distinct points anticlockwise, from a sharp trailing edge; and their number. The rest repeat the first."""
    fixed = lax.stop_gradient(z)
    z = jnp.where(jnp.sum((fixed.conj() * jnp.roll(fixed, -1)).imag) < 0, z[::-1], z)
    fixed = lax.stop_gradient(z)
    nose = jnp.argmax(jnp.abs(fixed - fixed[jnp.argmax(fixed.real)]))
    z = jnp.roll(z, -nose)
    chord = jnp.abs(fixed - fixed[nose]).max()
    index = jnp.arange(len(z))
    is_new = jnp.abs(lax.stop_gradient(z - jnp.roll(z, -1))) > 1e-6 * chord
    z, count = _kept(z, is_new)

    # From the nose, the points now run along the lower surface and back along the upper one.
    fixed = lax.stop_gradient(z)
    turn = jnp.angle((fixed[(index + 1) % count] - fixed) / (fixed - fixed[(index - 1) % count]))
    reach = jnp.where(index < count, jnp.abs(fixed - fixed[0]), 0)
    is_corner = (turn > _CORNER) & (reach > (1 - _EDGE_ZONE) * chord)
    is_corner |= ~is_corner.any() & (index == jnp.argmax(reach))
    lower = jnp.argmax(is_corner)
    upper = len(z) - 1 - jnp.argmax(is_corner[::-1])
    is_blunt = upper > lower

    headings = [(z[i] - z[j]) / jnp.abs(z[i] - z[j]) for i, j in ((lower, lower - 1), (upper, upper + 1))]
    bisector = (headings[0] + headings[1]) / jnp.abs(headings[0] + headings[1])
    closing = 2 * jnp.tan(jnp.angle(headings[0] / headings[1]) / 2)
    height = jnp.abs(jnp.where(is_blunt, z[upper] - z[lower], 1.0))
    tip = (z[upper] + z[lower]) / 2 + bisector * height / jnp.maximum(closing, 1 / _TAIL)
    edge = jnp.where(is_blunt, tip, z[lower])

    first = jnp.where(is_blunt, upper, upper + 1)
    on_surface = count - (upper - lower) + jnp.where(is_blunt, 1, -1)
    surface = jnp.where(index < on_surface, z[(first + index) % count], edge)
    return jnp.concatenate([edge[None], surface, edge[None]]), on_surface + 1


def _kept(z: Points, is_kept: Bool[Array, " points"]) -> tuple[Points, Int[Array, ""]]:
    """The chosen points first, in their order; and their number."""
    return z[jnp.argsort(~is_kept, stable=True)], is_kept.sum()


def _focus(z: Points, nose: Int[Array, ""], is_inner: Bool[Array, " points"]) -> Complex[Array, ""]:
    """Halfway from the nose to its centre of curvature, which makes the image of the nose nearly circular."""
    chord = jnp.abs(z[nose] - z[0])
    index = jnp.arange(len(z))
    is_apart = is_inner & (jnp.abs(lax.stop_gradient(z - z[nose])) > _NOSE_SPAN * chord)
    before = z[jnp.max(jnp.where(is_apart & (index < nose), index, 0))] - z[nose]
    after = z[jnp.min(jnp.where(is_apart & (index > nose), index, len(z) - 1))] - z[nose]
    centre = (jnp.abs(before) ** 2 * after - jnp.abs(after) ** 2 * before) / (2j * (before.conj() * after).imag)
    radius = jnp.abs(centre)
    return z[nose] + 0.5 * centre / radius * jnp.clip(radius, _NOSE_RADII[0] * chord, _NOSE_RADII[1] * chord)


def _spline(x: Array, y: Array, count: Array, at: Array) -> Array:
    """The natural cubic spline through the first `count` + 1 points."""
    index = jnp.arange(len(x))
    is_inner = (index > 0) & (index < count)
    gaps = jnp.diff(x)
    before = jnp.where(is_inner, jnp.pad(gaps, (1, 0)), 0.0)
    after = jnp.where(is_inner, jnp.pad(gaps, (0, 1)), 0.0)
    bends = jnp.where(is_inner, 6 * jnp.pad(jnp.diff(jnp.diff(y) / gaps), 1), 0.0)
    diagonal = jnp.where(is_inner, 2 * (before + after), 1.0)
    curvature = lax.linalg.tridiagonal_solve(before, diagonal, after, bends[:, None])[:, 0]
    i = jnp.clip(jnp.searchsorted(x, at) - 1, 0, count - 1)
    b = (at - x[i]) / gaps[i]
    a = 1 - b
    return a * y[i] + b * y[i + 1] + ((a**3 - a) * curvature[i] + (b**3 - b) * curvature[i + 1]) * gaps[i] ** 2 / 6
