"""What the fluid equations share: a density, then one momentum an axis."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..mesh.mesh import AXES
from ..support.annotations import EitherArray, Fields, Numeric, Pointwise, Scalar
from ..support.arrays import along, clip, like, pick_max
from ..support.primitives import quotient
from ..support.subclassing import overridden_methods, replace_shortcuts
from .base import AbstractBuiltIn, Equation, has_characteristics, jacobian_speed
from .normals import Normal, axis_normal, component
from .riemann_solvers import FluidFlux, FluidSide, einfeldt_speeds, fluid_hll, hllc

# What holds only for a fluid's own flux.
FLUID_WAVES = ("normal_characteristics", "normal_riemann_flux", "flux_in_front", "conducted_heat", "has_dry_states")


class AbstractFluid(AbstractBuiltIn):
    """A law with waves at v − c, v and v + c. Its first primitive variables are the density and the velocity."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        replace_shortcuts(cls, _OwnFlux, ["speed"], ["flux"])
        replace_shortcuts(cls, Equation, ["entropy_variables"], ["entropy", "unpack"])
        replace_shortcuts(cls, Equation, ["entropy_potential"], ["flux", "entropy_flux", "entropy_variables"])
        replace_shortcuts(cls, Equation, ["positive_of_primitive"], ["positive", "unpack"])
        replace_shortcuts(cls, Equation, ["flux_in_front"], ["normal_riemann_flux"])
        replace_shortcuts(cls, Equation, FLUID_WAVES, ["flux"])

    @property
    @abc.abstractmethod
    def adiabatic_index(self) -> Scalar | float:
        """γ, or what stands for it in estimates of a shock's speed."""

    @abc.abstractmethod
    def pressure_of_primitive(self, primitive: Fields) -> Pointwise:
        """p."""

    @abc.abstractmethod
    def sound_speed_of_primitive(self, primitive: Fields) -> Pointwise:
        """c."""

    @abc.abstractmethod
    def velocity_of_primitive(self, primitive: Fields) -> list[Pointwise]:
        """v, by components."""

    @abc.abstractmethod
    def pushed(self, flux: Fields, push: Pointwise, work: Pointwise, normal: Normal) -> Fields:
        """The flux, plus a pressure's push along the normal and, if the fluid has an energy, its work."""

    @abc.abstractmethod
    def sound_speed(self, u: Fields) -> Pointwise:
        """c."""

    @abc.abstractmethod
    def primitive_fields(self, dim: int) -> tuple[str, ...]:
        """The names of the primitive variables."""

    @abc.abstractmethod
    def to_primitive(self, u: Fields) -> Fields:
        """The primitive variables of a conserved state."""

    @abc.abstractmethod
    def from_primitive(self, primitive: EitherArray | Sequence[Numeric]) -> Fields:
        """The conserved state, from a stack or a list of primitive variables."""

    def speed(self, u: Fields, axis: int) -> Pointwise:
        """|v| + c."""
        return jnp.abs(u[1 + axis] * per_mass(u)) + self.sound_speed(u)

    def largest_in_range(self, top: Fields, bottom: Fields) -> Fields:
        """The scales rise with density and pressure, and do not depend on the velocity."""
        return top

    def normal_riemann_flux(self, left: Fields, right: Fields, normal: Normal) -> Fields:
        """HLLC with Einfeldt's signal speeds."""
        return AbstractFluid.flux_in_front(self, left, right, normal, None)

    def flux_in_front(self, left: Fields, right: Fields, normal: Normal, aligned: Pointwise | None) -> Fields:
        """HLLC, which turns into HLL as far as the face crosses the front of a strong shock (no carbuncle)."""
        before = self._side(left, normal)
        after = self._side(right, normal)
        slowest, fastest = einfeldt_speeds(before, after, like(self.adiabatic_index, left))
        flux = hllc(before, after, slowest, fastest)
        if aligned is not None:
            pairs = zip(flux, fluid_hll(before, after, slowest, fastest), strict=True)
            flux = FluidFlux(*(sharp + aligned * (blunt - sharp) for sharp, blunt in pairs))
        return self.assembled(flux, self.from_primitive(left), self.from_primitive(right), normal)

    def assembled(self, flux: FluidFlux, left: Fields, right: Fields, normal: Normal) -> Fields:
        """A Riemann solver's flux, between these conserved states."""
        return self.pushed(flux.of_left[None] * left + flux.of_right[None] * right, flux.push, flux.work, normal)

    def wall_pressure(self, primitive: Fields, speed: Pointwise) -> Pointwise:
        """The pressure on a wall that the flow meets at this speed, as behind a piston's shock."""
        gamma = like(self.adiabatic_index, primitive)
        square = self.sound_speed_of_primitive(primitive) ** 2
        push = (gamma + 1) / 4 * speed
        rise = speed * (push + jnp.sqrt(square + push**2))
        # An expansion ends in a vacuum.
        return self.pressure_of_primitive(primitive) + primitive[0] * pick_max(rise, -square / gamma)

    def _side(self, primitive: Fields, normal: Normal) -> FluidSide:
        velocity = component(self.velocity_of_primitive(primitive), normal)
        pressure = self.pressure_of_primitive(primitive)
        return FluidSide(primitive[0], velocity, pressure, self.sound_speed_of_primitive(primitive))

    def reflect(self, u: Fields, axis: int) -> Fields:
        """The state with its normal momentum reversed."""
        return u * along(np.where(np.arange(len(u)) == 1 + axis, -1.0, 1.0), 0, u)

    def open_state(self, inside: Fields, mean: Fields, axis: int, outward: int | Array) -> Fields:
        """The mean, plus the outgoing waves of inside − mean."""
        v = (component(list(mean[1:]), axis_normal(axis)) * per_mass(mean))[None]
        c = self.sound_speed(mean)[None]
        slowness = quotient(jnp.ones_like(c), c)

        def relative(change: Fields) -> Fields:
            """(f′ − v)/c, whose eigenvalues are −1, 0 and 1."""
            return (jax.jvp(lambda u: self.flux(u, axis), (mean,), (change,))[1] - v * change) * slowness

        odd = relative(inside - mean)
        even = relative(odd)
        waves = {-1: 0.5 * (even - odd), 0: inside - mean - even, 1: 0.5 * (even + odd)}
        # A wave that barely moves fades in, so that rounding cannot flip it.
        state = mean + sum(clip(10 * outward * (v * slowness + k), 0.0, 1.0) * wave for k, wave in waves.items())
        # The split is linear, so a strong shock can take it too far.
        pairs = zip(self.positive(state).values(), self.positive(mean).values(), strict=True)
        tests = [a > 0.5 * b for a, b in pairs]
        if "flux" in overridden_methods(type(self)):
            # The split holds only if the subclass's waves have these speeds too.
            size = jnp.abs(odd) + jnp.abs(even) + jnp.abs(inside - mean)
            tests.append(jnp.all(jnp.abs(relative(even) - odd) <= 1e-3 * size, axis=0))
        return jnp.where(functools.reduce(jnp.logical_and, tests)[None], state, mean)


class _OwnFlux:
    """What a subclass of a fluid gets if it overrides `flux`."""

    def speed(self: Any, u: Fields, axis: int) -> Pointwise:
        """|v| + c, or a bound on the eigenvalues of f′(u) where those are surely faster."""
        usual = AbstractFluid.speed(self, u, axis)
        bound = jacobian_speed(self, u, axis)
        least = 0.99 * len(u) ** (-1 / 16) * bound
        return jnp.where(usual >= least, usual, bound)


def is_fluid_with_waves(equation: Equation) -> bool:
    """Whether the law is a fluid whose waves are known, so that it can tell a shock, or the pressure on a wall."""
    return isinstance(equation, AbstractFluid) and has_characteristics(equation)


def per_mass(u: Fields) -> Pointwise:
    """1/ρ. One division then serves every velocity."""
    return quotient(jnp.ones_like(u[0]), u[0])


def velocity_of(u: Fields, dim: int) -> list[Pointwise]:
    """v, by components."""
    volume = per_mass(u)
    return [u[1 + axis] * volume for axis in range(dim)]


def components(name: str, dim: int) -> tuple[str, ...]:
    """The names of a vector's components: 'velocity' in 1D, else 'velocity_x', ..."""
    return (name,) if dim == 1 else tuple(f"{name}_{axis}" for axis in AXES[:dim])


def rows(variables: EitherArray | Sequence[Numeric]) -> list[Pointwise]:
    """A stack, or a list of arrays and constants, as floating-point arrays of one shape."""
    variables = [np.asarray(v) if isinstance(v, list | tuple) else v for v in variables]
    dtype = jnp.result_type(float, *(v for v in variables if jnp.issubdtype(jnp.result_type(v), jnp.floating)))
    arrays = [jnp.asarray(v, dtype) for v in variables]
    shape = np.broadcast_shapes(*(a.shape for a in arrays))
    return [jnp.broadcast_to(a, shape) for a in arrays]
