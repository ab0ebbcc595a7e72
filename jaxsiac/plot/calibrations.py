"""Pictures of a fit to measurements."""

from typing import Any

import numpy as np

from ..equations.series import start_date
from ..support.arguments import suggest, whole_number
from ..tuning.calibration.result import Calibration
from .canvas import Axes, axes, legend, plain
from .labels import axis_label, time_axis

_MOST_LABELS = 10


def calibration(
    result: Calibration, *, residuals: bool = False, gauge: str | None = None, which: int = 0, ax: Axes | None = None
) -> Axes:
    """Plot a calibration: the measurements as dots and the fit as lines, or the residuals.

    Use it to judge a fit. Residuals that do not look like noise mean that the model lacks something.
    The data are drawn over time, or along x if there are more gauges than times.

    Args:
        result: from `calibrate`.
        residuals: whether to draw measured minus predicted, in units of the noise, with a band of ±2.
        gauge: the name of the one gauge to draw; by default all.
        which: the set of observations, if there are several.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if there is no such gauge or set.
    """
    observations = result.observations[whole_number("which", which, least=0, most=len(result.observations) - 1)]
    names = observations.names
    if gauge is not None and gauge not in names:
        raise ValueError(f"There is no gauge {gauge!r}. {suggest(str(gauge), names)}")
    ax = axes(ax)
    noise: Any = (result.misfit or 1.0) if observations.noise is None else observations.noise
    dots = result.residuals[which] / noise if residuals else observations.values
    lines = result.predicted[which]
    is_profile = gauge is None and len(names) > len(observations.ts)
    along = observations.points[:, 0] if is_profile else observations.ts
    labels = [f"t = {t:.6g}" for t in observations.ts] if is_profile else names
    order = np.argsort(along)
    for label, measured, fit in zip(
        labels, *((x if is_profile else x.T)[:, order] for x in (dots, lines)), strict=True
    ):
        if gauge in (None, label):
            shown = f" {plain(label)}" if gauge is not None or len(labels) <= _MOST_LABELS else None
            (marks,) = ax.plot(along[order], measured, ".", markersize=4, alpha=0.6, label=shown)
            if not residuals:
                colour = marks.get_color() if gauge is None else "0.15"
                ax.plot(along[order][np.isfinite(fit)], fit[np.isfinite(fit)], color=colour, linewidth=1)
    if residuals:
        ax.axhspan(-2, 2, color="0.92", zorder=0)
    field = observations.field
    equation = result.scheme.equation
    quantity = axis_label(equation, field if isinstance(field, str) else result.scheme.fields[field])
    ax.set(
        xlabel=axis_label(equation, "x"),
        ylabel="(measured − fit) / noise" if residuals else quantity,
        title="residuals, with a band of ±2" if residuals else "measured (dots) and fitted (lines)",
    )
    if not is_profile:
        time_axis(ax, equation, start_date(result.scheme))
    legend(ax)
    return ax
