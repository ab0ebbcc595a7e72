"""The exact solution of a case that is a Riemann problem."""

import numpy as np

from ..analysis.references import exact
from ..analysis.references.fine import lacking
from ..analysis.references.gridded import AnyReference
from ..equations.euler import Euler
from ..equations.shallow_water import ShallowWater
from ..scheme import Scheme
from ..support.annotations import Function
from ..support.subclassing import overridden_methods


def riemann_reference(scheme: Scheme, initial: Function, start: float, position: float = 0.0) -> AnyReference:
    """For `initial` data that jump at `position`, at the time `start`."""
    equation = scheme.equation
    mesh = scheme.space.mesh
    if mesh.dim != 1 or not isinstance(equation, Euler | ShallowWater):
        raise ValueError("An exact Riemann solution exists for 1D Euler and shallow water. Use finite-volume.")
    if not overridden_methods(type(equation)).isdisjoint({"flux", "unpack"}):
        name = type(equation).__name__
        raise ValueError(f"The exact Riemann solution does not hold for the flux of {name}. Use finite-volume.")
    if term := lacking(scheme):
        raise ValueError(f'The exact Riemann solution does not hold with {term}. Use kind = "refined".')
    x = np.linspace(*mesh.bounds[0], 2001)[1::2]
    states = np.asarray(equation.to_primitive(initial(x)), float).T
    left = states[0].tolist()
    right = states[-1].tolist()
    still = isinstance(equation, Euler) or left[1] == right[1] == 0
    if not (still and np.allclose(states, np.where(x[:, None] < position, left, right), atol=0)):
        raise ValueError(
            f"The initial data must be two constant states that meet at position = {position:g}. "
            "Water must start still."
        )
    if isinstance(equation, Euler):
        return lambda t, x: exact.euler_riemann(t - start, x, left, right, position, float(equation.gamma))
    return lambda t, x: exact.dam_break(t - start, x, left[0], right[0], position, float(equation.gravity))
