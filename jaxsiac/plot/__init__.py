"""One-line plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from .solutions import animate, cross_section, probes, schlieren, solution
from .studies import convergence, history, landscape, response, spectrum, tuning

__all__ = [
    "animate",
    "convergence",
    "cross_section",
    "history",
    "landscape",
    "probes",
    "response",
    "schlieren",
    "solution",
    "spectrum",
    "tuning",
]
