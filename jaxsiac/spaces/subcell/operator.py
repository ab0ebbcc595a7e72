"""The operator on subcells: dū/dt = −Δf/h + source, with one flux on each face."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...equations.base import has_nonconservative_terms
from ...equations.boundaries import periodic_axes
from ...equations.normals import Direction
from ...equations.shallow_water import land_terms
from ...equations.sources import is_on_cells, nonlocal_forcing, source_of
from ...steppers.tableau import stability_limits
from ...support.annotations import Flag, Nodal, PerElement, Scalar, State
from ...support.arrays import divide, dot, epsilon, largest, like, pick_max, root, total
from ...support.primitives import larger
from ...support.trees import copy_with
from ..common.mapped_grid import on_mapped_mesh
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
from .body import wall_force
from .entropy import Corrected
from .lattice import lattice_of
from .mapped_lattice import MappedLattice
from .primitive_waves import depth_scale, desingularise_velocity
from .runoff import settled
from .stage import SubcellStage
from .steady import steadily_troubled, with_steady_capturing
from .step_limit import POSITIVE_COURANT, courant_limits
from .water_stage import WaterStage

# The first step of a run over the usual one, and what each later step adds to that.
_FIRST_STEP = 0.25
_STEP_GROWTH = 0.15


class SubcellOperator(AbstractOperator):
    """Works on arrays of shape (channels, *subcells, *elements)."""

    def __init__(self, parts: Parts, geometry: Geometry) -> None:
        super().__init__(parts, geometry)
        self.lattice = lattice_of(parts.space.bare(), periodic_axes(parts.boundary))
        self.limits = courant_limits(self.lattice, parts)
        self.staged = parts
        if self.metrics is not None:
            self.lattice = MappedLattice(self.lattice, *self.metrics)
            self.staged = on_mapped_mesh(parts)
        self.dries = parts.equation.has_dry_states
        self.geometry = geometry
        self.body = geometry.body
        shares = [x for x in (self.body and self.body.capacity, self.ground and self.ground.open) if x is not None]
        self.fluid = math.prod(shares) if shares else None  # type: ignore[arg-type, assignment]
        if self.dries:
            terms = [*land_terms(parts.equation), *["source"] * (source_of(parts) is not None)]
            self.deferred = tuple(name for name in terms if name != "rain")

    def share_of_limit(self, cfl: Scalar) -> Scalar:
        """A `cfl` above 1 counts from `POSITIVE_COURANT`, and so lengthens a step only beyond the limit."""
        unit = POSITIVE_COURANT / self.limits.troubled
        return cfl if unit >= 1 else jnp.where(cfl > 1, larger(cfl * unit, 1.0), cfl)

    def start_up(self, steps: Scalar) -> Scalar:
        """The speeds of initial data underrate those of the Riemann fans that open from them."""
        return jnp.minimum(_FIRST_STEP + _STEP_GROWTH * steps, 1.0)

    def valid(self) -> Flag | bool:
        """Whether the parameters are in range, and any obstacle is finite and leaves some fluid."""
        return super().valid() & (True if self.body is None else self.body.valid)

    def inward(self, u: State) -> Nodal:
        """The subcells before the elements."""
        return self.lattice.swap(u)

    def outward(self, u: Nodal) -> State:
        """The elements before the subcells."""
        return self.lattice.swap(u)

    def rhs(self, t: Scalar, u: Nodal, record: bool = False, split: bool = False) -> RightHandSide:
        """Finite volumes in troubled elements, with any correction, and DG in the others."""
        stage = self._stage(t, u)
        return self._rhs(stage, u, *self._transport_rate(stage), record, split)

    def steady_rhs(self, u: Nodal, troubled: Float[Array, "*elements"]) -> Nodal:
        """With `SteadyCapturing` in the given elements, and no mode slowed."""
        stage = self._steady_stage(u, troubled[(None,) * (1 + self.lattice.dim)])
        return self._rhs(stage, u, self._transport_rate(stage)[0], None, False, False).du

    def troubled_when_steady(self, u: Nodal) -> Float[Array, "*elements"]:
        """Those at shocks."""
        return self._steady_stage(u).troubled.reshape(self.lattice.mesh.elements)

    def wetted(self, u: Nodal, axis: int, end: int) -> Wetted:
        """The means over the subcells' faces."""
        stage = self._steady_stage(u)
        rate = self._transport_rate(stage)[0]
        whole = stage.rate_of_change(stage.fluxes, rate, None)[1][axis][end]
        if stage.viscous is None:
            return wetted_side(self.lattice, axis, end, whole, None)
        inviscid = copy_with(stage, viscous=None).rate_of_change(stage.fluxes, rate, None)[1][axis][end]
        return wetted_side(self.lattice, axis, end, inviscid, inviscid - whole)

    def wetted_obstacle(self, u: Nodal) -> Wetted:
        """The wall within each subcell, which has no area where there is none."""
        lattice = self.lattice
        stage = self._stage(like(0.0, u), u)
        volume = lattice.volume(u) / lattice.count**lattice.dim
        size = root(dot(self.body.wall, self.body.wall))
        normal = divide(self.body.wall, size)
        pressure, whole = (-volume * wall_force(self.body, stage.waves, viscous) for viscous in (None, stage.viscous))
        centres = lattice.swap(jnp.stack(self.positions(u)))
        return Wetted(centres - self.body.distance * normal, volume * size, normal, pressure, whole - pressure)

    def positions(self, u: Nodal) -> list[Array]:
        """The centres of the subcells."""
        return self.lattice.positions(u)

    def for_reading(self, u: Nodal) -> State:
        """The means in the box."""
        lattice: Any = self.lattice
        return self.outward(lattice.box.mean_values(lattice.nodal_values(u)) if lattice.is_mapped else u)

    def _rhs(
        self, stage: SubcellStage, u: Nodal, transport: Scalar, is_fast: PerElement | None, record: bool, split: bool
    ) -> RightHandSide:
        parts = self.parts
        t = stage.t
        any_direction, decay = stability_limits(parts.stepper)
        rate = transport
        fluxes = stage.fluxes
        term = None
        diffusion = like(0.0, u)
        if parts.correction is not None:
            term = stage.budget().corrected(stage.parts, t, fluxes)
            fluxes = term.fluxes
            rate = rate + term.rate / decay
        du, on_sides = stage.rate_of_change(fluxes, transport, is_fast)
        seen = _describe(stage, du, term) if record else None
        if stage.viscous is not None:
            diffusion = stage.diffusive_rate() / decay
        if has_nonconservative_terms(parts.equation):
            du -= stage.nonconservative_terms()
        source = None
        if source_of(parts) is not None:
            source, stiffness = self._source(stage, t, u)
            du = du + source
            rate = rate + stiffness / any_direction
        deferred = inflows = None
        if isinstance(stage, WaterStage) and not split:
            du = stage.with_land(du)
        elif isinstance(stage, WaterStage):
            with jax.named_scope("friction, rain and infiltration"):
                du, terms, gains = stage.split_with_land(du, source, transport)
            deferred = jnp.concatenate([terms[name] for name in self.deferred]) if terms else None
            inflows = self.side_inflows(self.lattice, on_sides) | {name: self.integral(x) for name, x in gains.items()}
        du = self.balanced(du)
        if self.body is not None:
            du = jnp.where(self.body.per_capacity > 0, du, 0.0)
        if self.ground is not None and self.ground.open is not None:
            du *= self.ground.open
        return RightHandSide(du, rate + diffusion, seen, diffusion, deferred, inflows)

    def advanced(self, u: Nodal, change: Nodal) -> tuple[Nodal, dict[str, Scalar]]:
        """Friction slows the water implicitly, and sinks take no more of it than there is."""
        if not self.deferred:
            return u + change, {}
        fields = len(u)
        deferred = {name: change[fields + i, None] for i, name in enumerate(self.deferred)}
        with jax.named_scope("friction, rain and infiltration"):
            state, taken = settled(self.lattice, u, change[:fields], deferred)
        return state, {name: self.integral(depth) for name, depth in taken.items()}

    def limit(self, u: Nodal) -> Limited:
        """The fluxes have kept the stage positive already, but only up to the full step. Films of water are slowed."""
        if self.dries:
            if self.ground is not None and self.ground.open is not None:
                u = u * self.ground.open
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
        return self._stage(like(0.0, u), u).force()

    @jax.named_scope("source")
    def _source(self, stage: SubcellStage, t: Scalar, u: Nodal) -> tuple[Nodal, Scalar]:
        """The source's means, and its rate. One that is bound to the cells gets the means, troubled or not."""
        lattice = self.lattice
        own: Any = self.parts.source
        arguments = (t, lattice.swap(u), lattice.positions(u))
        if not is_on_cells(own, *arguments):
            return stage.galerkin.source(source_of(self.parts))  # type: ignore[arg-type]
        source, stiffness = nonlocal_forcing(own, *arguments)
        if (of_law := source_of(self.parts, with_scheme=False)) is None:
            return lattice.swap(source), stiffness
        pointwise, rate = stage.galerkin.source(of_law)
        return lattice.swap(source) + pointwise, stiffness + rate

    def _stage(self, t: Scalar, u: Nodal) -> SubcellStage:
        return (WaterStage if self.dries else SubcellStage)(self.staged, self.lattice, self.geometry, t, u)

    def _steady_stage(self, u: Nodal, troubled: PerElement | None = None) -> SubcellStage:
        parts = with_steady_capturing(self.staged)

        def indicator(_: Parts, *rest: Any) -> PerElement:
            return steadily_troubled(self.staged, *rest) if troubled is None else troubled

        kind = WaterStage if self.dries else SubcellStage
        return kind(parts, self.lattice, self.geometry, like(0.0, u), u, indicator)

    @jax.named_scope("step limit")
    def _transport_rate(self, stage: SubcellStage) -> tuple[Scalar, PerElement | None]:
        """The inverse of the step that the waves allow; and marks of the elements that are too fast for plain DG."""
        lattice = self.lattice
        waves = stage.waves
        limits = self.limits
        narrowest = [float(widths.min()) / lattice.count for widths in lattice.mesh.widths]
        own = [
            waves.speed(waves.w, lattice.direction_at_nodes(a)) * (1 / lattice.spacing(a, waves.w))
            for a in lattice.axes
        ]
        if lattice.is_mapped:
            beyond = _crossings_on_sides(stage)
        else:
            beyond = [
                [waves.speed(w, a) * (1 / h) for a, h in enumerate(narrowest)]
                for w in map(waves.primitive, stage.outside)
            ]
        is_smooth = jnp.max(stage.troubled) == 0 if limits.smooth < limits.troubled else True

        def rates(crossings: list[Nodal]) -> tuple[Nodal, Nodal]:
            """Those of plain DG, and of a flow with troubled elements."""
            summed = total(crossings)
            along_axes = functools.reduce(pick_max, crossings) * (1 / limits.along_an_axis)
            return summed * (1 / limits.smooth), pick_max(summed * (1 / limits.troubled), along_axes)

        plain, long = map(lattice.peak, rates(own))
        chosen = [jnp.where(is_smooth, *pair) for pair in [(plain, long), *map(rates, beyond)]]
        rate = functools.reduce(larger, map(largest, chosen))
        if isinstance(stage, WaterStage) and "rain" in stage.land:
            # On dry land no wave limits the step yet, but one will on the depth that falls during it.
            per_length = sum(1 / h for h in narrowest) / limits.smooth
            cube = stage.waves.gravity * largest(stage.land["rain"]) * per_length**2
            rate = larger(rate, jnp.cbrt(lax.stop_gradient(cube)))
        return rate, None if is_smooth is True else ~is_smooth & (plain > rate)


def _crossings_on_sides(stage: SubcellStage) -> list[list[Nodal]]:
    """How fast the waves of each boundary that imposes a state would cross the subcells there, along each axis."""
    lattice: Any = stage.lattice
    crossings = []
    for axis, pair in enumerate(stage.parts.boundary):
        for end in (end for end, side in enumerate(pair) if not all(c.passive for c in side.conditions())):
            w = stage.waves.primitive(lattice.edge(stage.ghosts[axis][end], axis, 1 - end))
            normals = [Direction(list(lattice.edge(areas.normal, axis, end))) for areas in lattice.metrics.at_nodes]
            spacings = [lattice.edge(lattice.spacing(a, w), axis, end) for a in lattice.axes]
            crossings.append([stage.waves.speed(w, n) / h for n, h in zip(normals, spacings, strict=True)])  # type: ignore[arg-type]
    return crossings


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
