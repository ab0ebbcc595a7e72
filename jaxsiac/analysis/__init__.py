"""Errors, convergence studies, SIAC post-processing, and filters as matrices."""

from .errors import Convergence, convergence, error
from .matrices import Spectrum, conservative, filter_matrix, mass_matrix, spectrum
from .postprocess import postprocess

__all__ = [
    "Convergence",
    "Spectrum",
    "conservative",
    "convergence",
    "error",
    "filter_matrix",
    "mass_matrix",
    "postprocess",
    "spectrum",
]
