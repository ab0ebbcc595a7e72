"""The words and units on the axes."""

import re

from ..equations.shallow_water import ShallowWater
from ..mesh.mesh import AXES
from .canvas import Axes, plain

_WORDS = {
    "max_depth": "maximum depth",
    "max_speed": "maximum speed",
    "mach": "Mach number",
    "froude": "Froude number",
    "bed": "bed elevation",
    "fluid": "fluid volume fraction",
}
_UNITS = {
    **dict.fromkeys([*AXES, "depth", "max_depth", "water_level", "bed"], "m"),
    **dict.fromkeys(["t", "dt", "arrival_time"], "s"),
    **dict.fromkeys(["velocity", "speed", "max_speed"], "m/s"),
    "discharge": "m²/s",
    "area": "m²",
    "volume": "m³",
}
_COMPONENT = re.compile(r"(velocity|momentum|discharge|shear|normal)_([xyz])")
# From this size on, coordinates are so long that the usual number of ticks would overlap.
_LONG = 1e4


def words(name: str) -> str:
    """A quantity's name as one would write it: "x-velocity" for `velocity_x`."""
    if component := _COMPONENT.fullmatch(name):
        return f"{component[2]}-{component[1]}"
    # A short ending is a subscript, as in B_x.
    return _WORDS.get(name) or plain(re.sub(r"(?<=\w\w)_(?=\w\w)", " ", name))


def unit(equation: object, name: str) -> str:
    """A quantity's unit, or "". Only water under the Earth's gravity is known to be in SI units."""
    if not isinstance(equation, ShallowWater) or abs(float(equation.gravity) - 9.81) > 0.05:
        return ""
    return _UNITS.get(_COMPONENT.sub(r"\1", name), "")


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
    if ax.get_xscale() == "linear" and max(map(abs, ax.get_xlim())) >= _LONG:
        ax.locator_params(axis="x", nbins=3)
