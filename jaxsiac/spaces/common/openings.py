"""Refuses inlets and outlets through which nothing could pass."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...equations.beds import Bed
from ...equations.boundaries import AbstractBoundary, Side, Where, named_sides
from ...equations.open_boundaries import PressureOutlet, TotalInlet
from ...equations.shallow_water import bed_of
from ...equations.water_boundaries import AbstractWaterBoundary, NormalDepth
from ...mesh.mesh import AXES
from ...support.arguments import is_traced
from ...support.functions import reads_first
from .operator import Parts

_OPENINGS = (AbstractWaterBoundary, TotalInlet, PressureOutlet)


def check_openings(parts: Parts) -> None:
    """Raise, naming the side, if an inlet or an outlet has no point, lies in a solid, or has no slope to follow."""
    for number, (name, condition) in enumerate(named_sides(parts.boundary).items()):
        if not any(isinstance(part, _OPENINGS) for part in condition.conditions()):
            continue
        axis, end = divmod(number, 2)
        x: Any = parts.space.side_points(parts.space.flux_rule()[0], axis, end)
        side = Side(axis, 2 * end - 1, jnp.zeros(()), x, jnp.zeros((1, *x[0].shape)))
        for part, chosen in _parts_of(condition, side, jnp.ones(x[0].shape, bool)):
            if isinstance(part, _OPENINGS) and not is_traced(chosen):
                _check(parts, part, side, np.asarray(chosen), f"{type(part).__name__} on the {name} side")


def _parts_of(condition: AbstractBoundary, side: Side, chosen: jax.Array) -> list[tuple[AbstractBoundary, jax.Array]]:
    """Each plain condition with its points. A test that changes in time may open or close any."""
    if not isinstance(condition, Where):
        return [(condition, chosen)]
    if reads_first(lambda t: condition.holds(side._replace(t=t)), side.t):
        return []
    holds = condition.holds(side)[0]
    return _parts_of(condition.first, side, chosen & holds) + _parts_of(condition.second, side, chosen & ~holds)


def _check(parts: Parts, condition: AbstractBoundary, side: Side, chosen: np.ndarray, what: str) -> None:
    mesh = parts.space.mesh
    if not chosen.any():
        extents = [(a, ends) for a, ends in enumerate(mesh.bounds) if a != side.axis]
        if mesh.mapping is not None:
            extents = [(a, (float(x.min()), float(x.max()))) for a, x in enumerate(side.x)]
        spans = [f"{AXES[a]} = {low:.10g} to {high:.10g}" for a, (low, high) in extents]
        raise ValueError(
            f"{what} has no point for which the test of Where chooses it. The side reaches from "
            f"{' and '.join(spans) or 'one point'}. Correct the test, widen the opening, or refine the mesh."
        )
    bed = bed_of(parts.equation)
    solid: Any = bed.is_solid(*side.x) if isinstance(bed, Bed) else np.zeros(chosen.shape, bool)
    if parts.obstacle is not None:
        solid = solid | (parts.obstacle(*side.x) < 0)
    if not is_traced(solid) and np.asarray(solid)[chosen].all():
        place = ", ".join(f"{a} = {x[chosen].mean():.10g}" for a, x in zip(AXES, side.x, strict=False))
        raise ValueError(
            f"{what}, near {place}, lies wholly in a solid: an obstacle, or a part of the bed that is walled off. "
            "Move it to where the side is open, crop the mesh's bounds so that the side crosses the terrain, or make "
            "that side a Wall()."
        )
    if isinstance(condition, NormalDepth) and condition.slope is None and bed is not None:
        inner = list(side.x)
        inner[side.axis] = inner[side.axis] - side.outward * mesh.widths[side.axis][-(side.outward > 0)]
        falls = jnp.broadcast_to(jnp.asarray(bed(*inner)) > jnp.asarray(bed(*side.x)), (1, *chosen.shape))[0]
        if not is_traced(falls) and not np.asarray(falls)[chosen].any():
            raise ValueError(f"{what} needs a slope, as the bed does not fall towards it. Give one, as in slope=0.001.")
