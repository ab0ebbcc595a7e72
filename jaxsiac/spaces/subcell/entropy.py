"""The SIAC entropy correction and the entropy viscosity, on subcells.

At a subcell's width the (1,1) kernel turns (K − I)u into a second difference, so the correction
adds −αΔū to each face's flux. It acts in troubled elements only. In smooth ones the entropy of the
means differs from the true one at second order, and correcting it would cost the scheme its order.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from ...equations.base import potential
from ...equations.normals import Direction, nonzero_components
from ...siac.corrections.pairwise import PairwiseCorrection
from ...siac.corrections.paper import GlobalCorrection
from ...siac.filters.siac import SIAC
from ...siac.viscosity.indicators import viscosity_at
from ...support.annotations import Nodal, PerElement, Scalar
from ...support.arguments import is_traced
from ...support.arrays import cut, divide, dot, largest, total
from ...support.primitives import larger, smaller
from ...support.subclassing import inherits
from ..common.bed import raised
from ..common.operator import Parts
from ..common.stage import Stage, noise_floor
from .lattice import Fluxes, Lattice, pair_mean
from .mapped_lattice import MappedLattice
from .positivity import keep_positive
from .waves import AbstractWaves, Stencil


class Corrected(NamedTuple):
    """The corrected fluxes, a bound on the eigenvalues that the correction adds, and its diagnostics."""

    fluxes: list[Fluxes]
    rate: Scalar
    alpha: PerElement | Scalar
    viscosity: PerElement | None
    dissipation: PerElement | None


def check_correction(parts: Parts) -> None:
    """Refuse what has no meaning on subcells."""
    correction = parts.correction
    if inherits(correction, PairwiseCorrection, "__call__"):
        default = PairwiseCorrection()
        if not is_traced(correction.width) and abs(correction.width - default.width) > 1e-6:
            raise ValueError("On SubcellDG the kernel is one subcell wide. Use PairwiseCorrection() without a width.")
    elif inherits(correction, GlobalCorrection, "__call__"):
        if correction.filter != SIAC():
            raise ValueError(
                f"On SubcellDG the kernel is SIAC(1, 1) at a subcell's width, not {correction.filter}. "
                "Use GlobalCorrection() without a filter, or keep this one on DGSEM."
            )
    elif correction is not None:
        raise ValueError(
            f"{type(correction).__name__} cannot go with SubcellDG. Use PairwiseCorrection(), GlobalCorrection() "
            "or no correction; or keep it on DGSEM."
        )
    if getattr(parts.viscosity, "face_flux", None) == "upwind":
        raise ValueError("face_flux='upwind' cannot go with SubcellDG. Use 'consistent'.")


class Jumps(NamedTuple):
    """Across all faces along an axis: the states on both sides, and the differences of u, w and ψ."""

    cells: Nodal
    du: Nodal
    dw: Nodal
    dpsi: Nodal


def jumps_of(
    lattice: Lattice, waves: AbstractWaves, u: Nodal, bed: Nodal | None, pushes: Nodal | None, axis: int
) -> Jumps:
    """From each element's subcells with one more on each side. Over a bed, between the states over the higher one."""
    equation = waves.equation
    if lattice.is_mapped:
        direction = lattice.direction_on_all_faces(axis)
        before, after = (potential(equation, cut(u, i, i - 1 or None, 1 + axis), direction) for i in (0, 1))
        du, dw = (jnp.diff(x, axis=1 + axis) for x in (u, equation.entropy_variables(u)))
        return Jumps(u, du, dw, after - before)
    if bed is None or pushes is None:
        values = (u, equation.entropy_variables(u), potential(equation, u, axis))
        return Jumps(u, *(jnp.diff(x, axis=1 + axis) for x in values))
    step = jnp.diff(bed, axis=1 + axis)
    own = (cut(u, 0, -1, 1 + axis), cut(u, 1, None, 1 + axis))
    left, right = (raised(x, -larger(rise, 0.0)) for x, rise in zip(own, (step, -step), strict=True))
    # The pushes do work as the flux does.
    before, after = (
        potential(equation, x, axis) - pushes[i : i + 1] * equation.entropy_variables(x)[1 + axis : 2 + axis]
        for i, x in enumerate(own)
    )
    dw = equation.entropy_variables(right) - equation.entropy_variables(left)
    return Jumps(u, right - left, dw, after - before)


class Budget:
    """The entropy that one stage's finite-volume fluxes make in troubled elements: Δw·f − Δψ on each open face."""

    def __init__(
        self,
        lattice: Lattice,
        waves: AbstractWaves,
        jumps: list[Jumps],
        troubled: PerElement,
        apertures: list[Nodal] | None,
    ) -> None:
        self.lattice = lattice
        self.waves = waves
        self.troubled = troubled
        self._cells, self._du, self._dw, self._dpsi = zip(*jumps, strict=True)
        if apertures is not None:
            self._dw, self._dpsi = (tuple(map(jnp.multiply, apertures, x)) for x in (self._dw, self._dpsi))

    def made(self, fluxes: list[Fluxes]) -> Nodal:
        """The rate at which each subcell makes entropy, per volume."""
        on_faces = (self.lattice.on_all_faces(f, axis) for axis, f in enumerate(fluxes))
        terms = [dot(dw, f) - dpsi for dw, f, dpsi in zip(self._dw, on_faces, self._dpsi, strict=True)]
        return self.troubled * self._shared(terms, 1)

    def corrected(self, parts: Parts, t: Scalar, fluxes: list[Fluxes]) -> Corrected:
        """The fluxes less αhΔū, with α = (max(0, entropy made) + φ_diss)/Σ Δw·Δū, and then kept positive.

        α is that of each troubled element, or of all together. A face between elements takes the mean of
        theirs, so that each removes what it asked for. α stays below Σ λ/h, twice that of Lax–Friedrichs.
        """
        lattice = self.lattice
        troubled = self.troubled
        made = self.made(fluxes)
        stage = _MeansStage(parts, lattice, t, self.waves.held, made)
        work = [dot(dw, du) for dw, du in zip(self._dw, self._du, strict=True)]
        response = troubled * lattice.element_integral(self._shared(work, 0))
        excess = lattice.element_integral(made)
        floor = noise_floor(stage.magnitude)
        nu = dissipation = None
        if parts.viscosity is not None:
            nu = troubled * viscosity_at(parts.viscosity, stage).reshape(troubled.shape)
            dissipation = nu * lattice.element_integral(self._shared(work, 2))
        ceiling = total(
            speed * (1 / (lattice.thickness(axis, speed) / lattice.count)) for axis, speed in enumerate(stage.speeds)
        )
        wanted = [excess, jnp.zeros_like(excess) if dissipation is None else dissipation]
        if isinstance(parts.correction, GlobalCorrection):
            *wanted, response, floor = map(jnp.sum, (*wanted, response, floor))
            ceiling = largest(ceiling)
        cancelling, viscous = (smaller(divide(larger(x, 0.0), response, floor), ceiling) for x in wanted)
        alpha = smaller(cancelling + viscous, ceiling)
        results = [self._diffused(parts, f, troubled * alpha, axis) for axis, f in enumerate(fluxes)]
        # The other part only cancels a steepening, and in nearly flat elements it is mostly rounding error.
        return Corrected(results, 4 * lattice.dim * largest(viscous), alpha, nu, dissipation)

    def _diffused(self, parts: Parts, fluxes: Fluxes, alpha: PerElement, axis: int) -> Fluxes:
        lattice = self.lattice
        waves = self.waves
        speed = jnp.broadcast_to(alpha * lattice.spacing(axis, alpha), (1, *waves.u.shape[1:]))
        speed = pair_mean(lattice.with_neighbours(speed, axis), 1 + axis)
        flux = lattice.on_all_faces(fluxes, axis) - speed * self._du[axis]
        if parts.limiter and not waves.dries:
            flux, u = (jnp.moveaxis(x, 1 + axis, -1) for x in (flux, self._cells[axis]))
            direction = lattice.direction_on_all_faces(axis)
            if isinstance(direction, Direction):
                direction = Direction([jnp.moveaxis(n, axis, -1) for _, n in nonzero_components(direction.normal)])
            flux = keep_positive(waves, flux, Stencil(u, waves.primitive(u), None, 1), direction)
            flux = jnp.moveaxis(flux, -1, 1 + axis)
        return lattice.from_all_faces(flux, axis)

    def _shared(self, on_faces: list[Nodal], power: int) -> Nodal:
        """Half of each face's value for the subcells beside it, over this power of their width."""
        lattice = self.lattice
        halves = []
        for axis, x in enumerate(on_faces):
            half = pair_mean(lattice.times_areas(x, axis), 1 + axis)
            if isinstance(lattice, MappedLattice):
                half /= lattice.metrics.at_nodes[axis].size
            halves.append(half * (1 / lattice.spacing(axis, x) ** power))
        return total(halves)


class _MeansStage(Stage):
    """The means as a viscosity sees them."""

    def __init__(self, parts: Parts, lattice: Lattice, t: Scalar, means: Nodal, made: Nodal) -> None:
        super().__init__(parts, lattice, t, means)
        self._made = made

    @functools.cached_property
    def misplaced(self) -> Nodal:
        """D_h."""
        return self._made
