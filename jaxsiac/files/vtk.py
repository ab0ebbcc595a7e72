"""2D and 3D solutions as VTK files, for ParaView."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .. import storage
from ..messages.checks import instance, whole_number
from ..solver.solution import Solution
from ..spaces.points import points_of

# By dimension, VTK's number for the cell and the order of its corners.
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_CELLS: dict[int, tuple[int, Sequence[tuple[int, ...]]]] = {
    2: (9, _SQUARE),
    3: (12, [(*corner, z) for z in (0, 1) for corner in _SQUARE]),
}
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}


def export_vtk(
    path: storage.PathLike,
    solution: Solution,
    *,
    points: int | None = None,
    fields: Sequence[str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write NAME.pvd, which ParaView opens as a time series, and one NAME_0000.vtu a save time.

    Args:
        path: NAME.
        solution: one run in 2D or 3D.
        points: the values an axis with which each element is drawn, keeping its jumps. The default is 2·degree + 1
            in 2D and degree + 1 in 3D. On subcells it is their corners, and the cells then also carry their means.
        fields: by default all of `solution.quantities`.
        overwrite: whether to replace a file that exists.

    Returns:
        The path of the .pvd file.

    Raises:
        FileExistsError: if a file exists, and is not to be replaced.
        ValueError: for a 1D run or a batch.
    """
    instance("solution", solution, Solution, "the result of solve")
    space, index, dim = solution.space, Path(path).with_suffix(".pvd"), solution.space.mesh.dim
    if dim == 1 or np.ndim(solution.steps):
        raise ValueError("VTK export takes one 2D or 3D solution. Use export_csv in 1D, and solution[i] for a batch.")
    usual = space.degree + 2 if space.holds_means else (4 - dim) * space.degree + 1
    local = np.linspace(-1, 1, usual if points is None else whole_number("points", points, least=2))
    names, reached = solution.named(fields), solution.reached()
    files = [index.with_name(f"{index.stem}_{i:04d}.vtu") for i in range(len(reached))]
    for file in (index, *files):
        storage.refuse_existing(file, overwrite)

    x = points_of(space.mesh, local)
    number, (kind, order) = np.arange(x[0].size, dtype=np.int64).reshape(x[0].shape), _CELLS[dim]
    windows: list[Any] = [(..., *(slice(i, len(local) - 1 + i) for i in corner)) for corner in order]
    corners = np.stack([number[window] for window in windows], -1)
    cells = corners.size // len(order)
    series, collection = _document("Collection")
    for file, (t, u) in zip(files, reached, strict=True):
        u, (root, grid) = solution.annotated(u), _document("UnstructuredGrid")
        piece = ElementTree.SubElement(grid, "Piece", NumberOfPoints=str(number.size), NumberOfCells=str(cells))
        _array(ElementTree.SubElement(piece, "Points"), "points", np.stack([*x, 0 * x[0]][:3], -1), components=3)
        topology = ElementTree.SubElement(piece, "Cells")
        _array(topology, "connectivity", corners)
        _array(topology, "offsets", len(order) * np.arange(1, cells + 1, dtype=np.int64))
        _array(topology, "types", np.full(cells, kind, np.uint8))
        sections = {"PointData": space.in_elements(u, local)}
        for tag, values in (sections | ({"CellData": u} if space.holds_means and len(local) == usual else {})).items():
            data = ElementTree.SubElement(piece, tag)
            for name in names:
                _array(data, name, np.asarray(solution.derive(name, np.asarray(values)), float))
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
