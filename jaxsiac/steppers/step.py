"""One Runge–Kutta step, whose length may depend on its first stage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..core.arrays import dot, like
from ..core.sharding import varying_like
from ..core.types import Flag, Inner, Scalar
from ..equations.base import admissible, has_square_entropy
from ..spaces.operator import AbstractOperator
from .relaxation import convex_factor, square_factor


class Attempt(NamedTuple):
    """A step that the caller may still reject."""

    u: Inner
    dt: Scalar
    gamma: Scalar
    # The largest rate among the stages.
    rate: Scalar
    positive: Flag
    # Whether the step was finite before relaxation.
    finite: Flag
    record: Any


def attempt(
    operator: AbstractOperator, t: Scalar, u: Inner, choose_dt: Callable[[Scalar], Scalar], record: bool = False
) -> Attempt:
    """Step from (t, u) by `choose_dt(rate at u)`. The stages are a loop, so the slope compiles once."""
    equation, stepper = operator.parts.equation, operator.parts.stepper
    a, b = np.array(stepper.a), np.array(stepper.b)
    # Row i combines the slopes so far into the next stage, and the last row into the step.
    rows = np.vstack([a[1:], b])

    def guard(y: Inner) -> tuple[Inner, Flag, Flag]:
        y, acted = operator.limit(y)
        return y, acted, admissible(equation, y)

    def stage(carry: tuple[Any, ...], given: tuple[Array, ...]) -> tuple[tuple[Any, ...], Any]:
        y, sums, dt, estimate, top, limited, positive = carry
        first, c, weight, column = given
        du, rate, seen = operator.slope(t + c * dt, y, record)
        dt = jnp.where(first, choose_dt(rate), dt)
        if stepper.relaxation:
            moved = equation.entropy_variables(y) - equation.entropy_variables(u)
            if has_square_entropy(equation):
                moved = sums[0]
            estimate += weight * dt * operator.integral(dot(moved, du))
        # sums[k] gathers y − u for the stage k places ahead.
        sums = [(sums[k + 1] if k + 1 < len(sums) else 0.0) + (dt * column[k]) * du for k in range(len(sums))]
        y, acted, fine = guard(u + sums[0])
        return (y, sums, dt, estimate, jnp.maximum(top, rate), limited | acted, positive & fine), seen

    count, zero = len(b), jnp.zeros((), u.dtype)
    columns = np.array([np.r_[rows[i:, i], np.zeros(i)] for i in range(count)])
    given = (np.arange(count) == 0, *(like(x, u) for x in (a.sum(1), b, columns)))
    start = (u, [jnp.zeros_like(u)] * count, zero, zero, zero, jnp.array(False), jnp.array(True))
    start = varying_like(start, (t, u))
    (end, sums, dt, estimate, rate, limited, positive), records = lax.scan(
        jax.checkpoint(stage, prevent_cse=False) if operator.recomputes else stage, start, given
    )

    gamma, finite = zero + 1, jnp.isfinite(operator.integral(end))
    if stepper.relaxation:
        if has_square_entropy(equation):
            gamma = square_factor(operator, u, sums[0], estimate)
            end = u + gamma * sums[0]
        else:
            gamma = convex_factor(operator, u, end - u, estimate, limited)
            end, _, fine = guard(u + gamma * (end - u))
            positive &= fine
    return Attempt(end, dt, gamma, rate, positive, finite, jax.tree.map(lambda x: x[0], records))
