"""Values on both sides of every subcell face, from the characteristic waves around each cell."""

from typing import Any

import jax.numpy as jnp

from ...support.annotations import Lines, Scalar
from ...support.arrays import like, ramp, total
from ...support.primitives import quotient
from .capturing import Wave
from .limiters import van_albada, weno_z
from .waves import AbstractWaves, Stencil

# Below this size the slopes around an obstacle, and those of a bed, are not limited.
_CALM_NOISE = 0.02
_BED_NOISE = 1e-3
# Over an uneven bed, waves are measured in a unit this much larger, so that WENO leaves its standing ripples alone.
_OVER_A_BED = 100.0
# There the level's variation counts against this many depths, so that only jumps take the smooth limiter.
_JUMP_OVER_A_BED = 3.0


def face_changes(
    waves: AbstractWaves, cells: Stencil, steps: Lines, space: Any, axis: int, uneven: Scalar | None = None
) -> tuple[Lines, Lines]:
    """The changes from the cells before and after each face to that face, from the `steps` between cells.

    A body holds waves still, and so does a bed as far as it is `uneven`. At such waves no sharp method settles, and
    derivatives grow without bound. So strong ones take a smooth limiter, and only a body's contacts are steepened.
    """
    capturing = space.shock_capturing
    before, own, after = (cells.near(cells.w, offset) for offset in (-1, 0, 1))
    basis = waves.basis(0.5 * (before + own), 0.5 * (own + after), axis)
    a, b, c, d = map(basis.split, cells.differences(steps))
    stiffness = waves.stiffness(cells.w)
    below, above = (cells.near(stiffness, offset) for offset in (-1, 1))
    compression = basis.compression(b + c)
    steepness = steepness_of(waves, space)
    if cells.open is not None:
        steepness = jnp.where(compression == 0, steepness, 0.0)
    unit: Any = 1.0
    differences = (a, b, c, d)
    if uneven is not None:
        steepness = steepness * (1 - uneven)
        unit = 1 + (_OVER_A_BED - 1) * uneven
        per_unit = quotient(jnp.ones_like(unit), unit)
        differences = (a * per_unit, b * per_unit, c * per_unit, d * per_unit)
    wave = Wave(
        differences=differences,
        compression=compression,
        drift=jnp.broadcast_to(like(basis.drift, b), b.shape),
        unrest=quotient(jnp.abs(above - below), above + below),
        steepness=steepness,
    )
    low, high = (unit * x for x in _checked(capturing.reconstruct(wave), b, capturing))
    if cells.open is not None or uneven is not None:
        share = _calm_share(cells, steps, stiffness, uneven, capturing.calm_onset)
        low, high = (x + share * (calm - x) for x, calm in zip((low, high), van_albada(b, c, _CALM_NOISE), strict=True))
    return basis.join(high)[..., :-1], -basis.join(low)[..., 1:]


def _calm_share(cells: Stencil, steps: Lines, stiffness: Lines, uneven: Scalar | None, onset: Scalar) -> Lines:
    """How far each cell takes the smooth limiter: by the variation of the pressure, or over a bed of the level."""
    if uneven is None:
        jumps, size = cells.steps(stiffness), stiffness
    else:
        jumps, size = steps[:1], _JUMP_OVER_A_BED * cells.w[:1]
    variation = quotient(total(cells.differences(jnp.abs(jumps))), cells.near(size, 0))
    share = ramp(0.5 * (variation * (1 / onset) - 1))
    return share * uneven if uneven is not None and cells.open is None else share


def steepness_of(waves: AbstractWaves, space: Any) -> Lines:
    """The space's steepness, or 0 while the law is not convex."""
    return jnp.where(waves.convex, like(space.steepness, waves.u), 0.0)


def smooth_changes(cells: Stencil, steps: Lines, size: Lines) -> tuple[Lines, Lines]:
    """The changes to each face by WENO-Z alone, for one variable of which a large change in each cell is `size`."""
    unit = cells.near(size, 0)
    per_unit = quotient(jnp.ones_like(unit), unit)
    a, b, c, d = (per_unit * x for x in cells.differences(steps))
    low, high = weno_z(a, b, c, d, _BED_NOISE, 1.0)
    return (unit * high)[..., :-1], -(unit * low)[..., 1:]


def _checked(result: Any, amplitudes: Lines, capturing: object) -> tuple[Lines, Lines]:
    if not isinstance(result, tuple | list) or [jnp.shape(x) for x in result] != [amplitudes.shape] * 2:
        raise ValueError(
            f"{type(capturing).__name__}.reconstruct must return two arrays, for the low and the high face, each "
            "shaped like one of wave.differences."
        )
    return like(result[0], amplitudes), like(result[1], amplitudes)
