"""The open sides of water on subcells: the bed beyond them, and the fluxes of rivers and seas through them."""

from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...equations.boundaries import AbstractBoundary, Side, is_outflow, on_outflow
from ...equations.shallow_water import drag_rate
from ...equations.water_boundaries import Continued, Outside, Section, water_outside
from ...support.annotations import Nodal, Scalar
from ...support.arrays import cut, like, pick_max, pick_min, ramp
from ...support.primitives import quotient
from ..common.operator import Geometry
from .lattice import Fluxes, Lattice
from .primitive_waves import WaterWaves

# Less enters through `Outflow` where bed and surface rise by this share of the depth a cell; from twice that, none.
_HILLSIDE = 0.1
# Water that is this many times as deep as the bed falls in a cell is no sheet. At half that depth it is wholly one.
_DEEPEST_SHEET = 4
# No sheet runs into the last cell once the one behind holds less than this share of its depth.
_LEAST_FEED = 0.01


class OpenSide:
    """The last cells at one side, and the way in which the surface goes on beyond them.

    `condition` is the scheme's. Changes count for one cell, outwards.
    """

    def __init__(
        self,
        condition: AbstractBoundary,
        waves: WaterWaves,
        lattice: Lattice,
        geometry: Geometry,
        friction: Nodal | None,
        place: tuple[Scalar, int, int],
    ) -> None:
        t, self.axis, self.end = place
        self.condition = condition
        self.waves = waves
        self.lattice = lattice
        self.ground = geometry.ground
        self.body = geometry.body
        self.outward = 2 * self.end - 1
        self.spacing = float(lattice.mesh.widths[self.axis][-self.end]) / lattice.count
        self.w = self._cell(waves.w, 0)
        self.depth = self.w[:1]
        self.velocity = self.outward * self.w[1 + self.axis, None]
        self.bed = self._bed(0)
        self.friction = jnp.zeros_like(self.depth) if friction is None else self._cell(friction, 0)
        points = lattice.side_coordinates(self.axis, self.end, self.w)
        self.side = Side(self.axis, self.outward, t, points, waves.conserved(self.w))

    @cached_property
    def outside(self) -> Outside | None:
        """What the water boundaries on this side make of the last cells."""
        lattice = self.lattice
        width = jnp.ones_like(self.depth)
        for other in set(lattice.axes) - {self.axis}:
            width *= lattice.spacing(other, width)
        if self.body is not None:
            width *= lattice.edge(self.body.apertures[self.axis], self.axis, self.end)
        if self.ground is not None and self.ground.open is not None:
            width *= self._cell(self.ground.open, 0)
        reach = lattice.count - 1
        section = Section(
            depth=self.on_face[:1],
            velocity=self.velocity,
            bed=self.bed + self._rise_to_face,
            datum=0.0 if self.ground is None else self.ground.datum,
            slope=(self._bed(reach) - self.bed) * (1 / (reach * self.spacing)),
            friction=self.friction,
            width=width,
            film=self.waves.film,
        )
        return water_outside(
            self.condition, self.waves.equation, self.waves.conserved(self.on_face), section, self.side
        )

    @cached_property
    def on_face(self) -> Nodal:
        """(h, v) just inside the side, under the continued surface."""
        deepening = _minmod(0.5 * self.level_change - 0.5 * (self.bed - self._bed(1)), 0.5 * self.level_change)
        deepening = pick_max(pick_min(deepening, 0.5 * self.depth), -0.5 * self.depth)
        return jnp.concatenate([self.depth + deepening, self.w[1:]])

    @property
    def _rise_to_face(self) -> Nodal:
        """That of the bed from the last cell's centre, as the surface and the depth imply it."""
        return 0.5 * self.level_change - (self.on_face[:1] - self.depth)

    @cached_property
    def level_change(self) -> Nodal:
        """That of the surface inside, or 0 beside dry land."""
        depths = [self._cell(self.waves.w[:1], back) for back in range(3)]
        last, before = ((depths[i] - depths[i + 1]) + (self._bed(i) - self._bed(i + 1)) for i in (0, 1))
        is_wet = ramp(quotient(2 * (depths[1] - self.waves.film), self.depth))
        return is_wet * _minmod(last, 2 * before)

    @cached_property
    def free_change(self) -> Nodal:
        """That of the surface beyond `Outflow`: none at rest, and that of the bed in uniform flow.

        It is the loss of head to friction, as far as the bed or the surface inside falls. Only a sheet goes on
        down whatever its speed.
        """
        gravity = self.waves.gravity
        drag = drag_rate(gravity * self.friction**2, self.depth, self.w[1:])
        loss = -drag * self.velocity * (self.spacing / gravity)
        bed_change = self.bed - self._bed(1)
        along_bed, along_level = (_minmod(loss, change) for change in (bed_change, 2 * self.level_change))
        change = jnp.where(loss < 0, pick_min(along_bed, along_level), pick_max(along_bed, along_level))
        of_sheet = self._sheet_change()
        return jnp.where(of_sheet < pick_min(change, 0.0), of_sheet, change)

    def _sheet_change(self) -> Nodal:
        """That of the bed, where it falls under a sheet; and 0 in a pond.

        The cell behind the last tells what is a sheet. If the last did, deeper water would close its own outlet.
        """
        fall = pick_max(self._bed(1) - self.bed, 0.0)
        behind = self._cell(self.waves.w[:1], 1)
        is_sheet = ramp(quotient(_DEEPEST_SHEET * fall, behind) - 1)
        is_fed = ramp(quotient(behind - self.waves.film, _LEAST_FEED * self.depth))
        # In a pond the depth gains all that the bed falls. A sheet's may gain half.
        is_falling = ramp(3 - quotient(4 * (self.depth - behind), fall + self.waves.film))
        # A single step is no slope that goes on.
        slope = _minmod(fall, 2 * (self._bed(2) - self._bed(1)))
        return -is_sheet * is_fed * is_falling * slope

    def bed_beyond(self, stand_in: AbstractBoundary) -> Nodal:
        """The bed under ghost cells that copy the last cell."""
        lattice = self.lattice
        distances = 1.0 + np.arange(lattice.halo * lattice.count)
        layers = (distances if self.end else distances[::-1]).reshape(lattice.halo, lattice.count).T
        shape = (1, *(n if axis == self.axis else 1 for n in layers.shape for axis in lattice.axes))
        change = self.level_change if isinstance(stand_in, Continued) else self.free_change
        return self.bed + like(layers.reshape(shape), self.bed) * change

    def flux_change(self, chosen_flux: Any, fluxes: Fluxes, pushes: Fluxes | None, backflow: Nodal | float) -> Nodal:
        """What the side's flux gains over that from the ghost cells, the bed's push on the last half cell included."""
        outer = self._felt(fluxes, pushes, 0)
        change = jnp.zeros_like(outer)
        if self.ground is not None and is_outflow(self.condition):
            change = (1 - backflow) * self._without_reflection(outer, self._felt(fluxes, pushes, 1))
            change = on_outflow(self.condition, self.side, change + self._without_runoff(outer + change))
        if self.ground is not None and self.ground.open is not None:
            change *= self._cell(self.ground.open, 0)
        if (outside := self.outside) is None:
            return change
        left, right = [self.on_face, self.waves.primitive(outside.state)][:: self.outward]
        flux = self.waves.smooth_flux(chosen_flux, left, right, self.axis)
        flux = jnp.where(outside.is_exact, self.waves.equation.flux(outside.state, self.axis), flux)
        if self.ground is not None and self.ground.open is not None:
            flux = flux * self._cell(self.ground.open, 0)
        flux = self._pushed(flux, 0.5 * self.waves.gravity * (self.depth + self.on_face[:1]) * self._rise_to_face)
        return jnp.where(outside.governs, flux - outer, change)

    def _without_reflection(self, outer: Nodal, inner: Nodal) -> Nodal:
        """The change of flux that holds the last cell's incoming Riemann invariant, but for friction and slope.

        A copy of the last cell does that over a flat bed. Over an uneven one the invariant would drift or grow.
        This is the condition of Hedstrom, J. Comput. Phys. 30 (1979) 222.
        """
        gravity = self.waves.gravity
        celerity = jnp.sqrt(gravity * self.depth)
        difference = outer - inner
        mass = self.outward * difference[:1]
        momentum = difference[1 + self.axis, None] - gravity * self.depth * self.free_change
        amplitude = quotient((self.velocity + celerity) * mass - momentum, 2 * celerity)
        is_subcritical = ramp(4 - quotient(4 * jnp.abs(self.velocity), celerity))
        is_behind_front = ramp(quotient(4 * self.depth, self._cell(self.waves.w[:1], 1)) - 1)
        # In a sheet, slope and friction leave nothing of the waves.
        is_deep = ramp(2 - quotient(4 * jnp.abs(self.free_change), self.depth))
        amplitude = amplitude * is_subcritical * is_behind_front * is_deep
        carried = jnp.concatenate([jnp.ones_like(self.depth), self.w[1:]])
        return self._pushed(-self.outward * amplitude * carried, amplitude * celerity)

    def _without_runoff(self, flux: Nodal) -> Nodal:
        """The change of flux that lets no shallow water run in from ground that rises beyond the side."""
        rise = self.bed - self._bed(1) + pick_min(self.depth - self._cell(self.waves.w[:1], 1), 0.0)
        is_hillside = ramp(quotient(rise, _HILLSIDE * self.depth) - 1)
        entering = jnp.where(self.outward * flux[:1] < 0, flux[:1], 0.0)
        return -is_hillside * entering * jnp.concatenate([jnp.ones_like(self.depth), self.w[1:]])

    def _felt(self, fluxes: Fluxes, pushes: Fluxes | None, back: int) -> Nodal:
        """The flux through the last cell's outer (0) or inner (1) face, with the bed's push on that half of it."""

        def on_face(x: Fluxes) -> Nodal:
            if self.end and not back:
                return self.lattice.beside(x.between, self.axis, 1)
            face = self.lattice.count - 1 if self.end else back
            return cut(self.lattice.beside(x.low, self.axis, self.end), face, face + 1, 1 + self.axis)

        is_after_face = self.end == back
        flux = on_face(fluxes)
        return flux if pushes is None else self._pushed(flux, on_face(pushes)[int(is_after_face), None])

    def _pushed(self, flux: Nodal, push: Nodal) -> Nodal:
        return jnp.stack([row + push[0] if i == 1 + self.axis else row for i, row in enumerate(flux)])

    def _bed(self, back: int) -> Nodal:
        return jnp.zeros_like(self.depth) if self.ground is None else self._cell(self.ground.heights, back)

    def _cell(self, x: Nodal, back: int) -> Nodal:
        """The cells that lie this many behind the last."""
        if x.shape[1 + self.axis] == 1:
            return jnp.broadcast_to(x, self.depth.shape)
        return self.lattice.behind(x, self.axis, self.end, back)


def _minmod(a: Nodal, b: Nodal) -> Nodal:
    return pick_max(pick_min(a, b), pick_min(pick_max(a, b), 0.0))
