"""The operator of the nodal spaces: du/dt = r + c + source."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...equations.base import has_nonconservative_terms
from ...equations.boundaries import periodic_axes
from ...equations.shallow_water import drag_rate, has_friction
from ...equations.sources import forcing, source_of
from ...equations.viscous import Viscous, viscous_of
from ...siac.corrections.base import Term
from ...siac.viscosity.indicators import viscosity_at
from ...steppers.tableau import stability_limits
from ...support.annotations import Nodal, Scalar, State
from ...support.arrays import divide, largest, like, root
from ..common.grid import grid_of
from ..common.limiter import limit
from ..common.operator import AbstractOperator, Diagnostics, Geometry, Limited, Parts, RightHandSide
from ..common.points import positions
from ..common.stage import Stage
from ..common.viscous import BR1, diffusive_rate, wavenumbers_of

# The entries of a state up to which XLA's own code is the faster.
_SLIGHT = 1024


class NodalOperator(AbstractOperator):
    """Works on arrays of shape (channels, *nodes, *elements)."""

    def __init__(self, parts: Parts, geometry: Geometry) -> None:
        super().__init__(parts)
        self.grid = grid_of(parts.space.bare(), periodic_axes(parts.boundary))
        self.ground = geometry.ground
        self.bed = self.ground and self.ground.heights + self.ground.datum

    @property
    def is_slight(self) -> bool:
        """For a short line of elements."""
        fields = self.parts.equation.fields(self.grid.dim)
        return self.grid.dim == 1 and len(fields) * math.prod(self.parts.space.shape) <= _SLIGHT

    def inward(self, u: State) -> Nodal:
        """The nodes before the elements."""
        return self.grid.swap(u)

    def outward(self, u: Nodal) -> State:
        """The elements before the nodes."""
        return self.grid.swap(u)

    def rhs(self, t: Scalar, u: Nodal, record: bool = False) -> RightHandSide:
        """The step limit adds up the rates of transport, the correction, diffusion, friction and the source."""
        parts, grid = self.parts, self.grid
        stage = Stage(parts, grid, t, u, self.ground and self.ground.heights)
        any_direction, decay = stability_limits(parts.stepper)
        du, rate = stage.residual, stage.transport_rate / any_direction
        nu = dissipation = term = None
        if parts.viscosity is not None:
            nu = viscosity_at(parts.viscosity, stage)
            nu = nu.reshape((1,) * (1 + grid.dim) + nu.shape)
            dissipation = nu * stage.gradient_energy
        if parts.correction is not None:
            term = parts.correction(stage, dissipation)
            # What is smoothed over a bed moves more momentum than u does.
            gain = 1.0 if self.ground is None else largest(grid.element_max(stage.level[:1] / u[:1]))
            du, rate = du + term.c, rate + gain * term.rate / decay
        diffusion = like(0.0, u)
        if viscous := viscous_of(parts.equation):
            # The corrections have not seen this term, so they cannot undo what it dissipates.
            own = grid_of(grid.space.collocated(), grid.periodic)
            gradients = BR1(viscous, own, parts.boundary, t, u)
            wavenumbers = wavenumbers_of(own, parts.boundary, u)
            diffusion = diffusive_rate(viscous, own, u, gradients.derivatives, wavenumbers) / decay
            du, rate = du + gradients.divergence(), rate + diffusion
        if has_friction(parts.equation):
            k = drag_rate(parts.equation, u[:1], u[1:] / u[:1])
            du = du - jnp.concatenate([jnp.zeros_like(k), k * u[1:]])
            rate += 2 * largest(grid.element_max(k)) / decay
        if has_nonconservative_terms(parts.equation):
            own = grid_of(grid.space.collocated(), grid.periodic)
            gradient = jnp.stack(BR1(Viscous(parts.equation), own, parts.boundary, t, u).derivatives)
            du -= parts.equation.nonconservative_terms(u, gradient)
        if (function := source_of(parts)) is not None:
            source, stiffness = forcing(function, t, grid.swap(u), positions(grid.mesh, grid.nodes, u))
            du, rate = du + grid.swap(source), rate + stiffness / any_direction
        seen = _describe(stage, term, nu, dissipation) if record else None
        return RightHandSide(du if du is stage.residual else du, rate, seen, diffusion)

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
