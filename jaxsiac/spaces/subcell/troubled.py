"""The troubled-cell indicator: which elements cannot take DG."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...equations.boundaries import Boundaries
from ...support.annotations import Nodal, PerElement, Scalar
from ...support.arrays import cut, pick_max, pick_min
from ...support.primitives import contract
from ..common.operator import Parts
from .capturing import Smoothness
from .lattice import Lattice
from .waves import AbstractWaves

# The weight of the highest mode, by degree. At low degrees that mode is part of every resolved wave.
_TOP = (0, 0, 0, 0.1, 1, 1, 1, 1)


def troubled_elements(parts: Parts, lattice: Lattice, waves: AbstractWaves, t: Scalar, bed: Nodal | None) -> PerElement:
    """1 where an element's polynomials miss its neighbours', ring, or span too wide a range; else 0.

    The test is hard, since a ramp between the two methods makes derivatives explode.
    """
    is_off = parts.space.shock_capturing.is_troubled(smoothness_of(parts, lattice, waves, t, bed))
    return (waves.too_wide() | jnp.any(is_off, 0, keepdims=True)).astype(waves.w.dtype)


def smoothness_of(parts: Parts, lattice: Lattice, waves: AbstractWaves, t: Scalar, bed: Nodal | None) -> Smoothness:
    """That of every reconstructed variable, and of the level over a bed, along every line of subcells."""
    w, top, bottom = lax.stop_gradient((waves.w, waves.top, waves.bottom))
    scale = lax.stop_gradient(waves.units(waves.equation.largest_in_range(top, bottom)))
    if bed is not None:
        level = lax.stop_gradient(w[:1] + bed)
        w = jnp.concatenate([w, level])
        top = jnp.concatenate([top, lattice.peak(level)])
        bottom = jnp.concatenate([bottom, lattice.trough(level)])
        scale = jnp.concatenate([scale, scale[:1]])

    # These give the two end values of the polynomial on a line of subcells, and its weighted highest mode.
    modes = np.linalg.inv(np.polynomial.legendre.legvander(lattice.gauss.nodes, lattice.count - 1))
    ends = lattice.gauss.ends @ lattice.to_nodes
    top_mode = _TOP[lattice.count - 1] * modes[-1:] @ lattice.to_nodes
    defects = []
    for axis in lattice.axes:
        low, high = (contract(end[None], w, 1 + axis) for end in ends)
        outside = functools.partial(_outside, lattice, waves, parts.boundary, t, axis)
        left, right = lattice.paired(low, high, axis, outside)
        jumps = [jnp.abs(a - b) for a, b in zip(lattice.sides(left, axis), lattice.sides(right, axis), strict=True)]
        defects.append(lattice.peak(pick_max(*jumps) + jnp.abs(contract(top_mode, w, 1 + axis))))
        top = functools.reduce(pick_max, _with_both_neighbours(lattice, top, axis))
        bottom = functools.reduce(pick_min, _with_both_neighbours(lattice, bottom, axis))
    return Smoothness(functools.reduce(pick_max, defects), top - bottom, jnp.broadcast_to(scale, top.shape))


def flow_around(lattice: Lattice, waves: AbstractWaves, axis: int) -> tuple[Nodal, Nodal, Nodal]:
    """The velocity along an axis and the signal speed: in the cell before each subcell, in it, and in that after it."""
    direction = lattice.direction_at_nodes(axis)
    middle = jnp.concatenate(waves.flow(waves.w, direction))
    wide = lattice.with_neighbours(waves.w if lattice.is_mapped else middle, axis)
    before = cut(wide, 0, -2, 1 + axis)
    after = cut(wide, 2, None, 1 + axis)
    if lattice.is_mapped:
        # All three velocities must be along one normal.
        before, after = (jnp.concatenate(waves.flow(w, direction)) for w in (before, after))
    return before, middle, after


def troubled_faces(lattice: Lattice, troubled: PerElement, axis: int) -> PerElement:
    """Whether either element at each face along `axis` is troubled."""
    return pick_max(*lattice.sides(lattice.padded(troubled, axis), axis))


def _outside(
    lattice: Lattice, waves: AbstractWaves, boundaries: Boundaries, t: Scalar, axis: int, inside: Nodal, end: int
) -> Nodal:
    """The tested variables beyond a side. The level, if it is one of them, follows the depth."""
    fields = len(waves.w)
    u = waves.conserved(inside[:fields])
    side = lattice.side(axis, end, t, u)
    beyond = waves.primitive(boundaries[axis][end].ghosts(waves.equation, u, side))
    if len(inside) > fields:
        beyond = jnp.concatenate([beyond, inside[-1:] + (beyond[:1] - inside[:1])])
    return lax.stop_gradient(beyond)


def _with_both_neighbours(lattice: Lattice, x: PerElement, axis: int) -> list[PerElement]:
    wide = lattice.padded(x, axis)
    return [cut(wide, 0, -2, axis - lattice.dim), x, cut(wide, 2, None, axis - lattice.dim)]
