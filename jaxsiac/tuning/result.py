"""What `tune` returns."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..scheme import Scheme
from ..support.annotations import Vector


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TuningHistory:
    """One row a trial, the first being the start. A trial that failed has NaN scores.

    Attributes:
        loss: of shape (trials,).
        error: as `Target.error` gives it.
        overshoot: as `Target.overshoot` gives it.
        parameters: the values of each trial, by their full names.
    """

    loss: Vector
    error: Vector
    overshoot: Vector
    parameters: dict[str, Float[np.ndarray, "trials ..."]]

    @property
    def best(self) -> int:
        """The trial with the least loss, which is the one that `tune` returns."""
        return int(np.nanargmin(self.loss))

    def __repr__(self) -> str:
        rows = {"loss": self.loss, "error": self.error, "overshoot": self.overshoot}
        rows |= {name.removeprefix("viscosity."): v for name, v in self.parameters.items() if v.ndim == 1}
        lines = [f"{len(self.loss)} trials, {np.isnan(self.loss).sum()} failed; the best is number {self.best}."]
        lines.append(f"{'':<20}{'before':>12}{'after':>12}")
        for name, values in rows.items():
            form = ".2%" if name == "overshoot" else ".5g"
            lines.append(f"{name:<20}{values[0]:>12{form}}{values[self.best]:>12{form}}")
        return "\n".join(lines)


class TuningResult(NamedTuple):
    """What `tune` returns.

    Attributes:
        scheme: the scheme at the best point seen.
        history: every trial.
    """

    scheme: Scheme
    history: TuningHistory

    def __repr__(self) -> str:
        return repr(self.history)
