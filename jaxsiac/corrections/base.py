"""What every correction provides, and the entropy defects that they remove."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..core.arrays import NOISE, epsilon, total
from ..core.printing import readable
from ..core.types import Flag, Nodal, PerElement, Scalar
from ..spaces.grid import Grid
from ..spaces.stage import Stage


class Term(NamedTuple):
    """A correction at one state."""

    c: Nodal
    # A bound on the eigenvalues that c adds, for the choice of step.
    rate: Scalar
    alpha: Scalar | PerElement
    theta: Scalar | None = None


class AbstractCorrection(eqx.Module):
    """A conservative term c whose magnitude is set by the entropy balance."""

    __repr__ = readable

    @abc.abstractmethod
    def __call__(self, stage: Stage, dissipation: PerElement | None) -> Term:
        """The term that removes the entropy defect and, on top of it, φ_diss in each element."""

    def check(self, grid: Grid) -> None:
        """Raise or warn if the correction does not suit this grid."""

    def _in_range(self) -> Flag | bool:
        """Whether parameters that were traced when the correction was built are valid."""
        return True


def noise_floor(magnitude: Array) -> Array:
    """The size below which a product of differences, such as wᵀM(I − K)u, is rounding error."""
    return lax.stop_gradient((NOISE * epsilon(magnitude)) ** 2 * magnitude)


def local_defect(stage: Stage) -> PerElement:
    """φ_loc = −∮ n·F^num − wᵀMr in each element, or 0 where it is below its own rounding error."""
    grid = stage.grid
    outflow = total(grid.outflow(flux, axis) for axis, flux in enumerate(stage.face_entropy_fluxes))
    return above_rounding(-outflow - grid.element_integral(stage.production), flux_size(stage))


def flux_size(stage: Stage) -> PerElement:
    """The size of the terms that cancel in an element's entropy balance."""
    return stage.magnitude * total(s / stage.grid.width(a, s) for a, s in enumerate(stage.speeds))


def above_rounding(value: Array, size: Array) -> Array:
    """`value`, or 0 where the rounding of terms of this size explains it."""
    return jnp.where(jnp.abs(value) <= 8 * epsilon(value) * size, 0.0, value)
