"""The save times of a case."""

from typing import TYPE_CHECKING

import numpy as np

from ..support.annotations import Vector
from ..support.arguments import number

if TYPE_CHECKING:
    from ..io.toml.schema import TimeSection


MAX_SAVES = 1_000_000


def save_times(time: "TimeSection", start: float) -> Vector:
    """The save times that [time] lists; or its end, after the start and every whole interval from there."""
    if time.save is not None:
        if time.end is not None or time.interval is not None:
            raise ValueError("Give either save, or end and perhaps interval.")
        return np.array(time.save)
    if time.interval is None:
        return np.array([time.end])
    count = (number("end", time.end, least=start) - start) / number("interval", time.interval, above=0)
    if count > MAX_SAVES:
        raise ValueError(f"The interval gives {count:.3g} save times, past the limit of {MAX_SAVES:,}. Lengthen it.")
    # A last interval that only rounding separates from the end is not kept.
    return np.r_[start + time.interval * np.arange(np.ceil(count - 1e-6)), time.end]
