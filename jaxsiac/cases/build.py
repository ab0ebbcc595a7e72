"""From the sections of a case to the parts of a scheme."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.mesh import AXES, Mesh
from ..core.printing import warn
from ..core.trees import named_leaves, with_leaves
from ..corrections.pairwise import PairwiseCorrection
from ..corrections.paper import BlendedCorrection, GlobalCorrection, LocalCorrection
from ..equations.base import Equation
from ..equations.boundaries import SIDES, AbstractBoundary, Dirichlet, Outflow, Periodic, Wall, Where
from ..equations.euler import Euler
from ..equations.fluxes import HLLC, Central, EntropyConservative, LaxFriedrichs
from ..equations.scalar import Advection, Burgers
from ..equations.shallow_water import ShallowWater
from ..filters.siac import SIAC, LineSIAC
from ..scheme import Scheme
from ..spaces.base import AbstractSpace
from ..spaces.dg import DGSEM, ModalDG
from ..steppers.tableau import RK4, SSPRK22, SSPRK33, ButcherTableau, ForwardEuler
from ..subcells.space import SubcellDG
from ..viscosity.entropy import EntropyViscosity
from ..viscosity.neural import NeuralViscosity
from . import schema, validation
from .constants import Constants
from .formula import FUNCTIONS
from .functions import FieldFormulas, ScalarLaw, SourceFormulas, TestFormula
from .wording import in_case_words

# Each kind, with its class and the keys that it takes. A key is an argument and an attribute alike.
KINDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "burgers": (Burgers, ()),
    "advection": (Advection, ("velocity",)),
    "euler": (Euler, ("gamma",)),
    "shallow-water": (ShallowWater, ("gravity",)),
    "dgsem": (DGSEM, ("degree", "flux", "volume_flux")),
    "modal": (ModalDG, ("degree", "flux", "quadrature")),
    "subcell": (SubcellDG, ("degree", "flux", "steepness")),
    "siac": (SIAC, ("splines", "order", "scale")),
    "line": (LineSIAC, ("splines", "order", "scale", "angle")),
    "local": (LocalCorrection, ()),
    "global": (GlobalCorrection, ("filter",)),
    "blended": (BlendedCorrection, ("first", "second", "constrained")),
    "pairwise": (PairwiseCorrection, ("width", "max_width")),
    "entropy": (EntropyViscosity, ("c_E", "c_max", "face_flux")),
    "neural": (NeuralViscosity, ("hidden", "seed", "weights")),
    "forward-euler": (ForwardEuler, ("relaxation",)),
    "ssprk22": (SSPRK22, ("relaxation",)),
    "ssprk33": (SSPRK33, ("relaxation",)),
    "rk4": (RK4, ("relaxation",)),
    "tableau": (ButcherTableau, ("a", "b", "relaxation")),
    "periodic": (Periodic, ()),
    "outflow": (Outflow, ()),
    "wall": (Wall, ()),
}
FLUXES: dict[str, Any] = {
    "lax-friedrichs": LaxFriedrichs,
    "central": Central,
    "entropy-conservative": EntropyConservative,
    "hllc": HLLC,
}


@contextlib.contextmanager
def located(place: Any) -> Iterator[None]:
    """Put the place before the message of a refusal."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {for_cases(str(error))}") from None


def for_cases(message: str) -> str:
    """A message with its advice in the words of a case."""
    kinds = {kind.__name__: name for name, kind in ({n: k for n, (k, _) in KINDS.items()} | FLUXES).items()}
    return in_case_words(message, kinds | {"Dirichlet": "dirichlet", "Where": "where"})


def part(section: Any, **extra: Any) -> Any:
    """The object that a section describes."""
    if section is None:
        return None
    if section.kind == "none":
        section.given()  # Refuses any other key.
        return None
    kind, keys = KINDS[section.kind]
    values = {k: part(v) if isinstance(v, validation.Section) else v for k, v in section.given(*keys).items()}
    values |= {key: FLUXES[values[key]]() for key in ("flux", "volume_flux") if key in values}
    if len(values.get("velocity", ())) == 1:
        values["velocity"] = values["velocity"][0]
    if weights := values.pop("weights", None):
        if "seed" in values:
            warn("seed has no effect on a neural viscosity whose weights are given. Remove it.")
        return with_saved(kind(**{"hidden": np.size(weights.get("input_bias", 0))} | values), weights)
    return kind(**extra, **values)


def with_saved(module: Any, saved: dict[str, Any]) -> Any:
    """The module with all of its parameters replaced."""
    arrays = {name: np.asarray(value, float) for name, value in saved.items()}
    own, given = ({name: np.shape(v) for name, v in leaves.items()} for leaves in (named_leaves(module), arrays))
    if own != given:
        raise ValueError(f"The saved parameters have shapes {given}, but {type(module).__name__} has {own}.")
    return with_leaves(module, arrays)


def space_of(spec: schema.SpaceSpec) -> AbstractSpace:
    """The mesh and the space."""
    with located("in [mesh]"):
        mesh = Mesh(**spec.mesh.given("bounds", "elements", "edges"))
    with located("in [space]"):
        return part(spec.space or validation.validated(schema.SpaceSection, {}, ""), mesh=mesh)


def scheme_of(spec: schema.SchemeSpec, own: dict[str, Any] | None = None) -> Scheme:
    """The scheme. `own` holds parts that no section can describe, by section or side."""
    space, parts = space_of(spec), dict(own or {})
    with located("in [constants]"):
        constants = Constants(spec.constants or {})
    if spec.equation and spec.equation.kind == "scalar":
        with located("in [equation]"):
            parts["equation"] = ScalarLaw(spec.equation.given("flux").get("flux", []), space.mesh.dim, constants)
    for name in ("equation", "correction", "viscosity", "stepper"):
        with located(f"in [{name}]"):
            parts[name] = parts.get(name) or part(getattr(spec, name))
    equation, dim = parts["equation"] or Burgers(), space.mesh.dim
    for name in constants.names:
        if not name.isidentifier() or name.lower() in (*AXES, "t", "pi", *FUNCTIONS, *equation.fields(dim)):
            raise ValueError(f"in [constants]: {name!r} is taken, or is not a plain word. Choose another name.")
    if spec.source:
        with located("in [source]"):
            parts["source"] = SourceFormulas(spec.source, equation, dim, constants)
    sides = {name: side for name, side in spec.boundary or () if side is not None}
    if "all" in sides:
        sides = dict.fromkeys((name for pair in SIDES[:dim] for name in pair), sides.pop("all")) | sides
    boundary = {name: parts[name] for pair in SIDES for name in pair if name in parts}
    for name, side in sides.items():
        with located(f"in [boundary], {name}"):
            boundary[name] = _side(side, equation, dim, constants)
    stepper = parts["stepper"] or SSPRK33()
    return Scheme(
        equation, space, parts["correction"], parts["viscosity"], stepper, boundary, parts.get("source"), spec.limiter
    )


def _side(section: schema.SideSection, equation: Equation, dim: int, constants: Constants) -> AbstractBoundary:
    if section.kind == "where" or (section.test and "kind" not in section.model_fields_set):
        given = section.given("test", "first", "second")
        if len(given) < 3:
            raise ValueError(
                'Give test, first and second, as in { test = "x < 1", first = "wall", second = "outflow" }.'
            )
        first, second = (_side(given[key], equation, dim, constants) for key in ("first", "second"))
        return Where(TestFormula(given["test"], dim, constants), first, second)
    if section.kind == "dirichlet" and section.value is not None:
        return Dirichlet(section.given("value", "primitive")["value"], bool(section.primitive))
    if section.kind == "dirichlet":
        values = FieldFormulas(section.given("state").get("state", {}), equation, dim, constants)
        return Dirichlet(values, values.primitive)
    return part(section)
