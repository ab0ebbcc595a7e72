"""Shallow water on lines of subcells: over a bed, and with dry land.

The level and the depth are both reconstructed, and each face sees the depths above the higher of the two beds that
they imply: the hydrostatic reconstruction of Audusse et al., SIAM J. Sci. Comput. 25 (2004) 2050. A sheet that is
thinner than the bed's fall sees no step, and feels the whole slope, much as in Chen and Noelle, SIAM J. Numer. Anal.
55 (2017) 758.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ...support.annotations import Lines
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
# Limiters of those slopes. Under minmod no face's level rises above that of the face upstream, which would dam a sheet.
_MINMOD = 1.0
_MONOTONISED_CENTRAL = 2.0
# That of the velocity on level ground. A bed slopes once it rises by this share of the depth in a cell.
_ON_THE_LEVEL = 1.5
_SLOPING = 0.1
# A bed is rough where its rise changes in a cell by this share of the depth, plus this share of the two rises.
_ROUGH_FOR_DEPTH = 0.1
_ROUGH_FOR_RISES = 0.03


class _Half(NamedTuple):
    """The half of a cell beside a face: (h, v) at the cell's centre, and the changes from there to the face."""

    centre: Lines
    of_level: Lines
    of_depth: Lines
    of_velocity: Lines

    @property
    def depth(self) -> Lines:
        """That at the face."""
        return self.centre[:1] + self.of_depth

    def state(self, depth: Lines) -> Lines:
        """(h, v) at the face, with this depth."""
        return jnp.concatenate([depth, self.centre[1:] + self.of_velocity])


def water_flux(waves: WaterWaves, cells: Stencil, bed: Lines | None, space: Any, axis: int) -> Lines:
    """The flux through each face. Over a bed two more channels hold its pushes on the half cells before and after."""
    before, after = halves = _reconstructed(waves, cells, bed, space, axis)

    def flux_between(states: list[Lines]) -> Lines:
        # The viscosity of slow shocks would take a bed's steps for bores, and level the depth across them.
        return waves.troubled_flux(space, states[0], states[1], axis, cells, waves.uneven)

    if bed is None:
        return flux_between([half.state(half.depth) for half in halves])
    rise = cells.at(bed, 0) - cells.at(bed, -1)
    fall = (before.centre[:1] - after.centre[:1]) - rise
    step = rise + ((after.of_level - after.of_depth) - (before.of_level - before.of_depth))
    is_forward = fall > 0
    # Water that falls towards a face can always pass it. In a lake at rest none does.
    passing = pick_min(jnp.abs(fall), jnp.where(is_forward, before.depth, after.depth))
    seen = [
        pick_max(pick_max(half.depth - pick_max(sign * step, 0.0), waves.film), pick_min(half.depth, passing))
        for sign, half in zip((1, -1), halves, strict=True)
    ]
    states = [half.state(depth) for half, depth in zip(halves, seen, strict=True)]
    left, left_push = _over_a_step(waves, states[0], before.depth, states[1], 1, axis)
    right, right_push = _over_a_step(waves, states[1], after.depth, states[0], -1, axis)
    flux = flux_between([left, right])
    # The films that stand in for dry land carry no water.
    flux = jnp.concatenate([ramp(quotient(pick_max(*seen), waves.film) - 2) * flux[:1], flux[1:]])
    # The part of the jump in the level that the flux has not seen drives the water upstream of it.
    unseen = step + (after.depth - seen[1]) - (before.depth - seen[0])
    drives = [
        jnp.where(is_forward, (seen[0] - waves.film) * unseen, 0.0),
        jnp.where(is_forward, 0.0, (waves.film - seen[1]) * unseen),
    ]
    pushes = [left_push, right_push]
    falling = jnp.where(is_forward, seen[0], seen[1])
    bed_drop = pick_min(jnp.abs(fall), jnp.abs(rise))
    for i, (sign, half, depth, drive) in enumerate(zip((1, -1), halves, seen, drives, strict=True)):
        own = half.centre[:1]
        approach = sign * half.centre[1 + axis, None]
        drive += _depth_on_slope(half, falling, bed_drop) * half.of_level
        hydrostatic = waves.gravity * (0.5 * (own - depth) * (own + depth) + drive)
        pushes[i] += hydrostatic + _impact(waves, own, approach, sign * rise)
    return jnp.concatenate([flux, *pushes])


def _over_a_step(
    waves: WaterWaves, w: Lines, depth: Lines, opposite: Lines, sign: int, axis: int
) -> tuple[Lines, Lines]:
    """The state `w` above a step, which water of this `depth` reaches; and the push that keeps its momentum.

    Water speeds up onto a weir at the cost of its level, by Bernoulli's law. It gets no faster than its discharge, the
    water `opposite` and critical flow allow.
    """
    gravity = waves.gravity
    seen = w[:1]
    approach = sign * w[1 + axis, None]
    critical = jnp.sqrt((2 * gravity * seen + approach**2) * (1 / 3))
    fastest = pick_min(pick_min(quotient(approach * depth, seen), sign * opposite[1 + axis, None]), critical)
    gain = pick_max(fastest - approach, 0.0) * (approach > 0).astype(w.dtype)
    lowered = seen - quotient(gain * (approach + 0.5 * gain), gravity)
    rows = [lowered[0], *w[1:]]
    rows[1 + axis] += sign * gain[0]
    return jnp.stack(rows), 0.5 * gravity * (seen - lowered) * (seen + lowered) - lowered * (approach + gain) * gain


def _depth_on_slope(half: _Half, falling: Lines, bed_drop: Lines) -> Lines:
    """The depth on which the surface's slope acts in a half cell: its mean, but in a sheet at most that `falling`.

    Only the water that falls through a face gives up potential energy there, so no more than that may gain speed.
    The limit reads no velocity. If it did, stiff friction would feed it back at each step, and derivatives would grow.
    """
    own = half.centre[:1]
    mean = 0.5 * (own + half.depth)
    is_sheet = ramp(quotient(2 * bed_drop, own) - 0.5)
    return mean + is_sheet * (pick_min(half.depth, falling) - mean)


def _impact(waves: WaterWaves, depth: Lines, approach: Lines, rise: Lines) -> Lines:
    """The pressure of water that runs against a step which is too high to climb. Without it a pit keeps its speed."""
    speed = pick_max(approach, 0.0)
    is_wall = ramp(quotient(waves.gravity * (rise - depth), waves.gravity * depth + speed**2) - 1)
    return is_wall * depth * speed * (speed + jnp.sqrt(waves.gravity * depth))


def _reconstructed(waves: WaterWaves, cells: Stencil, bed: Lines | None, space: Any, axis: int) -> list[_Half]:
    """The halves before and after each face: of fifth order under water, and of second at shores and in sheets."""
    depth = cells.w[:1]
    plain = cells.steps()
    rises = None if bed is None else cells.steps(bed)
    steps = plain if rises is None else plain + only(0, rises, len(plain))
    relief = None if rises is None else pick_min(jnp.abs(rises), jnp.abs(steps[:1]))
    wet = _wetness(cells, 100 * waves.dry, relief)

    safe = _limited_changes(cells, plain, rises)

    def under_water() -> list[Lines]:
        # In a film on a slope, the waves' amplitudes would overflow.
        deep = cells._replace(w=jnp.concatenate([pick_max(depth, 100 * waves.dry), cells.w[1:]]))
        changes = face_changes(waves, deep, steps, space, axis, waves.uneven)
        of_bed: Any = (0.0, 0.0)
        if rises is not None:
            of_bed = smooth_changes(cells, rises, 2 * deep.w[:1])
        sharp = [jnp.concatenate([change[:1] - db, change]) for change, db in zip(changes, of_bed, strict=True)]
        return [x + share * (y - x) for share, x, y in zip(wet, safe, sharp, strict=True)]

    changes = lax.cond(jnp.max(wet[0] + wet[1]) > 0, under_water, lambda: safe)
    centres = [cells.at(cells.w, offset) for offset in (-1, 0)]
    bounded = [_within(x[:1], _MOST_CHANGE * w[:1]) for x, w in zip(changes, centres, strict=True)]
    return [_Half(w, x[1:2], dh, x[2:]) for w, x, dh in zip(centres, changes, bounded, strict=True)]


def _limited_changes(cells: Stencil, steps: Lines, rises: Lines | None) -> list[Lines]:
    """Second-order changes of the depth, the level and the velocity, from the two cells to each face."""
    if rises is None:
        of_depth = _limited(cells, steps[:1], _MONOTONISED_CENTRAL)
        rows = zip(of_depth, of_depth, _limited(cells, steps[1:], _ON_THE_LEVEL), strict=True)
        return list(map(jnp.concatenate, rows))
    deeper = _larger_of_pairs(cells.w[:1])
    is_sloping = ramp(quotient(jnp.abs(rises), _SLOPING * deeper))
    gentle = _larger_of_pairs(is_sloping)
    of_depth = _limited(cells, steps[:1], _depth_limiter(rises, deeper, gentle))
    of_level = _limited(cells, steps[:1] + rises, _MONOTONISED_CENTRAL + (_MINMOD - _MONOTONISED_CENTRAL) * gentle)
    # On a slope a much thinner neighbour slides freely, and a change towards its velocity would speed up the shore.
    likeness = 1 - is_sloping * quotient(jnp.abs(steps[:1]), deeper)
    of_velocity = _limited(cells, likeness * steps[1:], _ON_THE_LEVEL + (_MINMOD - _ON_THE_LEVEL) * gentle)
    # The bed that level and depth imply must have no crest of its own, which would be a false sill on a dike.
    a = rises[..., :-1]
    b = rises[..., 1:]
    inner = cells._replace(margin=cells.margin - 1)
    steepest = pick_max(pick_min(a, b), pick_min(pick_max(a, b), 0.0))
    changes = []
    for i, most in enumerate((inner.at(steepest, -1), -inner.at(steepest, 0))):
        of_bed = pick_max(pick_min(of_level[i] - of_depth[i], pick_max(most, 0.0)), pick_min(most, 0.0))
        changes.append(jnp.concatenate([of_level[i] - of_bed, of_level[i], of_velocity[i]]))
    return changes


def _depth_limiter(rises: Lines, deeper: Lines, is_sloping: Lines) -> Lines:
    """The most that each cell's change of depth may be, over its lesser step: down to 0 in a sheet on rough ground.

    There the mesh does not resolve the depth. With a slope, a bank would give more water to a channel the fuller that
    is, and the flow could take either of two steady states.
    """
    a = rises[..., :-1]
    b = rises[..., 1:]
    resolved = _ROUGH_FOR_DEPTH * _larger_of_pairs(deeper) + _ROUGH_FOR_RISES * (jnp.abs(a) + jnp.abs(b))
    is_rough = ramp(quotient(jnp.abs(b - a), resolved))
    is_sheet = _larger_of_pairs(ramp(quotient(jnp.abs(rises), deeper) - 0.5))
    most = _MONOTONISED_CENTRAL + (_MINMOD - _MONOTONISED_CENTRAL) * is_sloping * is_rough
    return most * (1 - is_sheet * is_rough)


def _larger_of_pairs(x: Lines) -> Lines:
    """The larger of each two neighbours: of a face's two cells, or of a cell's two faces."""
    return pick_max(x[..., 1:], x[..., :-1])


def _wetness(cells: Stencil, least: Lines, relief: Lines | None) -> list[Lines]:
    """For the cells before and after each face: 1 if the five around are well under water, and 0 at a shore.

    It is also 0 in a sheet, whose depth is less than the `relief` that its surface shares with the bed.
    """
    depths = [cells.w[:1, ..., i : i - 4 or None] for i in range(5)]
    low = functools.reduce(pick_min, depths)
    high = functools.reduce(pick_max, depths)
    if relief is not None:
        least = least + functools.reduce(pick_max, [relief[..., i : i - 3 or None] for i in range(4)])
    wet = ramp(quotient(low, _SHORE * high + least) - 1)
    return [cells._replace(margin=cells.margin - 2).at(wet, offset) for offset in (-1, 0)]


def _limited(cells: Stencil, steps: Lines, most: Lines | float) -> tuple[Lines, Lines]:
    """The changes from the two cells to each face, by central slopes of at most `most` times the lesser step."""
    a = steps[..., :-1]
    b = steps[..., 1:]
    least = pick_min(most * pick_min(jnp.abs(a), jnp.abs(b)), 0.5 * jnp.abs(a + b))
    half = jnp.where((a > 0) == (b > 0), jnp.where(a > 0, 0.5, -0.5) * least, 0.0)
    inner = cells._replace(margin=cells.margin - 1)
    return inner.at(half, -1), -inner.at(half, 0)


def _within(x: Lines, bound: Lines) -> Lines:
    return pick_max(pick_min(x, bound), -bound)
