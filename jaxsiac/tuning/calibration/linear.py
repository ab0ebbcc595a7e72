"""The least-squares problem, linearised at a point.

Each plain entry costs one run in forward mode. A large field is explored only in the directions that the data see:
the Krylov space that Golub and Kahan's bidiagonalisation builds from the adjoint's gradient. Each of its vectors
costs one run in reverse mode and one in forward mode, whatever the size of the field.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from ...support.annotations import Matrix, Vector
from .model import Model, Reading
from .unknowns import MOST_PLAIN_ENTRIES, Unknowns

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

    @classmethod
    def at(cls, model: Model, unknowns: Unknowns, point: Vector) -> "Linearisation":
        """Run at the point, with the derivatives by the plain entries, and by the fields if they are small."""
        is_small = unknowns.size - unknowns.count <= MOST_PLAIN_ENTRIES
        columns = unknowns.size if is_small else unknowns.count
        directions = np.eye(max(columns, 1), unknowns.size)
        reading = model.forward(unknowns.values(point), unknowns.tangents(point, directions))
        jacobian = reading.derivatives[:, :columns] / model.noise[:, None]
        return cls(model, unknowns, point, reading, jacobian, directions[unknowns.count : columns, unknowns.count :])

    @property
    def residuals(self) -> Vector:
        """Those of the data."""
        return (self.reading.predicted - self.model.data) / self.model.noise

    @property
    def cost(self) -> float:
        """χ² of the data and the priors; infinite if the run failed."""
        if not self.reading.usable:
            return np.inf
        return float(np.sum(self.residuals**2) + np.sum(self.unknowns.prior_misfit(self.point) ** 2))

    def system(self) -> tuple[Matrix, Vector]:
        """(A, b), for which ‖As + b‖² is the cost after a step s in the columns' directions, up to a constant."""
        count = self.unknowns.count
        misfit = self.unknowns.prior_misfit(self.point)
        of_priors = np.diag(np.r_[1 / self.unknowns.spread, np.ones(len(self.basis))])
        matrix = np.vstack([self.jacobian, of_priors])
        return matrix, np.r_[self.residuals, misfit[:count], self.basis @ misfit[count:]]

    def moved(self, step: Vector) -> Vector:
        """The point after a step in the columns' directions."""
        count = self.unknowns.count
        return self.point + np.r_[step[:count], step[count:] @ self.basis]

    def explore_for_step(self, tick: Callable[[], None]) -> None:
        """Add directions until the Gauss–Newton step among them nearly solves the whole linear problem."""
        count = self.unknowns.count
        step = np.zeros(self.jacobian.shape[1])
        first = None
        while len(self.basis) < min(_MOST_STEP_DIRECTIONS, self.basis.shape[1]):
            gradient = self._pulled(self.residuals + self.jacobian @ step) + self.moved(step)[count:]
            first = first or np.linalg.norm(gradient)
            if np.linalg.norm(gradient) <= _INEXACT * first or not self._add(gradient):
                return
            tick()
            matrix, offset = self.system()
            norms = np.linalg.norm(matrix, axis=0)
            norms[norms == 0] = 1.0
            step = -np.linalg.lstsq(matrix / norms, offset)[0] / norms

    def explore_for_errors(self, tick: Callable[[], None]) -> bool:
        """Add the directions that the data see, by the gradients of random sums of them. Tell whether all are found.

        For such a gradient, the square of what the basis lacks is on average the sum of the missing eigenvalues.
        """
        random = np.random.default_rng(0)
        misses = 0
        while misses < 2 and len(self.basis) < self.basis.shape[1]:
            if len(self.basis) >= MOST_ERROR_DIRECTIONS:
                return False
            lacking = self._outside(self._pulled(random.standard_normal(len(self.residuals))))
            misses = misses + 1 if np.linalg.norm(lacking) < _UNSEEN else 0
            self._add(lacking)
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
        if not np.linalg.norm(new) > 1e-10 * np.linalg.norm(direction):
            return False
        new /= np.linalg.norm(new)
        tangents = self.unknowns.tangents(self.point, np.r_[np.zeros(self.unknowns.count), new][None])
        column = self.model.forward(self.unknowns.values(self.point), tangents).derivatives
        self.jacobian = np.hstack([self.jacobian, column / self.model.noise[:, None]])
        self.basis = np.vstack([self.basis, new])
        return True
