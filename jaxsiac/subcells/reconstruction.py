"""Values on both sides of every subcell face: WENO-Z, steepened wherever that leaves smaller jumps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..annotations import Lines, ScalarLike
from ..equations.waves import AbstractWaves, Stencil
from ..jax_helpers.arrays import like, pick_max, pick_min, quotient, ramp
from ..jax_helpers.fusion import once

DEFAULT_STEEPNESS = 2.0
# Waves below this share of the state are neither limited nor steepened. Without the floor the
# steepener amplifies rounding errors, and derivatives with them.
_NOISE = 1e-3
# Around an obstacle smoother slopes come in over this range of `compression`, with a floor of their own.
_CALM_START, _CALM_RANGE, _CALM_NOISE = 0.05, 0.1, 0.02


class _ByKind(NamedTuple):
    contact: Any
    shock: Any
    fan: Any

    def choose(self, pressing: Array) -> Array:
        return jnp.where(pressing > 0, self.shock, jnp.where(pressing < 0, self.fan, like(self.contact, pressing)))


# k of `_steep` at the default steepness. Near 3 a fan stays a jump, so its value never rises.
_GAIN = _ByKind(9.0, 4.2, 2.1)
# A contact's gain is at most this times the fastest speed over its own, or it overshoots within a step.
_CONTACT_GAIN = 2.6
# The steep values come in as the ratio of the jumps goes from _START to _START + 1/_RISE.
_START, _RISE = _ByKind(0.55, 0.85, 0.15), _ByKind(1.67, 0.67, 1.0)


def face_changes(
    waves: AbstractWaves, cells: Stencil, steps: Lines, steepness: ScalarLike, axis: int
) -> tuple[Lines, Lines]:
    """The changes from the cells before and after each face to that face, from the `steps` between cells.

    Each face splits the five differences around it into its own waves. A cell then takes the steep
    values as far as they shrink the jumps on its two faces (boundary variation diminishing).
    """
    left, right = (cells.at(cells.w, offset, extra=1) for offset in (-1, 0))
    basis = waves.basis(left, right, axis)
    a, b, c, d, e = (basis.split(steps[..., cells.margin - 4 + i :][..., : left.shape[-1]]) for i in range(5))
    c = once(c)
    low, high = once(_weno(a, b, c, d)), once(_weno(e, d, c, b))
    if waves.convex is False:
        low, high = _inner(low), _inner(high)
    else:
        pressing, steepness = basis.pressing(c), like(steepness, c)
        gain = _gains(steepness * (1 / DEFAULT_STEEPNESS), like(basis.drift, c)).choose(pressing)
        steep_low, steep_high = once(_steep(b, c, gain)), once(_steep(d, c, gain))
        ratio = quotient(_both(jnp.abs(c - low - high)), _both(jnp.abs(c - steep_low - steep_high)) + 4 * _NOISE)
        share = ramp((ratio - _START.choose(_both(pressing))) * _RISE.choose(_both(pressing)))
        share = once(share * jnp.where(waves.convex, pick_min(steepness, 1.0), 0.0))
        low = once(_inner(low) + share[..., :-1] * _inner(steep_low - low))
        high = once(_inner(high) + share[..., 1:] * _inner(steep_high - high))
    if cells.open is not None:
        # Bodies hold shocks still, and at those neither method settles, so that derivatives grow without bound.
        calm = once(ramp(waves.compression(cells, steps) * (1 / _CALM_RANGE) - _CALM_START / _CALM_RANGE))
        low, high = (once(x + calm * (_inner(_van_albada(far, c)) - x)) for x, far in ((low, b), (high, d)))
    return basis.join(low, _inner), -basis.join(high, _inner)


def smooth_changes(cells: Stencil, steps: Lines, unit: Lines) -> tuple[Lines, Lines]:
    """The same by WENO-Z alone, for one variable of which a large change at each face is `unit`."""
    per_unit = once(quotient(jnp.ones_like(unit), unit))
    a, b, c, d, e = (per_unit * steps[..., cells.margin - 3 + i :][..., : unit.shape[-1]] for i in range(5))
    return once(unit * _weno(a, b, c, d)), once(-unit * _weno(e, d, c, b))


def _inner(on_faces: Array) -> Array:
    return on_faces[..., 1:-1]


def _both(on_faces: Array) -> Array:
    return on_faces[..., :-1] + on_faces[..., 1:]


def _gains(level: Array, drift: Array) -> _ByKind:
    contact = quotient(jnp.ones_like(drift), pick_max(drift * (1 / _CONTACT_GAIN), 1 / _GAIN.contact))
    return _ByKind(
        once(1 + (contact - 1) * level), 1 + (_GAIN.shock - 1) * level, 1 + (_GAIN.fan - 1) * pick_min(level, 1.0)
    )


def _weno(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The face value less the mean, for the cell between the differences b and c: WENO-Z with power 2."""
    pairs = ((b - a, 3 * b - a), (c - b, b + c), (d - c, 3 * c - d))
    rough = [13 / 3 * curve**2 + (slope**2 + 4 * _NOISE**2) for curve, slope in pairs]
    if a.dtype == jnp.float32:
        # One division serves all three weights, whose products would leave its range.
        scale = quotient(jnp.ones_like(a), rough[0] + rough[1] + rough[2])
        rough = [x * scale + 1e-6 for x in rough]
    spread, (first, middle, last) = (rough[0] - rough[2]) ** 2, (x**2 for x in rough)
    w0, w1, w2 = (
        (first + spread) * (middle * last),
        (middle + spread) * (first * last),
        (last + spread) * (first * middle),
    )
    return quotient(w0 * (5 / 6 * b - 1 / 3 * a) + w1 * (b + 2 * c) + w2 * (2 * c - 0.5 * d), w0 + 6 * w1 + 3 * w2)


def _van_albada(b: Array, c: Array) -> Array:
    """The same from a slope that is limited smoothly (van Albada, van Leer and Roberts, 1982)."""
    return quotient(0.5 * (b * c + _CALM_NOISE**2) * (b + c), b * b + c * c + 2 * _CALM_NOISE**2)


def _steep(b: Array, c: Array, k: Array) -> Array:
    """The same for a jump within the cell: kbc/(kb + c), or 0 at an extremum.

    k = 1 is van Leer's slope, and k = 3 is within 8 % of THINC's tanh profile at β = 2.
    """
    product = pick_max(b * c, 0.0)
    return quotient(k * product, jnp.where(product > 1e-30, k * b + c, 1.0))
