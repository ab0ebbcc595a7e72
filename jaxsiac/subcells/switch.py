"""Which elements are too rough for DG."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..annotations import Nodal, PerElement, Scalar
from ..equations.boundaries import Boundaries, Side
from ..equations.waves import AbstractWaves
from ..jax_helpers.arrays import cut, pick_max, pick_min
from ..kernels import View, join, map_over, view
from ..spaces.blocks import Block, along_axis
from .lattice import Lattice

# An element is rough if its polynomial is off by this share of the range nearby, to which _FLOOR
# times a large change is added.
_ROUGH, _FLOOR = 0.005, 0.01
# The weight of the highest mode, by degree. At low degrees that mode is part of every resolved wave.
_TOP = (0, 0, 0, 0.1, 1, 1, 1, 1)


def rough_elements(
    lattice: Lattice, waves: AbstractWaves, boundaries: Boundaries, t: Scalar, bed: Nodal | None
) -> PerElement:
    """1 where an element's polynomials miss its neighbours', ring, or span too wide a range; else 0.

    The test runs on every reconstructed variable, and on the level over a bed, along every line of
    subcells. It is hard, since a ramp between the two methods makes derivatives explode.
    """
    w, top, bottom = lax.stop_gradient((waves.w, waves.top, waves.bottom))
    floor = _FLOOR * lax.stop_gradient(waves.units(top))
    tested = view(w)
    if bed is not None:
        level = lax.stop_gradient(w[:1] + bed)
        tested = join([w, level], 0)
        extra = (lattice.peak(level), -lattice.peak(-level), floor[:1])
        top, bottom, floor = (jnp.concatenate(x) for x in zip((top, bottom, floor), extra, strict=True))

    ends, top_modes = _ends_and_top_modes(lattice, tested)
    on_faces = []
    for axis, own in enumerate(map(view, ends)):
        outside = functools.partial(_outside, lattice, waves, boundaries, t, axis)
        pair = lattice.on_faces(own.cut(0, 1, 1 + axis), own.cut(1, 2, 1 + axis), axis, outside)
        on_faces.append([lattice.of_elements(side, axis) for side in pair])
        top, bottom = _range_nearby(lattice, top, bottom, axis)

    def troubled_elements(on_faces: PyTree, top_modes: list[Block], allowed: Block, too_wide: Array) -> Block:
        defects = []
        for (left, right), top_mode in zip(on_faces, top_modes, strict=True):
            jump = pick_max(jnp.abs(right[0] - left[0]), jnp.abs(right[1] - left[1]))
            defects.append(lattice.peak(jump + jnp.abs(top_mode)))
        is_off = functools.reduce(pick_max, defects) > allowed
        return (too_wide | jnp.any(is_off, 0, keepdims=True)).astype(w.dtype)

    allowed = _ROUGH * (top - bottom + floor)
    return map_over(lattice.mesh.elements, troubled_elements, on_faces, top_modes, allowed, waves.too_wide())


def rough_faces(lattice: Lattice, rough: PerElement, axis: int) -> PerElement:
    """Whether either element at each face along `axis` is rough."""
    place = axis - lattice.dim
    wide = lattice.surrounded(rough, axis)
    return map_over(lattice.faces(axis), pick_max, wide.cut(0, -1, place), wide.cut(1, None, place))


def _ends_and_top_modes(lattice: Lattice, w: View) -> tuple[list[Nodal], list[Nodal]]:
    """Along each axis, the two end values of the polynomial on each line of subcells, and its weighted highest mode."""
    modes = np.linalg.inv(np.polynomial.legendre.legvander(lattice.gauss.nodes, lattice.count - 1))
    rows = np.vstack([lattice.gauss.ends, _TOP[lattice.count - 1] * modes[-1:]]) @ lattice.to_nodes

    def line_polynomials(block: Block) -> tuple[list[Block], list[Block]]:
        values = [along_axis(rows, block, axis) for axis in lattice.axes]
        ends = [cut(x, 0, 2, 1 + axis) for axis, x in enumerate(values)]
        return ends, [cut(x, 2, 3, 1 + axis) for axis, x in enumerate(values)]

    return map_over(lattice.mesh.elements, line_polynomials, w)


def _outside(
    lattice: Lattice, waves: AbstractWaves, boundaries: Boundaries, t: Scalar, axis: int, inside: Nodal, end: int
) -> Nodal:
    """The tested variables beyond a side. The level, if it is one of them, follows the depth."""
    fields = len(waves.w)
    u = waves.conserved(inside[:fields])
    side = Side(axis, 2 * end - 1, t, lattice.side_coordinates(axis, end, u), u)
    beyond = waves.primitive(boundaries[axis][end].ghosts(waves.equation, u, side))
    if len(inside) > fields:
        beyond = jnp.concatenate([beyond, inside[-1:] + (beyond[:1] - inside[:1])])
    return lax.stop_gradient(beyond)


def _range_nearby(lattice: Lattice, top: PerElement, bottom: PerElement, axis: int) -> tuple[PerElement, PerElement]:
    """The largest and the least values in each element and its two neighbours along `axis`."""

    def range_nearby(tops: list[Block], bottoms: list[Block]) -> tuple[Block, Block]:
        return functools.reduce(pick_max, tops), functools.reduce(pick_min, bottoms)

    def three(x: PerElement) -> list[View]:
        return [lattice.surrounded(x, axis).cut(i, i - 2 or None, axis - lattice.dim) for i in range(3)]

    return map_over(lattice.mesh.elements, range_nearby, three(top), three(bottom))
