"""Values on both sides of every subcell face: WENO-Z, steepened wherever that leaves smaller jumps."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..annotations import Fields, Lines, Scalar, ScalarLike
from ..equations.waves import AbstractWaves, Stencil
from ..jax_helpers.arrays import like, pick_max, pick_min, quotient, ramp
from ..spaces.blocks import at_each_node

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


class _Sides(NamedTuple):
    """For each wave, the changes to a face from the cells before and after it, both counted towards the face."""

    before: Array
    after: Array


class _Candidates(NamedTuple):
    """What each method makes of the waves at a face. A law that is not convex has no steep values."""

    weno: _Sides
    calm: _Sides
    steep: _Sides | None = None
    # The jumps that `weno` and `steep` leave on the face.
    jumps: list[Array] | None = None
    pressing: Array | None = None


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
    differences = [steps[..., cells.margin - 4 + i :][..., : left.shape[-1]] for i in range(5)]
    steepness = like(steepness, steps)
    found = at_each_node(functools.partial(_candidates, waves, steepness, axis), left, right, differences)
    values = _inner(found.weno)
    if found.steep is not None:
        jumps = _both(found.jumps)
        shares = at_each_node(functools.partial(_steep_share, waves, steepness), *jumps, _both(found.pressing))
        steep = _inner(found.steep)
        values = _Sides(*map(_blended, values, steep, (shares[..., :-1], shares[..., 1:])))
    if cells.open is not None:
        # Bodies hold shocks still, and at those neither method settles, so that derivatives grow without bound.
        share = ramp(waves.compression(cells, steps) * (1 / _CALM_RANGE) - _CALM_START / _CALM_RANGE)
        values = _Sides(*(_blended(x, calm, share) for x, calm in zip(values, _inner(found.calm), strict=True)))

    def from_waves(left: Fields, right: Fields, values: _Sides) -> tuple[Fields, Fields]:
        basis = waves.basis(left, right, axis)
        return basis.join(values.before), -basis.join(values.after)

    return at_each_node(from_waves, _inner(left), _inner(right), values)


def _candidates(
    waves: AbstractWaves, steepness: Scalar, axis: int, left: Fields, right: Fields, differences: list[Fields]
) -> _Candidates:
    """Those of one face, from the five differences around it. A kernel computes only the ones that are read."""
    basis = waves.basis(left, right, axis)
    a, b, c, d, e = map(basis.split, differences)
    weno = _Sides(_weno(a, b, c, d), _weno(e, d, c, b))
    calm = _Sides(_van_albada(b, c), _van_albada(d, c))
    if waves.convex is False:
        return _Candidates(weno, calm)
    pressing = basis.pressing(c)
    gain = _gains(steepness * (1 / DEFAULT_STEEPNESS), like(basis.drift, c)).choose(pressing)
    steep = _Sides(_steep(b, c, gain), _steep(d, c, gain))
    jumps = [jnp.abs(c - values.before - values.after) for values in (weno, steep)]
    return _Candidates(weno, calm, steep, jumps, pressing)


def _steep_share(
    waves: AbstractWaves, steepness: Scalar, of_weno: Fields, of_steep: Fields, pressing: Fields
) -> Fields:
    """How far a cell takes the steep values, from the jumps that each method leaves on its two faces."""
    ratio = quotient(of_weno, of_steep + 4 * _NOISE)
    share = ramp((ratio - _START.choose(pressing)) * _RISE.choose(pressing))
    return share * jnp.where(waves.convex, pick_min(steepness, 1.0), 0.0)


def _blended(plain: Array, other: Array, share: Array) -> Array:
    return plain + share * (other - plain)


def smooth_changes(cells: Stencil, steps: Lines, unit: Lines) -> tuple[Lines, Lines]:
    """The same by WENO-Z alone, for one variable of which a large change at each face is `unit`."""

    def changes(unit: Fields, differences: list[Fields]) -> tuple[Fields, Fields]:
        per_unit = quotient(jnp.ones_like(unit), unit)
        a, b, c, d, e = (per_unit * x for x in differences)
        return unit * _weno(a, b, c, d), -unit * _weno(e, d, c, b)

    return at_each_node(changes, unit, [steps[..., cells.margin - 3 + i :][..., : unit.shape[-1]] for i in range(5)])


def _inner(on_faces: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[..., 1:-1], on_faces)


def _both(on_faces: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[..., :-1] + x[..., 1:], on_faces)


def _gains(level: Array, drift: Array) -> _ByKind:
    contact = quotient(jnp.ones_like(drift), pick_max(drift * (1 / _CONTACT_GAIN), 1 / _GAIN.contact))
    return _ByKind(1 + (contact - 1) * level, 1 + (_GAIN.shock - 1) * level, 1 + (_GAIN.fan - 1) * pick_min(level, 1.0))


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
