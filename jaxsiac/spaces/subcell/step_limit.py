"""How long a step on subcells may be.

DG's highest mode allows about half the step that finite volumes do. A flow without troubled elements takes DG's step.
Any other takes that of the finite volumes, and the smooth elements that are too fast for it slow their highest mode.
Those keep their order and their conservation: Chalmers, Krivodonova and Qin, SIAM J. Sci. Comput. 36 (2014) A2047.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...equations.base import has_characteristics
from ...equations.fluxes import damps_standing_waves
from ...steppers.tableau import AbstractStepper, ssp_coefficient, stable_step
from ...support.annotations import Matrix
from ..common.operator import Parts
from .lattice import Lattice

# Up to this Δt Σ speed/h, a forward Euler step with limited fluxes is sure to keep positivity.
POSITIVE_COURANT = 0.5
# What each Euler step within a longer SSP step may reach: along one axis, and summed over the axes.
_ALONG_AN_AXIS = 0.4
_OVER_ALL_AXES = 0.625
# Slowing the highest mode costs work and accuracy, so it must lengthen the step by this factor.
_WORTHWHILE = 1.1


class CourantLimits(NamedTuple):
    """The largest Δt Σ speed/h for plain DG and with troubled elements, and the largest Δt speed/h along one axis."""

    smooth: float
    troubled: float
    along_an_axis: float


def courant_limits(lattice: Lattice, parts: Parts) -> CourantLimits:
    """The limits for a scheme. They exceed `POSITIVE_COURANT` only with a stepper that has stages to spare."""
    equation = parts.equation
    damps = damps_standing_waves(parts.space.flux, equation, lattice.dim)
    # The sum over the axes overstates the speed of sound waves, but not that of a scalar or of what a flux damps.
    has_sound = lattice.dim > 1 and has_characteristics(equation) and not damps and parts.obstacle is None
    # Shores drain, and friction acts, once for the whole step.
    euler_steps = 1.0 if equation.has_dry_states else max(ssp_coefficient(parts.stepper), 1.0)
    limits = _limits(lattice, parts.stepper, euler_steps, damps, has_sound)
    # On a mapped mesh the terms of the axes cancel in a uniform stream, so none may be slowed by itself.
    return limits if parts.space.mesh.mapping is None else CourantLimits(*[limits.smooth] * 3)


@functools.lru_cache(maxsize=64)
def _limits(
    lattice: Lattice, stepper: AbstractStepper, euler_steps: float, damps: bool, has_sound: bool
) -> CourantLimits:
    shift = np.exp(-1j * np.linspace(0, np.pi, 65))
    fifth_order = (shift - 1) * np.polyval([2, -13, 47, 27, -3], shift) / (60 * shift**2)

    def stable(top_rate: float) -> float:
        return stable_step(stepper, np.r_[fifth_order, _dg_spectrum(lattice, top_rate, damps)])

    along_an_axis = max(_ALONG_AN_AXIS * euler_steps, POSITIVE_COURANT)
    smooth = min(along_an_axis, stable(1.0))
    troubled = min(_OVER_ALL_AXES * euler_steps if has_sound else along_an_axis, stable(_top_rate(lattice)))
    if euler_steps == 1 or troubled < _WORTHWHILE * smooth:
        return CourantLimits(smooth, smooth, smooth)
    return CourantLimits(smooth, troubled, min(along_an_axis, troubled))


def top_mode_slowing(lattice: Lattice) -> tuple[Matrix, Matrix]:
    """A column and a row. Their product takes a rate at the Gauss nodes to the part that a fast element leaves out."""
    shape, amplitude = _top_mode(lattice)
    return shape, (1 - _top_rate(lattice)) * amplitude


def _top_rate(lattice: Lattice) -> float:
    """p/(2p + 1), which makes DG the scheme g₂ of Huynh, AIAA paper 2007-4079."""
    degree = lattice.count - 1
    return degree / (2 * degree + 1)


def _top_mode(lattice: Lattice) -> tuple[Matrix, Matrix]:
    """The highest Legendre mode at the Gauss nodes, as a column; and the row that gives its amplitude."""
    modes = np.polynomial.legendre.legvander(lattice.gauss.nodes, lattice.count - 1)
    return modes[:, -1:], np.linalg.inv(modes)[-1:]


def _dg_spectrum(lattice: Lattice, top_rate: float, damps: bool) -> np.ndarray:
    """The eigenvalues for a wave at speed 1 on subcells of width 1; and if the flux `damps` it, for one at rest."""
    grid = lattice.gauss
    slowing = np.eye(lattice.count) - (1 - top_rate) * np.outer(*_top_mode(lattice))
    operators = [grid.upwind_symbols, *[grid.standing_symbols] * damps]
    return np.concatenate([np.linalg.eigvals(slowing @ symbols).ravel() for symbols in operators]) / lattice.count
