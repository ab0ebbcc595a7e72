"""Values on both sides of every subcell face, from the characteristic waves around each cell."""

from typing import Any

import jax.numpy as jnp

from ...support.annotations import Lines
from ...support.arrays import like, ramp, total
from ...support.primitives import quotient
from .capturing import Wave
from .limiters import van_albada, weno_z
from .waves import AbstractWaves, Stencil

# Below this size the slopes around an obstacle, and those of a bed, are not limited.
_CALM_NOISE = 0.02
_BED_NOISE = 1e-3


def face_changes(waves: AbstractWaves, cells: Stencil, steps: Lines, space: Any, axis: int) -> tuple[Lines, Lines]:
    """The changes from the cells before and after each face to that face, from the `steps` between cells."""
    capturing = space.shock_capturing
    before, own, after = (cells.near(cells.w, offset) for offset in (-1, 0, 1))
    basis = waves.basis(0.5 * (before + own), 0.5 * (own + after), axis)
    a, b, c, d = map(basis.split, cells.differences(steps))
    stiffness = waves.stiffness(cells.w)
    below, above = (cells.near(stiffness, offset) for offset in (-1, 1))
    wave = Wave(
        differences=(a, b, c, d),
        compression=basis.compression(b + c),
        drift=jnp.broadcast_to(like(basis.drift, b), b.shape),
        unrest=quotient(jnp.abs(above - below), above + below),
        steepness=steepness_of(waves, space),
    )
    low, high = _checked(capturing.reconstruct(wave), b, capturing)
    if cells.open is not None:
        # Bodies hold shocks still, and at those no sharp method settles, so that derivatives grow without bound.
        variation = quotient(total(cells.differences(jnp.abs(cells.steps(stiffness)))), cells.near(stiffness, 0))
        share = ramp(0.5 * (variation * (1 / capturing.calm_onset) - 1))
        low, high = (x + share * (calm - x) for x, calm in zip((low, high), van_albada(b, c, _CALM_NOISE), strict=True))
    return basis.join(high)[..., :-1], -basis.join(low)[..., 1:]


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
