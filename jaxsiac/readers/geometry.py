"""Beds and outlines from users' files."""

import re
import unicodedata
from typing import NoReturn

import numpy as np
from jaxtyping import Float

from ..annotations import Fields, Pointwise
from ..equations.base import Equation
from ..equations.beds import Bed
from ..equations.boundaries import Outflow
from ..meshes.mesh import Mesh
from ..messages.checks import instance
from ..nodal.space import DGSEM
from ..references.gridded import Reference
from ..scheme import Scheme
from ..storage import PathLike
from .data import read_data
from .table import Columns
from .text import read_text

MAX_OUTLINE_BYTES = 5e6
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.IGNORECASE)
# These begin like comments.
_SPREADSHEET_ERROR = re.compile(r"#(N/A|(DIV/0|NUM|REF|VALUE)!|NAME\?)")
_Y_FIRST = re.compile(r"\W*y\b.*[\s,;]\W*x\b.*", re.IGNORECASE)


class _Heights(Equation):
    """A stand-in with the one field that the readers should look for."""

    def fields(self, dim: int) -> tuple[str, ...]:
        return ("bed",)

    def flux(self, u: Fields, axis: int) -> Fields:
        return u

    def entropy(self, u: Fields) -> Pointwise:
        return u[0] ** 2


def read_bed(path: PathLike, mesh: Mesh, *, columns: Columns | None = None) -> Bed:
    """A bed for `ShallowWater`, from heights on a grid in any file that `read_initial` takes.

    The heights may be named bed, b, z, zb, bottom, elevation, height, topography or bathymetry. Up is positive.

    Args:
        path: the file.
        mesh: the mesh that the bed must cover.
        columns: what the file's names do not say, as in {"level": "bed"} or ["x", "", "bed"].

    Returns:
        A `Bed`, whose heights are parameters.

    Raises:
        ValueError: if the file has no one sound reading, lacks a value, or does not cover the mesh.
        FileNotFoundError: if there is no such file.
    """
    return bed_with_reading(path, mesh, columns)[0]


def bed_with_reading(path: PathLike, mesh: Mesh, columns: Columns | None) -> tuple[Bed, str]:
    """The bed, and a sentence on how it was read."""
    instance("mesh", mesh, Mesh, "Mesh(bounds=[(0, 1)], elements=[20])")

    def refuse(*_: object) -> NoReturn:
        raise ValueError(f"{path} holds a state or several times. Give a table of positions and heights.")

    values, reading, _ = read_data(path, Scheme(_Heights(), DGSEM(mesh, 1), boundary=Outflow()), [0.0], columns, refuse)
    if not isinstance(values, Reference) or len(values.ts) > 1:
        refuse()
    if columns is None and re.search(r"bed from column \d+ \((h|.*depth.*)\)", reading, re.IGNORECASE):
        raise ValueError(
            f"{path} holds a depth, which may count downwards, while a bed's height counts upwards. "
            'If it is the height, say so, as in columns={"depth": "bed"}.'
        )
    return Bed(list(values.x), values.us[0, 0]), reading


def read_outline(path: PathLike) -> Float[np.ndarray, "points 2"]:
    """The points for a `Polygon` or a `Spline`, from a text file with x and y in each row.

    Titles and comments are passed over. An aerofoil may be in Selig's layout, once around from the
    trailing edge; or in Lednicer's, with two counts and then each surface from the leading edge.

    Args:
        path: the file, of at most 5 MB.

    Returns:
        The points in order around the body, of shape (points, 2), with none repeated.

    Raises:
        ValueError: if a row among the points is not two numbers, or Lednicer's counts do not fit the rows.
        FileNotFoundError: if there is no such file.
    """
    rows: list[list[float]] = []
    words, order, is_first = None, 1, True
    for number, line in enumerate(read_text(path, MAX_OUTLINE_BYTES).splitlines(), 1):
        text = re.split("[#%!]", _SPREADSHEET_ERROR.sub("error", line))[0].strip()
        values = _numbers(text)
        is_point = values is not None and (len(values) == 2 or values[2:] == [0])
        # Titles may stand before the points and words after them, and nothing else.
        if wrong := (words if is_point else _is_damaged(text, bool(rows), is_first) and number):
            raise ValueError(f"{path}, line {wrong}: this row is not two numbers, x and y. Correct it.")
        if values and is_point:
            rows.append(values[:2][::order])
        elif text and rows:
            words = words or number
        elif _Y_FIRST.fullmatch(text):
            order = -1
        is_first &= not line.strip()
    if len(rows) < 3:
        raise ValueError(f"{path} holds {len(rows)} rows of two numbers. An outline needs three or more points.")
    points = _in_order(path, np.array(rows))
    return points[(points != np.roll(points, -1, 0)).any(1)]


def _is_damaged(text: str, after_points: bool, is_first: bool) -> bool:
    """Whether a line that is no point looks as if it had been one."""
    cells, start = re.findall(r'[^\s,;"]+', text), _NUMBER.match(text)
    if start and (after_points or "." in start[0]):
        return True
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return not is_first and len(cells) - 1 <= numbers and 0 < numbers <= 2


def _numbers(line: str) -> list[float] | None:
    """None unless the line holds numbers alone."""
    words = unicodedata.normalize("NFKC", line).replace(";", " ").replace('"', " ").replace("−", "-").split()
    if len(words) > 1 and all(re.fullmatch(r"[^,]+(,[^,]+)?", word) for word in words) and "." not in line:
        words = [word.replace(",", ".") for word in words]
    words = " ".join(words).replace(",", " ").split()
    return [float(word.lower().replace("d", "e")) for word in words] if all(map(_NUMBER.fullmatch, words)) else None


def _in_order(path: PathLike, rows: np.ndarray) -> np.ndarray:
    (upper, lower), rest = rows[0], rows[1:]
    if min(upper, lower) < 2 or upper % 1 or lower % 1:
        return rows
    if upper + lower == len(rest) and np.allclose(rest[0], rest[int(upper)], atol=0.02 * np.ptp(rest[:, 0])):
        return np.r_[rest[: int(upper)][::-1], rest[int(upper) :]]
    if np.abs(rest).max() < 1.5:
        raise ValueError(
            f"{path} begins with {upper:g} and {lower:g}, which in Lednicer's layout count the points of two surfaces "
            f"that start at the leading edge. The {len(rest)} points after them do not fit that. Correct the counts."
        )
    return rows
