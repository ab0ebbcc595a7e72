"""Least squares within bounds, by SciPy's trust-region method, with a check of its derivatives.

SciPy takes one step at a time, since a field has new directions at each step, and since a fit must resume exactly.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from ...analysis.differences import length
from ...support.annotations import Matrix, Vector
from ...support.printing import warn
from ..result import DOUBTFUL_DERIVATIVE
from .linear import Linearisation

# In standard errors: a step this short ends the fit, and so does a longer one that the cost does not bear out.
_CONVERGED = 1e-3
_CONVERGED_FIELD = 0.3
_STALLED = 0.1
# A probe that lowers χ² by this much has found a better point.
_BETTER = 0.1
_MOST_REJECTIONS = 12
# A step may go this share of the way to a value that is not valid, such as a viscosity of 0.
_TOWARDS_OPEN_BOUND = 0.9


class LeastSquares:
    """The fit so far: the best linearisation, the cost after each step, and the radius of the trust region."""

    def __init__(self, best: Linearisation, knows_noise: bool, costs: list[float], radius: float | None) -> None:
        self.best = best
        self.knows_noise = knows_noise
        self.costs = costs
        self.radius = radius
        # None while the fit goes on.
        self.converged: bool | None = None
        self._has_warned = False

    @property
    def noise(self) -> float:
        """The standard deviation of the residuals: 1 if they are measured in a known noise, else an estimate."""
        freedom = len(self.best.residuals) - self.best.unknowns.size
        return 1.0 if self.knows_noise else float(np.sqrt(self.best.cost / freedom))

    def step(self, tick: Callable[[], None]) -> None:
        """Find a better point, or set `converged`."""
        start = self.best
        start.explore_for_step(tick)
        if len(self.costs) == 1 or start.by_differences or not start.is_finite:
            self.check()
        is_near = self._trust_region_step(tick) if start.is_finite else False
        if self.best is not start:
            return
        was_exact = not start.by_differences
        self.check()
        if was_exact and start.by_differences:
            return
        if start.by_differences or not is_near:
            start.probe_further()
        if start.least_probe[0] < start.cost - _BETTER * self.noise**2 - 2 * self._rounding * np.sqrt(start.cost):
            self._accept(start.moved_to(start.least_probe[1]), None)
        if self.best is start:
            self.converged = is_near and start.is_sound

    def check(self) -> None:
        """Compare the derivatives at the best point with differences, which take their place if they disagree."""
        found = self.best.check(3 * self.noise, 0.01 * self.noise)
        if found is not None and not self._has_warned:
            self._has_warned = True
            self.radius = None
            sequel = (
                "The fit goes on by differences." if self.best.by_differences else "A field has too many for those."
            )
            warn(f"The derivatives cannot be trusted. {found} {sequel} {DOUBTFUL_DERIVATIVE}")

    def _trust_region_step(self, tick: Callable[[], None]) -> bool:
        """Take a step if one lowers the cost. Tell whether the linearised problem has its minimum near the point."""
        from scipy.optimize import least_squares

        start = self.best
        matrix, offset = start.system()
        moving = self._moving(matrix, offset)
        if not moving.any():
            return True
        scales = _column_scales(matrix, start.unknowns.count)[moving]
        jacobian = matrix[:, moving] / scales
        newton = np.linalg.lstsq(jacobian, -offset, rcond=1e-6)[0]
        distance = length(jacobian @ newton)
        if distance <= max(self.noise * (_CONVERGED_FIELD if len(start.basis) else _CONVERGED), self._rounding):
            return True

        def residuals(scaled: Vector) -> Vector:
            if not scaled.any():
                return offset
            step = np.zeros(len(moving))
            step[moving] = scaled / scales
            trial = start.moved_to(self._within_bounds(start.moved(step)))
            tick()
            predicted = offset @ offset - length(jacobian @ scaled + offset) ** 2
            self._accept(trial, length(scaled) * (10 if start.cost - trial.cost > 0.25 * predicted else 1))
            if 0 < start.cost - trial.cost < 0.01 * predicted:
                # So small a gain may be chance, with a derivative that has exploded on the way.
                trial.explore_for_step(tick)
                self.check()
            if self.best is trial or length(jacobian @ scaled) <= max(_STALLED * self.noise, self._rounding):
                raise StopIteration
            return start.offset_of(trial)

        # From 0, SciPy's first region has the radius `x_scale`.
        radius = min(length(newton) * (1 + 1e-6), self.radius or np.inf)
        options = {"x_scale": radius, "max_nfev": 1 + _MOST_REJECTIONS, "ftol": None, "gtol": None, "xtol": 1e-15}
        with contextlib.suppress(StopIteration):
            least_squares(residuals, np.zeros(len(scales)), lambda _: jacobian, **options)
        # Limiters and shores make the cost rough on a small scale, which does no harm within a standard error.
        return bool(distance <= max(self._misfit * np.sqrt(moving.sum()), 100 * self._rounding))

    def _accept(self, trial: Linearisation, radius: float | None) -> None:
        if trial.cost < self.best.cost:
            self.best, self.costs, self.radius = trial, [*self.costs, trial.cost], radius

    @property
    def _misfit(self) -> float:
        """The size of a residual, and at least the noise."""
        return max(self.noise, float(np.sqrt(np.mean(self.best.residuals**2))))

    @property
    def _rounding(self) -> float:
        """The length of a residual that the run's rounding errors explain."""
        model = self.best.model
        return float(10 * np.finfo(model.dtype).eps * np.linalg.norm(model.data / model.noise))

    def _moving(self, matrix: Matrix, offset: Vector) -> np.ndarray:
        """Which columns take part: not those held by a bound, nor those so weak that they would only fit the noise."""
        unknowns = self.best.unknowns
        plain = matrix[:, : unknowns.count]
        values = self.best.point[: unknowns.count]
        slopes = offset @ plain
        norms = np.hypot.reduce(plain, axis=0)
        is_held = ((values <= unknowns.low) & (slopes > 0)) | ((values >= unknowns.high) & (slopes < 0))
        sizes = np.abs([values, unknowns.start[: unknowns.count], unknowns.spread, unknowns.high - unknowns.low])
        typical = np.where(np.isfinite(sizes), sizes, 0.0).max(0)
        effect = np.where(typical > 0, norms * typical, np.inf)
        # A first guess that is far too small has no effect either, but then the residuals ask for more of it.
        is_idle = np.abs(slopes) <= norms * min(2 * self._misfit, 0.5 * np.linalg.norm(offset))
        is_weak = (norms == 0) | ((effect < max(0.1 * self.noise, self._rounding)) & is_idle)
        return np.r_[~is_held & ~is_weak, np.ones(len(self.best.basis), bool)]

    def _within_bounds(self, point: Vector) -> Vector:
        unknowns = self.best.unknowns
        values = self.best.point[: unknowns.count]
        low = np.where(unknowns.is_open, values + _TOWARDS_OPEN_BOUND * (unknowns.low - values), unknowns.low)
        return np.r_[np.clip(point[: unknowns.count], low, unknowns.high), point[unknowns.count :]]


def _column_scales(matrix: Matrix, count: int) -> Vector:
    """Marquardt's scaling frees the step from the units. The fields' coordinates have none, and share a scale."""
    norms = np.hypot.reduce(matrix, axis=0)
    return np.r_[norms[:count], np.full(len(norms) - count, np.sqrt(norms[count:].max(initial=0.0)))]
