"""From a scheme back to the sections that describe it, and scheme files."""

import contextlib
import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...equations.beds import Bed, Raster
from ...equations.boundaries import SIDES, Dirichlet, named_sides
from ...equations.open_boundaries import FarField
from ...equations.scalar import Advection
from ...equations.series import TimeSeries
from ...registry import KINDS, name_of
from ...scheme import Scheme
from ...siac.viscosity.neural import NeuralViscosity
from ...spaces.common.base import SPACE_PARTS, AbstractSpace
from ...support import storage
from ...support.annotations import Options
from ...support.trees import is_random_key, named_leaves
from . import build, schema, validation
from .constants import Constants
from .functions import FieldFormulas, Formulas, ScalarLaw, SourceFormulas
from .meshes import describe_box, describe_generated, mesh_from
from .printing import toml_text


class _HoldsCode(Exception):
    """No section can describe a user's function, nor a class that is not registered."""


def describe_part(part: Any, constants: Options | None = None) -> Any:
    """The section or value for a part. Formulas add their constants to `constants`."""
    constants = {} if constants is None else constants
    if isinstance(part, Formulas):
        return _texts(part, constants)
    if type(part) in (Bed, Raster, TimeSeries):
        keys = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
        if "x" in keys:
            keys["x"] = [list(axis) for axis in part.x]
        return {k: v if k == "x" else np.asarray(v).tolist() for k, v in keys.items() if v is not None}
    if type(part) is NeuralViscosity:
        return {"kind": "neural", "weights": _listed(part)}
    if type(part) in (Dirichlet, FarField) and (name := name_of(part)):
        state = part.f if type(part) is Dirichlet else part.state
        if isinstance(state, FieldFormulas):
            return {"kind": name, "state": _texts(state, constants)}
        if not callable(state) and np.ndim(state) > 1:
            raise _HoldsCode
        return {"kind": name, "value": describe_part(state, constants), "primitive": part.primitive}
    if (name := name_of(part)) is None:
        if callable(part) or is_random_key(part) or np.asarray(part).dtype.kind in "Oc":
            raise _HoldsCode
        return np.asarray(part).tolist()
    role, _, sorts = KINDS[name]
    if not all(hasattr(part, key) or key == "file" for key in sorts):
        raise _HoldsCode
    keys = {key: describe_part(value, constants) for key in sorts if (value := getattr(part, key, None)) is not None}
    return name if role == "flux" and not keys else {"kind": name} | keys


def describe_space(space: AbstractSpace) -> Options:
    """The [mesh] and [space] sections, without any mapping."""
    try:
        section = describe_part(space)
    except _HoldsCode:
        # A user's fluxes and shock capturing are among the scheme's own parts.
        own = [name for name in SPACE_PARTS if _holds_code(getattr(space, name, None))]
        plain = dataclasses.replace(space, **{name: getattr(space.bare(), name) for name in own})  # type: ignore[type-var]
        section = {key: value for key, value in describe_part(plain).items() if key not in own}
    return {"mesh": describe_box(space.mesh), "space": section}


def _holds_code(part: Any) -> bool:
    try:
        return part is not None and describe_part(part) is None
    except _HoldsCode:
        return True


def space_from(sections: Options, source: storage.PathLike) -> AbstractSpace:
    """The inverse of `describe_space`."""
    spec = validation.validated(schema.SpaceSpec, sections, source)
    return build.space_of(spec, mesh_from(spec.mesh, Path(), Constants({})))


def scheme_to_toml(scheme: Scheme) -> str:
    """A scheme file: the sections of a case that make the scheme, and the parameters of users' own parts."""
    table: Options = {
        "format": "jaxsiac scheme",
        "version": storage.FORMATS["scheme"],
        "limiter": scheme.limiter,
    }
    table |= describe_space(scheme.space) | {"boundary": {}, "constants": {}, "own": {}}
    parts = _parts(scheme)
    if generated := describe_generated(scheme.space.mesh):
        table["mesh"] = generated
        del parts["mapping"]
    for name, part in parts.items():
        constants = dict(table["constants"])
        try:
            section = describe_part(part, constants)
        except _HoldsCode:
            table["own"][name] = _listed(part)
            continue
        table["constants"] = constants
        if name == "mapping":
            table["mesh"]["mapping"] = section
        elif name not in SPACE_PARTS:
            (table["boundary"] if any(name in pair for pair in SIDES) else table)[name] = section
    return toml_text({key: value for key, value in table.items() if value != {}})


def scheme_from_toml(path: storage.PathLike, like: Scheme | None) -> Scheme:
    """The inverse of `scheme_to_toml`."""
    table = validation.read_toml(path)[0]
    if table.pop("format", None) != "jaxsiac scheme":
        raise ValueError(f"{path} is not a saved scheme or result. For a case, use load_case(path).scheme.")
    storage.check_version("scheme", table.get("version"), path)
    saved = table.pop("own", {})
    parts = {} if like is None else _parts(like)
    if missing := [name for name in saved if name not in parts]:
        raise ValueError(
            f"{path} holds only the parameters of its {', '.join(missing)}, as code is never saved. "
            "Pass like=scheme, with a scheme that has the same classes and functions."
        )
    spec = validation.validated(schema.SchemeSpec, table, path)
    with build.located(path):
        own = {name: build.with_saved(parts[name], saved[name]) for name in saved}
        scheme = build.scheme_of(spec, own, Path(path).parent)
    if type(scheme.equation) is Advection and isinstance(table.get("equation", {}).get("velocity"), list):
        # In a case a list of one serves every axis. Here it keeps its shape.
        return scheme.replace(equation=Advection(spec.equation.velocity, scheme.equation.diffusion))
    return scheme


def scheme_in_case(text: str) -> Scheme | None:
    """The scheme of a case that a file recorded, or None if it cannot be built here."""
    with contextlib.suppress(ValueError, MemoryError, OSError), warnings.catch_warnings(action="ignore"):
        return build.scheme_of(validation.validated(schema.CaseSpec, validation.parsed_toml(text, ""), ""))
    return None


def _parts(scheme: Scheme) -> Options:
    parts = {
        name: getattr(scheme, name) for name in ("equation", "correction", "viscosity", "stepper", "source", "obstacle")
    }
    parts["mapping"] = scheme.space.mesh.mapping
    parts |= named_sides(scheme.boundary) | {name: getattr(scheme.space, name, None) for name in SPACE_PARTS}
    return {name: part for name, part in parts.items() if part is not None}


def _texts(part: Any, constants: Options) -> Any:
    """The section or value for a module of formulas."""
    own = {
        formula.spelling(name): value
        for name, value in _listed(part.constants).items()
        for _, formula in part.formulas
        if name in formula.names
    }
    # Tuning may have given one constant two values, in two parts.
    if any(constants.get(name, value) != value for name, value in own.items()):
        raise _HoldsCode
    constants.update(own)
    texts = [formula.text for _, formula in part.formulas]
    if isinstance(part, FieldFormulas | SourceFormulas):
        return {name: formula.text for name, formula in part.formulas}
    return {"kind": "scalar", "flux": texts} if isinstance(part, ScalarLaw) else texts if len(texts) > 1 else texts[0]


def _listed(module: Any) -> Options:
    """The parameters as TOML can hold them, which knows no complex numbers."""

    def listed(array: np.ndarray) -> Any:
        return {"real": array.real.tolist(), "imag": array.imag.tolist()} if np.iscomplexobj(array) else array.tolist()

    return {name: listed(np.asarray(leaf)) for name, leaf in named_leaves(module).items()}
