"""Which elements are too rough for DG."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..annotations import Nodal, PerElement, Scalar
from ..equations.boundaries import Boundaries, Side
from ..equations.waves import AbstractWaves
from ..jax_helpers.arrays import cut, pick_max, pick_min
from ..jax_helpers.fusion import once
from ..jax_helpers.linear import contract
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
    too_wide, floor = waves.too_wide(), _FLOOR * waves.units(top)
    fields = len(w)
    if bed is not None:
        level = lax.stop_gradient(w[:1] + bed)
        extra = (level, lattice.peak(level), -lattice.peak(-level), floor[:1])
        w, top, bottom, floor = (once(jnp.concatenate(x)) for x in zip((w, top, bottom, floor), extra, strict=True))
    modes = np.linalg.inv(np.polynomial.legendre.legvander(lattice.gauss.nodes, lattice.count - 1)) @ lattice.to_nodes
    defects = []
    for axis in lattice.axes:

        def outside(inside: Nodal, end: int, axis: int = axis) -> Nodal:
            u = waves.conserved(inside[:fields])
            side = Side(axis, 2 * end - 1, t, lattice.side_coordinates(axis, end, u), u)
            beyond = lax.stop_gradient(waves.primitive(boundaries[axis][end].ghosts(waves.equation, u, side)))
            return beyond if bed is None else jnp.concatenate([beyond, inside[-1:] + (beyond[:1] - inside[:1])])

        low, high = (once(contract(end[None] @ lattice.to_nodes, w, 1 + axis)) for end in lattice.gauss.ends)
        left, right = lattice.paired(low, high, axis, outside)
        defect = pick_max(*lattice.sides(jnp.abs(right - left), axis))
        defect += jnp.abs(contract(_TOP[lattice.count - 1] * modes[-1:], w, 1 + axis))
        defects.append(once(lattice.peak(defect)))
        top, bottom = (
            once(functools.reduce(pick, [cut(x, i, i - 2 or None, axis - lattice.dim) for i in range(3)]))
            for pick, x in ((pick_max, lattice.padded(top, axis)), (pick_min, lattice.padded(bottom, axis)))
        )
    excess = functools.reduce(pick_max, defects) > _ROUGH * (top - bottom + floor)
    return once(functools.reduce(jnp.logical_or, [excess[i : i + 1] for i in range(len(w))], too_wide).astype(w.dtype))


def rough_faces(lattice: Lattice, rough: PerElement, axis: int) -> PerElement:
    """Whether either element at each face along `axis` is rough."""
    return pick_max(*lattice.sides(lattice.padded(rough, axis), axis))
