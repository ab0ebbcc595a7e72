"""What water needs of whole subcells: the bed beyond the sides, a depth that stays positive, and friction."""

import jax.numpy as jnp

from ...equations.base import Equation
from ...equations.boundaries import AbstractBoundary, Dirichlet, Outflow, Side, Wall, Where, across_layers
from ...equations.no_slip import NoSlip
from ...equations.shallow_water import drag_rate
from ...support.annotations import Function, Nodal, PerElement, Scalar
from ...support.arrays import as_fields, cut, divide, pick_max, total
from ...support.functions import frozen, jacobian_of
from ...support.primitives import larger, quotient
from ...support.subclassing import inherits
from ..common.bed import Ground, only
from ..common.operator import Parts
from .lattice import Lattice
from .primitive_waves import WaterWaves

# A forward Euler step at the stability limit may take this share of a cell's water. Later stages may be faster.
_DRAINED = 0.8


def bed_ghosts(
    lattice: Lattice, parts: Parts, bed: Function, ground: Ground, t: Scalar, u: Nodal, axis: int
) -> list[Nodal]:
    """The bed under `Lattice.ghosts`: mirrored at a wall, level at an open side, and else that on the side itself.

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
            return jnp.broadcast_to(edge, mirrored.shape)
        given = as_fields(bed(*lattice.side_points(axis, end, edge)), edge.shape[1:], edge.dtype, "The bed")
        on_side = jnp.where(jnp.isfinite(given), given - ground.datum, edge)
        if inherits(condition, Dirichlet, "ghosts"):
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


def bed_pushes(lattice: Lattice, pushes: list[Nodal], fields: int) -> Nodal:
    """The rate of the fields, from the pushes on the half cells before and after all faces."""
    return total(
        only(1 + a, (cut(x[1:], 0, -1, 1 + a) - cut(x[:1], 1, None, 1 + a)) * (1 / lattice.spacing(a, x)), fields)
        for a, x in enumerate(pushes)
    )


def drained(
    lattice: Lattice, waves: WaterWaves, fluxes: list[Nodal], water: Nodal, troubled: PerElement, rate: Scalar
) -> list[Nodal]:
    """The fluxes on all faces, cut so that no step within 1/`rate` takes more than a cell's `water`.

    This is the draining time of Bollermann, Noelle and Lukáčová (Commun. Comput. Phys. 10 (2011) 371).
    """
    leaving = total(
        (pick_max(cut(f[:1], 1, None, 1 + a), 0.0) + pick_max(-cut(f[:1], 0, -1, 1 + a), 0.0))
        * (1 / lattice.spacing(a, f))
        for a, f in enumerate(fluxes)
    )
    allowed = _DRAINED * rate * water
    is_short = (troubled > 0) & (leaving > allowed)
    withheld = jnp.where(is_short, 1 - divide(allowed, jnp.where(is_short, leaving, 1.0)), 0.0)
    # Per unit of depth: what the water that stays would have carried.
    kept = withheld * jnp.concatenate([jnp.ones_like(withheld), waves.w[1:]])
    results = []
    for axis, f in enumerate(fluxes):
        nothing = None if lattice.periodic[axis] else [jnp.zeros_like(lattice.edge(kept, axis, 0))] * 2
        wide = lattice.with_neighbours(kept, axis, nothing)
        results.append(f - f[:1] * jnp.where(f[:1] > 0, cut(wide, 0, -1, 1 + axis), cut(wide, 1, None, 1 + axis)))
    return results


def friction(waves: WaterWaves, u: Nodal) -> Nodal:
    """−k·hv as a rate of all fields."""
    w = waves.primitive(u)
    return jnp.concatenate([jnp.zeros_like(u[:1]), -drag_rate(waves.equation, w[:1], w[1:]) * w[:1] * w[1:]])


def point_implicit_friction(waves: WaterWaves, du: Nodal, rate: Scalar) -> Nodal:
    """The rate of the fields, with that of the discharge slowed where friction is too stiff for a step of 1/`rate`.

    A step is then one of Newton's method towards the balance with friction, which stays as it is.
    """
    k = drag_rate(waves.equation, waves.w[:1], waves.w[1:])
    return jnp.concatenate([du[:1], quotient(du[1:], larger(2 * k / rate, 1.0))])
