"""Pictures of solutions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.basis import lagrange
from ..core.checks import instance
from ..core.mesh import axis_points
from ..references.gridded import AnyReference, sample, time_index
from ..solver.solution import Solution
from ..tuning.target import field_index
from .canvas import Axes, axes, legend, plain

_LINE_POINTS, _IMAGE_POINTS = 2000, 512


def solution(
    solution: Solution,
    t: float | None = None,
    *,
    field: str | int = 0,
    reference: AnyReference | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A field at a save time, the last by default: in 1D its polynomials beside a reference, in 2D an image."""
    row, index = _row(solution, t), field_index(solution.fields, field)
    ax, name, mesh = axes(ax), plain(solution.fields[index]), solution.space.mesh
    if mesh.dim == 1:
        if reference is not None:
            x = np.linspace(*mesh.bounds[0], _LINE_POINTS)
            _draw_reference(ax, x, sample(reference, float(solution.ts[row]), [x])[index])
        ax.plot(*_polynomials(solution, row, index), **style)
        ax.set(xlabel="x", ylabel=name)
        legend(ax)
    elif mesh.dim == 2 and reference is None:
        image = ax.pcolormesh(*_image(solution, row, index), rasterized=True, **style)
        ax.figure.colorbar(image, ax=ax, label=name)
        ax.set(xlabel="x", ylabel="y", aspect="equal")
    else:
        raise ValueError("For a 3D solution, or a 2D one beside a reference, use plot.cross_section.")
    ax.set_title(f"t = {float(solution.ts[row]):.4g}")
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
    """A field along the line from `start` to `end`, by default the mesh's diagonal."""
    row, index, corners = _row(solution, t), field_index(solution.fields, field), np.array(solution.space.mesh.bounds).T
    first, last = (
        np.asarray(corner if p is None else p, float) for p, corner in zip((start, end), corners, strict=True)
    )
    x, ax = list(np.linspace(first, last, _LINE_POINTS).T), axes(ax)
    along = int(np.argmax(np.abs(last - first)))
    if reference is not None:
        _draw_reference(ax, x[along], sample(reference, float(solution.ts[row]), x)[index])
    ax.plot(x[along], solution.space.evaluate(solution.us[row], *x)[index], **style)
    ax.set(xlabel="xyz"[along], ylabel=plain(solution.fields[index]), title=f"t = {float(solution.ts[row]):.4g}")
    legend(ax)
    return ax


def animate(run: Solution, *, field: str | int = 0, fps: float = 12, ax: Axes | None = None) -> Any:
    """A matplotlib animation over the save times. Call `.save("run.gif")`, or show `HTML(….to_jshtml())`."""
    from matplotlib.animation import FuncAnimation

    frames, index = _row(run, None) + 1, field_index(run.fields, field)
    ax, values = solution(run, field=field, ax=ax), np.asarray(run.us[:frames, index])
    margin = 0.05 * (np.ptp(values) or 1.0)
    if run.space.mesh.dim == 1:
        artist = ax.lines[-1]
        ax.set_ylim(values.min() - margin, values.max() + margin)
    else:
        artist = ax.collections[-1]
        artist.set_clim(values.min(), values.max())

    def draw(row: int) -> list[Any]:
        if run.space.mesh.dim == 1:
            artist.set_ydata(_polynomials(run, row, index)[1])
        else:
            artist.set_array(_image(run, row, index)[2])
        ax.set_title(f"t = {float(run.ts[row]):.4g}")
        return [artist]

    return FuncAnimation(ax.figure, draw, frames, interval=1000 / fps)


def _row(solution: Solution, t: float | None) -> int:
    instance("solution", solution, Solution, "the result of solve")
    if np.ndim(solution.steps):
        raise ValueError("This is a batch. Draw one member, solution[i].")
    reached = int(np.isfinite(np.asarray(solution.entropy)).sum())
    row = reached - 1 if t is None else time_index(solution.ts, float(t))
    if not 0 <= row < reached:
        raise ValueError(f"The run did not reach that save time, so there is nothing to draw. {solution.status}")
    return row


def _draw_reference(ax: Axes, x: np.ndarray, values: np.ndarray) -> None:
    ax.plot(x, values, color="0.15", linewidth=0.7, label="reference", zorder=3)


def _polynomials(solution: Solution, row: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    """One curve an element, with NaN between them so that jumps stay open; or one through subcell means."""
    space = solution.space
    if space.holds_means:
        return space.coordinates[0].ravel(), np.asarray(solution.us[row, index]).ravel()
    local = np.linspace(-1, 1, max(2 * space.degree + 1, _LINE_POINTS // space.mesh.elements[0]))
    values = np.asarray(solution.us[row, index]) @ lagrange(space.rule()[0], local).T
    x, u = (np.pad(a, ((0, 0), (0, 1)), constant_values=np.nan) for a in (axis_points(space.mesh, local)[0], values))
    return x.ravel(), u.ravel()


def _image(solution: Solution, row: int, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    space = solution.space
    count = space.degree + 1 if space.holds_means else max(2, _IMAGE_POINTS // max(space.mesh.elements))
    corners, values = np.linspace(-1, 1, 1 + count), np.asarray(solution.us[row, index])
    if not space.holds_means:
        matrix = lagrange(space.rule()[0], (corners[1:] + corners[:-1]) / 2)
        values = matrix @ values @ matrix.T
    values = values.transpose(1, 3, 0, 2)
    x, y = (np.r_[a[:, :-1].ravel(), a[-1, -1]] for a in axis_points(space.mesh, corners))
    return x, y, values.reshape(len(y) - 1, len(x) - 1)
