"""Errors, comparisons, line cuts, convergence studies, SIAC post-processing, and filters as matrices."""

from .cuts import Comparison, compare, line_cut
from .errors import Convergence, convergence, error
from .forces import Coefficients, coefficients, force, surface
from .matrices import Spectrum, conservative, filter_matrix, mass_matrix, spectrum
from .postprocess import postprocess

__all__ = [
    "Coefficients",
    "Comparison",
    "Convergence",
    "Spectrum",
    "coefficients",
    "compare",
    "conservative",
    "convergence",
    "error",
    "filter_matrix",
    "force",
    "line_cut",
    "mass_matrix",
    "postprocess",
    "spectrum",
    "surface",
]
