"""Measurements at gauges, and what was known of a parameter before them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ...support.annotations import Numeric, Vector
from ...support.arguments import number
from ...support.trees import assign


class Observations:
    """Measurements of one quantity at some gauges and times.

    Use it to give arrays to `calibrate`. For a file, use `read_observations`.

    Args:
        ts: the times, on the run's clock; or None for measurements of the steady state, in one row or in several.
        points: the gauges' positions: one in each row, or a dict by name. In 1D a list of numbers will do.
        values: `values[i, j]` was measured at `ts[i]` and `points[j]`. NaN is a gap.
        field: the quantity: a conserved field by name or number, or one such as "water_level" or "pressure".
        noise: the standard deviation of a measurement's error: one number, one for each gauge, or one for each value.
            By default it is the same for all, and is estimated from the residuals.

    Raises:
        ValueError: if the shapes do not fit, a time or a value is infinite, or the noise is not positive.
    """

    ts: Vector
    points: Float[np.ndarray, "gauges dim"]
    values: Float[np.ndarray, "times gauges"]
    field: str | int
    noise: Float[np.ndarray, "times gauges"] | None
    names: tuple[str, ...]
    """The names of the gauges, or their numbers from 0 if they have no names."""
    is_steady: bool
    """Whether the steady state was measured. Then `ts` is 0 in every row."""

    def __init__(
        self,
        ts: Numeric | None,
        points: Numeric | Mapping[str, Numeric],
        values: Numeric,
        field: str | int = 0,
        noise: Numeric | None = None,
    ) -> None:
        self.is_steady = ts is None
        self.values = _numbers("values", values)
        self.ts = np.zeros(len(np.atleast_2d(self.values))) if ts is None else np.atleast_1d(_numbers("ts", ts))
        if self.ts.ndim != 1 or not np.isfinite(self.ts).all():
            raise ValueError("ts must be a list of finite times. Leave out the rows that have no time.")
        if self.values.ndim < 2:
            self.values = self.values.reshape((1, -1) if len(self.ts) == 1 else (-1, 1))
        self.points = _numbers("points", list(points.values()) if isinstance(points, Mapping) else points)
        if self.points.ndim < 2:
            is_one_gauge = self.values.shape[1] == 1 and self.points.size <= 3 and not isinstance(points, Mapping)
            self.points = self.points.reshape((1, -1) if is_one_gauge else (-1, 1))
        self.names = tuple(map(str, points if isinstance(points, Mapping) else range(len(self.points))))
        if self.values.shape != (needed := (len(self.ts), len(self.points))):
            raise ValueError(
                f"values has shape {self.values.shape}, but {needed[0]} time(s) and {needed[1]} point(s) need "
                f"{needed}. Give one row for each time, and one column for each point."
            )
        if np.isinf(self.values).any() or np.isnan(self.values).all():
            raise ValueError("values must be finite numbers, with NaN for gaps, and hold at least one number.")
        self.field = field
        self.noise = None if noise is None else self._checked_noise(_numbers("noise", noise))

    @property
    def measured(self) -> np.ndarray:
        """For each value, whether it is not a gap."""
        return ~np.isnan(self.values)

    def _checked_noise(self, noise: np.ndarray) -> np.ndarray:
        is_column = noise.shape == self.ts.shape and len(self.points) == 1
        try:
            noise = np.broadcast_to(noise[:, None] if is_column else noise, self.values.shape)
        except ValueError:
            raise ValueError(
                f"noise has shape {noise.shape}. Give one number, one for each of {len(self.points)} gauges, or an "
                "array shaped like values."
            ) from None
        if (wrong := self.measured & ~((noise > 0) & np.isfinite(noise))).any():
            raise ValueError(
                f"noise is a standard deviation, so it must be positive and finite; got {noise[wrong][0]:g}. "
                "Leave it out to have it estimated."
            )
        return noise

    def __repr__(self) -> str:
        when = "steady" if self.is_steady else f"from t = {self.ts.min():.6g} to {self.ts.max():.6g}"
        return (
            f"Observations of field {self.field!r}: {self.measured.sum()} values at {len(self.points)} gauge(s), {when}"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    """A Gaussian prior for `calibrate`: what was known of a parameter before the measurements.

    Use it to regularise a fit that the data alone do not determine.

    With a `length` it is a smoothness prior for a field, such as the heights of a `Bed` or the values of a `Raster` or
    a `TimeSeries`. Along each axis the correlation is then Matérn's, of smoothness 5/2.

    Args:
        spread: the standard deviation, in the parameter's unit.
        mean: the expected value; by default the parameter's value in the scheme.
        length: the distance or the time at which the correlation of a field has fallen to about a half: one number,
            or one for each axis. For an array without positions it counts entries.

    Raises:
        ValueError: if the spread or the length is not positive.
    """

    spread: float
    mean: Any = None
    length: Any = None

    def __post_init__(self) -> None:
        assign(self, spread=number("spread", self.spread, above=0))
        if self.mean is not None and not np.isfinite(_numbers("mean", self.mean)).all():
            raise ValueError("The mean of a prior must be finite.")
        for length in () if self.length is None else np.ravel(self.length):
            number("length", length, above=0)


def _numbers(name: str, given: Any) -> np.ndarray:
    if np.ma.isMaskedArray(given):
        given = np.ma.filled(given.astype(float), np.nan)
    try:
        if np.asarray(given).dtype.kind in "mM":
            raise TypeError
        return np.array(given, float)
    except (TypeError, ValueError):
        dates = " Give dates as seconds since the run's t = 0, as read_observations does." * (name == "ts")
        raise ValueError(f"{name} must be a regular array of numbers.{dates}") from None
