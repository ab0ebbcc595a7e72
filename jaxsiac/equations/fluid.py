"""What the fluid equations share: a density, then one momentum an axis."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..annotations import EitherArray, Fields, Numeric, Pointwise
from ..jax_helpers.arrays import along, clip, quotient
from ..jax_helpers.fusion import once
from ..meshes.mesh import AXES
from ..subclassing import overridden_methods, replace_shortcuts
from .base import AbstractBuiltIn, Equation


class AbstractFluid(AbstractBuiltIn):
    """A law with waves at v − c, v and v + c."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        replace_shortcuts(cls, _OwnFlux, ["speed"], ["flux"])
        replace_shortcuts(cls, Equation, ["entropy_variables"], ["entropy", "unpack"])
        replace_shortcuts(cls, Equation, ["entropy_potential"], ["flux", "entropy_flux", "entropy_variables"])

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

    def reflect(self, u: Fields, axis: int) -> Fields:
        """The state with its normal momentum reversed."""
        return u * along(np.where(np.arange(len(u)) == 1 + axis, -1.0, 1.0), 0, u)

    def open_state(self, inside: Fields, mean: Fields, axis: int, outward: int | Array) -> Fields:
        """The mean, plus the outgoing waves of inside − mean."""
        v, c = (mean[1 + axis] * per_mass(mean))[None], self.sound_speed(mean)[None]
        slowness = quotient(jnp.ones_like(c), c)

        def relative(change: Fields) -> Fields:
            """(f′ − v)/c, whose eigenvalues are −1, 0 and 1."""
            return once((jax.jvp(lambda u: self.flux(u, axis), (mean,), (change,))[1] - v * change) * slowness)

        odd = relative(inside - mean)
        even = relative(odd)
        waves = {-1: 0.5 * (even - odd), 0: inside - mean - even, 1: 0.5 * (even + odd)}
        # A wave that barely moves fades in, so that rounding cannot flip it.
        state = once(mean + sum(clip(10 * outward * (v * slowness + k), 0.0, 1.0) * wave for k, wave in waves.items()))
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
        bound = Equation.speed(self, u, axis)
        least = 0.99 * len(u) ** (-1 / 16) * bound
        return jnp.where(usual >= least, usual, bound)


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


def inner(a: list[Pointwise], b: list[Pointwise]) -> Pointwise:
    """The dot product of two vectors given by components."""
    first, *rest = (x * y for x, y in zip(a, b, strict=True))
    return sum(rest, first)
