"""The shallow-water equations over a flat bottom."""

from typing import Any

import jax.numpy as jnp

from ..core.arrays import like
from ..core.checks import parameter
from ..core.types import Fields, Flag, Pointwise, Scalar, ScalarLike
from .fluid import AbstractFluid, components, inner, rows, velocity_of


class ShallowWater(AbstractFluid):
    """Flow of depth h > 0 for (h, hv), with the energy as entropy. The primitive variables are (h, v)."""

    gravity: Scalar

    def __init__(self, gravity: ScalarLike = 9.81) -> None:
        self.gravity = parameter("gravity", gravity, above=0)

    def fields(self, dim: int) -> tuple[str, ...]:
        """Depth and discharge."""
        return ("depth", *components("discharge", dim))

    def primitive_fields(self, dim: int) -> tuple[str, ...]:
        """Depth and velocity."""
        return ("depth", *components("velocity", dim))

    def to_primitive(self, u: Fields) -> Fields:
        """(h, v) from (h, hv)."""
        u = jnp.asarray(u)
        return jnp.stack([u[0], *(q / u[0] for q in u[1:])])

    def from_primitive(self, primitive: Any) -> Fields:
        """(h, hv) from (h, v)."""
        depth, *velocity = rows(primitive)
        return jnp.stack([depth, *(depth * v for v in velocity)])

    def flux(self, u: Fields, axis: int) -> Fields:
        """(hv_n, hv v_n + g h² n/2)."""
        discharge = [u[1 + axis] * v for v in _velocity(u)]
        discharge[axis] += 0.5 * like(self.gravity, u) * u[0] ** 2
        return jnp.stack([u[1 + axis], *discharge])

    def entropy(self, u: Fields) -> Pointwise:
        """U = h|v|²/2 + g h²/2."""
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
        return jnp.sqrt(like(self.gravity, u) * u[0])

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

    def _in_range(self) -> Flag:
        return self.gravity > 0


def _velocity(u: Fields) -> list[Pointwise]:
    return velocity_of(u, len(u) - 1)
