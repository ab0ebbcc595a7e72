"""The Levenberg–Marquardt method within bounds. Optimistix gives the damped step and judges the trust region.

The loop itself stays in Python, so that a run that fails is only a rejected step, and a fit can be stopped.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...support.annotations import Matrix, Vector
from .linear import Linearisation

# The reciprocal of the first damping, for columns of length 1.
FIRST_TRUST = 1e4
# In standard errors: a step this short ends the fit, and so does a longer one that the cost does not bear out.
_CONVERGED = 1e-3
_CONVERGED_FIELD = 0.3
_STALLED = 0.1
_MOST_REJECTIONS = 12
# A step may go this share of the way to a value that is not valid, such as a viscosity of 0.
_TOWARDS_OPEN_BOUND = 0.9


class Marquardt:
    """The fit so far: the best linearisation, the trust in it, and the cost after each step."""

    def __init__(self, best: Linearisation, knows_noise: bool, trust: float, costs: list[float]) -> None:
        self.best = best
        self.knows_noise = knows_noise
        self.trust = trust
        self.costs = costs
        # None while the fit goes on.
        self.converged: bool | None = None

    @property
    def noise(self) -> float:
        """The standard deviation of the residuals: 1 if they are measured in a known noise, else an estimate."""
        freedom = len(self.best.residuals) - self.best.unknowns.size
        return 1.0 if self.knows_noise else float(np.sqrt(self.best.cost / freedom))

    def step(self, tick: Callable[[], None]) -> None:
        """Find a better point, or set `converged`."""
        best = self.best
        best.explore_for_step(tick)
        matrix, offset = best.system()
        moving = self._moving(matrix, offset)
        if not moving.any():
            self.converged = True
            return
        scales = _column_scales(matrix, best.unknowns.count)[moving]
        orthogonal, factor = np.linalg.qr(matrix[:, moving] / scales)
        reduced = orthogonal.T @ offset
        distance = np.linalg.norm(factor @ _damped_step(factor, reduced, 1e12))
        if distance <= max(self.noise * (_CONVERGED_FIELD if len(best.basis) else _CONVERGED), self._rounding):
            self.converged = True
            return

        longest = np.inf
        for _ in range(_MOST_REJECTIONS):
            # A rejected step must get shorter before it is worth another run.
            while np.linalg.norm(scaled := _damped_step(factor, reduced, self.trust)) > longest:
                self.trust /= 2
            step = np.zeros(len(moving))
            step[moving] = scaled / scales
            step = self._within_bounds(step)
            trial = Linearisation.at(best.model, best.unknowns, self._rounded_into_bounds(best.moved(step)))
            tick()
            growth, is_accepted = _judged(factor, reduced, step[moving] * scales, trial.cost - best.cost)
            self.trust = min(self.trust * growth, 1e12)
            if is_accepted and trial.cost < best.cost:
                self.best = trial
                self.costs = [*self.costs, trial.cost]
                return
            if np.linalg.norm(factor @ scaled) <= max(_STALLED * self.noise, self._rounding):
                break
            longest = np.linalg.norm(scaled) / 3
        # Limiters and shores make the cost rough on a small scale, which does no harm within a standard error.
        self.converged = bool(distance <= max(self._misfit * np.sqrt(moving.sum()), 100 * self._rounding))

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
        norms = np.linalg.norm(plain, axis=0)
        is_held = ((values <= unknowns.low) & (slopes > 0)) | ((values >= unknowns.high) & (slopes < 0))
        sizes = np.abs([values, unknowns.start[: unknowns.count], unknowns.spread, unknowns.high - unknowns.low])
        typical = np.where(np.isfinite(sizes), sizes, 0.0).max(0)
        effect = np.where(typical > 0, norms * typical, np.inf)
        # A first guess that is far too small has no effect either, but then the residuals ask for more of it.
        is_idle = np.abs(slopes) <= norms * min(2 * self._misfit, 0.5 * np.linalg.norm(offset))
        is_weak = (norms == 0) | ((effect < max(0.1 * self.noise, self._rounding)) & is_idle)
        return np.r_[~is_held & ~is_weak, np.ones(len(self.best.basis), bool)]

    def _within_bounds(self, step: Vector) -> Vector:
        unknowns = self.best.unknowns
        values = self.best.point[: unknowns.count]
        down = (unknowns.low - values) * np.where(unknowns.is_open, _TOWARDS_OPEN_BOUND, 1.0)
        return np.r_[np.clip(step[: unknowns.count], down, unknowns.high - values), step[unknowns.count :]]

    def _rounded_into_bounds(self, point: Vector) -> Vector:
        """An entry that was sent to a bound lies exactly on it."""
        unknowns = self.best.unknowns
        plain = point[: unknowns.count]
        slack = 4 * np.spacing(np.abs(self.best.point[: unknowns.count]) + np.abs(plain))
        plain = np.where(plain <= unknowns.low + slack, np.where(unknowns.is_open, plain, unknowns.low), plain)
        return np.r_[np.where(plain >= unknowns.high - slack, unknowns.high, plain), point[unknowns.count :]]


def _column_scales(matrix: Matrix, count: int) -> Vector:
    """Marquardt's scaling frees the damping from the units. The fields' coordinates have none, and share a scale."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.r_[norms[:count], np.full(len(norms) - count, np.sqrt(norms[count:].max(initial=0.0)))]


def _padded(factor: Matrix, *vectors: Vector) -> list[np.ndarray]:
    """With idle unknowns up to a multiple of 16, so that few sizes are compiled."""
    more = -len(factor) % 16
    square = np.pad(factor, (0, more)) + np.diag(np.r_[np.zeros(len(factor)), np.ones(more)])
    return [square, *(np.pad(vector, (0, more)) for vector in vectors)]


def _damped_step(factor: Matrix, reduced: Vector, trust: float) -> Vector:
    """The s that minimises ‖factor·s + reduced‖² + ‖s‖²/trust."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        return np.asarray(_compiled()[0](*_padded(factor, reduced), np.float64(trust)))[: len(reduced)]


def _judged(factor: Matrix, reduced: Vector, step: Vector, change: float) -> tuple[float, bool]:
    """The factor for the trust, and whether to accept a step that changed the cost by this much."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        growth, is_accepted = _compiled()[1](*_padded(factor, reduced, step), np.float64(min(change, 1e300)))
        return float(growth), bool(is_accepted)


@functools.cache
def _compiled() -> tuple[Any, Any]:
    import lineax
    import optimistix

    descent: Any = optimistix.DampedNewtonDescent(lineax.QR())
    search: Any = optimistix.ClassicalTrustRegion(high_cutoff=0.7, high_constant=10.0)

    def linear(factor: Any, reduced: Any) -> Any:
        return optimistix.FunctionInfo.ResidualJac(reduced, lineax.MatrixLinearOperator(factor))

    def damped(factor: Any, reduced: Any, trust: Any) -> Any:
        info = linear(factor, reduced)
        return descent.step(trust, descent.query(reduced, info, descent.init(reduced, info)))[0]

    def judged(factor: Any, reduced: Any, step: Any, change: Any) -> Any:
        info = linear(factor, reduced)
        found: Any = optimistix.FunctionInfo.Eval(info.as_min() + change / 2)
        return search.step(jnp.array(False), jnp.zeros_like(step), step, info, found, search.init(step, info))[:2]

    return jax.jit(damped), jax.jit(judged)
