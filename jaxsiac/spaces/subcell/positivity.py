"""Fluxes that keep density, pressure and depth positive."""

import jax.numpy as jnp

from ...equations.normals import Direction
from ...support.annotations import Fields
from ...support.arrays import divide, pick_max, pick_min
from ...support.primitives import quotient
from .waves import AbstractWaves, Stencil

# The share of the Lax–Friedrichs state's density or pressure that a face must leave.
_FLOOR = 1e-3


def keep_positive(waves: AbstractWaves, flux: Fields, cells: Stencil, axis: int) -> Fields:
    """The flux, blended towards first-order Lax–Friedrichs as far as positivity needs.

    This is the limiter of Hu, Adams and Shu, J. Comput. Phys. 242 (2013) 169.
    With λ the speed at a face, a forward Euler step of Δt Σ λ/h ≤ 1/2 averages a cell with the states
    ū ± (f − f_LF)/λ of its faces, where ū is Lax–Friedrichs's. Bounding those needs no knowledge of Δt.
    """
    if not waves.positive(cells.w):
        return flux

    def seen(u: Fields, w: Fields) -> list[Fields]:
        return [u, waves.equation.flux(u, axis), waves.speed(w, axis)]

    if isinstance(axis, Direction):
        sides = [seen(cells.at(cells.u, offset), cells.at(cells.w, offset)) for offset in (-1, 0)]
    else:
        everywhere = seen(cells.u, cells.w)
        sides = [[cells.at(x, offset) for x in everywhere] for offset in (-1, 0)]
    (u_l, f_l, speed_l), (u_r, f_r, speed_r) = sides
    speed = pick_max(speed_l, speed_r)
    per_speed = divide(jnp.ones_like(speed), speed)
    middle = 0.5 * (u_l + u_r - (f_r - f_l) * per_speed)
    excess = flux - 0.5 * (f_l + f_r - speed * (u_r - u_l))
    keep = jnp.ones_like(speed)
    for name, level in waves.equation.positive(middle).items():
        change = keep * per_speed * excess
        lowest = pick_min(*(waves.equation.positive(middle + sign * change)[name] for sign in (1, -1)))
        level = level.reshape(speed.shape)
        lowest = lowest.reshape(speed.shape)
        needed = (lowest < _FLOOR * level) & (level > 0)
        share = quotient((1 - _FLOOR) * level, jnp.where(needed, level - lowest, 1.0))
        keep = keep * jnp.where(needed, share, 1.0)
    return flux - (1 - keep) * excess
