"""One-line plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from .calibrations import calibration
from .floods import flood, hydrographs, volumes
from .solutions import animate, cross_section, probes, schlieren, solution
from .studies import convergence, history, landscape, response, spectrum, tuning
from .surfaces import polar, residuals, surface

__all__ = [
    "animate",
    "calibration",
    "convergence",
    "cross_section",
    "flood",
    "history",
    "hydrographs",
    "landscape",
    "polar",
    "probes",
    "residuals",
    "response",
    "schlieren",
    "solution",
    "spectrum",
    "surface",
    "tuning",
    "volumes",
]
