"""Gases and shallow water as finite volumes see them.

Water is a gas with γ = 2, p = g h²/2 and no energy. Fields are combined by broadcasting along the
first axis and never stacked, which lets one vectorised kernel serve them all.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..annotations import Fields, Matrix, Scalar, Single
from ..jax_helpers.arrays import along, epsilon, like, pick_max, pick_min, quotient, ramp, total
from ..jax_helpers.fusion import once
from ..subclassing import overridden_methods
from .base import Equation
from .euler import Euler
from .fluxes import AbstractFlux
from .shallow_water import ShallowWater
from .waves import LEAST_VARIATION, WIDEST, AbstractWaves, Basis, Elements, ScalarWaves, Stencil, SystemWaves

# A shock counts as strong from this jump in velocity over the sum of the sound speeds, and as slow
# below this ratio of its speed to half the jump in the characteristic speed.
_STRONG, _SLOW, _SLOW_RAMP = 0.08, 0.8, 0.55
# What a slow, strong shock gets: signal speeds moved towards Lax–Friedrichs's, a viscosity and heat conduction.
_WIDENING, _VISCOSITY, _CONDUCTION = 0.9, 0.05, 0.11
# Land is dry below this share of the largest depth; and no division meets less than the second share of that.
_DRY, _FILM = 1e-6, 1e-3


class FluidWaves(AbstractWaves):
    """The variables are (ρ, v, p), or (h, v)."""

    convex = True
    needs_fronts = True

    def __init__(
        self, equation: Equation, dim: int, u: Fields, outside: list[Fields], elements: Elements, bed: Single | None
    ) -> None:
        self.is_gas, self.dries = isinstance(equation, Euler), isinstance(equation, ShallowWater)
        self.gamma = like(equation.gamma if isinstance(equation, Euler) else 2.0, u)
        # The variable that sound waves carry beside the velocity.
        self.carried = len(u) - 1 if self.is_gas else 0
        if isinstance(equation, ShallowWater):
            self.gravity, self.bed = like(equation.gravity, u), bed
            self.deepest = depth_scale([u, *outside])
            # Below the first depth water slows to rest, and the second stands in for none.
            self.dry, self.film = _DRY * self.deepest, _DRY * _FILM * self.deepest
        super().__init__(equation, dim, u, outside, elements)
        self._strength = self._variation()

    def primitive(self, u: Fields) -> Fields:
        """(ρ, v, p) or (h, v)."""
        if not self.is_gas:
            u = jnp.where(self._is(0, u), pick_max(u, self.film), tamed(u, self.gravity, self.deepest))
        per_mass = once(quotient(jnp.ones_like(u[:1]), u[:1]))
        w = jnp.where(self._is(0, u), u, u * per_mass)
        if self.is_gas:
            w = jnp.where(self._is(-1, u), (self.gamma - 1) * (u[-1:] - 0.5 * per_mass * self._square(u)), w)
        return once(w)

    def conserved(self, w: Fields) -> Fields:
        """(ρ, ρv, E) or (h, hv)."""
        u = jnp.where(self._is(0, w), w, w * w[:1])
        if self.is_gas:
            u = jnp.where(self._is(-1, w), w[-1:] * (1 / (self.gamma - 1)) + 0.5 * w[:1] * self._square(w), u)
        return u

    def flux(self, u: Fields, w: Fields, axis: int) -> Fields:
        """u v_n, and the push and the work of the pressure."""
        v, p = _normal(w, axis), self._pressure(w)
        return self._pushed(u * v, p, p * v, axis)

    def positive(self, w: Fields) -> list[Single]:
        """Density and pressure, or depth."""
        return [w[:1], w[-1:]] if self.is_gas else [w[:1]]

    def speed(self, w: Fields, axis: int) -> Single:
        """|v| + c."""
        return jnp.abs(_normal(w, axis)) + self._sound(w)

    def too_wide(self) -> Array:
        """Also where velocities differ by twice the speed of sound, as errors in them then swamp the pressure."""
        spread, sound = self.top - self.bottom, self._sound(self.top)
        tests = [a > WIDEST * b for a, b in zip(self.positive(self.top), self.positive(self.bottom), strict=True)]
        tests += [] if self.is_gas else [self.bottom[:1] < 100 * self.dry]
        return functools.reduce(jnp.logical_or, tests + [_normal(spread, axis) > 2 * sound for axis in self.axes])

    def marker(self, w: Fields) -> Single:
        """The pressure."""
        return self._pressure(w)

    def compression(self, cells: Stencil, steps: Fields) -> Single:
        """That of the pressure."""
        own, changes = (x[self.carried, None] for x in (cells.w, jnp.abs(steps)))
        mean = cells.at(own, -1) + cells.at(own, 0)
        variation = total(changes[..., cells.margin - 3 + i :][..., : mean.shape[-1]] for i in range(5))
        return quotient((2 if self.is_gas else 4) * variation, mean)

    def units(self, w: Fields) -> Fields:
        """(ρ, c, γp), or less if the whole flow varies less."""
        return self._natural(w, self._sound(w)) * self._strength

    def basis(self, left: Fields, right: Fields, axis: int) -> Basis:
        """Two sound waves, in the rows of the normal velocity and of the pressure, and contacts in the others."""
        mean = 0.5 * (left + right)
        sound = self._sound(mean)
        unit = self._natural(mean, sound) * self._strength
        per_unit = once(quotient(jnp.ones_like(unit), unit))
        mixed = [1 + axis, self.carried]
        matrix, sign = np.eye(len(left)), np.zeros(len(left))
        matrix[0, self.carried] = -1
        matrix[np.ix_(mixed, mixed)], sign[mixed] = [[-0.5, 0.5], [0.5, 0.5]], [1, -1]
        flow = jnp.abs(_normal(mean, axis))
        return Basis(
            lambda d: _product(matrix, mixed, per_unit, d),
            lambda a: _product(np.linalg.inv(matrix), mixed, jnp.ones_like(a), a) * unit,
            lambda a: along(sign, 0, a) * a,
            quotient(flow, flow + sound),
        )

    def upwind(self, left: Fields, right: Fields, axis: int) -> Fields:
        """HLLC with Einfeldt's speeds."""
        return self._hllc(left, right, axis, None, None)

    def rough_flux(self, flux: AbstractFlux | None, left: Fields, right: Fields, axis: int, cells: Stencil) -> Fields:
        """HLLC with the dissipation that two kinds of strong shock lack.

        One that crosses cells slowly sheds waves at each, and overheats the gas where it forms. One
        that lies along the mesh breaks up (the carbuncle) unless the faces that cross it damp shear.
        """
        slow, squeeze = self._slow_shock(axis, cells)
        blunt = None if cells.front is None else pick_max(cells.at(cells.front, -1), cells.at(cells.front, 0))
        result = self._hllc(left, right, axis, slow, blunt)
        if flux is not None:
            share = slow if blunt is None else pick_max(slow, blunt)
            result += (1 - share) * (self.smooth_flux(flux, left, right, axis) - result)
        jump = _VISCOSITY * (cells.at(cells.u, 0) - cells.at(cells.u, -1))
        if self.is_gas:
            a, b = cells.at(cells.w, -1), cells.at(cells.w, 0)
            heat = quotient(2 * (b[-1:] * a[:1] - a[-1:] * b[:1]), (self.gamma - 1) * (a[:1] + b[:1]))
            jump += jnp.where(self._is(-1, jump), _CONDUCTION * heat, 0.0)
        return result - squeeze * jump

    def wall_pressure(self, speed: Single) -> Single:
        """The pressure on a wall that the flow meets at this speed, as behind a piston's shock."""
        push = (self.gamma + 1) / 4 * speed
        rise = self.w[:1] * speed * (push + jnp.sqrt(self._sound_squared(self.w) + push**2))
        return pick_max(self._pressure(self.w) + rise, 0.0)

    def _hllc(self, left: Fields, right: Fields, axis: int, slow: Single | None, blunt: Single | None) -> Fields:
        """a·u⁻ + b·u⁺ + a push and its work, which is the form of both HLLC and HLL."""
        slowest, fastest = self._signal_speeds(left, right, axis)
        if slow is not None:
            gap = _WIDENING * slow * (slowest + fastest)
            slowest, fastest = slowest - pick_max(gap, 0.0), fastest - pick_min(gap, 0.0)
        slowest, fastest = once(slowest), once(fastest)
        (v_l, v_r), (p_l, p_r) = (_normal(w, axis) for w in (left, right)), map(self._pressure, (left, right))
        m_l, m_r = left[:1] * (slowest - v_l), right[:1] * (fastest - v_r)
        contact = once(quotient(p_r - p_l + m_l * v_l - m_r * v_r, m_l - m_r))
        from_left, back, forth = contact >= 0, pick_min(slowest, 0.0), pick_max(fastest, 0.0)
        v, p, m = (jnp.where(from_left, a, b) for a, b in ((v_l, v_r), (p_l, p_r), (m_l, m_r)))
        # How far the star state moves the flux from that of the upwind side.
        shift = once(
            quotient(
                jnp.where(from_left, back, forth) * (contact - v), jnp.where(from_left, slowest, fastest) - contact
            )
        )
        terms = [
            jnp.where(from_left, v + shift, 0.0),
            jnp.where(from_left, 0.0, v + shift),
            p + shift * m,
            p * (v + shift) + shift * m * contact,
        ]
        if blunt is not None:
            share = once(quotient(forth, forth - back))
            of_left, of_right = share * p_l, (1 - share) * p_r
            hll = [
                share * (v_l - back),
                (1 - share) * (v_r - forth),
                of_left + of_right,
                of_left * v_l + of_right * v_r,
            ]
            terms = [a + blunt * (b - a) for a, b in zip(terms, hll, strict=True)]
        a, b, push, work = map(once, terms)
        return self._pushed(a * self.conserved(left) + b * self.conserved(right), push, work, axis)

    def _signal_speeds(self, left: Fields, right: Fields, axis: int) -> tuple[Single, Single]:
        v_l, v_r = _normal(left, axis), _normal(right, axis)
        c_l, c_r = (self._sound(w) for w in (left, right))
        share = once(quotient(left[:1], left[:1] + jnp.sqrt(left[:1] * right[:1])))
        v = v_r + share * (v_l - v_r)
        spread = 0.5 * (self.gamma - 1) * share * (1 - share) * (v_r - v_l) ** 2
        c = once(jnp.sqrt(share * c_l**2 + (1 - share) * c_r**2 + spread))
        return pick_min(v_l - c_l, v - c), pick_max(v_r + c_r, v + c)

    def _slow_shock(self, axis: int, cells: Stencil) -> tuple[Single, Single]:
        """How far each face lies in a slow, strong shock; and that times the jump in characteristic speed."""
        parts = (_normal(cells.w, axis), self._sound(cells.w), self._pressure(cells.w))
        (v_a, c_a, p_a), (v_b, c_b, p_b) = ([cells.at(x, offset) for x in parts] for offset in (-2, 1))
        sound = c_a + c_b
        jump = pick_max(v_a - v_b + jnp.where(p_a > p_b, c_a - c_b, c_b - c_a), 1e-3 * sound)
        pace = quotient(jnp.abs(v_a + v_b + jnp.where(p_a > p_b, sound, -sound)), jump)
        strong = ramp(5 * (quotient(v_a - v_b, sound) - _STRONG))
        if cells.open is not None:
            strong *= cells.at(cells.open, -1) * cells.at(cells.open, 1)
        slow = once(strong * ramp((_SLOW - pace) * (1 / _SLOW_RAMP)))
        return slow, once(slow * jump)

    def _variation(self) -> Scalar:
        """About the flow's relative variation, up to 1. As a power of two it has no derivative to carry."""
        outside = [self.primitive(u).reshape(len(u), -1) for u in self.outside]
        high, low = (jnp.concatenate([x.reshape(len(x), -1), *outside], 1) for x in (self.top, self.bottom))
        high, low = high.max(1), low.min(1)
        spread = high - low
        if not (self.is_gas or self.bed is None or outside):
            # Waves ride on the surface, however the depth varies.
            level, wet = self.w[:1] + self.bed, self.w[:1] > self.dry
            of_level = jnp.max(jnp.where(wet, level, 0.0)) - jnp.min(jnp.where(wet, level, jnp.max(level)))
            spread = spread.at[0].set(pick_max(of_level, 0.0))
        share = lax.stop_gradient(jnp.max(spread / self._natural(high, self._sound(high))))
        # The odd factor keeps round numbers off the steps.
        return jnp.minimum(jnp.exp2(jnp.ceil(jnp.log2(2.9 * share + LEAST_VARIATION * epsilon(share)))), 1.0)

    def _natural(self, w: Fields, sound: Single) -> Fields:
        unit = jnp.where(self._is(0, w), w, sound)
        return jnp.where(self._is(-1, w), self.gamma * w, unit) if self.is_gas else unit

    def _pressure(self, w: Fields) -> Single:
        return w[-1:] if self.is_gas else 0.5 * w[:1] * self._sound_squared(w)

    def _sound(self, w: Fields) -> Single:
        return once(jnp.sqrt(self._sound_squared(w)))

    def _sound_squared(self, w: Fields) -> Single:
        return quotient(self.gamma * w[-1:], w[:1]) if self.is_gas else self.gravity * w[:1]

    def _square(self, x: Fields) -> Single:
        return total(_normal(x, axis) ** 2 for axis in self.axes)

    def _pushed(self, flux: Fields, push: Single, work: Single, axis: int) -> Fields:
        added = jnp.where(self._is(-1, flux), work, 0.0) if self.is_gas else 0.0
        return flux + jnp.where(self._is(1 + axis, flux), push, added)

    def _is(self, row: int, x: Fields) -> Array:
        return lax.broadcasted_iota(np.int32, x.shape, 0) == row % len(x)


def waves_of(
    equation: Equation, dim: int, u: Fields, outside: list[Fields], elements: Elements, bed: Single | None
) -> AbstractWaves:
    """The law's waves at one stage."""
    if is_known_fluid(equation):
        return FluidWaves(equation, dim, u, outside, elements, bed)
    return (ScalarWaves if len(u) == 1 else SystemWaves)(equation, dim, u, outside, elements)


def is_known_fluid(equation: Equation, kinds: tuple[type, ...] = (Euler, ShallowWater)) -> bool:
    """Whether the law is an ideal gas or plain water. A subclass with its own flux or pressure is a user's system."""
    return isinstance(equation, kinds) and overridden_methods(type(equation)).isdisjoint({"flux", "unpack"})


def depth_scale(states: list[Fields]) -> Scalar:
    """About the largest depth. As a power of two it has no derivative to carry."""
    deepest = lax.stop_gradient(functools.reduce(jnp.maximum, [jnp.max(u[0]) for u in states]))
    return jnp.exp2(jnp.ceil(jnp.log2(1.1 * jnp.where(deepest > 0, deepest, _DRY))))


def tamed(u: Fields, gravity: Scalar, deepest: Scalar) -> Fields:
    """Water whose velocity falls to 0 with its depth, where that is nearly 0. A second pass changes nothing."""
    most = pick_max(u[:1], 0.0) ** 2 * (jnp.sqrt(gravity / deepest) * (1 / _DRY))
    return jnp.where((lax.broadcasted_iota(np.int32, u.shape, 0) == 0) | (jnp.abs(u) < most), u, jnp.sign(u) * most)


def _normal(x: Fields, axis: int) -> Single:
    return x[1 + axis : 2 + axis]


def _product(matrix: Matrix, mixed: list[int], scale: Fields, x: Fields) -> Fields:
    """matrix·(scale x) along the fields, for a matrix that is the identity but for the columns `mixed`."""
    own = along(np.where(np.isin(np.arange(len(x)), mixed), 0.0, 1.0), 0, x) * scale
    return own * x + total(along(matrix[:, j], 0, x) * scale[j : j + 1] * x[j : j + 1] for j in mixed)
