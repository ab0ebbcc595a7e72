"""Line cuts, and the difference between two solutions."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..mesh.basis import gauss
from ..mesh.locating import located
from ..mesh.mesh import AXES
from ..solver.solution import Solution
from ..spaces.common.base import AbstractSpace, error_points
from ..support.annotations import Vector
from ..support.arguments import instance, whole_number
from ..support.numbers import find_time


def line_cut(
    solution: Solution,
    start: Sequence[float] | None = None,
    end: Sequence[float] | None = None,
    t: float | None = None,
    *,
    points: int = 500,
    fields: Sequence[str] | None = None,
) -> dict[str, Vector]:
    """Sample a solution along a straight line, to get a profile as numbers. `plot.cross_section` draws one.

    Args:
        solution: one run.
        start: a point; by default the mesh's lowest corner.
        end: a point; by default the opposite corner.
        t: a save time; by default the last.
        points: the number of points on the line.
        fields: by default all of `solution.quantities`.

    Returns:
        Columns of shape (points,) by name: distance, x, ..., and the quantities. Within an obstacle, and
        outside a mapped mesh, those are NaN.

    Raises:
        ValueError: if the line leaves the mesh, or the time was not saved.
    """
    instance("solution", solution, Solution, "the result of solve")
    mesh = solution.space.mesh
    names = solution.named(fields)
    u = solution.us[solution.row(t)]
    corners = zip((start, end), np.array(solution.space.extent()).T, strict=True)
    first, last = (np.atleast_1d(np.asarray(corner if p is None else p, float)) for p, corner in corners)
    if not first.shape == last.shape == (mesh.dim,):
        raise ValueError(f"Each end of the line needs {mesh.dim} coordinate(s); got {start!r} and {end!r}.")
    x = np.linspace(first, last, whole_number("points", points, least=2, most=10**7))
    values = sampled_within(solution.space, solution.annotated(np.asarray(u)), list(x.T))
    columns = {"distance": np.linalg.norm(x - first, axis=1)} | dict(zip(AXES, x.T, strict=False))
    return columns | {name: np.asarray(solution.derive(name, values)) for name in names}


def sampled_within(space: AbstractSpace, u: np.ndarray, x: Sequence[np.ndarray]) -> np.ndarray:
    """`space.evaluate`, but NaN outside a mapped mesh, which a straight line or a plane may well leave."""
    if space.mesh.mapping is None:
        return np.asarray(space.evaluate(u, *x))
    xi = located(space.curved_elements(), x)
    inside = [np.nan_to_num(row, nan=low) for row, (low, _) in zip(xi, space.mesh.bounds, strict=True)]
    return np.where(np.isnan(xi[:1]), np.nan, space.bare().evaluate(space.on_box(u), *inside))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`: the norms of a difference, which are not divided by the volume.

    Attributes:
        ts: the times compared.
        L1: the L1 norm of each quantity by name, with one entry for each time.
        L2: the L2 norm, in the same form.
        Linf: the maximum norm, in the same form.
    """

    ts: Vector
    L1: dict[str, Float[np.ndarray, " times"]]
    L2: dict[str, Float[np.ndarray, " times"]]
    Linf: dict[str, Float[np.ndarray, " times"]]

    def __repr__(self) -> str:
        lines = [f"{'t':>10}  {'':<16}{'L1':>12}{'L2':>12}{'Linf':>12}"]
        for i, t in enumerate(self.ts):
            for name in self.L1:
                lines.append(
                    f"{t:>10.6g}  {name:<16}" + "".join(f"{n[name][i]:>12.4e}" for n in (self.L1, self.L2, self.Linf))
                )
        return "\n".join(lines)


def compare(first: Solution, second: Solution, *, fields: Sequence[str] | None = None) -> Comparison:
    """Measure the difference between two runs on the same domain, at the save times that both reached.

    Use it to check mesh independence, or the effect of a setting. The meshes may differ, and the difference is taken at
    the Gauss points of the finer run's elements.

    Args:
        first: one run.
        second: the run to compare it with.
        fields: any of their `quantities`; by default the conserved ones.

    Returns:
        The `Comparison`.

    Raises:
        ValueError: if their fields or boxes differ, or they share no save time.
    """
    for solution in (first, second):
        instance("solution", solution, Solution, "the result of solve")
    if first.fields != second.fields or not _is_same_box(first, second):
        about = " and ".join(f"{', '.join(s.fields)} on {list(s.space.extent())}" for s in (first, second))
        raise ValueError(f"The solutions hold {about}. Compare two runs of the same fields on the same box.")
    names = first.named(first.fields if fields is None else fields)
    own, others = ([t for t, _ in solution.reached()] for solution in (first, second))
    ts = [t for t in own if _is_shared(t, own, others)]
    if not ts:
        raise ValueError(
            f"The solutions have no save time in common: {first.ts} and {second.ts}. Save both at one time."
        )
    finer = max(first.space, second.space, key=lambda space: np.prod(space.shape))
    count = error_points(finer)
    x = finer.points(gauss(count)[0])
    rows: list[Any] = []
    for t in ts:
        values = [sampled_within(s.space, s.annotated(np.asarray(s.us[s.row(t)])), x) for s in (first, second)]
        a, b = (
            np.stack([s.derive(name, np.asarray(u)) for name in names])
            for s, u in zip((first, second), values, strict=True)
        )
        # What is solid in either does not count.
        a, b = np.where(np.isnan(a - b), 0.0, [a, b])
        sums = finer.quadrature_sum(jnp.asarray(np.stack([np.abs(a - b), (a - b) ** 2])), count)
        rows.append([sums[0], np.sqrt(sums[1]), np.abs(a - b).reshape(len(names), -1).max(1)])
    return Comparison(np.array(ts), *(dict(zip(names, norm, strict=True)) for norm in np.transpose(rows, (1, 2, 0))))


def _is_shared(t: float, own: list[float], others: list[float]) -> bool:
    """Whether one of the other run's times stands for `t`, and for no other of this run's."""
    index = find_time(others, t)
    return index is not None and find_time(own, others[index]) == own.index(t)


def _is_same_box(first: Solution, second: Solution) -> bool:
    """Judged against the box's size, since map coordinates agree in most of their digits."""
    a, b = (np.array(solution.space.extent()) for solution in (first, second))
    share = 1e-5 if first.space.mesh.mapping is second.space.mesh.mapping is None else 1e-2
    return a.shape == b.shape and bool(np.all(np.abs(a - b) <= share * np.diff(a)))
