"""Characteristic boundary conditions: a far field for any law, and the inlet and outlet of a gas."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..mesh.mesh import AXES
from ..support.annotations import Fields, Function, Numeric, Pointwise, Scalar
from ..support.arguments import is_traced, numbers_of
from ..support.arrays import divide, like, root
from ..support.primitives import larger, smaller
from ..support.ranges import POSITIVE, Range
from ..support.trees import as_pytree
from .base import Equation, coefficient_matrix, is_built_in, spectral_bound
from .boundaries import AbstractBoundary, Side, Stress, given_state, on_side
from .euler import Euler, gas_constant_of
from .normals import component, inner, with_component
from .shallow_water import bed_of
from .varying import Varying, number_or_function

# Each step of the matrix sign function resolves waves that are 1.5 times slower.
_SIGN_STEPS = 16
# An expansion stops at this share of the speed of sound, short of a vacuum.
_LEAST_SOUND = 0.01
# Below this Mach number the last element is surely subsonic.
_SUBSONIC = 0.99


class _Gas(NamedTuple):
    """A gas at a side. `outward` is the velocity along the outward normal, which replaces that in `velocity`."""

    density: Pointwise
    outward: Pointwise
    pressure: Pointwise
    velocity: list[Pointwise]


class _AbstractOpen(AbstractBoundary):
    """Viscous terms see no gradient across the side."""

    def surface(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """`inside`."""
        return inside

    def viscous_flux(self, equation: Equation, stress: Stress, side: Side) -> Fields:
        """What the gradients along the side give."""
        return stress.level


class FarField(_AbstractOpen):
    """The characteristic far-field boundary condition: incoming waves come from a given state, and outgoing ones leave.

    Use it for a free stream, or to let waves out of a domain whose surroundings are known. It suits any law and any
    flux. Waves that meet it head on leave without reflection.

    Args:
        state: the free-stream state: one number for each field, `f(t)`, `f(t, *x)` or a `TimeSeries` with rows.
        primitive: whether the values are a fluid's primitive variables, rather than the conserved ones.

    Raises:
        ValueError: when the `Scheme` is built, if the state is not one of the law's.
    """

    state: Function | Array
    primitive: bool = eqx.field(static=True)

    def __init__(self, state: Function | Numeric, primitive: bool = False) -> None:
        self.state = as_pytree(state) if callable(state) else numbers_of("state", state)
        self.primitive = bool(primitive)

    def outside(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """`inside`, with its incoming waves replaced."""
        far = given_state("FarField", self.state, self.primitive, equation, inside, side)
        if len(inside) == 1:
            return equation.open_state(inside, far, side.axis, side.outward)
        if is_built_in(equation) and isinstance(equation, Euler):
            return _far_gas(equation, inside, far, side)
        if is_built_in(equation) and equation.has_dry_states:
            return _far_water(equation, inside, far, side)
        return _far_system(equation, inside, far, side)

    def ghosts(self, equation: Equation, mirrored: Fields, side: Side) -> Fields:
        """Over a bed the given state itself, whose depth is that on the side. The Riemann solver parts the waves."""
        if bed_of(equation) is None:
            return super().ghosts(equation, mirrored, side)
        far = given_state("FarField", self.state, self.primitive, equation, side.mean, side)
        return jnp.broadcast_to(far, mirrored.shape)

    def check(self, equation: Equation, axis: int, dim: int) -> None:
        """Raise unless a constant state is a physical one of the law."""
        name = type(equation).__name__
        if self.primitive and not hasattr(equation, "from_primitive"):
            raise ValueError(f"{name} has no primitive variables. Give FarField the conserved ones.")
        if callable(self.state):
            return
        fields = equation.primitive_fields(dim) if self.primitive else equation.fields(dim)  # type: ignore[attr-defined]
        if np.size(self.state) != len(fields):
            raise ValueError(f"FarField has {np.size(self.state)} value(s). Give one for each of {', '.join(fields)}.")
        state = jnp.reshape(self.state, (-1, 1))
        state = equation.from_primitive(state) if self.primitive else state  # type: ignore[attr-defined]
        for quantity, value in equation.positive(state).items():
            if not (is_traced(value) or value.min() > 0 or (equation.has_dry_states and value.min() == 0)):
                raise ValueError(f"The {quantity} of FarField's state is {float(value.min()):g}. Make it positive.")


class _AbstractGasBoundary(_AbstractOpen):
    def check(self, equation: Equation, axis: int, dim: int) -> None:
        """Raise unless the law is an ideal gas."""
        if not (isinstance(equation, Euler) and is_built_in(equation)):
            others = "Discharge, WaterLevel or NormalDepth" if equation.has_dry_states else "FarField or Dirichlet"
            raise ValueError(
                f"{type(self).__name__} needs the ideal gas of Euler or NavierStokes, which "
                f"{type(equation).__name__} is not. Use {others}."
            )

    def parameter_ranges(self) -> dict[str, Range]:
        """Pressure and temperature are absolute."""
        return {"pressure": POSITIVE, "temperature": POSITIVE}

    def _given(self, name: str, inside: Fields, side: Side) -> Pointwise:
        values = on_side(getattr(self, name), side, inside, f"The {name} of {type(self).__name__}")
        if len(values) != 1:
            raise ValueError(f"The {name} of {type(self).__name__} has {len(values)} entries at each point. Give one.")
        return values[0]


class PressureOutlet(_AbstractGasBoundary):
    """The outlet boundary condition for a gas at a given static pressure (back pressure).

    Use it at the exit of a duct or a nozzle. It chokes if the pressure is low enough. A supersonic flow leaves
    untouched, unless the pressure drives a shock upstream. Where the flow reverses, the pressure counts as the total
    pressure of gas that is drawn in along the normal, with the entropy inside. Sound is reflected; `FarField` lets it
    out.

    Args:
        pressure: the absolute pressure: a number, `f(t)`, `f(t, *x)` or a `TimeSeries`.

    Raises:
        ValueError: if it is not positive; and, when the `Scheme` is built, if the law is no ideal gas.
    """

    pressure: Scalar | Function

    def __init__(self, pressure: Varying) -> None:
        self.pressure = number_or_function("pressure", pressure, above=0)

    def outside(self, equation: Any, inside: Fields, side: Side) -> Fields:
        """The state that a single wave leaves behind, as it brings the gas inside to this pressure."""
        gamma = like(equation.gamma, inside)
        gas = _gas_at(equation, inside, side)
        mean = _gas_at(equation, side.mean, side)
        # A supersonic trace behind a subsonic mean is an expansion shock, which must not be left standing.
        is_false = (gas.outward > _sound_speed(gamma, gas)) & (mean.outward < _SUBSONIC * _sound_speed(gamma, mean))
        gas = _either(is_false, mean, gas)
        mach = smaller(larger(-gas.outward, 0.0) / _sound_speed(gamma, gas), 1.0)
        static = self._given("pressure", inside, side) * (1 + 0.5 * (gamma - 1) * mach**2) ** (gamma / (1 - gamma))
        state = _let_out(gamma, gas, static)
        # With the entropy of the trace, an element's own polynomial would flow in and grow.
        drawn = mean.density * (state.pressure / mean.pressure) ** (1 / gamma)
        return _conserved(equation, state._replace(density=jnp.where(state.outward < 0, drawn, state.density)), side)


class TotalInlet(_AbstractGasBoundary):
    """The inlet boundary condition for a gas from a reservoir, at a given total pressure and total temperature.

    Use it for the subsonic inflow of a duct or a nozzle. It chokes at Mach 1; a supersonic inflow needs `FarField`.
    Where the flow reverses, it is a `PressureOutlet`.

    Args:
        pressure: the absolute total pressure: a number, `f(t)`, `f(t, *x)` or a `TimeSeries`.
        temperature: the total temperature, in any of the same forms. T = p/(ρ `gas_constant`), with the law's constant.
        direction: the direction of the inflow, with one entry for each axis and any length, or a function that gives
            those. By default it is normal to the boundary.

    Raises:
        ValueError: if a value is not positive; and, when the `Scheme` is built, if the law is no ideal gas, or the
            direction does not point into the domain.
    """

    pressure: Scalar | Function
    temperature: Scalar | Function
    direction: Function | Array | None

    def __init__(
        self, pressure: Varying, temperature: Varying, direction: Sequence[float] | Numeric | Function | None = None
    ) -> None:
        self.pressure = number_or_function("pressure", pressure, above=0)
        self.temperature = number_or_function("temperature", temperature, above=0)
        if direction is None:
            self.direction = None
        else:
            self.direction = as_pytree(direction) if callable(direction) else numbers_of("direction", direction)

    def outside(self, equation: Any, inside: Fields, side: Side) -> Fields:
        """The reservoir's gas, expanded until its pressure and velocity meet those of the wave that runs inwards."""
        gamma = like(equation.gamma, inside)
        half = 0.5 * (gamma - 1)
        gas = _gas_at(equation, inside, side)
        total_pressure = self._given("pressure", inside, side)
        total_square = gamma * gas_constant_of(equation, inside) * self._given("temperature", inside, side)
        direction = self._direction(inside, side)
        cosine = -side.outward * component(direction, side.normal)

        # The inward velocity is gain·c − invariant, and the energy gives c² + half·speed² = total_square.
        sound_speed = _sound_speed(gamma, gas)
        invariant = gas.outward + sound_speed / half
        gain = sound_speed / (half * jnp.sqrt(total_square)) * (total_pressure / gas.pressure) ** (half / gamma)
        leading = cosine**2 + half * gain**2
        discriminant = leading * total_square - half * invariant**2
        speed = (gain * root(discriminant) - invariant * cosine) / leading
        speed = smaller(larger(speed, 0.0), jnp.sqrt(total_square / (1 + half)))

        square = total_square - half * speed**2
        pressure = total_pressure * (square / total_square) ** (0.5 * gamma / half)
        entering = equation.from_primitive([gamma * pressure / square, *(speed * d for d in direction), pressure])
        leaving = _conserved(equation, _let_out(gamma, gas, total_pressure), side)
        state = jnp.where((gain * jnp.sqrt(total_square) >= invariant)[None], entering, leaving)
        # A direction that was not known before the run, and points outwards, fails it.
        return jnp.where((cosine > 0)[None], state, jnp.nan)

    def check(self, equation: Equation, axis: int, dim: int) -> None:
        """Raise unless the law is an ideal gas, and the direction crosses the side."""
        super().check(equation, axis, dim)
        if self.direction is not None and not callable(self.direction):
            _check_count(np.size(self.direction), dim)

    def check_direction(self, axis: int, outward: int) -> None:
        """Raise unless a constant direction points into the domain."""
        is_known = not (self.direction is None or callable(self.direction) or is_traced(self.direction))
        if is_known and not outward * np.ravel(self.direction)[axis] < 0:  # type: ignore[arg-type]
            sign = "positive" if outward < 0 else "negative"
            raise ValueError(f"The direction of TotalInlet must point inwards. Make its {AXES[axis]} entry {sign}.")

    def _direction(self, inside: Fields, side: Side) -> list[Pointwise]:
        dim = len(inside) - 2
        if self.direction is None:
            return [jnp.broadcast_to(like(-side.outward * n, inside), inside.shape[1:]) for n in side.normal[:dim]]
        vector = list(on_side(self.direction, side, inside, "The direction of TotalInlet"))
        _check_count(len(vector), dim)
        return [x / jnp.sqrt(inner(vector, vector)) for x in vector]


def _check_count(count: int, dim: int) -> None:
    if count != dim:
        raise ValueError(
            f"The direction of TotalInlet has {count} entries, but the mesh is {dim}D. Give one for each axis."
        )


def _gas_at(equation: Euler, u: Fields, side: Side) -> _Gas:
    density, velocity, pressure = equation.unpack(u)
    return _Gas(density, side.outward * component(velocity, side.normal), pressure, velocity)


def _conserved(equation: Euler, gas: _Gas, side: Side) -> Fields:
    velocity = with_component(gas.velocity, side.outward * gas.outward, side.normal)
    return equation.from_primitive([gas.density, *velocity, gas.pressure])


def _sound_speed(gamma: Scalar, gas: _Gas) -> Pointwise:
    return jnp.sqrt(gamma * gas.pressure / gas.density)


def _either(test: Array, first: _Gas, second: _Gas) -> _Gas:
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), first, second)


def _let_out(gamma: Scalar, gas: _Gas, pressure: Pointwise) -> _Gas:
    """The state on a side, once a shock or a rarefaction has set out inwards to bring the gas to this pressure."""
    half = 0.5 * (gamma - 1)
    sound_speed = _sound_speed(gamma, gas)
    mach = gas.outward / sound_speed
    ratio = pressure / gas.pressure

    # A rarefaction goes no further than to Mach 1.
    sonic = larger((1 + half * mach) / (1 + half), _LEAST_SOUND)
    cooling = smaller(larger(ratio ** (half / gamma), sonic), 1.0)
    expanded = gas._replace(
        density=gas.density * cooling ** (1 / half),
        outward=gas.outward + sound_speed * (1 - cooling) / half,
        pressure=gas.pressure * cooling ** (gamma / half),
    )
    shock_mach = jnp.sqrt(((gamma + 1) * ratio + (gamma - 1)) / (2 * gamma))
    shocked = gas._replace(
        density=gas.density * ((gamma + 1) * ratio + (gamma - 1)) / ((gamma - 1) * ratio + (gamma + 1)),
        outward=gas.outward - sound_speed * (ratio - 1) / (gamma * shock_mach),
        pressure=pressure,
    )
    state = _either(ratio > 1, _either(mach >= shock_mach, gas, shocked), expanded)
    return state._replace(
        outward=larger(state.outward, -_sound_speed(gamma, state)),
        velocity=[jnp.where(state.outward < 0, 0.0, v) for v in state.velocity],
    )


def _far_gas(equation: Euler, inside: Fields, far: Fields, side: Side) -> Fields:
    """The middle state of the Riemann problem with two isentropic waves (Toro, Riemann Solvers, 3rd ed., §9.4.1)."""
    gamma = like(equation.gamma, inside)
    half = 0.5 * (gamma - 1)
    near, distant = (_gas_at(equation, u, side) for u in (inside, far))
    near_sound, far_sound = (_sound_speed(gamma, gas) for gas in (near, distant))
    # Both waves end at one pressure, so the ratios of their sound speeds differ by this factor.
    factor = (near.pressure / distant.pressure) ** (half / gamma)
    both = near_sound + far_sound + half * (near.outward - distant.outward)
    cooling = larger(both / (near_sound + factor * far_sound), _LEAST_SOUND)
    outward = near.outward + near_sound * (1 - cooling) / half
    pressure = near.pressure * cooling ** (gamma / half)
    upwind = _either(outward > 0, near, distant)
    middle = _Gas(upwind.density * (pressure / upwind.pressure) ** (1 / gamma), outward, pressure, upwind.velocity)
    middle = _either(outward <= -far_sound * factor * cooling, distant, middle)
    return jnp.where(((near.outward >= near_sound) & (outward > 0))[None], inside, _conserved(equation, middle, side))


def _far_water(equation: Any, inside: Fields, far: Fields, side: Side) -> Fields:
    """The state with the outgoing Riemann invariant from inside, and the incoming one from afar."""
    gravity = like(equation.gravity, inside)
    near, distant = (equation.to_primitive(u) for u in (inside, far))
    near_speed, far_speed = (side.outward * w[1 + side.axis] for w in (near, distant))
    near_celerity, far_celerity = (root(gravity * w[0]) for w in (near, distant))
    outward = 0.5 * (near_speed + far_speed) + (near_celerity - far_celerity)
    celerity = 0.5 * (near_celerity + far_celerity) + 0.25 * (near_speed - far_speed)
    velocity = list(jnp.where((outward > 0)[None], near[1:], distant[1:]))
    velocity[side.axis] = side.outward * outward
    middle = equation.from_primitive([celerity**2 / gravity, *velocity])
    # Where the middle state is supercritical or dry, the Riemann solver finds the critical one.
    state = jnp.where((jnp.abs(outward) < celerity)[None], middle, far)
    return jnp.where(((near_speed > near_celerity) & (outward > 0))[None], inside, state)


def _far_system(equation: Equation, inside: Fields, far: Fields, side: Side) -> Fields:
    """Parts the waves by the sign of the flux's Jacobian, from the iteration of Newton and Schulz."""
    matrix = side.outward * coefficient_matrix(equation, 0.5 * (inside + far), side.axis, len(side.x))
    bound = spectral_bound(matrix)[None, None]

    def product(a: Array, b: Array) -> Array:
        return jnp.sum(a[:, :, None] * b[None], axis=1)

    def sharpened(_: Array, sign: Array) -> Array:
        return 1.5 * sign - 0.5 * product(sign, product(sign, sign))

    sign = lax.fori_loop(0, _SIGN_STEPS, sharpened, matrix * divide(jnp.ones_like(bound), bound))
    difference = inside - far
    state = far + 0.5 * (difference + jnp.sum(sign * difference[None], axis=1))
    # The split is linear, so a strong wave can take it too far.
    least = [smaller(a, b) for a, b in zip(*(equation.positive(u).values() for u in (inside, far)), strict=True)]
    for value, floor in zip(equation.positive(state).values(), least, strict=True):
        state = jnp.where((value > 0.5 * floor).reshape(1, *far.shape[1:]), state, far)
    return state
