"""What water needs of whole subcells: the bed beyond the sides, and a depth that stays positive."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax

from ...equations.base import Equation
from ...equations.boundaries import AbstractBoundary, Dirichlet, Outflow, Side, Wall, Where, across_layers
from ...equations.no_slip import NoSlip
from ...equations.open_boundaries import FarField
from ...equations.shallow_water import drag_rate
from ...support.annotations import Function, Nodal, PerElement, Scalar
from ...support.arrays import as_fields, cut, divide, pick_max, total
from ...support.functions import frozen, jacobian_of
from ...support.subclassing import inherits
from ..common.bed import Ground, only
from ..common.operator import Parts
from .lattice import Lattice
from .open_water import OpenSide
from .primitive_waves import WaterWaves
from .runoff import EXPLICIT_STIFFNESS

# A forward Euler step at the stability limit may take this share of a cell's water. Later stages may be faster.
_DRAINED = 0.8


def with_sides(lattice: Lattice, ground: Ground, bed: Function) -> Ground:
    """The ground with its heights on the sides, or those of the last cells where the bed has none there."""

    def on_side(axis: int, end: int) -> Nodal:
        edge = lattice.edge(ground.heights, axis, end)
        given = as_fields(bed(*lattice.side_points(axis, end, edge)), edge.shape[1:], edge.dtype, "The bed")
        is_open = True if ground.open is None else lattice.edge(ground.open, axis, end) > 0
        return jnp.where(jnp.isfinite(given) & is_open, given - ground.datum, edge)

    return ground._replace(sides=[[] if lattice.periodic[a] else [on_side(a, 0), on_side(a, 1)] for a in lattice.axes])


def bed_ghosts(
    lattice: Lattice,
    parts: Parts,
    ground: Ground,
    open_sides: Sequence[OpenSide | None],
    t: Scalar,
    u: Nodal,
    axis: int,
) -> list[Nodal]:
    """The bed under `Lattice.ghosts`: mirrored at a wall, continued at an open side, and else that on the side itself.

    Under a user's condition it follows the bed inside as far as the depth outside follows the depth inside.
    That keeps a lake at rest, and makes a wall of any condition that mirrors the water.
    """
    heights = ground.heights
    if lattice.periodic[axis]:
        return lattice.around(heights, axis, lattice.halo)

    def under(condition: AbstractBoundary, end: int) -> Nodal:
        mirrored = lattice.mirrored(heights, axis, end)
        edge = lattice.edge(heights, axis, end)
        side = Side(axis, 2 * end - 1, t, lattice.side_coordinates(axis, end, edge), lattice.edge(u, axis, end))
        if isinstance(condition, Where) and inherits(condition, Where, "ghosts"):
            return condition.either(side, lambda inner: under(inner, end))
        if any(inherits(condition, kind, "ghosts") for kind in (Wall, NoSlip)):
            return mirrored
        if inherits(condition, Outflow, "ghosts"):
            return open_sides[end].bed_beyond(condition)  # type: ignore[union-attr]
        on_side = ground.sides[axis][end]  # type: ignore[index]
        if any(inherits(condition, kind, "ghosts") for kind in (Dirichlet, FarField)):
            return jnp.broadcast_to(on_side, mirrored.shape)
        by_layer, by_last_cell = _depth_response(parts.equation, condition, lattice.mirrored(u, axis, end), side)
        return on_side + by_layer * (mirrored - on_side) + by_last_cell * (edge - on_side)

    return [under(condition, end) for end, condition in enumerate(parts.boundary[axis])]


def _depth_response(equation: Equation, condition: AbstractBoundary, layers: Nodal, side: Side) -> list[Nodal]:
    """The derivatives of each ghost cell's depth: by the depth of its mirror image, and by that of the last cell."""
    side = across_layers(side, layers)

    def derivatives(layers: Nodal, mean: Nodal) -> list[Nodal]:
        by_layer = jacobian_of(lambda v: condition.ghosts(equation, v, side._replace(mean=mean)), layers)
        by_last_cell = jacobian_of(lambda v: condition.ghosts(equation, layers, side._replace(mean=v)), mean)
        return [jnp.nan_to_num(x[0, :1], posinf=0.0, neginf=0.0) for x in (by_layer, by_last_cell)]

    return frozen(derivatives, layers, side.mean)


def is_thin(lattice: Lattice, waves: WaterWaves, friction: Nodal | None) -> PerElement:
    """The elements whose water is too shallow for polynomials: beside the bed's relief, or by its stiff friction."""
    depth = waves.bottom[:1]
    thin = jnp.zeros(depth.shape, bool)
    if waves.bed is not None:
        thin |= lattice.count * depth < lattice.peak(waves.bed) - lattice.trough(waves.bed)
    if friction is not None:
        velocity = pick_max(waves.top[1:], -waves.bottom[1:])
        strength = lattice.peak(jnp.broadcast_to(friction, waves.w[:1].shape))
        crossings = jnp.sqrt(waves.gravity * depth) * sum(1 / lattice.spacing(a, depth) for a in lattice.axes)
        thin |= drag_rate(strength, depth, velocity) > EXPLICIT_STIFFNESS * crossings
    return lax.stop_gradient(thin)


def wet_faces(lattice: Lattice, waves: WaterWaves, ghosts: list[Nodal], axis: int) -> PerElement:
    """1 on the faces between elements along `axis` that have water on either side, and 0 on dry land."""
    before, inside, after = (lattice.peak(u[:1]) > waves.film for u in (ghosts[0], waves.u, ghosts[1]))
    wet = lattice.padded(inside, axis, [lattice.beside(before, axis, 1), lattice.beside(after, axis, 0)])
    return jnp.logical_or(*lattice.sides(wet, axis)).astype(waves.u.dtype)


def bed_pushes(lattice: Lattice, pushes: list[Nodal], fields: int) -> Nodal:
    """The rate of the fields, from the pushes on the half cells before and after all faces."""
    return total(
        only(1 + a, (cut(x[1:], 0, -1, 1 + a) - cut(x[:1], 1, None, 1 + a)) * (1 / lattice.spacing(a, x)), fields)
        for a, x in enumerate(pushes)
    )


def withheld_shares(lattice: Lattice, masses: list[Nodal], water: Nodal, troubled: PerElement, rate: Scalar) -> Nodal:
    """The share of each cell's outflow to hold back, so that no step within 1/`rate` takes more than its `water`.

    `masses` are the fluxes on all faces. This is the draining time of Bollermann, Noelle and Lukáčová (Commun.
    Comput. Phys. 10 (2011) 371).
    """
    leaving = total(
        (pick_max(cut(f, 1, None, 1 + a), 0.0) + pick_max(-cut(f, 0, -1, 1 + a), 0.0)) * (1 / lattice.spacing(a, f))
        for a, f in enumerate(masses)
    )
    allowed = _DRAINED * rate * water
    is_short = (troubled > 0) & (leaving > allowed)
    return jnp.where(is_short, 1 - divide(allowed, jnp.where(is_short, leaving, 1.0)), 0.0)


def drained(flux: Nodal, cells: Nodal, axis: int) -> Nodal:
    """The flux less what is held back. `cells` has the withheld share and the velocity on both sides of the faces."""
    upwind = jnp.where(flux[:1] > 0, cut(cells, 0, -1, 1 + axis), cut(cells, 1, None, 1 + axis))
    return flux - flux[:1] * upwind[:1] * jnp.concatenate([jnp.ones_like(upwind[:1]), upwind[1:]])
