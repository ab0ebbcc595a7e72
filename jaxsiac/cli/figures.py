"""The figures that the commands write."""

import io
import itertools
import textwrap
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import plot
from ..analysis.references.gridded import AnyReference
from ..plot.canvas import Axes, plain, shown_aspect
from ..plot.labels import time_axis
from ..plot.sampling import image, time_label
from ..solver.flood import MAPS
from ..solver.solution import Solution
from ..solver.summary import sides_of
from ..support.storage import atomic, write_bytes
from ..tuning.calibration.result import Calibration
from ..tuning.result import TuningHistory

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_MOST_GAUGES = 5
_MOST_STAGES = 12
# A picture that is this many times as wide as it is high takes the width of the figure.
_WIDE = 2.2
# The characters of a title that fit above one panel.
_TITLE_WIDTH = 56
# A quantity that varies by less than this share of its size gets no picture of its own.
_FLAT = 1e-4
# Below this Mach number the density says little about the flow.
_INCOMPRESSIBLE = 0.3


def panels(count: int, title: str = "", aspects: Sequence[float] = ()) -> tuple[Any, Any]:
    """A figure without a window, and its axes in rows of two.

    The first panels may be pictures with these ratios of width to height. A long one gets a row of its own.
    """
    from matplotlib.figure import Figure

    wide = list(itertools.takewhile(lambda aspect: aspect > _WIDE, map(shown_aspect, aspects)))
    columns = 2 if wide else min(count, 2)
    heights = [0.9 + 9 / aspect for aspect in wide] + [3.8] * -(-(count - len(wide)) // columns)
    figure = Figure(figsize=(5.6 * columns, sum(heights) + 0.3 * bool(wide)), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.08, w_pad=0.08)  # type: ignore[union-attr, call-arg]
    figure.suptitle(plain(textwrap.fill(title, _TITLE_WIDTH * columns)))
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    places = [grid[i, :] for i in range(len(wide))] + [grid[len(wide) * columns + i] for i in range(count - len(wide))]
    return figure, list(map(figure.add_subplot, places))


def write(figure: "Figure", path: Path) -> None:
    """Save as PNG, atomically."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    write_bytes(path, buffer.getbuffer())


def of_solution(
    solution: Solution,
    title: str = "",
    t: float | None = None,
    field: str | None = None,
    *,
    reference: AnyReference | None = None,
    plane: Mapping[str, float] | str | None = None,
    line: Any = None,
    grey: bool = False,
    surface: Mapping[str, Any] | None = None,
) -> "Figure":
    """One field, or those that people look at. In 1D up to six save times, and in 3D three slices."""
    dim = solution.space.mesh.dim
    is_map = dim == 2 and line is None and plane is None and not grey
    if is_map and (field in MAPS or (solution.flood is not None and field is None)):
        return _of_flood(solution, title, t, field)
    if field or grey:
        fields = solution.named([field or _main_field(solution)])
    elif surface is not None and "mach" in solution.quantities:
        fields = ("mach", "pressure")[: 1 if dim == 3 else 2]
    else:
        fields = solution.named(_usual_fields(solution, t))
    drawings: list[Any] = []
    for name in fields:
        if line is not None:
            drawings.append(partial(plot.cross_section, solution, line[0], line[1], t, field=name))
        elif dim == 1 and not grey and plane is None:
            drawings.append(partial(_curves, solution, t, name, reference))
        else:
            planes = list("xyz") if dim == 3 and plane is None else [plane]
            drawings += [
                partial(plot.schlieren if grey else plot.solution, solution, t, field=name, plane=p) for p in planes
            ]
    is_picture = dim == 2 and line is None
    aspects = [image(solution, solution.row(t), fields[0], plane).aspect] * len(drawings) if is_picture else []
    if reference is not None and dim > 1:
        drawings.append(partial(plot.cross_section, solution, t=t, field=fields[0], reference=reference))
    if solution.flood is not None and not (grey or line or field):
        drawings += _records(solution)
    elif solution.probes is not None and solution.residuals is None and not (grey or line):
        drawings.append(partial(plot.probes, solution, field="pressure" if "pressure" in fields else fields[0]))
    if solution.history is not None and solution.history.force is not None and not (grey or line):
        drawings.append(partial(plot.history, solution, "force"))
    if surface is not None and dim == 2:
        drawings.append(partial(plot.surface, surface))
        drawings += [partial(plot.surface, surface, "cf")] if solution.viscous and "cf" in surface else []
    if solution.residuals is not None and not (grey or line or field):
        drawings.append(partial(plot.residuals, solution))
    figure, axes = panels(len(drawings), title, aspects)
    for ax, draw in zip(axes, drawings, strict=True):
        draw(ax=ax)
    return figure


def _main_field(solution: Solution) -> str:
    return solution.fields[0] if solution.bed is None else "water_level"


def _usual_fields(solution: Solution, t: float | None) -> list[str]:
    """The primitive variables. Beyond 1D uniform ones are left out, since their pictures would show only noise."""
    dim = solution.space.mesh.dim
    derived = solution.quantities[len(solution.fields) :]
    primitive = [name for name in derived if name.startswith(("velocity", "pressure"))]
    usual = [_main_field(solution), *primitive] if derived else list(solution.fields)
    if dim == 1 or "speed" not in derived:
        return usual[:1] if dim == 3 else usual

    def is_varying(name: str) -> bool:
        values = solution.map(name, t)
        size = np.nanmax(np.abs(solution.map("speed", t) if name.startswith("velocity") else values))
        return bool(np.nanmax(values) - np.nanmin(values) > _FLAT * size)

    if dim == 3:
        is_slow = "mach" in derived and np.nanmax(solution.map("mach", t)) < _INCOMPRESSIBLE
        return ["speed"] if is_slow and is_varying("speed") else usual[:1]
    spare = ["temperature"] if "temperature" in derived else []
    varying = [name for name in usual + spare if name == "water_level" or is_varying(name)]
    return varying[: len(usual)] or usual[:1]


def _of_flood(solution: Solution, title: str, t: float | None, field: str | None) -> "Figure":
    """One map; or those of the flood, and its records in time."""
    is_one = field is not None or t is not None
    maps = [partial(plot.flood, solution, t, field=name) for name in ([field] if is_one else MAPS)]
    drawings = maps + ([] if is_one else _records(solution))
    width, height = np.ptp(solution.space.mesh.bounds, axis=1)
    figure, axes = panels(len(drawings), title, [width / height] * len(maps))
    for ax, draw in zip(axes, drawings, strict=True):
        draw(ax=ax)
    return figure


def _records(solution: Solution) -> list[Any]:
    """A flood's volumes, the hydrographs of its open boundaries, the depths at its gauges, and each one's stage."""
    drawings: list[Any] = [partial(plot.volumes, solution)]
    if sides_of(solution, "open") and np.ptp(solution.ts) > 0:
        drawings.append(partial(plot.hydrographs, solution))
    if solution.probes is not None:
        drawings.append(partial(plot.probes, solution, field="depth"))
        gauges = range(min(len(solution.probes.x), _MOST_STAGES))
        drawings += [partial(plot.probes, solution, field="water_level", at=i, color=f"C{i}") for i in gauges]
    return drawings


def _curves(solution: Solution, t: float | None, name: str, reference: AnyReference | None, ax: Axes) -> None:
    times = [time for time, _ in solution.reached()]
    if t is not None or len(times) < 2:
        plot.solution(solution, t, field=name, reference=reference, ax=ax)
        return
    for i in np.unique(np.linspace(0, len(times) - 1, 6).round().astype(int)):
        beside = reference if i == len(times) - 1 else None
        plot.solution(solution, times[i], field=name, reference=beside, ax=ax, label=time_label(solution, i))
    ax.set_title("")
    for curve in ax.lines:
        if curve.get_label() == "reference":
            curve.set_label(f"reference, {time_label(solution, len(times) - 1)}")
    # The curves of several times fill the panel, so their legend goes above it.
    ax.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def of_pair(runs: list[Solution], labels: list[str], t: float, fields: list[str]) -> "Figure":
    """Two solutions in each panel; beyond 1D along the diagonal."""
    figure, axes = panels(len(fields))
    draw: Any = plot.solution if runs[0].space.mesh.dim == 1 else plot.cross_section
    for ax, name in zip(axes, fields, strict=True):
        for run, label in zip(runs, labels, strict=True):
            draw(run, t=t, field=name, ax=ax, label=f" {plain(label)}")
    return figure


def of_tuning(
    history: TuningHistory,
    runs: Any = None,
    reference: AnyReference | None = None,
    field: str | int = 0,
    title: str = "",
) -> "Figure":
    """The descent; with `runs` (before, after), also their profiles at the middle and the last save time."""
    ts: Any = [] if runs is None else np.asarray(runs[0].ts)[[(len(runs[0].ts) - 1) // 3, -1]]
    times = list(dict.fromkeys(map(float, ts)))
    has_plane = sum(values.ndim == 1 for values in history.parameters.values()) == 2
    figure, axes = panels(len(times) + 2, title)
    for ax, t in zip(axes, times, strict=False):
        draw: Any = plot.solution if runs[0].space.mesh.dim == 1 else plot.cross_section
        draw(runs[0], t=t, field=field, reference=reference, ax=ax, label="before tuning")
        draw(runs[1], t=t, field=field, ax=ax, label="after tuning")
    plot.tuning(history, ax=axes[len(times)])
    plot.tuning(history, parameters=not has_plane, path=has_plane, ax=axes[-1])
    return figure


def of_calibration(result: Calibration, title: str = "", date: str | None = None) -> "Figure":
    """Data against fit, with the residuals beside them: for each gauge if they are few, and else for each set."""
    rows: list[Any] = []
    for which, observations in enumerate(result.observations):
        is_few = len(observations.names) <= min(_MOST_GAUGES, len(observations.ts))
        rows += [(which, gauge) for gauge in (observations.names if is_few else [None])]
    figure, axes = panels(2 * len(rows), title)
    for i, ax in enumerate(axes):
        which, gauge = rows[i // 2]
        plot.calibration(result, residuals=bool(i % 2), gauge=gauge, which=which, ax=ax)
        if ax.get_xlabel().startswith("time"):
            time_axis(ax, result.scheme.equation, date)
    return figure


def of_sweep(dataset: "xarray.Dataset", path: TuningHistory | None, title: str = "") -> "Figure":
    """The landscape of the loss, or of the last entropy if the sweep was not scored; or a polar."""
    if "lift" in dataset.data_vars:
        figure, axes = panels(4, title)
        varied = next(str(name) for name in (*dataset["status"].dims, *dataset["status"].coords) if name != "member")
        for ax, pair in zip(
            axes, [(varied, "lift"), ("drag", "lift"), (varied, "drag"), (varied, "moment")], strict=True
        ):
            plot.polar(dataset, *pair, ax=ax)
        return figure
    figure, (ax,) = panels(1, title)
    plot.landscape(dataset, path, name="loss" if "loss" in dataset else "entropy", ax=ax)
    return figure


def write_animation(solution: Solution, field: str | None, plane: Mapping[str, float] | str | None, path: Path) -> None:
    """Save a GIF, atomically."""
    with atomic(path) as temporary:
        plot.animate(solution, field=field or _main_field(solution), plane=plane, ax=panels(1)[1][0]).save(
            temporary, writer="pillow", dpi=90
        )
