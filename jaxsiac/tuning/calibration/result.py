"""What `calibrate` returns."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...scheme import Scheme
from ...support.annotations import Matrix, State, Vector
from ...support.arguments import suggest
from ...support.ranges import owner_of
from ..unknowns import positions_of
from .observations import Observations

# Two parameters with a correlation beyond this are worth a line in the summary.
_TIED = 0.9
_MOST_ROWS = 30


class ByName(dict[str, Any]):
    """Values under the names that were asked for. A parameter's full name, or an ending of it, finds them too."""

    def __init__(self, values: Mapping[str, Any], full_names: Mapping[str, Sequence[str]]) -> None:
        super().__init__(values)
        self.full_names = full_names

    def __missing__(self, name: str) -> Any:
        found = [key for key, names in self.full_names.items() if any(f".{x}".endswith(f".{name}") for x in names)]
        if len(found) != 1:
            raise KeyError(f"{name!r} is not one fitted parameter. {suggest(name, self)}")
        return self[found[0]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The result of `calibrate`: the fitted parameters, their uncertainty, and the quality of the fit.

    Print it for a table, and draw it with `plot.calibration`.

    Attributes:
        scheme: the scheme with the fitted parameters.
        u0: the initial condition of the fitted scheme.
        parameters: the fitted values, by name.
        errors: their standard errors, by name. One is infinite if the data do not depend on it, or only in a
            combination with others. They are NaN if neither the derivatives nor differences can be trusted.
        names: the names of the rows of `correlations`, with an index for each entry of an array. Fields are left out.
        correlations: the matrix of the correlations between the estimates.
        undetermined: the names of the parameters that the data cannot determine.
        at_bounds: the names of those that ended on a bound. A plain entry's error is as if there were none. Where a
            field is cut off, its errors go back towards the prior's spread.
        observations: the sets of measurements.
        predicted: for each set, what the fitted scheme gives, shaped like its `values`.
        misfit: the root mean square of the residuals. It is in units of the noise, and should be near 1. If no noise
            was given, it is in the data's unit, and is the estimate of the noise.
        costs: χ² of the data and the priors, at the start and after each step.
        converged: whether the fit reached a minimum, which plain runs around it do not improve.
        by_differences: whether finite differences took the place of derivatives that they did not bear out.
    """

    scheme: Scheme
    u0: State
    parameters: dict[str, Any]
    errors: dict[str, Any]
    names: tuple[str, ...]
    correlations: Matrix
    undetermined: tuple[str, ...]
    at_bounds: tuple[str, ...]
    observations: tuple[Observations, ...]
    predicted: tuple[Matrix, ...]
    misfit: float
    costs: Vector
    converged: bool
    by_differences: bool = False

    @property
    def residuals(self) -> tuple[Matrix, ...]:
        """The measured values minus the predicted ones, for each set of observations."""
        return tuple(each.values - fit for each, fit in zip(self.observations, self.predicted, strict=True))

    def entries(self) -> list[tuple[str, float, float, str]]:
        """For each fitted number: its name, value, standard error, and a remark or ""."""
        rows = []
        for name, values in self.parameters.items():
            for index in np.ndindex(np.shape(values)):
                label = f"{name}{list(index) if index else ''}"
                remarks = ["undetermined"] * bool({name, label} & set(self.undetermined))
                remarks += ["at a bound"] * (label in self.at_bounds)
                numbers = (float(np.asarray(x)[index]) for x in (values, self.errors[name]))
                rows.append((label, *numbers, ", ".join(remarks)))
        return rows  # type: ignore[return-value]

    def positions(self, name: str) -> list[np.ndarray]:
        """For the values of a `Bed`, a `Raster` or a `TimeSeries`, their coordinates or times, shaped like them."""
        leaf = self.parameters.full_names[name][0]  # type: ignore[attr-defined]
        shape = np.shape(self.parameters[name])
        axes = positions_of(owner_of(self.scheme, leaf), shape)
        return [np.asarray(x)[index] for x, index in zip(axes, np.indices(shape), strict=False)]

    def __repr__(self) -> str:
        fields = [each.field for each in self.observations]
        measured = " and ".join(dict.fromkeys(x if isinstance(x, str) else self.scheme.fields[x] for x in fields))
        count = sum(each.measured.sum() for each in self.observations)
        outcome = "Converged" if self.converged else "Not converged"
        meaning = "which is taken for the noise" if self.observations[0].noise is None else "in units of the noise"
        method = ", by differences" * self.by_differences
        lines = [f"{outcome} after {len(self.costs) - 1} steps{method}. {count} values of {measured}."]
        lines.append(f"The misfit is {self.misfit:.3g}, {meaning}.")
        shown = self.names[:_MOST_ROWS]
        width = max(map(len, [*self.parameters, *shown])) + 2
        lines.append(f"{'':<{width}}{'value':>14}{'standard error':>16}")
        for name, value, error, remark in (row for row in self.entries() if row[0] in shown):
            lines.append(f"{name:<{width}}{value:>14.6g}{error:>16.2g}  {remark}".rstrip())
        for name, values in self.parameters.items():
            if np.ndim(values) and f"{name}{[n - 1 for n in values.shape]}" not in shown:
                errors = self.errors[name]
                lines.append(
                    f"{name:<{width}}{values.size} values from {values.min():.4g} to {values.max():.4g}, with standard "
                    f"errors from {errors.min():.2g} to {errors.max():.2g}"
                    + ", partly at a bound"
                    * (name in self.at_bounds)
                )
        tied = np.argwhere(np.triu(np.abs(self.correlations) > _TIED, 1))[:_MOST_ROWS]
        lines += [
            f"{self.names[i]} and {self.names[j]} are correlated by {self.correlations[i, j]:.3f}." for i, j in tied
        ]
        return "\n".join(lines)
