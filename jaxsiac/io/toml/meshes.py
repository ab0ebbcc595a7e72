"""The section [mesh], both ways."""

from pathlib import Path
from typing import Any

import numpy as np

from ...equations.boundaries import SIDES
from ...equations.padding import Padding, SideKind, on_pixels
from ...mesh.aerofoil import AerofoilMapping, aerofoil_mesh
from ...mesh.mesh import Mesh, axes_of
from ...mesh.structured import GridMapping, grid_mesh
from ...support.annotations import Options
from ...support.arguments import number
from ..readers.beds import opened_map
from ..readers.outlines import read_outline
from ..readers.plot3d import read_grid
from .constants import Constants
from .functions import MappingFormulas

DEFAULT_DEGREE = 3
AEROFOIL_ELEMENTS = (32, 12)
_SIZED = ("bounds", "cell_size", "on_pixels")
_BOX = ("bounds", "elements", "edges", "wake_cut", "mapping")


def mesh_from(section: Any, folder: Path, constants: Constants, mapping: Any = None) -> Mesh:
    """The mesh of a section without `cell_size`. A `mapping` that no section can describe may be given."""
    given = {name: value for name, value in section if value is not None and name != "on_pixels"}
    kind = next((name for name in ("aerofoil", "grid") if name in given), None)
    allowed = {"aerofoil": ("elements", "far", "wall_spacing", "scale"), "grid": ("coarsen",), None: _BOX}[kind]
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


def sized_mesh(spec: Any, folder: Path) -> Padding:
    """The mesh of a section with `cell_size`. Without bounds it covers the bed."""
    section = spec.mesh
    for name in (name for name, value in section if value is not None and name not in _SIZED):
        raise ValueError(f"cell_size sets the number of elements of a Cartesian mesh. Remove it, or {name}.")
    bed: Any = getattr(getattr(spec, "equation", None), "bed", None)
    bounds = section.bounds
    pixels = []
    if getattr(bed, "file", None) and (section.on_pixels or not bounds):
        with opened_map(folder / bed.file, None, bed.columns, bed.variable) as grid:
            # Bounds within a grid of nodes, as of a tank, are kept as they are.
            pixels = grid.x if section.on_pixels and (grid.has_cells or not bounds) else []
            bounds = bounds or grid.extent
    elif not bounds and getattr(bed, "x", None):
        bounds = [(axis[0], axis[-1]) for axis in axes_of(bed.x)]
    if not bounds:
        raise ValueError('Give bounds too, or a bed from a file, as in bed = { file = "terrain.tif" }.')
    degree = DEFAULT_DEGREE if spec.space is None or spec.space.degree is None else spec.space.degree
    sides = [[_kind(spec, name) for name in pair] for pair in SIDES]
    return on_pixels(bounds, section.cell_size, degree + 1, pixels, sides)


def _kind(spec: Any, name: str) -> SideKind:
    """What a boundary is to the padding. Only subcells can hold a solid."""
    side = getattr(spec.boundary, name, None) or getattr(spec.boundary, "all", None)
    kind: Any = "periodic" if side is None else side.kind if "kind" in side.model_fields_set else None
    if kind == "periodic" or (kind == "wall" and getattr(spec.space, "kind", None) == "subcell"):
        return kind
    return "outlet" if kind in ("normal-depth", "outflow") or getattr(side, "slope", None) else "inlet"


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
