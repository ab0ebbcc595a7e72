"""What every correction provides."""

import abc
from typing import NamedTuple

import equinox as eqx

from ...spaces.common.grid import Grid
from ...spaces.common.stage import Stage
from ...support.annotations import Nodal, PerElement, Scalar
from ...support.printing import readable


class Term(NamedTuple):
    """A correction at one state.

    Attributes:
        c: what is added to du/dt, shaped like `stage.u`. It must have no mass.
        rate: a bound on the eigenvalues that it adds, as a scalar, for the choice of step.
        alpha: its magnitude, as one number or one an element, for the history.
        theta: the weight in a blend, or None.
    """

    c: Nodal
    rate: Scalar
    alpha: Scalar | PerElement
    theta: Scalar | None = None


class AbstractCorrection(eqx.Module):
    """A term c without mass, whose size is set by the entropy balance. Subclass it for your own.

    Define `__call__`. Floating-point fields are parameters. Your own run on `DGSEM` and `ModalDG`.
    """

    __repr__ = readable

    @abc.abstractmethod
    def __call__(self, stage: Stage, dissipation: PerElement | None) -> Term:
        """The term that gives each element the entropy that it lacks, less φ_diss.

        So `stage.integral(stage.w * c)` should be `stage.defect - dissipation`, in each element or in sum.

        Args:
            stage: the state, and what has been computed from it.
            dissipation: φ_diss in each element, or None without a viscosity.

        Returns:
            A `Term`.
        """

    def check(self, grid: Grid) -> None:
        """Raise or warn if the correction does not suit this grid."""
