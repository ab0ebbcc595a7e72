"""Windows of a few save times, cut from runs, and the order in which they are trained on."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..analysis.references.runs import AbstractRuns
from ..mesh.basis import gauss, lagrange
from ..scheme import Scheme
from ..solver.inputs import check_initial_data, control_of
from ..spaces.common.base import error_points
from ..spaces.common.limiter import pulled_to_positive
from ..spaces.common.points import on_each_axis
from ..support.annotations import Options
from ..support.arguments import whole_number
from ..support.devices import all_devices
from ..support.trees import cast, copy_with
from .objective import GROUP, Group, Members
from .target import Target

# Frames are kept for later windows, up to this much memory.
_KEPT_BYTES = 32e6


class Window(NamedTuple):
    """A run, and the row of its timeline at which the window starts."""

    run: int
    start: int


class Windows:
    """The windows of the `chosen` runs. Each starts from its reference, and is compared at the next `length` times."""

    def __init__(
        self,
        scheme: Scheme,
        runs: AbstractRuns,
        chosen: Sequence[int],
        length: int | None,
        field: str | int,
        stepping: Options,
    ) -> None:
        self.scheme = scheme
        self.runs = runs
        self.chosen = chosen
        self.field = field
        self.stepping = stepping
        saves = len(runs.timeline) - 1
        if not saves:
            raise ValueError("Without u0 the runs start at the reference's first time, so it needs two or more.")
        self.length = saves if length is None else whole_number("window", length, most=saves)
        self.control = control_of(scheme, runs.timeline[1:], runs.timeline[0], dtype=runs.dtype, **stepping)  # type: ignore[arg-type]
        self._starts = saves - self.length + 1
        self._frames: collections.OrderedDict[Window, Target] = collections.OrderedDict()

    @property
    def count(self) -> int:
        """The number of windows, which overlap."""
        return len(self.chosen) * self._starts

    def tiling(self) -> list[Window]:
        """Windows that cover every run, with the least overlap."""
        starts = sorted({*range(0, self._starts, self.length), self._starts - 1})
        return [Window(run, start) for run in self.chosen for start in starts]

    def minibatch(self, trial: int, size: int, seed: int) -> list[Window]:
        """That of a trial. Each pass takes every window once, in an order that only the seed and the pass decide."""
        places = [divmod(index, self.count) for index in range(trial * size, (trial + 1) * size)]
        orders = {n: np.random.default_rng([seed, n]).permutation(self.count) for n in {n for n, _ in places}}
        numbers = (divmod(int(orders[n][place]), self._starts) for n, place in places)
        return [Window(self.chosen[run], start) for run, start in numbers]

    def groups(self, windows: Sequence[Window], most: int = GROUP) -> Iterator[Group]:
        """The windows, loaded a group at a time. All groups have one size, so that one compilation serves them."""
        size = -(-len(windows) // -(-len(windows) // max(most, len(all_devices()))))
        for first in range(0, len(windows), size):
            own = windows[first : first + size]
            loaded = {}
            faults = {}
            for place, window in enumerate(own):
                try:
                    loaded[place] = self._member(window)
                except ValueError as error:
                    faults[place] = str(error)
            filled = [loaded.get(place, next(iter(loaded.values()))) for place in range(size if loaded else 0)]
            yield Group(
                [window.run for window in own],
                jax.tree.map(lambda *x: np.stack(x), *filled) if filled else None,
                faults,
            )

    def _member(self, window: Window) -> Members:
        runs = self.runs
        u0 = None if window.start else runs.initial(window.run)
        rows = range(window.start + (u0 is not None), window.start + self.length + 1)
        frames = self._frames_of(window.run, rows)
        u0 = self._state(frames.pop(0)) if u0 is None else u0.astype(runs.dtype)
        if not np.isfinite(u0).all():
            check_initial_data(self.scheme, u0)  # type: ignore[arg-type]
        target = copy_with(
            frames[0], **{name: np.concatenate([getattr(x, name) for x in frames]) for name in ("ts", "values")}
        )
        ts = runs.timeline[window.start : window.start + self.length + 1]
        control = control_of(self.scheme, ts[1:], ts[0], dtype=runs.dtype, **self.stepping)  # type: ignore[arg-type]
        # A window takes the steps that the whole run would.
        span = np.asarray(np.ptp(runs.timeline), runs.dtype)
        times = {"ts": control.ts, "t0": control.t0, "lags": control.lags, "span": span}
        return Members(u0, target, times, {name: column[window.run] for name, column in runs.values.items()})

    def _frames_of(self, run: int, rows: Sequence[int]) -> list[Target]:
        """The run's target at each of these rows."""
        kept = self._frames
        if lacking := [row for row in rows if (run, row) not in kept]:
            whole = Target(self.scheme, self.runs.reference(run, lacking), self.runs.timeline[lacking], self.field)
            whole = cast(whole, self.runs.dtype)
            for i, row in enumerate(lacking):
                kept[Window(run, row)] = copy_with(whole, ts=whole.ts[i : i + 1], values=whole.values[i : i + 1].copy())
        frames = [kept[Window(run, row)] for row in rows]
        # A frame's Python objects take about a kilobyte.
        while len(kept) * (frames[0].values.nbytes + 1000) > _KEPT_BYTES:
            kept.popitem(last=False)
        return frames

    def _state(self, frame: Target) -> np.ndarray:
        """The L² projection of a frame onto the space."""
        space = self.scheme.space
        values: Any = frame.values[0]
        if space.holds_means:
            return values
        nodes, node_weights = space.rule()
        points, weights = gauss(error_points(space))
        shapes = lagrange(nodes, points)
        weighted = shapes.T * weights
        u = on_each_axis(np.linalg.solve(weighted @ shapes, weighted), jnp.asarray(values), space.mesh.dim)
        equation = cast(self.scheme.equation, u.dtype)
        return np.asarray(pulled_to_positive(u, node_weights, lambda v: equation.positive(v).values()))
