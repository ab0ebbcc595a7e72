"""The compressible Navier–Stokes equations of an ideal gas."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from ..support.annotations import Fields, Gradient, Scalar, ScalarLike
from ..support.arguments import parameter
from ..support.arrays import like, total
from ..support.ranges import NOT_NEGATIVE, POSITIVE, Range
from .euler import Euler
from .fluid import per_mass
from .normals import inner


class NavierStokes(Euler):
    """`Euler` with a constant viscosity and heat conduction.

    The stress is τ = μ(∇v + ∇vᵀ − ⅔ I div v), so (4/3)μ∂v in 1D. The temperature is T = p/ρ, and the
    heat flux −κ∇T with κ = μγ/((γ − 1)Pr). For another law of μ, subclass it and define `viscous_flux`.

    Args:
        gamma: the ratio of specific heats, above 1.
        mu: the dynamic viscosity μ ≥ 0. In units of the flow's density, speed and length it is 1/Re.
        prandtl: the Prandtl number, above 0.

    Raises:
        ValueError: if a parameter is out of range.
    """

    mu: Scalar
    prandtl: Scalar

    def __init__(self, gamma: ScalarLike = 1.4, mu: ScalarLike = 1e-3, prandtl: ScalarLike = 0.72) -> None:
        self.gamma = parameter("gamma", gamma, above=1)
        self.mu = parameter("The viscosity mu", mu, least=0)
        self.prandtl = parameter("prandtl", prandtl, above=0)

    def viscous_flux(self, u: Fields, gradient: Gradient, axis: int) -> Fields:
        """(0, τn, v·τn + κ∂T/∂n)."""
        slopes = [jax.jvp(self.diffused, (u,), (change,))[1] for change in gradient]
        return self.stress(self.diffused(u), slopes, axis)

    def diffused(self, u: Fields) -> Fields:
        """(v, T), whose gradients make the viscous flux."""
        _, velocity, pressure = self.unpack(u)
        return jnp.stack([*velocity, pressure * per_mass(u)])

    def stress(self, q: Fields, slopes: Sequence[Fields], axis: int) -> Fields:
        """The viscous flux from q = (v, T), and its derivative along each axis."""
        mu = like(self.mu, q)
        gamma = like(self.gamma, q)
        axes = range(len(slopes))
        tau = [mu * (slopes[axis][j] + slopes[j][axis]) for j in axes]
        tau[axis] -= (2 / 3) * mu * total(slopes[j][j] for j in axes)
        heat = mu * gamma / ((gamma - 1) * like(self.prandtl, q)) * slopes[axis][-1]
        return jnp.stack([jnp.zeros_like(heat), *tau, inner([q[j] for j in axes], tau) + heat])

    def parameter_ranges(self) -> dict[str, Range]:
        """γ > 1, μ ≥ 0 and Pr > 0."""
        return super().parameter_ranges() | {"mu": NOT_NEGATIVE, "prandtl": POSITIVE}
