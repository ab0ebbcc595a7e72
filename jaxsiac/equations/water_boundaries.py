"""Boundary conditions of rivers and seas: a discharge, a water level, and normal depth.

Each takes from the water inside what its outgoing wave carries, and supplies the rest.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..support.annotations import Fields, Function, Scalar, Single
from ..support.arrays import clip, divide, like, root
from ..support.primitives import larger, quotient, smaller
from ..support.ranges import POSITIVE, Range
from .base import Equation
from .boundaries import AbstractBoundary, Boundaries, Outflow, Side, Where, on_side
from .shallow_water import bed_of, has_friction
from .varying import Varying, number_or_function

_NEWTON_STEPS = 6
# The levels at which an inlet's cross-section is measured, as shares of one that is surely high enough.
_STAGES = np.r_[2 ** (-np.arange(40) / 2), 0]


class Section(NamedTuple):
    """The water just inside a side, and the ground there. Each has one channel, and the shape of the side's points."""

    depth: Single
    # Along the outward normal.
    velocity: Single
    # Its height counts from the datum, which keeps its digits.
    bed: Single
    datum: Scalar | float
    # How far the bed falls in a unit of length towards the side.
    slope: Single
    # Manning's n.
    friction: Single
    # The length of the side for which each point stands: 1 in 1D, and 0 in a solid.
    width: Single
    # The depth that stands in for none.
    film: Scalar


class Outside(NamedTuple):
    """The state beyond a side, where an `AbstractWaterBoundary` `governs` it. If `is_exact`, its own flux passes."""

    state: Fields
    governs: Any
    is_exact: Any


class AbstractWaterBoundary(AbstractBoundary):
    """A condition that needs the ground at its side. The spaces ask it through `water_outside`."""

    @abc.abstractmethod
    def beyond(self, gravity: Scalar, section: Section, side: Side) -> tuple[Single, Single]:
        """The depth and the outward velocity beyond the side."""

    def outside(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """Not defined, since a state alone does not tell the bed and the width."""
        raise ValueError(
            f"{type(self).__name__} needs the bed along its side, so a condition of your own cannot call it. "
            "Combine the two with Where."
        )

    def check(self, equation: Equation, axis: int, dim: int) -> None:
        """Raise unless the law is shallow water."""
        if not equation.has_dry_states:
            raise ValueError(
                f"{type(self).__name__} is a boundary condition of ShallowWater, not of {type(equation).__name__}. "
                "Use FarField or Dirichlet; or for a gas, TotalInlet or PressureOutlet."
            )

    def given(self, side: Side) -> Single:
        """The value of its one argument at the points of the side, or 0 if it has none."""
        value: Any = getattr(self, dataclasses.fields(self)[0].name)
        values = on_side(
            jnp.zeros(()) if value is None else value, side, side.mean, f"The value of {type(self).__name__}"
        )
        if len(values) != 1:
            raise ValueError(f"The value of {type(self).__name__} has {len(values)} entries at each point. Give one.")
        return values


class WaterLevel(AbstractWaterBoundary):
    """The stage boundary condition for shallow water, which holds the free surface at a given level.

    Use it for a tide, a lake or a measured stage downstream. Water flows in or out as that level demands.

    Land above the level stays dry, and water falls freely over it. A supercritical flow leaves untouched, unless the
    level is high enough to drive a hydraulic jump upstream. Inflow is normal to the boundary, and at most critical.
    Waves from inside are reflected; `FarField` lets them out.

    Args:
        level: the height of the surface, on the datum of the bed: a number, `f(t)`, `f(t, *x)` or a `TimeSeries`.

    Raises:
        ValueError: when the `Scheme` is built, if the law is not `ShallowWater`.
    """

    level: Scalar | Function

    def __init__(self, level: Varying) -> None:
        self.level = number_or_function("level", level)

    def beyond(self, gravity: Scalar, section: Section, side: Side) -> tuple[Single, Single]:
        """The given depth, at the velocity that a single bore or rarefaction leaves behind as it runs inwards."""
        inside = section.depth
        depth = larger((self.given(side) - section.datum) - section.bed, section.film)
        celerity = jnp.sqrt(gravity * depth)
        bore = (depth - inside) * jnp.sqrt(0.5 * gravity * (1 / depth + 1 / inside))
        rarefaction = 2 * (celerity - jnp.sqrt(gravity * inside))
        return depth, larger(section.velocity - jnp.where(depth > inside, bore, rarefaction), -celerity)


class NormalDepth(AbstractWaterBoundary):
    """The normal-depth outflow boundary condition: the river goes on in uniform flow, by Manning's formula.

    Use it at the downstream end of a river whose stage is not known; if it is known, use `WaterLevel`. No water enters
    through it, and a supercritical flow leaves untouched.

    Args:
        slope: the friction slope, above 0: a number, `f(t)`, `f(t, *x)` or a `TimeSeries`. By default it is the
            slope of the bed across the last element, and where that rises the water is held back. So give it on
            rough ground.

    Raises:
        ValueError: if the slope is not positive; and, when the `Scheme` is built, if the law is not `ShallowWater` with
            friction, or there is neither a slope nor a bed that falls towards the boundary.
    """

    slope: Scalar | Function | None

    def __init__(self, slope: Varying | None = None) -> None:
        self.slope = None if slope is None else number_or_function("slope", slope, above=0)

    def beyond(self, gravity: Scalar, section: Section, side: Side) -> tuple[Single, Single]:
        """The depth inside, at Manning's velocity."""
        slope = section.slope if self.slope is None else self.given(side)
        # Beyond this the outlet is a free fall, however smooth the bed.
        fastest = jnp.abs(section.velocity) + 2 * jnp.sqrt(gravity * section.depth)
        driving = root(slope) * _power(section.depth, 2 / 3)
        is_limited = driving > section.friction * fastest
        uniform = jnp.where(is_limited, fastest, divide(driving, jnp.where(is_limited, 1.0, section.friction)))
        # Water that runs inwards meets its mirror image, as at a wall.
        return section.depth, larger(uniform, -section.velocity)

    def check(self, equation: Equation, axis: int, dim: int) -> None:
        """Raise unless Manning's formula has a roughness and a slope."""
        super().check(equation, axis, dim)
        if not has_friction(equation):
            raise ValueError("NormalDepth needs Manning's n. Give ShallowWater a friction, or use Outflow().")
        if self.slope is None and bed_of(equation) is None:
            raise ValueError("NormalDepth needs a slope, and the bed is flat. Give one, as in slope=0.001.")

    def parameter_ranges(self) -> dict[str, Range]:
        """The slope is positive."""
        return {"slope": POSITIVE}


class Discharge(AbstractWaterBoundary):
    """The inflow boundary condition for shallow water at a given discharge, such as a hydrograph.

    Use it at the upstream end of a river. It delivers the discharge exactly, also onto dry land. A negative discharge
    draws water out, while there is any.

    In 2D the discharge is shared out by conveyance below a level surface, so it fills a channel from its lowest point.
    It enters normal to the boundary. On a steep bed it is no faster than uniform flow, and else at most critical.

    Args:
        discharge: the flow into the domain through the whole boundary, or through its part under `Where`: in m³/s in
            2D, and m²/s in 1D. It is a number, `f(t)`, `f(t, *x)` or a `TimeSeries`.

    Raises:
        ValueError: when the `Scheme` is built, if the law is not `ShallowWater`, or the inlet has no open width.
    """

    discharge: Scalar | Function

    def __init__(self, discharge: Varying) -> None:
        self.discharge = number_or_function("discharge", discharge)

    def beyond(self, gravity: Scalar, section: Section, side: Side) -> tuple[Single, Single]:
        """The state that has this discharge, and the Riemann invariant of the outgoing wave."""
        inflow = self.given(side)
        if len(side.x) > 1:
            inflow = inflow * _shares(gravity, section, jnp.max(inflow))
        inside = jnp.sqrt(gravity * section.depth)
        invariant = section.velocity + 2 * inside
        # No more can be drawn than flows out freely.
        sonic = larger(invariant, 0.0) / 3
        available = jnp.where(section.velocity > inside, section.depth * section.velocity, sonic**3 / gravity)
        inflow = larger(inflow, -available)
        slowest = jnp.where(inflow < 0, sonic, _least_celerity(gravity, section, inflow))
        celerity = _celerity_with(gravity * inflow, invariant, larger(slowest, jnp.sqrt(gravity * section.film)))
        depth = celerity**2 / gravity
        return depth, -quotient(inflow, depth)


def water_outside(
    condition: AbstractBoundary, equation: Any, inside: Fields, section: Section, side: Side
) -> Outside | None:
    """What the water boundaries within a side's condition make of it, or None if it has none."""
    if isinstance(condition, Where):
        holds = condition.holds(side)
        first, second = (
            water_outside(part, equation, inside, section._replace(width=jnp.where(mask, section.width, 0.0)), side)
            for part, mask in ((condition.first, holds), (condition.second, ~holds))
        )
        if first is None and second is None:
            return None
        nothing = Outside(inside, False, False)
        return Outside(*(jnp.where(holds, a, b) for a, b in zip(first or nothing, second or nothing, strict=True)))
    if not isinstance(condition, AbstractWaterBoundary):
        return None
    depth, velocity = condition.beyond(like(equation.gravity, inside), section, side)
    # Water leaves with its velocity along the side, and enters without any.
    velocities = list(jnp.where(velocity > 0, quotient(inside[1:], inside[:1]), 0.0))
    velocities[side.axis] = side.outward * velocity[0]
    return Outside(equation.from_primitive([depth[0], *velocities]), True, isinstance(condition, Discharge))


class Continued(Outflow):
    """What stands in for a water boundary in stencils and viscous terms: the flow inside, continued."""


def has_water_boundary(condition: AbstractBoundary) -> bool:
    """Whether any part of a side has an `AbstractWaterBoundary`."""
    return any(isinstance(part, AbstractWaterBoundary) for part in condition.conditions())


def with_stand_ins(boundaries: Boundaries) -> Boundaries:
    """The conditions, with `Continued` for each water boundary."""

    def is_water(part: object) -> bool:
        return isinstance(part, AbstractWaterBoundary)

    return jax.tree.map(lambda part: Continued() if is_water(part) else part, boundaries, is_leaf=is_water)


def _shares(gravity: Scalar, section: Section, discharge: Scalar) -> Single:
    """The discharge per width at each point, over the total.

    The level is one for the whole inlet, since shares that followed each point's own depth would feed waves along it.
    It is the lowest that holds the water which is there, and carries the discharge at critical speed.
    """
    width = section.width
    is_open = width > 0
    breadth = jnp.sum(width)
    lowest = jnp.min(jnp.where(is_open, section.bed, jnp.max(section.bed)))
    heights = jnp.where(is_open, section.bed - lowest, 0.0)
    area = jnp.sum(width * section.depth)
    critical = larger(discharge, 0.0) / jnp.sqrt(gravity)
    top = jnp.max(heights) + divide(area, breadth) + _power(larger(divide(critical, breadth), section.film**1.5), 2 / 3)
    levels = lax.stop_gradient(top) * like(_STAGES, top)
    depths = larger(levels[:, None] - heights.ravel()[None], 0.0)
    widths = width.ravel()[None]

    def level_for(wanted: Scalar, found: jax.Array) -> Scalar:
        return jnp.sum(-jnp.diff(levels) * clip(divide(wanted - found[1:], -jnp.diff(found)), 0.0, 1.0))

    holding = level_for(area, jnp.sum(widths * depths, 1))
    carrying = level_for(critical, jnp.sum(widths * depths * root(depths), 1))
    level = larger(larger(holding, carrying), section.film)
    filled = larger(1 - heights / level, 0.0)
    conveyance = jnp.where(is_open & (filled > 0), _power(jnp.where(filled > 0, filled, 1.0), 5 / 3), 0.0)
    return divide(conveyance, jnp.sum(width * conveyance))


def _least_celerity(gravity: Scalar, section: Section, inflow: Single) -> Single:
    """√(g h) at critical depth, or at normal depth if the bed is steep."""
    inflow = larger(inflow, section.film**1.5)
    critical = _power(gravity * inflow, 1 / 3)
    is_sloping = (section.slope < 0) & (section.friction > 0)
    resistance = jnp.where(is_sloping, divide(section.friction, root(-section.slope)), 1.0)
    is_sloping &= resistance > 0
    normal = jnp.sqrt(gravity) * _power(jnp.where(is_sloping, resistance, 1.0) * inflow, 0.3)
    return jnp.where(is_sloping, smaller(critical, normal), critical)


def _celerity_with(flow: Single, invariant: Single, least: Single) -> Single:
    """The largest root of 2c − flow/c² = invariant, or `least`. Newton's method comes down to it monotonically."""
    above = 0.5 * larger(invariant, 0.0) + _power(larger(0.5 * flow, least**3), 1 / 3)
    celerity = lax.stop_gradient(above)
    for _ in range(_NEWTON_STEPS):
        residual = (2 * celerity - invariant) * celerity**2 - flow
        derivative = 2 * celerity * larger(3 * celerity - invariant, 0.1 * celerity)
        celerity = larger(celerity - quotient(residual, derivative), least)
    return celerity


def _power(x: Any, exponent: float) -> Any:
    return jnp.exp(exponent * jnp.log(x))
