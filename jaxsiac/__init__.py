"""A differentiable high-order solver for conservation laws, with SIAC entropy corrections and DG on subcells.

The public interface is `__all__` here and in `analysis`, `exact` and `plot`. All else is internal.
"""

from . import analysis, plot
from .analysis.checks.check import PartReport, check_part
from .analysis.checks.gradient import GradientCheck, check_gradient
from .analysis.references import exact
from .analysis.references.fine import finite_volume, refined
from .analysis.references.gridded import Reference
from .analysis.siac_filter import siac_filter
from .cases.case import Case, load_case, problems
from .equations.base import Equation
from .equations.beds import Bed, Raster
from .equations.boundaries import AbstractBoundary, Dirichlet, Outflow, Periodic, Side, Stress, Wall, Where
from .equations.characteristics import Characteristics
from .equations.euler import Euler
from .equations.fluxes import HLLC, AbstractFlux, Central, EntropyConservative, LaxFriedrichs
from .equations.navier_stokes import NavierStokes
from .equations.no_slip import NoSlip
from .equations.open_boundaries import FarField, PressureOutlet, TotalInlet
from .equations.scalar import Advection, Burgers
from .equations.series import TimeSeries
from .equations.shallow_water import ShallowWater
from .equations.water_boundaries import Discharge, NormalDepth, WaterLevel
from .io.formats.geotiff import export_geotiff
from .io.formats.layouts import export_dataset
from .io.formats.store import load, save
from .io.formats.tables import export_csv
from .io.formats.vtk import export_vtk
from .io.readers.beds import read_bed, read_raster
from .io.readers.data import read_initial, read_reference
from .io.readers.observations import read_observations
from .io.readers.outlines import read_outline
from .io.readers.plot3d import read_grid
from .io.readers.series import read_series
from .kernels.caching import cache_compilation
from .mesh.aerofoil import aerofoil_mesh
from .mesh.mesh import Mesh
from .mesh.obstacles.outlines import Polygon, Spline
from .mesh.obstacles.shapes import AbstractShape, Ball, Box, Difference, Union
from .registry import register
from .scheme import Scheme, still_water
from .siac.corrections.base import AbstractCorrection, Term
from .siac.corrections.pairwise import DissipativeCorrection, PairwiseCorrection
from .siac.corrections.paper import BlendedCorrection, GlobalCorrection, LocalCorrection
from .siac.filters.base import AbstractFilter
from .siac.filters.siac import SIAC, LineSIAC
from .siac.filters.tunable import BlendedFilter, TunableSIAC
from .siac.viscosity.entropy import EntropyViscosity
from .siac.viscosity.indicators import AbstractViscosity, Indicators
from .siac.viscosity.neural import NeuralViscosity
from .solver.batches.batch import BatchGradients, grad_batch, solve_batch
from .solver.batches.mapping import shard
from .solver.flood import Flood
from .solver.solution import History, Probes, Solution
from .solver.solve import solve
from .solver.status import SolverError, Status
from .solver.steady.steady import steady
from .spaces.common.operator import Diagnostics
from .spaces.common.stage import Stage
from .spaces.dg.space import DGSEM, ModalDG
from .spaces.subcell.capturing import ShockCapturing, Smoothness, Wave
from .spaces.subcell.space import SubcellDG
from .steppers.tableau import RK4, SSPRK22, SSPRK33, SSPRK43, ButcherTableau, ForwardEuler
from .tuning.calibration.calibrate import calibrate
from .tuning.calibration.observations import Observations, Prior
from .tuning.calibration.result import Calibration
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
    "BlendedFilter",
    "Box",
    "Burgers",
    "ButcherTableau",
    "Calibration",
    "Case",
    "Central",
    "Characteristics",
    "DGSEM",
    "Diagnostics",
    "Difference",
    "Dirichlet",
    "Discharge",
    "DissipativeCorrection",
    "EntropyConservative",
    "EntropyViscosity",
    "Equation",
    "ErrorAndOvershoot",
    "Euler",
    "FarField",
    "Flood",
    "ForwardEuler",
    "GlobalCorrection",
    "GradientCheck",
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
    "NormalDepth",
    "Observations",
    "Outflow",
    "PairwiseCorrection",
    "PartReport",
    "Periodic",
    "Polygon",
    "PressureOutlet",
    "Prior",
    "Probes",
    "RK4",
    "Raster",
    "Reference",
    "SIAC",
    "SSPRK22",
    "SSPRK33",
    "SSPRK43",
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
    "ShockCapturing",
    "Smoothness",
    "Wave",
    "Target",
    "Term",
    "TimeSeries",
    "TotalInlet",
    "TunableSIAC",
    "TuningHistory",
    "TuningResult",
    "Union",
    "Wall",
    "WaterLevel",
    "Where",
    "__version__",
    "aerofoil_mesh",
    "analysis",
    "cache_compilation",
    "calibrate",
    "check_gradient",
    "check_part",
    "exact",
    "export_csv",
    "export_dataset",
    "export_geotiff",
    "export_vtk",
    "finite_volume",
    "grad_batch",
    "load",
    "load_case",
    "plot",
    "problems",
    "read_bed",
    "read_grid",
    "read_initial",
    "read_observations",
    "read_outline",
    "read_raster",
    "read_reference",
    "read_series",
    "refined",
    "register",
    "save",
    "shard",
    "siac_filter",
    "solve",
    "solve_batch",
    "steady",
    "still_water",
    "tune",
]
