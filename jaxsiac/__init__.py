"""A differentiable high-order solver for conservation laws, with SIAC entropy corrections and DG on subcells.

The public interface is `__all__` here and in `analysis`, `exact` and `plot`. All else is internal.
"""

from . import analysis, plot
from .analysis.checks.check import PartReport, check_part
from .analysis.references import exact
from .analysis.references.fine import finite_volume, refined
from .analysis.references.gridded import Reference
from .cases.case import Case, load_case, problems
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
from .io.formats.inputs import read_initial, read_reference
from .io.formats.layouts import export_dataset
from .io.formats.store import load, save
from .io.formats.tables import export_csv
from .io.formats.vtk import export_vtk
from .io.readers.beds import read_bed
from .io.readers.outlines import read_outline
from .kernels.caching import cache_compilation
from .mesh.mesh import Mesh
from .mesh.obstacles.outlines import Polygon, Spline
from .mesh.obstacles.shapes import AbstractShape, Ball, Box, Difference, Union
from .registry import register
from .scheme import Scheme, still_water
from .siac.corrections.base import AbstractCorrection, Term
from .siac.corrections.pairwise import PairwiseCorrection
from .siac.corrections.paper import BlendedCorrection, GlobalCorrection, LocalCorrection
from .siac.filters.base import AbstractFilter
from .siac.filters.siac import SIAC, LineSIAC
from .siac.viscosity.entropy import EntropyViscosity
from .siac.viscosity.indicators import AbstractViscosity, Indicators
from .siac.viscosity.neural import NeuralViscosity
from .solver.batches.batch import BatchGradients, grad_batch, solve_batch
from .solver.batches.mapping import shard
from .solver.solution import History, Probes, Solution
from .solver.solve import solve
from .solver.status import SolverError, Status
from .spaces.common.operator import Diagnostics
from .spaces.common.stage import Stage
from .spaces.dg.space import DGSEM, ModalDG
from .spaces.subcell.space import SubcellDG
from .steppers.tableau import RK4, SSPRK22, SSPRK33, ButcherTableau, ForwardEuler
from .tuning.result import TuningHistory, TuningResult
from .tuning.target import ErrorAndOvershoot, Target
from .tuning.tune import tune
from .version import __version__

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
