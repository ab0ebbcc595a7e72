"""From the sections of a case to the parts of a scheme."""

import contextlib
import dataclasses
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...equations.base import Equation
from ...equations.beds import Bed
from ...equations.boundaries import SIDES, Dirichlet, Where
from ...equations.scalar import Burgers
from ...mesh.mesh import AXES, Mesh
from ...registry import KINDS, ROLES
from ...scheme import Scheme
from ...spaces.common.base import AbstractSpace
from ...steppers.tableau import SSPRK33
from ...support.annotations import Options
from ...support.printing import warn
from ...support.trees import named_leaves, with_leaves
from ..readers.beds import bed_with_reading
from ..readers.outlines import read_outline
from . import schema
from .constants import Constants
from .formula import FUNCTIONS
from .functions import FieldFormulas, PlaceFormula, ScalarLaw, SideFormulas, SourceFormulas
from .sections import BedSection, part_section
from .wording import in_case_words

# The keys of [space] that hold a numerical flux.
FLUX_KEYS = ("flux", "volume_flux")
# Keys that tell a section's kind where it names none.
_TELLING = {"side": {"test": "where"}, "obstacle": {"formula": "formula", "file": "polygon", "points": "polygon"}}


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Put the place before the message of a refusal."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {for_cases(str(error))}") from None


def for_cases(message: str) -> str:
    """A message with its advice in the words of a case."""
    return in_case_words(message, {kind.cls.__name__: name for name, kind in KINDS.items()})


@dataclasses.dataclass
class Builder:
    """What the parts of one scheme share."""

    mesh: Mesh
    constants: Constants
    # Data files are named relative to this.
    folder: Path = Path()
    # For each file that has been read, which of its columns were taken for what.
    readings: dict[str, str] = dataclasses.field(default_factory=dict)
    equation: Equation = Burgers()

    def part(self, role: str, section: Any, **given: Any) -> Any:
        """The object that a section describes, with these arguments unless it has its own."""
        if section is None:
            return None
        section = part_section(role, {"kind": section}) if isinstance(section, str) else section
        if "kind" not in section.model_fields_set:
            told = (kind for key, kind in _TELLING.get(role, {}).items() if getattr(section, key) is not None)
            section = section.model_copy(update={"kind": next(told, section.kind)})
        if section.kind not in KINDS or section.kind in ("dirichlet", "where"):
            return self._from_formulas(section)
        _, cls, sorts = KINDS[section.kind]
        values = given | {key: self._value(sorts[key], value) for key, value in section.given(*sorts).items()}
        if role == "obstacle" and "file" in values:
            if "points" in values:
                raise ValueError("Give either points or a file, not both.")
            values["points"] = read_outline(self.folder / values.pop("file"))
        if section.kind == "neural" and (weights := values.pop("weights", None)):
            if "seed" in values:
                warn("seed has no effect on a neural viscosity whose weights are given. Remove it.")
            return with_saved(cls(**{"hidden": np.size(weights.get("input_bias", 0))} | values), weights)
        arguments = list(inspect.signature(cls.__init__).parameters.values())[1:]  # type: ignore[misc]
        if missing := [a.name for a in arguments if a.default is a.empty and a.name in set(sorts) - set(values)]:
            raise ValueError(f"kind = {section.kind!r} needs {' and '.join(missing)}. Add what is missing.")
        return cls(**values)

    def _value(self, sort: Any, value: Any) -> Any:
        if sort in ROLES:
            return self.part(sort, value)
        if sort == "field":
            return self._bed(value) if isinstance(value, BedSection) else self._formula(value)
        if sort == "values" and any(isinstance(v, str) for v in (value if isinstance(value, list) else [value])):
            formulas = SideFormulas(value if isinstance(value, list) else [value], self.mesh.dim, self.constants)
            numbers = formulas.fixed()
            return formulas if numbers is None else numbers if isinstance(value, list) else numbers[0]
        return value[0] if sort == "vector" and len(value) == 1 else value

    def _formula(self, text: str) -> PlaceFormula:
        return PlaceFormula(text, self.mesh.dim, self.constants)

    def _bed(self, section: BedSection) -> Bed:
        if section.file is not None and section.x is section.heights is None:
            path = self.folder / section.file
            bed, self.readings[str(path)] = bed_with_reading(path, self.mesh, section.columns)
            return bed
        if set(section.given("file", "columns", "x", "heights")) != {"x", "heights"}:
            raise ValueError('A bed is a formula, { file = "bed.csv" }, or { x = [0, 1], heights = [0, 2] }.')
        return Bed(section.x, section.heights)

    def _from_formulas(self, section: Any) -> Any:
        dim = self.mesh.dim
        constants = self.constants
        match section.kind:
            case "scalar":
                return ScalarLaw(section.given("flux").get("flux", []), dim, constants)
            case "formula":
                if not section.given("formula"):
                    raise ValueError('Give a formula that is negative in the solid, as in formula = "x^2 + y^2 - 1".')
                return self._formula(section.formula)
            case "where":
                if len(given := section.given("test", "first", "second")) < 3:
                    raise ValueError(
                        'Give test, first and second, as in { test = "x < 1", first = "wall", second = "outflow" }.'
                    )
                first, second = (self.part("side", given[key]) for key in ("first", "second"))
                return Where(SideFormulas([given["test"]], dim, constants), first, second)
            case "dirichlet" if section.value is not None:
                return Dirichlet(section.given("value", "primitive")["value"], bool(section.primitive))
            case "dirichlet":
                values = FieldFormulas(section.given("state").get("state", {}), self.equation, dim, constants)
                return Dirichlet(values, values.primitive)
        section.given()  # "none" takes no key.
        return None


def with_saved(module: Any, saved: Options) -> Any:
    """The module with all of its parameters replaced."""

    def as_array(value: Any) -> np.ndarray:
        if isinstance(value, dict) and set(value) == {"real", "imag"}:
            return as_array(value["real"]) + 1j * as_array(value["imag"])
        return np.asarray(value, float)

    arrays = {name: as_array(value) for name, value in saved.items()}
    own, given = ({name: np.shape(v) for name, v in leaves.items()} for leaves in (named_leaves(module), arrays))
    if own != given:
        raise ValueError(f"The saved parameters have shapes {given}, but {type(module).__name__} has {own}.")
    return with_leaves(module, arrays)


def space_of(spec: schema.SpaceSpec, **given: Any) -> AbstractSpace:
    """The mesh and the space."""
    with located("in [mesh]"):
        mesh = Mesh(**spec.mesh.given("bounds", "elements", "edges"))
    with located("in [space]"):
        return Builder(mesh, Constants({})).part("space", spec.space or "dgsem", mesh=mesh, degree=3, **given)


def scheme_of(
    spec: schema.SchemeSpec, own: Options | None = None, folder: Path = Path(), readings: Any = None
) -> Scheme:
    """The scheme. `own` holds parts that no section can describe, by section or side."""
    parts = dict(own or {})
    space = space_of(spec, **{name: parts[name] for name in parts if name in FLUX_KEYS})
    with located("in [constants]"):
        constants = Constants(spec.constants or {})
        dim = space.mesh.dim
    builder = Builder(space.mesh, constants, folder, {} if readings is None else readings)
    for name in ("equation", "correction", "viscosity", "stepper", "obstacle"):
        with located(f"in [{name}]"):
            parts[name] = parts.get(name) or builder.part(name, getattr(spec, name))
    equation = builder.equation = parts["equation"] or Burgers()
    taken = (*AXES, "t", "pi", *FUNCTIONS, *equation.fields(dim))
    for name in constants.names:
        if not name.isidentifier() or name.lower() in taken:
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
            boundary[name] = builder.part("side", side)
    others = {name: parts.get(name) for name in ("correction", "viscosity", "source", "obstacle")}
    return Scheme(
        equation, space, stepper=parts["stepper"] or SSPRK33(), boundary=boundary, limiter=spec.limiter, **others
    )
