"""The figures that the commands write."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from .. import plot
from ..core.storage import atomic, write_bytes
from ..plot.canvas import plain
from ..solver.solution import Solution
from ..tuning.result import TuningHistory


def panels(count: int, title: str = "") -> tuple[Any, Any]:
    """A figure without a window, and its axes in rows of two."""
    from matplotlib.figure import Figure

    columns = min(count, 2)
    rows = -(-count // columns)
    figure = Figure(figsize=(5.6 * columns, 3.8 * rows), layout="constrained")
    figure.suptitle(plain(title))
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def write(figure: Any, path: Path) -> None:
    """Save as PNG, atomically."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    write_bytes(path, buffer.getbuffer())


def of_solution(solution: Solution, title: str = "", t: float | None = None, field: str | None = None) -> Any:
    """Every field, or one. In 1D, up to six save times."""
    fields, dim = solution.fields if field is None else [field], solution.space.mesh.dim
    figure, axes = panels(len(fields), title)
    reached = np.asarray(solution.ts)[np.isfinite(np.asarray(solution.entropy))]
    for ax, name in zip(axes, fields, strict=True):
        if dim == 1 and t is None and reached.ndim == 1 and len(reached) > 1:
            for time in reached[np.unique(np.linspace(0, len(reached) - 1, 6).round().astype(int))]:
                plot.solution(solution, time, field=name, ax=ax, label=f"t = {time:.4g}").set_title("")
        else:
            (plot.cross_section if dim == 3 else plot.solution)(solution, t=t, field=name, ax=ax)
    return figure


def of_tuning(history: TuningHistory, runs: Any = None, reference: Any = None, field: Any = 0, title: str = "") -> Any:
    """The descent; with `runs` (before, after), also their profiles at the middle and the last save time."""
    ts: Any = [] if runs is None else np.asarray(runs[0].ts)[[(len(runs[0].ts) - 1) // 3, -1]]
    times = list(dict.fromkeys(map(float, ts)))
    figure, axes = panels(len(times) + 2, title)
    for ax, t in zip(axes, times, strict=False):
        draw: Any = plot.solution if runs[0].space.mesh.dim == 1 else plot.cross_section
        draw(runs[0], t=t, field=field, reference=reference, ax=ax, label="before")
        draw(runs[1], t=t, field=field, ax=ax, label="after")
    plot.tuning(history, ax=axes[-2])
    plot.tuning(history, parameters=True, ax=axes[-1])
    return figure


def of_sweep(dataset: Any, path: TuningHistory | None, title: str = "") -> Any:
    """The landscape of the loss, or of the last entropy if the sweep was not scored."""
    figure, (ax,) = panels(1, title)
    plot.landscape(dataset, path, name="loss" if "loss" in dataset else "entropy", ax=ax)
    return figure


def write_animation(solution: Solution, field: str | None, path: Path) -> None:
    """Save a GIF, atomically."""
    with atomic(path) as temporary:
        plot.animate(solution, field=field or 0, ax=panels(1)[1][0]).save(temporary, writer="pillow", dpi=90)
