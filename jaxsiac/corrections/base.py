"""What every correction provides."""

import abc
from typing import NamedTuple

import equinox as eqx

from ..annotations import Nodal, PerElement, Scalar
from ..messages.printing import readable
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
