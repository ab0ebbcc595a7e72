"""The shallow-water equations."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..support.annotations import EitherArray, Fields, Function, Numeric, Pointwise, Scalar, ScalarLike, Single
from ..support.arguments import parameter
from ..support.arrays import divide, dot, like, root
from ..support.ranges import NOT_NEGATIVE, POSITIVE, Range
from ..support.trees import as_pytree
from .base import Equation, own_field
from .characteristics import Characteristics
from .fluid import AbstractFluid, components, rows
from .normals import Normal, component, frame, from_frame, inner, plus_along
from .varying import Varying, number_or_function

# The attributes of `ShallowWater` that may vary in space and time.
LAND_TERMS = ("friction", "rain", "infiltration")


class ShallowWater(AbstractFluid):
    """The shallow-water (Saint-Venant) equations, with bathymetry, Manning friction, rain and infiltration.

    Use them for rivers, floods, dam breaks and tsunamis. The conserved fields are the depth and the discharge per unit
    width (h, hv), over the bathymetry (bed) b. The primitive variables are (h, v), and the entropy is the energy.

    The equations are h_t + div(hv) = rain − infiltration, and (hv)_t + div(hv⊗v + g h²/2) = −g h∇b − g n² v|v|/h^(1/3).
    The scheme is well-balanced, so the lake at rest that `still_water` gives stays at rest. Wetting and drying needs
    `SubcellDG`; the other spaces need a positive depth.

    Each of `friction`, `rain` and `infiltration` is a number, a `Raster`, a `TimeSeries`, or a function `f(*x)`,
    `f(t)` or `f(t, *x)`. None may be negative, and by default there is none.

    Args:
        gravity: the acceleration of gravity, g > 0.
        bed: the bathymetry, as the bed's elevation `bed(*x)`: a function, a `Bed`, or a module with parameters. By
            default it is flat.
        friction: Manning's n, in s/m^(1/3) if g is in m/s².
        rain: the rainfall rate in m/s, so 50 mm/h is 0.05/3600. It brings no momentum.
        infiltration: the rate in m/s at which the ground takes water, while there is any.

    Raises:
        ValueError: if a parameter is out of range; and, when the `Scheme` is built, if the bed or another of these
            is not finite, is negative or does not cover the mesh.
        TypeError: if the bed cannot be called.
    """

    gravity: Scalar
    bed: Function | None = None
    friction: Scalar | Function | None = None
    # As keywords, these leave the arguments of a user's subclass where they are.
    rain: Scalar | Function | None = eqx.field(default=None, kw_only=True)
    infiltration: Scalar | Function | None = eqx.field(default=None, kw_only=True)
    has_dry_states: ClassVar[bool] = True

    def __init__(
        self,
        gravity: ScalarLike = 9.81,
        bed: Function | None = None,
        friction: Varying | None = None,
        rain: Varying | None = None,
        infiltration: Varying | None = None,
    ) -> None:
        if bed is not None and (isinstance(bed, type) or not callable(bed)):
            raise TypeError(f"bed must be a function of position, Bed(x, heights) or read_bed(...); got {bed!r}.")
        self.gravity = parameter("gravity", gravity, above=0)
        self.bed = None if bed is None else as_pytree(bed)
        self.friction = None if friction is None else number_or_function("friction", friction, least=0)
        if rain is not None:
            self.rain = number_or_function("rain", rain, least=0)
        if infiltration is not None:
            self.infiltration = number_or_function("infiltration", infiltration, least=0)

    def fields(self, dim: int) -> tuple[str, ...]:
        """Depth and discharge."""
        return ("depth", *components("discharge", dim))

    def primitive_fields(self, dim: int) -> tuple[str, ...]:
        """Depth and velocity."""
        return ("depth", *components("velocity", dim))

    def to_primitive(self, u: Fields) -> Fields:
        """Convert the conserved fields (h, hv) to depth and velocity (h, v). On dry land the velocity is 0.

        Args:
            u: states, of shape (fields, *points).

        Returns:
            An array shaped like `u`.
        """
        u = jnp.asarray(u)
        return jnp.stack([u[0], *(divide(q, u[0]) for q in u[1:])])

    def from_primitive(self, primitive: EitherArray | Sequence[Numeric]) -> Fields:
        """Convert depth and velocity (h, v) to the conserved fields (h, hv), as for an initial condition.

        Args:
            primitive: a stack, or a list of arrays and numbers, with one velocity for each axis.

        Returns:
            The conserved fields, of shape (fields, *points).
        """
        depth, *velocity = rows(primitive)
        return jnp.stack([depth, *(depth * v for v in velocity)])

    def normal_flux(self, u: Fields, normal: Normal) -> Fields:
        """(hv_n, hv v_n + g h² n/2)."""
        mass = component(list(u[1:]), normal)
        discharge = plus_along([mass * v for v in _velocity(u)], self.pressure_of_primitive(u), normal)
        return jnp.stack([mass, *discharge])

    def entropy(self, u: Fields) -> Pointwise:
        """U = h|v|²/2 + g h²/2. Over a bed, a solution's entropy also counts g h b."""
        velocity = _velocity(u)
        return 0.5 * u[0] * (inner(velocity, velocity) + like(self.gravity, u) * u[0])

    def entropy_flux(self, u: Fields, axis: int) -> Pointwise:
        """F = (|v|²/2 + g h) h v_n."""
        velocity = _velocity(u)
        return u[1 + axis] * (0.5 * inner(velocity, velocity) + like(self.gravity, u) * u[0])

    def entropy_variables(self, u: Fields) -> Fields:
        """w = (g h − |v|²/2, v)."""
        velocity = _velocity(u)
        return jnp.stack([like(self.gravity, u) * u[0] - 0.5 * inner(velocity, velocity), *velocity])

    def sound_speed(self, u: Fields) -> Pointwise:
        """c = √(g h)."""
        return self.sound_speed_of_primitive(u)

    @property
    def adiabatic_index(self) -> float:
        """2, since the pressure rises with the square of the depth."""
        return 2.0

    def pressure_of_primitive(self, primitive: Fields) -> Pointwise:
        """g h²/2, the hydrostatic pressure summed over the depth."""
        return 0.5 * like(self.gravity, primitive) * primitive[0] ** 2

    def velocity_of_primitive(self, primitive: Fields) -> list[Pointwise]:
        """v, by components."""
        return list(primitive[1:])

    def sound_speed_of_primitive(self, primitive: Fields) -> Pointwise:
        """c = √(g h)."""
        return jnp.sqrt(like(self.gravity, primitive) * primitive[0])

    def positive_of_primitive(self, primitive: Fields) -> list[Pointwise]:
        """The depth."""
        return [primitive[0]]

    def normal_characteristics(self, primitive: Fields, normal: Normal) -> Characteristics:
        """The gravity waves at v + c and v − c, and a shear wave for each tangent."""
        velocity = self.velocity_of_primitive(primitive)
        celerity = self.sound_speed_of_primitive(primitive)
        directions = frame(normal, len(velocity))

        def split(change: Fields) -> Fields:
            depth, *vector = change
            along, *across = (component(vector, direction) for direction in directions)
            return jnp.stack([0.5 * (depth + along), 0.5 * (depth - along), *across])

        def join(amplitudes: Fields) -> Fields:
            forward, backward, *shear = amplitudes
            return jnp.stack([forward + backward, *from_frame([forward - backward, *shear], directions)])

        scales = jnp.stack([primitive[0], *[celerity] * len(velocity)])
        compression = (-1, 1, *[0] * (len(velocity) - 1))
        stiffness = 2 * self.pressure_of_primitive(primitive)
        return Characteristics(component(velocity, normal), celerity, scales, split, join, compression, stiffness)

    def pushed(self, flux: Fields, push: Pointwise, work: Pointwise, normal: Normal) -> Fields:
        """The flux, plus (0, push·n)."""
        mass, *discharge = flux
        return jnp.stack([mass, *plus_along(discharge, push, normal)])

    def positive(self, u: Fields) -> dict[str, Pointwise]:
        """The depth."""
        return {"depth": u[0]}

    def entropy_conservative_flux(self, left: Fields, right: Fields, axis: int) -> Fields:
        """({{h}}{{v_n}}, {{h}}{{v_n}}{{v}} + g{{h²}} n/2)."""
        mean = [0.5 * (a + b) for a, b in zip(_velocity(left), _velocity(right), strict=True)]
        mass = 0.5 * (left[0] + right[0]) * mean[axis]
        discharge = [mass * v for v in mean]
        discharge[axis] += 0.25 * like(self.gravity, left) * (left[0] ** 2 + right[0] ** 2)
        return jnp.stack([mass, *discharge])

    def parameter_ranges(self) -> dict[str, Range]:
        """g > 0, and the others are not negative."""
        return {"gravity": POSITIVE} | dict.fromkeys(LAND_TERMS, NOT_NEGATIVE)


def bed_of(equation: Equation) -> Function | None:
    """The law's bed, if it has one."""
    return own_field(equation, "bed", ShallowWater)


def has_friction(equation: Equation) -> bool:
    """Whether the law has Manning's term."""
    return own_field(equation, "friction", ShallowWater) is not None


def land_terms(equation: Equation) -> dict[str, Any]:
    """Those of friction, rain and infiltration that the law has, by name."""
    return {name: value for name in LAND_TERMS if (value := own_field(equation, name, ShallowWater)) is not None}


def drag_rate(strength: Single, depth: Single, velocity: Fields) -> Single:
    """k = g n²|v|/h^(4/3), with which Manning's term is −k·hv. The `strength` is g n²."""
    return strength * root(dot(velocity, velocity)) * jnp.exp((-4 / 3) * jnp.log(depth))


def _velocity(u: Fields) -> list[Pointwise]:
    """0 on dry land."""
    per_depth = divide(jnp.ones_like(u[0]), u[0], float(jnp.finfo(u.dtype).tiny) ** 0.5)
    return [q * per_depth for q in u[1:]]
