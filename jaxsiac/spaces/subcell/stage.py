"""Everything that the operator on subcells needs at one state."""

from functools import cached_property

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...equations.shallow_water import bed_of
from ...equations.viscous import Viscous, viscous_of
from ...support.annotations import Nodal, Scalar
from ..common.bed import Ground
from ..common.operator import Parts
from ..common.viscous import BR1, diffusive_rate, wavenumbers_of
from .body import Body, wall_force, wall_rate
from .entropy import Budget, jumps_of
from .finite_volume import volume_fluxes
from .galerkin import Galerkin
from .lattice import Fluxes, Lattice
from .primitive_waves import WaterWaves, waves_of
from .shores import bed_ghosts, bed_pushes, drained
from .troubled import troubled_elements, troubled_faces
from .viscous import Differences

_PENALTY = 1.0


class SubcellStage:
    """The state of one Runge–Kutta stage, its troubled elements, and its inviscid finite-volume `fluxes`."""

    def __init__(
        self, parts: Parts, lattice: Lattice, ground: Ground | None, body: Body | None, t: Scalar, u: Nodal
    ) -> None:
        self.parts = parts
        self.lattice = lattice
        self.body = body
        self.t = t
        self.bed = ground and ground.heights
        self.viscous = viscous_of(parts.equation)
        with jax.named_scope("ghost cells"):
            self._fill_ghost_cells(ground, u)
        with jax.named_scope("primitive variables"):
            self.waves = waves_of(parts.equation, lattice, u, self._imposed_states(), self.bed)
        with jax.named_scope("troubled elements"):
            self._detect_troubled_elements()
        self.galerkin = Galerkin(parts, lattice, self.waves, t, self.troubled, self.bed)
        with jax.named_scope("finite-volume fluxes"):
            self._take_finite_volume_fluxes()

    def _fill_ghost_cells(self, ground: Ground | None, u: Nodal) -> None:
        parts = self.parts
        axes = self.lattice.axes
        self.ghosts = [self.lattice.ghosts(parts.equation, parts.boundary, self.t, u, axis) for axis in axes]
        self.under = None
        if ground is not None and (bed := bed_of(parts.equation)) is not None:
            self.under = [bed_ghosts(self.lattice, parts, bed, ground, self.t, u, axis) for axis in axes]

    def _imposed_states(self) -> list[Nodal]:
        """The ghost cells that can hold what the state does not."""
        return [
            ghost
            for sides, pair in zip(self.parts.boundary, self.ghosts, strict=True)
            for side, ghost in zip(sides, pair, strict=True)
            if not all(condition.passive for condition in side.conditions())
        ]

    def _detect_troubled_elements(self) -> None:
        self.troubled = troubled_elements(self.lattice, self.waves, self.parts.boundary, self.t, self.bed)
        if self.body is not None:
            self.troubled = jnp.maximum(self.troubled, self.body.near)
        self.faces = [troubled_faces(self.lattice, self.troubled, axis) for axis in self.lattice.axes]

    def _take_finite_volume_fluxes(self) -> None:
        lattice = self.lattice
        needed = self.faces
        if self.body is not None:
            needed = [troubled_faces(lattice, self.troubled * self.body.wetted, axis) for axis in lattice.axes]
        beds = self.pushes = None
        if self.bed is not None and self.under is not None:
            beds = [lattice.padded(self.bed, axis, pair) for axis, pair in enumerate(self.under)]
        self.fluxes = volume_fluxes(self.parts, lattice, self.waves, self.ghosts, beds, self.body, needed)
        if beds:
            self.pushes = [lattice.on_all_faces(f.channels(-2, None), a) for a, f in enumerate(self.fluxes)]
            self.fluxes = [f.channels(0, -2) for f in self.fluxes]

    def budget(self) -> Budget:
        """The entropy that fluxes make at this state."""
        lattice = self.lattice
        waves = self.waves
        jumps = []
        for axis in lattice.axes:
            u = lattice.with_neighbours(waves.u, axis, self.ghosts[axis])
            bed = None
            if self.bed is not None and self.under is not None:
                bed = lattice.with_neighbours(self.bed, axis, self.under[axis])
            u = waves.conserved(waves.primitive(u)) if waves.dries else u
            jumps.append(jumps_of(waves, u, bed, self.pushes[axis] if self.pushes else None, axis))
        return Budget(lattice, waves, jumps, self.troubled, self.body and self.body.apertures)

    def rate_of_change(self, fluxes: list[Fluxes], rate: Scalar) -> Nodal:
        """du/dt without sources and friction, from these inviscid fluxes. Steps are no longer than 1/`rate`."""
        with jax.named_scope("finite-volume balance"):
            of_volumes, between = self._finite_volume_balance(fluxes, rate)
        gradients = None if self.viscous is None else self._gradients(self.viscous)
        with jax.named_scope("DG residual"):
            of_polynomials = self.galerkin.rate_of_means(self.faces, between, self.pushes, gradients)
            return jnp.where(self.troubled > 0, of_volumes, of_polynomials)

    def nonconservative_terms(self) -> Nodal:
        """The law's, from central differences in troubled elements and from the polynomials in the others."""
        conserved = Viscous(self.parts.equation)
        pairs = zip(self._differences_of(conserved).derivatives, self._gradients(conserved).derivatives, strict=True)
        gradient = jnp.stack([jnp.where(self.troubled > 0, troubled, smooth) for troubled, smooth in pairs])
        return self.galerkin.means(self.parts.equation.nonconservative_terms(self.galerkin.nodal, gradient))

    def diffusive_rate(self) -> Scalar:
        """A bound on the eigenvalues of the viscous terms."""
        lattice = self.lattice
        u = self.waves.held
        assert self.viscous is not None
        of_volumes = [2 / lattice.spacing(axis, u) for axis in lattice.axes]
        smooth = wavenumbers_of(lattice.gauss, self.parts.boundary, u, _PENALTY)
        wavenumbers = [jnp.where(self.troubled > 0, a, b) for a, b in zip(of_volumes, smooth, strict=True)]
        rate = diffusive_rate(self.viscous, lattice, u, self._differences.derivatives, wavenumbers)
        if self.body is not None:
            rate += wall_rate(self.body, self.waves, self.viscous)
        return rate

    def force(self) -> Float[Array, " dim"]:
        """The fluid's force on the obstacle."""
        return -jnp.sum(self.lattice.element_integral(self._wall), range(1, self._wall.ndim))

    def _finite_volume_balance(self, inviscid: list[Fluxes], rate: Scalar) -> tuple[Nodal, list[Nodal]]:
        """The rate of the means in troubled elements, and the fluxes between elements."""
        lattice = self.lattice
        waves = self.waves
        body = self.body
        pushes = self.pushes
        fluxes = [lattice.on_all_faces(f, axis) for axis, f in enumerate(inviscid)]
        if self.viscous is not None:
            fluxes = [f - self._differences.flux(axis) for axis, f in enumerate(fluxes)]
        if body is not None:
            fluxes = list(map(jnp.multiply, body.apertures, fluxes))
            pushes = pushes and list(map(jnp.multiply, body.apertures, pushes))
        if isinstance(waves, WaterWaves) and self.parts.limiter:
            water = waves.u[:1] if body is None else body.capacity * waves.u[:1]
            fluxes = drained(lattice, waves, fluxes, water, self.troubled, rate)
        du = lattice.net(fluxes)
        if pushes is not None:
            du += bed_pushes(lattice, pushes, len(du))
        if body is not None:
            zero = jnp.zeros_like(du[:1])
            du = (du + jnp.concatenate([zero, self._wall, zero])[: len(du)]) * body.per_capacity
        return du, [lattice.from_all_faces(f, axis).between for axis, f in enumerate(fluxes)]

    @cached_property
    def _wall(self) -> Nodal:
        assert self.body is not None
        return wall_force(self.body, self.waves, self.viscous)

    @cached_property
    def _differences(self) -> Differences:
        assert self.viscous is not None
        return self._differences_of(self.viscous)

    def _differences_of(self, viscous: Viscous) -> Differences:
        return Differences(viscous, self.lattice, self.parts.boundary, self.t, self.waves.held, self.body)

    def _gradients(self, viscous: Viscous) -> BR1:
        nodal = self.galerkin.nodal
        return BR1(viscous, self.lattice.gauss, self.parts.boundary, self.t, nodal, self.troubled, self.faces, _PENALTY)
