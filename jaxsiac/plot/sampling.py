"""The points at which solutions are drawn."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..mesh.mesh import AXES, axis_points
from ..solver.solution import Solution
from ..spaces.common.points import as_lines
from ..support.annotations import Matrix, Vector
from ..support.arguments import number
from ..support.numbers import label

LINE_POINTS = 2000
_IMAGE_POINTS = 512
_SLICE_POINTS = 128
# As a share of the greatest depth.
_FILM = 1e-4


class Image(NamedTuple):
    """Values on rectangles, with rows along the second axis."""

    edges: list[Vector]
    values: Matrix
    labels: dict[str, str]
    # Where a slice lies, for the title.
    place: str

    @property
    def aspect(self) -> float:
        """The width over the height."""
        return float(np.ptp(self.edges[0]) / np.ptp(self.edges[1]))


def curve(solution: Solution, row: int, name: str) -> tuple[Vector, Vector]:
    """One curve an element, with NaN between them so that jumps stay open; or one through subcell means."""
    space = solution.space
    u = solution.annotated(np.asarray(solution.us[row]))
    if space.holds_means:
        return space.coordinates[0].ravel(), np.ravel(solution.derive(name, u))
    local = np.linspace(-1, 1, max(2 * space.degree + 1, LINE_POINTS // space.mesh.elements[0]))
    arrays = (axis_points(space.mesh, local)[0], solution.derive(name, space.in_elements(u, local)))
    x, values = (np.pad(a, ((0, 0), (0, 1)), constant_values=np.nan).ravel() for a in arrays)
    return x, values


def image(solution: Solution, row: int, name: str, plane: Mapping[str, float] | str | None) -> Image:
    """A 2D solution, or a slice of a 3D one."""
    space = solution.space
    mesh = solution.space.mesh
    u = solution.annotated(np.asarray(solution.us[row]))
    if mesh.dim == 1 or (mesh.dim == 2 and plane is not None):
        raise ValueError(f"This picture needs a {'2D or ' * (plane is None)}3D solution, and this one is {mesh.dim}D.")
    points = (_IMAGE_POINTS if mesh.dim == 2 else _SLICE_POINTS) // max(mesh.elements)
    corners = np.linspace(-1, 1, 1 + (space.degree + 1 if space.holds_means else max(points, 2)))
    edges = {a: np.r_[x[:, :-1].ravel(), x[-1, -1]] for a, x in zip(AXES, axis_points(mesh, corners), strict=False)}
    if mesh.dim == 2:
        place = ""
        values = as_lines(u if space.holds_means else space.in_elements(u, (corners[1:] + corners[:-1]) / 2), 2)
    else:
        normal, position = _plane(plane, mesh.bounds)
        centres = [np.array([position]) if a == normal else (e[1:] + e[:-1]) / 2 for a, e in edges.items()]
        values = np.asarray(space.evaluate(u, *np.meshgrid(*centres, indexing="ij"))).squeeze(1 + AXES.index(normal))
        place = f", {normal} = {label(position, mesh.bounds[AXES.index(normal)], 4)}"
        del edges[normal]
    labels = dict(zip(("xlabel", "ylabel"), edges, strict=True))
    shown = np.asarray(solution.derive(name, values))
    if name == "water_level" and solution.bed is not None:
        # There it is the height of the land, which would take up the whole scale of colours.
        shown = np.where(is_dry(np.asarray(values[0])), np.nan, shown)
    return Image(list(edges.values()), shown.T, labels, place)


def is_dry(depth: np.ndarray) -> np.ndarray:
    """Where there is no more water than the film that a shore leaves behind."""
    return depth <= _FILM * depth.max()


def time_label(solution: Solution, row: int) -> str:
    """A save time, with the digits that tell it from the others."""
    return f"t = {label(float(solution.ts[row]), solution.ts, 4)}"


def _plane(plane: Mapping[str, float] | str | None, bounds: tuple[tuple[float, float], ...]) -> tuple[str, float]:
    normals = list(plane) if isinstance(plane, Mapping) else [plane or "z"]
    if len(normals) != 1 or normals[0] not in AXES:
        raise ValueError(f'plane must be "x", "y" or "z", or one of them with its position; got {plane!r}.')
    middle = sum(bounds[AXES.index(normals[0])]) / 2
    return normals[0], number("plane", plane[normals[0]]) if isinstance(plane, Mapping) else middle
