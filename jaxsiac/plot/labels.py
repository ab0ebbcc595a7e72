"""The words and units on the axes."""

import math
import re

from ..equations.quantities import unit
from ..solver.summary import date_at
from .canvas import Axes, plain

_WORDS = {
    "max_depth": "maximum depth",
    "max_speed": "maximum speed",
    "mach": "Mach number",
    "froude": "Froude number",
    "bed": "bed elevation",
    "fluid": "fluid volume fraction",
}
_COMPONENT = re.compile(r"(velocity|momentum|discharge|shear|normal)_([xyz])")
# From this size on, coordinates are so long that the usual number of ticks would overlap.
_LONG = 1e4
_DAY = 86400
# The seconds between the ticks of a clock.
_TICKS = (1, 2, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200)


def words(name: str) -> str:
    """A quantity's name as one would write it: "x-velocity" for `velocity_x`."""
    if component := _COMPONENT.fullmatch(name):
        return f"{component[2]}-{component[1]}"
    # A short ending is a subscript, as in B_x.
    return _WORDS.get(name) or plain(re.sub(r"(?<=\w\w)_(?=\w\w)", " ", name))


def axis_label(equation: object, name: str, text: str | None = None) -> str:
    """A quantity in words, or `text`, with its unit if that is known."""
    text = text or words(name)
    return f"{text} ({symbol})" if (symbol := unit(equation, name)) else text


def full_coordinates(ax: Axes, which: str = "xy") -> None:
    """Write the ticks of these axes in full, since an offset makes map coordinates unreadable."""
    for name in which:
        axis = getattr(ax, f"{name}axis")
        if hasattr(formatter := axis.get_major_formatter(), "set_useOffset"):
            formatter.set_useOffset(False)
            formatter.set_powerlimits((-5, 10))
    if "x" in which and ax.get_xscale() == "linear" and max(map(abs, ax.get_xlim())) >= _LONG:
        ax.locator_params(axis="x", nbins=3)


def time_axis(ax: Axes, equation: object, date: str | None) -> None:
    """Label the x axis as the time. With the `date` at t = 0 the ticks show dates, while the data stay in seconds."""
    from matplotlib.ticker import FuncFormatter, MultipleLocator

    if date is None:
        ax.set_xlabel(axis_label(equation, "t", "time"))
        return
    low, high = ax.get_xlim()
    step = next((step for step in _TICKS if 5 * step > high - low), _DAY * math.ceil((high - low) / (5 * _DAY)))
    zero = date_at(date, 0)
    first, last = (date_at(date, t) for t in ax.dataLim.intervalx) if ax.has_data() else (zero, zero)
    is_one_day = first.date() == last.date()
    layout = "%H:%M:%S" if step < 60 else "%H:%M"
    layout = layout if is_one_day else "%d %b" if step >= _DAY else f"{layout}\n%d %b"
    # The ticks fall on round times of day.
    ax.xaxis.set_major_locator(MultipleLocator(step, -(3600 * zero.hour + 60 * zero.minute + zero.second) % step))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda t, _: f"{date_at(date, t):{layout}}"))
    zone = f" ({zero:%Z})" if zero.tzinfo else ""
    ax.set_xlabel(f"time {'on' if is_one_day else 'from'} {first:%Y-%m-%d}{zone}")
