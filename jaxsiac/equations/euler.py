"""The compressible Euler equations of an ideal gas."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..support.annotations import EitherArray, Fields, Numeric, Pointwise, Scalar, ScalarLike
from ..support.arguments import numbers_of, parameter
from ..support.arrays import divide, epsilon, like
from ..support.primitives import quotient
from ..support.ranges import POSITIVE, Range
from ..support.subclassing import overridden_methods, replace_shortcuts
from .base import Equation, own_field, primitives_by_name
from .characteristics import Characteristics
from .fluid import FLUID_WAVES, AbstractFluid, components, per_mass, rows, velocity_of
from .normals import Normal, component, frame, from_frame, inner, plus_along

# Enough for Newton's method to invert a smooth equation of state from the ideal gas's energy.
_NEWTON_STEPS = 8


class Gas(NamedTuple):
    """A gas's primitive variables."""

    density: Pointwise
    velocity: list[Pointwise]
    pressure: Pointwise


class Euler(AbstractFluid):
    """The compressible Euler equations of an ideal gas.

    Use them for inviscid gas dynamics; `NavierStokes` adds viscosity and heat conduction. The conserved fields are
    density, momentum and total energy (ρ, ρv, E), with p = (γ − 1)(E − ρ|v|²/2). The primitive variables are (ρ, v, p),
    and the mathematical entropy is U = −ρ(ln p − γ ln ρ)/(γ − 1).

    Args:
        gamma: the ratio of specific heats, above 1.
        gravity: the acceleration of gravity, with one entry for each axis, as in [0, −9.81]. By default there is none.
            The scheme is well-balanced: an atmosphere whose temperature is constant or linear in the height stays at
            rest to round-off.
        gas_constant: the specific gas constant R in T = p/(ρR), such as 287.05 for air in SI units. By default it is 1.

    Raises:
        ValueError: if a parameter is out of range; and, when the `Scheme` is built, if the gravity does not have one
            entry for each axis.
    """

    gamma: Scalar
    # As keywords, these leave the arguments of a user's subclass where they are.
    gravity: Float[Array, " dim"] | None = eqx.field(default=None, kw_only=True)
    gas_constant: Scalar | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self, gamma: ScalarLike = 1.4, gravity: Numeric | None = None, gas_constant: ScalarLike | None = None
    ) -> None:
        self.gamma = parameter("gamma", gamma, above=1)
        if gravity is not None:
            self.gravity = numbers_of("gravity", gravity).reshape(-1)
        if gas_constant is not None:
            self.gas_constant = parameter("gas_constant", gas_constant, above=0)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "from_primitive" not in overridden_methods(cls):
            # Nothing tells that its pressure is a variable of its own, from which the energy follows.
            replace_shortcuts(cls, Equation, FLUID_WAVES, ["unpack"])
        replace_shortcuts(cls, Equation, ["output_quantities", *FLUID_WAVES], ["to_primitive"])
        replace_shortcuts(cls, _OwnPressure, ["sound_speed", "from_primitive", "sound_speed_of_primitive"], ["unpack"])

    @property
    def adiabatic_index(self) -> Scalar:
        """γ."""
        return self.gamma

    def fields(self, dim: int) -> tuple[str, ...]:
        """Density, momentum and total energy."""
        return ("density", *components("momentum", dim), "energy")

    def primitive_fields(self, dim: int) -> tuple[str, ...]:
        """Density, velocity and pressure."""
        return ("density", *components("velocity", dim), "pressure")

    def to_primitive(self, u: Fields) -> Fields:
        """Convert the conserved fields (ρ, ρv, E) to primitive variables (ρ, v, p).

        Args:
            u: states, of shape (fields, *points).

        Returns:
            An array shaped like `u`.
        """
        density, velocity, pressure = self.unpack(jnp.asarray(u))
        return jnp.stack([density, *velocity, pressure])

    def from_primitive(self, primitive: EitherArray | Sequence[Numeric]) -> Fields:
        """Convert primitive variables (ρ, v, p) to the conserved fields (ρ, ρv, E), as for an initial condition.

        Args:
            primitive: a stack, or a list of arrays and numbers, with one velocity for each axis.

        Returns:
            The conserved fields, of shape (fields, *points).

        Raises:
            ValueError: if there are fewer than 3 or more than 5 variables.
        """
        if not 3 <= len(primitive) <= 5:
            raise ValueError(f"Give density, one velocity an axis, and pressure; got {len(primitive)} fields.")
        density, *velocity, pressure = rows(primitive)
        energy = pressure / (like(self.gamma, density) - 1) + 0.5 * density * inner(velocity, velocity)
        return jnp.stack([density, *(density * v for v in velocity), energy])

    def normal_flux(self, u: Fields, normal: Normal) -> Fields:
        """(ρv_n, ρv v_n + p n, (E + p) v_n)."""
        _, velocity, pressure = self.unpack(u)
        mass = component([u[1 + axis] for axis in range(len(velocity))], normal)
        momentum = plus_along([mass * v for v in velocity], pressure, normal)
        return jnp.stack([mass, *momentum, (u[-1] + pressure) * component(velocity, normal)])

    def entropy(self, u: Fields) -> Pointwise:
        """U = −ρs/(γ − 1) with s = ln p − γ ln ρ."""
        return u[0] * self._specific_entropy(u)

    def entropy_flux(self, u: Fields, axis: int) -> Pointwise:
        """F = U v_n."""
        return u[1 + axis] * self._specific_entropy(u)

    def entropy_variables(self, u: Fields) -> Fields:
        """w = ((γ − s)/(γ − 1) − ρ|v|²/2p, ρv/p, −ρ/p)."""
        density, velocity, pressure = self.unpack(u)
        gamma = like(self.gamma, u)
        cold = density / pressure
        first = gamma / (gamma - 1) + self._specific_entropy(u) - 0.5 * cold * inner(velocity, velocity)
        return jnp.stack([first, *(cold * v for v in velocity), -cold])

    def entropy_potential(self, u: Fields, axis: int) -> Pointwise:
        """ψ = ρv_n."""
        return u[1 + axis]

    def sound_speed(self, u: Fields) -> Pointwise:
        """The speed of sound, c = √(γp/ρ).

        Args:
            u: states, of shape (fields, *points).

        Returns:
            One value for each point, of shape (*points).
        """
        _, _, pressure = self.unpack(u)
        return _ideal_sound_speed(self.gamma, pressure, per_mass(u))

    def positive(self, u: Fields) -> dict[str, Pointwise]:
        """Density and pressure."""
        density, _, pressure = self.unpack(u)
        return {"density": density, "pressure": pressure}

    def entropy_conservative_flux(self, left: Fields, right: Fields, axis: int) -> Fields:
        """Ranocha's flux (thesis, Braunschweig, 2018), which also keeps kinetic energy and pressure equilibrium."""
        rho_l, v_l, p_l = self.unpack(left)
        rho_r, v_r, p_r = self.unpack(right)
        mean = [0.5 * (a + b) for a, b in zip(v_l, v_r, strict=True)]
        mass = _log_mean(rho_l, rho_r) * mean[axis]
        momentum = [mass * v for v in mean]
        momentum[axis] += 0.5 * (p_l + p_r)
        internal = 1 / ((like(self.gamma, left) - 1) * _log_mean(rho_l / p_l, rho_r / p_r))
        energy = mass * (0.5 * inner(v_l, v_r) + internal) + 0.5 * (p_l * v_r[axis] + p_r * v_l[axis])
        return jnp.stack([mass, *momentum, energy])

    def unpack(self, u: Fields) -> Gas:
        """Split a state into density, velocity and pressure. A subclass overrides this for another equation of state.

        Args:
            u: states, of shape (fields, *points).

        Returns:
            The density, a list of the velocity's components, and the pressure, each of shape (*points).
        """
        momentum = [u[i] for i in range(1, len(u) - 1)]
        velocity = velocity_of(u, len(momentum))
        return Gas(u[0], velocity, (like(self.gamma, u) - 1) * (u[-1] - 0.5 * inner(momentum, velocity)))

    def pressure_of_primitive(self, primitive: Fields) -> Pointwise:
        """p."""
        return primitive[-1]

    def velocity_of_primitive(self, primitive: Fields) -> list[Pointwise]:
        """v, by components."""
        return list(primitive[1:-1])

    def sound_speed_of_primitive(self, primitive: Fields) -> Pointwise:
        """c = √(γp/ρ)."""
        return _ideal_sound_speed(self.gamma, primitive[-1], per_mass(primitive))

    def positive_of_primitive(self, primitive: Fields) -> list[Pointwise]:
        """Density and pressure."""
        return [primitive[0], primitive[-1]]

    def normal_characteristics(self, primitive: Fields, normal: Normal) -> Characteristics:
        """An entropy wave, the sound wave at v − c, a shear wave for each tangent, and the sound wave at v + c."""
        velocity = self.velocity_of_primitive(primitive)
        sound_speed = self.sound_speed_of_primitive(primitive)
        stiffness = primitive[0] * sound_speed**2
        directions = frame(normal, len(velocity))

        def split(change: Fields) -> Fields:
            density, *vector, pressure = change
            along, *across = (component(vector, direction) for direction in directions)
            return jnp.stack([density - pressure, 0.5 * (pressure - along), *across, 0.5 * (pressure + along)])

        def join(amplitudes: Fields) -> Fields:
            entropy, backward, *shear, forward = amplitudes
            pressure = forward + backward
            return jnp.stack([entropy + pressure, *from_frame([forward - backward, *shear], directions), pressure])

        scales = jnp.stack([primitive[0], *[sound_speed] * len(velocity), stiffness])
        compression = (0, 1, *[0] * (len(velocity) - 1), -1)
        return Characteristics(component(velocity, normal), sound_speed, scales, split, join, compression, stiffness)

    def conducted_heat(self, left: Fields, right: Fields) -> Fields:
        """The jump in the internal energy per mass, times the harmonic mean of the densities."""
        energies = [self.from_primitive([w[0], *[0.0] * (len(w) - 2), w[-1]])[-1] for w in (left, right)]
        heat = quotient(2 * (energies[1] * left[0] - energies[0] * right[0]), left[0] + right[0])
        return jnp.stack([*[jnp.zeros_like(heat)] * (len(left) - 1), heat])

    def pushed(self, flux: Fields, push: Pointwise, work: Pointwise, normal: Normal) -> Fields:
        """The flux, plus (0, push·n, work)."""
        mass, *momentum, energy = flux
        return jnp.stack([mass, *plus_along(momentum, push, normal), energy + work])

    def output_quantities(self, u: Fields) -> dict[str, Pointwise]:
        """The primitive variables, the speed and the Mach number."""
        if self.fields(1) != Euler.fields(self, 1):
            return {}
        _, velocity, _ = self.unpack(u)
        speed = jnp.sqrt(inner(velocity, velocity))
        return primitives_by_name(self, u) | {"speed": speed, "mach": speed / self.sound_speed(u)}

    def _specific_entropy(self, u: Fields) -> Pointwise:
        density, _, pressure = self.unpack(u)
        gamma = like(self.gamma, u)
        return (gamma * jnp.log(density) - jnp.log(pressure)) * (1 / (gamma - 1))

    def parameter_ranges(self) -> dict[str, Range]:
        """γ > 1 and R > 0."""
        return {"gamma": Range(1.0), "gas_constant": POSITIVE}


def gravity_of(equation: Equation) -> Float[Array, " dim"] | None:
    """The acceleration of a gas by gravity, if it has any."""
    return own_field(equation, "gravity", Euler)


def gas_constant_of(equation: Equation, u: Fields) -> Scalar:
    """R, in the dtype of `u`."""
    given = own_field(equation, "gas_constant", Euler)
    return like(1.0 if given is None else given, u)


def weight(equation: Equation, u: Fields) -> Fields:
    """Gravity's source, (0, ρg, ρv·g). Any fields of a subclass after the energy get none."""
    gravity = list(like(gravity_of(equation), u))  # type: ignore[arg-type]
    rows = [jnp.zeros_like(row) for row in u]
    rows[1 : 1 + len(gravity)] = [g * u[0] for g in gravity]
    if "energy" in (fields := equation.fields(len(gravity))):
        rows[fields.index("energy")] = inner(gravity, list(u[1 : 1 + len(gravity)]))
    return jnp.stack(rows)


class _OwnPressure:
    """What a subclass of `Euler` gets if it overrides `unpack`, and so has its own equation of state.

    A further subclass that overrides one of these has adapted the ideal gas's formula, and `super()` gives it that.
    """

    def sound_speed(self: Any, u: Fields) -> Pointwise:
        """c = √(dp/dρ), in a compression that heats the gas only by the pressure's work."""
        density, velocity, pressure = self.unpack(u)
        fields = self.fields(len(velocity))
        if "energy" not in fields or type(self).sound_speed is not _OwnPressure.sound_speed:
            return Euler.sound_speed(self, u)
        compression = u.at[fields.index("energy")].add(pressure) / density[None]
        return jnp.sqrt(jax.jvp(lambda v: self.unpack(v)[2], (u,), (compression,))[1])

    def sound_speed_of_primitive(self: Any, primitive: Fields) -> Pointwise:
        """The sound speed of the gas at rest, whose pressure no kinetic energy rounds away."""
        return self.sound_speed(self.from_primitive([primitive[0], *[0.0] * (len(primitive) - 2), primitive[-1]]))

    def from_primitive(self: Any, primitive: EitherArray | Sequence[Numeric]) -> Fields:
        """(ρ, ρv, E), with the energy that gives this pressure."""
        u = Euler.from_primitive(self, primitive)
        if type(self).from_primitive is not _OwnPressure.from_primitive:
            return u
        wanted = rows(primitive)[-1]

        def pressure_at(energy: Pointwise) -> Pointwise:
            return self.unpack(u.at[-1].set(energy))[2]

        energy = u[-1]
        for _ in range(_NEWTON_STEPS):
            pressure, derivative = jax.jvp(pressure_at, (energy,), (jnp.ones_like(energy),))
            energy -= divide(pressure - wanted, derivative)
        return u.at[-1].set(energy)


def _ideal_sound_speed(gamma: Scalar, pressure: Pointwise, volume: Pointwise) -> Pointwise:
    return jnp.sqrt(like(gamma, pressure) * pressure * volume)


def _log_mean(a: Pointwise, b: Pointwise) -> Pointwise:
    """(a − b)/ln(a/b), by its series where a and b are close."""
    z = (a - b) / (a + b)
    square = z * z
    close = square < epsilon(z) ** 0.25
    safe = jnp.where(close, 0.5, z)
    series = 1 + square * (1 / 3 + square * (1 / 5 + square / 7))
    return 0.5 * (a + b) / jnp.where(close, series, jnp.log(a / b) / (2 * safe))
