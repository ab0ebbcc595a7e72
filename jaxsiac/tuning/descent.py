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
                return objective.traced(free) / scale

            gradient = jax.tree.map(lambda g: g / scale, gradient)
            with lenient():
                return optimizer.update(gradient, state, free, value=loss / scale, grad=gradient, value_fn=value_fn)

        self._update = jax.jit(update)
        self._values = jax.jit(objective.unknowns.values)

    def step(self) -> None:
        """Score the current trial and choose the next."""
        state = self.state
        objective = self.objective
        first = not self.rows
        if self.limit_steps and not first:
            # A trial that crawls is as useless as one that blows up.
            limit: Any = np.int32(min(20 * int(state.first_steps) + 1000, 2**30))
            objective.control = objective.control._replace(max_steps=limit)
        score = objective.score(state.trial)
        if first:
            _check_start(score)
            state = state._replace(scale=abs(score.loss) or 1.0, first_steps=score.steps)
        if score.usable:
            numbers = np.array([score.loss, state.scale], objective.u0s.dtype)
            change, inner = self._update(score.gradient, state.optimizer, state.trial, *numbers)
            trust = float(state.trust)
            trial = {name: x + trust * np.asarray(change[name]) for name, x in state.trial.items()}
            trial |= {name: state.trial[name] - trust * _SLIDE for name in _on_plateau(objective, score)}
            new = state._replace(trial=trial, anchor=state.trial, trust=min(1.0, 1.5 * trust), optimizer=inner)
        else:
            trial = {name: (x + state.anchor[name]) / 2 for name, x in state.trial.items()}
            new = state._replace(trial=trial, trust=state.trust / 2)
        row: Options = {k: getattr(score, k) if score.usable else np.nan for k in ("loss", "error", "overshoot")}
        values = objective.scheme.parameters if first else self._values(state.trial)
        row |= {f"parameters.{name}": np.asarray(values[name]) for name in state.trial}
        self.state = new
        self.rows = [*self.rows, row]

    @property
    def history(self) -> TuningHistory:
        """The trials so far."""
        columns = self._columns()
        parameters = {name: columns[f"parameters.{name}"] for name, *_ in self.objective.unknowns.ranges}
        return TuningHistory(columns["loss"], columns["error"], columns["overshoot"], parameters)

    def save(self, path: storage.PathLike, problem: Options) -> None:
        """Replace the checkpoint."""
        if self.rows:
            arrays = {f"state.{i}": _storable(leaf) for i, leaf in enumerate(jax.tree.leaves(self.state))}
            arrays |= {f"rows.{name}": column for name, column in self._columns().items()}
            storage.write_archive(path, _KIND, {"problem": problem}, arrays)

    def restore(self, path: storage.PathLike, problem: Options) -> None:
        """Go on from a checkpoint of the same problem."""
        header, arrays = storage.read_archive(path, _KIND)
        check_same_scheme(path, self.objective.scheme, header["problem"], problem)
        leaves, structure = jax.tree.flatten(self.state)
        self.state = jax.tree.unflatten(structure, [_restored(arrays[f"state.{i}"], x) for i, x in enumerate(leaves)])
        columns = {name.removeprefix("rows."): value for name, value in arrays.items() if name.startswith("rows.")}
        self.rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _columns(self) -> dict[str, np.ndarray]:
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
