"""From a scheme back to the sections that describe it, and scheme files."""

import contextlib
import tomllib
import warnings
from typing import Any

import numpy as np
import tomli_w

from ..core import storage
from ..core.trees import named_leaves
from ..corrections.paper import BlendedCorrection
from ..equations.boundaries import SIDES, Dirichlet, Where, named_sides
from ..equations.scalar import Advection
from ..scheme import Scheme
from ..spaces.base import AbstractSpace
from ..viscosity.neural import NeuralViscosity
from . import build, schema, validation
from .formula import Formula
from .functions import FieldFormulas, ScalarLaw, SourceFormulas, TestFormula

_KIND_OF = {kind: (name, keys) for name, (kind, keys) in build.KINDS.items()}
_FLUX_NAME = {kind: name for name, kind in build.FLUXES.items()}


def describe_part(part: Any) -> Any:
    """The section or value for a built-in part."""
    if type(part) in _FLUX_NAME:
        return _FLUX_NAME[type(part)]
    if type(part) is NeuralViscosity:
        return {"kind": "neural", "weights": _listed(part)}
    if type(part) is ScalarLaw:
        return {"kind": "scalar", "flux": [formula.text for _, formula in part.formulas]}
    if type(part) not in _KIND_OF:
        return np.asarray(part).tolist()
    name, keys = _KIND_OF[type(part)]
    return {"kind": name} | {key: describe_part(getattr(part, key)) for key in keys if getattr(part, key) is not None}


def describe_space(space: AbstractSpace) -> dict[str, Any]:
    """The [mesh] and [space] sections."""
    mesh = space.mesh
    box = {"bounds": describe_part(mesh.bounds), "elements": list(mesh.elements)}
    return {"mesh": box if mesh.uniform else {"edges": [e.tolist() for e in mesh.edges]}, "space": describe_part(space)}


def space_from(sections: dict[str, Any], source: storage.PathLike) -> AbstractSpace:
    """The inverse of `describe_space`."""
    return build.space_of(validation.validated(schema.SpaceSpec, sections, source))


def scheme_to_toml(scheme: Scheme) -> str:
    """A scheme file: the sections of a case that make the scheme, and the parameters of users' own parts."""
    table: dict[str, Any] = {
        "format": "jaxsiac scheme",
        "version": storage.FORMATS["scheme"],
        "limiter": scheme.limiter,
    }
    table |= describe_space(scheme.space) | {"boundary": {}, "constants": {}, "own": {}}
    for name, part in _parts(scheme).items():
        section = _section(scheme, part, table["constants"])
        if section is None:
            table["own"][name] = _listed(part)
        else:
            (table["boundary"] if any(name in pair for pair in SIDES) else table)[name] = section
    return tomli_w.dumps({key: value for key, value in table.items() if value != {}})


def scheme_from_toml(path: storage.PathLike, like: Scheme | None) -> Scheme:
    """The inverse of `scheme_to_toml`."""
    table = validation.read_toml(path)
    if table.pop("format", None) != "jaxsiac scheme":
        raise ValueError(f"{path} is not a saved scheme or result. For a case, use load_case(path).scheme.")
    storage.check_version("scheme", table.get("version"), path)
    saved, parts = table.pop("own", {}), {} if like is None else _parts(like)
    if missing := [name for name in saved if name not in parts]:
        raise ValueError(
            f"{path} holds only the parameters of its {', '.join(missing)}, as code is never saved. "
            "Pass like=scheme, with a scheme that has the same classes and functions."
        )
    spec = validation.validated(schema.SchemeSpec, table, path)
    with build.located(path):
        own = {name: build.with_saved(parts[name], saved[name]) for name in saved}
        if spec.equation and spec.equation.velocity and isinstance(table["equation"].get("velocity"), list):
            # In a case a list of one serves every axis. Here it keeps its shape.
            own["equation"] = Advection(spec.equation.velocity)
        return build.scheme_of(spec, own)


def scheme_in_case(text: str) -> Scheme | None:
    """The scheme of a case that a file recorded, or None if it cannot be built here."""
    with contextlib.suppress(ValueError, MemoryError), warnings.catch_warnings(action="ignore"):
        return build.scheme_of(validation.validated(schema.CaseSpec, tomllib.loads(text), ""))
    return None


def _parts(scheme: Scheme) -> dict[str, Any]:
    parts = {name: getattr(scheme, name) for name in ("equation", "correction", "viscosity", "stepper", "source")}
    parts |= named_sides(scheme.boundary)
    return {name: part for name, part in parts.items() if part is not None}


def _section(scheme: Scheme, part: Any, constants: dict[str, Any]) -> Any:
    """The section for a part, or None if it holds a user's code. Formulas add their constants."""
    if isinstance(part, Where):
        keys = {key: _section(scheme, getattr(part, key), constants) for key in ("test", "first", "second")}
        return None if None in keys.values() else {"kind": "where"} | keys
    inner = part.f if isinstance(part, Dirichlet) else part
    if isinstance(inner, FieldFormulas | SourceFormulas | TestFormula | ScalarLaw):
        own = {
            formula.spelling(name): value
            for name, value in _listed(inner.constants).items()
            for formula in _formulas(inner)
            if name in formula.names
        }
        if any(constants.get(name, value) != value for name, value in own.items()):
            return None
        constants.update(own)
        if isinstance(inner, TestFormula):
            return inner.formula.text
        if isinstance(inner, ScalarLaw):
            return describe_part(inner)
        texts = {name: formula.text for name, formula in inner.formulas}
        return texts if inner is part else {"kind": "dirichlet", "state": texts}
    if isinstance(part, Dirichlet) and not callable(inner) and np.shape(inner) in ((), (len(scheme.fields),)):
        return {"kind": "dirichlet", "value": describe_part(inner), "primitive": part.primitive}
    return describe_part(part) if _is_built_in(part) else None


def _is_built_in(part: Any) -> bool:
    inner = (part.first, part.second) if isinstance(part, BlendedCorrection) else ()
    return type(part) in _KIND_OF and all(map(_is_built_in, inner))


def _formulas(module: Any) -> list[Formula]:
    return [module.formula] if isinstance(module, TestFormula) else [formula for _, formula in module.formulas]


def _listed(module: Any) -> dict[str, Any]:
    return {name: np.asarray(leaf).tolist() for name, leaf in named_leaves(module).items()}
