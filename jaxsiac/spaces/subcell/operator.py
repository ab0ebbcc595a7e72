"""The operator on subcells: dū/dt = −Δf/h + source, with one flux on each face."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...equations.base import has_nonconservative_terms
from ...equations.boundaries import periodic_axes
from ...equations.fluxes import damps_standing_waves
from ...equations.shallow_water import has_friction
from ...equations.sources import source_of
from ...steppers.tableau import AbstractStepper, stability_limits, stable_step
from ...support.annotations import Flag, Nodal, Scalar, State
from ...support.arrays import divide, epsilon, largest, like, root, total
from ...support.primitives import larger
from ..common.operator import AbstractOperator, Diagnostics, Geometry, Limited, Parts, RightHandSide
from .entropy import Corrected
from .lattice import Lattice, lattice_of
from .primitive_waves import WaterWaves, depth_scale, desingularise_velocity
from .shores import friction, point_implicit_friction
from .stage import SubcellStage
from .waves import AbstractWaves


class SubcellOperator(AbstractOperator):
    """Works on arrays of shape (channels, *subcells, *elements)."""

    # The speeds of initial data underrate those of the Riemann fans that open from them.
    first_step: ClassVar[float] = 0.3

    def __init__(self, parts: Parts, geometry: Geometry) -> None:
        super().__init__(parts)
        self.lattice = lattice_of(parts.space.bare(), periodic_axes(parts.boundary))
        self.dries = parts.equation.has_dry_states
        self.ground = geometry.ground
        self.bed = self.ground and self.ground.heights + self.ground.datum
        self.body = geometry.body
        self.fluid = self.body and self.body.capacity

    @property
    def stable_cfl(self) -> float:
        """Below 1 for a system under Lax–Friedrichs's flux or HLL at high degrees."""
        parts = self.parts
        lattice = self.lattice
        if not damps_standing_waves(parts.space.flux, parts.equation, lattice.dim):
            return 1.0
        _, decay = stability_limits(parts.stepper)
        fastest = np.abs(lattice.gauss.standing_spectrum).max() / lattice.count
        return min(float(decay / (fastest * _courant(lattice, parts.stepper))), 1.0)

    def valid(self) -> Flag | bool:
        """Whether the parameters are in range, and any obstacle is finite and leaves some fluid."""
        return super().valid() & (True if self.body is None else self.body.valid)

    def inward(self, u: State) -> Nodal:
        """The subcells before the elements."""
        return self.lattice.swap(u)

    def outward(self, u: Nodal) -> State:
        """The elements before the subcells."""
        return self.lattice.swap(u)

    def rhs(self, t: Scalar, u: Nodal, record: bool = False) -> RightHandSide:
        """Finite volumes in troubled elements, with any correction, and DG in the others."""
        parts = self.parts
        lattice = self.lattice
        body = self.body
        stage = SubcellStage(parts, lattice, self.ground, body, t, u)
        any_direction, decay = stability_limits(parts.stepper)
        waves = stage.waves
        galerkin = stage.galerkin
        viscous = stage.viscous
        rate = transport = self._transport_rate(waves)
        fluxes = stage.fluxes
        term = None
        diffusion = like(0.0, u)
        if parts.correction is not None:
            term = stage.budget().corrected(parts, t, fluxes)
            fluxes = term.fluxes
            rate = rate + term.rate / decay
        du = stage.rate_of_change(fluxes, transport)
        seen = _describe(stage, du, term) if record else None
        if viscous is not None:
            diffusion = stage.diffusive_rate() / decay
        if has_nonconservative_terms(parts.equation):
            du -= stage.nonconservative_terms()
        if (function := source_of(parts)) is not None:
            source, stiffness = galerkin.source(function)
            du = du + source
            rate = rate + stiffness / any_direction
        if isinstance(waves, WaterWaves) and has_friction(parts.equation):
            du = point_implicit_friction(waves, du + galerkin.means(friction(waves, galerkin.nodal)), transport)
        if body is not None:
            du = jnp.where(body.per_capacity > 0, du, 0.0)
        return RightHandSide(du, rate + diffusion, seen, diffusion)

    def limit(self, u: Nodal) -> Limited:
        """The fluxes have kept the stage positive already, but only up to the full step. Films of water are slowed."""
        if self.dries:
            deepest = depth_scale([u])
            # An emptied cell may be left a rounding error below 0, which must not cost a second try at the step.
            u = jnp.where((u[:1] < 0) & (u[:1] > -epsilon(u) * deepest), 0.0, u)
            u = desingularise_velocity(u, like(self.parts.equation.gravity, u), deepest)  # type: ignore[attr-defined]
        return Limited(u, jnp.array(self.parts.limiter and bool(self.parts.equation.positive(u))), self.admissible(u))

    def admissible(self, u: Nodal) -> Flag:
        """Land may be dry."""
        return ~jnp.any(u[0] < 0) if self.dries else super().admissible(u)

    def totals(self, x: Nodal) -> Float[Array, " channels"]:
        """Σ h x̄, over the fluid."""
        return jnp.sum(self.lattice.element_integral(x if self.fluid is None else self.fluid * x), range(1, x.ndim))

    def force(self, u: Nodal) -> Float[Array, " dim"]:
        """The fluid's force on the obstacle."""
        return SubcellStage(self.parts, self.lattice, self.ground, self.body, like(0.0, u), u).force()

    @jax.named_scope("step limit")
    def _transport_rate(self, waves: AbstractWaves) -> Scalar:
        """max Σ speed/h, over the Courant number."""
        lattice = self.lattice
        crossings = total(waves.speed(waves.w, a) * (1 / lattice.spacing(a, waves.w)) for a in lattice.axes)
        rate = largest(lattice.peak(crossings))
        for w in map(waves.primitive, waves.outside):
            narrowest = [float(widths.min()) / lattice.count for widths in lattice.mesh.widths]
            rate = larger(rate, largest(total(waves.speed(w, a) * (1 / h) for a, h in enumerate(narrowest))))
        return rate * (1 / _courant(lattice, self.parts.stepper))


@functools.lru_cache(maxsize=64)
def _courant(lattice: Lattice, stepper: AbstractStepper) -> float:
    """The largest Δt Σ speed/h at which both methods are stable on advection, and the fluxes keep positivity."""
    shift = np.exp(-1j * np.linspace(0, np.pi, 65))
    fifth_order = (shift - 1) * np.polyval([2, -13, 47, 27, -3], shift) / (60 * shift**2)
    return min(0.5, stable_step(stepper, np.r_[fifth_order, lattice.gauss.spectrum / lattice.count]))


def _describe(stage: SubcellStage, du: Nodal, term: Corrected | None) -> Diagnostics:
    lattice = stage.lattice
    budget = stage.budget()
    fluxes = stage.fluxes if term is None else term.fluxes
    c = budget.troubled * (lattice.balance(fluxes) - lattice.balance(stage.fluxes))

    def norm(x: Nodal) -> Scalar:
        return root(lattice.integral(x * x))

    return Diagnostics(
        alpha=term and lattice.by_element(term.alpha),
        theta=None,
        correction_ratio=divide(norm(c), norm(du - c)),
        entropy_residual=norm(budget.made(fluxes)),
        viscosity=term and lattice.by_element(term.viscosity),
        dissipation=term and lattice.by_element(term.dissipation),
        rough=lattice.by_element(budget.troubled),
        force=stage.body and stage.force(),
    )
