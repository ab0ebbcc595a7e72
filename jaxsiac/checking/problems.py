"""The problems of the check. Between them they use every part of every back end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..equations.base import Equation
from ..equations.boundaries import Outflow, Wall
from ..equations.euler import Euler
from ..equations.fluxes import HLLC
from ..equations.scalar import Burgers
from ..equations.shallow_water import ShallowWater
from ..mesh.mesh import Mesh
from ..scheme import Scheme
from ..siac.corrections.pairwise import PairwiseCorrection
from ..siac.corrections.paper import GlobalCorrection
from ..siac.filters.siac import SIAC
from ..siac.viscosity.entropy import EntropyViscosity
from ..spaces.dg.space import DGSEM
from ..spaces.subcell.space import SubcellDG
from ..steppers.tableau import SSPRK33
from ..support.annotations import Fields


class Problem(NamedTuple):
    """A scheme, an initial condition in float64, a stable step, and any parameter to differentiate by."""

    scheme: Scheme
    u0: np.ndarray
    dt: float
    parameter: str = ""


def paper() -> Problem:
    """Picklo and Edoh's Burgers problem, with its correction, viscosity and relaxation."""
    space = DGSEM(Mesh([(0, 2)], [21]), 5)
    scheme = Scheme(Burgers(), space, GlobalCorrection(SIAC()), EntropyViscosity(10.0, 1.0), SSPRK33(relaxation=True))
    return Problem(scheme, _sampled(scheme, lambda x: np.sin(np.pi * x) + 0.01), 0.08 / 21, "c_E")


def gas_on_nodes(*elements: int, degree: int = 3) -> Problem:
    """A blast on `DGSEM`, with the pairwise correction and viscosity."""
    space = DGSEM(_box(elements), degree, HLLC())
    return _blast(Scheme(Euler(), space, PairwiseCorrection(), EntropyViscosity(), boundary=Outflow()))


def gas_on_subcells(*elements: int, degree: int = 3) -> Problem:
    """A blast on `SubcellDG`. Most elements are smooth, and skip the finite volumes."""
    return _blast(Scheme(Euler(), SubcellDG(_box(elements), degree), stepper=SSPRK33(), boundary=Outflow()))


def burgers_on_nodes(*elements: int) -> Problem:
    """A smooth wave on `DGSEM`, which compiles quickly in any dimension."""
    scheme = Scheme(Burgers(), DGSEM(_box(elements), 3))
    u0 = _sampled(scheme, lambda *x: 1 + 0.3 * np.sin(2 * np.pi * sum(x)))
    return Problem(scheme, u0, 0.01 / max(elements))


def burgers_on_subcells(*elements: int) -> Problem:
    """A smooth wave with a jump in it, which needs the finite volumes in some elements."""
    scheme = Scheme(Burgers(), SubcellDG(_box(elements), 2), boundary=Outflow())
    u0 = _sampled(scheme, lambda *x: 1 + 0.3 * np.sin(3 * sum(x) + x[0]) + (sum(x) + 0.3 * x[0] < 0.83))
    return Problem(scheme, u0, 0.01 / max(elements), "steepness")


def flood(*elements: int) -> Problem:
    """A dam that breaks onto dry land, with friction."""
    scheme = Scheme(ShallowWater(friction=0.03), SubcellDG(_box(elements), 3), boundary=Wall())
    u0 = _sampled(scheme, lambda *x: [(1 + 0.1 * np.sin(5 * sum(x))) * (sum(x) < 0.43), *[0] * len(x)])
    return Problem(scheme, u0, 0.005 / max(elements), "friction")


class SineFlux(Equation):
    """A law as a user would write it. On a GPU its sine and cosine come from NVIDIA's library."""

    strength: float = 1.0

    def flux(self, u: Fields, axis: int) -> Fields:
        """The flux of Kurganov, Petrova and Popov's rotating wave."""
        return self.strength * (jnp.cos(u) if axis else jnp.sin(u))

    def entropy(self, u: Fields) -> Array:
        """The square entropy."""
        return 0.5 * u[0] ** 2


def own_law(*elements: int) -> Problem:
    """A smooth wave under a user's law."""
    scheme = Scheme(SineFlux(), DGSEM(_box(elements), 3))
    u0 = _sampled(scheme, lambda *x: 1 + np.sin(2 * np.pi * (sum(x) + x[0])))
    return Problem(scheme, u0, 0.02 / max(elements), "strength")


def _box(elements: tuple[int, ...]) -> Mesh:
    return Mesh([(0, 1)] * len(elements), list(elements))


def _blast(scheme: Scheme) -> Problem:
    """It has no symmetry and no uniform region, where rounding would decide between equal values."""

    def conserved(*x: np.ndarray) -> list[Any]:
        is_inside = sum((along - 0.41 - 0.05 * axis) ** 2 for axis, along in enumerate(x)) < 0.07
        wave = np.sin(sum((2.3 + axis) * along for axis, along in enumerate(x)))
        density = 0.4 + 0.6 * is_inside + 0.1 * wave
        velocity = [0.1 + 0.05 * np.cos(1.7 * along + wave) for along in x]
        energy = 2.5 * (0.3 + 0.7 * is_inside + 0.05 * wave) + 0.5 * density * sum(v**2 for v in velocity)
        return [density, *(density * v for v in velocity), energy]

    elements = scheme.space.mesh.elements
    return Problem(scheme, _sampled(scheme, conserved), 0.01 / max(elements) / len(elements), "gamma")


def _sampled(scheme: Scheme, function: Callable[..., Any]) -> np.ndarray:
    return np.asarray(scheme.space.interpolate(function))
