"""The one list of the kinds of parts. Case files, stored schemes and messages all take their names and keys from it."""

import inspect
import re
import types
import typing
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

from .equations.base import Equation
from .equations.boundaries import AbstractBoundary, Dirichlet, Outflow, Periodic, Wall, Where
from .equations.euler import Euler
from .equations.fluxes import HLLC, AbstractFlux, Central, EntropyConservative, LaxFriedrichs
from .equations.navier_stokes import NavierStokes
from .equations.no_slip import NoSlip
from .equations.open_boundaries import FarField, PressureOutlet, TotalInlet
from .equations.scalar import Advection, Burgers
from .equations.shallow_water import LAND_TERMS, ShallowWater
from .equations.water_boundaries import Discharge, NormalDepth, WaterLevel
from .mesh.obstacles.outlines import Polygon, Spline
from .mesh.obstacles.shapes import AbstractShape, Ball, Box, Difference, Union
from .siac.corrections.base import AbstractCorrection
from .siac.corrections.pairwise import DissipativeCorrection, PairwiseCorrection
from .siac.corrections.paper import BlendedCorrection, GlobalCorrection, LocalCorrection
from .siac.filters.base import AbstractFilter
from .siac.filters.siac import SIAC, LineSIAC
from .siac.filters.tunable import BlendedFilter, TunableSIAC
from .siac.viscosity.entropy import EntropyViscosity
from .siac.viscosity.indicators import AbstractViscosity
from .siac.viscosity.neural import NeuralViscosity
from .spaces.common.base import AbstractSpace
from .spaces.dg.space import DGSEM, ModalDG
from .spaces.subcell.capturing import ShockCapturing
from .spaces.subcell.space import SubcellDG
from .steppers.tableau import RK4, SSPRK22, SSPRK33, SSPRK43, AbstractStepper, ButcherTableau, ForwardEuler
from .support.annotations import Options, Scalar, ScalarLike

T = TypeVar("T", bound=type)

ROLES: dict[str, type] = {
    "equation": Equation,
    "space": AbstractSpace,
    "flux": AbstractFlux,
    "shock_capturing": ShockCapturing,
    "filter": AbstractFilter,
    "correction": AbstractCorrection,
    "viscosity": AbstractViscosity,
    "stepper": AbstractStepper,
    "side": AbstractBoundary,
    "obstacle": AbstractShape,
}
# Kinds that exist only in case files, by role.
WITHOUT_CLASS = {"equation": ("scalar",), "correction": ("none",), "viscosity": ("none",), "obstacle": ("formula",)}


class Kind(NamedTuple):
    """A class, and the sort of value that each of its keys takes. A key is an argument and an attribute alike.

    A sort is a role, a tuple of words, or one of: flag, whole, real, text, numbers, vector, values (numbers, formulas
    in t and x, or a series), land (one of those, or a raster), numbers or series, field (a function of position),
    formulas, table.
    """

    role: str
    cls: type
    keys: Options


KINDS: dict[str, Kind] = {}


def register(name: str) -> Callable[[T], T]:
    """A decorator that lets case files and saved schemes name a class of your own, as `kind = "name"`.

    The arguments of its constructor become its keys. Each must be kept in an attribute of the same
    name, and be a number, an array, a flag, text or another part. A file never holds code, so a
    program must register the class before it loads one that names it.

    Args:
        name: lower-case words joined by hyphens. A class that is defined anew may take its old name again.

    Returns:
        The decorator, which returns the class.

    Raises:
        ValueError: if the name is malformed, or that of a built-in kind.
        TypeError: if the class derives from none of `Equation` and the abstract classes.
    """
    if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9]*(-[a-z0-9]+)*", name)):
        raise ValueError(f'A kind\'s name must be lower-case words joined by hyphens, as in "my-flux"; got {name!r}.')
    if name in _BUILT_IN and name not in _LATER:
        raise ValueError(f"{name!r} is a built-in kind. Choose another name.")

    def decorate(cls: T) -> T:
        _add(name, cls)
        return cls

    return decorate


def name_of(part: object) -> str | None:
    """The name of a part's own class, if that has one."""
    return next((name for name, kind in KINDS.items() if kind.cls is type(part)), None)


def names_for(role: str) -> list[str]:
    """The kinds that can take this role. The first is the default."""
    return [name for name, kind in KINDS.items() if kind.role == role] + list(WITHOUT_CLASS.get(role, ()))


def _add(name: str, cls: Any, **sorts: Any) -> None:
    """`sorts` gives those that the annotations do not tell, and None for arguments that are no keys."""
    role = _role_of(cls)
    if role is None:
        bases = ", ".join(base.__name__ for base in ROLES.values())
        raise TypeError(f"Only a subclass of one of {bases} can be registered; got {cls!r}.")
    _, *arguments = inspect.signature(cls.__init__).parameters.values()
    keys = {a.name: _sort(a) for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)} | sorts
    KINDS[name] = Kind(role, cls, {key: sort for key, sort in keys.items() if sort is not None})


def _role_of(cls: object) -> str | None:
    return next((role for role, base in ROLES.items() if isinstance(cls, type) and issubclass(cls, base)), None)


def _members(annotation: object) -> set[Any]:
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    return set(typing.get_args(annotation) if is_union else [annotation]) - {type(None)}


def _sort(argument: inspect.Parameter) -> Any:
    members = _members(argument.annotation)
    if argument.annotation is argument.empty or isinstance(argument.annotation, str):
        members = {type(argument.default)}
    first = next(iter(members), None)
    if typing.get_origin(first) is Literal:
        return typing.get_args(first)
    for plain, sort in ((bool, "flag"), (int, "whole"), (str, "text")):
        if members == {plain}:
            return sort
    return _role_of(first) or ("real" if members <= {float, Scalar, *_members(ScalarLike)} else "numbers")


_add("burgers", Burgers)
_add("advection", Advection, velocity="vector")
_add("euler", Euler, gravity="numbers")
_add("navier-stokes", NavierStokes, gravity="numbers")
_add("shallow-water", ShallowWater, bed="field", **dict.fromkeys(LAND_TERMS, "land"))
_add("dgsem", DGSEM, mesh=None)
_add("modal", ModalDG, mesh=None)
_add("subcell", SubcellDG, mesh=None)
_add("weno-thinc", ShockCapturing)
_add("lax-friedrichs", LaxFriedrichs)
_add("central", Central)
_add("entropy-conservative", EntropyConservative)
_add("hllc", HLLC)
_add("siac", SIAC)
_add("line", LineSIAC)
_add("tunable-siac", TunableSIAC)
_add("blended-filter", BlendedFilter)
_add("global", GlobalCorrection)
_add("local", LocalCorrection)
_add("blended", BlendedCorrection)
_add("pairwise", PairwiseCorrection)
_add("dissipative", DissipativeCorrection)
_add("entropy", EntropyViscosity)
_add("neural", NeuralViscosity, weights="table")
_add("ssprk33", SSPRK33)
_add("ssprk43", SSPRK43)
_add("ssprk22", SSPRK22)
_add("rk4", RK4)
_add("forward-euler", ForwardEuler)
_add("tableau", ButcherTableau)
_add("dirichlet", Dirichlet, f=None, state="formulas", value="numbers or series")
_add("periodic", Periodic)
_add("outflow", Outflow)
_add("wall", Wall)
_add("no-slip", NoSlip, velocity="values", temperature="values")
_add("far-field", FarField, state="formulas", value="numbers or series")
_add("pressure-outlet", PressureOutlet, pressure="values")
_add("total-inlet", TotalInlet, pressure="values", temperature="values", direction="values")
_add("discharge", Discharge, discharge="values")
_add("water-level", WaterLevel, level="values")
_add("normal-depth", NormalDepth, slope="values")
_add("where", Where, test="text")
_add("ball", Ball)
_add("box", Box)
_add("polygon", Polygon, file="text")
_add("spline", Spline, file="text")
_add("union", Union, first="obstacle", second="obstacle")
_add("difference", Difference, first="obstacle", second="obstacle")
# A program may have registered these names before they were ours, and then keeps them.
_LATER = (
    "far-field",
    "pressure-outlet",
    "total-inlet",
    "discharge",
    "water-level",
    "normal-depth",
    "tunable-siac",
    "blended-filter",
    "dissipative",
    "ssprk43",
    "weno-thinc",
)
_BUILT_IN = frozenset([*KINDS, *(name for names in WITHOUT_CLASS.values() for name in names)])
