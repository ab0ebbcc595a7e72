"""Laws with primitive variables and characteristics, as finite volumes see them."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...equations.base import Equation, has_characteristics
from ...equations.characteristics import Characteristics
from ...equations.normals import axis_normal
from ...support.annotations import Fields, Scalar, Single
from ...support.arrays import along, epsilon, like, pick_max, ramp
from ...support.primitives import quotient
from .lattice import Lattice
from .waves import LEAST_VARIATION, WIDEST, AbstractWaves, Basis, ScalarWaves, Stencil, SystemWaves

# A slow shock gets its full viscosity from this jump in velocity over the sum of the signal speeds.
_STRONG = 0.2
# Land is dry below this share of the largest depth.
_DRY = 1e-6
# No division meets less than this share of that.
_FILM = 1e-3
# A bed is uneven once it varies by this share of the largest depth.
_UNEVEN = 2e-3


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

        drift = jnp.ones_like(unit)
        if waves.compression is not None:
            signal = waves.signal_speed[None]
            speeds = waves.velocity[None] - along(np.array(waves.compression), 0, unit) * signal
            drift = jnp.abs(speeds) * quotient(jnp.ones_like(signal), jnp.abs(waves.velocity[None]) + signal)
        return Basis(lambda change: split(per_unit * change), lambda a: join(a) * unit, compression, drift)

    def upwind(self, left: Fields, right: Fields, axis: int) -> Fields:
        """The law's Riemann solver."""
        return self.equation.normal_riemann_flux(left, right, axis_normal(axis))

    def flow(self, w: Fields, axis: int) -> tuple[Single, Single]:
        """The law's."""
        waves = self._along(w, axis)
        return waves.velocity[None], waves.signal_speed[None]

    def troubled_flux(
        self, space: Any, left: Fields, right: Fields, axis: int, cells: Stencil, inviscid: Single | None = None
    ) -> Fields:
        """The Riemann solver, with the viscosity and the heat conduction that strong shocks lack."""
        if not self.finds_shocks:
            return self.smooth_flux(space.flux, left, right, axis)
        capturing = space.shock_capturing
        viscosity, conduction = self._dissipation(capturing, axis, cells)
        if inviscid is not None:
            viscosity *= 1 - inviscid
        if cells.front is None:
            flux = self.smooth_flux(space.flux, left, right, axis)
        else:
            aligned = pick_max(cells.at(cells.front, -1), cells.at(cells.front, 0))
            flux = self.equation.flux_in_front(left, right, axis_normal(axis), aligned[0])
            if space.flux is not None:
                flux += (1 - aligned) * (self.smooth_flux(space.flux, left, right, axis) - flux)
            signal = self.flow(cells.w, axis)[1]
            viscosity += capturing.front_viscosity * aligned * 0.5 * (cells.at(signal, -1) + cells.at(signal, 0))
        jump = cells.at(cells.u, 0) - cells.at(cells.u, -1)
        heat = self.equation.conducted_heat(cells.at(cells.w, -1), cells.at(cells.w, 0))
        return flux - viscosity * jump - conduction * heat

    def _along(self, w: Fields, axis: int) -> Characteristics:
        return self.equation.normal_characteristics(w, axis_normal(axis))

    def _dissipation(self, capturing: Any, axis: int, cells: Stencil) -> tuple[Single, Single]:
        """The viscosity of slow shocks and the conduction of strong ones at each face, over the cells' width."""
        before, after = (cells.at(self.stiffness(cells.w), offset) for offset in (-2, 1))
        is_forward = before > after
        (v_l, v_r), (c_l, c_r) = ((cells.at(x, -2), cells.at(x, 1)) for x in self.flow(cells.w, axis))
        closing = v_l - v_r
        if cells.open is not None:
            closing *= cells.at(cells.open, -1) * cells.at(cells.open, 1)
        signal = c_l + c_r
        # The jump in the characteristic speed across the shock.
        jump = pick_max(closing + jnp.where(is_forward, c_l - c_r, c_r - c_l), 1e-3 * signal)
        pace = quotient(jnp.abs(v_l + v_r + jnp.where(is_forward, signal, -signal)), jump)
        is_slow = ramp(1 - pace * (1 / capturing.slow_shock_pace)) * ramp(quotient(closing, _STRONG * signal))
        compression = pick_max(closing - capturing.conduction_onset * signal, 0.0)
        compression *= ramp(1 - pace * (1 / capturing.conduction_pace))
        return capturing.slow_shock_viscosity * is_slow * jump, capturing.conduction * compression

    def _variation(self) -> Scalar:
        """About the flow's relative variation, up to 1. As a power of two it has no derivative to carry."""
        top, bottom, outside = lax.stop_gradient((self.top, self.bottom, list(map(self.primitive, self.outside))))
        points = range(1, top.ndim)
        high = functools.reduce(jnp.maximum, [x.max(points) for x in (top, *outside)])
        low = functools.reduce(jnp.minimum, [x.min(points) for x in (bottom, *outside)])
        scales = self._along(self.equation.largest_in_range(high, low), 0).scales
        share = lax.stop_gradient(jnp.max(self._spread(high - low) / scales))
        # The odd factor keeps round numbers off the steps.
        variation = jnp.maximum(2.9 * share, LEAST_VARIATION * epsilon(share))
        return jnp.minimum(jnp.exp2(jnp.ceil(jnp.log2(variation))), 1.0)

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
        # From 0 over a level bed to 1. It holds for the whole flow, since a jump also stands on the floor below a weir.
        self.uneven = None if bed is None else ramp(lax.stop_gradient(jnp.ptp(bed)) / (_UNEVEN * self.deepest))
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
