"""Shallow water on lines of subcells: over a bed, and with dry land.

The level and the depth are both reconstructed, and each face sees the depths above the higher of the
two beds that they imply (Audusse et al., SIAM J. Sci. Comput. 25 (2004) 2050).
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from ...support.annotations import Lines, ScalarLike
from ...support.arrays import pick_max, pick_min, ramp
from ...support.primitives import quotient
from ..common.bed import only
from .primitive_waves import WaterWaves
from .reconstruction import face_changes, smooth_changes
from .waves import Stencil

# Slopes are of second order where the depth falls to this share of that two cells away, and of fifth from twice that.
_SHORE = 0.01
# A face's depth differs from its cell's by at most this share.
_MOST_CHANGE = 0.95
# The limiter of those slopes: 1 is minmod, and 2 is MC.
_SLOPE = 1.5


def water_faces(
    waves: WaterWaves, cells: Stencil, bed: Lines | None, steepness: ScalarLike, axis: int
) -> tuple[Lines, Lines, Lines | None]:
    """(h, v) before and after each face; and the bed's pushes on the two half cells there, which the flux lacks."""
    own = [cells.at(cells.w, offset) for offset in (-1, 0)]
    plain = cells.steps()
    rises = None if bed is None else cells.steps(bed)
    steps = plain if rises is None else plain + only(0, rises, len(plain))
    # In a film on a slope, the waves' amplitudes would overflow.
    deep = cells._replace(w=jnp.concatenate([pick_max(cells.w[:1], 100 * waves.dry), cells.w[1:]]))
    sharp = face_changes(waves, deep, steps, steepness, axis)
    wet = _wetness(cells, 100 * waves.dry)
    changes = _blended(cells, wet, sharp, steps)
    depths = [change[:1] for change in changes]
    if rises is not None:
        unit = cells.at(deep.w[:1], -1) + cells.at(deep.w[:1], 0)
        of_bed = smooth_changes(cells, rises, unit)
        depths = _blended(cells, wet, (sharp[0][:1] - of_bed[0], sharp[1][:1] - of_bed[1]), plain[:1])
    depths = [_within(dh, _MOST_CHANGE * w[:1]) for dh, w in zip(depths, own, strict=True)]
    h = seen = [w[:1] + dh for w, dh in zip(own, depths, strict=True)]
    pushes = None
    if bed is not None:
        db = [change[:1] - dh for change, dh in zip(changes, depths, strict=True)]
        step = (cells.at(bed, 0) - cells.at(bed, -1)) + (db[1] - db[0])
        seen = [pick_max(h[i] - pick_max(sign * step, 0.0), waves.film) for i, sign in enumerate((1, -1))]
        halves = [(h[i] + seen[i]) * (h[i] - seen[i]) + (h[i] + own[i][:1]) * db[i] for i in (0, 1)]
        pushes = 0.5 * waves.gravity * jnp.concatenate(halves)
    left, right = (jnp.concatenate([seen[i], own[i][1:] + changes[i][1:]]) for i in (0, 1))
    return left, right, pushes


def _wetness(cells: Stencil, least: Array) -> list[Lines]:
    """For the cells before and after each face: 1 if the five around are well under water, and 0 at a shore."""
    depths = [cells.w[:1, ..., i : i - 4 or None] for i in range(5)]
    low = functools.reduce(pick_min, depths)
    high = functools.reduce(pick_max, depths)
    wet = ramp(quotient(low, _SHORE * high + least) - 1)
    return [cells._replace(margin=cells.margin - 2).at(wet, offset) for offset in (-1, 0)]


def _blended(cells: Stencil, wet: list[Lines], sharp: tuple[Lines, Lines], steps: Lines) -> list[Lines]:
    """The changes from the two cells to each face: the `sharp` ones under water, and a limited slope's at a shore."""
    a = steps[..., :-1]
    b = steps[..., 1:]
    least = pick_min(_SLOPE * pick_min(jnp.abs(a), jnp.abs(b)), 0.5 * jnp.abs(a + b))
    half = jnp.where((a > 0) == (b > 0), jnp.where(a > 0, 0.5, -0.5) * least, 0.0)
    inner = cells._replace(margin=cells.margin - 1)
    safe = inner.at(half, -1), -inner.at(half, 0)
    return [x + share * (y - x) for share, x, y in zip(wet, safe, sharp, strict=True)]


def _within(x: Lines, bound: Lines) -> Lines:
    return pick_max(pick_min(x, bound), -bound)
