"""The references of many runs, which are loaded as they are needed."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ...scheme import Scheme, checked_state
from ...solver.solution import Solution
from ...support.annotations import Vector
from ...support.trees import as_parameter, resolve_shared
from .gridded import AnyReference


class AbstractRuns(abc.ABC):
    """Runs with the same times. Each has a reference, and perhaps its own initial state and parameters."""

    count: int
    # The time at which the runs start, and then those at which they are compared.
    timeline: Vector
    dtype: np.dtype
    # For each leaf of the scheme in which the runs differ, their values.
    values: dict[str, np.ndarray]

    @abc.abstractmethod
    def reference(self, run: int, rows: Sequence[int]) -> AnyReference:
        """The run's reference, at these rows of the timeline at least."""

    def initial(self, run: int) -> np.ndarray | None:
        """The run's state at the start, or None if it is to come from the reference."""
        return None


class ListedRuns(AbstractRuns):
    """Runs from the arguments of `tune`. A sequence of references is indexed only as each is needed."""

    def __init__(
        self,
        scheme: Scheme,
        u0: Any,
        reference: Any,
        run_parameters: Mapping[str, Any] | None,
        ts: Any,
        t0: float,
        has_windows: bool,
    ) -> None:
        self._scheme = scheme
        is_batch = isinstance(reference, Solution) and np.ndim(reference.steps) > 0
        self._references = reference if is_batch or isinstance(reference, Sequence) else [reference]
        self.count = len(reference.steps) if is_batch else len(self._references)
        is_several = isinstance(u0, Sequence) or np.ndim(u0) == 2 + len(scheme.space.shape)
        self._states = u0 if is_several or u0 is None else [u0]
        given = self.count if u0 is None else len(self._states)
        if given != self.count or not given:
            raise ValueError(f"Give one reference for each initial state; got {self.count} for {given}.")
        if ts is None and (ts := getattr(self._references[0], "ts", None)) is None:
            raise ValueError("A reference that is a function f(t, *x) has no times of its own. Give ts.")
        times = np.atleast_1d(np.asarray(ts, float))
        starts_earlier = u0 is not None and (not has_windows or times[0] != t0)
        self.timeline = np.r_[t0, times] if starts_earlier else times
        self.dtype = np.dtype(jax.dtypes.canonicalize_dtype(float)) if u0 is None else self.initial(0).dtype  # type: ignore[union-attr]
        self.values = values_of_runs(scheme, run_parameters or {}, self.count, self.dtype)

    def reference(self, run: int, rows: Sequence[int]) -> AnyReference:
        reference = self._references[run]
        if isinstance(reference, Solution) and not reference.ok:
            raise ValueError(f"Its reference has failed. {reference.status}")
        return reference

    def initial(self, run: int) -> np.ndarray | None:
        return None if self._states is None else np.asarray(checked_state(self._scheme, self._states[run]))


def values_of_runs(scheme: Scheme, given: Mapping[str, Any], count: int, dtype: np.dtype) -> dict[str, np.ndarray]:
    """Parameters with one value a run, by the full names of their leaves."""
    values = {}
    for name, column in given.items():
        for leaf in resolve_shared(scheme, name)[0]:
            own = scheme.parameters[leaf]
            values[leaf] = as_parameter(name, column, own, dtype)
            if values[leaf].shape != (count, *np.shape(own)):
                raise ValueError(
                    f"{name} needs one value of shape {np.shape(own)} for each of {count} runs; "
                    f"got shape {values[leaf].shape}."
                )
    return values
