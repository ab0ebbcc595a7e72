"""Numerical fluxes between two states."""

import abc

import equinox as eqx

from ..support.annotations import Fields
from ..support.printing import readable
from ..support.subclassing import inherits
from .base import Equation, has_characteristics
from .euler import Euler
from .fluid import AbstractFluid
from .normals import axis_normal, component
from .riemann_solvers import FluidSide, davis_speeds, hllc


class AbstractFlux(eqx.Module):
    """The base class of numerical fluxes (Riemann solvers) f^num(u⁻, u⁺).

    Subclass it for a flux of your own, define `__call__`, and give it to a space as its `flux`. Floating-point fields
    are parameters, named `space.flux.NAME`.
    """

    __repr__ = readable

    @abc.abstractmethod
    def __call__(self, equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
        """The flux through faces across `axis`, point by point. It must equal f(u) where both states are u.

        Args:
            equation: the law.
            left: the states on the low side of the faces, of shape (fields, *points).
            right: the values on the high side of the faces, in the same shape.
            axis: the direction: 0, 1 or 2 for x, y or z.

        Returns:
            An array shaped like `left`.
        """

    def check(self, equation: Equation, dim: int) -> None:
        """Refuse an equation that the flux does not suit. A `Scheme` calls it when built; the default accepts all.

        Args:
            equation: the law.
            dim: the number of space dimensions.

        Raises:
            ValueError: if the flux does not suit the equation or the dimension.
        """


class Central(AbstractFlux):
    """The central numerical flux (f(u⁻) + f(u⁺))/2, which has no dissipation.

    Use it to study a scheme without upwinding, or as the plain `volume_flux` of `DGSEM`. It does not suit shocks.
    """

    def __call__(self, equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
        return 0.5 * (equation.flux(left, axis) + equation.flux(right, axis))


class LaxFriedrichs(AbstractFlux):
    """The local Lax–Friedrichs (Rusanov) numerical flux.

    Use it as a robust Riemann solver for any equation; for a gas, `HLLC` smears contacts less. The flux is
    (f(u⁻) + f(u⁺))/2 + λ(u⁻ − u⁺)/2, where λ is the largest wave speed at the face.
    """

    def __call__(self, equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
        speed = equation.face_speed(left, right, axis).reshape(1, *left.shape[1:])
        return Central()(equation, left, right, axis) + 0.5 * speed * (left - right)


class EntropyConservative(AbstractFlux):
    """The equation's entropy-conservative two-point flux, which neither makes nor removes entropy.

    Use it as the `volume_flux` of `DGSEM` for flux differencing, or on faces too for a scheme that conserves entropy.
    It satisfies Tadmor's condition ⟦w⟧·f = ⟦ψ⟧, where ⟦·⟧ is the jump, w the entropy variables and ψ the entropy
    potential. For `Euler` it is the flux of Ranocha (2018).
    """

    def __call__(self, equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
        return equation.entropy_conservative_flux(left, right, axis)

    def check(self, equation: Equation, dim: int) -> None:
        uses_the_law = inherits(self, EntropyConservative, "__call__")
        if uses_the_law and len(equation.fields(dim)) > 1 and inherits(equation, Equation, "entropy_conservative_flux"):
            raise ValueError(
                f"EntropyConservative() needs {type(equation).__name__} to define "
                "entropy_conservative_flux(left, right, axis). Define it, or use LaxFriedrichs()."
            )


class HLLC(AbstractFlux):
    """The HLLC approximate Riemann solver of Toro, Spruce and Speares (1994), with the wave speeds of Davis (1988).

    Use it as the numerical flux for `Euler` and `NavierStokes`, where it keeps contacts and shear layers sharp. For
    other equations, use `LaxFriedrichs`.
    """

    def __call__(self, equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
        assert isinstance(equation, Euler)
        normal = axis_normal(axis)
        sides = []
        for u in (left, right):
            density, velocity, pressure = equation.unpack(u)
            sides.append(FluidSide(density, component(velocity, normal), pressure, equation.sound_speed(u)))
        speeds = davis_speeds(*((side.velocity, side.sound_speed) for side in sides))
        return equation.assembled(hllc(sides[0], sides[1], *speeds), left, right, normal)

    def check(self, equation: Equation, dim: int) -> None:
        if not isinstance(equation, Euler):
            raise ValueError(f"HLLC() is for Euler, not {type(equation).__name__}. Use LaxFriedrichs().")


def damps_standing_waves(flux: AbstractFlux | None, equation: Equation, dim: int) -> bool:
    """Whether a system's slow waves may be damped at the speed of its fastest. None stands for the law's own flux."""
    if len(equation.fields(dim)) == 1:
        return False
    if flux is None:
        return not (isinstance(equation, AbstractFluid) and has_characteristics(equation))
    return type(flux) not in (Central, EntropyConservative, HLLC)


def is_built_in_flux(flux: AbstractFlux | None) -> bool:
    """Whether it is None or one of the above, none of which has a parameter."""
    return flux is None or type(flux) in (Central, LaxFriedrichs, EntropyConservative, HLLC)
