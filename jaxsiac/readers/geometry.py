"""Beds and outlines from users' files."""

import re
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
    rows, broken = [], None
    for number, line in enumerate(read_text(path, MAX_OUTLINE_BYTES).splitlines(), 1):
        values = _numbers(re.split("[#%!]", line)[0])
        if values is not None and (len(values) == 2 or values[2:] == [0]):
            if broken is not None:
                raise ValueError(f"{path}, line {broken}: this row is not two numbers, x and y. Correct it.")
            rows.append(values[:2])
        elif rows and values != [] and broken is None:
            # Words may follow the last point, and nothing else.
            broken = number
            if _NUMBER.match(line.strip()):
                raise ValueError(f"{path}, line {number}: this row is not two numbers, x and y. Correct it.")
    if len(rows) < 3:
        raise ValueError(f"{path} holds {len(rows)} rows of two numbers. An outline needs three or more points.")
    points = _in_order(path, np.array(rows))
    return points[(points != np.roll(points, -1, 0)).any(1)]


def _numbers(line: str) -> list[float] | None:
    """None unless the line holds numbers alone."""
    words = line.replace(";", " ").replace('"', " ").replace("−", "-").split()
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
