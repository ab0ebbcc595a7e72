"""What `tune` returns."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..scheme import Scheme
from ..support.annotations import Vector

DOUBTFUL_DERIVATIVE = "check_gradient, or jaxsiac gradient, tells the cause and a remedy."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TuningHistory:
    """The record of `tune`, with one row for each iteration (trial). Draw it with `plot.tuning`.

    The first row is the starting point. A trial that failed has NaN scores.

    Attributes:
        loss: the loss of each trial, of shape (trials,).
        error: the L1 error of each trial, as `Target.error` gives it.
        overshoot: the overshoot of each trial, as `Target.overshoot` gives it.
        parameters: the values of each trial, by their full names. A training keeps only those that are single numbers.
        validation: in a training, the loss that chooses the best trial. It is NaN where it was not computed, and where
            more of its runs failed than at another trial.
        skipped: in a training, how many members of each minibatch failed and were left out.
        converged: whether the best trial is a minimum: no plain run around it lowers the loss by 0.5 %. It is None
            in a history from a release that gave no verdict.
        ranges: for each parameter that hardly acts, the range (low, high) over which the loss stays within 0.1 %.
    """

    loss: Vector
    error: Vector
    overshoot: Vector
    parameters: dict[str, Float[np.ndarray, "trials ..."]]
    validation: Vector | None = None
    skipped: Int[np.ndarray, " trials"] | None = None
    converged: bool | None = None
    ranges: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)

    @property
    def best(self) -> int:
        """The index of the trial that `tune` returns: the one with the least loss, on the validation runs if any."""
        losses = self.loss if self.validation is None else self.validation
        return 0 if np.isnan(losses).all() else int(np.nanargmin(losses))

    def __repr__(self) -> str:
        rows = {"loss": self.loss, "error": self.error, "overshoot": self.overshoot}
        if self.validation is not None:
            # The losses of two different minibatches say nothing beside each other.
            rows = {"validation loss": self.validation}
        rows |= {name.removeprefix("viscosity."): v for name, v in self.parameters.items() if v.ndim == 1}
        verdict = {True: "Converged. ", False: "Not converged. ", None: ""}[self.converged]
        lines = [
            f"{verdict}{len(self.loss)} trials, {np.isnan(self.loss).sum()} failed; the best is number {self.best}."
        ]
        if self.skipped is not None and self.skipped.any():
            lines.append(f"{self.skipped.sum()} members failed and were skipped.")
        width = max(20, *(len(name) + 1 for name in rows))
        lines.append(f"{'':<{width}}{'before':>12}{'after':>12}")
        ranges = {name.removeprefix("viscosity."): ends for name, ends in self.ranges.items()}
        for name, values in rows.items():
            form = ".2%" if name == "overshoot" else ".2g" if name in ranges else ".5g"
            remark = (
                "  undetermined: the loss is the same from {:.2g} to {:.2g}".format(*ranges[name])
                if name in ranges
                else ""
            )
            lines.append(f"{name:<{width}}{values[0]:>12{form}}{values[self.best]:>12{form}}{remark}")
        return "\n".join(lines)


class TuningResult(NamedTuple):
    """The result of `tune`, which unpacks as (scheme, history).

    Attributes:
        scheme: the scheme with the best parameters seen.
        history: the `TuningHistory` of every trial.
    """

    scheme: Scheme
    history: TuningHistory

    @property
    def converged(self) -> bool:
        """Whether the result is a minimum: no plain run around it lowers the loss by 0.5 %."""
        return bool(self.history.converged)

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The full names of the parameters that hardly act on the loss. `history.ranges` says over what range."""
        return tuple(self.history.ranges)

    def __repr__(self) -> str:
        return repr(self.history)
