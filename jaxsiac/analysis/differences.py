"""Finite differences on both sides of a point, and how far a derivative misses them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from ..support.annotations import Matrix, Vector

# The widest relative step. An optimiser moves this far, so a derivative is of use only if it holds over it.
WIDE_STEP = 0.02
# A result is off by this many roundings: the fewer if the two sides of a difference agree, and at most the more.
_ROUNDINGS = (4, 100)
# A fit converges with a derivative that is off by this share.
_FIT_TOLERANCE = 0.25
# The shares of its first step that a fit tries in turn, while the function bends within the step.
_NARROWING = 0.1 ** np.arange(9)


def length(vector: Vector) -> float:
    """The Euclidean norm, which does not overflow for a derivative that has exploded."""
    return float(np.hypot.reduce(np.abs(np.ravel(vector)), initial=0.0))


class Slope(NamedTuple):
    """The backward and the forward difference of a function's values, over one step to either side.

    Where the function fails on one side, both are those of the other side. If it fails on both, they are NaN.
    """

    backward: Vector
    forward: Vector
    step: float
    # How far rounding errors may have moved them.
    rounding: float
    is_one_sided: bool

    @classmethod
    def of(cls, below: Vector, value: Vector, above: Vector, step: float, dtype: DTypeLike) -> "Slope":
        """From the values at three points, as a run in this dtype gave them."""
        with np.errstate(invalid="ignore", over="ignore"):
            sides = [(value - below) / step, (above - value) / step]
        finite = [side for side in sides if np.isfinite(side).all()] or [np.full(np.shape(value), np.nan)]
        fewest, most = np.multiply(_ROUNDINGS, float(np.finfo(dtype).eps) * length(value) / step)
        rounding = most if len(finite) == 1 else np.clip(3 * length(finite[1] - finite[0]), fewest, most)
        return cls(finite[0], finite[-1], step, float(rounding), len(finite) == 1)

    @property
    def central(self) -> Vector:
        """The central difference."""
        return (self.backward + self.forward) / 2

    @property
    def size(self) -> float:
        """The length of the larger one-sided difference. Unlike the central one, it does not vanish at a minimum."""
        return max(length(self.backward), length(self.forward))

    @property
    def bend(self) -> float:
        """How far the two one-sided differences are apart."""
        return length(self.forward - self.backward)

    def miss(self, derivative: Vector) -> float:
        """How far a derivative is from the central difference, beyond rounding. It is infinite for a NaN."""
        distance = length(derivative - self.central)
        return max(distance - self.rounding, 0.0) if np.isfinite(distance) else np.inf

    def bears_out(self, derivative: Vector, negligible: float = 0.0) -> bool:
        """Whether a derivative is good enough for a fit. At a kink, anything between the two sides is."""
        return self.miss(derivative) <= _FIT_TOLERANCE * self.size + self.bend / 2 + negligible

    def is_too_wide(self, change: float) -> bool:
        """Whether the function fails within the step, or moves by more than `change` and may bend on the way."""
        is_straight = self.bend <= self.size / 2 and not self.is_one_sided
        return not (is_straight or self.size * self.step <= change)


def slopes_for_fit(
    run: Callable[[Float[np.ndarray, "points directions"]], Float[np.ndarray, "points values"]],
    value: Vector,
    derivatives: Sequence[Vector] | Matrix,
    change: float,
    dtype: DTypeLike,
) -> list[Slope]:
    """The differences along some directions, each over the widest step that suits it.

    `run(offsets)` gives the function at a batch of points, each as multiples of the directions, with NaN where it
    fails. The first step is one whole direction. It is narrowed while it `is_too_wide` for the `change`, and does not
    bear out its row of `derivatives`. So a value far from 0, such as a water level, raises no false alarm.
    """
    slopes: dict[int, Slope] = {}
    pending = list(range(len(derivatives)))
    for step in _NARROWING:
        if not pending:
            break
        offsets = step * np.eye(len(derivatives))[pending]
        below, above = np.split(run(np.concatenate([-offsets, offsets])), 2)
        for i, low, high in zip(pending, below, above, strict=True):
            slopes[i] = Slope.of(low, value, high, step, dtype)
        pending = [i for i in pending if slopes[i].is_too_wide(change) and not slopes[i].bears_out(derivatives[i])]
    return list(slopes.values())
