"""The steps of a tuning, and its checkpoint."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..siac.viscosity.entropy import EntropyViscosity
from ..solver.checkpoint import check_same_scheme
from ..solver.status import SolverError
from ..support import storage
from ..support.annotations import Options
from ..support.trees import is_random_key
from .objective import Objective, Score
from .result import TuningHistory

if TYPE_CHECKING:
    import optax


_KIND = "tuning checkpoint"
# A constant that min(ν_E, ν_max) never picks has no gradient. It can only be too large, and lowering
# it costs nothing, so its logarithm falls by this much a trial until it has an effect.
_SLIDE = 0.25
_PLATEAU_CONSTANTS = ("viscosity.c_E", "viscosity.c_max")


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
    """An optimiser that backs off from failed trials and slides off plateaus."""

    def __init__(
        self, objective: Objective, optimizer: "optax.GradientTransformationExtraArgs", limit_steps: bool
    ) -> None:
        self.objective = objective
        self.limit_steps = limit_steps
        start = objective.unknowns.free(objective.scheme.parameters)
        self.state = State(start, start, 1.0, 1.0, 0, optimizer.init(start))
        self.rows: list[Options] = []

        def update(gradient: PyTree, state: PyTree, free: PyTree, loss: Any, scale: Any) -> Any:
            def value_fn(free: PyTree) -> Any:
                return self.line_loss(free) / scale

            gradient = jax.tree.map(lambda g: g / scale, gradient)
            with lenient():
                return optimizer.update(gradient, state, free, value=loss / scale, grad=gradient, value_fn=value_fn)

        self._update = jax.jit(update)
        self._values = jax.jit(objective.unknowns.values)

    def step(self) -> None:
        """Score the current trial and choose the next."""
        self.bound_steps()
        score = self.objective.score(self.state.trial)
        if not self.rows:
            _check_start(score)
        self.state, self.rows = self.state_after(score), [*self.rows, self.row_of(score)]

    def best_values(self) -> dict[str, np.ndarray]:
        """The parameters of the best trial."""
        history = self.history
        return {name: values[history.best] for name, values in history.parameters.items()}

    def progress_note(self) -> str:
        """A few words for the bar."""
        return f"best loss {np.nanmin([row['loss'] for row in self.rows]):.5g}"

    @property
    def history(self) -> TuningHistory:
        """The trials so far."""
        columns = self.columns()
        parameters = {name: columns[f"parameters.{name}"] for name, *_ in self.objective.unknowns.ranges}
        return TuningHistory(columns["loss"], columns["error"], columns["overshoot"], parameters)

    def save(self, path: storage.PathLike, problem: Options) -> None:
        """Replace the checkpoint."""
        if self.rows:
            arrays = {f"state.{i}": _storable(leaf) for i, leaf in enumerate(jax.tree.leaves(self.state))}
            arrays |= {f"rows.{name}": column for name, column in self.columns().items()}
            header, more = self.more_to_save()
            storage.write_archive(path, _KIND, {"problem": problem} | header, arrays | more)

    def restore(self, path: storage.PathLike, problem: Options) -> None:
        """Go on from a checkpoint of the same problem."""
        header, arrays = storage.read_archive(path, _KIND)
        check_same_scheme(path, self.objective.scheme, {"the training": None} | header["problem"], problem)
        self.restore_more(header, arrays)
        leaves, structure = jax.tree.flatten(self.state)
        self.state = jax.tree.unflatten(structure, [_restored(arrays[f"state.{i}"], x) for i, x in enumerate(leaves)])
        columns = {name.removeprefix("rows."): value for name, value in arrays.items() if name.startswith("rows.")}
        self.rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def bound_steps(self) -> None:
        """A trial that crawls is as useless as one that blows up."""
        if self.limit_steps and self.has_started:
            limit: Any = np.int32(min(20 * int(self.state.first_steps) + 1000, 2**30))
            self.objective.control = self.objective.control._replace(max_steps=limit)

    @property
    def has_started(self) -> bool:
        """Whether any trial has had a score."""
        return any(np.isfinite(row["loss"]) for row in self.rows)

    def state_after(self, score: Score) -> State:
        """The state with the next trial, given the score of the current one."""
        state = self.state
        if not score.usable:
            trial = {name: (x + state.anchor[name]) / 2 for name, x in state.trial.items()}
            return state._replace(trial=trial, trust=state.trust / 2)
        if not self.has_started:
            state = state._replace(scale=abs(score.loss) or 1.0, first_steps=score.steps, trust=1.0)
        numbers = np.array([score.loss, state.scale], self.objective.members.u0s.dtype)
        change, inner = self._update(score.gradient, state.optimizer, state.trial, *numbers)
        trust = float(state.trust)
        trial = {name: x + trust * np.asarray(change[name]) for name, x in state.trial.items()}
        trial |= {name: state.trial[name] - trust * _SLIDE for name in _on_plateau(self.objective, score)}
        return state._replace(trial=trial, anchor=state.trial, trust=min(1.0, 1.5 * trust), optimizer=inner)

    def row_of(self, score: Score) -> Options:
        """The history's row for the current trial."""
        row: Options = {k: getattr(score, k) if score.usable else np.nan for k in ("loss", "error", "overshoot")}
        values = self._values(self.state.trial) if self.rows else self.objective.scheme.parameters
        return row | {f"parameters.{name}": np.asarray(values[name]) for name in self.state.trial}

    def line_loss(self, free: PyTree) -> Any:
        """The loss that an optimiser's own line search sees."""
        return self.objective.traced(free)

    def more_to_save(self) -> tuple[Options, Options]:
        """A subclass's part of the checkpoint's header and arrays."""
        return {}, {}

    def restore_more(self, header: Options, arrays: Options) -> None:
        """The inverse of `more_to_save`."""

    def columns(self) -> dict[str, np.ndarray]:
        """The rows, stacked."""
        return {name: np.stack([row[name] for row in self.rows]) for name in self.rows[0]}


def _storable(leaf: Any) -> np.ndarray:
    """NumPy's files know neither random keys nor floats such as bfloat16."""
    array = np.asarray(jax.random.key_data(leaf) if is_random_key(leaf) else leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def _restored(array: np.ndarray, like: Any) -> Any:
    if is_random_key(like):
        return jax.random.wrap_key_data(jax.numpy.asarray(array), impl=jax.random.key_impl(like))
    return array.astype(like.dtype) if np.asarray(like).dtype.kind == "V" else array


def _on_plateau(objective: Objective, score: Score) -> list[str]:
    if type(objective.scheme.viscosity) is not EntropyViscosity:
        return []
    return [name for name, slope in score.gradient.items() if name in _PLATEAU_CONSTANTS and slope == 0]


def _check_start(score: Score) -> None:
    if np.any(score.status.code):
        status = score.status[0] if len(score.status.code) == 1 else score.status
        raise SolverError(f"Tuning needs a start that runs, such as one with more viscosity. {status}")
    if not score.usable:
        raise ValueError(f"The loss ({score.loss:g}) or its gradient is not finite at the start. Correct the loss.")
