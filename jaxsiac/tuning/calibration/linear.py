"""The least-squares problem, linearised at a point.

Each plain entry costs one run in forward mode. A large field is explored only in the directions that the data see:
the Krylov space that Golub and Kahan's bidiagonalisation builds from the adjoint's gradient. Each of its vectors
costs one run in reverse mode and one in forward mode, whatever the size of the field.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from ...analysis.differences import WIDE_STEP, length, slopes_for_fit
from ...support.annotations import Matrix, Vector
from ..unknowns import MOST_PLAIN_ENTRIES, Unknowns
from .model import Model, Reading

# A Gauss–Newton step is good enough once it leaves this share of the gradient.
_INEXACT = 0.02
_MOST_STEP_DIRECTIONS = 40
# The data narrow the prior by under 2 % along a direction in which they change by less than this many noises.
_UNSEEN = 0.2
MOST_ERROR_DIRECTIONS = 200


@dataclasses.dataclass
class Linearisation:
    """The residuals (predicted − measured)/noise at a point, and their derivatives.

    The columns of `jacobian` belong to the plain entries, and then to the orthonormal rows of `basis`, which are
    directions in the fields' coordinates.
    """

    model: Model
    unknowns: Unknowns
    point: Vector
    reading: Reading
    jacobian: Matrix
    basis: Matrix
    # Whether differences take the place of the derivatives. They are filled in by `check`.
    by_differences: bool
    # Whether `check` has borne the Jacobian out; and the least cost of any probe around the point, with its place.
    is_sound: bool | None = None
    least_probe: tuple[float, Vector] = (np.inf, np.zeros(0))

    @classmethod
    def at(cls, model: Model, unknowns: Unknowns, point: Vector, by_differences: bool = False) -> "Linearisation":
        """Run at the point, with the derivatives by the plain entries, and by the fields if they are small."""
        is_small = unknowns.size - unknowns.count <= MOST_PLAIN_ENTRIES
        columns = unknowns.size if is_small else unknowns.count
        directions = np.eye(max(columns, 1), unknowns.size)
        taken = directions[: 1 if by_differences else None]
        reading = model.forward([unknowns.values(point)] * len(taken), unknowns.tangents(point, taken))
        derivatives = np.full((columns, 1), np.nan) if by_differences else reading.derivatives[:columns]
        basis = directions[unknowns.count : columns, unknowns.count :]
        return cls(model, unknowns, point, reading, (derivatives / model.noise).T, basis, by_differences)

    def moved_to(self, point: Vector) -> "Linearisation":
        """The same problem, linearised at another point."""
        return self.at(self.model, self.unknowns, point, self.by_differences)

    @property
    def residuals(self) -> Vector:
        """(predicted − measured)/noise, which is NaN if the run failed."""
        return (self.reading.predicted[0] - self.model.data) / self.model.noise

    @property
    def cost(self) -> float:
        """χ² of the data and the priors; infinite if the run failed."""
        return self._cost(self.residuals, self.point)

    @property
    def is_finite(self) -> bool:
        """Whether the Jacobian is."""
        return bool(np.isfinite(self.jacobian).all())

    def system(self) -> tuple[Matrix, Vector]:
        """(A, b), for which ‖As + b‖² is the cost after a step s in the columns' directions, up to a constant."""
        of_priors = np.diag(np.r_[1 / self.unknowns.spread, np.ones(len(self.basis))])
        return np.vstack([self.jacobian, of_priors]), self.offset_of(self)

    def offset_of(self, other: "Linearisation") -> Vector:
        """The vector As + b of `system`, as it truly is at the point of another linearisation."""
        count = self.unknowns.count
        misfit = self.unknowns.prior_misfit(other.point)
        return np.r_[other.residuals, misfit[:count], self.basis @ misfit[count:]]

    def check(self, change: float, negligible: float) -> str | None:
        """Once, compare the Jacobian with differences. If they disagree say so, and take those where that is cheap.

        The differences may move the residuals by `change` even if they bend. A `negligible` miss is none.
        """
        if self.is_sound is not None:
            return None
        steps = self._probe_steps()
        with np.errstate(invalid="ignore", over="ignore"):
            derivatives = steps[:, None] * self.jacobian.T[: len(steps)]
        predicted = self.reading.predicted[0] / self.model.noise
        slopes = slopes_for_fit(lambda x: self._probed(x * steps), predicted, derivatives, change, self.model.dtype)
        wrong = [i for i, slope in enumerate(slopes) if not slope.bears_out(derivatives[i], negligible)]
        self.is_sound = not wrong and self.is_finite
        found = None
        if not (self.is_sound or self.by_differences):
            i = (wrong or [-1])[0]
            name = (*self.unknowns.entry_names, *["the field"] * len(steps))[i]
            found = f"For a small step in {name}, they move the predicted data by {length(derivatives[i]):.3g}, "
            found += f"but differences give {length(slopes[i].central):.3g}, in units of any given noise."
        if not self.is_sound and len(steps) == self.unknowns.size:
            self.by_differences = True
            self.jacobian = np.transpose([slope.central / step for slope, step in zip(slopes, steps, strict=True)])
            self.is_sound = self.is_finite and not any(slopes[i].is_too_wide(change) for i in wrong)
        return found

    def probe_further(self) -> None:
        """Look for a lower cost at five times the distance of `check`, beyond the ripples of a rough one."""
        steps = np.diag(5 * self._probe_steps())
        self._probed(np.vstack([-steps, steps]))

    def moved(self, step: Vector) -> Vector:
        """The point after a step in the columns' directions."""
        count = self.unknowns.count
        return self.point + np.r_[step[:count], step[count:] @ self.basis]

    def explore_for_step(self, tick: Callable[[], None]) -> None:
        """Add directions until the Gauss–Newton step among them nearly solves the whole linear problem."""
        count = self.unknowns.count
        step = np.zeros(self.jacobian.shape[1])
        first = None
        while self.is_sound is None and len(self.basis) < min(_MOST_STEP_DIRECTIONS, self.basis.shape[1]):
            gradient = self._pulled(self.residuals + self.jacobian @ step) + self.moved(step)[count:]
            # A gradient that is not finite tells no direction, and any other will show that.
            gradient = gradient if np.isfinite(length(gradient)) else np.ones_like(gradient)
            first = first or length(gradient)
            if length(gradient) <= _INEXACT * first or not self._add(gradient):
                return
            tick()
            if not self.is_finite:
                return
            matrix, offset = self.system()
            norms = np.hypot.reduce(matrix, axis=0)
            norms[norms == 0] = 1.0
            step = -np.linalg.lstsq(matrix / norms, offset)[0] / norms

    def explore_for_errors(self, tick: Callable[[], None]) -> bool:
        """Add the directions that the data see, by the gradients of random sums of them. Tell whether all are found.

        For such a gradient, the square of what the basis lacks is on average the sum of the missing eigenvalues.
        """
        random = np.random.default_rng(0)
        misses = 0
        while self.is_sound and misses < 2 and len(self.basis) < self.basis.shape[1]:
            if len(self.basis) >= MOST_ERROR_DIRECTIONS:
                return False
            lacking = self._outside(self._pulled(random.standard_normal(len(self.residuals))))
            misses = misses + 1 if length(lacking) < _UNSEEN else 0
            self._add(lacking)
            self.is_sound = self.is_sound and self.is_finite and bool(np.isfinite(lacking).all())
            tick()
        return True

    def _pulled(self, weights: Vector) -> Vector:
        """Jᵀ·weights, in the fields' coordinates."""
        gradient = self.model.backward(self.unknowns.values(self.point), weights / self.model.noise)
        return self.unknowns.field_gradient(self.point, gradient)

    def _outside(self, direction: Vector) -> Vector:
        for _ in range(2):
            direction = direction - (self.basis @ direction) @ self.basis
        return direction

    def _add(self, direction: Vector) -> bool:
        """Extend the basis by what it lacks of a direction, if that is more than rounding."""
        new = self._outside(direction)
        if not length(new) > 1e-10 * length(direction):
            return False
        new /= length(new)
        tangents = self.unknowns.tangents(self.point, np.r_[np.zeros(self.unknowns.count), new][None])
        column = self.model.forward([self.unknowns.values(self.point)], tangents).derivatives
        self.jacobian = np.hstack([self.jacobian, (column / self.model.noise).T])
        self.basis = np.vstack([self.basis, new])
        return True

    def _probe_steps(self) -> Vector:
        """A small step along each column that is checked. Of a large field, that is the direction of its gradient."""
        unknowns = self.unknowns
        widths = np.minimum(unknowns.high - unknowns.low, 10 * unknowns.spread)
        values = self.point[: unknowns.count]
        # A value that may take either sign can come close to 0 by chance.
        is_signed = (unknowns.low < 0) | (values == 0)
        sizes = np.maximum(np.abs(values), is_signed * np.abs(unknowns.start[: unknowns.count]))
        sizes = np.minimum(np.where(sizes > 0, sizes, np.where(np.isfinite(widths), widths, 1.0)), widths)
        is_small = unknowns.size - unknowns.count <= MOST_PLAIN_ENTRIES
        return WIDE_STEP * np.r_[sizes, np.ones(len(self.basis[: None if is_small else 1]))]

    def _probed(self, steps: Matrix) -> Matrix:
        """The predicted data over their noise after each step along the first columns; NaN beyond a bound."""
        unknowns = self.unknowns
        points = np.array([self.moved(np.pad(step, (0, self.jacobian.shape[1] - len(step)))) for step in steps])
        plain = points[:, : unknowns.count]
        inside = np.flatnonzero(
            ((plain > unknowns.low) & (plain < unknowns.high) | (plain == self.point[: unknowns.count])).all(1)
        )
        predicted = np.full((len(points), len(self.residuals)), np.nan)
        if len(inside):
            still = unknowns.tangents(self.point, 0 * points[inside])
            predicted[inside] = self.model.forward([unknowns.values(x) for x in points[inside]], still).predicted
        for point, row in zip(points, (predicted - self.model.data) / self.model.noise, strict=True):
            self.least_probe = min(self.least_probe, (self._cost(row, point), point), key=lambda pair: pair[0])
        return predicted / self.model.noise

    def _cost(self, residuals: Vector, point: Vector) -> float:
        cost = float(np.sum(residuals**2) + np.sum(self.unknowns.prior_misfit(point) ** 2))
        return cost if np.isfinite(cost) else np.inf
