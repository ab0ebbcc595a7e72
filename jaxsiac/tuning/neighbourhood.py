"""The loss around one point of a tuning, from plain runs: a check of its gradient, and a verdict."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ..analysis.differences import WIDE_STEP, Slope, slopes_for_fit
from ..support.annotations import Matrix, Vector
from .objective import Group, Objective
from .unknowns import bounded

# A loss that falls by less than this share has not improved, and one that changes by less than that is the same.
IMPROVED = 5e-3
_SAME = 1e-3
# Steps from the point, in logarithms. All directions take the first three, and go on while the loss stays the same.
_SCAN = (WIDE_STEP, 0.1, 0.3, 0.7, 1.5, 3.0, 7.0)
# An array with more entries is probed only along the gradient.
_MOST_ENTRIES = 6


class Neighbourhood:
    """Points are flat vectors of the optimiser's numbers. Up to `most` of those are probed one by one."""

    def __init__(
        self, objective: Objective, free: Mapping[str, np.ndarray], groups: Callable[[], Iterable[Group]], most: int
    ) -> None:
        self.objective = objective
        self.free = free = dict(sorted(free.items()))
        self.groups = groups
        self.point = _flat(free)
        self.names = [name for name, x in free.items() for _ in range(np.size(x))]
        logarithms = {name for name, low, _ in objective.unknowns.ranges if low > -math.inf}
        sizes = {name: 1.0 if name in logarithms else np.abs(x).max() or 1.0 for name, x in free.items()}
        self.sizes = np.array([sizes[name] for name in self.names], float)
        entries = [i for i, name in enumerate(self.names) if np.size(free[name]) <= _MOST_ENTRIES]
        self.entries = entries if len(entries) <= most else []
        self.has_few_unknowns = len(self.entries) == len(self.point)
        own = objective.losses(self._named(self.point[None]), groups())[0]
        self._counted = np.isfinite(own)
        self.loss = float(own[self._counted].mean()) if self._counted.any() else math.nan
        # The least loss of any probe so far.
        self.least = self.loss

    def differences(self) -> dict[str, np.ndarray]:
        """The gradient by central differences, for few unknowns."""
        slopes = self._slopes(self._axes(), np.full(len(self.point), np.nan))
        return self._named(np.array([slope.central[0] for slope in slopes]) / (WIDE_STEP * self.sizes))

    def disagreement(self, gradient: Mapping[str, np.ndarray]) -> str | None:
        """In words, the first derivative that the differences do not bear out, if there is one."""
        directions = self._axes()
        if not self.has_few_unknowns:
            # All entries move at once along the gradient, so each moves less.
            directions = np.vstack([directions, 0.05 * self._downhill(gradient)])
        with np.errstate(invalid="ignore", over="ignore"):
            derivatives = WIDE_STEP * np.where(directions != 0, directions * _flat(gradient), 0.0).sum(1)
        labels = [*(f"by {self.names[i]}" for i in self.entries), "along the gradient"]
        for label, derivative, slope in zip(labels, derivatives, self._slopes(directions, derivatives), strict=False):
            if np.isfinite(slope.size) and not slope.bears_out(derivative, WIDE_STEP**2 * abs(self.loss)):
                found = f"a change of {derivative:.3g}, but differences give {slope.central[0]:.3g}"
                return f"For a small step {label}, the derivative of the loss predicts {found}."
        return None

    def verdict(self, gradient: Mapping[str, np.ndarray]) -> tuple[bool, dict[str, tuple[float, float]]]:
        """Whether no probe improves the loss; and for each number that hardly acts, where the loss stays the same."""
        # A network may be far stiffer along its gradient than along any one entry.
        downhill = [share * self._downhill(gradient) for share in (1.0, 0.03) if len(self.point) > 1]
        lines = np.vstack([self._axes(), -self._axes(), *downhill])
        reach = np.zeros(len(lines))
        is_level = np.ones(len(lines), bool)
        is_open = np.ones(len(lines), bool)
        for step in _SCAN:
            chosen = np.flatnonzero(is_open | (step <= _SCAN[2]))
            if len(chosen):
                rise = (self._losses(step * lines[chosen]) - self.loss) / (abs(self.loss) or 1.0)
                is_open[chosen] &= (rise <= _SAME) & (rise >= -IMPROVED)
                is_level[chosen] &= np.abs(rise) <= _SAME
                reach[is_level] = step if step < _SCAN[-1] else math.inf
        ranges = {}
        for i, up, down in zip(self.entries, reach, reach[len(self.entries) :], strict=False):
            if np.ndim(self.free[name := self.names[i]]) == 0 and up + down >= math.log(2):
                ends = self._named(self.point + np.zeros((2, 1))) | {
                    name: self.point[i] + self.sizes[i] * np.r_[-down, up]
                }
                ranges[name] = tuple(np.asarray(bounded(self.objective.unknowns.transforms, ends)[name]).tolist())
        return bool(self.least >= self.loss - IMPROVED * abs(self.loss)), ranges

    def _axes(self) -> Matrix:
        """One direction for each entry that is probed by itself."""
        return self.sizes * (np.array(self.entries, int)[:, None] == np.arange(len(self.point)))

    def _downhill(self, gradient: Mapping[str, np.ndarray]) -> Vector:
        """The direction of steepest descent, in which no entry moves by more than its size."""
        slopes = self.sizes * np.nan_to_num(_flat(gradient), nan=1.0, posinf=1e100, neginf=-1e100)
        return -self.sizes * slopes / (np.abs(slopes).max() or 1.0)

    def _slopes(self, directions: Matrix, derivatives: Vector) -> list[Slope]:
        def run(offsets: Matrix) -> Matrix:
            return self._losses(WIDE_STEP * offsets @ directions)[:, None]

        dtype = self.objective.members.u0s.dtype
        return slopes_for_fit(run, np.array([self.loss]), derivatives[:, None], 0.3 * abs(self.loss), dtype)

    def _losses(self, changes: Matrix) -> Vector:
        """The mean loss of the members that run at the point itself, after each of these changes."""
        each = self.objective.losses(self._named(self.point + changes), self.groups())
        losses = each[:, self._counted].sum(1) / (self._counted.sum() or math.nan)
        self.least = float(np.fmin.reduce(losses, initial=self.least))
        return losses

    def _named(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The last axis, cut into the optimiser's numbers by name."""
        pieces = np.split(points, np.cumsum([np.size(x) for x in self.free.values()])[:-1], axis=-1)
        pairs = zip(self.free.items(), pieces, strict=True)
        return {
            name: piece.reshape(points.shape[:-1] + np.shape(x)).astype(np.result_type(x)) for (name, x), piece in pairs
        }


def _flat(named: Mapping[str, np.ndarray]) -> Vector:
    """In the order of the names, as JAX keeps a dict."""
    return np.concatenate([np.ravel(named[name]) for name in sorted(named)]).astype(float)
