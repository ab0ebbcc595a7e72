"""A differentiable high-order solver for conservation laws, stabilised by SIAC entropy corrections.

The public interface is `__all__` here and in `analysis`, `exact` and `plot`. All else is internal.
"""

from . import analysis, plot
from .batches.batch import BatchGradients, grad_batch, solve_batch
from .batches.mapping import shard
from .cases.case import Case, load_case, problems
from .core.caching import cache_compilation
from .core.mesh import Mesh
from .core.version import __version__
from .corrections.pairwise import PairwiseCorrection
from .corrections.paper import BlendedCorrection, GlobalCorrection, LocalCorrection
from .equations.base import Equation
from .equations.boundaries import Dirichlet, Outflow, Periodic, Wall, Where
from .equations.euler import Euler
from .equations.fluxes import HLLC, Central, EntropyConservative, LaxFriedrichs
from .equations.scalar import Advection, Burgers
from .equations.shallow_water import ShallowWater
from .files.data import read_initial, read_reference
from .files.layouts import export_dataset
from .files.store import load, save
from .files.tables import export_csv
from .files.vtk import export_vtk
from .filters.siac import SIAC, LineSIAC
from .references import exact
from .references.fine import finite_volume, refined
from .references.gridded import Reference
from .scheme import Scheme
from .solver.solution import History, Probes, Solution
from .solver.solve import solve
from .solver.status import SolverError, Status
from .spaces.dg import DGSEM, ModalDG
from .spaces.operator import Diagnostics
from .steppers.tableau import RK4, SSPRK22, SSPRK33, ButcherTableau, ForwardEuler
from .subcells.space import SubcellDG
from .tuning.result import TuningHistory, TuningResult
from .tuning.target import ErrorAndOvershoot, Target
from .tuning.tune import tune
from .viscosity.entropy import EntropyViscosity
from .viscosity.indicators import Indicators
from .viscosity.neural import NeuralViscosity

__all__ = [
    "Advection",
    "BatchGradients",
    "BlendedCorrection",
    "Burgers",
    "ButcherTableau",
    "Case",
    "Central",
    "DGSEM",
    "Diagnostics",
    "Dirichlet",
    "EntropyConservative",
    "EntropyViscosity",
    "Equation",
    "ErrorAndOvershoot",
    "Euler",
    "ForwardEuler",
    "GlobalCorrection",
    "HLLC",
    "History",
    "Indicators",
    "LaxFriedrichs",
    "LineSIAC",
    "LocalCorrection",
    "Mesh",
    "ModalDG",
    "NeuralViscosity",
    "Outflow",
    "PairwiseCorrection",
    "Periodic",
    "Probes",
    "RK4",
    "Reference",
    "SIAC",
    "SSPRK22",
    "SSPRK33",
    "Scheme",
    "ShallowWater",
    "Solution",
    "SolverError",
    "Status",
    "SubcellDG",
    "Target",
    "TuningHistory",
    "TuningResult",
    "Wall",
    "Where",
    "__version__",
    "analysis",
    "cache_compilation",
    "exact",
    "export_csv",
    "export_dataset",
    "export_vtk",
    "finite_volume",
    "grad_batch",
    "load",
    "load_case",
    "plot",
    "problems",
    "read_initial",
    "read_reference",
    "refined",
    "save",
    "shard",
    "solve",
    "solve_batch",
    "tune",
]
