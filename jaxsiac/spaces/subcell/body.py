"""An obstacle on subcells, as cut cells: fluxes pass through what is open of each face, and a wall closes the rest.

A small cell would need a small step. So each holds at least as much as a share of its widest opening,
which slows its own response. Mass and energy are conserved in that measure, and sources act on all of it.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ...equations.viscous import Viscous
from ...mesh.obstacles.cutting import Corners, corners_of, cut_by, parts_for
from ...mesh.obstacles.inspection import sampled_on
from ...support.annotations import Flag, Function, Nodal, PerElement, Scalar
from ...support.arguments import is_traced
from ...support.arrays import clip, cut, divide, dot, largest, like, root
from ...support.primitives import larger, smaller
from ..common.points import as_blocks
from .lattice import Fluxes, Lattice
from .waves import AbstractWaves

# That share. At 1 a cut cell would be as stable as a whole one; at ½ the usual step still holds.
_CAPACITY = 0.5
# For friction, a cut cell's fluid lies at least this far from the wall, in widths of a subcell.
_LEAST_GAP = 0.2
# The pressure in a tip's cell exceeds the wall's by this many ρcv: 1 without slopes, and ½ with central ones.
_TIP_EXCESS = 2 / 3


class Body(NamedTuple):
    """All in the layout of the loop."""

    # The share of each subcell that counts as fluid, and one over it, or 0 in the solid.
    capacity: Nodal
    per_capacity: Nodal
    # For each axis, on all faces of each element's subcells: the open share; and how far a difference counts.
    apertures: list[Nodal]
    open: list[Nodal]
    # The latter on the low face of each subcell, with ghost elements.
    open_lines: list[Nodal]
    # The wall's area per volume times its normal into the fluid; and that normal, times `_reflecting_share`.
    wall: Nodal
    normal: Nodal
    # From the wall to each subcell's centre.
    distance: Nodal
    # Its area over the distance across which the velocity falls to 0.
    grip: Nodal
    # On all faces, the distance between the two centres over that between their fluids, across the wall.
    closeness: list[Nodal]
    # 1 in the elements that the solid touches and those beside them; and in those with any fluid.
    near: PerElement
    wetted: PerElement
    # Whether φ is finite, and leaves some fluid.
    valid: Flag


def body_of(lattice: Lattice, obstacle: Function, dtype: DTypeLike) -> Body:
    """What the obstacle leaves of the subcells."""
    parts = parts_for([n * lattice.count for n in lattice.mesh.elements])
    phi = sampled_on(obstacle, corners_of(lattice.mesh.edges, lattice.count * parts), dtype)
    # XLA would fold a fixed obstacle's geometry too, but very slowly.
    with contextlib.nullcontext() if is_traced(phi) else jax.ensure_compile_time_eval():
        return _body(lattice, parts, phi)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _body(lattice: Lattice, parts: int, phi: Corners) -> Body:
    widths = [like(np.repeat(w, lattice.count) / lattice.count, phi) for w in lattice.mesh.widths]
    volume, given, distance, area = cut_by(phi, widths, parts)
    lines = [_closed_at_seam(a, axis) if lattice.periodic[axis] else a for axis, a in enumerate(given)]
    apertures = [_on_all_faces(lattice, a, axis) for axis, a in enumerate(lines)]
    pairs = [(cut(a, 0, -1, 1 + axis), cut(a, 1, None, 1 + axis)) for axis, a in enumerate(apertures)]
    widest, narrowest = (functools.reduce(pick, [a for pair in pairs for a in pair]) for pick in (larger, smaller))
    capacity = larger(_blocks(lattice, volume), _CAPACITY * widest)
    wall = jnp.concatenate([(high - low) / lattice.spacing(a, low) for a, (low, high) in enumerate(pairs)])
    area = _blocks(lattice, area)
    narrow = functools.reduce(jnp.minimum, map(jnp.min, widths))
    net = root(dot(wall, wall))
    distance = _blocks(lattice, distance)
    width = lattice.smallest_width(area) / lattice.count
    # That of the fluid's centroid, in widths.
    gap = larger(larger(distance / width, 0.25 + 0.5 * distance / width), _LEAST_GAP)
    near = lattice.peak((narrowest < 1).astype(phi.dtype))
    for axis in lattice.axes:
        wide = lattice.padded(near, axis)
        near = functools.reduce(jnp.maximum, [cut(wide, i, i - 2 or None, axis - lattice.dim) for i in range(3)])
    return Body(
        capacity=capacity,
        per_capacity=divide(jnp.ones_like(capacity), capacity, 1e-12),
        apertures=apertures,
        open=list(map(_open, apertures)),
        open_lines=[_open(_with_ghosts(lattice, a, axis)) for axis, a in enumerate(lines)],
        wall=wall,
        normal=divide(wall, net, 1e-12 / narrow) * _reflecting_share(divide(net, larger(area, net), 1e-12 / narrow)),
        distance=distance,
        grip=area / (gap * width),
        closeness=[_closeness(lattice, distance / width, gap, axis) for axis in lattice.axes],
        near=near,
        wetted=lattice.peak((widest > 0).astype(phi.dtype)),
        valid=jnp.all(jnp.isfinite(phi)) & jnp.any(phi > 0),
    )


def wall_force(body: Body, waves: AbstractWaves, viscous: Viscous | None) -> Float[Array, "dim *layout"]:
    """The wall's force on the fluid, per volume: the pressure of a reflection, and a viscous fluid's friction."""
    velocity = waves.w[1 : 1 + len(body.normal)]
    leaving = dot(velocity, body.normal)
    fluid: Any = waves.equation
    force = fluid.wall_pressure(waves.w, -leaving[0])[None] * body.wall
    return force if viscous is None else force - body.grip * viscous.wall_stress(waves.u, velocity, body.normal)


def wall_rate(body: Body, waves: AbstractWaves, viscous: Viscous) -> Scalar:
    """A bound on the eigenvalues of the wall's friction, and of what `closeness` adds."""
    level = [jnp.zeros_like(viscous.variables(waves.u))] * len(body.normal)
    return 1.5 * largest(body.grip * body.per_capacity * viscous.diffusivities(waves.u, level)[0, 0])


def _reflecting_share(flatness: Nodal) -> Nodal:
    """The share of the velocity towards a cell's wall that is reflected, from the wall's net area over its whole area.

    It is 1 on a plane. A cell that holds both flanks of a tip cannot turn the flow to either side, so its own pressure
    rises above the wall's until it drives the flanks' velocity v through its faces. A negative share takes that back.
    """
    return flatness**3 - _TIP_EXCESS * flatness * (1 - flatness**2) ** 4


def _closeness(lattice: Lattice, distance: Nodal, gap: Nodal, axis: int) -> Nodal:
    """With it, a velocity that rises linearly from a plane wall has its true gradient. Elsewhere it is 1."""
    centres, fluids = (jnp.diff(lattice.with_neighbours(x, axis), axis=1 + axis) for x in (distance, gap))
    return clip((centres * fluids + 1e-3) / (fluids**2 + 1e-3), 1.0, 3.5)


def _open(aperture: Array) -> Array:
    return smaller(2 * aperture, 1.0)


def _closed_at_seam(aperture: Array, axis: int) -> Array:
    """The two ends of a periodic axis are one face, and what closes either closes it."""
    seam = smaller(cut(aperture, 0, 1, axis), cut(aperture, -1, None, axis))
    return jnp.concatenate([seam, cut(aperture, 1, -1, axis), seam], axis)


def _blocks(lattice: Lattice, cells: Array) -> Nodal:
    return lattice.swap(as_blocks(cells[None], lattice.count))


def _on_all_faces(lattice: Lattice, faces: Array, axis: int) -> Nodal:
    low = _blocks(lattice, jnp.concatenate([faces, *[cut(faces, -1, None, axis)] * (lattice.count - 1)], axis))
    return lattice.on_all_faces(Fluxes(cut(low, 0, -1, axis - lattice.dim), cut(low, 0, 1, 1 + axis)), axis)


def _with_ghosts(lattice: Lattice, faces: Array, axis: int) -> Nodal:
    count = faces.shape[axis] - 1
    reach = lattice.halo * lattice.count
    wrapped = np.pad(np.arange(count), reach, "wrap")
    mirrored = np.pad(np.arange(count + 1), reach, "reflect")[:-1]
    return _blocks(lattice, jnp.take(faces, wrapped if lattice.periodic[axis] else mirrored, axis))
