"""Checkpoints of a run."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from ..core import storage
from ..core.types import State
from ..scheme import Scheme
from .march import Control, Plan
from .rollout import Progress
from .solution import History

_KIND = "run checkpoint"


def describe_scheme(scheme: Scheme, u: State, t: Any) -> dict[str, Any]:
    """What tells a scheme from others, in numbers that later versions will still compute."""
    rough = np.asarray(u) * (1 + 1e-3 * np.cos(np.arange(u[0].size))).reshape(1, *u.shape[1:]).astype(u.dtype)
    stepper = scheme.stepper
    # Sources and boundaries are functions, which only their values can identify.
    slope = storage.signature(scheme.rhs(t, rough))
    return {
        "the dtype": str(u.dtype),
        "the stepper": [*np.ravel(stepper.a).tolist(), *stepper.b, stepper.relaxation, scheme.limiter],
        "the kinds of parts": " ".join(
            type(p).__name__ for p in (scheme.equation, scheme.space, scheme.correction, scheme.viscosity)
        ),
        **{name: storage.signature(value) for name, value in scheme.parameters.items()},
        "the scheme": slope,
    }


class RunCheckpoint:
    """A file that holds a run's progress, and refuses to serve another run."""

    def __init__(self, path: storage.PathLike, scheme: Scheme, u0: State, control: Control, plan: Plan) -> None:
        self.path = Path(path)
        self.problem = {
            "the initial data": storage.signature(u0),
            "the save times": [float(control.t0), *control.ts.tolist()],
            "the step": [plan.fixed_step, float(control.step)],
            "whether a history is kept": plan.history_rows > 0,
            **describe_scheme(scheme, u0, control.ts[-1]),
        }

    def load(self) -> tuple[Progress, list[History]] | None:
        """The stored progress and history, or None if there is no file yet."""
        if not self.path.exists():
            return None
        header, arrays = storage.read_archive(self.path, _KIND)
        storage.check_same_problem(self.path, header["problem"], self.problem)
        columns: Any = {field.name: arrays.get(f"history.{field.name}") for field in dataclasses.fields(History)}
        progress: Any = [arrays[name] for name in Progress._fields]
        return Progress(*progress), [] if columns["t"] is None else [History(**columns)]

    def save(self, progress: Progress, history: History | None) -> None:
        """Replace the file."""
        columns = {} if history is None else {f"history.{k}": v for k, v in vars(history).items() if v is not None}
        storage.write_archive(self.path, _KIND, {"problem": self.problem}, progress._asdict() | columns)
