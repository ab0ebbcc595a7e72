"""Pictures for aerodynamics: the pressure along a wall, a polar, and the residual of a steady solve."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..solver.solution import Solution
from ..support.arguments import instance, suggest
from .canvas import Axes, axes, legend, plain, styled
from .labels import words

if TYPE_CHECKING:
    import xarray

_LABELS = {"cp": "pressure coefficient $C_p$", "cf": "skin friction coefficient $C_f$"}


def surface(table: Mapping[str, Any], field: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot the pressure coefficient, the skin friction or another surface quantity along a wall, against x.

    Use it for the load on an aerofoil. The pressure coefficient has suction upwards, as is the custom.

    Args:
        table: the columns from `analysis.surface`.
        field: the name of a column; by default "cp", or "pressure" if there is no free stream.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib, as in `color=` or `label=`.

    Returns:
        The axes.

    Raises:
        ValueError: if the table has no such column.
    """
    instance("table", table, Mapping, 'analysis.surface(scheme, u, "bottom")')
    name = field or ("cp" if "cp" in table else "pressure")
    if name not in table:
        raise ValueError(f"The surface has no {name!r}. {suggest(name, table)}")
    ax = axes(ax)
    line = "-" if _follows_the_wall(table) else "none"
    ax.plot(table["x"], table[name], **styled(style, marker=".", markersize=3, linestyle=line, linewidth=0.8))
    ax.set(xlabel="x", ylabel=_LABELS.get(name, words(name)))
    if name == "cp" and not ax.yaxis_inverted():
        ax.invert_yaxis()
    legend(ax)
    return ax


def _follows_the_wall(table: Mapping[str, Any]) -> bool:
    """Whether each row lies beside the one before it, as on a 2D boundary but not round an obstacle."""
    if "z" in table or not {"y", "area"} <= set(table):
        return False
    lengths = np.asarray(table["area"])
    return bool(np.all(np.hypot(np.diff(table["x"]), np.diff(table["y"])) < 2 * (lengths[1:] + lengths[:-1])))


def polar(sweep: "xarray.Dataset", x: str = "drag", y: str = "lift", *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot a drag polar, a lift curve, or any two results of a sweep against each other.

    Each curve follows the sweep's first parameter, and there is one curve for each value of the other parameters.

    Args:
        sweep: the dataset from `Case.sweep` or `load`, for a case with forces.
        x: "lift", "drag", "moment", or a parameter that the sweep varies.
        y: the quantity on the vertical axis, from the same choices.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib, as in `color=`.

    Returns:
        The axes.

    Raises:
        ValueError: if the sweep has no such result.
    """
    for name in (x, y):
        if name not in sweep.variables:
            raise ValueError(f"The sweep has no {name!r}. {suggest(name, map(str, sweep.variables))}")
    first, *others = sweep["status"].dims
    ax = axes(ax)
    for index in np.ndindex(*(sweep.sizes[name] for name in others)):
        curve = sweep.isel(dict(zip(others, index, strict=True))).sortby(first)
        label = ", ".join(f"{plain(str(name))} = {float(curve[name]):.4g}" for name in others) or None
        points = np.broadcast_arrays(curve[x].values, curve[y].values)
        ax.plot(*points, **styled(style, marker="o", linestyle="none" if first == "member" else "-", label=label))
    xlabel, ylabel = (f"{words(name)} coefficient" if name in sweep.data_vars else plain(name) for name in (x, y))
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_xscale() == "linear":
        # Drag coefficients have many digits, so more ticks would run into each other.
        ax.locator_params(axis="x", nbins=4)
    legend(ax)
    return ax


def residuals(solution: Solution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot the convergence history of `steady`: the residual, relative to the initial one, at each iteration.

    Use it to see whether a solve converged or stalled. For a run in time, use `plot.history`.

    Args:
        solution: one result of `steady`.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib, as in `color=`.

    Returns:
        The axes.

    Raises:
        ValueError: if the solution does not come from one call of `steady`.
    """
    instance("solution", solution, Solution, "the result of steady")
    if solution.residuals is None or np.ndim(solution.residuals) != 1:
        raise ValueError("Only one result of steady has residuals to draw. For a run in time, use plot.history.")
    ax = axes(ax)
    ax.semilogy(np.asarray(solution.residuals), **styled(style, marker="."))
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="iteration", ylabel="residual / initial residual")
    legend(ax)
    return ax
