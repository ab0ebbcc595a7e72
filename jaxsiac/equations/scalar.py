"""Burgers' equation and linear advection, with the square entropy."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support.annotations import Fields, Numeric, Pointwise, Scalar, ScalarLike
from ..support.arguments import numbers_of, parameter
from ..support.arrays import like
from .base import AbstractSquareEntropy


class Burgers(AbstractSquareEntropy):
    """Burgers' equation, u_t + Σ_k ∂(u²/2)/∂x_k = νΔu.

    Use it as the simplest law that forms shocks, to test or tune a scheme. `exact.burgers_sine` is an exact solution.

    Args:
        diffusion: the viscosity ν ≥ 0, a parameter. By default the law is inviscid.

    Raises:
        ValueError: if ν is negative.
    """

    flux_power: ClassVar[int] = 2

    def flux(self, u: Fields, axis: int) -> Fields:
        """f = u²/2."""
        return 0.5 * u**2

    def entropy_flux(self, u: Fields, axis: int) -> Pointwise:
        """F = u³/3."""
        return u[0] ** 3 * (1 / 3)

    def speed(self, u: Fields, axis: int) -> Pointwise:
        """|u|."""
        return jnp.abs(u[0])

    def entropy_conservative_flux(self, left: Fields, right: Fields, axis: int) -> Fields:
        """(a² + ab + b²)/6."""
        return (left**2 + left * right + right**2) * (1 / 6)


def _start_burgers(self: Burgers, diffusion: ScalarLike | None = None) -> None:
    self.diffusion = _diffusion(diffusion)


# Defined within the class, it would replace the constructors that subclasses get for their own fields.
Burgers.__init__ = _start_burgers  # type: ignore[method-assign]


class Advection(AbstractSquareEntropy):
    """The linear advection–diffusion equation, u_t + velocity·∇u = νΔu.

    Use it to transport a scalar at a constant velocity, or to measure a scheme's order of accuracy.

    Args:
        velocity: one entry for each axis; a single number serves every axis.
        diffusion: the diffusivity ν ≥ 0. By default there is no diffusion.

    Raises:
        ValueError: if a number is not finite, or ν is negative.
    """

    velocity: Float[Array, " *dim"]
    flux_power: ClassVar[int] = 1

    def __init__(self, velocity: Numeric = 1.0, diffusion: ScalarLike | None = None) -> None:
        self.velocity = numbers_of("velocity", velocity)
        self.diffusion = _diffusion(diffusion)

    def fields(self, dim: int) -> tuple[str, ...]:
        """One field, u."""
        if np.shape(self.velocity) not in ((), (dim,)):
            raise ValueError(
                f"velocity has shape {np.shape(self.velocity)}, but the mesh is {dim}D. Give one entry for each axis."
            )
        return ("u",)

    def flux(self, u: Fields, axis: int) -> Fields:
        """f = a·u."""
        return self._component(u, axis) * u

    def entropy_flux(self, u: Fields, axis: int) -> Pointwise:
        """F = a·u²/2."""
        return self._component(u, axis) * self.entropy(u)

    def speed(self, u: Fields, axis: int) -> Pointwise:
        """|a|."""
        return jnp.broadcast_to(jnp.abs(self._component(u, axis)), u.shape[1:])

    def entropy_conservative_flux(self, left: Fields, right: Fields, axis: int) -> Fields:
        """a·{{u}}."""
        return self.flux(0.5 * (left + right), axis)

    def _component(self, u: Fields, axis: int) -> Scalar:
        return like(self.velocity[axis] if np.ndim(self.velocity) else self.velocity, u)


def _diffusion(value: ScalarLike | None) -> Scalar | None:
    return None if value is None else parameter("diffusion", value, least=0)
