"""A differentiable high-order solver for conservation laws, with SIAC entropy corrections and DG on subcells.

The public interface is `__all__` here and in `analysis`, `exact` and `plot`. All else is internal.
"""

from . import analysis, plot
from .batches.batch import BatchGradients, grad_batch, solve_batch
from .batches.mapping import shard
from .cases.case import Case, load_case, problems
from .corrections.base import AbstractCorrection, Term
from .corrections.pairwise import PairwiseCorrection
from .corrections.paper import BlendedCorrection, GlobalCorrection, LocalCorrection
from .equations.base import Equation
from .equations.beds import Bed
from .equations.boundaries import AbstractBoundary, Dirichlet, Outflow, Periodic, Side, Stress, Wall, Where
from .equations.characteristics import Characteristics
from .equations.euler import Euler
from .equations.fluxes import HLLC, AbstractFlux, Central, EntropyConservative, LaxFriedrichs
from .equations.navier_stokes import NavierStokes
from .equations.no_slip import NoSlip
from .equations.scalar import Advection, Burgers
from .equations.shallow_water import ShallowWater
from .files.inputs import read_initial, read_reference
from .files.layouts import export_dataset
from .files.store import load, save
from .files.tables import export_csv
from .files.vtk import export_vtk
from .filters.base import AbstractFilter
from .filters.siac import SIAC, LineSIAC
from .kernels.caching import cache_compilation
from .kinds import register
from .meshes.mesh import Mesh
from .nodal.space import DGSEM, ModalDG
from .obstacles.outlines import Polygon, Spline
from .obstacles.shapes import AbstractShape, Ball, Box, Difference, Union
from .readers.beds import read_bed
from .readers.outlines import read_outline
from .references import exact
from .references.fine import finite_volume, refined
from .references.gridded import Reference
from .scheme import Scheme, still_water
from .solver.solution import History, Probes, Solution
from .solver.solve import solve
from .solver.status import SolverError, Status
from .spaces.operator import Diagnostics
from .spaces.stage import Stage
from .steppers.tableau import RK4, SSPRK22, SSPRK33, ButcherTableau, ForwardEuler
from .subcells.space import SubcellDG
from .tuning.result import TuningHistory, TuningResult
from .tuning.target import ErrorAndOvershoot, Target
from .tuning.tune import tune
from .version import __version__
from .vetting.check import PartReport, check_part
from .viscosity.entropy import EntropyViscosity
from .viscosity.indicators import AbstractViscosity, Indicators
from .viscosity.neural import NeuralViscosity

__all__ = [
    "AbstractBoundary",
    "AbstractCorrection",
    "AbstractFilter",
    "AbstractFlux",
    "AbstractShape",
    "AbstractViscosity",
    "Advection",
    "Ball",
    "BatchGradients",
    "Bed",
    "BlendedCorrection",
    "Box",
    "Burgers",
    "ButcherTableau",
    "Case",
    "Central",
    "Characteristics",
    "DGSEM",
    "Diagnostics",
    "Difference",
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
    "NavierStokes",
    "NeuralViscosity",
    "NoSlip",
    "Outflow",
    "PairwiseCorrection",
    "PartReport",
    "Periodic",
    "Polygon",
    "Probes",
    "RK4",
    "Reference",
    "SIAC",
    "SSPRK22",
    "SSPRK33",
    "Scheme",
    "ShallowWater",
    "Side",
    "Solution",
    "SolverError",
    "Spline",
    "Stage",
    "Status",
    "Stress",
    "SubcellDG",
    "Target",
    "Term",
    "TuningHistory",
    "TuningResult",
    "Union",
    "Wall",
    "Where",
    "__version__",
    "analysis",
    "cache_compilation",
    "check_part",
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
    "read_bed",
    "read_initial",
    "read_outline",
    "read_reference",
    "refined",
    "register",
    "save",
    "shard",
    "solve",
    "solve_batch",
    "still_water",
    "tune",
]
