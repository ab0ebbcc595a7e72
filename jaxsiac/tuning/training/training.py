"""A descent in minibatches, which skips the members that fail and lets validation runs choose the best point."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from ...solver.status import SolverError, Status
from ...support.annotations import Options
from ...support.printing import warn
from ..descent import Descent
from ..objective import Objective, Outcomes, Score
from ..result import TuningHistory
from .windows import Window, Windows

if TYPE_CHECKING:
    import optax

# The validation runs are scored about this many times.
_VALIDATIONS = 20
# One member's gradient counts for at most this many times the median of its group, as a chaotic one can explode.
_OUTLIER = 100.0
# A training gives up if this many trials at its start have no member that runs.
_PATIENCE = 10
_MOST_REPORTED = 5
_FINISHED = Status(np.int32(0), np.float32(0))  # type: ignore[arg-type]


class Training(Descent):
    """`batch_size` windows a trial, or all. The `checked` windows of `validation` are only scored."""

    def __init__(
        self,
        objective: Objective,
        optimizer: "optax.GradientTransformationExtraArgs",
        limit_steps: bool,
        windows: Windows,
        batch_size: int | None,
        seed: int,
        validation: tuple[Windows, Sequence[Window]] | None,
        iterations: int,
    ) -> None:
        super().__init__(objective, optimizer, limit_steps)
        self.windows = windows
        self.batch_size = batch_size
        self.seed = seed
        self.validation = validation
        self.iterations = iterations
        self.best: dict[str, np.ndarray] = {}
        # For each run that has been skipped, the first cause.
        self.failures: dict[str, str] = {}

    def step(self) -> None:
        """Score the current trial on its minibatch, and now and then on the validation runs; then choose the next."""
        trial = len(self.rows)
        free = self.state.trial
        self.bound_steps()
        own = self.windows
        batch = own.tiling() if self.batch_size is None else own.minibatch(trial, self.batch_size, self.seed)
        score, skipped = self._score_of(own, batch, free, "run", with_gradient=True)
        patience = 0 if self.batch_size is None else min(_PATIENCE, self.iterations, own.count // self.batch_size)
        if not (score.usable or self.has_started) and trial >= patience:
            raise SolverError(f"Training needs a start that runs, but all that were tried fail. {self._causes(1)}")
        state = self.state_after(score)
        row = self.row_of(score)
        values = {name: row[f"parameters.{name}"] for name in free}
        # A network's weights at every trial would fill the memory.
        row = {name: value for name, value in row.items() if not np.ndim(value)}
        row |= {"skipped": skipped, "validation": np.nan, "missed": 0}
        is_due = trial % max(self.iterations // _VALIDATIONS, 1) == 0 or trial == self.iterations
        if self.validation is not None and is_due:
            checked, row["missed"] = self._score_of(*self.validation, free, "validation run", with_gradient=False)
            row["validation"] = checked.loss
        rows = [*self.rows, row]
        best = values if self._best_row(rows) == trial else self.best
        self.state, self.rows, self.best = state, rows, best

    @property
    def history(self) -> TuningHistory:
        """The trials so far, with the parameters that are single numbers."""
        columns = self.columns()
        parameters = {name: columns[key] for name in self.best if (key := f"parameters.{name}") in columns}
        validation = None if self.validation is None else _comparable(self.rows)
        return TuningHistory(
            columns["loss"], columns["error"], columns["overshoot"], parameters, validation, columns["skipped"]
        )

    def best_values(self) -> dict[str, np.ndarray]:
        """The parameters of the best trial. Whatever was skipped on the way is reported."""
        if self.failures:
            skipped = sum(row["skipped"] for row in self.rows)
            skipped += sum(row["missed"] for row in self.rows)
            warn(f"Members failed and were skipped, {skipped} times in all. {self._causes(_MOST_REPORTED)}")
        return self.best

    def progress_note(self) -> str:
        """A few words for the bar."""
        best = self.rows[self._best_row(self.rows)]["validation"]
        skipped = sum(row["skipped"] for row in self.rows)
        note = f"loss {self.rows[-1]['loss']:.4g}" + f", best validation {best:.4g}" * bool(np.isfinite(best))
        return note + f", {skipped} skipped" * bool(skipped)

    def line_loss(self, free: Mapping[str, ArrayLike]) -> Any:
        """Only a loss that is the same at every trial can be searched along a line."""
        if self.batch_size is not None or len(self.objective.members.u0s) != len(self.windows.tiling()):
            raise ValueError("A line search needs all runs at once. With minibatches, use an optimiser such as Adam.")
        return super().line_loss(free)

    def more_to_save(self) -> tuple[Options, Options]:
        """The failures, and the best parameters."""
        return {"failures": self.failures}, {f"best.{name}": value for name, value in self.best.items()}

    def restore_more(self, header: Options, arrays: Options) -> None:
        """The inverse of `more_to_save`."""
        self.failures = header["failures"]
        self.best = {name.removeprefix("best."): value for name, value in arrays.items() if name.startswith("best.")}

    def _best_row(self, rows: list[Options]) -> int:
        losses = _comparable(rows) if self.validation else np.array([row["loss"] for row in rows])
        return 0 if np.isnan(losses).all() else int(np.nanargmin(losses))

    def _causes(self, most: int) -> str:
        more = len(self.failures) - most
        listed = [f"{name.capitalize()}: {cause}" for name, cause in list(self.failures.items())[:most]]
        return " ".join(listed) + f" {more} more failed." * (more > 0)

    def _score_of(
        self, source: Windows, windows: Sequence[Window], free: Any, label: str, with_gradient: bool
    ) -> tuple[Score, int]:
        """The score of the windows that run, and the number of the others."""
        count = steps = 0
        loss = error = overshoot = 0.0
        gradient = {name: np.zeros_like(x, source.runs.dtype) for name, x in free.items() if with_gradient}
        for each in self._sound_outcomes(source, windows, free, label, with_gradient):
            count += len(each.loss)
            loss += float(each.loss.sum())
            error += float(each.error.sum())
            overshoot = max(overshoot, float(each.overshoot.max()))
            steps = max(steps, int(each.steps.max()))
            gradient = {name: x + part for (name, x), part in zip(gradient.items(), _summed(each, free), strict=False)}
        share = 1 / count if count else np.nan
        mean = {name: x * share for name, x in gradient.items()}
        return Score(loss * share, error * share, overshoot, steps, mean, _FINISHED), len(windows) - count

    def _sound_outcomes(
        self, source: Windows, windows: Sequence[Window], free: Any, label: str, with_gradient: bool
    ) -> Iterator[Outcomes]:
        """Those of each group, without the members that failed."""
        for own, members, faults in source.groups(windows):
            if members is not None:
                each = self.objective.outcomes(free, members, with_gradient)
                is_finite = np.isfinite(each.loss) & np.isfinite(_norms(each))
                for place in np.flatnonzero((each.status.code != 0) | ~is_finite).tolist():
                    cause = each.status[place] if each.status.code[place] else "Its loss or its gradient is not finite."
                    faults.setdefault(place, str(cause))
            for place in filter(faults.__contains__, range(len(own))):
                self.failures.setdefault(f"{label} {own[place].run}", faults[place])
            if sound := [place for place in range(len(own)) if place not in faults]:
                yield jax.tree.map(lambda x, kept=sound: x[kept], each)


def _comparable(rows: list[Options]) -> np.ndarray:
    """The validation losses. One with more failed members than another is NaN, as its mean leaves those out."""
    losses = np.array([row["validation"] for row in rows], float)
    missed = np.array([row["missed"] for row in rows])
    return np.where(missed == missed[np.isfinite(losses)].min(initial=2**30), losses, np.nan)


def _norms(each: Outcomes) -> np.ndarray:
    """The length of each member's gradient."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares = (np.square(g.reshape(len(g), -1), dtype=float).sum(1) for g in (each.gradient or {}).values())
        return np.sqrt(sum(squares, np.zeros(len(each.loss))))


def _summed(each: Outcomes, names: Mapping[str, Any]) -> list[np.ndarray]:
    """The sum of the members' gradients, with outliers cut down."""
    if each.gradient is None:
        return []
    norms = _norms(each)
    most = _OUTLIER * np.sort(norms[norms > 0])[(np.count_nonzero(norms) - 1) // 2] if norms.any() else 1.0
    weights = most / np.maximum(norms, most)
    return [np.tensordot(weights.astype(each.gradient[name].dtype), each.gradient[name], 1) for name in names]
