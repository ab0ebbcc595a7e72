"""Values on both sides of every subcell face: WENO-Z, steepened wherever that leaves smaller jumps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...support.annotations import Fields, Lines, Scalar, ScalarLike
from ...support.arrays import like, pick_max, pick_min, ramp, total
from ...support.primitives import quotient
from .waves import AbstractWaves, Stencil

DEFAULT_STEEPNESS = 2.0
# Waves below this share of the state are neither limited nor steepened. Without the floor the
# steepener amplifies rounding errors, and derivatives with them.
_NOISE = 1e-3
# Around an obstacle smoother slopes come in over this range of `_shock_sensor`, with a floor of their own.
_CALM_START = 0.05
_CALM_RANGE = 0.1
_CALM_NOISE = 0.02


class _ByKind(NamedTuple):
    contact: Any
    shock: Any
    fan: Any

    def choose(self, compression: Array) -> Array:
        return jnp.where(
            compression > 0, self.shock, jnp.where(compression < 0, self.fan, like(self.contact, compression))
        )


class _Sides(NamedTuple):
    """For each wave, the changes to a face from the cells before and after it, both counted towards the face."""

    before: Array
    after: Array


# k of `_steep` at the default steepness. Near 3 a fan stays a jump, so its value never rises.
_GAIN = _ByKind(9.0, 4.2, 2.1)
# A contact's gain is at most this times the fastest speed over its own, or it overshoots within a step.
_CONTACT_GAIN = 2.6
# The steep values come in as the ratio of the jumps goes from _START to _START + 1/_RISE.
_START = _ByKind(0.55, 0.85, 0.15)
_RISE = _ByKind(1.67, 0.67, 1.0)


def face_changes(
    waves: AbstractWaves, cells: Stencil, steps: Lines, steepness: ScalarLike, axis: int
) -> tuple[Lines, Lines]:
    """The changes from the cells before and after each face to that face, from the `steps` between cells.

    Each face splits the five differences around it into its own waves. A cell then takes the steep
    values as far as they shrink the jumps on its two faces. That is the boundary variation diminishing (BVD)
    principle of Sun, Inaba and Xiao, J. Comput. Phys. 322 (2016) 309.
    """
    steepness = like(steepness, steps)
    left, right = (cells.at(cells.w, offset, extra=1) for offset in (-1, 0))
    basis = waves.basis(left, right, axis)
    a, b, c, d, e = (basis.split(steps[..., cells.margin - 4 + i :][..., : left.shape[-1]]) for i in range(5))
    weno = _Sides(_weno(a, b, c, d), _weno(e, d, c, b))
    values = _inner(weno)
    if waves.convex is not False:
        compression = basis.compression(c)
        gain = _gains(steepness * (1 / DEFAULT_STEEPNESS), like(basis.drift, c)).choose(compression)
        steep = _Sides(_steep(b, c, gain), _steep(d, c, gain))
        jumps = [_both(jnp.abs(c - sides.before - sides.after)) for sides in (weno, steep)]
        shares = _steep_share(waves, steepness, jumps[0], jumps[1], _both(compression))
        values = _Sides(*map(_blended, values, _inner(steep), (shares[..., :-1], shares[..., 1:])))
    if cells.open is not None:
        # Bodies hold shocks still, and at those neither method settles, so that derivatives grow without bound.
        share = ramp(_shock_sensor(waves, cells) * (1 / _CALM_RANGE) - _CALM_START / _CALM_RANGE)
        calm = _inner(_Sides(_van_albada(b, c), _van_albada(d, c)))
        values = _Sides(*(_blended(sharp, smooth, share) for sharp, smooth in zip(values, calm, strict=True)))
    join = waves.basis(_inner(left), _inner(right), axis).join
    return join(values.before), -join(values.after)


def _shock_sensor(waves: AbstractWaves, cells: Stencil) -> Lines:
    """The stiffness's variation over the five faces around each face, relative to its mean."""
    stiffness = waves.stiffness(cells.w)
    changes = jnp.abs(cells.steps(stiffness))
    twice_mean = cells.at(stiffness, -1) + cells.at(stiffness, 0)
    variation = total(changes[..., cells.margin - 3 + i :][..., : twice_mean.shape[-1]] for i in range(5))
    return quotient(2 * variation, twice_mean)


def _steep_share(
    waves: AbstractWaves, steepness: Scalar, of_weno: Fields, of_steep: Fields, compression: Fields
) -> Fields:
    """How far a cell takes the steep values, from the jumps that each method leaves on its two faces."""
    ratio = quotient(of_weno, of_steep + 4 * _NOISE)
    share = ramp((ratio - _START.choose(compression)) * _RISE.choose(compression))
    return share * jnp.where(waves.convex, pick_min(steepness, 1.0), 0.0)


def _blended(plain: Array, other: Array, share: Array) -> Array:
    return plain + share * (other - plain)


def smooth_changes(cells: Stencil, steps: Lines, unit: Lines) -> tuple[Lines, Lines]:
    """The changes to each face by WENO-Z alone, for one variable of which a large change at each face is `unit`."""
    per_unit = quotient(jnp.ones_like(unit), unit)
    a, b, c, d, e = (per_unit * steps[..., cells.margin - 3 + i :][..., : unit.shape[-1]] for i in range(5))
    return unit * _weno(a, b, c, d), -unit * _weno(e, d, c, b)


def _inner(on_faces: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[..., 1:-1], on_faces)


def _both(on_faces: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[..., :-1] + x[..., 1:], on_faces)


def _gains(level: Array, drift: Array) -> _ByKind:
    contact = quotient(jnp.ones_like(drift), pick_max(drift * (1 / _CONTACT_GAIN), 1 / _GAIN.contact))
    return _ByKind(1 + (contact - 1) * level, 1 + (_GAIN.shock - 1) * level, 1 + (_GAIN.fan - 1) * pick_min(level, 1.0))


def _weno(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The face value less the mean, for the cell between the differences b and c.

    This is WENO-Z with power 2: Borges, Carmona, Costa and Don, J. Comput. Phys. 227 (2008) 3191.
    """
    pairs = ((b - a, 3 * b - a), (c - b, b + c), (d - c, 3 * c - d))
    smoothness = [13 / 3 * curve**2 + (slope**2 + 4 * _NOISE**2) for curve, slope in pairs]
    if a.dtype == jnp.float32:
        # One division serves all three weights, whose products would leave its range.
        scale = quotient(jnp.ones_like(a), smoothness[0] + smoothness[1] + smoothness[2])
        smoothness = [x * scale + 1e-6 for x in smoothness]
    spread = (smoothness[0] - smoothness[2]) ** 2
    first, middle, last = (x**2 for x in smoothness)
    w0 = (first + spread) * (middle * last)
    w1 = (middle + spread) * (first * last)
    w2 = (last + spread) * (first * middle)
    return quotient(w0 * (5 / 6 * b - 1 / 3 * a) + w1 * (b + 2 * c) + w2 * (2 * c - 0.5 * d), w0 + 6 * w1 + 3 * w2)


def _van_albada(b: Array, c: Array) -> Array:
    """The change to a face from a slope that is limited smoothly (van Albada, van Leer and Roberts, 1982)."""
    return quotient(0.5 * (b * c + _CALM_NOISE**2) * (b + c), b * b + c * c + 2 * _CALM_NOISE**2)


def _steep(b: Array, c: Array, k: Array) -> Array:
    """The change to a face for a jump within the cell: kbc/(kb + c), or 0 at an extremum.

    k = 1 is van Leer's slope, and k = 3 is within 8 % of THINC's tanh profile at β = 2.
    """
    product = pick_max(b * c, 0.0)
    return quotient(k * product, jnp.where(product > 1e-30, k * b + c, 1.0))
