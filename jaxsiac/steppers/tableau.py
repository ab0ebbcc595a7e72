"""Explicit Runge–Kutta methods."""

import dataclasses
import functools

import numpy as np

from ..support.annotations import Numeric
from ..support.trees import assign, static


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class AbstractStepper:
    """y_i = u + Δt Σ a_ij f_j and u′ = u + γΔt Σ b_j f_j, where γ = 1 without relaxation."""

    a: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]
    relaxation: bool

    def _set(self, a: Numeric, b: Numeric, relaxation: bool) -> None:
        try:
            a = np.asarray(a, float)
            b = np.asarray(b, float)
        except ValueError:
            raise ValueError("The tableau's a must be a full square matrix of numbers, zeros included.") from None
        if b.ndim != 1 or a.shape != (len(b), len(b)) or not np.isfinite(a).all():
            raise ValueError(
                f"A tableau needs a finite a of shape (s, s) and b of shape (s,); got {a.shape}, {b.shape}."
            )
        if np.triu(a).any():
            raise ValueError("The tableau is implicit: a must be zero on and above its diagonal.")
        if not abs(b.sum() - 1) < 1e-10:
            raise ValueError(f"The tableau's weights b must sum to 1; they sum to {b.sum():.12g}.")
        if not isinstance(relaxation, bool | np.bool_):
            raise ValueError(f"relaxation must be True or False; got {relaxation!r}.")
        if relaxation and abs(b @ a.sum(1) - 0.5) > 1e-10:
            raise ValueError(
                f"relaxation needs a method of order 2 or more, and this {type(self).__name__} has order 1 "
                "(forward Euler gives γ = 0). Use SSPRK22, SSPRK33 or RK4, or relaxation=False."
            )
        assign(self, a=tuple(map(tuple, a.tolist())), b=tuple(b.tolist()), relaxation=bool(relaxation))

    def __repr__(self) -> str:
        tableau = f"a={self.a}, b={self.b}, " if isinstance(self, ButcherTableau) else ""
        return f"{type(self).__name__}({tableau}relaxation={self.relaxation})"


@static
class ButcherTableau(AbstractStepper):
    """Any explicit Runge–Kutta method, given by its Butcher tableau.

    Use it for a time integrator (`stepper`) that is not built in. The stages are y_i = u + Δt Σ a_ij f_j, and the new
    state is u + γΔt Σ b_j f_j, where γ = 1 without relaxation.

    Args:
        a: a strictly lower-triangular matrix, of shape (stages, stages).
        b: the weights, of shape (stages,), which sum to 1.
        relaxation: whether to use relaxation, which scales each step by a factor γ so that the entropy changes by what
            the stages estimate.

    Raises:
        ValueError: if the method is implicit or malformed, or is of order 1 and relaxed.
    """

    def __init__(self, a: Numeric, b: Numeric, relaxation: bool = False) -> None:
        self._set(a, b, relaxation)


@static
class ForwardEuler(AbstractStepper):
    """The first-order explicit Euler method.

    Use this time integrator (`stepper`) only for tests and comparisons. For real runs, use `SSPRK33`.

    Args:
        relaxation: must be False, since relaxation would give γ = 0.

    Raises:
        ValueError: if `relaxation` is True.
    """

    def __init__(self, relaxation: bool = False) -> None:
        self._set([[0]], [1], relaxation)


@static
class SSPRK22(AbstractStepper):
    """The two-stage, second-order strong-stability-preserving Runge–Kutta method (Heun's method).

    Use this time integrator (`stepper`) to match a second-order code. Otherwise prefer `SSPRK33`.

    Args:
        relaxation: whether to use relaxation, which scales each step by a factor γ so that the entropy changes by what
            the stages estimate.
    """

    def __init__(self, relaxation: bool = False) -> None:
        self._set([[0, 0], [1, 0]], [1 / 2, 1 / 2], relaxation)


@static
class SSPRK33(AbstractStepper):
    """The three-stage, third-order strong-stability-preserving Runge–Kutta method of Shu and Osher (1988).

    This time integrator (`stepper`) suits most runs. It is the default on `DGSEM` and `ModalDG`, and for shallow water.

    Args:
        relaxation: whether to use relaxation, which scales each step by a factor γ so that the entropy changes by what
            the stages estimate.
    """

    def __init__(self, relaxation: bool = False) -> None:
        self._set([[0, 0, 0], [1, 0, 0], [1 / 4, 1 / 4, 0]], [1 / 6, 1 / 6, 2 / 3], relaxation)


@static
class SSPRK43(AbstractStepper):
    """The four-stage, third-order strong-stability-preserving Runge–Kutta method (Kraaijevanger, BIT 31 (1991) 482).

    Use this time integrator (`stepper`) for shocks. Its steps may be twice as long as those of `SSPRK33`, so it is the
    default on `SubcellDG`, except for shallow water.

    Args:
        relaxation: whether to use relaxation, which scales each step by a factor γ so that the entropy changes by what
            the stages estimate.
    """

    def __init__(self, relaxation: bool = False) -> None:
        a = np.array([[0, 0, 0, 0], [3, 0, 0, 0], [3, 3, 0, 0], [1, 1, 1, 0]]) / 6
        self._set(a, [1 / 6, 1 / 6, 1 / 6, 1 / 2], relaxation)


@static
class RK4(AbstractStepper):
    """The classical fourth-order Runge–Kutta method.

    Use this time integrator (`stepper`) for smooth flow, where the error in time matters. It does not preserve
    positivity, so at shocks use `SSPRK33` or `SSPRK43`.

    Args:
        relaxation: whether to use relaxation, which scales each step by a factor γ so that the entropy changes by what
            the stages estimate.
    """

    def __init__(self, relaxation: bool = False) -> None:
        self._set(np.diag([1 / 2, 1 / 2, 1], -1), [1 / 6, 1 / 3, 1 / 3, 1 / 6], relaxation)


@functools.cache
def stability_limits(stepper: AbstractStepper) -> tuple[float, float]:
    """How far |R(z)| ≤ 1 holds: in every direction of the left half plane, and along the real axis."""
    directions = np.exp(1j * np.linspace(np.pi / 2, np.pi, 31))
    return stable_step(stepper, directions), stable_step(stepper, directions[-1:])


@functools.cache
def ssp_coefficient(stepper: AbstractStepper) -> float:
    """The largest r, in steps of 0.05, for which the method is a convex sum of Euler steps of length Δt/r; or 0."""
    count = len(stepper.b)
    tableau = np.c_[np.vstack([stepper.a, stepper.b]), np.zeros(count + 1)]

    def is_convex(r: float) -> bool:
        weights = r * np.linalg.solve(np.eye(count + 1) + r * tableau, tableau)
        return bool(weights.min() > -1e-12 and weights.sum(1).max() < 1 + 1e-12)

    return max(filter(is_convex, (np.arange(20 * count + 1) / 20).tolist()))


def stable_step(stepper: AbstractStepper, eigenvalues: np.ndarray) -> float:
    """The Δt up to which |R(λΔt)| ≤ 1 for these eigenvalues, of which the largest is of order 1.

    Methods of order 1 and 2 amplify every undamped wave, so a growth of 0.1 % a step is let pass.
    """
    a = np.array(stepper.a)
    b = np.array(stepper.b)
    series = [1.0] + [b @ np.linalg.matrix_power(a, k).sum(1) for k in range(len(b))]
    steps = np.geomspace(1e-3, 2 * len(b) ** 2 + 1, 4000)
    growth = np.abs(np.polynomial.polynomial.polyval(steps * eigenvalues[:, None], series)).max(0)
    return float(steps[np.argmax(growth > 1.001)])
