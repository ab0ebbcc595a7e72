"""One Runge–Kutta step, whose length may depend on its first stage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..equations.base import has_square_entropy
from ..spaces.common.operator import AbstractOperator, Diagnostics, RightHandSide
from ..support.annotations import Flag, Inner, Matrix, Scalar, Vector
from ..support.arrays import dot, like
from ..support.sharding import varying_like
from .relaxation import convex_factor, square_factor


class Attempt(NamedTuple):
    """A step that the caller may still reject."""

    u: Inner
    dt: Scalar
    gamma: Scalar
    # The largest rate among the stages.
    rate: Scalar
    # Whether diffusion sets the step.
    diffusive: Flag
    positive: Flag
    # Whether the step was finite before relaxation.
    finite: Flag
    record: Diagnostics | None
    # If they are asked for, the volumes of water that entered during the step, by name.
    volumes: dict[str, Scalar] | None


def attempt(
    operator: AbstractOperator,
    t: Scalar,
    u: Inner,
    choose_dt: Callable[[Scalar], Scalar],
    record: bool = False,
    volumes: bool = False,
    margin: Scalar | None = None,
) -> Attempt:
    """Step from (t, u) by `choose_dt(rate at u)`. The stages are a loop, so the right-hand side compiles once.

    Stages at the step's two ends lie a `margin` of time within it, so that a jump of a forcing there stays outside.
    """
    equation = operator.parts.equation
    stepper = operator.parts.stepper
    a = np.array(stepper.a)
    b = np.array(stepper.b)
    # Row i combines the right-hand sides so far into the next stage, and the last row into the step.
    rows = np.vstack([a[1:], b])

    @operator.fused
    def evaluate(time: Scalar, change: Inner) -> tuple[RightHandSide, Scalar, Flag, Flag]:
        """At the stage u + change: du/dt, its term of the relaxation's estimate, and what the limiter did."""
        with jax.named_scope("limiter"):
            y, acted, fine = operator.limit(operator.advanced(u, change)[0])
        rhs = operator.rhs(time, y, record, split=True)
        production = zero
        if stepper.relaxation:
            moved = equation.entropy_variables(y) - equation.entropy_variables(u)
            production = operator.integral(dot(change if has_square_entropy(equation) else moved, rhs.du))
        du = rhs.du if rhs.deferred is None else jnp.concatenate([rhs.du, rhs.deferred])
        return (
            rhs._replace(du=du, deferred=None, inflows=rhs.inflows if volumes else None),
            production,
            jnp.any(acted),
            jnp.all(fine),
        )

    def stage(carry: tuple[Any, ...], given: tuple[Array, ...]) -> tuple[tuple[Any, ...], Any]:
        # sums[0] is y − u for this stage, and the others gather that of later ones. XLA updates them in place.
        sums, dt, estimate = carry
        is_first, c, weight, kept, column = given
        time = t + c * dt
        if margin is not None:
            time = time + jnp.where(c == 0, margin, jnp.where(c > 0.999, -margin, 0.0))
        (du, rate, seen, diffusion, _, inflows), production, acted, fine = evaluate(time, sums[0])
        dt = jnp.where(is_first, choose_dt(rate), dt)
        earlier = recurrence.carried(sums, kept)
        sums = [x + (dt * column[k]) * du for k, x in enumerate(earlier)]
        inflows = jax.tree.map(lambda x: weight * dt * x, inflows)
        found = (rate, diffusion > 0.5 * rate, acted, fine, seen, inflows)
        return (sums, dt, estimate + weight * dt * production), found

    count = len(b)
    zero = jnp.zeros((), u.dtype)
    recurrence = _recurrence(rows)
    kept, columns, _ = recurrence
    given = (np.arange(count) == 0, *(like(x, u) for x in (a.sum(1), b, kept, columns)))
    nothing = jnp.zeros_like(u, shape=(len(u) + len(operator.deferred), *u.shape[1:]))
    start = varying_like(([nothing] * columns.shape[1], zero, zero), (t, u))
    # Within one kernel, a stage's values stay in the cache, where reading them is cheaper than computing them again.
    body: Callable[..., Any] = jax.checkpoint(stage, prevent_cse=False) if operator.is_fused else stage
    (sums, dt, estimate), (rates, diffusive, acted, fine, records, inflows) = lax.scan(body, start, given)
    increment = sums[recurrence.last]
    end, taken = operator.advanced(u, increment)
    end, acted_last, fine_last = operator.limit(end)
    acted = jnp.any(acted) | jnp.any(acted_last)
    fine = jnp.all(fine) & jnp.all(fine_last)

    gamma = zero + 1
    positive = jnp.all(fine)
    finite = jnp.isfinite(operator.integral(end))
    if stepper.relaxation:
        if has_square_entropy(equation):
            gamma = square_factor(operator, u, increment, estimate)
            end = u + gamma * increment
        else:
            gamma = convex_factor(operator, u, end - u, estimate, jnp.any(acted))
            end = operator.limit(u + gamma * (end - u)).u
    first = jax.tree.map(lambda x: x[0], records)
    gained = None
    if volumes:
        gained = {name: gamma * (jnp.sum(inflows.get(name, zero)) - taken.get(name, zero)) for name in inflows | taken}
    positive &= operator.admissible(end)
    return Attempt(end, dt, gamma, jnp.max(rates), diffusive[0], positive, finite, first, gained)


class _Recurrence(NamedTuple):
    """How a tableau's sums of right-hand sides pass from stage to stage, in as few arrays as its zeros allow."""

    # For each stage, the share of a single sum that it keeps, and the weight of its right-hand side in each sum.
    kept: Vector
    columns: Matrix
    # Which sum ends as the step's increment.
    last: int

    def carried(self, sums: list[Inner], kept: Scalar) -> list[Any]:
        """What each sum starts from at a stage."""
        if len(sums) == 1:
            return [kept * sums[0]]
        return [0.0, sums[1]] if self.last else [*sums[1:], 0.0]


def _recurrence(rows: Matrix) -> _Recurrence:
    """One sum serves if each row is a multiple of the one before but for its last entry, as in the SSP methods.

    Two serve if each stage reads only the one before it, as in RK4. Otherwise each later stage has its own.
    """
    diagonal = np.diag(rows)
    if diagonal.all():
        kept = np.r_[0.0, np.diag(rows, -1) / diagonal[:-1]]
        if np.allclose(np.tril(rows, -1)[1:], kept[1:, None] * rows[:-1], rtol=4e-16, atol=0):
            return _Recurrence(kept, diagonal[:, None], 0)
    nothing = np.zeros(len(rows))
    if len(rows) > 1 and not np.tril(rows[:-1], -1).any():
        return _Recurrence(nothing, np.c_[diagonal, rows[-1]], 1)
    return _Recurrence(nothing, np.array([np.r_[rows[i:, i], np.zeros(i)] for i in range(len(rows))]), 0)
