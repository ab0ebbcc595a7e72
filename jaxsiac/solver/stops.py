"""Times that the steps land on without saving: those that a user names, and those of every series."""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..equations.boundaries import AbstractBoundary, Side, Where, named_sides
from ..equations.series import TimeSeries, series_in
from ..equations.shallow_water import land_terms
from ..scheme import Scheme
from ..support.annotations import Flag, Numeric, Scalar
from ..support.arguments import is_traced
from ..support.functions import reads_first

# A series under `Where` is tried at this many of the times that it does not cover.
_TRIALS = 16


class Stops(NamedTuple):
    """Increasing times, of which the last is never reached; and what the dtype rounds away from each."""

    times: Float[Array, " stops"]
    lags: Float[Array, " stops"]

    def after(self, t: Scalar) -> tuple[Scalar, Scalar]:
        """The first stop that is later than t, and its lag."""
        index = jnp.searchsorted(lax.stop_gradient(self.times), lax.stop_gradient(t), "right", method="scan_unrolled")
        return self.times[index], self.lags[index]


def stops_of(scheme: Scheme, given: Numeric | None, dtype: DTypeLike) -> Stops | None:
    """The given stops and the times of the scheme's series, or None if there are none."""
    tables = [np.array(series.times) for series in series_in(scheme)]
    if given is None and not tables:
        return None
    xp: ModuleType = jnp if is_traced(given) else np
    own = xp.atleast_1d(xp.asarray([] if given is None else given, float))
    if own.ndim != 1 or (xp is np and not np.isfinite(own).all()):
        raise ValueError("stops must be a list of finite times, as in stops=[10.0, 12.5].")
    exact = xp.sort(xp.concatenate([own, *tables, np.array([np.finfo(dtype).max / 4], float)]))
    rounded = exact.astype(dtype)
    lags = (exact - rounded.astype(exact.dtype)).astype(dtype)
    return Stops(rounded, lags if xp is np else lax.stop_gradient(lags))


def series_cover(scheme: Scheme, t0: Scalar, end: Scalar) -> Flag | bool:
    """Whether every series that is always in force covers the run."""
    covered: Any = True
    for _, series, tests in _placed_series(scheme):
        if all(not _reads_time(scheme, *test) for test in tests):
            covered &= series.covers(t0) & series.covers(end)
    return covered


def check_series_cover(scheme: Scheme, t0: float, end: float) -> None:
    """Raise, naming its place, if a series is in force at a time of the run that it does not cover."""
    for place, series, tests in _placed_series(scheme):
        gaps = [(t0, min(series.times[0], end)), (end, max(series.times[-1], t0))]
        trials = [t for gap in gaps if not series.covers(gap[0]) for t in np.linspace(*gap, _TRIALS, endpoint=False)]
        if any(_is_in_force(scheme, tests, t) for t in trials):
            raise ValueError(
                f"The series of {place} reaches from t = {series.times[0]:.10g} to {series.times[-1]:.10g}, which does "
                f"not cover the run, {t0:.10g} to {end:.10g}. Extend the series, or shorten the run."
            )


# A `Where`, whether its test must hold, and the number of its side.
_Test = tuple[Where, bool, int]


def _placed_series(scheme: Scheme) -> list[tuple[str, TimeSeries, list[_Test]]]:
    """Each series that is called with the run's own time: its place in words, and the tests that put it in force."""

    def within(condition: AbstractBoundary, number: int) -> list[tuple[TimeSeries, list[_Test]]]:
        if not isinstance(condition, Where):
            return [(value, []) for value in vars(condition).values() if isinstance(value, TimeSeries)]
        parts = ((condition.first, True), (condition.second, False))
        return [(x, [(condition, holds, number), *tests]) for part, holds in parts for x, tests in within(part, number)]

    terms = land_terms(scheme.equation).items()
    found: list[Any] = [(f"the {name}", value, []) for name, value in terms if isinstance(value, TimeSeries)]
    for number, (name, condition) in enumerate(named_sides(scheme.boundary).items()):
        found += [(f"the {name} boundary", *entry) for entry in within(condition, number)]
    return found


def _side(scheme: Scheme, number: int, t: Any) -> Side:
    axis, end = divmod(number, 2)
    x: Any = scheme.space.side_points(scheme.space.flux_rule()[0], axis, end)  # type: ignore[attr-defined]
    return Side(axis, 2 * end - 1, jnp.asarray(t, float), x, jnp.zeros((1, *x[0].shape)))


def _reads_time(scheme: Scheme, where: Where, _: bool, number: int) -> bool:
    return reads_first(lambda t: where.holds(_side(scheme, number, t)), jnp.zeros(()))


def _is_in_force(scheme: Scheme, tests: list[_Test], t: float) -> bool:
    chosen: Any = True
    for where, holds, number in tests:
        chosen &= where.holds(_side(scheme, number, t)) == holds
    return not is_traced(chosen) and bool(np.any(chosen))
