"""Everything that the operator on subcells needs at one state."""

from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..annotations import Nodal, Scalar
from ..equations.fluid_waves import FluidWaves, waves_of
from ..equations.shallow_water import bed_of
from ..equations.viscous import viscous_of
from ..jax_helpers.arrays import total
from ..jax_helpers.fusion import once
from ..kernels import View
from ..spaces.bed import Ground
from ..spaces.blocks import Block
from ..spaces.operator import Parts
from ..spaces.viscous import BR1, diffusive_rate, wavenumbers_of
from .body import Body, wall_force, wall_rate
from .entropy import Budget, jumps_of
from .galerkin import Galerkin
from .lattice import Fluxes, Lattice
from .shores import bed_ghosts, bed_pushes, drained
from .switch import rough_elements, rough_faces
from .viscous import Differences
from .volumes import volume_fluxes

_PENALTY = 1.0


class SubcellStage:
    """The state of one Runge–Kutta stage, which of its elements are rough, and its inviscid finite-volume `fluxes`."""

    def __init__(
        self, parts: Parts, lattice: Lattice, ground: Ground | None, body: Body | None, t: Scalar, u: Nodal
    ) -> None:
        self.parts, self.lattice, self.body, self.t = parts, lattice, body, t
        equation, axes, self.bed = parts.equation, lattice.axes, ground and ground.heights
        self.viscous = viscous_of(equation)
        self.ghosts = [lattice.ghosts(equation, parts.boundary, t, u, axis) for axis in axes]
        # Only these can hold what the state does not.
        imposed = [
            ghost
            for sides, pair in zip(parts.boundary, self.ghosts, strict=True)
            for side, ghost in zip(sides, pair, strict=True)
            if not all(condition.passive for condition in side.conditions())
        ]
        self.waves = waves_of(equation, lattice.dim, u, imposed, lattice, self.bed)
        self.rough = needed = rough_elements(lattice, self.waves, parts.boundary, t, self.bed)
        if body is not None:
            self.rough = jnp.maximum(self.rough, body.near)
            needed = self.rough * body.wetted
        self.faces = [rough_faces(lattice, self.rough, axis) for axis in axes]
        self.galerkin = Galerkin(parts, lattice, self.waves, t, self.rough, self.bed)
        self.under = beds = self.pushes = None
        if ground is not None and (function := bed_of(equation)) is not None:
            self.under = [bed_ghosts(lattice, parts, function, ground, t, u, axis) for axis in axes]
            beds = [lattice.padded(ground.heights, axis, pair) for axis, pair in enumerate(self.under)]
        faces = [rough_faces(lattice, needed, axis) for axis in axes]
        self.fluxes = volume_fluxes(parts, lattice, self.waves, self.ghosts, beds, body, faces)
        if beds:
            self.pushes = [lattice.on_all_faces(f.channels(-2, None), a) for a, f in enumerate(self.fluxes)]
            self.fluxes = [f.channels(0, -2) for f in self.fluxes]

    def budget(self) -> Budget:
        """The entropy that fluxes make at this state."""
        lattice, waves, jumps = self.lattice, self.waves, []
        for axis in lattice.axes:
            u, bed = lattice.with_neighbours(waves.u, axis, self.ghosts[axis]), None
            if self.bed is not None and self.under is not None:
                bed = lattice.with_neighbours(self.bed, axis, self.under[axis])
            u = waves.conserved(waves.primitive(u)) if waves.dries else u
            jumps.append(jumps_of(waves, u, bed, self.pushes[axis] if self.pushes else None, axis))
        return Budget(lattice, waves, jumps, self.rough, self.body and self.body.apertures)

    def rate_of_change(self, fluxes: list[Fluxes], rate: Scalar) -> Nodal:
        """du/dt without sources and friction, from these inviscid fluxes. Steps are no longer than 1/`rate`."""
        lattice = self.lattice
        of_volumes: Any
        if self.viscous is None and self.body is None and not self.waves.dries:
            on_faces = [lattice.all_faces(f, axis) for axis, f in enumerate(fluxes)]
            of_volumes = self._balance, (on_faces, lattice.inverse_widths(self.waves.u.dtype))
            between = [f.between for f in fluxes]
        else:
            rate_of_volumes, between = self._with_all_terms(fluxes, rate)
            of_volumes = (lambda block: block), (rate_of_volumes,)
        gradients = self._gradients if self.viscous else None
        return self.galerkin.slope(self.faces, between, self.pushes, gradients, of_volumes)

    def _balance(self, fluxes: list[Block], inverse_widths: list[Scalar]) -> Block:
        """−Σ Δf/h in one element."""
        count = self.lattice.count
        return total(jnp.diff(f, axis=1 + axis) * (-count * inverse_widths[axis]) for axis, f in enumerate(fluxes))

    def diffusive_rate(self) -> Scalar:
        """A bound on the eigenvalues of the viscous terms."""
        lattice, u = self.lattice, self.waves.held
        assert self.viscous is not None
        of_volumes = [2 / lattice.spacing(axis, u) for axis in lattice.axes]
        smooth = wavenumbers_of(lattice.gauss, self.parts.boundary, u, _PENALTY)
        wavenumbers = [jnp.where(self.rough > 0, a, b) for a, b in zip(of_volumes, smooth, strict=True)]
        rate = diffusive_rate(self.viscous, lattice, u, self._differences.slopes, wavenumbers)
        if self.body is not None and isinstance(self.waves, FluidWaves):
            rate += wall_rate(self.body, self.waves, self.viscous)
        return rate

    def force(self) -> Float[Array, " dim"]:
        """The fluid's force on the obstacle."""
        return -jnp.sum(self.lattice.element_integral(self._wall), range(1, self._wall.ndim))

    def _with_all_terms(self, inviscid: list[Fluxes], rate: Scalar) -> tuple[Nodal, list[View]]:
        """The rate of the means in rough elements, and the fluxes between elements."""
        lattice, waves, body, pushes = self.lattice, self.waves, self.body, self.pushes
        fluxes = [lattice.on_all_faces(f, axis) for axis, f in enumerate(inviscid)]
        if self.viscous is not None:
            fluxes = [f - self._differences.flux(axis) for axis, f in enumerate(fluxes)]
        if body is not None:
            fluxes = list(map(jnp.multiply, body.apertures, fluxes))
            pushes = pushes and list(map(jnp.multiply, body.apertures, pushes))
        fluxes = list(map(once, fluxes))
        if isinstance(waves, FluidWaves) and waves.dries and self.parts.limiter:
            water = waves.u[:1] if body is None else body.capacity * waves.u[:1]
            fluxes = drained(lattice, waves, fluxes, water, self.rough, rate)
        du = lattice.net(fluxes)
        if pushes is not None:
            du += bed_pushes(lattice, pushes, len(du))
        if body is not None:
            zero = jnp.zeros_like(du[:1])
            du = (du + jnp.concatenate([zero, self._wall, zero])[: len(du)]) * body.per_capacity
        return du, [lattice.from_all_faces(f, axis).between for axis, f in enumerate(fluxes)]

    @cached_property
    def _wall(self) -> Nodal:
        assert self.body is not None and isinstance(self.waves, FluidWaves)
        return wall_force(self.body, self.waves, self.viscous)

    @cached_property
    def _differences(self) -> Differences:
        assert self.viscous is not None
        return Differences(self.viscous, self.lattice, self.parts.boundary, self.t, self.waves.held, self.body)

    @cached_property
    def _gradients(self) -> BR1:
        assert self.viscous is not None
        nodal, grid = self.galerkin.nodal, self.lattice.gauss
        return BR1(self.viscous, grid, self.parts.boundary, self.t, nodal, self.rough, self.faces, _PENALTY)
