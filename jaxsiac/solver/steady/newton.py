"""Implicit steps in pseudo-time, which grow until they are Newton's. All is NumPy.

The control of the steps follows Ceze and Fidkowski, Int. J. Numer. Meth. Eng. 102 (2015) 1683.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...support.progress import progress_bar
from ..status import Code
from .linear import Jacobian, Product, gmres, local_rates, serial_algebra, slow_rates
from .problem import Reply, Request, Sizes, Structure

# Pseudo-time steps, in units of about the largest explicit one. The first changes the state by about this share.
_FIRST_CHANGE = 0.1
_LEAST_STEP = 1e-2
_MOST_STEP = 1e12
# Where a total is conserved the Jacobian is singular, and only the step's length keeps the matrix regular.
_MOST_CLOSED_STEP = 1e9
_GROWTH = 2.5
# No step changes a density or a pressure by more than this factor.
_MOST_FACTOR = 1.6
# Nor does it raise the residual of its own equation by more than this. A shock cannot move a cell without some rise.
_MOST_RISE = 3.0
# A new Jacobian costs a hundred or more iterations of GMRES, so an old one serves while it needs fewer than these.
_STALE = 40
_MOST_KRYLOV = 80
# Elements that are no longer troubled return to DG as the residual falls below each of these shares.
_RELEASES = (0.1, 1e-3)
# After this many iterations without a tenth less residual a solve is slow, and after that many it has stalled.
_SLOW = 10
_PATIENCE = 40


@dataclasses.dataclass(frozen=True)
class Settings:
    """Those that are fixed when a solve is compiled."""

    max_iterations: int
    progress: bool | None


class Outcome(NamedTuple):
    """The best state; its troubled elements; the residuals; and the σ of the longest step that keeps totals."""

    u: Any
    troubled: Any
    residuals: Any
    iterations: Any
    code: Any
    least_shift: Any


def newton(structure: Structure, settings: Settings, ask: Callable[[Request], Reply], given: Any) -> Outcome:
    """The steady state from (u0, sizes, tolerance)."""
    u0, sizes, tolerance = given
    with serial_algebra(), progress_bar(settings.progress, 1.0, "steady", counts=False) as bar:
        return _Iteration(structure, ask, sizes, u0).run(float(tolerance), settings.max_iterations, bar)


class _Iteration:
    """The state `u` and its `residual` are in units of each field's size."""

    def __init__(self, structure: Structure, ask: Callable[[Request], Reply], sizes: Sizes, u0: np.ndarray) -> None:
        self.structure = structure
        self.ask = ask
        self.sizes = sizes
        self.dtype = u0.dtype
        self.u = u0 / sizes.units.astype(float)
        self.troubled = np.zeros(structure.space.mesh.elements, u0.dtype)
        self.positive, self.troubled = self._look(self.u)
        self.residual = self._residual(self.u)
        self.rates = local_rates(self._product, self.u.shape, structure.pattern)
        self.inverse: Product | None = None
        self.change = np.zeros_like(self.u)
        self.first_residual = self.residual
        self.first_size = float(np.abs(self.u).max())

    def run(self, tolerance: float, most: int, bar: Any) -> Outcome:
        """Iterate until the residual has fallen by the tolerance or to rounding error, or stalls."""
        falls = [1.0]
        best = (self.u, self.troubled, 1.0)
        step = max(_FIRST_CHANGE / max(np.abs(self.residual / self.rates).max(), 1e-300), 10 * _LEAST_STEP)
        releases = list(_RELEASES)
        is_valid = np.isfinite(self.residual).all() and np.all(self.positive >= 0)
        while is_valid and falls[-1] > (goal := self._goal(tolerance)):
            if len(falls) > most or step < _LEAST_STEP or _is_stuck(falls, _PATIENCE):
                break
            step = self._advance(min(step, _MOST_CLOSED_STEP if self.structure.is_closed else _MOST_STEP), goal)
            due = [share for share in releases if self._fall(self.residual) < share]
            releases = releases[len(due) :]
            self._switch(bool(due), _is_stuck(falls, _SLOW))
            falls.append(self._fall(self.residual))
            if falls[-1] <= max(best[2], self._goal(tolerance)):
                best = (self.u, self.troubled, falls[-1])
            bar.set_postfix_str(f"iteration {len(falls) - 1}, residual {falls[-1]:.1e}", refresh=False)
            bar.update(np.clip(np.log(best[2] + 1e-300) / np.log(goal), 0, 1) - bar.n)
        code = Code.BAD_INITIAL_DATA if not is_valid else Code.OK if falls[-1] <= goal else Code.STALLED
        residuals = np.pad(falls, (0, most + 1 - len(falls)), constant_values=np.nan)
        shift = self._shift(_MOST_CLOSED_STEP).min()
        return Outcome(best[0] * self.sizes.units, best[1], residuals, len(falls) - 1, int(code), shift)

    def _advance(self, step: float, goal: float) -> float:
        """Take as much of one implicit step as is safe. Returns the length of the next."""
        norm = self._norm(self.residual)
        shift = self._shift(step)
        change = self._newton_change(shift, goal / self._fall(self.residual))
        share = 1.0
        while change is not None and share > 0.01:
            u = self.u + share * change
            positive, _ = self._look(u)
            ratio = np.where(self.positive > 0, positive / self.positive, 1.0)
            excess = max(
                (1 - ratio.min(initial=1)) / (1 - 1 / _MOST_FACTOR), (ratio.max(initial=1) - 1) / (_MOST_FACTOR**2 - 1)
            )
            if not excess <= 1:
                share *= np.clip(np.nan_to_num(0.9 / excess), 0.2, 0.7)
                continue
            residual = self._residual(u)
            # That of the step's own equation, which falls along the change even where the steady one must rise.
            unsteady = self._norm(residual - shift * share * change) / norm
            if unsteady < _MOST_RISE or self._fall(residual) <= goal:
                self.u = u
                self.positive = positive
                self.residual = residual
                self.change = change
                if unsteady > 1:
                    return step * 0.5
                if share < 1:
                    return step * (1.0 if share > 0.3 else 0.5)
                return step * _GROWTH * (4 if unsteady < 0.03 else 1.5 if unsteady < 0.2 else 1)
            share *= 0.5
        return step / 10

    def _newton_change(self, shift: np.ndarray, needed: float) -> np.ndarray | None:
        """(σ − A)⁻¹ times the residual, as exactly as is of use; or None if that cannot be had."""
        tolerance = 1e-6 if self.structure.is_closed else max(1e-2, 0.1 * needed)
        for is_fresh in (False, True)[self.inverse is None :]:
            if is_fresh:
                bases = self.structure.bases(self.sizes, self.troubled)
                jacobian = Jacobian(
                    self._product,
                    self.u.shape[1],
                    self.structure.pattern,
                    bases,
                    slow_rates(self.rates, self.sizes.crossing),
                )
                self.inverse = jacobian.inverse(shift)
            assert self.inverse is not None
            change, miss, count = gmres(
                self._product, self.inverse, shift, self.rates, self.residual, tolerance, _MOST_KRYLOV
            )
            if count > _STALE:
                self.inverse = None
            if miss < (0.5 if is_fresh else 0.1):
                return change
        return None

    def _switch(self, may_release: bool, is_slow: bool) -> None:
        """Take finite volumes wherever the indicator asks. Going back only rarely keeps the choice from flickering."""
        _, wanted = self._look(self.u)
        wanted = wanted.copy() if may_release else np.maximum(wanted, self.troubled)
        if is_slow and self.structure.space.holds_means:
            # Most likely this element's polynomial has no steady state.
            wanted.flat[np.argmax(np.abs(self.change).max((1, 2)) * (1 - wanted.ravel()))] = 1
        if (wanted != self.troubled).any():
            before = self.troubled
            self.troubled = wanted
            if np.isfinite(residual := self._residual(self.u)).all():
                self.residual = residual
            else:
                self.troubled = before
        if self.inverse is None:
            self.rates = local_rates(self._product, self.u.shape, self.structure.pattern)

    def _goal(self, tolerance: float) -> float:
        """The fall that ends the iteration, which is no more than rounding allows."""
        rounding = 8 * float(np.finfo(self.dtype).eps) / max(self._norm(self.first_residual), 1e-300)
        # A state that grows without bound must not pass for one that has converged to its own rounding error.
        return max(tolerance, rounding * max(self.first_size, 1e-100), min(rounding * np.abs(self.u).max(), 1e-4))

    def _fall(self, residual: np.ndarray) -> float:
        """A residual over the first, with both measured by the present rates."""
        return self._norm(residual) / self._norm(self.first_residual)

    def _shift(self, step: float) -> np.ndarray:
        """σ, the inverse of each element's step. One step for all keeps the totals of a closed domain."""
        rates = slow_rates(self.rates, self.sizes.crossing)
        return (np.full_like(rates, np.median(rates)) if self.structure.is_closed else rates) / step

    def _norm(self, residual: np.ndarray) -> float:
        return float(np.sqrt(np.mean((residual / self.rates) ** 2)))

    def _reply(self, is_look: bool, u: np.ndarray, direction: np.ndarray) -> Reply:
        u, direction = ((x * self.sizes.units).astype(self.dtype) for x in (u, direction))
        return self.ask(Request(np.array(is_look), u, direction, self.troubled))

    def _look(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reply = self._reply(True, u, u)
        return np.asarray(reply.positive), np.asarray(reply.troubled)

    def _residual(self, u: np.ndarray) -> np.ndarray:
        return np.asarray(self._reply(False, u, u).residual, float) / self.sizes.units

    def _product(self, direction: np.ndarray) -> np.ndarray:
        return np.asarray(self._reply(False, self.u, direction).derivative, float) / self.sizes.units


def _is_stuck(falls: list[float], iterations: int) -> bool:
    return len(falls) > iterations and min(falls[-iterations:]) > 0.9 * min(falls[:-iterations])
