"""Laws with primitive variables and characteristics, as finite volumes see them."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...equations.base import Equation, has_characteristics
from ...equations.characteristics import Characteristics, Shock
from ...equations.fluxes import AbstractFlux
from ...equations.normals import axis_normal
from ...support.annotations import Fields, Scalar, Single
from ...support.arrays import along, epsilon, like, pick_max, ramp
from ...support.primitives import quotient
from .lattice import Lattice
from .waves import LEAST_VARIATION, WIDEST, AbstractWaves, Basis, ScalarWaves, Stencil, SystemWaves

# A shock counts as strong from this jump in velocity over the sum of the signal speeds.
_STRONG = 0.08
# It counts as slow below this ratio of its speed to half the jump in the characteristic speed, fully so a ramp below.
_SLOW = 0.8
_SLOW_RAMP = 0.55
# What a slow, strong shock gets beside the Riemann solver's dissipation.
_VISCOSITY = 0.05
_CONDUCTION = 0.11
# Land is dry below this share of the largest depth.
_DRY = 1e-6
# No division meets less than this share of that.
_FILM = 1e-3


class PrimitiveWaves(AbstractWaves):
    """The law's own hooks give everything."""

    equation: Any

    def __init__(self, equation: Equation, lattice: Lattice, u: Fields, outside: list[Fields]) -> None:
        super().__init__(equation, lattice, u, outside)
        self.convex = bool(equation.convex)
        self.finds_shocks = self._along(self.top, 0).stiffness is not None
        self._strength = self._variation()

    def primitive(self, u: Fields) -> Fields:
        """The law's primitive variables."""
        return self.equation.to_primitive(u)

    def conserved(self, w: Fields) -> Fields:
        """The inverse of `primitive`."""
        return self.equation.from_primitive(w)

    def positive(self, w: Fields) -> list[Single]:
        """The quantities that must stay positive."""
        return [q.reshape(1, *w.shape[1:]) for q in self.equation.positive_of_primitive(w)]

    def speed(self, w: Fields, axis: int) -> Single:
        """|v| + c."""
        waves = self._along(w, axis)
        return (jnp.abs(waves.velocity) + waves.signal_speed)[None]

    def too_wide(self) -> Array:
        """Elements near a loss of positivity, or whose velocities differ by twice the signal speed."""
        tests = [a > WIDEST * b for a, b in zip(self.positive(self.top), self.positive(self.bottom), strict=True)]
        largest = self.equation.largest_in_range(self.top, self.bottom)
        for axis in self.axes:
            spread = self._along(self.top, axis).velocity - self._along(self.bottom, axis).velocity
            tests.append((spread > 2 * self._along(largest, axis).signal_speed)[None])
        return functools.reduce(jnp.logical_or, tests)

    def stiffness(self, w: Fields) -> Single:
        """The law's."""
        stiffness = self._along(w, 0).stiffness
        return super().stiffness(w) if stiffness is None else stiffness[None]

    def units(self, w: Fields) -> Fields:
        """The law's scales, or less if the whole flow varies less."""
        return self._along(w, 0).scales * self._strength

    def basis(self, left: Fields, right: Fields, axis: int) -> Basis:
        """The characteristics of the mean of the two states."""
        waves = self._along(0.5 * (left + right), axis)
        unit = waves.scales * self._strength
        per_unit = quotient(jnp.ones_like(unit), unit)
        split = waves.split or (lambda change: change)
        join = waves.join or (lambda amplitudes: amplitudes)

        def compression(amplitudes: Fields) -> Fields:
            if waves.compression is None:
                return jnp.full_like(amplitudes, -1.0)
            return along(np.array(waves.compression), 0, amplitudes) * amplitudes

        flow = jnp.abs(waves.velocity)
        drift = quotient(flow, flow + waves.signal_speed)[None]
        return Basis(lambda change: split(per_unit * change), lambda a: join(a) * unit, compression, drift)

    def upwind(self, left: Fields, right: Fields, axis: int) -> Fields:
        """The law's Riemann solver."""
        return self.equation.normal_riemann_flux(left, right, axis_normal(axis))

    def troubled_flux(
        self, flux: AbstractFlux | None, left: Fields, right: Fields, axis: int, cells: Stencil
    ) -> Fields:
        """The Riemann solver, with the dissipation that a `Shock` lacks."""
        if not self.finds_shocks:
            return self.smooth_flux(flux, left, right, axis)
        slow, jump_in_speed = self._slow_shock(axis, cells)
        aligned = None if cells.front is None else pick_max(cells.at(cells.front, -1), cells.at(cells.front, 0))[0]
        result = self.equation.flux_in_shock(left, right, axis_normal(axis), Shock(slow, aligned))
        if flux is not None:
            share = slow if aligned is None else pick_max(slow, aligned)
            result += (1 - share)[None] * (self.smooth_flux(flux, left, right, axis) - result)
        jump = cells.at(cells.u, 0) - cells.at(cells.u, -1)
        heat = self.equation.conducted_heat(cells.at(cells.w, -1), cells.at(cells.w, 0))
        return result - (slow * jump_in_speed)[None] * (_VISCOSITY * jump + _CONDUCTION * heat)

    def _along(self, w: Fields, axis: int) -> Characteristics:
        return self.equation.normal_characteristics(w, axis_normal(axis))

    def _slow_shock(self, axis: int, cells: Stencil) -> tuple[Array, Array]:
        """How far each face lies in a slow, strong shock; and the jump in characteristic speed across it."""
        a, b = (self._along(cells.at(cells.w, offset), axis) for offset in (-2, 1))
        assert a.stiffness is not None and b.stiffness is not None
        is_forward = a.stiffness > b.stiffness
        closing = a.velocity - b.velocity
        signal = a.signal_speed + b.signal_speed
        fall = a.signal_speed - b.signal_speed
        jump = pick_max(closing + jnp.where(is_forward, fall, -fall), 1e-3 * signal)
        pace = quotient(jnp.abs(a.velocity + b.velocity + jnp.where(is_forward, signal, -signal)), jump)
        strong = ramp(5 * (quotient(closing, signal) - _STRONG))
        if cells.open is not None:
            strong *= (cells.at(cells.open, -1) * cells.at(cells.open, 1))[0]
        return strong * ramp((_SLOW - pace) * (1 / _SLOW_RAMP)), jump

    def _variation(self) -> Scalar:
        """About the flow's relative variation, up to 1. As a power of two it has no derivative to carry."""
        top, bottom, outside = lax.stop_gradient((self.top, self.bottom, list(map(self.primitive, self.outside))))
        points = range(1, top.ndim)
        high = functools.reduce(jnp.maximum, [x.max(points) for x in (top, *outside)])
        low = functools.reduce(jnp.minimum, [x.min(points) for x in (bottom, *outside)])
        scales = self._along(self.equation.largest_in_range(high, low), 0).scales
        share = lax.stop_gradient(jnp.max(self._spread(high - low) / scales))
        # The odd factor keeps round numbers off the steps.
        return jnp.minimum(jnp.exp2(jnp.ceil(jnp.log2(2.9 * share + LEAST_VARIATION * epsilon(share)))), 1.0)

    def _spread(self, of_variables: Array) -> Array:
        return of_variables


class WaterWaves(PrimitiveWaves):
    """Water that may run dry, over a bed or none."""

    dries = True

    def __init__(self, equation: Any, lattice: Lattice, u: Fields, outside: list[Fields], bed: Single | None) -> None:
        self.gravity = like(equation.gravity, u)
        self.bed = bed
        self.deepest = depth_scale([u, *outside])
        # Below this depth water slows to rest.
        self.dry = _DRY * self.deepest
        # This depth stands in for none.
        self.film = _DRY * _FILM * self.deepest
        super().__init__(equation, lattice, u, outside)

    def primitive(self, u: Fields) -> Fields:
        """(h, v), with a film on dry land."""
        depth = pick_max(u[:1], self.film)
        discharge = desingularise_velocity(u, self.gravity, self.deepest)[1:]
        return jnp.concatenate([depth, discharge * quotient(jnp.ones_like(depth), depth)])

    def too_wide(self) -> Array:
        """Elements near a loss of positivity, or near a shore."""
        return super().too_wide() | (self.bottom[:1] < 100 * self.dry)

    def _spread(self, of_variables: Array) -> Array:
        """Waves ride on the surface, however the depth varies."""
        if self.bed is None or self.outside:
            return of_variables
        level = lax.stop_gradient(self.w[:1] + self.bed)
        is_wet = self.w[:1] > self.dry
        spread = jnp.max(jnp.where(is_wet, level, 0.0)) - jnp.min(jnp.where(is_wet, level, jnp.inf))
        return of_variables.at[0].set(pick_max(spread, 0.0))


def waves_of(
    equation: Equation, lattice: Lattice, u: Fields, outside: list[Fields], bed: Single | None
) -> AbstractWaves:
    """The law's waves at one stage."""
    if equation.has_dry_states:
        return WaterWaves(equation, lattice, u, outside, bed)
    if has_characteristics(equation):
        return PrimitiveWaves(equation, lattice, u, outside)
    return (ScalarWaves if len(u) == 1 else SystemWaves)(equation, lattice, u, outside)


def depth_scale(states: list[Fields]) -> Scalar:
    """About the largest depth. As a power of two it has no derivative to carry."""
    deepest = functools.reduce(jnp.maximum, [jnp.max(lax.stop_gradient(u[0])) for u in states])
    return jnp.exp2(jnp.ceil(jnp.log2(1.1 * jnp.where(deepest > 0, deepest, _DRY))))


def desingularise_velocity(u: Fields, gravity: Scalar, deepest: Scalar) -> Fields:
    """Water whose velocity falls to 0 with its depth, where that is nearly 0. A second pass changes nothing."""
    most = pick_max(u[:1], 0.0) ** 2 * (jnp.sqrt(gravity / deepest) * (1 / _DRY))
    discharge = u[1:]
    return jnp.concatenate([u[:1], jnp.where(jnp.abs(discharge) < most, discharge, jnp.sign(discharge) * most)])
