"""Zhang and Shu's positivity limiter."""

import functools

import jax.numpy as jnp

from ..core.arrays import divide, larger
from ..core.fusion import once
from ..core.types import Flag, Nodal
from ..equations.base import Equation
from .grid import Grid

# No point may fall below this share of its element's mean. Far smaller shares leave sound speeds
# and velocities that cost steps and do nothing for accuracy.
_FLOOR = 1e-2


def limit(equation: Equation, grid: Grid, u: Nodal) -> tuple[Nodal, Flag]:
    """ū + θ(u − ū), with θ ≤ 1 in each element small enough for positivity; and whether any θ < 1.

    It keeps each element's mean, and by convexity never raises its entropy.
    """
    if not equation.positive(u):
        return u, jnp.array(False)
    u = once(u)
    mean, acted = once(grid.element_mean(u)), jnp.array(False)
    for name, at_mean in equation.positive(mean).items():
        at_mean = at_mean.reshape(1, *mean.shape[1:])
        shortfalls = (-equation.positive(v)[name].reshape(1, *v.shape[1:]) for v in _used_values(grid, u))
        lowest = once(-functools.reduce(larger, map(grid.element_max, shortfalls)))
        # The margin makes a second pass change nothing, whatever the rounding.
        needed = lowest < 0.999 * _FLOOR * at_mean
        theta = divide((1 - _FLOOR) * at_mean, jnp.where(needed, at_mean - lowest, 0.0))
        u, acted = once(jnp.where(needed, mean + theta * (u - mean), u)), acted | jnp.any(needed)
    return u, acted


def _used_values(grid: Grid, u: Nodal) -> list[Nodal]:
    """The state at every point where the scheme evaluates a flux or an entropy."""
    if grid.has_end_nodes:
        return [u]
    return [u, grid.at_points(u), *(trace for axis in range(grid.dim) for trace in grid.traces(u, axis))]
