"""The points at which solutions are drawn."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..analysis.cuts import sampled_within
from ..mesh.mapping import mapped
from ..mesh.mesh import AXES, axis_points
from ..solver.solution import Solution
from ..solver.summary import time_text
from ..spaces.common.points import as_lines
from ..spaces.common.wake_cut import is_on_cut
from ..support.annotations import Matrix, Vector
from ..support.arguments import number
from ..support.numbers import label
from .labels import axis_label

LINE_POINTS = 2000
_IMAGE_POINTS = 512
_SLICE_POINTS = 128
# As a share of the greatest depth.
_FILM = 1e-4
# A picture zooms in on a body that is this many times smaller than the mesh.
_ZOOM = 4
# How far such a picture reaches beside a bluff body, and how much further behind it, in lengths of the body.
_BESIDE = 2
_WAKE = 7
# A body that is thicker than this share of its length is bluff.
_BLUFF = 0.4


class Image(NamedTuple):
    """Values on cells, with rows along the second axis. On a mapped mesh the edges are matrices of their corners."""

    edges: list[Vector]
    values: Matrix
    labels: dict[str, str]
    # Where a slice lies, for the title.
    place: str
    # The limits of the picture, if it is to show less than all.
    view: dict[str, Vector] = {}

    @property
    def aspect(self) -> float:
        """The width over the height."""
        x, y = self.view.values() or self.edges
        return float(np.ptp(x) / np.ptp(y))

    def slope(self) -> Matrix:
        """The size of the gradient."""
        if self.edges[0].ndim == 1:
            x, y = ((edges[1:] + edges[:-1]) / 2 for edges in self.edges)
            return np.hypot(*np.gradient(self.values, y, x))
        (x_j, x_i), (y_j, y_i) = (
            np.gradient((e[1:, 1:] + e[:-1, :-1] + e[1:, :-1] + e[:-1, 1:]) / 4) for e in self.edges
        )
        along_j, along_i = np.gradient(self.values)
        return np.hypot(along_i * y_j - along_j * y_i, along_j * x_i - along_i * x_j) / np.abs(x_i * y_j - x_j * y_i)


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
    edges = {a: np.r_[x[:, :-1].ravel(), x[-1, -1]] for a, x in zip(AXES, axis_points(mesh.box, corners), strict=False)}
    view = {}
    if mesh.mapping is not None and mesh.dim == 2:
        edges = dict(zip(AXES, mapped(mesh.mapping, np.meshgrid(*edges.values())), strict=False))
        view = _around_body(solution)
    elif mesh.mapping is not None:
        edges = {a: np.linspace(*ends, _SLICE_POINTS + 1) for a, ends in zip(AXES, space.extent(), strict=True)}
    elif mesh.dim == 2:
        view = _around_obstacle(solution)
    if mesh.dim == 2:
        place = ""
        values = as_lines(u if space.holds_means else space.in_elements(u, (corners[1:] + corners[:-1]) / 2), 2)
    else:
        normal, position = _plane(plane, space.extent())
        centres = [np.array([position]) if a == normal else (e[1:] + e[:-1]) / 2 for a, e in edges.items()]
        values = sampled_within(space, u, np.meshgrid(*centres, indexing="ij")).squeeze(1 + AXES.index(normal))
        place = f", {normal} = {label(position, space.extent()[AXES.index(normal)], 4)}"
        del edges[normal]
    labels = {key: axis_label(solution.equation, a) for key, a in zip(("xlabel", "ylabel"), edges, strict=True)}
    shown = np.asarray(solution.derive(name, values))
    if name == "water_level" and solution.bed is not None:
        # There it is the height of the land, which would take up the whole scale of colours.
        shown = np.where(is_dry(np.asarray(values[0])), np.nan, shown)
    return Image(list(edges.values()), shown.T, labels, place, view)


def _around_body(solution: Solution) -> dict[str, Vector]:
    """Limits that show the walls and what is near them, if the mesh is many times larger."""
    space = solution.space
    walls = []
    for side in (side for side, kind in enumerate(solution.sides or ()) if kind == "wall"):
        x = np.array(space.side_points(np.array([-1.0, 0.0, 1.0]), *divmod(side, 2)))
        walls.append((x[:, ~is_on_cut(space.mesh)] if side == 2 else x).reshape(2, -1))
    if not walls:
        return {}
    points = np.concatenate(walls, 1)
    size = np.ptp(points, axis=1)
    if _ZOOM * size.max() > np.diff(space.extent()).min():
        return {}
    if solution.viscous and size.min() > _BLUFF * size.max():
        return _with_wake(solution, points)
    middle = points.min(1) + size / 2
    half = size / 2 + size.max() * np.array([0.5, 0.6])
    return {name: np.array([m - h, m + h]) for name, m, h in zip(("xlim", "ylim"), middle, half, strict=True)}


def _around_obstacle(solution: Solution) -> dict[str, Vector]:
    """Limits that show an obstacle and its near wake, if a stretched mesh reaches far beyond them."""
    mesh = solution.space.mesh
    is_stretched = any(np.max(widths) > _ZOOM * np.min(widths) for widths in mesh.widths)
    if solution.fluid is None or not is_stretched or not (solid := np.asarray(solution.fluid) <= 0.5).any():
        return {}
    points = np.array([np.broadcast_to(x, solid.shape)[solid] for x in solution.space.coordinates])
    size = np.ptp(points, axis=1).max()
    return {} if size == 0 or 3 * _BESIDE * size > np.diff(mesh.bounds).min() else _with_wake(solution, points)


def _with_wake(solution: Solution, body: Matrix) -> dict[str, Vector]:
    """Limits that show the points of a body, and the wake behind it in the direction of the mean flow."""
    size = np.ptp(body, axis=1).max()
    mass = np.asarray(solution.mass[solution.row()])
    momentum = mass[1:3] if len(mass) > 2 else np.zeros(2)
    behind = _WAKE * size * momentum / (np.linalg.norm(momentum) or 1.0)
    low = body.min(1) - _BESIDE * size + np.minimum(behind, 0)
    high = body.max(1) + _BESIDE * size + np.maximum(behind, 0)
    limits = zip(low, high, solution.space.extent(), strict=True)
    return {name: np.clip([a, b], *ends) for name, (a, b, ends) in zip(("xlim", "ylim"), limits, strict=True)}


def is_dry(depth: np.ndarray) -> np.ndarray:
    """Where there is no more water than the film that a shore leaves behind."""
    return depth <= _FILM * depth.max()


def time_label(solution: Solution, row: int) -> str:
    """A save time, with the digits that tell it from the others."""
    if solution.residuals is not None:
        return "steady state" if solution.ok else "stalled, not steady"
    return f"t = {time_text(solution, float(solution.ts[row]), 4)}"


def _plane(plane: Mapping[str, float] | str | None, bounds: tuple[tuple[float, float], ...]) -> tuple[str, float]:
    normals = list(plane) if isinstance(plane, Mapping) else [plane or "z"]
    if len(normals) != 1 or normals[0] not in AXES:
        raise ValueError(f'plane must be "x", "y" or "z", or one of them with its position; got {plane!r}.')
    middle = sum(bounds[AXES.index(normals[0])]) / 2
    return normals[0], number("plane", plane[normals[0]]) if isinstance(plane, Mapping) else middle
