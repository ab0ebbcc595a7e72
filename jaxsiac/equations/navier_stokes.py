"""The compressible Navier–Stokes equations of an ideal gas."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from ..support.annotations import Fields, Gradient, Numeric, Pointwise, Scalar, ScalarLike
from ..support.arguments import parameter
from ..support.arrays import like, total
from ..support.ranges import NOT_NEGATIVE, POSITIVE, Range
from .base import own_field
from .euler import Euler, gas_constant_of
from .fluid import per_mass
from .normals import inner


class NavierStokes(Euler):
    """The compressible Navier–Stokes equations: `Euler` with viscosity and heat conduction.

    Use them for viscous flow, with `NoSlip` walls. There is no turbulence model. The viscosity is constant, or follows
    Sutherland's law.

    The stress is τ = μ(∇v + ∇vᵀ − ⅔ I div v), so (4/3)μ∂v in 1D. The temperature is T = p/(ρR), and the
    heat flux −κ∇T with κ = μγR/((γ − 1)Pr). For another law of μ, subclass it and define `viscous_flux`.

    Args:
        gamma: the ratio of specific heats, above 1.
        mu: the dynamic viscosity μ ≥ 0. In units of the flow's density, speed and length it is 1/Re.
        prandtl: the Prandtl number, above 0.
        gravity: the acceleration of gravity, as for `Euler`.
        gas_constant: the specific gas constant R, as for `Euler`.
        sutherland: Sutherland's constant S, which is 110.4 K for air. With it the viscosity is
            μ (T/T₀)^(3/2) (T₀ + S)/(T + S). By default it is constant.
        reference_temperature: T₀, at which the viscosity is `mu`. Sutherland's law needs it.

    Raises:
        ValueError: if a parameter is out of range.
    """

    mu: Scalar
    prandtl: Scalar
    # As keywords, these leave the arguments of a user's subclass where they are.
    sutherland: Scalar | None = eqx.field(default=None, kw_only=True)
    reference_temperature: Scalar | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self,
        gamma: ScalarLike = 1.4,
        mu: ScalarLike = 1e-3,
        prandtl: ScalarLike = 0.72,
        gravity: Numeric | None = None,
        gas_constant: ScalarLike | None = None,
        sutherland: ScalarLike | None = None,
        reference_temperature: ScalarLike | None = None,
    ) -> None:
        Euler.__init__(self, gamma, gravity, gas_constant)
        self.mu = parameter("The viscosity mu", mu, least=0)
        self.prandtl = parameter("prandtl", prandtl, above=0)
        if (sutherland is None) != (reference_temperature is None):
            raise ValueError("Sutherland's law needs both sutherland and reference_temperature. Give both, or neither.")
        if sutherland is not None:
            self.sutherland = parameter("sutherland", sutherland, least=0)
            self.reference_temperature = parameter("reference_temperature", reference_temperature, above=0)

    def viscous_flux(self, u: Fields, gradient: Gradient, axis: int) -> Fields:
        """(0, τn, v·τn + κ∂T/∂n)."""
        slopes = [jax.jvp(self.diffused, (u,), (change,))[1] for change in gradient]
        return self.stress(self.diffused(u), slopes, axis)

    def diffused(self, u: Fields) -> Fields:
        """(v, RT), whose gradients make the viscous flux."""
        _, velocity, pressure = self.unpack(u)
        return jnp.stack([*velocity, pressure * per_mass(u)])

    def stress(self, q: Fields, slopes: Sequence[Fields], axis: int) -> Fields:
        """The viscous flux from q = (v, RT), and its derivative along each axis."""
        mu = dynamic_viscosity(self, q)
        gamma = like(self.gamma, q)
        axes = range(len(slopes))
        tau = [mu * (slopes[axis][j] + slopes[j][axis]) for j in axes]
        tau[axis] -= (2 / 3) * mu * total(slopes[j][j] for j in axes)
        heat = mu * gamma / ((gamma - 1) * like(self.prandtl, q)) * slopes[axis][-1]
        return jnp.stack([jnp.zeros_like(heat), *tau, inner([q[j] for j in axes], tau) + heat])

    def parameter_ranges(self) -> dict[str, Range]:
        """γ > 1, μ ≥ 0 and Pr > 0."""
        return super().parameter_ranges() | {
            "mu": NOT_NEGATIVE,
            "prandtl": POSITIVE,
            "sutherland": NOT_NEGATIVE,
            "reference_temperature": POSITIVE,
        }


def dynamic_viscosity(gas: NavierStokes, q: Fields) -> Pointwise | Scalar:
    """μ, from q = (v, RT)."""
    mu = like(gas.mu, q)
    if (given := own_field(gas, "sutherland", NavierStokes)) is None:
        return mu
    reference = like(gas.reference_temperature, q)  # type: ignore[arg-type]
    constant = like(given, q) / reference
    temperature = q[-1] / (gas_constant_of(gas, q) * reference)
    return mu * temperature * jnp.sqrt(temperature) * (1 + constant) / (temperature + constant)
