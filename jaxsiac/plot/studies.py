"""Pictures of histories, filters, convergence and tuning."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.errors import Convergence
from ..analysis.matrices import Spectrum
from ..mesh.mesh import AXES
from ..siac.filters.base import AbstractFilter
from ..siac.filters.siac import AbstractSIAC
from ..siac.filters.tunable import TunableSIAC
from ..solver.solution import Solution
from ..support.arguments import suggest
from ..tuning.result import TuningHistory, TuningResult
from .canvas import Axes, axes, legend, plain, styled
from .labels import axis_label, words

if TYPE_CHECKING:
    import xarray


_LABELS = {
    "dt": "time step Δt",
    "gamma": "relaxation factor γ",
    "mass": "change in the conserved total",
    "entropy": "total entropy",
    "alpha": "largest correction coefficient |α|",
    "theta": "blending weight θ",
    "correction_ratio": "relative correction ‖c‖/‖r‖",
    "entropy_residual": "norm of the entropy residual",
    "viscosity": "largest artificial viscosity ν",
    "dissipation": "total dissipation φ",
    "force": "force on the obstacle",
}


def history(solution: Solution, name: str = "entropy", *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot one entry of `solution.history` against time, such as the total entropy or the time step.

    Use it to check conservation and entropy stability. A run without a history offers "mass" and "entropy", at its
    save times.

    Args:
        solution: one run.
        name: an entry of `History`. Of a value for each element the largest is drawn, or for "dissipation" the sum.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib, as in `color=` or `cmap=`.

    Returns:
        The axes.

    Raises:
        ValueError: if the run did not record it.
    """
    if isinstance(solution, TuningHistory | TuningResult):
        raise TypeError("plot.history draws a run in time. For the history of a tuning, use plot.tuning.")
    if name not in _LABELS:
        raise ValueError(f"A history has no {name!r}. {suggest(name, _LABELS)}")
    source: Any = solution.history or solution
    if getattr(source, name, None) is None or np.ndim(solution.steps):
        raise ValueError(f"This solution has no {name}. Solve one run with history=True and a scheme that has it.")
    t = np.asarray(source.t if solution.history else solution.ts)
    values = np.asarray(getattr(source, name))
    if name == "mass":
        values = values - values[:1]
    elif name in ("alpha", "viscosity", "dissipation"):
        sizes = np.abs(values.reshape(len(t), -1))
        values = sizes.sum(1) if name == "dissipation" else sizes.max(1)
    ax = axes(ax)
    labels = {"label": [f"along {a}" for a in AXES[: values.shape[1]]]} if name == "force" else {}
    if name == "mass" and len(solution.fields) > 1:
        labels = {"label": list(map(words, solution.fields))}
    ax.plot(t, values, **styled(style, **labels))
    ax.set(xlabel=axis_label(solution.equation, "t", "time"), ylabel=axis_label(solution.equation, name, _LABELS[name]))
    if name in ("correction_ratio", "entropy_residual") and (values > 0).any():
        ax.set_yscale("log")
    legend(ax)
    return ax


def convergence(study: Convergence, *, field: int = 0, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot a mesh convergence study: the error against the number of elements, on logarithmic axes.

    The legend gives the order of accuracy that is observed between the two finest meshes.

    Args:
        study: from `analysis.convergence`.
        field: the number of a conserved field.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib, as in `color=` or `cmap=`.

    Returns:
        The axes.
    """
    ax = axes(ax)
    order = f"order {study.orders[-1, field]:.2f}"
    label = f"{style.pop('label')}, {order}" if "label" in style else order
    ax.loglog(study.elements, study.errors[:, field], **{"marker": "o", "label": label} | style)
    ax.set_xticks(study.elements, map(str, study.elements))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="elements along x", ylabel=f"{study.norm} error")
    legend(ax)
    return ax


def response(filter: AbstractFilter, *, k_max: float = 4 * np.pi, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot a filter's Fourier response (transfer function), to see which wavenumbers it keeps and which it damps.

    Args:
        filter: any filter, such as `SIAC()`.
        k_max: the largest wavenumber, in radians per element width.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib, as in `color=` or `cmap=`.

    Returns:
        The axes.
    """
    ax = axes(ax)
    k = np.linspace(0, k_max, 400)
    label = type(filter).__name__
    if isinstance(filter, AbstractSIAC | TunableSIAC):
        label = f"K({filter.splines},{filter.order}), H = {filter.scale:.3g}Δx"
    ax.plot(k, filter.response(k), **styled(style, label=label))
    ax.set(xlabel="wavenumber kΔx", ylabel="Fourier response")
    legend(ax)
    return ax


def spectrum(values: Spectrum, *, singular: bool = False, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot the eigenvalues of a filter matrix in the complex plane, or its singular values in order.

    The unit circle is drawn too: the filter amplifies any mode whose eigenvalue lies outside it.

    Args:
        values: from `analysis.spectrum`.
        singular: whether to draw the singular values.
        ax: the matplotlib axes to draw on; by default new ones.
        **style: passed to matplotlib, as in `color=` or `cmap=`.

    Returns:
        The axes.
    """
    ax = axes(ax)
    style = {"marker": ".", "linestyle": ""} | style
    if singular:
        ax.plot(values.singular_values, **style)
        ax.set(xlabel="index", ylabel="singular value")
    else:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        ax.plot(circle.real, circle.imag, color="0.8", linewidth=0.7, zorder=0)
        ax.plot(values.eigenvalues.real, values.eigenvalues.imag, **style)
        ax.set(xlabel="real part of the eigenvalue", ylabel="imaginary part", aspect="equal")
    legend(ax)
    return ax


def tuning(
    history: TuningHistory | TuningResult, *, parameters: bool = False, path: bool = False, ax: Axes | None = None
) -> Axes:
    """Plot the progress of `tune`: the loss and the error at each iteration (trial), or the scalar parameters.

    Use it to see whether more iterations would help. A vertical line marks the best trial.

    Args:
        history: from `tune`, or its whole result.
        parameters: whether to draw the parameters.
        path: whether to draw the path of the first two parameters in their plane. A band marks a range in which the
            loss is the same.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    ax = axes(ax)
    history = history.history if isinstance(history, TuningResult) else history
    scalars = {_short_name(name, history.parameters): v for name, v in history.parameters.items() if v.ndim == 1}
    scalars = {f"|{name}|" if np.iscomplexobj(v) else name: _real(v) for name, v in scalars.items()}
    if path:
        return _tuning_path(history, scalars, ax)
    curves = scalars if parameters else {"loss": history.loss, "error": history.error}
    for name, values in curves.items():
        # The error often equals the loss, and must not hide it.
        ax.plot(values, "--" if name == "error" and not parameters else "-", label=plain(name))
    if history.validation is not None and not parameters:
        scored = np.flatnonzero(np.isfinite(history.validation))
        ax.plot(scored, history.validation[scored], "o-", markersize=3, label="validation")
    ax.axvline(history.best, color="0.6", linewidth=0.7, label="best")
    ax.set(xlabel="iteration", ylabel="parameter value" if parameters else "loss and error")
    ax.set(yscale="log" if all(np.nanmin(v) > 0 for v in curves.values()) else "linear")
    ax.locator_params(axis="x", integer=True)
    if history.converged is not None and not parameters:
        ax.set_title("converged" if history.converged else "not converged")
    legend(ax)
    return ax


def _tuning_path(history: TuningHistory, scalars: dict[str, np.ndarray], ax: Axes) -> Axes:
    if len(scalars) < 2:
        raise ValueError("A path needs two parameters that are single numbers. Use parameters=True.")
    (x_name, x), (y_name, y) = list(scalars.items())[:2]
    ax.plot(x, y, ".-", markersize=3, linewidth=0.7)
    ax.plot(x[0], y[0], "o", label="start")
    ax.plot(x[history.best], y[history.best], "*", markersize=11, label="best")
    ax.set(xlabel=plain(x_name), ylabel=plain(y_name))
    ax.set(xscale=_scale_of(x), yscale=_scale_of(y))
    limits = (ax.get_xlim(), ax.get_ylim())
    names = [name for name, values in history.parameters.items() if values.ndim == 1]
    bands: Any = (ax.axvspan, ax.axhspan)
    for name, band, ends in zip(names, bands, limits, strict=False):
        if name in history.ranges:
            band(*np.clip(history.ranges[name], *ends), color="0.9", zorder=0, label="same loss")
    ax.set(xlim=limits[0], ylim=limits[1])
    legend(ax)
    return ax


def _scale_of(values: np.ndarray) -> str:
    return "log" if 0 < 10 * values.min() < values.max() else "linear"


def _short_name(name: str, names: Iterable[str]) -> str:
    """The shortest ending of a dotted name that no other has."""
    words = name.split(".")
    endings = (".".join(words[-count:]) for count in range(1, len(words)))
    return next((end for end in endings if sum(other.endswith(f".{end}") for other in names) == 1), name)


def landscape(
    sweep: "xarray.Dataset", path: TuningHistory | None = None, *, name: str = "loss", ax: Axes | None = None
) -> Axes:
    """Plot the loss landscape of a sweep over (c_E, c_max), or else over its first two parameters.

    Use it to see how sensitive a result is, and whether `tune` found the minimum. For forces, use `plot.polar`.
    Further parameters of a grid are averaged over. Runs that failed are left blank.

    Args:
        sweep: the dataset from `Case.sweep` or `load`.
        path: a tuner's history, to draw on top.
        name: the variable to show.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if the sweep has none of that name.
    """
    from matplotlib.colors import LogNorm

    if name not in sweep:
        raise ValueError(f"The sweep has no {name!r}. {suggest(name, map(str, sweep.data_vars))}")
    values = sweep[name].isel(time=-1, field=0, missing_dims="ignore", drop=True)
    varied = list(map(str, values.dims if "member" not in values.dims else values.coords))
    names = ["c_E", "c_max"] if {"c_E", "c_max"} <= set(varied) else varied[:2]
    values = values.mean([d for d in values.dims if d not in (*names, "member")], skipna=False)
    ax = axes(ax)
    x = [sweep[n].values for n in names]
    scales = ["log" if a.min() > 0 and a.max() >= 10 * a.min() else "linear" for a in x]
    if len(names) == 1:
        ax.plot(x[0], values.values, "o")
        ax.set(xlabel=plain(names[0]), ylabel=words(name), xscale=scales[0])
        return ax
    finite = values.values[np.isfinite(values.values)]
    norm = LogNorm() if finite.size and finite.min() > 0 else None
    if "member" in values.dims or min(map(len, x)) < 2:
        points = x if "member" in values.dims else [a.ravel() for a in np.meshgrid(*x, indexing="ij")]
        colours = values.values if "member" in values.dims else values.transpose(*names).values.ravel()
        image: Any = ax.scatter(points[0], points[1], c=colours, norm=norm)
    else:
        grid = values.sortby(names).transpose(*names[::-1])
        image = ax.pcolormesh(
            *(_edges(grid[n].values, s) for n, s in zip(names, scales, strict=True)), grid.values, norm=norm
        )
    ax.figure.colorbar(image, ax=ax, label=words(name))
    tuned = {} if path is None else {full.split(".")[-1]: v for full, v in path.parameters.items()}
    if path is not None and all(n in tuned for n in names):
        ax.plot(*(tuned[n] for n in names), ".-", color="tab:red", linewidth=0.8, markersize=3, label="tuner")
        ax.plot(*(tuned[n][path.best] for n in names), "*", color="white", mec="black", markersize=12, label="best")
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]), xscale=scales[0], yscale=scales[1])
    legend(ax)
    return ax


def _real(values: np.ndarray) -> np.ndarray:
    return np.abs(values) if np.iscomplexobj(values) else values


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    x = np.log(centres) if scale == "log" else centres
    edges = np.r_[1.5 * x[0] - x[1] / 2, (x[1:] + x[:-1]) / 2, 1.5 * x[-1] - x[-2] / 2]
    return np.exp(edges) if scale == "log" else edges
