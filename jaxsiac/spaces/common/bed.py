"""A bed under polynomials, such that a lake at rest stays at rest.

Faces see the depths above the higher of their two beds (Audusse et al., SIAM J. Sci. Comput. 25 (2004) 2050).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from ...equations.beds import Bed, Raster
from ...mesh.mesh import AXES, axis_points
from ...support.annotations import Function, Nodal, Scalar, State
from ...support.arguments import is_traced
from ...support.arrays import along, clip, divide
from ...support.numbers import label
from ...support.primitives import contract, larger, smaller
from .base import AbstractSpace
from .grid import Grid
from .points import as_blocks

# Beside a step that stands above the water, a face keeps this share of the depth.
_LEAST_SHARE = 1e-6
# What is walled off stands this many times the size of the domain above the highest ground.
_WALL_HEIGHT = 10


class Ground(NamedTuple):
    """A bed in the layout of the loop. Its heights count from its lowest point, which keeps their digits."""

    heights: Nodal
    datum: Scalar
    # 0 where the bed is walled off, and else 1; or None if it is nowhere.
    open: Nodal | None = None
    # On subcells, the heights on the low and the high side of each axis that is not periodic.
    sides: list[list[Nodal]] | None = None


def sampled_field(space: AbstractSpace, f: Function, dtype: DTypeLike, name: str) -> State:
    """A function of position as the space sees it, with one field."""
    corners = np.linspace(-1, 1, space.degree + 2)
    # What depends on no parameter is then not compiled into the run.
    with jax.ensure_compile_time_eval():
        if space.holds_means and type(f) in (Bed, Raster):
            edges = [np.r_[x[:, :-1].ravel(), x[-1, -1]] for x in axis_points(space.mesh, corners)]
            means = f.means(edges, jax.dtypes.canonicalize_dtype(dtype))  # type: ignore[attr-defined]
            values = as_blocks(means[None], space.degree + 1)
        else:
            values = space.interpolate(f, dtype)
    if len(values) != 1:
        raise ValueError(f"The {name} gave {len(values)} values at each point. Return one.")
    return values


def bed_on(space: AbstractSpace, bed: Function, dtype: DTypeLike) -> State:
    """The bed as the space sees it, with one field. What is walled off is higher than any water."""
    heights = sampled_field(space, bed, dtype, "bed")
    if (solid := solid_on(space, bed)) is None:
        return heights
    size = sum(high - low for low, high in space.mesh.bounds)
    top = jnp.max(heights) + _WALL_HEIGHT * (size + jnp.ptp(heights))
    return jnp.where(solid, lax.stop_gradient(top), heights)


def solid_on(space: AbstractSpace, bed: Function | None) -> Any:
    """Which unknowns the bed walls off, with one field; or None if it has no such part."""
    return bed.is_solid(*space.coordinates)[None] if isinstance(bed, Bed) and bed.solid is not None else None


def check_bed(space: AbstractSpace, bed: Function) -> None:
    """Raise, naming the place, unless the bed is finite."""
    heights = bed_on(space, bed, float)
    if not is_traced(heights) and not (finite := np.isfinite(np.asarray(heights))).all():
        raise ValueError(
            f"The bed is not finite near {first_place(space, ~finite)}. Give it a height everywhere on the mesh."
        )
    if (solid := solid_on(space, bed)) is not None and not is_traced(solid):
        if solid.all():
            raise ValueError("The bed is walled off on the whole mesh. Move the mesh onto the terrain.")
        if solid.any() and not space.holds_means:
            raise ValueError(f"{type(space).__name__} cannot hold a bed that is walled off. Use SubcellDG.")


def first_place(space: AbstractSpace, chosen: np.ndarray) -> str:
    """The position of the first unknown that is chosen, for a message."""
    index = np.unravel_index(np.argmax(chosen), space.shape)
    pairs = zip(AXES, space.coordinates, strict=False)
    return ", ".join(f"{axis} = {label(x[index], [x.min(), x.max()], 6)}" for axis, x in pairs)


def ground_of(space: AbstractSpace, grid: Grid, bed: Function | None, dtype: DTypeLike) -> Ground | None:
    """None without a bed."""
    if bed is None:
        return None
    heights = bed_on(space, bed, dtype)
    datum = lax.stop_gradient(jnp.min(heights))
    solid = solid_on(space, bed)
    return Ground(grid.swap(heights - datum), datum, None if solid is None else grid.swap(~solid).astype(dtype))


def raised(u: Nodal, rise: Nodal) -> Nodal:
    """The state at the same velocity, and deeper by `rise`."""
    return u * larger(1 + divide(rise, u[:1]), _LEAST_SHARE)


def levelled(left: Nodal, right: Nodal, step: Nodal) -> tuple[Nodal, Nodal]:
    """The two states on each face, over the higher of its two beds. The bed rises by `step` from left to right."""
    return raised(left, -larger(step, 0.0)), raised(right, -larger(-step, 0.0))


def level_mean(grid: Grid, bed: Nodal, mean: Nodal, axis: int, end: int, loss: Nodal | None = None) -> Nodal:
    """The mean across the elements at a side, with its depth taken over the bed on that side.

    On the way there the surface is level, or falls by a `loss` of head as far as the bed does.
    """
    beside = grid.beside(bed, axis, end)
    rise = grid.at_points(contract(grid.weights[None] / 2, beside, 1 + axis), axis) - grid.traces(beside, axis)[end]
    if loss is not None:
        rise -= clip(loss, smaller(rise, 0.0), larger(rise, 0.0))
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
