"""The section [mesh] of a mapped mesh, both ways."""

from pathlib import Path
from typing import Any

import numpy as np

from ...mesh.aerofoil import AerofoilMapping, aerofoil_mesh
from ...mesh.mesh import Mesh
from ...mesh.structured import GridMapping, grid_mesh
from ...support.annotations import Options
from ...support.arguments import number
from ..readers.outlines import read_outline
from ..readers.plot3d import read_grid
from .constants import Constants
from .functions import MappingFormulas

AEROFOIL_ELEMENTS = (32, 12)
_BOX = ("bounds", "elements", "edges", "wake_cut")


def mesh_from(section: Any, folder: Path, constants: Constants, mapping: Any = None) -> Mesh:
    """The mesh of a section without `cell_size`. A `mapping` that no section can describe may be given."""
    given = {name: value for name, value in section if value is not None}
    kind = next((name for name in ("aerofoil", "grid") if name in given), None)
    allowed = {
        "aerofoil": ("elements", "far", "wall_spacing", "scale"),
        "grid": ("coarsen",),
        None: (*_BOX, "mapping"),
    }[kind]
    if stray := [name for name in given if name not in (*allowed, kind)]:
        raise ValueError(f"The key {stray[0]!r} does not apply to this mesh, which takes {', '.join(allowed)}.")
    if kind is None:
        formulas = given.pop("mapping", None)
        return Mesh(mapping=mapping if formulas is None else MappingFormulas(formulas, constants), **given)
    source = given.pop(kind)
    if (source.file is None) == (source.points is None):
        raise ValueError(f'Give either a file, as in {kind} = "name.dat", or points.')
    if kind == "grid":
        return grid_mesh(source.points, **given) if source.file is None else read_grid(folder / source.file, **given)
    points = source.points if source.file is None else read_outline(folder / source.file)
    points = np.asarray(points) * number("scale", given.pop("scale", 1.0), above=0)
    return aerofoil_mesh(points, given.pop("elements", AEROFOIL_ELEMENTS), **given)


def describe_box(mesh: Mesh) -> Options:
    """The section for a mesh, without its mapping."""
    box = {"bounds": np.asarray(mesh.bounds).tolist(), "elements": list(mesh.elements)}
    box = box if mesh.uniform else {"edges": [edges.tolist() for edges in mesh.edges]}
    return box | ({"wake_cut": mesh.wake_cut} if mesh.wake_cut else {})


def describe_generated(mesh: Mesh) -> Options | None:
    """The section for a mesh as `aerofoil_mesh` or `read_grid` gives it; or None for another."""
    mapping = mesh.mapping
    if type(mapping) is AerofoilMapping and mesh.box == Mesh([(0, 1)] * 2, mesh.elements):
        spacing = mapping.wall_spacing(mesh.elements[1])
        section = {"elements": list(mesh.elements), "far": mapping.far}
        section |= {} if spacing is None else {"wall_spacing": spacing}
        return section | {"aerofoil": {"points": np.asarray(mapping.points).tolist()}}
    if type(mapping) is GridMapping and (coarsen := int(mesh.bounds[0][1]) // mesh.elements[0]):
        points = np.asarray(mapping.points)
        is_whole = mesh.uniform and tuple(coarsen * n + 1 for n in mesh.elements) == points.shape[1:]
        return {"coarsen": coarsen, "grid": {"points": points.tolist()}} if is_whole else None
    return None
