"""Maps and budgets of floods."""

from typing import Any

import numpy as np

from ..mesh.mesh import axis_points
from ..solver.flood import DEFAULT_WET_DEPTH, MAPS
from ..solver.solution import Solution
from ..solver.summary import date_at, sides_of
from ..spaces.common.points import as_lines
from ..support.arguments import instance, number
from .canvas import Axes, axes, colour_bar_axes, legend, plain, set_proportions, styled
from .labels import axis_label, time_axis
from .sampling import time_label

_COLOURS = {"max_speed": "plasma", "speed": "plasma", "arrival_time": "viridis"}
# Depths that span more than this ratio, from a sheet to a river, get a logarithmic scale.
_WIDE = 30
# What a probe's name stands on.
_PLATE = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}


def flood(
    solution: Solution,
    t: float | None = None,
    *,
    field: str | None = None,
    wet_depth: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot an inundation map: the water over shaded terrain.

    Use it for 2D shallow water in place of `plot.solution`. Dry land is bare, solids are white, and probes are marked.

    Args:
        solution: one run of `ShallowWater` in 2D.
        t: a save time, for a field that is not one of the flood's; by default the last.
        field: "max_depth", "max_speed" or "arrival_time" of its `flood`, or any of `solution.quantities`. By default
            it is the greatest depth; or the depth, if a time is given or no flood was recorded.
        wet_depth: land counts as dry up to this depth; by default that of the flood, or else 0.01.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib, as in `cmap=` or `vmax=`.

    Returns:
        The axes.

    Raises:
        ValueError: if the run is not one of water in 2D, or has no such field.
    """
    from matplotlib import colormaps, colors

    instance("solution", solution, Solution, "the result of solve")
    space = solution.space
    if space.mesh.dim != 2 or solution.fields[0] != "depth":
        raise ValueError("A flood map needs ShallowWater in 2D. Use plot.solution, with field='water_level' in 1D.")
    name = field or ("depth" if t is not None or solution.flood is None else "max_depth")
    if wet_depth is None:
        wet_depth = DEFAULT_WET_DEPTH if solution.flood is None else float(solution.flood.wet_depth)
    depth = solution.map("max_depth" if name in MAPS else "depth", t)
    values = np.where(depth > number("wet_depth", wet_depth, least=0), solution.map(name, t), np.nan)
    corners = np.linspace(-1, 1, space.degree + 2)
    edges = [np.r_[x[:, :-1].ravel(), x[-1, -1]] for x in axis_points(space.mesh, corners)]

    ax = axes(ax)
    ax.pcolormesh(*edges, _hillshade(solution, edges).T, cmap="gray", vmin=-0.5, vmax=1.1, rasterized=True)
    defaults: dict[str, Any] = {"cmap": _COLOURS.get(name, "viridis")}
    if name in ("depth", "max_depth"):
        # The palest blues would not stand out from the terrain.
        defaults["cmap"] = colors.ListedColormap(colormaps["Blues"](np.linspace(0.3, 1, 256)))
        is_wide = np.nanmax(values, initial=0) > _WIDE * np.nanmedian(np.r_[values[values > 0], np.inf])
        if is_wide and style.keys().isdisjoint(["norm", "vmin", "vmax"]):
            defaults["norm"] = "log"
        elif "norm" not in style:
            defaults["vmin"] = 0
    drawn = ax.pcolormesh(*edges, as_lines(values[None], 2)[0].T, rasterized=True, **styled(style, **defaults))
    aspect = float(np.ptp(edges[0]) / np.ptp(edges[1]))
    origin = f"\nsince {date_at(solution.date, 0):%Y-%m-%d %H:%M}" if name == "arrival_time" and solution.date else ""
    ax.figure.colorbar(drawn, cax=colour_bar_axes(ax, aspect), label=axis_label(solution.equation, name) + origin)
    if (probes := solution.probes) is not None:
        points = np.asarray(probes.x, float)
        ax.plot(*points.T, "o", color="tab:red", markersize=3)
        for label, point in zip(probes.names or (), points, strict=False):
            # A name points into the map, so that it stays off the colour bar and the title.
            east, north = (x > ends[0] + 0.6 * np.ptp(ends) for x, ends in zip(point, edges, strict=True))
            place: Any = {"ha": "right" if east else "left", "va": "top" if north else "bottom", "bbox": _PLATE}
            offset = (4 - 8 * east, 4 - 8 * north)
            ax.annotate(plain(label), point, xytext=offset, textcoords="offset points", fontsize="small", **place)
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(axis="x", nbins=(3 if aspect > 1.2 else 2) + 2 * (np.abs(edges[0]).max() < 1e4), prune="upper")
    ax.set(xlabel=axis_label(solution.equation, "x"), ylabel=axis_label(solution.equation, "y"))
    ax.set_title("" if name in MAPS else time_label(solution, solution.row(t)))
    set_proportions(ax, aspect)
    return ax


def volumes(solution: Solution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot the volume balance of a flood against time, to see where the water came from and where it went.

    There is a curve for the stored volume, and one for the cumulative inflow through each boundary and by rain,
    infiltration and sources. Outflow is negative.

    Args:
        solution: one run with `flood=True`.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib.

    Returns:
        The axes.

    Raises:
        ValueError: if it has recorded no flood.
    """
    instance("solution", solution, Solution, "the result of solve")
    record = solution.recorded_flood()
    largest = max(float(np.abs(np.nan_to_num(x)).max()) for x in [record.stored, *record.volumes.values()])
    ax = axes(ax)
    for name, values in record.volumes.items():
        if np.abs(np.nan_to_num(values)).max() > 1e-6 * largest:
            way = name if name in ("rain", "infiltration", "source") else f"{name} boundary"
            ax.plot(solution.ts, values, ".-", **styled(style, label=way))
    ax.plot(solution.ts, record.stored, ".--", **styled(style, label="stored", color="0.15"))
    measure = "volume" if solution.space.mesh.dim == 2 else "area"
    time_axis(ax, solution.equation, solution.date)
    ax.set(ylabel=axis_label(solution.equation, measure, "cumulative inflow volume"))
    legend(ax)
    return ax


def hydrographs(solution: Solution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot the discharge through each open boundary of a flood against time, to see its peak and its lag.

    Each curve gives the mean between save times, so save often to resolve a peak. It counts in the direction in which
    most of its water passed, which the legend names.

    Args:
        solution: one run with `flood=True`, and two or more save times.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib.

    Returns:
        The axes.

    Raises:
        ValueError: if it has recorded no flood, or has one save time.
    """
    instance("solution", solution, Solution, "the result of solve")
    record = solution.recorded_flood()
    ts, rows = np.unique(np.asarray(solution.ts, float), return_index=True)
    if len(ts) < 2:
        raise ValueError("A hydrograph needs two or more save times. Give more; in a case, time.interval.")
    ax = axes(ax)
    for name in sides_of(solution, "open"):
        passed = np.asarray(record.volumes[name], float)[rows]
        sign, way = (1, "inflow") if np.nansum(np.diff(passed)) > 0 else (-1, "outflow")
        flow = sign * np.diff(passed) / np.diff(ts)
        ax.plot(ts, np.r_[flow[0], flow], **styled(style, label=f"{name} boundary, {way}", drawstyle="steps-pre"))
    time_axis(ax, solution.equation, solution.date)
    ax.set_ylabel(axis_label(solution.equation, "flow" if solution.space.mesh.dim == 2 else "discharge", "discharge"))
    ax.set_title("means between save times", fontsize="medium")
    legend(ax)
    return ax


def _hillshade(solution: Solution, edges: list[np.ndarray]) -> np.ndarray:
    """The brightness of the bed under a sun in the north-west, with the relief exaggerated until it shows."""
    heights = 0 * solution.map("depth") if solution.bed is None else solution.map("bed")
    heights = as_lines(heights[None], 2)[0]
    slopes = np.nan_to_num(np.gradient(heights, *((x[1:] + x[:-1]) / 2 for x in edges)))
    usual = np.hypot(*slopes)[np.isfinite(heights)]
    east, north = slopes * (0.7 / (np.percentile(usual, 90) or usual.max() or 1.0))
    brightness = (0.5 * east - 0.5 * north + 0.5**0.5) / np.sqrt(1 + east**2 + north**2)
    return np.where(np.isfinite(heights), brightness, np.nan)
