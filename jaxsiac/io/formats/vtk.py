"""2D and 3D solutions as VTK files, for ParaView."""

import base64
import contextlib
import copy
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...equations.fluid import components
from ...solver.solution import Solution
from ...spaces.common.base import AbstractSpace
from ...support import storage
from ...support.annotations import Vector
from ...support.arguments import instance, whole_number

# By dimension, VTK's number for the cell and the order of its corners.
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_CELLS: dict[int, tuple[int, Sequence[tuple[int, ...]]]] = {
    2: (9, _SQUARE),
    3: (12, [(*corner, z) for z in (0, 1) for corner in _SQUARE]),
}
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_NO_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SUFFIXES = (".pvd", ".vtu", ".vtk", ".nc")
# Higher levels take several times as long, and gain little on floating-point numbers.
_BLOCK_BYTES = 2**20
_ZLIB_LEVEL = 1


def export_vtk(
    path: storage.PathLike,
    solution: Solution,
    *,
    points: int | None = None,
    fields: Sequence[str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a 2D or 3D solution as VTK files, to view it in ParaView.

    The files are NAME.pvd, which opens as a time series, and a compressed NAME_0000.vtu for each save time.

    Args:
        path: the name NAME that the files share.
        solution: one run in 2D or 3D.
        points: the number of points along each axis with which each element is drawn, keeping its jumps. The default is
            2·degree + 1 in 2D and degree + 1 in 3D. On subcells it is their corners, and the cells then also carry
            their means.
        fields: by default all of `solution.quantities`, and for a fluid also "velocity", as a vector.
        overwrite: whether to replace a file that exists.

    Returns:
        The path of the .pvd file.

    Raises:
        FileExistsError: if a file exists, and is not to be replaced.
        ValueError: for a 1D run or a batch.
    """
    instance("solution", solution, Solution, "the result of solve")
    space = solution.space
    if space.mesh.dim == 1 or np.ndim(solution.steps):
        raise ValueError("VTK export takes one 2D or 3D solution. Use export_csv in 1D, and solution[i] for a batch.")
    usual = space.degree + 2 if space.holds_means else (4 - space.mesh.dim) * space.degree + 1
    local = np.linspace(-1, 1, usual if points is None else whole_number("points", points, least=2))
    arrays = _arrays_of(solution, fields)
    reached = solution.reached()
    # A name such as mach_0.5 has no suffix to replace.
    path = Path(path)
    name = path.stem if path.suffix.lower() in _SUFFIXES else path.name
    index = path.with_name(f"{name}.pvd")
    files = [path.with_name(f"{name}_{i:04d}.vtu") for i in range(len(reached))]
    for file in (index, *files):
        storage.refuse_existing(file, overwrite)

    geometry = _geometry(space, local)
    series, collection = _document("Collection")
    with contextlib.ExitStack() as on_failure:
        # Half a series would stand in the way of the next attempt.
        for file in (file for file in files if not file.exists()):
            on_failure.callback(file.unlink, missing_ok=True)
        for file, (t, state) in zip(files, reached, strict=True):
            u = solution.annotated(state)
            sections = {"PointData": np.asarray(space.in_elements(u, local))}
            if space.holds_means and len(local) == usual:
                sections["CellData"] = np.asarray(u)
            root, grid = _document("UnstructuredGrid", compressor="vtkZLibDataCompressor")
            piece = copy.copy(geometry)
            piece.extend([_data(tag, solution, arrays, values) for tag, values in sections.items()])
            grid.append(piece)
            storage.write_bytes(file, ElementTree.tostring(root, "utf-8", xml_declaration=True))
            ElementTree.SubElement(collection, "DataSet", timestep=repr(float(t)), file=file.name)
        storage.write_bytes(index, ElementTree.tostring(series, "utf-8", xml_declaration=True))
        on_failure.pop_all()
    return index


def _arrays_of(solution: Solution, fields: Sequence[str] | None) -> dict[str, tuple[str, ...]]:
    """The name of each array in a file, with the quantity that it holds, or with the components of its vector."""
    velocity = components("velocity", solution.space.mesh.dim)
    has_velocity = set(velocity) <= set(solution.quantities) and "velocity" not in solution.quantities
    asked = list(solution.quantities) if fields is None else [fields] if isinstance(fields, str) else list(fields)
    scalars = [name for name in asked if not (has_velocity and str(name).lower() == "velocity")]
    arrays: dict[str, tuple[str, ...]] = {name: (name,) for name in solution.named(scalars)}
    for name in filter(_NO_XML.search, arrays):
        raise ValueError(f"VTK's XML cannot hold the control character in {name!r}. Rename that field.")
    if has_velocity and (fields is None or scalars != asked):
        arrays["velocity"] = velocity
    return arrays


def _geometry(space: AbstractSpace, local: Vector) -> ElementTree.Element:
    """The points and cells, which every save time shares. Each element has points of its own."""
    mesh = space.mesh
    x = space.points(local)
    number = np.arange(x[0].size, dtype=np.int64).reshape(x[0].shape)
    kind, order = _CELLS[mesh.dim]
    # On a left-handed mesh the corners in this order would enclose a negative volume.
    if mesh.mapping is not None and space.curved_elements().orientation < 0:
        order = [(1 - first, *rest) for first, *rest in order]
    windows: list[Any] = [(..., *(slice(i, len(local) - 1 + i) for i in corner)) for corner in order]
    corners = np.stack([number[window] for window in windows], -1)
    cells = corners.size // len(order)
    piece = ElementTree.Element("Piece", NumberOfPoints=str(number.size), NumberOfCells=str(cells))
    _array(ElementTree.SubElement(piece, "Points"), "points", _vector(x), components=3)
    topology = ElementTree.SubElement(piece, "Cells")
    _array(topology, "connectivity", corners)
    _array(topology, "offsets", len(order) * np.arange(1, cells + 1, dtype=np.int64))
    _array(topology, "types", np.full(cells, kind, np.uint8))
    return piece


def _data(tag: str, solution: Solution, arrays: dict[str, tuple[str, ...]], values: np.ndarray) -> ElementTree.Element:
    """The section `tag`, from the annotated state on its points or cells."""
    section = ElementTree.Element(tag)
    for name, quantities in arrays.items():
        parts = [np.asarray(solution.derive(quantity, values), float) for quantity in quantities]
        if len(parts) == 1:
            _array(section, name, parts[0])
        else:
            # ParaView's glyphs and streamlines take the vector that the section names.
            section.set("Vectors", name)
            _array(section, name, _vector(parts), components=3)
    return section


def _vector(parts: Sequence[np.ndarray]) -> np.ndarray:
    """VTK's vectors have three components, also in a plane."""
    return np.stack([*parts, np.zeros_like(parts[0])][:3], -1)


def _document(kind: str, **more: str) -> tuple[ElementTree.Element, ElementTree.Element]:
    attributes = {"type": kind, "version": "1.0", "byte_order": "LittleEndian", "header_type": "UInt64"}
    root = ElementTree.Element("VTKFile", attributes | more)
    return root, ElementTree.SubElement(root, kind)


def _array(parent: ElementTree.Element, name: str, values: np.ndarray, components: int = 1) -> None:
    """An array in compressed blocks, after a header with their number and their sizes before and after."""
    data = values.astype(values.dtype.newbyteorder("<")).tobytes()
    blocks = [zlib.compress(data[i : i + _BLOCK_BYTES], _ZLIB_LEVEL) for i in range(0, len(data), _BLOCK_BYTES)]
    header = np.array([len(blocks), _BLOCK_BYTES, len(data) % _BLOCK_BYTES, *map(len, blocks)], "<u8")
    attributes = {"type": _TYPES[values.dtype.name], "Name": name, "NumberOfComponents": str(components)}
    element = ElementTree.SubElement(parent, "DataArray", attributes, format="binary")
    element.text = (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
