"""The operator of the nodal spaces: du/dt = r + c + source."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...equations.base import has_nonconservative_terms
from ...equations.boundaries import periodic_axes
from ...equations.fluxes import damps_standing_waves
from ...equations.shallow_water import drag_rate, has_friction
from ...equations.sources import forcing, source_of
from ...equations.viscous import Viscous, viscous_of
from ...siac.corrections.base import Term
from ...siac.viscosity.indicators import viscosity_at
from ...steppers.tableau import stability_limits
from ...support.annotations import Function, Nodal, PerElement, Scalar, State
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
    def stable_cfl(self) -> float:
        """Below 1 for a system under Lax–Friedrichs's flux at high degrees."""
        parts = self.parts
        if not damps_standing_waves(parts.space.flux, parts.equation, self.grid.dim):
            return 1.0
        any_direction, decay = stability_limits(parts.stepper)
        growth = np.abs(self.grid.standing_spectrum).max() / np.abs(self.grid.spectrum).max()
        return min(float(decay / (any_direction * growth)), 1.0)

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
        """du/dt, and an inverse step limit that adds up transport, the correction, diffusion, friction and sources."""
        parts = self.parts
        any_direction, decay = stability_limits(parts.stepper)
        stage = Stage(parts, self.grid, t, u, self.ground and self.ground.heights)
        with jax.named_scope("DG residual"):
            du = stage.residual
        with jax.named_scope("step limit"):
            rate = stage.transport_rate / any_direction
        nu = dissipation = term = None
        if parts.viscosity is not None:
            nu, dissipation = self._artificial_viscosity(stage)
        if parts.correction is not None:
            term = self._entropy_correction(stage, dissipation)
            du += term.c
            rate += term.rate / decay
        diffusion = like(0.0, u)
        if viscous := viscous_of(parts.equation):
            # The corrections have not seen this term, so they cannot undo what it dissipates.
            divergence, stiffness = self._viscous_terms(viscous, t, u)
            diffusion = stiffness / decay
            du += divergence
            rate += diffusion
        if has_friction(parts.equation):
            drag, stiffness = self._friction(u)
            du -= drag
            rate += stiffness / decay
        if has_nonconservative_terms(parts.equation):
            du -= self._nonconservative_terms(t, u)
        if (function := source_of(parts)) is not None:
            source, stiffness = self._source(function, t, u)
            du += source
            rate += stiffness / any_direction
        diagnostics = _describe(stage, term, nu, dissipation) if record else None
        return RightHandSide(du, rate, diagnostics, diffusion)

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

    @jax.named_scope("artificial viscosity")
    def _artificial_viscosity(self, stage: Stage) -> tuple[PerElement, PerElement]:
        """ν, and the entropy that it dissipates."""
        assert self.parts.viscosity is not None
        nu = viscosity_at(self.parts.viscosity, stage)
        nu = nu.reshape((1,) * (1 + self.grid.dim) + nu.shape)
        return nu, nu * stage.gradient_energy

    @jax.named_scope("entropy correction")
    def _entropy_correction(self, stage: Stage, dissipation: PerElement | None) -> Term:
        assert self.parts.correction is not None
        term = self.parts.correction(stage, dissipation)
        if self.ground is None:
            return term
        # What is smoothed over a bed moves more momentum than u does.
        gain = largest(self.grid.element_max(stage.level[:1] / stage.u[:1]))
        return term._replace(rate=gain * term.rate)

    @jax.named_scope("viscous terms")
    def _viscous_terms(self, viscous: Viscous, t: Scalar, u: Nodal) -> tuple[Nodal, Scalar]:
        """div g, and a bound on its eigenvalues."""
        gradients = self._gradients(viscous, t, u)
        wavenumbers = wavenumbers_of(gradients.grid, self.parts.boundary, u)
        return gradients.divergence(), diffusive_rate(viscous, gradients.grid, u, gradients.derivatives, wavenumbers)

    @jax.named_scope("friction")
    def _friction(self, u: Nodal) -> tuple[Nodal, Scalar]:
        """The bed's drag, and a bound on its eigenvalues."""
        k = drag_rate(self.parts.equation, u[:1], u[1:] / u[:1])
        return jnp.concatenate([jnp.zeros_like(k), k * u[1:]]), 2 * largest(self.grid.element_max(k))

    @jax.named_scope("non-conservative terms")
    def _nonconservative_terms(self, t: Scalar, u: Nodal) -> Nodal:
        gradient = jnp.stack(self._gradients(Viscous(self.parts.equation), t, u).derivatives)
        return self.parts.equation.nonconservative_terms(u, gradient)

    @jax.named_scope("source")
    def _source(self, function: Function, t: Scalar, u: Nodal) -> tuple[Nodal, Scalar]:
        """The source at the nodes, and a bound on its eigenvalues."""
        grid = self.grid
        source, stiffness = forcing(function, t, grid.swap(u), positions(grid.mesh, grid.nodes, u))
        return grid.swap(source), stiffness

    def _gradients(self, viscous: Viscous, t: Scalar, u: Nodal) -> BR1:
        collocated = grid_of(self.grid.space.collocated(), self.grid.periodic)
        return BR1(viscous, collocated, self.parts.boundary, t, u)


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
