"""Beds from users' files."""

import re
from typing import NoReturn

from ...analysis.references.gridded import Reference
from ...equations.base import Equation
from ...equations.beds import Bed
from ...equations.boundaries import Outflow
from ...mesh.mesh import Mesh
from ...scheme import Scheme
from ...spaces.dg.space import DGSEM
from ...support.annotations import Fields, Pointwise
from ...support.arguments import instance
from ...support.storage import PathLike
from .data import read_data
from .table import Columns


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
