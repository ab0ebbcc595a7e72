"""A bed under polynomials, such that a lake at rest stays at rest.

Faces see the depths above the higher of their two beds (Audusse et al., SIAM J. Sci. Comput. 25 (2004) 2050).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from ...mesh.mesh import AXES
from ...support.annotations import Function, Nodal, Scalar, State
from ...support.arguments import is_traced
from ...support.arrays import along, divide
from ...support.numbers import label
from ...support.primitives import contract, larger
from .base import AbstractSpace
from .grid import Grid

# Beside a step that stands above the water, a face keeps this share of the depth.
_LEAST_SHARE = 1e-6


class Ground(NamedTuple):
    """A bed in the layout of the loop. Its heights count from its lowest point, which keeps their digits."""

    heights: Nodal
    datum: Scalar


def bed_on(space: AbstractSpace, bed: Function, dtype: DTypeLike) -> State:
    """The bed as the space sees it, with one field."""
    # What depends on no parameter is then not compiled into the run.
    with jax.ensure_compile_time_eval():
        heights = space.interpolate(bed, dtype)
    if len(heights) != 1:
        raise ValueError(f"The bed gave {len(heights)} values a point. Return one height a point.")
    return heights


def check_bed(space: AbstractSpace, bed: Function) -> None:
    """Raise, naming the place, unless the bed is finite."""
    heights = bed_on(space, bed, float)
    if not is_traced(heights) and not (finite := np.isfinite(np.asarray(heights))).all():
        index = np.unravel_index(np.argmin(finite), space.shape)
        place = ", ".join(
            f"{a} = {label(x[index], [x.min(), x.max()], 6)}" for a, x in zip(AXES, space.coordinates, strict=False)
        )
        raise ValueError(f"The bed is not finite near {place}. Give it a height everywhere on the mesh.")


def ground_of(space: AbstractSpace, grid: Grid, bed: Function | None, dtype: DTypeLike) -> Ground | None:
    """None without a bed."""
    if bed is None:
        return None
    heights = bed_on(space, bed, dtype)
    datum = lax.stop_gradient(jnp.min(heights))
    return Ground(grid.swap(heights - datum), datum)


def raised(u: Nodal, rise: Nodal) -> Nodal:
    """The state at the same velocity, and deeper by `rise`."""
    return u * larger(1 + divide(rise, u[:1]), _LEAST_SHARE)


def levelled(grid: Grid, bed: Nodal, left: Nodal, right: Nodal, axis: int) -> tuple[Nodal, Nodal]:
    """The two states on each face, over the higher of the two beds there."""
    before, after = grid.paired(*grid.traces(bed, axis), axis, lambda inside, _: inside)
    return raised(left, -larger(after - before, 0.0)), raised(right, -larger(before - after, 0.0))


def level_mean(grid: Grid, bed: Nodal, mean: Nodal, axis: int, end: int) -> Nodal:
    """The mean across the elements at a side, with its depth taken over the bed on that side."""
    beside = grid.beside(bed, axis, end)
    rise = grid.at_points(contract(grid.weights[None] / 2, beside, 1 + axis), axis) - grid.traces(beside, axis)[end]
    return jnp.concatenate([raised(mean, rise)[:1], mean[1:]])


def bed_force(grid: Grid, gravity: Scalar, u: Nodal, bed: Nodal, borne: tuple[Nodal, Nodal], axis: int) -> Nodal:
    """−g h ∂b along `axis`, as a rate of all fields.

    It is −(g/2)(h∂b + ∂(hb) − b∂h), which vanishes over a flat bed and cancels ∂(g h²/2) at rest, with
    any quadrature. `borne` is the pressure on each element's low and high face that the flux there
    does not carry; a step in the bed bears it.
    """
    depth = u[:1]
    h, b = (grid.at_points(x) for x in (u[:1], bed))
    dh, db = (grid.at_points(contract(grid.derivative, x, 1 + axis)) for x in (depth, bed))
    volume = contract(grid.weak, h * b, 1 + axis) - _projected(grid, h * db - b * dh, axis)
    pairs = zip(grid.traces(depth, axis), grid.traces(bed, axis), borne, strict=True)
    low, high = (0.5 * gravity * h_end * b_end + rest for h_end, b_end, rest in pairs)
    return only(1 + axis, grid.lifted(0.5 * gravity * volume, low, high, axis), len(u))


def borne_by_steps(grid: Grid, gravity: Scalar, u: Nodal, faces: tuple[Nodal, Nodal], axis: int) -> tuple[Nodal, Nodal]:
    """g(h² − h*²)/2 on each element's low and high face, from the `levelled` states."""
    seen = (grid.sides(faces[1][:1], axis)[0], grid.sides(faces[0][:1], axis)[1])
    low, high = (0.5 * gravity * (h - own) * (h + own) for h, own in zip(grid.traces(u[:1], axis), seen, strict=True))
    return low, high


def only(row: int, x: Nodal, fields: int) -> Nodal:
    """One channel as this row of the fields, with 0 in the others."""
    return along(np.eye(fields)[row], 0, x) * x


def _projected(grid: Grid, x: Nodal, axis: int) -> Nodal:
    return x if grid.collocated else contract(grid.from_points, x, 1 + axis)
