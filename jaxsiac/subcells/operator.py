"""The operator on subcells: dū/dt = −Δf/h + source, with one flux on each face."""

import functools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..annotations import Fields, Flag, Nodal, Scalar, State
from ..equations.boundaries import periodic_axes
from ..equations.fluid_waves import FluidWaves, depth_scale, is_known_fluid, tamed
from ..equations.shallow_water import ShallowWater, has_friction
from ..equations.waves import AbstractWaves
from ..jax_helpers.arrays import divide, epsilon, larger, largest, like, root, total
from ..jax_helpers.fusion import once
from ..kernels import map_over
from ..spaces.blocks import Block, at_each_node
from ..spaces.operator import AbstractOperator, Diagnostics, Geometry, Limited, Parts, Slope
from ..steppers.tableau import AbstractStepper, stability_limits, stable_step
from .entropy import Corrected
from .lattice import Lattice, lattice_of
from .shores import eased, friction
from .stage import SubcellStage


class SubcellOperator(AbstractOperator):
    """Works on arrays of shape (channels, *subcells, *elements)."""

    # The speeds of initial data underrate those of the Riemann fans that open from them.
    first_step: ClassVar[float] = 0.3

    def __init__(self, parts: Parts, geometry: Geometry) -> None:
        super().__init__(parts)
        self.lattice = lattice_of(parts.space.bare(), periodic_axes(parts.boundary))
        self.dries = is_known_fluid(parts.equation, (ShallowWater,))
        self.ground = geometry.ground
        self.bed = self.ground and self.ground.heights + self.ground.datum
        self.body = geometry.body
        self.fluid = self.body and self.body.capacity

    def valid(self) -> Flag | bool:
        """Also whether an obstacle is finite, and leaves some fluid."""
        return super().valid() & (True if self.body is None else self.body.valid)

    def inward(self, u: State) -> Nodal:
        """The subcells before the elements."""
        return self.lattice.swap(u)

    def outward(self, u: Nodal) -> State:
        """The elements before the subcells."""
        return self.lattice.swap(u)

    def slope(self, t: Scalar, u: Nodal, record: bool = False) -> Slope:
        """Finite volumes in rough elements, with any correction, and DG in the others."""
        parts, lattice, body = self.parts, self.lattice, self.body
        stage, (any_direction, decay) = (
            SubcellStage(parts, lattice, self.ground, body, t, u),
            stability_limits(parts.stepper),
        )
        waves, galerkin, viscous = stage.waves, stage.galerkin, stage.viscous
        rate = transport = self._transport_rate(waves)
        fluxes, term, diffusion = stage.fluxes, None, like(0.0, u)
        if parts.correction is not None:
            term = stage.budget().corrected(parts, t, fluxes)
            fluxes, rate = term.fluxes, rate + term.rate / decay
        du = stage.rate_of_change(fluxes, transport)
        seen = _describe(stage, du, term) if record else None
        if viscous is not None:
            diffusion = stage.diffusive_rate() / decay
        if parts.source is not None:
            source, stiffness = galerkin.source()
            du, rate = du + source, rate + stiffness / any_direction
        if isinstance(waves, FluidWaves) and has_friction(parts.equation):
            du = eased(waves, du + galerkin.means(friction(waves, galerkin.nodal)), transport)
        if body is not None:
            du = jnp.where(body.per_capacity > 0, du, 0.0)
        return Slope(once(du), rate + diffusion, seen, diffusion)

    def limit(self, u: Nodal) -> Limited:
        """The fluxes have kept the stage positive already, but only up to the full step. Films of water are slowed."""
        if self.dries:
            deepest = depth_scale([u])
            # An emptied cell may be left a rounding error below 0, which must not cost a second try at the step.
            u = jnp.where((u[:1] < 0) & (u[:1] > -epsilon(u) * deepest), 0.0, u)
            u = tamed(u, like(self.parts.equation.gravity, u), deepest)  # type: ignore[attr-defined]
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

    def _transport_rate(self, waves: AbstractWaves) -> Scalar:
        """max Σ speed/h, over the Courant number."""
        lattice = self.lattice

        def fastest_crossing(w: Block, inverse_widths: list[Scalar]) -> Block:
            def crossings(w: Fields) -> Fields:
                return total(waves.speed(w, axis) * (lattice.count * inverse_widths[axis]) for axis in lattice.axes)

            return lattice.peak(at_each_node(crossings, w))

        rate = largest(
            map_over(lattice.mesh.elements, fastest_crossing, waves.w, lattice.inverse_widths(waves.w.dtype))
        )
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
    lattice, budget, fluxes = stage.lattice, stage.budget(), stage.fluxes if term is None else term.fluxes
    c = budget.rough * (lattice.balance(fluxes) - lattice.balance(stage.fluxes))

    def norm(x: Nodal) -> Scalar:
        return root(lattice.integral(x * x))

    return Diagnostics(
        alpha=term and lattice.by_element(term.alpha),
        theta=None,
        correction_ratio=divide(norm(c), norm(du - c)),
        entropy_residual=norm(budget.made(fluxes)),
        viscosity=term and lattice.by_element(term.viscosity),
        dissipation=term and lattice.by_element(term.dissipation),
        rough=lattice.by_element(budget.rough),
        force=stage.body and stage.force(),
    )
