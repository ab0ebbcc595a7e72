"""What all plots share. Matplotlib loads only when one is drawn."""

from typing import TYPE_CHECKING, Any

from ..support.annotations import Options

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

# A picture that is more slender than this is stretched across, to this shape.
_MOST_SLENDER = 8
_STRETCHED = 4


def axes(ax: Axes | None) -> Axes:
    """`ax`, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6, 3.6), layout="constrained")[1]


def styled(style: Options, **defaults: object) -> Options:
    """A user's keywords for matplotlib, over ours."""
    return defaults | style


def plain(text: str) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def legend(ax: Axes) -> None:
    """A legend, if anything has a label."""
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small")


def shown_aspect(aspect: float) -> float:
    """The width over the height at which a picture of this true shape is drawn."""
    return _STRETCHED if aspect > _MOST_SLENDER else 1 / _STRETCHED if aspect < 1 / _MOST_SLENDER else aspect


def set_proportions(ax: Axes, aspect: float) -> None:
    """Draw a picture to scale; or stretch one that would be a mere line, and say so on that axis."""
    stretch = aspect / shown_aspect(aspect)
    ax.set_aspect(stretch)
    if stretch != 1:
        axis = ax.yaxis if stretch > 1 else ax.xaxis
        axis.set_label_text(f"{axis.get_label_text()}, stretched × {max(stretch, 1 / stretch):.3g}")


def colour_bar_axes(ax: Axes, aspect: float) -> Axes:
    """Axes beside a picture of this shape, as high as it is."""
    shown = shown_aspect(aspect)
    return ax.inset_axes((1 + 0.04 / shown, 0, 0.04 / shown, 1))
