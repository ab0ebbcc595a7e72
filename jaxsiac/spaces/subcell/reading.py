"""The function for which subcell means stand, between their centres. It keeps every mean."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...mesh.basis import gauss, lagrange, part_means
from ...support.annotations import State
from ...support.arrays import cut
from ...support.primitives import contract
from ..common.expansion import Expansion
from ..common.points import as_blocks, as_lines, on_each_axis

# A polynomial is shown unless it misses a neighbour's by this share of the range nearby.
_MISMATCH = 0.03


def expansions_of(u: State, dim: int) -> list[Expansion]:
    """A polynomial in each element where a field is smooth, and else the means with minmod slopes."""
    count = u.shape[-1]
    nodes = gauss(count)[0]
    to_nodes = np.linalg.inv(part_means(nodes))
    troubled = _is_troubled(lax.stop_gradient(u), lagrange(nodes, np.array([-1.0, 1.0])) @ to_nodes, dim)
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


def _is_troubled(u: State, ends: np.ndarray, dim: int) -> Array:
    nodes = range(-dim, 0)
    floor = 0.01 * jnp.max(jnp.abs(u), range(1, u.ndim), keepdims=True)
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
