"""What every correction provides."""

import abc
from typing import NamedTuple

import equinox as eqx

from ...spaces.common.grid import Grid
from ...spaces.common.stage import Stage
from ...support.annotations import Nodal, PerElement, Scalar
from ...support.printing import readable


class Term(NamedTuple):
    """The value of an entropy correction at one state. Return one from a correction of your own.

    Attributes:
        c: what is added to du/dt, shaped like `stage.u`. It must be conservative, with the integral 0.
        rate: a bound on the eigenvalues that it adds, as a scalar, for the choice of step.
        alpha: its magnitude, as one number or one for each element, for the history.
        theta: the weight in a blend, or None.
    """

    c: Nodal
    rate: Scalar
    alpha: Scalar | PerElement
    theta: Scalar | None = None


class AbstractCorrection(eqx.Module):
    """The base class of entropy corrections: conservative terms c in du/dt, whose size the entropy balance sets.

    Subclass it for a correction of your own, and define `__call__`. Floating-point fields are parameters. Such a
    correction runs on `DGSEM` and `ModalDG`.
    """

    __repr__ = readable

    @abc.abstractmethod
    def __call__(self, stage: Stage, dissipation: PerElement | None) -> Term:
        """Compute the term that restores each element's entropy balance, less the dissipation φ_diss.

        For the term c, `stage.integral(stage.w * c)` should be `stage.defect - dissipation`, in each element or in sum.

        Args:
            stage: the state, and what has been computed from it.
            dissipation: φ_diss in each element, or None without a viscosity.

        Returns:
            A `Term`.
        """

    def check(self, grid: Grid) -> None:
        """Raise or warn if the correction does not suit this grid."""
