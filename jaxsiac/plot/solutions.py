"""Pictures of solutions. `field` is any of `solution.quantities`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.cuts import line_cut
from ..analysis.references.gridded import AnyReference, sample
from ..mesh.mesh import AXES
from ..solver.solution import Solution
from ..support.arguments import instance, number
from ..support.numbers import label
from .canvas import Axes, axes, colour_bar_axes, legend, plain, set_proportions, styled
from .labels import axis_label, full_coordinates, time_axis, words
from .sampling import LINE_POINTS, curve, image, is_dry, time_label

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation


def solution(
    solution: Solution,
    t: float | None = None,
    *,
    field: str | int = 0,
    reference: AnyReference | None = None,
    plane: Mapping[str, float] | str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot one quantity at one time: a curve in 1D, an image in 2D, and a slice in 3D.

    Use it for a first look at any run. For water over a bed, `field="water_level"` shows the free surface, and in 1D
    the bed below it. Obstacles are grey, and so is dry land in a map of the water level. If a curvilinear or
    stretched mesh reaches far beyond a body, the picture zooms in on the body; `ax.autoscale()` shows the whole mesh.

    Args:
        solution: one run.
        t: a save time; by default the last.
        field: any of `solution.quantities`, or a conserved field by number.
        reference: in 1D, a reference solution to draw beside it.
        plane: in 3D, the slice: `{"y": 0.2}`, or "y" for the middle. By default the middle in z.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib, as in `color=` or `cmap=`.

    Returns:
        The axes.

    Raises:
        ValueError: if the time was not saved, or the quantity is unknown.
    """
    row, name = _chosen(solution, t, field)
    mesh = solution.space.mesh
    title = time_label(solution, row)
    if mesh.dim > 1 and reference is not None:
        raise ValueError("For a 2D or 3D solution beside a reference, use plot.cross_section.")
    if mesh.dim == 1 and plane is None:
        ax = axes(ax)
        if reference is not None:
            x = np.linspace(*mesh.bounds[0], LINE_POINTS)
            _draw_reference(ax, x, _of_reference(solution, name, reference, float(solution.ts[row]), [x]))
        if name == "water_level" and solution.bed is not None:
            _draw_bed(ax, solution, row)
        named = ax.get_legend_handles_labels()[1]
        needs_name = ("reference" in named or "bed" in named) and "solution" not in named
        ax.plot(*curve(solution, row, name), **styled(style, label="solution" if needs_name else None))
        ax.set(xlabel=axis_label(solution.equation, "x"), ylabel=axis_label(solution.equation, name), title=title)
        full_coordinates(ax)
        legend(ax)
        return ax
    picture = image(solution, row, name, plane)
    ax = axes(ax)
    _draw_solid(ax, solution)
    drawn = ax.pcolormesh(*picture.edges, picture.values, rasterized=True, **style)
    scale = colour_bar_axes(ax, picture.aspect)
    ax.figure.colorbar(drawn, cax=scale, label=axis_label(solution.equation, name))
    ax.set(**picture.labels, **picture.view, title=title + picture.place)
    set_proportions(ax, picture.aspect)
    full_coordinates(ax)
    full_coordinates(scale, "y")
    return ax


def schlieren(
    solution: Solution,
    t: float | None = None,
    *,
    field: str | int = 0,
    contrast: float = 15.0,
    plane: Mapping[str, float] | str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot a numerical schlieren image, in which shocks and contact discontinuities are dark.

    Use it to see waves that a colour map hides. The shade of grey is exp(−contrast·|∇field|/max|∇field|).

    Args:
        solution: one run in 2D or 3D.
        t: a save time; by default the last.
        field: any of `solution.quantities`, or a conserved field by number.
        contrast: a larger value shows weaker waves.
        plane: in 3D, the slice: `{"y": 0.2}`, or "y" for the middle. By default the middle in z.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib, as in `color=` or `cmap=`.

    Returns:
        The axes.

    Raises:
        ValueError: in 1D, or if the time was not saved.
    """
    row, name = _chosen(solution, t, field)
    picture = image(solution, row, name, plane)
    x, y = picture.edges
    slope = np.where(np.isnan(picture.values), np.nan, np.nan_to_num(picture.slope()))
    # A uniform field stays white, whatever its rounding.
    floor = 1e-4 * np.nanmax(np.abs(picture.values), initial=0) / max(np.ptp(x), np.ptp(y))
    shade = np.exp(-number("contrast", contrast, above=0) * slope / (max(np.nanmax(slope, initial=0), floor) or 1.0))
    ax = axes(ax)
    _draw_solid(ax, solution)
    ax.pcolormesh(*picture.edges, shade, rasterized=True, **styled(style, cmap="gray", vmin=0, vmax=1))
    title = f"schlieren of {words(name)}, {time_label(solution, row)}{picture.place}"
    ax.set(**picture.labels, **picture.view, title=title)
    set_proportions(ax, picture.aspect)
    full_coordinates(ax)
    return ax


def cross_section(
    solution: Solution,
    start: Sequence[float] | None = None,
    end: Sequence[float] | None = None,
    t: float | None = None,
    *,
    field: str | int = 0,
    reference: AnyReference | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot a quantity along a straight line through the domain.

    Use it to compare a 2D or 3D run with a reference or with another run. `analysis.line_cut` gives the numbers.

    Args:
        solution: one run.
        start: a point; by default the mesh's lowest corner.
        end: a point; by default the opposite corner.
        t: a save time; by default the last.
        field: any of `solution.quantities`, or a conserved field by number.
        reference: a reference solution to draw beside it.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib, as in `color=` or `cmap=`.

    Returns:
        The axes.

    Raises:
        ValueError: if the line leaves the mesh, or the time was not saved.
    """
    row, name = _chosen(solution, t, field)
    cut = line_cut(solution, start, end, t, points=LINE_POINTS, fields=[name])
    time = float(solution.ts[row])
    x = [cut[axis] for axis in AXES[: solution.space.mesh.dim]]
    ax = axes(ax)
    along = int(np.argmax(np.ptp(x, axis=1)))
    if reference is not None:
        _draw_reference(ax, x[along], _of_reference(solution, name, reference, time, x))
    ax.plot(x[along], cut[name], **styled(style, label=None if reference is None else "solution"))
    first, last = (", ".join(label(float(a[i]), a[[0, -1]], 4) for a in x) for i in (0, -1))
    line = f" on the line from ({first}) to ({last})" if len(x) > 1 else ""
    ax.set(xlabel=axis_label(solution.equation, AXES[along]) + line)
    ax.set(ylabel=axis_label(solution.equation, name), title=time_label(solution, row))
    full_coordinates(ax)
    legend(ax)
    return ax


def probes(
    solution: Solution, *, field: str | int = 0, at: str | int | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """Plot a quantity against time at each probe (gauge) of a run that was solved with `probes=`.

    Args:
        solution: one run.
        field: any of `solution.quantities`, or a conserved field by number.
        at: one probe, by name or number; by default all. Gauges on different ground need axes of their own.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib, as in `color=` or `cmap=`.

    Returns:
        The axes.

    Raises:
        ValueError: if it has no probes, or no such probe.
    """
    name = _chosen(solution, None, field)[1]
    values = np.asarray(solution.probe(name, at))
    ax = axes(ax)
    assert solution.probes is not None
    points = np.asarray(solution.probes.x, float)
    names = solution.probes.names or ()
    chosen = range(len(points)) if at is None else [names.index(at) if isinstance(at, str) else at]
    for i, series in zip(chosen, values.reshape(len(values), -1).T, strict=True):
        point = points[i]
        place = ", ".join(f"{axis} = {label(x, xs, 4)}" for axis, x, xs in zip(AXES, point, points.T, strict=False))
        # Matplotlib leaves a label that starts with an underscore out of the legend.
        place = plain(names[i]).lstrip("_") if names else place
        ax.plot(solution.probes.t, series, **styled(style, label=place if len(chosen) <= 12 else None))
    full_coordinates(ax, "y")
    time_axis(ax, solution.equation, solution.date)
    ax.set_ylabel(axis_label(solution.equation, name))
    legend(ax)
    return ax


def animate(
    run: Solution,
    *,
    field: str | int = 0,
    fps: float = 12,
    plane: Mapping[str, float] | str | None = None,
    ax: Axes | None = None,
) -> "FuncAnimation":
    """Animate a quantity over the save times, on one fixed scale. Save many times to get a smooth film.

    Args:
        run: one solution.
        field: any of `solution.quantities`, or a conserved field by number.
        fps: frames per second.
        plane: in 3D, the slice: `{"y": 0.2}`, or "y" for the middle. By default the middle in z.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        A matplotlib animation. Call `.save("run.gif")`, or show `HTML(animation.to_jshtml())`.
    """
    from matplotlib.animation import FuncAnimation

    last, name = _chosen(run, None, field)
    is_line = run.space.mesh.dim == 1
    ax = solution(run, field=name, plane=plane, ax=ax)
    values = np.asarray(run.field(name)[: last + 1])
    if name == "water_level" and run.bed is not None and not is_line:
        values = np.where(is_dry(np.asarray(run.field(0)[: last + 1])), np.nan, values)
    elif name == "water_level" and run.bed is not None:
        values = np.concatenate([values, np.asarray(run.bed)[None]])
    values = values if run.fluid is None else values[:, np.asarray(run.fluid) > 0.5]
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    margin = 0.05 * (np.ptp(values) or 1.0)
    artist: Any = ax.lines[-1] if is_line else ax.collections[-1]
    if is_line:
        ax.set_ylim(values.min() - margin, values.max() + margin)
    else:
        artist.set_clim(values.min(), values.max())

    def draw(row: int) -> list[Any]:
        if is_line:
            artist.set_ydata(curve(run, row, name)[1])
        else:
            artist.set_array((picture := image(run, row, name, plane)).values)
        ax.set_title(time_label(run, row) + ("" if is_line else picture.place))
        return [artist]

    return FuncAnimation(ax.figure, draw, last + 1, interval=1000 / fps)  # type: ignore[arg-type]


def _chosen(solution: Solution, t: float | None, field: str | int) -> tuple[int, str]:
    instance("solution", solution, Solution, "the result of solve")
    return solution.row(t), solution.named([field])[0]


def _draw_reference(ax: Axes, x: np.ndarray, values: Any) -> None:
    ax.plot(x, values, color="0.15", linewidth=0.7, label="reference", zorder=3)


def _draw_bed(ax: Axes, solution: Solution, row: int) -> None:
    x, bed = curve(solution, row, "bed")
    # The ground has some thickness at its lowest point, so that a flat stretch shows too.
    floor = np.nanmin(bed) - 0.05 * (np.nanmax(curve(solution, row, "water_level")[1]) - np.nanmin(bed))
    is_named = "bed" in ax.get_legend_handles_labels()[1]
    ax.fill_between(x, bed, floor, color="0.8", linewidth=0, label=None if is_named else "bed")


def _of_reference(solution: Solution, name: str, reference: AnyReference, t: float, x: list[np.ndarray]) -> np.ndarray:
    owner = reference if isinstance(reference, Solution) and reference.bed is not None else solution
    return solution.derive(name, owner.annotated(sample(reference, t, x), x))


def _draw_solid(ax: Axes, solution: Solution) -> None:
    """An obstacle, dry land and what lies outside a mapped mesh are masked, and show the background."""
    if solution.fluid is not None or solution.bed is not None or solution.space.mesh.mapping is not None:
        ax.set_facecolor("0.6")
