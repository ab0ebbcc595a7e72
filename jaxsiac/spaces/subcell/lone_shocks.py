"""Strong shocks that lie within one cell.

Such a cell holds a mixture of the states on both sides of the shock, which is no state of the flow. A profile in the
primitive variables shows that mixture to the Riemann solver, which answers with spurious waves, most of all if the
shock is slow (Zaide and Roe, AIAA paper 2011-3686). Here the faces see nearly the two pure states instead.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax

from ...equations.normals import axis_normal, component
from ...support.annotations import Lines
from ...support.arrays import pick_max, pick_min, ramp
from ...support.primitives import quotient
from .reconstruction import steepness_of
from .waves import AbstractWaves, Stencil

# The shock's strength takes full effect this far above its onset.
_STRENGTH_RAMP = 0.2


def with_lone_shocks(
    waves: AbstractWaves, cells: Stencil, left: Lines, right: Lines, space: Any, axis: int
) -> tuple[Lines, Lines, Lines]:
    """A fluid's primitive variables before and after each face; and how far a cell beside it holds a lone shock."""
    share = _share(waves, cells, space.shock_capturing, axis) * pick_min(steepness_of(waves, space), 1.0)

    def resolved() -> tuple[Lines, Lines, Lines]:
        low, high = _pure_states(waves, cells, 1 + space.shock_capturing.lone_shock_steepening)
        tests = [q > 0 for state in (low, high) for q in waves.positive(state)]
        taken = jnp.where(functools.reduce(jnp.logical_and, tests), share, 0.0)
        before = taken[..., :-1]
        after = taken[..., 1:]
        return left + before * (high[..., :-1] - left), right + after * (low[..., 1:] - right), pick_max(before, after)

    return lax.cond(jnp.max(share) > 0, resolved, lambda: (left, right, jnp.zeros_like(left[:1])))


def _share(waves: Any, cells: Stencil, capturing: Any, axis: int) -> Lines:
    """How far each cell's two neighbours are the sides of one strong shock, with little else near."""
    fluid = waves.equation
    sides = [cells.near(cells.w, offset) for offset in (-1, 1)]
    rho_l, rho_r = (w[:1] for w in sides)
    v_l, v_r = (component(fluid.velocity_of_primitive(w), axis_normal(axis))[None] for w in sides)
    p_l, p_r = (fluid.pressure_of_primitive(w)[None] for w in sides)
    sound_speed = fluid.sound_speed_of_primitive(cells.w)[None]
    strength = quotient(v_l - v_r, cells.near(sound_speed, -1) + cells.near(sound_speed, 1))
    is_strong = strength > capturing.lone_shock_strength
    # Across a shock these two are equal, for any equation of state.
    square = (v_l - v_r) ** 2
    hugoniot = quotient(p_r - p_l, rho_l) * quotient(rho_r - rho_l, rho_r)
    mismatch = quotient(jnp.abs(hugoniot - square), jnp.where(is_strong, jnp.abs(hugoniot) + square, 1.0))
    a, _, _, d = cells.differences(cells.steps(cells.u[:1]))
    crowding = quotient(jnp.abs(a) + jnp.abs(d), jnp.abs(rho_r - rho_l) + 1e-6 * (rho_l + rho_r))
    return (
        capturing.lone_shock_share
        * ramp((strength - capturing.lone_shock_strength) * (1 / _STRENGTH_RAMP))
        * ramp(1 - mismatch * (1 / capturing.lone_shock_mismatch))
        * ramp(1 - crowding * (1 / capturing.lone_shock_crowding))
    )


def _pure_states(waves: AbstractWaves, cells: Stencil, gain: Any) -> tuple[Lines, Lines]:
    """The primitive variables on each cell's low and high face, from THINC along the line between its neighbours."""
    before, own, after = (cells.near(cells.u, offset) for offset in (-1, 0, 1))
    rise = after[:1] - before[:1]
    is_jump = jnp.abs(rise) > 1e-6 * own[:1]
    # The share of the density's rise that lies before the cell's mean.
    b = ramp(quotient(own[:1] - before[:1], jnp.where(is_jump, rise, 1.0)))
    c = 1 - b
    to_low = quotient(gain * c, gain * c + b)
    to_high = quotient(gain * b, gain * b + c)
    # Whatever lies off that line must leave downstream. Upstream it could cost a cold gas its pressure.
    low = own - to_low * jnp.where(rise < 0, b * (after - before), own - before)
    high = own + to_high * jnp.where(rise > 0, c * (after - before), after - own)
    return waves.primitive(low), waves.primitive(high)
