"""Approximate Riemann solvers, and estimates of their slowest and fastest signal speeds."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from ..support.annotations import Fields, Pointwise, Scalar
from ..support.arrays import divide, pick_max, pick_min
from ..support.primitives import larger, quotient, smaller


class FluidSide(NamedTuple):
    """A fluid on one side of a face. Its velocity is that along the normal."""

    density: Pointwise
    velocity: Pointwise
    pressure: Pointwise
    sound_speed: Pointwise


class FluidFlux(NamedTuple):
    """The flux of_left·u⁻ + of_right·u⁺ + (0, push·n, work), which is the form of both HLLC and HLL."""

    of_left: Pointwise
    of_right: Pointwise
    push: Pointwise
    work: Pointwise


def davis_speeds(left: Sequence[Pointwise], right: Sequence[Pointwise]) -> tuple[Pointwise, Pointwise]:
    """The extremes of v ∓ c, from (v, c) on each side (Davis, SIAM J. Sci. Stat. Comput. 9 (1988) 445)."""
    v_l, c_l = left
    v_r, c_r = right
    return smaller(v_l - c_l, v_r - c_r), larger(v_l + c_l, v_r + c_r)


def einfeldt_speeds(left: FluidSide, right: FluidSide, gamma: Scalar) -> tuple[Pointwise, Pointwise]:
    """The extremes of v ∓ c in the outer states and in Roe's mean (Einfeldt, SIAM J. Numer. Anal. 25 (1988) 294)."""
    share = quotient(left.density, left.density + jnp.sqrt(left.density * right.density))
    jump = left.velocity - right.velocity
    velocity = right.velocity + share * jump
    spread = 0.5 * (gamma - 1) * share * (1 - share) * jump**2
    sound_speed = jnp.sqrt(share * left.sound_speed**2 + (1 - share) * right.sound_speed**2 + spread)
    slowest = pick_min(left.velocity - left.sound_speed, velocity - sound_speed)
    return slowest, pick_max(right.velocity + right.sound_speed, velocity + sound_speed)


def hll(states: Sequence[Fields], fluxes: Sequence[Fields], slowest: Pointwise, fastest: Pointwise) -> Fields:
    """The two-wave flux, from the conserved states and their fluxes on both sides."""
    back = pick_min(slowest, 0.0)[None]
    forth = pick_max(fastest, 0.0)[None]
    share = divide(forth, forth - back, otherwise=0.5)
    return fluxes[1] + share * (fluxes[0] - fluxes[1] + back * (states[1] - states[0]))


def fluid_hll(left: FluidSide, right: FluidSide, slowest: Pointwise, fastest: Pointwise) -> FluidFlux:
    """`hll` in a fluid's form."""
    back = pick_min(slowest, 0.0)
    forth = pick_max(fastest, 0.0)
    share = quotient(forth, forth - back)
    push_l = share * left.pressure
    push_r = (1 - share) * right.pressure
    return FluidFlux(
        of_left=share * (left.velocity - back),
        of_right=(1 - share) * (right.velocity - forth),
        push=push_l + push_r,
        work=push_l * left.velocity + push_r * right.velocity,
    )


def hllc(left: FluidSide, right: FluidSide, slowest: Pointwise, fastest: Pointwise) -> FluidFlux:
    """The three-wave flux of Toro, Spruce and Speares, Shock Waves 4 (1994) 25."""
    # The mass that crosses each outer wave.
    mass_l = left.density * (slowest - left.velocity)
    mass_r = right.density * (fastest - right.velocity)
    momentum = right.pressure - left.pressure + mass_l * left.velocity - mass_r * right.velocity
    contact = quotient(momentum, mass_l - mass_r)

    is_from_left = contact >= 0
    velocity = jnp.where(is_from_left, left.velocity, right.velocity)
    pressure = jnp.where(is_from_left, left.pressure, right.pressure)
    mass = jnp.where(is_from_left, mass_l, mass_r)
    wave = jnp.where(is_from_left, slowest, fastest)
    # It is 0 if the flow is supersonic.
    passing = jnp.where(is_from_left, pick_min(slowest, 0.0), pick_max(fastest, 0.0))
    # How far the star state moves the flux from that of the upwind side.
    shift = quotient(passing * (contact - velocity), wave - contact)
    return FluidFlux(
        of_left=jnp.where(is_from_left, velocity + shift, 0.0),
        of_right=jnp.where(is_from_left, 0.0, velocity + shift),
        push=pressure + shift * mass,
        work=pressure * (velocity + shift) + shift * mass * contact,
    )
