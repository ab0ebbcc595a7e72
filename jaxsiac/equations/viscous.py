"""A law's viscous terms as the spaces see them: variables to differentiate, a flux, and how fast it acts."""

import itertools
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp

from ..support.annotations import Fields, Single
from ..support.arrays import dot, like, total
from ..support.functions import jacobian_of
from ..support.primitives import larger
from ..support.subclassing import inherits
from .base import Equation, is_viscous, spectral_bound
from .fluid import AbstractFluid, per_mass
from .navier_stokes import NavierStokes, dynamic_viscosity

# For each pair of axes a ≤ b, a bound on the eigenvalues of the matrix before ∂_a ∂_b u.
Diffusivities = dict[tuple[int, int], Single]


class Viscous:
    """Any law's, from the gradient of its conserved fields."""

    # The first field that has a viscous flux.
    first: ClassVar[int] = 0

    def __init__(self, equation: Equation) -> None:
        self.equation = equation

    def variables(self, u: Fields) -> Fields:
        """The q whose gradient the flux needs."""
        return u

    def state(self, q: Fields, near: Fields) -> Fields:
        """The state with these variables, and otherwise like `near`."""
        return q

    def flux(self, q: Fields, slopes: Sequence[Fields], axis: int) -> Fields:
        """g, given ∂q along each axis."""
        return self.equation.viscous_flux(q, jnp.stack(slopes), axis)

    def wall_stress(self, u: Fields, velocity: Fields, normal: Fields) -> Fields:
        """The stress on a fluid's wall with this normal, if the velocity falls to 0 over a length of 1."""
        equation = self.equation
        moving = slice(1, 1 + len(normal))
        assert isinstance(equation, AbstractFluid)
        at_rest = equation.to_primitive(u).at[moving].set(0.0)
        change = jnp.zeros_like(u).at[moving].set(u[:1] * velocity)
        slopes = [n[None] * change for n in normal]
        q = equation.from_primitive(at_rest)
        return total(n[None] * self.flux(q, slopes, axis)[moving] for axis, n in enumerate(normal))

    def diffusivities(self, u: Fields, slopes: Sequence[Fields]) -> Diffusivities:
        """At this state and these ∂q."""

        def matrix(a: int, b: int) -> Fields:
            return jacobian_of(lambda s: self.flux(u, [*slopes[:b], s, *slopes[b + 1 :]], a), slopes[b])

        pairs = itertools.combinations_with_replacement(range(len(slopes)), 2)
        return {(a, b): spectral_bound(matrix(a, a) if a == b else matrix(a, b) + matrix(b, a))[None] for a, b in pairs}


class _GasViscous(Viscous):
    """From the gradient of (v, T), which Couette flow and boundary layers resolve better than that of (ρv, E)."""

    equation: NavierStokes
    first: ClassVar[int] = 1

    def variables(self, u: Fields) -> Fields:
        return self.equation.diffused(u)

    def state(self, q: Fields, near: Fields) -> Fields:
        return self.equation.from_primitive([near[0], *q[:-1], near[0] * q[-1]])

    def flux(self, q: Fields, slopes: Sequence[Fields], axis: int) -> Fields:
        return self.equation.stress(q, slopes, axis)

    def wall_stress(self, u: Fields, velocity: Fields, normal: Fields) -> Fields:
        return self._mu(u) * (velocity + (1 / 3) * dot(velocity, normal) * normal)

    def diffusivities(self, u: Fields, slopes: Sequence[Fields]) -> Diffusivities:
        gas = self.equation
        fastest = self._mu(u) * larger(like(gas.gamma, u) / like(gas.prandtl, u), 4 / 3) * per_mass(u)[None]
        return {(a, a): fastest for a in range(len(slopes))}

    def _mu(self, u: Fields) -> Single:
        mu = dynamic_viscosity(self.equation, self.variables(u))
        return mu[None] if mu.ndim else mu


def viscous_of(equation: Equation) -> Viscous | None:
    """None for an inviscid law."""
    if inherits(equation, NavierStokes, "viscous_flux", "stress", "diffused", "unpack"):
        return _GasViscous(equation)
    return Viscous(equation) if is_viscous(equation) else None
