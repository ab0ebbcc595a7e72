"""What a solution prints."""

import datetime
from typing import TYPE_CHECKING

import numpy as np

from ..equations.boundaries import SIDES
from ..equations.quantities import unit
from ..spaces.common.base import AbstractSpace
from ..support.arguments import is_traced
from ..support.numbers import label
from .flood import peaks_and_volumes

if TYPE_CHECKING:
    from .solution import Solution

# More gauges than this are left to the table of probes.
_MOST_GAUGES = 12


def summary(solution: "Solution") -> str:
    """The problem, the run and how it ended; for a flood, its peaks and volumes."""
    is_one = not is_traced(solution) and np.ndim(solution.steps) == 0
    if is_one and solution.flood is not None and solution.ok:
        return "\n  ".join([*_of_flood(solution), str(solution.status)])
    lines = [f"Solution of {', '.join(solution.fields)} on {solution.space}"]
    lines.append(f"us: {solution.us.dtype}{list(solution.us.shape)}")
    if is_one and solution.residuals is not None:
        lines.append(f"{int(solution.steps)} iterations, to {np.nanmin(solution.residuals):.2g} of the first residual")
    elif is_one:
        ts = np.asarray(solution.ts)
        entropy = np.asarray(solution.entropy)
        first, last = (label(float(t), ts, 6) for t in (ts[0], ts[-1]))
        # The first save time need not be the start, so each value has its time beside it.
        values = dict.fromkeys([f"{entropy[0]:.8g} at t = {first}", f"{entropy[-1]:.8g} at t = {last}"])
        lines += [_saves(solution, first, last), f"entropy: {' → '.join(values)}"]
    is_steady = solution.residuals is not None and not is_traced(solution) and np.all(solution.ok)
    return "\n  ".join([*lines, *("The flow is steady." if is_steady else str(solution.status)).splitlines()])


def cells_text(space: AbstractSpace, length_unit: str) -> str:
    """The number of cells along each axis, and their size if they are equal."""
    mesh = space.mesh
    count = space.degree + 1
    cells = " × ".join(str(n * count) for n in mesh.elements)
    sizes = " × ".join(dict.fromkeys(f"{widths[0] / count:.6g}" for widths in mesh.widths))
    return f"{cells} cells" + f" of {sizes} {length_unit}".rstrip() * mesh.uniform


def sides_of(solution: "Solution", kind: str) -> list[str]:
    """The names of the boundaries that are "periodic", a "wall" or "open"."""
    names = (name for pair in SIDES for name in pair)
    return [name for name, own in zip(names, solution.sides or (), strict=False) if own == kind]


def date_at(date: str, t: float) -> datetime.datetime:
    """The date and the time of day, `t` seconds after `date`, to the second."""
    return (datetime.datetime.fromisoformat(date) + datetime.timedelta(seconds=t + 0.5)).replace(microsecond=0)


def time_text(solution: "Solution", t: float, digits: int = 6) -> str:
    """A time with its unit, and with its date if the run has one."""
    text = f"{label(t, np.asarray(solution.ts), digits)} {unit(solution.equation, 't')}".rstrip()
    if solution.date is None:
        return text
    date = date_at(solution.date, t)
    return f"{text} ({date:%Y-%m-%d %H:%M}{f':{date:%S}' * (date.second > 0)}{f' {date:%Z}'.rstrip()})"


def _saves(solution: "Solution", first: str, last: str) -> str:
    count = len(solution.ts)
    times = f"1 save time at {last}" if count == 1 else f"{count} save times from {first} to {last}"
    return f"{times}, {int(solution.steps)} steps"


def _of_flood(solution: "Solution") -> list[str]:
    flood = solution.recorded_flood()
    length, speed = (unit(solution.equation, name) for name in ("depth", "speed"))
    volume = unit(solution.equation, "volume" if solution.space.mesh.dim == 2 else "area")
    lines = [f"Flood on {cells_text(solution.space, length)}"]
    lines.append(_saves(solution, *(time_text(solution, float(solution.ts[i])) for i in (0, -1))))
    lines += peaks_and_volumes(flood, length, speed, volume, sides_of(solution, "wall")).splitlines()
    if (probes := solution.probes) is not None and len(probes.x) <= _MOST_GAUGES:
        levels, depths = (np.asarray(solution.probe(name)) for name in ("water_level", "depth"))
        for i, name in enumerate(probes.names or range(len(probes.x))):
            row = np.nanargmax(levels[:, i])
            peak = f"{levels[row, i]:.3f} {length}".rstrip() + f", {depths[row, i]:.3f} {length}".rstrip()
            lines.append(
                f"gauge {name}: highest level {peak} deep, at t = {time_text(solution, float(probes.t[row]), 4)}"
            )
    return lines
