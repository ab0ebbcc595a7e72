"""What all plots share. Matplotlib loads only when one is drawn."""

from typing import TYPE_CHECKING, Any

from ..support.annotations import Options

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any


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
