"""The operator on subcells: dū/dt = −Δf/h + source, with one flux on each face."""

import functools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import divide, larger, largest, root, total
from ..core.fusion import once
from ..core.types import Nodal, Scalar, State
from ..equations.boundaries import Dirichlet, periodic_axes
from ..equations.fluid_waves import waves_of
from ..equations.waves import AbstractWaves
from ..spaces.operator import AbstractOperator, Diagnostics, Limited, Parts, Slope
from ..steppers.tableau import AbstractStepper, stability_limits, stable_step
from .entropy import Budget, Corrected, check_correction
from .galerkin import Galerkin
from .lattice import Fluxes, Lattice, lattice_of
from .switch import rough_elements, rough_faces
from .volumes import volume_fluxes


class SubcellOperator(AbstractOperator):
    """Works on arrays of shape (channels, *subcells, *elements)."""

    # The speeds of initial data underrate those of the Riemann fans that open from them.
    first_step: ClassVar[float] = 0.3

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.lattice = lattice_of(parts.space.bare(), periodic_axes(parts.boundary))

    def check(self) -> None:
        """Only two of the corrections have a meaning here."""
        check_correction(self.parts)

    def inward(self, u: State) -> Nodal:
        """The subcells before the elements."""
        return self.lattice.swap(u)

    def outward(self, u: Nodal) -> State:
        """The elements before the subcells."""
        return self.lattice.swap(u)

    def slope(self, t: Scalar, u: Nodal, record: bool = False) -> Slope:
        """Finite volumes in rough elements, with any correction, and DG in the others."""
        parts, lattice = self.parts, self.lattice
        ghosts = [lattice.ghosts(parts.equation, parts.boundary, t, u, axis) for axis in lattice.axes]
        # Only these can hold what the state does not.
        imposed = [
            ghost
            for sides, pair in zip(parts.boundary, ghosts, strict=True)
            for side, ghost in zip(sides, pair, strict=True)
            if any(isinstance(condition, Dirichlet) for condition in side.conditions())
        ]
        waves = waves_of(parts.equation, lattice.dim, u, imposed, lattice.peak)
        rough = rough_elements(lattice, waves, parts.boundary, t)
        faces = [rough_faces(lattice, rough, axis) for axis in lattice.axes]
        plain = fluxes = volume_fluxes(parts, lattice, waves, ghosts, faces)
        (any_direction, decay), rate, term = stability_limits(parts.stepper), self._transport_rate(waves), None
        if parts.correction is not None:
            term = Budget(lattice, waves, ghosts, rough).corrected(parts, t, plain)
            fluxes, rate = term.fluxes, rate + term.rate / decay
        galerkin = Galerkin(parts, lattice, waves, t, rough)
        du = jnp.where(rough > 0, lattice.balance(fluxes), galerkin.slope(faces, [f.between for f in fluxes]))
        seen = _describe(Budget(lattice, waves, ghosts, rough), du, plain, term) if record else None
        if parts.source is not None:
            source, stiffness = galerkin.source()
            du, rate = du + source, rate + stiffness / any_direction
        return Slope(once(du), rate, seen)

    def limit(self, u: Nodal) -> Limited:
        """The fluxes have kept the stage positive already, but only up to the full step."""
        return Limited(u, jnp.array(self.parts.limiter and bool(self.parts.equation.positive(u))), self.admissible(u))

    def totals(self, x: Nodal) -> Float[Array, " channels"]:
        """Σ h x̄."""
        return jnp.sum(self.lattice.element_integral(x), range(1, x.ndim))

    def _transport_rate(self, waves: AbstractWaves) -> Scalar:
        """max Σ speed/h, over the Courant number."""
        lattice = self.lattice
        inside = total(waves.speed(waves.w, a) * (1 / lattice.spacing(a, waves.u)) for a in lattice.axes)
        rate = largest(once(lattice.peak(inside)))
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


def _describe(budget: Budget, du: Nodal, plain: list[Fluxes], term: Corrected | None) -> Diagnostics:
    lattice, fluxes = budget.lattice, plain if term is None else term.fluxes
    c = budget.rough * (lattice.balance(fluxes) - lattice.balance(plain))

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
    )
