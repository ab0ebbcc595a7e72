"""The sides of water under polynomials."""

import jax.numpy as jnp
from jax import lax

from ...equations.base import Equation
from ...equations.boundaries import AbstractBoundary, Side
from ...equations.shallow_water import drag_rate
from ...equations.water_boundaries import Outside, Section, water_outside
from ...support.annotations import Nodal, Scalar
from .bed import Ground
from .grid import Grid

# Beyond a side, this share of the least depth on it stands in for none.
_FILM = 1e-6


class WaterSide:
    """The last elements at one side, with their bed and Manning's n."""

    def __init__(self, grid: Grid, u: Nodal, ground: Ground | None, manning: Nodal | None, axis: int, end: int) -> None:
        self.grid = grid
        self.axis = axis
        self.end = end
        self.outward = 2 * end - 1
        self.length = float(grid.mesh.widths[axis][-end])
        self.datum = 0.0 if ground is None else ground.datum
        zero = jnp.zeros_like(u[:1])
        fields = (u, zero if ground is None else ground.heights, zero if manning is None else zero + manning)
        states, self.beds, frictions = (grid.traces(grid.beside(x, axis, end), axis) for x in fields)
        self.inside = states[end]
        self.manning = frictions[end]

    def outside(self, condition: AbstractBoundary, equation: Equation, t: Scalar) -> Outside | None:
        """What the water boundaries within the side's condition make of it."""
        inside = self.inside
        section = Section(
            depth=inside[:1],
            velocity=self.outward * inside[1 + self.axis, None] / inside[:1],
            bed=self.beds[self.end],
            datum=self.datum,
            slope=(self.beds[1 - self.end] - self.beds[self.end]) / self.length,
            friction=self.manning,
            width=self.grid.side_weights(self.axis, inside),
            film=_FILM * lax.stop_gradient(jnp.min(inside[0])),
        )
        side = Side(self.axis, self.outward, t, self.grid.side_coordinates(self.axis, self.end, inside), inside)
        return water_outside(condition, equation, inside, section, side)

    def head_loss(self, mean: Nodal) -> Nodal:
        """That by friction from the centres of the elements to the side, for their `mean` state."""
        velocity = mean[1:] / mean[:1]
        slope = drag_rate(self.manning**2, mean[:1], velocity) * velocity[self.axis, None]
        return slope * (0.5 * self.outward * self.length)
