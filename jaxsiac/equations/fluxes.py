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
    """A numerical flux f^num(u⁻, u⁺). Subclass it for your own, and give it to a space as its `flux`.

    Define `__call__`. Floating-point fields are parameters, named `space.flux.NAME`.
    """

    __repr__ = readable

    @abc.abstractmethod
    def __call__(self, equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
        """The flux through faces across `axis`, point by point. It must equal f(u) where both states are u.

        Args:
            equation: the law.
            left: the states before the faces, of shape (fields, *points).
            right: those after them.
            axis: 0, 1 or 2.

        Returns:
            An array shaped like `left`.
        """

    def check(self, equation: Equation, dim: int) -> None:
        """Called when a `Scheme` is built. By default it accepts all.

        Args:
            equation: the law.
            dim: the number of axes.

        Raises:
            ValueError: if the flux does not suit them.
        """


class Central(AbstractFlux):
    """{{f}}, which has no dissipation."""

    def __call__(self, equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
        return 0.5 * (equation.flux(left, axis) + equation.flux(right, axis))


class LaxFriedrichs(AbstractFlux):
    """{{f}} + λ(u⁻ − u⁺)/2, with λ the largest wave speed at the face."""

    def __call__(self, equation: Equation, left: Fields, right: Fields, axis: int) -> Fields:
        speed = equation.face_speed(left, right, axis).reshape(1, *left.shape[1:])
        return Central()(equation, left, right, axis) + 0.5 * speed * (left - right)


class EntropyConservative(AbstractFlux):
    """The equation's two-point flux with ⟦w⟧·f = ⟦ψ⟧, which neither makes nor removes entropy."""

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
    """The three-wave flux for `Euler`, with Davis's signal speeds. It keeps contacts sharp."""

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
