"""2D solutions as VTK files, for ParaView."""

import base64
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..core import storage
from ..core.checks import instance, whole_number
from ..solver.solution import Solution
from ..spaces.points import points_of

_QUAD = 9
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}


def export_vtk(
    path: storage.PathLike, solution: Solution, *, points: int | None = None, overwrite: bool = False
) -> Path:
    """Write NAME.pvd, which ParaView opens as a time series, and one NAME_0000.vtu a save time.

    Each element is drawn with `points` values an axis, 2·degree + 1 by default, and keeps its jumps.
    On subcells the default is their corners, and the cells then also carry their means.
    """
    instance("solution", solution, Solution, "the result of solve")
    space, index = solution.space, Path(path).with_suffix(".pvd")
    if space.mesh.dim != 2 or np.ndim(solution.steps):
        raise ValueError("VTK export takes one 2D solution. Use save for others, or solution[i] for one of a batch.")
    usual = space.degree + 2 if space.holds_means else 2 * space.degree + 1
    local = np.linspace(-1, 1, usual if points is None else whole_number("points", points, least=2))
    reached = [
        (t, u) for t, u in zip(np.asarray(solution.ts), np.asarray(solution.us), strict=True) if np.isfinite(u).all()
    ]
    files = [index.with_name(f"{index.stem}_{i:04d}.vtu") for i in range(len(reached))]
    for file in (index, *files):
        storage.refuse_existing(file, overwrite)

    x, y = points_of(space.mesh, local)
    number = np.arange(x.size).reshape(x.shape)
    corners = np.stack([number[..., :-1, :-1], number[..., 1:, :-1], number[..., 1:, 1:], number[..., :-1, 1:]], -1)
    cells = corners.size // 4
    series, collection = _document("Collection")
    for file, (t, u) in zip(files, reached, strict=True):
        root, grid = _document("UnstructuredGrid")
        piece = ElementTree.SubElement(grid, "Piece", NumberOfPoints=str(x.size), NumberOfCells=str(cells))
        _array(ElementTree.SubElement(piece, "Points"), "points", np.stack([x, y, 0 * x], -1), components=3)
        topology, data = ElementTree.SubElement(piece, "Cells"), ElementTree.SubElement(piece, "PointData")
        _array(topology, "connectivity", corners.astype(np.int64))
        _array(topology, "offsets", 4 * np.arange(1, cells + 1, dtype=np.int64))
        _array(topology, "types", np.full(cells, _QUAD, np.uint8))
        for name, values in zip(solution.fields, np.asarray(space.in_elements(u, local), float), strict=True):
            _array(data, name, values)
        if space.holds_means and len(local) == usual:
            means = ElementTree.SubElement(piece, "CellData")
            for name, values in zip(solution.fields, u.astype(float), strict=True):
                _array(means, name, values)
        storage.write_bytes(file, ElementTree.tostring(root, "utf-8", xml_declaration=True))
        ElementTree.SubElement(collection, "DataSet", timestep=repr(float(t)), file=file.name)
    storage.write_bytes(index, ElementTree.tostring(series, "utf-8", xml_declaration=True))
    return index


def _document(kind: str) -> tuple[ElementTree.Element, ElementTree.Element]:
    root = ElementTree.Element("VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64")
    return root, ElementTree.SubElement(root, kind)


def _array(parent: ElementTree.Element, name: str, values: np.ndarray, components: int = 1) -> None:
    data = values.astype(values.dtype.newbyteorder("<")).tobytes()
    attributes = {"type": _TYPES[values.dtype.name], "Name": name, "NumberOfComponents": str(components)}
    element = ElementTree.SubElement(parent, "DataArray", attributes, format="binary")
    element.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
