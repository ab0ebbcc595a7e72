"""What a solid leaves of a grid's cells and faces.

The fluid's share rises from 0 to 1 across a band half a cell wide around the surface. Every area is then
a mean over sharp cuts by parallel surfaces: it varies smoothly as the body moves, and for a plane
surface the areas of a cell still close along its normal.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...support.arrays import along, clip, cut, divide, root, total
from ...support.primitives import larger

Corners = Float[Array, "*corners"]
# In widths of the narrowest cell.
_BAND = 0.5


class Cut(NamedTuple):
    """The fluid's share of each cell, and of the faces across each axis."""

    volume: Float[Array, "*cells"]
    apertures: list[Float[Array, "*faces"]]
    # Of each centre from the surface.
    distance: Float[Array, "*cells"]
    # The surface's area in each cell, per volume. Both flanks of a thin body count.
    area: Float[Array, "*cells"]


def distance_of(phi: Corners, widths: Sequence[Array]) -> Corners:
    """φ/|∇φ|, which near the surface is the signed distance from it."""
    phi = divide(phi, lax.stop_gradient(jnp.mean(jnp.abs(phi))))
    squares = []
    for axis, h in enumerate(widths):
        slopes = (jnp.diff(phi, axis=axis) / along(h, axis, phi)) ** 2
        # Central differences would vanish on the ridge within a thin body.
        padded = jnp.concatenate([cut(slopes, 0, 1, axis), slopes, cut(slopes, -1, None, axis)], axis)
        squares.append(larger(cut(padded, 0, -1, axis), cut(padded, 1, None, axis)))
    far = 16 * functools.reduce(jnp.maximum, map(jnp.max, widths))
    slope = root(total(squares))
    is_near = jnp.abs(phi) < far * slope
    return jnp.where(is_near, divide(phi, jnp.where(is_near, slope, 1.0)), jnp.where(phi < 0, -far, far))


def cut_by(phi: Corners, widths: Sequence[Array], parts: int) -> Cut:
    """From φ at the corners of `parts` pieces an axis of each cell. The cells have these widths along each axis."""
    steps = [jnp.repeat(h, parts) / parts for h in widths]
    axes = range(phi.ndim)
    distance = distance_of(phi, steps)
    level = 0.5 + distance / (_BAND * functools.reduce(jnp.minimum, map(jnp.min, widths)))
    faces = [_on_faces(level, axis) for axis in axes]
    area = root(total((jnp.diff(a, axis=axis) / along(steps[axis], axis, a)) ** 2 for axis, a in enumerate(faces)))

    def mean(x: Array, skipped: int | None = None) -> Array:
        for axis in axes:
            split = (*x.shape[:axis], -1, parts, *x.shape[axis + 1 :])
            x = lax.slice_in_dim(x, 0, None, parts, axis) if axis == skipped else x.reshape(split).mean(axis + 1)
        return x

    volume = mean(total(_between(a, axis) for axis, a in enumerate(faces))) / phi.ndim
    centres = mean(functools.reduce(_between, axes, distance))
    return Cut(volume, [mean(a, axis) for axis, a in enumerate(faces)], centres, mean(area))


def parts_for(cells: Sequence[int]) -> int:
    """The pieces an axis in which a cell is sampled. With one, a sharp tip would be as blunt as a cell is wide."""
    return 4 if len(cells) == 2 else 2 if math.prod(cells) <= 1_000_000 else 1


def _between(x: Array, axis: int) -> Array:
    return 0.5 * (cut(x, 0, -1, axis) + cut(x, 1, None, axis))


def _on_faces(level: Corners, axis: int) -> Array:
    """The mean of the level, kept within [0, 1], over each face across `axis`."""
    corners = [level]
    for other in filter(lambda a: a != axis, range(level.ndim)):
        corners = [cut(x, i, i - 1 or None, other) for i, x in itertools.product((0, 1), corners)]
    mean = _on_edge(*corners) if len(corners) == 2 else jax.checkpoint(_on_square)(*corners)
    return jnp.where(functools.reduce(jnp.minimum, corners) >= 1, 1.0, mean)


def _crossings(a: Array, b: Array) -> list[Array]:
    """Where between a and b the level passes 0 and 1. The integrand is continuous, so these need no derivative."""
    a, b = lax.stop_gradient((a, b))
    first, second = (jnp.clip(divide(value - a, b - a), 0, 1) for value in (0, 1))
    return [jnp.minimum(first, second), jnp.maximum(first, second)]


def _on_edge(a: Array, b: Array) -> Array:
    pieces = itertools.pairwise([jnp.zeros_like(a), *_crossings(a, b), jnp.ones_like(a)])
    return total((end - start) * clip(a + 0.5 * (start + end) * (b - a), 0.0, 1.0) for start, end in pieces)


def _on_square(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The edge (a, b) sweeps to (c, d). For a linear level its mean is quadratic between crossings."""
    p, q = _crossings(a, c)
    r, s = _crossings(b, d)
    inner = jnp.maximum(p, r), jnp.minimum(q, s)
    rising = [jnp.minimum(p, r), jnp.minimum(*inner), jnp.maximum(*inner), jnp.maximum(q, s)]
    ends = jnp.stack([jnp.zeros_like(a), *rising, jnp.ones_like(a)])
    middle = _between(ends, 0)
    length = jnp.diff(ends, axis=0)
    shares = (middle + offset * length for offset in (-(12**-0.5), 12**-0.5))
    means = total(_on_edge(a[None] + s * (c - a)[None], b[None] + s * (d - b)[None]) for s in shares)
    return 0.5 * jnp.sum(length * means, 0)


def corners_of(edges: Sequence[np.ndarray], parts: int) -> list[np.ndarray]:
    """The edges along each axis, once every interval is cut into equal parts."""
    return [np.interp(np.arange((len(e) - 1) * parts + 1) / parts, np.arange(len(e)), e) for e in edges]
