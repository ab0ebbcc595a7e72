"""From the sections of a case to the parts of a scheme."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...equations.base import Equation
from ...equations.boundaries import SIDES, Dirichlet, Where
from ...equations.open_boundaries import FarField
from ...equations.scalar import Burgers
from ...mesh.mesh import AXES, Mesh
from ...registry import KINDS, ROLES
from ...scheme import Scheme
from ...spaces.common.base import SPACE_PARTS, AbstractSpace
from ...support.annotations import Options
from ...support.printing import warn
from ...support.trees import named_leaves, with_leaves
from ..readers.outlines import read_outline
from ..readers.units import for_use, with_unit
from . import schema
from .constants import Constants
from .formula import FUNCTIONS
from .functions import FieldFormulas, PlaceFormula, ScalarLaw, SideFormulas, SourceFormulas
from .meshes import DEFAULT_DEGREE, mesh_from, sized_mesh
from .sections import BedSection, TableSection, part_section
from .tables import bed_from, quantity_of, table_from
from .wording import for_cases

# The sorts of keys whose values may vary in time or space.
_VARYING = ("values", "land")
# Keys that tell a section's kind where it names none.
_TELLING = {
    "side": {
        "test": "where",
        "discharge": "discharge",
        "level": "water-level",
        "slope": "normal-depth",
        "temperature": "total-inlet",
        "pressure": "pressure-outlet",
    },
    "obstacle": {"formula": "formula", "file": "polygon", "points": "polygon"},
}


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Put the place before the message of a refusal."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {for_cases(str(error))}") from None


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
    # The date at t = 0, for series with dates.
    date: str | None = None
    # The formulas of [initial], which a far field takes unless it has its own.
    initial: Options = dataclasses.field(default_factory=dict)
    # Continues a map from `mesh` to a padded one.
    padded: Callable[[Any], Any] = lambda table: table

    def part(self, role: str, section: Any, **given: Any) -> Any:
        """The object that a section describes, with these arguments unless it has its own."""
        if section is None:
            return None
        section = part_section(role, {"kind": section}) if isinstance(section, str) else section
        if role == "side":
            section = self._as_meant(section)
        if "kind" not in section.model_fields_set:
            told = (kind for key, kind in _TELLING.get(role, {}).items() if getattr(section, key) is not None)
            section = section.model_copy(update={"kind": next(told, section.kind)})
        if section.kind not in KINDS or KINDS[section.kind].cls in (Dirichlet, FarField, Where):
            return self._from_formulas(section)
        _, cls, sorts = KINDS[section.kind]
        values = given | {key: self._value(key, sorts[key], value) for key, value in section.given(*sorts).items()}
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

    def _as_meant(self, side: Any) -> Any:
        """A side whose `state` has only a discharge, a water level or a pressure, as the condition that this means."""
        if side.kind != "dirichlet" or len(side.state or ()) != 1 or len(self.equation.fields(self.mesh.dim)) == 1:
            return side
        ((name, value),) = side.state.items()
        if (key := {"discharge": "discharge", "water_level": "level", "pressure": "pressure"}.get(name)) is None:
            return side
        # A sweep or a tuning sets the key itself.
        given = {key: value} | side.given(key, "state")
        return part_section(
            "side",
            {key: given[key] if isinstance(given[key], str | float) else given[key].model_dump(exclude_none=True)},
        )

    def _value(self, key: str, sort: Any, value: Any) -> Any:
        if sort in ROLES:
            return self.part(sort, value)
        if isinstance(value, BedSection):
            return self.padded(bed_from(value, self.mesh, self.folder, self.readings))
        if isinstance(value, TableSection):
            return self.padded(table_from(key, value, self.mesh, self.folder, self.date, self.readings))
        if sort == "field":
            return self._formula(value)
        if sort in _VARYING and (number := with_unit(value, quantity_of(key, self.mesh))) is not None:
            return number
        if sort in _VARYING and any(isinstance(v, str) for v in (value if isinstance(value, list) else [value])):
            formulas = SideFormulas(value if isinstance(value, list) else [value], self.mesh.dim, self.constants)
            if (numbers := formulas.fixed()) is not None:
                return self._value(key, sort, numbers if isinstance(value, list) else numbers[0])
            # What does not change is sampled once a run.
            is_fixed = sort == "land" and isinstance(value, str) and "t" not in formulas.formulas[0][1].names
            return self._formula(value) if is_fixed else formulas
        if sort in _VARYING:
            for_use(value, None, key)
        return value[0] if sort == "vector" and len(value) == 1 else value

    def _formula(self, text: str) -> PlaceFormula:
        return PlaceFormula(text, self.mesh.dim, self.constants)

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
            case "dirichlet" | "far-field" if section.value is not None:
                value = self._value("value", "values", section.given("value", "primitive")["value"])
                return KINDS[section.kind].cls(value, bool(section.primitive))
            case "dirichlet" | "far-field":
                state = section.given("state").get("state", self.initial if section.kind == "far-field" else {})
                if not state and section.kind == "far-field":
                    raise ValueError(
                        "A far field needs a state of its own, unless [initial] has formulas. Give one, as in "
                        '{ kind = "far-field", state = { density = 1, ... } }.'
                    )
                if any(isinstance(value, TableSection) for value in state.values()):
                    raise ValueError("In a state of several fields each is a formula. Give a series of rows as value.")
                values = FieldFormulas(state, self.equation, dim, constants, by_level=True)
                return KINDS[section.kind].cls(values, values.primitive)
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


def space_of(spec: schema.SpaceSpec, mesh: Mesh, **given: Any) -> AbstractSpace:
    """The space on a mesh."""
    with located("in [space]"):
        section = spec.space or ("subcell" if spec.mesh.aerofoil or spec.mesh.grid else "dgsem")
        return Builder(mesh, Constants({})).part("space", section, mesh=mesh, degree=DEFAULT_DEGREE, **given)


def scheme_of(
    spec: schema.SchemeSpec, own: Options | None = None, folder: Path = Path(), readings: Any = None
) -> Scheme:
    """The scheme. `own` holds parts that no section can describe, by section or side."""
    parts = dict(own or {})
    with located("in [constants]"):
        constants = Constants(spec.constants or {})
    with located("in [mesh]"):
        padding = None if spec.mesh.cell_size is None else sized_mesh(spec, folder)
        mesh = padding.mesh if padding else mesh_from(spec.mesh, folder, constants, parts.get("mapping"))
    space = space_of(spec, mesh, **{name: parts[name] for name in parts if name in SPACE_PARTS})
    dim = mesh.dim
    builder = Builder(padding.terrain if padding else mesh, constants, folder, {} if readings is None else readings)
    builder.padded = padding.padded if padding else builder.padded
    builder.date = getattr(getattr(spec, "time", None), "date", None)
    builder.initial = initial if isinstance(initial := getattr(spec, "initial", None), dict) else {}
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
    return Scheme(equation, space, stepper=parts["stepper"], boundary=boundary, limiter=spec.limiter, **others)
