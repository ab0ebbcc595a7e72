"""Everything that the operator on subcells needs at one state."""

import functools
from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...equations.boundaries import is_outflow
from ...equations.fluid import is_fluid_with_waves
from ...equations.viscous import Viscous, viscous_of
from ...equations.water_boundaries import with_stand_ins
from ...support.annotations import Nodal, PerElement, Scalar
from ...support.trees import copy_with
from ..common.operator import Geometry, Parts
from ..common.viscous import BR1, diffusive_rate, wavenumbers_of
from ..common.wake_cut import shared_across_cut
from .backflow import backflow_share, slowed
from .body import wall_force, wall_rate
from .entropy import Budget, jumps_of
from .finite_volume import volume_fluxes
from .galerkin import Galerkin
from .lattice import Fluxes, Lattice
from .primitive_waves import waves_of
from .strata import Strata
from .troubled import troubled_elements, troubled_faces
from .viscous import Differences

_PENALTY = 1.0
# Like `troubled_elements`.
Indicator = Callable[..., PerElement]


class SubcellStage:
    """The state of one Runge–Kutta stage, its troubled elements, and its inviscid finite-volume `fluxes`.

    Its `parts` have stand-ins for the water boundaries among the scheme's `conditions`. A steady solve
    has an `indicator` of its own.
    """

    def __init__(
        self,
        parts: Parts,
        lattice: Lattice,
        geometry: Geometry,
        t: Scalar,
        u: Nodal,
        indicator: Indicator = troubled_elements,
    ) -> None:
        self.conditions = parts.boundary
        self.parts = parts = copy_with(parts, boundary=with_stand_ins(parts.boundary))
        self.lattice = lattice
        self.geometry = geometry
        self.body = geometry.body
        self.strata = geometry.balance and Strata(lattice, geometry.balance)
        self.t = t
        self.bed = geometry.ground and geometry.ground.heights
        self.viscous = viscous_of(parts.equation)
        with jax.named_scope("ghost cells"):
            self._fill_ghost_cells(u)
        with jax.named_scope("primitive variables"):
            self.waves = waves_of(parts.equation, lattice, u, self._imposed_states(), self.bed)
        with jax.named_scope("troubled elements"):
            self._detect_troubled_elements(indicator)
        self.galerkin = Galerkin(parts, lattice, self.waves, t, self.troubled, self.bed)
        with jax.named_scope("finite-volume fluxes"):
            self._take_finite_volume_fluxes()

    @property
    def friction(self) -> Nodal | None:
        """The strength of a bed's friction, if there is any."""
        return None

    @property
    def under(self) -> list[list[Nodal]] | None:
        """The bed under the ghost cells, if there is one."""
        return None

    @property
    def outside(self) -> list[Nodal]:
        """The states beyond the sides that may be faster than any inside."""
        return self.waves.outside

    def must_be_troubled(self) -> list[PerElement]:
        """Marks of the elements that take finite volumes however smooth they are: at a body, and in backflow."""
        lattice = self.lattice
        marks = [] if self.body is None else [self.body.near > 0]
        for (axis, end), share in self.backflow.items():
            marks.append(lattice.is_side(axis, end, faces=False) & (lattice.peak(share) > 0))
        return marks

    def needed_faces(self) -> list[PerElement]:
        """Along each axis, the faces between elements that need a finite-volume flux."""
        if self.body is None:
            return self.faces
        return [troubled_faces(self.lattice, self.troubled * self.body.wetted, axis) for axis in self.lattice.axes]

    def through_sides(self, fluxes: Fluxes, axis: int) -> Fluxes:
        """The fluxes along an axis, with any on the sides that do not come from the ghost cells."""
        return self.lattice.across_wake_cut(fluxes, axis)

    def balance(self, fluxes: list[Nodal], pushes: list[Nodal] | None, rate: Scalar) -> tuple[Nodal, list[Nodal]]:
        """The rate of the means from the fluxes on all faces, and those that it takes between elements."""
        lattice = self.lattice
        return lattice.net(fluxes), [lattice.from_all_faces(f, axis).between for axis, f in enumerate(fluxes)]

    def _fill_ghost_cells(self, u: Nodal) -> None:
        lattice = self.lattice
        equation = self.parts.equation
        may_have_wakes = lattice.dim > 1 and is_fluid_with_waves(equation)
        self.ghosts = []
        self.backflow: dict[tuple[int, int], Nodal] = {}
        for axis in lattice.axes:
            lift = None if self.strata is None else functools.partial(self.strata.lifted, axis)
            self.ghosts.append(lattice.ghosts(equation, self.parts.boundary, self.t, u, axis, lift))
            for end, condition in enumerate(self.conditions[axis]):
                if may_have_wakes and is_outflow(condition):
                    share = self.backflow[axis, end] = backflow_share(lattice, condition, self.t, u, axis, end)
                    self.ghosts[axis][end] = slowed(
                        equation, self.ghosts[axis][end], share, lattice.direction_on_side(axis, end)
                    )

    def _imposed_states(self) -> list[Nodal]:
        """The ghost cells that can hold what the state does not."""
        return [
            ghost
            for sides, pair in zip(self.parts.boundary, self.ghosts, strict=True)
            for side, ghost in zip(sides, pair, strict=True)
            if not all(condition.passive for condition in side.conditions())
        ]

    def _detect_troubled_elements(self, indicator: Indicator) -> None:
        lattice = self.lattice
        self.troubled = indicator(self.parts, lattice, self.waves, self.t, self.bed)
        for mark in self.must_be_troubled():
            self.troubled = jnp.where(mark, 1.0, self.troubled)
        self.troubled = shared_across_cut(lattice.mesh, self.troubled)
        self.faces = [troubled_faces(self.lattice, self.troubled, axis) for axis in self.lattice.axes]

    def _take_finite_volume_fluxes(self) -> None:
        lattice = self.lattice
        needed = self.needed_faces()
        beds = self.pushes = None
        if self.bed is not None and self.under is not None:
            beds = [lattice.padded(self.bed, axis, pair) for axis, pair in enumerate(self.under)]
        self.fluxes = volume_fluxes(
            self.parts, lattice, self.waves, self.ghosts, beds, self.body, self.strata, needed, self.troubled
        )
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
            jumps.append(jumps_of(lattice, waves, u, bed, self.pushes[axis] if self.pushes else None, axis))
        return Budget(lattice, waves, jumps, self.troubled, self.body and self.body.apertures)

    def rate_of_change(
        self, fluxes: list[Fluxes], rate: Scalar, is_fast: PerElement | None
    ) -> tuple[Nodal, list[tuple[Nodal, Nodal]]]:
        """du/dt without sources and the friction of the means, from these inviscid fluxes; and those on the sides.

        Steps are no longer than 1/`rate`, and an element that `is_fast` for those slows its highest mode.
        """
        with jax.named_scope("finite-volume balance"):
            of_volumes, between = self._finite_volume_balance(fluxes, rate)
        gradients = None if self.viscous is None else self._gradients(self.viscous)
        with jax.named_scope("DG residual"):
            of_polynomials, smooth = self.galerkin.rate_of_means(
                self.faces, between, self.pushes, gradients, self.friction, is_fast
            )
            du = jnp.where(self.troubled > 0, of_volumes, of_polynomials)

        def on_side(axis: int, end: int) -> Nodal:
            lattice = self.lattice
            of_nodes = lattice.on_axes(lattice.to_means, lattice.beside(smooth[axis], axis, end), skip=axis)
            return jnp.where(
                lattice.beside(self.troubled, axis, end) > 0, lattice.beside(between[axis], axis, end), of_nodes
            )

        return du, [(on_side(axis, 0), on_side(axis, 1)) for axis in self.lattice.axes]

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
        of_volumes = [2 / (lattice.thickness(axis, u) / lattice.count) for axis in lattice.axes]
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
        body = self.body
        pushes = self.pushes
        fluxes = [lattice.on_all_faces(self.through_sides(f, axis), axis) for axis, f in enumerate(inviscid)]
        if self.viscous is not None:
            fluxes = [f - self._differences.flux(axis) for axis, f in enumerate(fluxes)]
        fluxes = list(map(lattice.times_areas, fluxes, lattice.axes))
        if body is not None:
            fluxes = list(map(jnp.multiply, body.apertures, fluxes))
            pushes = pushes and list(map(jnp.multiply, body.apertures, pushes))
        du, between = self.balance(fluxes, pushes, rate)
        if body is not None:
            zero = jnp.zeros_like(du[:1])
            du = (du + jnp.concatenate([zero, self._wall, zero])[: len(du)]) * body.per_capacity
        return du, between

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
