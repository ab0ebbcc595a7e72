"""The positivity limiter of Zhang and Shu, J. Comput. Phys. 229 (2010) 8918."""

import functools
from collections.abc import Callable, Iterable

import jax.numpy as jnp
from jaxtyping import Array

from ...equations.base import Equation
from ...equations.shallow_water import bed_of
from ...support.annotations import Nodal, State, Vector
from ...support.arrays import divide
from ...support.primitives import larger
from .grid import Grid
from .operator import Limited
from .points import on_each_axis

# No point may fall below this share of its element's mean. Far smaller shares leave sound speeds
# and velocities that cost steps and do nothing for accuracy.
_FLOOR = 1e-2
# Over a bed even a lake at rest may be that shallow.
_FLOOR_OVER_BED = 1e-4


def limit(equation: Equation, grid: Grid, u: Nodal) -> Limited:
    """ū + θ(u − ū), with θ ≤ 1 in each element small enough for positivity.

    It keeps each element's mean, and by convexity never raises its entropy.
    """
    if not equation.positive(u):
        return Limited(u, jnp.array(False), jnp.array(True))
    floor = _FLOOR if bed_of(equation) is None else _FLOOR_OVER_BED
    mean = grid.element_mean(u)
    acted = jnp.array(False)
    lost = jnp.array(False)
    for name, at_mean in equation.positive(mean).items():
        at_mean = at_mean.reshape(1, *mean.shape[1:])
        shortfalls = (-equation.positive(v)[name].reshape(1, *v.shape[1:]) for v in _used_values(grid, u))
        lowest = -functools.reduce(larger, map(grid.element_max, shortfalls))
        # The margin makes a second pass change nothing, whatever the rounding.
        needed = lowest < 0.999 * floor * at_mean
        theta = divide((1 - floor) * at_mean, jnp.where(needed, at_mean - lowest, 0.0))
        theta = jnp.where(needed, theta, 1.0)
        u = jnp.where(theta < 1, mean + theta * (u - mean), u)
        acted = acted | needed
        lost = lost | (at_mean <= 0)
    return Limited(u, acted, ~lost)


def pulled_to_positive(u: State, weights: Vector, positive: Callable[[State], Iterable[Array]]) -> State:
    """Limit initial data in the users' layout, in just those elements that are not positive at some node."""
    dim = u.ndim // 2
    mean = on_each_axis(weights[None] / 2, u, dim)
    for i, level in enumerate(positive(mean)):
        lowest = list(positive(u))[i].min(range(-dim, 0), keepdims=True).reshape(mean[:1].shape)
        level = level.reshape(lowest.shape)
        needed = (lowest <= 0) & (level > 0)
        u = jnp.where(
            needed, mean + divide((1 - _FLOOR) * level, jnp.where(needed, level - lowest, 0.0)) * (u - mean), u
        )
    return u


def _used_values(grid: Grid, u: Nodal) -> list[Nodal]:
    """The state at every point where the scheme evaluates a flux or an entropy."""
    if grid.has_end_nodes:
        return [u]
    return [u, grid.at_points(u), *(trace for axis in range(grid.dim) for trace in grid.traces(u, axis))]
