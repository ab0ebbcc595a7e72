"""What a stage on subcells needs for water: the ground, open sides, shores, and the terms of the land."""

import functools
import itertools
from functools import cached_property

import jax
import jax.numpy as jnp

from ...equations.boundaries import is_outflow
from ...equations.water_boundaries import has_water_boundary
from ...support.annotations import Nodal, PerElement, Scalar
from ...support.arrays import cut, like
from ...support.primitives import larger, smaller
from ..common.bed import only
from ..common.land import land_at
from .lattice import Fluxes, Lattice
from .open_water import OpenSide
from .primitive_waves import WaterWaves
from .runoff import Named, friction, split_friction
from .shores import bed_ghosts, bed_pushes, drained, is_thin, wet_faces, withheld_shares
from .skipping import where_needed
from .stage import SubcellStage


class WaterStage(SubcellStage):
    """A stage of water, which may run dry. Dry land is skipped."""

    waves: WaterWaves

    @cached_property
    def land(self) -> Named:
        """The friction, rain and infiltration at this time, by name."""
        return land_at(self.parts.equation, self.geometry.land, self.lattice, self.t, self.waves.u)

    @property
    def friction(self) -> Nodal | None:
        """g n², if there is friction."""
        return self.waves.gravity * self.land["friction"] ** 2 if "friction" in self.land else None

    @property
    def outside(self) -> list[Nodal]:
        """The states beyond the sides that may be faster than any inside."""
        waters = [side.outside for side in self._open_sides.values()]
        return self.waves.outside + [water.state for water in waters if water is not None]

    def with_land(self, du: Nodal) -> Nodal:
        """du/dt with the rain, the friction and the infiltration."""
        w = self.waves.w
        du = self._with_rain(du)
        if self.friction is not None:
            du += friction(self.friction, w)
        if (capacity := self.land.get("infiltration")) is not None:
            soaking = jnp.where(self.waves.u[:1] > 0, capacity, smaller(larger(du[:1], 0.0), capacity))
            du -= soaking * jnp.concatenate([jnp.ones_like(w[:1]), w[1:]])
        return du

    def split_with_land(self, du: Nodal, source: Nodal | None, rate: Scalar) -> tuple[Nodal, Named, Named]:
        """du/dt for steps of up to 1/`rate`; the terms that those defer; and the gains in depth that du/dt has."""
        zero = jnp.zeros_like(du[:1])
        du = self._with_rain(du)
        gains = {"rain": zero + self.land["rain"]} if "rain" in self.land else {}
        deferred = {"infiltration": zero + self.land["infiltration"]} if "infiltration" in self.land else {}
        if self.friction is not None:
            du, deferred["friction"] = split_friction(
                self.lattice, self._near_water, self.friction, self.waves.w, du, rate
            )
        if source is not None:
            deferred["source"] = larger(-source[:1], 0.0)
            gains["source"] = source[:1] + deferred["source"]
            du += only(0, deferred["source"], len(du))
        return du, deferred, gains

    def _with_rain(self, du: Nodal) -> Nodal:
        return du + only(0, jnp.broadcast_to(self.land["rain"], du[:1].shape), len(du)) if "rain" in self.land else du

    @cached_property
    def under(self) -> list[list[Nodal]] | None:
        """The bed under the ghost cells."""
        lattice = self.lattice
        if (ground := self.geometry.ground) is None:
            return None
        pairs = ([self._open_sides.get((axis, end)) for end in (0, 1)] for axis in lattice.axes)
        return [bed_ghosts(lattice, self.parts, ground, x, self.t, self.waves.u, axis) for axis, x in enumerate(pairs)]

    def must_be_troubled(self) -> list[PerElement]:
        """Those of any law; and those at an open side, or in shallow water."""
        at_sides = [self.lattice.is_side(axis, end, faces=False) for axis, end in self._open_sides]
        return [*super().must_be_troubled(), *at_sides, is_thin(self.lattice, self.waves, self.friction)]  # type: ignore[list-item]

    def needed_faces(self) -> list[PerElement]:
        """Those of any law that have water on either side."""
        return list(map(jnp.multiply, super().needed_faces(), self._wet_faces))

    def through_sides(self, fluxes: Fluxes, axis: int) -> Fluxes:
        """The fluxes, with those of rivers and seas on the open sides."""
        lattice = self.lattice
        sides = [self._open_sides.get((axis, end)) for end in (0, 1)]
        if not any(sides):
            return fluxes
        pushes = self.pushes and lattice.from_all_faces(self.pushes[axis], axis)
        ends = [lattice.beside(fluxes.between, axis, end) for end in (0, 1)]
        with jax.named_scope("open sides"):
            for end, side in enumerate(sides):
                if side is not None:
                    backflow = self.backflow.get((axis, end), 0.0)
                    ends[end] += side.flux_change(self.parts.space.flux, self.fluxes[axis], pushes or None, backflow)
        return fluxes._replace(between=lattice.with_ends(fluxes.between, axis, ends))

    def balance(self, fluxes: list[Nodal], pushes: list[Nodal] | None, rate: Scalar) -> tuple[Nodal, list[Nodal]]:
        """As for any law, but with the bed's pushes; and no cell loses more water than it has."""
        lattice = self.lattice
        needed = self.troubled * self._near_water
        water = self.waves.u[:1] if self.body is None else self.body.capacity * self.waves.u[:1]
        withheld = jnp.zeros_like(water)
        if self.parts.limiter:
            shares = functools.partial(withheld_shares, rate=rate)
            withheld = where_needed(lattice, needed, shares, [f[:1] for f in fluxes], water, needed)
        cells = jnp.concatenate([withheld, self.waves.w[1:]])
        wide = []
        between = []
        for axis, f in enumerate(fluxes):
            nothing = None if lattice.periodic[axis] else [jnp.zeros_like(lattice.edge(cells, axis, 0))] * 2
            wide.append(lattice.with_neighbours(cells, axis, nothing))
            before, after = (lattice.from_all_faces(cut(wide[-1], i, i - 1 or None, 1 + axis), axis) for i in (0, 1))
            pairs = jnp.concatenate([before.between, after.between], 1 + axis)
            between.append(drained(lattice.from_all_faces(f, axis).between, pairs, axis))

        def net(local: Lattice, fluxes: list[Nodal], wide: list[Nodal], pushes: list[Nodal] | None) -> Nodal:
            du = local.net([drained(f, x, axis) for axis, (f, x) in enumerate(zip(fluxes, wide, strict=True))])
            return du if pushes is None else du + bed_pushes(local, pushes, len(du))

        return where_needed(lattice, needed, net, fluxes, wide, pushes), between

    @cached_property
    @jax.named_scope("open sides")
    def _open_sides(self) -> dict[tuple[int, int], OpenSide]:
        sides = {}
        for axis, end in itertools.product(self.lattice.axes, (0, 1)):
            condition = self.conditions[axis][end]
            if has_water_boundary(condition) or (self.bed is not None and is_outflow(condition)):
                manning = self.land.get("friction")
                sides[axis, end] = OpenSide(
                    condition, self.waves, self.lattice, self.geometry, manning, (self.t, axis, end)
                )
        return sides

    @cached_property
    def _near_water(self) -> PerElement:
        """1 in the elements that hold water or may gain some through a face, and 0 on dry land."""
        lattice = self.lattice
        near = [x for axis, faces in enumerate(self._wet_faces) for x in lattice.sides(faces, axis)]
        near += [like(lattice.is_side(axis, end, faces=False), near[0]) for axis, end in self._open_sides]
        return functools.reduce(jnp.maximum, near)

    @cached_property
    def _wet_faces(self) -> list[PerElement]:
        return [wet_faces(self.lattice, self.waves, self.ghosts[axis], axis) for axis in self.lattice.axes]
