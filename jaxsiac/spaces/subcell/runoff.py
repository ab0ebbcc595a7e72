"""Friction, rain and infiltration on subcells.

Stiff friction and the sinks of water are deferred: the Runge–Kutta method sums their strengths, and each stage then
takes them implicitly. A steady state is one of the unsplit equations, whatever the step.
"""

import functools

import jax.numpy as jnp

from ...equations.shallow_water import drag_rate
from ...support.annotations import Nodal, PerElement, Scalar
from ...support.arrays import divide, dot, pick_max, pick_min, ramp, root
from ...support.primitives import quotient
from .lattice import Lattice
from .skipping import where_needed

# Friction is explicit, and of the stepper's order, until twice its rate times the step is this; from twice that on
# it is implicit.
EXPLICIT_STIFFNESS = 0.5
_SINKS = ("source", "infiltration")

Named = dict[str, Nodal]


def friction(strength: Nodal, w: Nodal) -> Nodal:
    """−k·hv from (h, v), as a rate of all fields. The `strength` is g n²."""
    return jnp.concatenate([jnp.zeros_like(w[:1]), -drag_rate(strength, w[:1], w[1:]) * w[:1] * w[1:]])


def split_friction(
    lattice: Lattice, near_water: PerElement, strength: Nodal, w: Nodal, du: Nodal, rate: Scalar
) -> tuple[Nodal, Nodal]:
    """du/dt with the explicit share of friction, and the strength of the rest, for steps of up to 1/`rate`."""

    def on_dry_land(_: Lattice, strength: Nodal, w: Nodal, du: Nodal) -> tuple[Nodal, Nodal]:
        return du, jnp.broadcast_to(strength, w[:1].shape)

    split = functools.partial(_split_friction, rate=rate)
    return where_needed(lattice, near_water, split, strength, w, du, otherwise=on_dry_land)


def settled(lattice: Lattice, u: Nodal, change: Nodal, deferred: Named) -> tuple[Nodal, Named]:
    """u + change after the deferred terms, which are integrals over time; and the depth that each sink has taken."""

    def on_dry_land(_: Lattice, u: Nodal, change: Nodal, deferred: Named) -> tuple[Nodal, Named]:
        return u + change, {name: jnp.zeros_like(u[:1]) for name in _SINKS if name in deferred}

    deepest = lattice.peak(u[:1] + change[:1])
    return where_needed(lattice, deepest, _settled, u, change, deferred, otherwise=on_dry_land)


def _split_friction(_: Lattice, strength: Nodal, w: Nodal, du: Nodal, rate: Scalar) -> tuple[Nodal, Nodal]:
    per_speed = strength * jnp.exp((-4 / 3) * jnp.log(w[:1]))
    drag = per_speed * root(dot(w[1:], w[1:]))
    # Water at rest feels no drag yet, but will at the speed to which it is driven.
    terminal = root(quotient(per_speed * root(dot(du[1:], du[1:])), w[:1]))
    implicit = ramp(pick_max(drag, terminal) * divide(jnp.asarray(2 / EXPLICIT_STIFFNESS, w.dtype), rate) - 1)
    discharge = du[1:] - (1 - implicit) * drag * w[:1] * w[1:]
    return jnp.concatenate([du[:1], discharge]), implicit * strength


def _settled(_: Lattice, u: Nodal, change: Nodal, deferred: Named) -> tuple[Nodal, Named]:
    depth = u[:1] + change[:1]
    discharge = u[1:] + change[1:]
    taken = {}
    for name in _SINKS:
        if name in deferred:
            taken[name] = pick_min(deferred[name], pick_max(depth, 0.0))
            if name == "infiltration":
                # The water takes its momentum with it.
                discharge = discharge * (1 - divide(taken[name], depth))
            depth = depth - taken[name]
    if "friction" in deferred:
        discharge = discharge * _kept_by_friction(pick_max(deferred["friction"], 0.0), depth, u[1:], change[1:])
    return jnp.concatenate([depth, discharge]), taken


def _kept_by_friction(impulse: Nodal, depth: Nodal, before: Nodal, change: Nodal) -> Nodal:
    """q/q* in backward Euler's q = q* − impulse·|q|q/h^(7/3), as in Xia and Liang, Adv. Water Resour. 117 (2018) 87."""
    # Below this depth the power would overflow, and nothing moves.
    least = float(jnp.finfo(depth.dtype).tiny) ** 0.2
    resistance = impulse * jnp.exp((-7 / 3) * jnp.log(pick_max(depth, least)))
    driven = before + change
    damping = 0.5 + jnp.sqrt(0.25 + resistance * root(dot(driven, driven)))
    # For water that only coasts this is exact, where backward Euler would lag.
    coasting = 1 + resistance * (root(dot(before, before)) - root(dot(change, change)))
    return quotient(jnp.ones_like(damping), pick_max(damping, coasting))
