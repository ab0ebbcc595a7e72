"""The operator of the nodal spaces: du/dt = r + c + source."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.arrays import divide, root
from ..core.fusion import once
from ..core.types import Nodal, Scalar, State
from ..corrections.base import Term
from ..equations.boundaries import periodic_axes
from ..equations.sources import forcing
from ..steppers.tableau import stability_limits
from ..viscosity.indicators import Indicators, viscosity_at
from .grid import grid_of
from .limiter import limit
from .operator import AbstractOperator, Diagnostics, Limited, Parts, Slope
from .points import positions
from .stage import Stage


class NodalOperator(AbstractOperator):
    """Works on arrays of shape (channels, *nodes, *elements)."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.grid = grid_of(parts.space, periodic_axes(parts.boundary))

    @property
    def recomputes(self) -> bool:
        """For systems."""
        return len(self.parts.equation.fields(self.grid.dim)) > 1

    def check(self) -> None:
        """Every part goes with these spaces, but a filter may not suit the mesh."""
        if self.parts.correction is not None:
            self.parts.correction.check(self.grid)

    def inward(self, u: State) -> Nodal:
        """The nodes before the elements."""
        return self.grid.swap(u)

    def outward(self, u: Nodal) -> State:
        """The elements before the nodes."""
        return self.grid.swap(u)

    def slope(self, t: Scalar, u: Nodal, record: bool = False) -> Slope:
        """The step limit adds up the rates of transport, the correction and the source."""
        parts, grid = self.parts, self.grid
        stage = Stage(parts.equation, grid, parts.boundary, t, u)
        any_direction, decay = stability_limits(parts.stepper)
        du, rate = stage.residual, stage.transport_rate / any_direction
        nu = dissipation = term = None
        if parts.viscosity is not None:
            nu = viscosity_at(parts.viscosity, Indicators(stage))
            nu = nu.reshape((1,) * (1 + grid.dim) + nu.shape)
            dissipation = nu * stage.gradient_energy
        if parts.correction is not None:
            term = parts.correction(stage, dissipation)
            du, rate = du + term.c, rate + term.rate / decay
        if parts.source is not None:
            source, stiffness = forcing(parts.source, t, grid.swap(u), positions(grid.mesh, grid.nodes, u))
            du, rate = du + grid.swap(source), rate + stiffness / any_direction
        return Slope(
            du if du is stage.residual else once(du), rate, _describe(stage, term, nu, dissipation) if record else None
        )

    def limit(self, u: Nodal) -> Limited:
        """Each element pulled towards its mean, as far as positivity needs."""
        if not self.parts.limiter:
            return Limited(u, jnp.array(False), self.admissible(u))
        return limit(self.parts.equation, self.grid, u)

    def totals(self, x: Nodal) -> Float[Array, " channels"]:
        """1ᵀMx."""
        return jnp.sum(self.grid.element_integral(x), range(1, x.ndim))

    def integral(self, x: Nodal) -> Scalar:
        """1ᵀMx, in one reduction."""
        return self.grid.integral(x)


def _describe(stage: Stage, term: Term | None, nu: Array | None, dissipation: Array | None) -> Diagnostics:
    grid = stage.grid
    c = jnp.zeros_like(stage.u) if term is None else term.c

    def norm(x: Nodal) -> Scalar:
        return root(grid.integral(x * x))

    return Diagnostics(
        alpha=None if term is None else grid.by_element(term.alpha),
        theta=None if term is None else term.theta,
        correction_ratio=divide(norm(c), norm(stage.residual)),
        entropy_residual=norm(stage.entropy_residual(stage.residual + c)),
        viscosity=grid.by_element(nu),
        dissipation=grid.by_element(dissipation),
    )
