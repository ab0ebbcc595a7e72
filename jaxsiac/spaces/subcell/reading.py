"""The function for which subcell means stand, between their centres. It keeps every mean."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...mesh.basis import gauss, lagrange, part_means
from ...mesh.mesh import Mesh
from ...support.annotations import State
from ...support.arrays import cut, divide, like, total
from ...support.primitives import contract
from ...support.sharding import with_auto_axes
from ..common.expansion import Expansion, origin_of
from ..common.points import as_blocks, as_lines, on_each_axis

# A polynomial is shown unless it misses a neighbour's by this share of the range nearby.
_MISMATCH = 0.03
# An element lies at a shore if its least depth is below this share of its greatest, plus the bed's relief.
_SHORE = 0.01


def expansions_of(u: State, dim: int, size: Array | None = None, is_shore: Array | bool = False) -> list[Expansion]:
    """A polynomial in each element where a field is smooth, and else the means with minmod slopes.

    For a part of a mesh, `size` is each field's largest magnitude on the whole. No element that `is_shore` is
    smooth.
    """
    count = u.shape[-1]
    nodes = gauss(count)[0]
    to_nodes = np.linalg.inv(part_means(nodes))
    ends = lagrange(nodes, np.array([-1.0, 1.0])) @ to_nodes
    troubled = is_shore | _is_troubled(lax.stop_gradient(u), _size_of(u) if size is None else size, ends, dim)
    level, slope = (functools.partial(_in_parts, count, power) for power in (0, 1))
    terms = [
        Expansion(jnp.where(troubled, 0.0, on_each_axis(to_nodes, u, dim)), [functools.partial(lagrange, nodes)] * dim),
        Expansion(jnp.where(troubled, u, 0.0), [level] * dim),
    ]
    for axis in range(dim):
        before, after = _on_both_sides(jnp.diff(as_lines(u, dim), axis=1 + axis), 1 + axis)
        least = jnp.where(jnp.abs(before) < jnp.abs(after), before, after)
        slopes = as_blocks(jnp.where((before > 0) == (after > 0), least, 0.0), count)
        terms.append(Expansion(jnp.where(troubled, slopes, 0.0), [slope if a == axis else level for a in range(dim)]))
    return terms


@functools.partial(jax.jit, static_argnums=0)
def probed(mesh: Mesh, u: State, bed: Array | None, offsets: Float[Array, "probes dim"]) -> Float[Array, "rows probes"]:
    """The fields at points that count from `origin_of(mesh)`. Over a `bed` one more row is the water level.

    The level is then the sum of the depth and of a ground that never changes. In a lake or a river the level is smooth
    where the depth is not, so the depth is read through it; a sheet that is thin beside the fall of the land is read
    as it is.
    """
    counts = [min(count, 3) for count in mesh.elements]
    patch = Mesh([(0, count) for count in counts], counts)
    subcells = u.shape[1 + mesh.dim :]

    def at(u: State, bed: Array | None, point: Array) -> Array:
        starts = []
        places = []
        for x, exact, origin, count in zip(point, mesh.edges, origin_of(mesh), counts, strict=True):
            edges = like(exact - origin, u)
            element = jnp.clip(jnp.sum(edges <= x) - 1, 0, len(edges) - 2)
            starts.append(jnp.clip(element - 1, 0, len(edges) - 1 - count))
            share = (x - edges[element]) / (edges[element + 1] - edges[element])
            places.append((element - starts[-1]).astype(u.dtype) + share)

        def near(x: Array) -> Array:
            zero = jnp.zeros_like(starts[0])
            return lax.dynamic_slice(x, [zero, *starts, *[zero] * mesh.dim], (len(x), *counts, *subcells))

        rows = near(u)

        def read(rows: Array, size: Array, is_shore: Array | bool = False) -> Array:
            return total(term.at(patch, places) for term in expansions_of(rows, mesh.dim, size, is_shore))

        if bed is None:
            return read(rows, _size_of(u))
        axes = range(-mesh.dim, 0)
        heights = near(bed[None])
        least = _SHORE * rows[:1].max(axes, keepdims=True) + jnp.ptp(heights, axes, keepdims=True)
        is_shore = rows[:1].min(axes, keepdims=True) <= least
        size = _size_of(rows)
        levels = rows[:1] + heights
        found = read(jnp.concatenate([rows, levels]), jnp.concatenate([size, size[:1]]), is_shore)
        # The datum of the heights is arbitrary, so their size does not count.
        ground = read(heights, jnp.zeros_like(size[:1]))
        in_cells = [functools.partial(_in_parts, subcells[0], 0)] * mesh.dim
        trust = Expansion(_trust_in_level(rows[:1], levels, mesh.dim), in_cells).at(patch, places)
        depth = jnp.maximum(found[:1] + trust * (found[-1:] - ground - found[:1]), 0.0)
        # Shallower water keeps its velocity.
        discharge = found[1:-1] * jnp.where(depth < found[:1], divide(depth, found[:1]), 1.0)
        return jnp.concatenate([depth, discharge, ground + depth])

    return with_auto_axes(jax.vmap(at, (None, None, 0), 1), u, bed, offsets)


def _trust_in_level(depth: State, level: State, dim: int) -> Array:
    """Near 1 in a cell whose surface falls by much less than its depth, and near 0 in a sheet on a slope."""
    fall = jnp.zeros_like(depth)
    for axis in range(1, 1 + dim):
        steps = jnp.diff(as_lines(level, dim), axis=axis) ** 2
        steps = jnp.pad(steps, [(int(a == axis),) * 2 for a in range(1 + dim)], mode="edge")
        before, after = cut(steps, 0, -1, axis), cut(steps, 1, None, axis)
        # The lesser of the two counts, since the other may lead up a bank.
        fall += as_blocks(divide(before * after, before + after), depth.shape[-1])
    return divide(depth**2, depth**2 + fall)


def _size_of(u: State) -> Array:
    return jnp.max(jnp.abs(lax.stop_gradient(u)), range(1, u.ndim), keepdims=True)


def _is_troubled(u: State, size: Array, ends: np.ndarray, dim: int) -> Array:
    nodes = range(-dim, 0)
    floor = 0.01 * size
    top = u.max(nodes, keepdims=True)
    bottom = u.min(nodes, keepdims=True)
    mismatch = jnp.zeros_like(top)
    for axis in range(1, 1 + dim):
        low, high = (contract(end[None], u, dim + axis) for end in ends)
        jumps = jnp.abs(cut(low, 1, None, axis) - cut(high, 0, -1, axis)).max(nodes, keepdims=True)
        mismatch = functools.reduce(jnp.maximum, _on_both_sides(jumps, axis), mismatch)
        top = _widened(top, axis)
        bottom = -_widened(-bottom, axis)
    return mismatch > _MISMATCH * (top - bottom + floor)


def _on_both_sides(between: Array, axis: int) -> tuple[Array, Array]:
    """Values between neighbours as each entry's low and high one, with 0 at the ends."""
    padded = jnp.pad(between, [(int(a == axis),) * 2 for a in range(between.ndim)])
    return cut(padded, 0, -1, axis), cut(padded, 1, None, axis)


def _widened(x: Array, axis: int) -> Array:
    padded = jnp.pad(x, [(int(a == axis),) * 2 for a in range(x.ndim)], mode="edge")
    return jnp.maximum(x, jnp.maximum(cut(padded, 0, -2, axis), cut(padded, 2, None, axis)))


def _in_parts(count: int, power: int, x: Any) -> Any:
    """The distance from the i-th subcell's centre in its widths, to this power, and 0 outside it."""
    xp = x.__array_namespace__()
    position = (x[..., None] + 1) * (count / 2)
    part = xp.clip(xp.floor(position), 0, count - 1)
    own = part == np.arange(count, dtype=x.dtype)[(None,) * x.ndim]
    return xp.where(own, (position - part - 0.5) ** power, 0.0)
