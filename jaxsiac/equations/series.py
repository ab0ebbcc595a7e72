"""Values that a table gives in time."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..support.annotations import Scalar, ScalarLike
from ..support.arguments import is_traced, parameter, suggest
from ..support.arrays import divide, like
from ..support.ranges import POSITIVE, Range

Interpolation = Literal["linear", "previous", "next"]
# A run may overshoot a series by this share of the series' length, which rounding explains.
_SLACK = 1e-6


class TimeSeries(eqx.Module):
    """A value that follows a table in time: a hydrograph, a tide, or the rain of a storm.

    Give it to a boundary condition, or as the rain of `ShallowWater`; `read_series` reads one from a file. The steps
    then land on each of its times, so that no pulse is stepped over, and a run that it does not cover is refused.

    Args:
        times: two or more times, in increasing order.
        values: one value or one row for each time. They are parameters.
        interpolation: "linear" joins the values. With "previous" each holds until the next time, as in a design
            storm. With "next" each holds since the time before, as a rain gauge reports it.
        start: the date at t = 0 in ISO 8601, if the times come from dates. The series of one scheme must agree in it.
        factor: multiplies the values, or None. It is a parameter, for a rating or a rain gauge that is in doubt.

    Raises:
        ValueError: if the times do not increase, the lengths differ, or a number is not finite.
    """

    times: tuple[float, ...] = eqx.field(static=True, repr=False)
    values: Float[Array, "times *rows"]
    interpolation: Interpolation = eqx.field(static=True)
    start: str | None = eqx.field(static=True)
    factor: Scalar | None = None

    def __init__(
        self,
        times: ArrayLike | Sequence[float],
        values: ArrayLike | Sequence[Any],
        interpolation: Interpolation = "linear",
        start: str | None = None,
        factor: ScalarLike | None = None,
    ) -> None:
        if interpolation not in (known := get_args(Interpolation)):
            raise ValueError(f"There is no interpolation {interpolation!r}. {suggest(str(interpolation), known)}")
        self.times = _increasing(times)
        table: Any = jnp.asarray(values, float) if is_traced(values) else np.asarray(values, float)
        if table.ndim not in (1, 2) or len(table) != len(self.times):
            raise ValueError(
                f"A series has {len(self.times)} times, but values of shape {table.shape}. Give one for each time."
            )
        if not is_traced(table) and not np.isfinite(table).all():
            row = int(np.argwhere(~np.isfinite(table))[0, 0])
            raise ValueError(f"A series has no finite value at t = {self.times[row]:.10g}. Fill the gap, or remove it.")
        self.values = table
        self.interpolation = interpolation
        self.start = start
        self.factor = None if factor is None else parameter("factor", factor, above=0)

    def __call__(self, t: ArrayLike) -> Float[Array, "*rows"]:
        """The value at a time. Outside the series it is NaN.

        Args:
            t: a time, or an array of them.

        Returns:
            An array shaped like `t`. A series with rows puts those first.
        """
        return jnp.where(self.covers(t), self.held(t), jnp.nan)

    def held(self, t: ArrayLike) -> Float[Array, "*rows"]:
        """The value at a time, or at the nearer end of the series."""
        values = jnp.asarray(self.values)
        values = values if self.factor is None else values * like(self.factor, values)
        t = jnp.asarray(t, jnp.result_type(t, values))
        times = jnp.asarray(np.array(self.times), t.dtype)
        side = "left" if self.interpolation == "next" else "right"
        row = jnp.clip(jnp.searchsorted(times, t, side, method="scan_unrolled") - 1, 0, len(times) - 2)
        share = jnp.clip(divide(t - times[row], times[row + 1] - times[row]), 0, 1)
        if self.interpolation != "linear":
            share = jnp.floor(share) if self.interpolation == "previous" else jnp.ceil(share)
        before = values.T[..., row]
        after = values.T[..., row + 1]
        return before + jnp.broadcast_to(share, before.shape) * (after - before)

    def covers(self, t: ArrayLike) -> Any:
        """Whether a time lies within the series."""
        xp: ModuleType = jnp if isinstance(t, jax.Array) else np
        slack = _SLACK * (self.times[-1] - self.times[0])
        return (xp.asarray(t) >= self.times[0] - slack) & (xp.asarray(t) <= self.times[-1] + slack)

    def parameter_ranges(self) -> dict[str, Range]:
        """The factor is positive."""
        return {"factor": POSITIVE}


def series_in(tree: PyTree) -> list[TimeSeries]:
    """Every series that a part holds."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, TimeSeries))
    return [leaf for leaf in leaves if isinstance(leaf, TimeSeries)]


def start_date(tree: PyTree) -> str | None:
    """The date at t = 0 of the series that a part holds, if any has one."""
    return next((series.start for series in series_in(tree) if series.start), None)


def _increasing(times: Any) -> tuple[float, ...]:
    if is_traced(times):
        raise ValueError("The times of a series must be known numbers. Only its values are parameters.")
    if np.asarray(times).dtype.kind in "MmUO":
        raise ValueError("The times of a series must be numbers. Give seconds since the start, or use read_series.")
    array = np.asarray(times, float)
    if array.ndim != 1 or len(array) < 2 or not np.isfinite(array).all():
        raise ValueError("A series needs a list of two or more finite times. For a constant, give the number itself.")
    if (wrong := np.flatnonzero(np.diff(array) <= 0)).size:
        row = wrong[0] + 1
        raise ValueError(
            f"The times of a series must increase, but times[{row}] = {array[row]:.10g} follows {array[row - 1]:.10g}. "
            'Sort them. For jumps, use interpolation="previous".'
        )
    return tuple(array.tolist())
