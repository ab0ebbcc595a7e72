"""The operator of the nodal spaces: du/dt = r + c + source."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...equations.base import has_nonconservative_terms
from ...equations.boundaries import periodic_axes
from ...equations.fluxes import damps_standing_waves
from ...equations.shallow_water import drag_rate
from ...equations.sources import forcing, is_nonlocal, nonlocal_forcing, source_of
from ...equations.viscous import Viscous, viscous_of
from ...siac.corrections.base import Term
from ...siac.corrections.filtering import with_filters_on
from ...siac.viscosity.indicators import viscosity_at
from ...steppers.tableau import stability_limits
from ...support.annotations import Function, Nodal, PerElement, Scalar, State
from ...support.arrays import divide, largest, like, root
from ..common.bed import only
from ..common.grid import grid_of
from ..common.land import land_at
from ..common.limiter import limit
from ..common.mapped_grid import MappedGrid, on_mapped_mesh
from ..common.operator import (
    AbstractOperator,
    Diagnostics,
    Geometry,
    Limited,
    Parts,
    RightHandSide,
    Wetted,
    wetted_side,
)
from ..common.stage import Stage
from ..common.viscous import BR1, diffusive_rate, wavenumbers_of

# A cfl beyond the limit that the flux sets is lowered to this share of that limit.
_MARGIN = 0.98


class NodalOperator(AbstractOperator):
    """Works on arrays of shape (channels, *nodes, *elements)."""

    def __init__(self, parts: Parts, geometry: Geometry) -> None:
        super().__init__(parts, geometry)
        self.grid = grid_of(parts.space.bare(), periodic_axes(parts.boundary))
        self.collocated = grid_of(self.grid.space.collocated(), self.grid.periodic)
        self.staged = parts
        if self.metrics is not None:
            self.grid, self.collocated = map(MappedGrid, (self.grid, self.collocated), self.metrics)
            self.staged = on_mapped_mesh(parts)
        self.correction = with_filters_on(parts.correction, self.grid)

    def share_of_limit(self, cfl: Scalar) -> Scalar:
        """The limit is that of upwind fluxes. A system under Lax–Friedrichs's needs less at high degrees."""
        parts = self.parts
        if not damps_standing_waves(parts.space.flux, parts.equation, self.grid.dim):
            return cfl
        any_direction, decay = stability_limits(parts.stepper)
        growth = np.abs(self.grid.box.standing_spectrum).max() / np.abs(self.grid.box.spectrum).max()
        most = float(decay / (any_direction * growth))
        return cfl if most >= 1 else jnp.where((cfl > most) & (cfl <= 1), _MARGIN * most, cfl)

    def inward(self, u: State) -> Nodal:
        """The nodes before the elements."""
        return self.grid.swap(u)

    def outward(self, u: Nodal) -> State:
        """The elements before the nodes."""
        return self.grid.swap(u)

    def rhs(self, t: Scalar, u: Nodal, record: bool = False, split: bool = False) -> RightHandSide:
        """du/dt, and an inverse step limit that adds up transport, the correction, diffusion, friction and sources."""
        parts = self.parts
        any_direction, decay = stability_limits(parts.stepper)
        land = land_at(parts.equation, self.land, self.grid, t, u)
        stage = Stage(self.staged, self.grid, t, u, self.ground, land.get("friction"))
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
        if viscous := viscous_of(self.staged.equation):
            # The corrections have not seen this term, so they cannot undo what it dissipates.
            divergence, stiffness = self._viscous_terms(viscous, t, u)
            diffusion = stiffness / decay
            du += divergence
            rate += diffusion
        gains = {}
        if "friction" in land:
            drag, stiffness = self._friction(land["friction"], u)
            du -= drag
            rate += stiffness / decay
        if "rain" in land:
            gains["rain"] = jnp.broadcast_to(land["rain"], u[:1].shape)
            du += only(0, gains["rain"], len(u))
        if "infiltration" in land:
            gains["infiltration"] = jnp.broadcast_to(-land["infiltration"], u[:1].shape)
            du -= land["infiltration"] * (u / u[:1])
        if has_nonconservative_terms(parts.equation):
            du -= self._nonconservative_terms(t, u)
        if (function := source_of(parts)) is not None:
            source, stiffness = self._source(function, t, u)
            du += source
            gains["source"] = source[:1]
            rate += stiffness / any_direction
        diagnostics = _describe(stage, term, nu, dissipation) if record else None
        inflows = None
        if parts.equation.has_dry_states:
            ends = [tuple(self.grid.beside(f, a, end) for end in (0, 1)) for a, f in enumerate(stage.face_fluxes)]
            inflows = self.side_inflows(self.grid, ends) | {name: self.integral(x) for name, x in gains.items()}
        return RightHandSide(self.balanced(du), rate, diagnostics, diffusion, inflows=inflows)

    def wetted(self, u: Nodal, axis: int, end: int) -> Wetted:
        """At the flux points, to which BR1's flux at the nodes is interpolated."""
        t = like(0.0, u)
        grid = self.grid
        inviscid = grid.beside(Stage(self.staged, grid, t, u, self.ground).face_fluxes[axis], axis, end)
        stress = None
        if viscous := viscous_of(self.staged.equation):
            stress = grid.at_points(grid.beside(self._gradients(viscous, t, u).flux(axis)[1], axis, end), axis)
        return wetted_side(grid, axis, end, inviscid, stress)

    def positions(self, u: Nodal) -> list[Array]:
        """Those of the nodes."""
        return self.grid.positions(u)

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
        term = self.correction(stage, dissipation)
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
    def _friction(self, manning: Nodal, u: Nodal) -> tuple[Nodal, Scalar]:
        """The bed's drag, and a bound on its eigenvalues."""
        k = drag_rate(like(self.parts.equation.gravity, u) * manning**2, u[:1], u[1:] / u[:1])  # type: ignore[attr-defined]
        return jnp.concatenate([jnp.zeros_like(k), k * u[1:]]), 2 * largest(self.grid.element_max(k))

    @jax.named_scope("non-conservative terms")
    def _nonconservative_terms(self, t: Scalar, u: Nodal) -> Nodal:
        gradient = jnp.stack(self._gradients(Viscous(self.staged.equation), t, u).derivatives)
        return self.parts.equation.nonconservative_terms(u, gradient)

    @jax.named_scope("source")
    def _source(self, function: Function, t: Scalar, u: Nodal) -> tuple[Nodal, Scalar]:
        """The source at the nodes, and a bound on its eigenvalues."""
        grid = self.grid
        arguments = (t, grid.swap(u), grid.positions(u))
        evaluate = nonlocal_forcing if is_nonlocal(self.parts.source, *arguments) else forcing
        source, stiffness = evaluate(function, *arguments)
        return grid.swap(source), stiffness

    def _gradients(self, viscous: Viscous, t: Scalar, u: Nodal) -> BR1:
        return BR1(viscous, self.collocated, self.staged.boundary, t, u)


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
