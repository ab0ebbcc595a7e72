"""The steps of a tuning, and its checkpoint."""

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..siac.viscosity.entropy import EntropyViscosity
from ..solver.checkpoint import check_same_scheme
from ..solver.status import SolverError
from ..support import storage
from ..support.annotations import Options, Vector
from ..support.printing import warn
from .neighbourhood import IMPROVED, Neighbourhood
from .objective import GROUP, NOT_FINITE, Group, Objective, Score
from .result import DOUBTFUL_DERIVATIVE, TuningHistory
from .training import Training
from .unknowns import bounded

if TYPE_CHECKING:
    import optax


_KIND = "tuning checkpoint"
# A constant that min(ν_E, ν_max) never picks has no gradient. It can only be too large, and lowering
# it costs nothing, so its logarithm falls by this much a trial until it has an effect.
_SLIDE = 0.25
_PLATEAU_CONSTANTS = ("viscosity.c_E", "viscosity.c_max")
# The validation runs are scored about this many times.
_VALIDATIONS = 20
# A training gives up if this many trials at its start have no member that runs. So many without a gain are a stall.
_PATIENCE = 10
# This many unknowns are probed one by one, and may go by differences. A longer tuning can afford more.
_FEW = 12
_MOST_REPORTED = 5

Groups = Callable[[], Iterable[Group]]


def lenient() -> Any:
    """Optax mixes dtypes, which a user's strict promotion would refuse."""
    return jax.numpy_dtype_promotion("standard")


class State(NamedTuple):
    """Everything that the next trial depends on."""

    trial: dict[str, np.ndarray]
    # The last point that worked, and the share of the optimiser's step that is taken from it.
    anchor: dict[str, np.ndarray]
    trust: Any
    # The first loss, by which gradients are divided so that learning rates have no units.
    scale: Any
    first_steps: Any
    optimizer: Any


class Descent:
    """An optimiser that backs off from failed trials, slides off plateaus, and checks its gradients.

    With a `training`, each trial takes a minibatch, and validation runs may choose the best point.
    """

    def __init__(
        self,
        objective: Objective,
        optimizer: "optax.GradientTransformationExtraArgs",
        iterations: int,
        limit_steps: bool,
        training: Training | None,
    ) -> None:
        self.objective = objective
        self.optimizer = optimizer
        self.iterations = iterations
        self.limit_steps = limit_steps
        self.training = training
        start = objective.unknowns.unbounded(objective.scheme.parameters)
        self.state = State(start, start, 1.0, 1.0, 0, optimizer.init(start))
        self.rows: list[Options] = []
        # The parameters of the best trial; and for each run that has been skipped, the first cause.
        self.best: dict[str, np.ndarray] = {}
        self.failures: dict[str, str] = {}
        self.by_differences = False
        self._has_warned = False

        def update(gradient: PyTree, state: PyTree, free: PyTree, loss: Any, scale: Any) -> Any:
            def value_fn(free: PyTree) -> Any:
                if training and (training.batch_size or len(objective.members.u0s) != len(training.windows.tiling())):
                    raise ValueError("A line search needs all runs at once. With minibatches, use one such as Adam.")
                return objective.traced(free) / scale

            gradient = jax.tree.map(lambda g: g / scale, gradient)
            with lenient():
                return optimizer.update(gradient, state, free, value=loss / scale, grad=gradient, value_fn=value_fn)

        self._update = jax.jit(update)
        self._values = jax.jit(functools.partial(bounded, objective.unknowns.transforms))

    def step(self) -> None:
        """Score the current trial, and now and then the validation runs; then choose the next trial."""
        trial = len(self.rows)
        if self.has_stalled and self._switches_to_differences(best := self._best_point, self._sample, has_stalled=True):
            # The optimiser's memory of the wrong gradients would outlast them.
            self.state = self.state._replace(trial=best, anchor=best, optimizer=self.optimizer.init(best))
        free = self.state.trial
        groups = self._minibatch(trial)
        score = self._score(free, groups)
        if not self._has_started:
            score = self._score(free, groups) if self._switches_to_differences(free, groups, score) else score
            self._check_start(score)
        values = self._values(free) if trial else self.objective.scheme.parameters
        values = {name: np.asarray(values[name]) for name in free}
        row: Options = {name: getattr(score, name) for name in ("loss", "error", "overshoot")}
        # A network's weights at every trial of a training would fill the memory.
        row |= {f"parameters.{name}": x for name, x in values.items() if not (self.training and x.ndim)}
        if self.training:
            row |= {"skipped": self._reported("run", score), "validation": np.nan, "missed": 0}
            is_due = trial % max(self.iterations // _VALIDATIONS, 1) == 0 or trial == self.iterations
            if (validation := self.training.validation) and is_due:
                checked = self.objective.score(free, validation[0].groups(validation[1]), with_gradient=False)
                row |= {"validation": checked.loss, "missed": self._reported("validation run", checked)}
        rows = [*self.rows, row]
        best = values if trial == np.argmin(self._ranks(rows)) else self.best
        self.state, self.rows, self.best = self._state_after(score), rows, best

    @property
    def has_stalled(self) -> bool:
        """Whether a stretch of trials has just ended without a gain."""
        stretch = max(_PATIENCE, self.iterations // 8)
        if len(self.rows) % stretch or len(self.rows) < 2 * stretch:
            return False
        ranks = self._ranks(self.rows)
        return bool(ranks[:-stretch].min() <= ranks.min() + IMPROVED * abs(ranks.min()) < np.inf)

    def history(self) -> TuningHistory:
        """The trials so far, with the verdict of plain runs around the best."""
        free = self._best_point
        gradient = self._score(free, self._sample).gradient
        converged, ranges = self._around(free, self._sample).verdict(gradient)
        columns = self._columns()
        parameters = {name: columns[key] for name in self.state.trial if (key := f"parameters.{name}") in columns}
        validation = _comparable(self.rows) if self.training and self.training.validation else None
        scores = (columns["loss"], columns["error"], columns["overshoot"])
        return TuningHistory(*scores, parameters, validation, columns.get("skipped"), converged, ranges)

    def warn_of_doubts(self, converged: bool) -> None:
        """Report the members that were skipped, and a gradient that may have kept the tuning from converging."""
        if self.failures:
            skipped = sum(row["skipped"] + row["missed"] for row in self.rows)
            warn(f"Members failed and were skipped, {skipped} times in all. {self._causes(_MOST_REPORTED)}")
        if not converged and len(self.rows) > _PATIENCE:
            self._switches_to_differences(self._best_point, self._sample)

    def progress_note(self) -> str:
        """A few words for the bar."""
        skipped = sum(row.get("skipped", 0) for row in self.rows)
        note = f"loss {self.rows[-1]['loss']:.4g}, best {self._ranks(self.rows).min():.5g}"
        return note + f", {skipped} skipped" * bool(skipped)

    def save(self, path: storage.PathLike, problem: Options) -> None:
        """Replace the checkpoint."""
        if self.rows:
            arrays = storage.as_arrays("state", self.state)
            arrays |= {f"rows.{name}": column for name, column in self._columns().items()}
            arrays |= {f"best.{name}": value for name, value in self.best.items()}
            header = {"problem": problem, "failures": self.failures, "by differences": self.by_differences}
            storage.write_archive(path, _KIND, header, arrays)

    def restore(self, path: storage.PathLike, problem: Options) -> None:
        """Go on from a checkpoint of the same problem."""
        header, arrays = storage.read_archive(path, _KIND)
        check_same_scheme(path, self.objective.scheme, {"the training": None} | header["problem"], problem)
        self.failures = header.get("failures", {})
        self.by_differences = header.get("by differences", False)
        self.state = storage.from_arrays("state", arrays, self.state)
        columns = {name.removeprefix("rows."): value for name, value in arrays.items() if name.startswith("rows.")}
        self.rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        best = self.rows[np.argmin(self._ranks(self.rows))]
        self.best = {name: arrays.get(f"best.{name}", best.get(f"parameters.{name}")) for name in self.state.trial}  # type: ignore[misc]

    @property
    def _has_started(self) -> bool:
        return any(np.isfinite(row["loss"]) for row in self.rows)

    @property
    def _best_point(self) -> dict[str, np.ndarray]:
        return self.objective.unknowns.unbounded(self.best)

    def _minibatch(self, trial: int) -> Groups:
        """Loads the runs of a trial."""
        if self.training is None:
            return self._sample
        windows, size, seed, _ = self.training
        return lambda: windows.groups(windows.tiling() if size is None else windows.minibatch(trial, size, seed))

    def _sample(self) -> Iterable[Group]:
        """The runs by which a point is judged: all, or of minibatches a fixed choice."""
        if self.training is None:
            return [Group(range(len(self.objective.members.u0s)), self.objective.members, {})]
        windows, size, seed, _ = self.training
        chosen = windows.tiling() if size is None else windows.minibatch(0, min(windows.count, GROUP), seed)
        return windows.groups(chosen, min(size or GROUP, GROUP))

    def _around(self, free: PyTree, groups: Groups) -> Neighbourhood:
        return Neighbourhood(self.objective, free, groups, _FEW if self.training else max(_FEW, self.iterations // 2))

    def _score(self, free: PyTree, groups: Groups) -> Score:
        if self.limit_steps and self._has_started:
            # A trial that crawls is as useless as one that blows up.
            limit: Any = np.int32(min(20 * int(self.state.first_steps) + 1000, 2**30))
            self.objective.control = self.objective.control._replace(max_steps=limit)
        score = self.objective.score(free, groups(), with_gradient=not self.by_differences)
        if self.by_differences:
            gradient = self._around(free, groups).differences()
            return score._replace(gradient={name: np.nan_to_num(slope) for name, slope in gradient.items()})
        return score

    def _switches_to_differences(
        self, free: PyTree, groups: Groups, score: Score | None = None, has_stalled: bool = False
    ) -> bool:
        """Compare the gradient with differences, and warn if they disagree. At a minimum that would be no news."""
        if self.by_differences or self._has_warned:
            return False
        around = self._around(free, groups)
        found = around.disagreement((score or self._score(free, groups)).gradient)
        if found is None or (has_stalled and around.least >= around.loss):
            return False
        self._has_warned = True
        self.by_differences = around.has_few_unknowns
        sequel = " The tuning goes on by differences." * (self.by_differences and len(self.rows) <= self.iterations)
        warn(f"The gradient cannot be trusted. {found}{sequel} {DOUBTFUL_DERIVATIVE}")
        return self.by_differences

    def _check_start(self, score: Score) -> None:
        """Raise if the start does not run. A training first tries a few more minibatches."""
        if np.isfinite(score.loss):
            return
        if self.training:
            windows, size = self.training[:2]
            if len(self.rows) >= (0 if size is None else min(_PATIENCE, self.iterations, windows.count // size)):
                self._reported("run", score)
                raise SolverError(f"Training needs a start that runs, but all that were tried fail. {self._causes(1)}")
        elif causes := [(run, cause) for run, cause in score.faults if cause != NOT_FINITE]:
            which = f"Run {causes[0][0]}: " * (len(self.objective.members.u0s) > 1)
            raise SolverError(f"Tuning needs a start that runs, such as one with more viscosity. {which}{causes[0][1]}")
        else:
            raise ValueError("The loss or its gradient is not finite at the start. Correct the loss.")

    def _state_after(self, score: Score) -> State:
        """The state with the next trial, given the score of the current one."""
        state = self.state
        if not np.isfinite(score.loss):
            trial = {name: (x + state.anchor[name]) / 2 for name, x in state.trial.items()}
            return state._replace(trial=trial, trust=state.trust / 2)
        if not self._has_started:
            state = state._replace(scale=abs(score.loss) or 1.0, first_steps=score.steps, trust=1.0)
        numbers = np.array([score.loss, state.scale], self.objective.members.u0s.dtype)
        change, inner = self._update(score.gradient, state.optimizer, state.trial, *numbers)
        trust = float(state.trust)
        trial = {name: x + trust * np.asarray(change[name]) for name, x in state.trial.items()}
        if type(self.objective.scheme.viscosity) is EntropyViscosity:
            idle = [name for name in _PLATEAU_CONSTANTS if score.gradient.get(name) == 0]
            trial |= {name: state.trial[name] - trust * _SLIDE for name in idle}
        return state._replace(trial=trial, anchor=state.trial, trust=min(1.0, 1.5 * trust), optimizer=inner)

    def _ranks(self, rows: list[Options]) -> Vector:
        """The losses that choose the best trial. They are infinite for a trial that has none."""
        losses = _comparable(rows) if self.training and self.training.validation else [row["loss"] for row in rows]
        return np.where(np.isnan(losses), np.inf, losses)

    def _reported(self, label: str, score: Score) -> int:
        """Note why members were left out, and count them."""
        for run, cause in score.faults:
            self.failures.setdefault(f"{label} {run}", cause)
        return len(score.faults)

    def _causes(self, most: int) -> str:
        more = len(self.failures) - most
        listed = [f"{name.capitalize()}: {cause}" for name, cause in list(self.failures.items())[:most]]
        return " ".join(listed) + f" {more} more failed." * (more > 0)

    def _columns(self) -> dict[str, np.ndarray]:
        return {name: np.stack([row[name] for row in self.rows]) for name in self.rows[0]}


def _comparable(rows: list[Options]) -> Vector:
    """The validation losses. One with more failed members than another is NaN, as its mean leaves those out."""
    losses = np.array([row["validation"] for row in rows], float)
    missed = np.array([row["missed"] for row in rows])
    return np.where(missed == missed[np.isfinite(losses)].min(initial=2**30), losses, np.nan)
