"""A reference made ready for comparison, and the default loss."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..analysis.references.gridded import AnyReference, sample
from ..mesh.basis import gauss
from ..scheme import Scheme, fluid_of
from ..solver.solution import Solution
from ..spaces.common.base import AbstractSpace, error_points
from ..spaces.common.points import as_lines, on_each_axis
from ..support.annotations import Scalar
from ..support.arguments import is_traced, number, suggest, whole_number
from ..support.arrays import largest, like
from ..support.numbers import find_time
from ..support.primitives import larger
from ..support.trees import assign, static


def field_index(fields: tuple[str, ...], field: str | int) -> int:
    """The place of a field given by name or number."""
    if not isinstance(field, str):
        return whole_number("field", field, least=0, most=len(fields) - 1)
    matches = [field] if field in fields else [name for name in fields if name.lower() == field.lower()]
    if len(matches) != 1:
        raise ValueError(f"There is no field {field!r}. {suggest(field, fields)}")
    return fields.index(matches[0])


class Target(eqx.Module):
    """A reference solution sampled on a scheme's mesh, with differentiable measures of a solution's error.

    Use it to score runs, or to write a loss of your own for `tune`. It holds the reference at the Gauss points of each
    element: 64 in 1D, and otherwise 2·degree + 4 along each axis. On `SubcellDG` it holds the cell averages instead.

    Args:
        scheme: the scheme whose solutions are measured.
        reference: a `Reference`, a `Solution`, or a function `f(t, *x)`.
        ts: the times to compare; by default those of the reference.
        field: the conserved field that the measures concern.

    Raises:
        ValueError: if the reference lacks a time or a field, or does not cover the mesh.
    """

    ts: Float[Array, " times"]
    values: Float[Array, "times fields ..."]
    """The sampled reference, of shape (times, fields, *elements, *points)."""
    space: AbstractSpace
    field: int = eqx.field(static=True)
    fluid: Float[Array, "..."] | None = None
    """Around the scheme's obstacle, the share of each subcell that counts in an integral."""

    def __init__(
        self, scheme: Scheme, reference: AnyReference, ts: ArrayLike | list[float] | None = None, field: str | int = 0
    ) -> None:
        self.space = scheme.space.kept()
        self.field = field_index(scheme.fields, field)
        if ts is None and not hasattr(reference, "ts") and callable(reference):
            raise ValueError("A reference that is a function f(t, *x) has no times of its own. Give ts.")
        times: Any = np.atleast_1d(np.asarray(getattr(reference, "ts", 0.0) if ts is None else ts, float))
        values: Any = np.stack([_on_space(self.space, reference, float(t)) for t in times])
        if values.shape[1] != len(scheme.fields):
            raise ValueError(f"The reference has {values.shape[1]} field(s), but the scheme has {scheme.fields}.")
        if not np.isfinite(values).all():
            raise ValueError("The reference is not finite everywhere on the mesh. Correct it.")
        fluid: Any = fluid_of(scheme)
        if fluid is not None and isinstance(reference, Solution) and reference.fluid is not None:
            # A finer run's solid holds its initial data, which must not enter the means.
            shares = reference.fluid[None]
            weighted = dataclasses.replace(reference, us=reference.us * shares[None])
            whole = _on_space(
                self.space, dataclasses.replace(reference, us=0 * reference.us + shares[None]), float(times[0])
            )
            sums = np.stack([_on_space(self.space, weighted, float(t)) for t in times])
            values = np.where(whole > 1e-6, sums / np.maximum(whole, 1e-6), values)
            fluid = np.where(whole[0] > 1e-6, fluid, 0.0)
        self.ts = times
        self.values = values
        self.fluid = jax.tree.map(np.asarray, fluid)

    def sample(self, solution: Solution) -> Float[Array, "times fields ..."]:
        """Sample a solution at the same points as `values`, so that the two can be subtracted.

        Args:
            solution: one run, with the target's mesh, degree and times.

        Returns:
            An array shaped like `values`.

        Raises:
            ValueError: if the solution has another mesh, degree or times.
        """
        same_times = solution.ts.shape == self.ts.shape and (
            is_traced((solution.ts, self.ts)) or _same_times(solution.ts, self.ts)
        )
        if (solution.space.mesh.box, solution.space.degree) != (
            self.space.mesh.box,
            self.space.degree,
        ) or not same_times:
            raise ValueError("The solution must be one run with the target's mesh, degree and times. Use ts=target.ts.")
        space = solution.space
        us = solution.us.reshape(-1, *self.space.shape)
        if not self.space.holds_means:
            us = space.in_elements(us, _rule(self.space)[0])
        elif not space.holds_means:
            us = on_each_axis(space.means_matrix(), us, space.mesh.dim)
        return us.reshape(*solution.us.shape[:2], *us.shape[1:])

    def integrate(self, values: Array) -> Array:
        """Integrate sampled values over the fluid, as for an error norm of your own.

        Args:
            values: an array at the target's points, whose last axes are (*elements, *points).

        Returns:
            An array with the remaining, leading axes.
        """
        if self.fluid is not None:
            values = values * jnp.broadcast_to(like(self.fluid, values), values.shape)
        return self.space.quadrature_sum(values, None if self.space.holds_means else error_points(self.space))

    def error(self, solution: Solution) -> Scalar:
        """The L1 error ∫|u − reference|, averaged over the times.

        Args:
            solution: one run at the target's times.

        Returns:
            A scalar.
        """
        u, wanted = self._pair(solution)
        return jnp.mean(self.integrate(jnp.abs(u - wanted)))

    def overshoot(self, solution: Solution) -> Scalar:
        """The largest overshoot or undershoot at any time, as a fraction of the reference's range.

        Args:
            solution: one run at the target's times.

        Returns:
            A scalar, 0 or more.
        """
        u, wanted = (x.reshape(len(x), -1) for x in self._pair(solution))
        low = wanted.min(1, keepdims=True)
        high = wanted.max(1, keepdims=True)
        return larger(largest(larger(u - high, low - u) / _nonzero(high - low, jnp.abs(high))), 0.0)

    def wiggle(self, solution: Solution) -> Scalar:
        """The excess total variation TV(u)/TV(reference) − 1, averaged over the times. It measures oscillations.

        Args:
            solution: one run at the target's times.

        Returns:
            A scalar.
        """
        own, wanted = map(self._variation, self._pair(solution))
        return jnp.mean((own - wanted) / _nonzero(wanted, jnp.ones_like(wanted)))

    def _pair(self, solution: Solution) -> tuple[Array, Array]:
        u = self.sample(solution)[:, self.field]
        wanted = like(self.values[:, self.field], solution.us)
        return u if self.fluid is None else jnp.where(self.fluid[None] > 0, u, wanted), wanted

    def _variation(self, values: Array) -> Array:
        dim = self.space.mesh.dim
        lines = as_lines(values, dim)
        along = [jnp.abs(jnp.diff(lines, axis=1 + axis)).sum(1 + axis).reshape(len(values), -1) for axis in range(dim)]
        return jnp.stack([x.mean(1) for x in along]).sum(0)


@static
@dataclasses.dataclass(frozen=True)
class ErrorAndOvershoot:
    """The default loss of `tune`: the L1 error, with a penalty for overshoots and oscillations.

    Build one to change the balance between sharp and monotone shocks, and call it with a solution and a `Target`. The
    loss is error·(1 + weight·max(0, overshoot − allowance) + wiggle_weight·max(0, wiggle)), with the measures of
    `Target`.

    Args:
        weight: the weight of the overshoot. With 0, minimising the error alone brings the oscillations back.
        allowance: the overshoot that is not penalised.
        wiggle_weight: the weight of the excess total variation. It counts the oscillations that stay within the
            reference's range, as on the plateaus of a shock tube.

    Raises:
        ValueError: if an argument is negative.
    """

    weight: float = 20.0
    allowance: float = 0.005
    wiggle_weight: float = 0.0

    def __post_init__(self) -> None:
        assign(self, **{name: number(name, value, least=0) for name, value in vars(self).items()})

    def __call__(self, solution: Solution, target: Target) -> Scalar:
        penalty = self.weight * larger(target.overshoot(solution) - self.allowance, 0.0)
        if self.wiggle_weight:
            penalty += self.wiggle_weight * larger(target.wiggle(solution), 0.0)
        return target.error(solution) * (1 + penalty)


def _same_times(first: Array, second: Array) -> bool:
    """Whether they agree row by row, as far as the coarser of their dtypes can tell."""
    dtype = min(first.dtype, second.dtype, key=lambda kind: kind.itemsize)
    own, others = (np.asarray(ts, dtype).astype(float) for ts in (first, second))
    if np.array_equal(own, others):
        return True
    rows = [find_time(others, t) for t in own.tolist()]
    return all(row is not None and others[row] == others[i] for i, row in enumerate(rows))


def _rule(space: AbstractSpace) -> tuple[np.ndarray, np.ndarray]:
    return space.rule() if space.holds_means else gauss(error_points(space))


def _on_space(space: AbstractSpace, reference: AnyReference, t: float) -> np.ndarray:
    if not space.holds_means:
        return sample(reference, t, space.points(_rule(space)[0]))
    is_box = isinstance(reference, Solution) and reference.space.mesh.mapping is space.mesh.mapping is None
    if (
        isinstance(reference, Solution)
        and is_box
        and space.mesh.uniform
        and reference.space.mesh.bounds == space.mesh.bounds
    ):
        cells = [n * (space.degree + 1) for n in space.mesh.elements]
        return np.asarray(space.from_means(reference.space.means(reference.us[reference.row(t)], cells)))
    return np.asarray(space.project(lambda *x: sample(reference, t, x)))


def _nonzero(width: Array, size: Array) -> Array:
    """`width`; for a constant reference its size, or 1."""
    return jnp.where(width > 1e-6 * size, width, jnp.where(size > 0, size, 1.0))
