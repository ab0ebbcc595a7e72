"""Times and positions as people type and read them, also when they are large and close together."""

import numpy as np

from .annotations import Numeric, Vector

# Times typed to five digits differ from the true ones by up to this share.
_TYPED = 5e-5


def find_time(ts: Numeric, t: float) -> int | None:
    """The index of the time in `ts` that `t` stands for, or None.

    The two may differ as typing to five digits or float32 would make them, but not by so much that
    another time might be meant: a day into a run, five digits span several seconds.
    """
    times = np.atleast_1d(np.asarray(ts, float))
    if not len(times):
        return None
    index = int(np.argmin(np.abs(times - t)))
    nearest = float(times[index])
    gaps = np.abs(times[times != nearest] - nearest)
    rounding = max(_rounding(t, nearest), _rounding(nearest, t))
    if len(gaps):
        slack = max(0.01 * gaps.min(), min(rounding, 0.25 * gaps.min()))
    else:
        # A whole number may have been rounded too, if no other time shows how fine the times are.
        slack = max(rounding, 0.5 * (t % 1 == 0 or nearest % 1 == 0))
    return index if abs(nearest - t) <= min(slack, _TYPED * abs(t)) else None


def _rounding(short: float, exact: float) -> float:
    """How far `short` may be from `exact` if it is that number in float32, or was typed with fewer decimals."""
    with np.errstate(over="ignore"):
        if float(np.float32(exact)) == short:
            return abs(short - exact)
    decimals = len(np.format_float_positional(short, trim=".").partition(".")[2])
    return max(10.0**-decimals * bool(decimals), 64 * float(np.spacing(abs(short))))


def time_index(ts: Numeric, t: float) -> int:
    """`find_time`, or an error that lists the times."""
    if (index := find_time(ts, t)) is None:
        times = np.atleast_1d(np.asarray(ts, float))
        known = [label(time, times) for time in (times if len(times) <= 12 else times[[0, 1, 2, -3, -2, -1]])]
        listed = ", ".join(known if len(times) <= 12 else [*known[:3], "...", *known[3:]])
        raise ValueError(f"There is no saved time {t:.15g}. Choose from: {listed}.")
    return index


def label(value: float, among: Numeric, digits: int = 5) -> str:
    """`value` to this many digits, or to as many more as tell it from the other values `among` which it stands."""
    others: Vector = np.asarray(among, float).ravel()
    gaps = np.abs(others[others != value] - value)
    if value and len(gaps) and np.isfinite(ratio := abs(value) / gaps.min()):
        digits = int(np.clip(np.ceil(np.log10(ratio)) + 2, digits, 15))
    # Positions and times up to ten digits long read better in full than with an exponent.
    whole_digits = len(f"{abs(value):.0f}")
    return f"{value:.{max(digits, whole_digits) if whole_digits <= 10 else digits}g}"
