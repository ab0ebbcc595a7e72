"""The seam between a space and the solver."""

import abc
import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...equations.base import Equation, admissible, entropy_of
from ...equations.boundaries import SIDES, Boundaries
from ...equations.normals import axis_normal
from ...kernels import fused
from ...support.annotations import Flag, Function, Inner, Scalar, State, Traceable
from ...support.arrays import like

# With its ghost elements, such a line fits the threads of one block of a GPU.
_SHORT_LINE = 512


class Parts(Protocol):
    """What a `Scheme` puts together. Those that are built on spaces come later in the order of imports."""

    equation: Equation
    space: Any
    correction: Any
    viscosity: Any
    stepper: Any
    boundary: Boundaries
    source: Function | None
    limiter: bool
    obstacle: Function | None


class Geometry(NamedTuple):
    """What a scheme has on its mesh that does not change. It costs more than many steps, so a run builds it once."""

    # A `Ground`, and on subcells a `Body`; or None.
    ground: Any
    body: Any = None
    # The friction, rain and infiltration that vary in space alone, by name.
    land: dict[str, Inner] = {}
    # For a gas under gravity, the `Balance` of the run.
    balance: Any = None
    # On a mapped mesh, the `Metrics` of the space's grid, and of the one that takes its fluxes at the nodes.
    metrics: Any = None


class Wetted(NamedTuple):
    """The points of a boundary or of an obstacle's surface. Each has channels first, and the operator's layout."""

    positions: Inner
    # The length or the area for which each point stands, and the unit normal into the fluid.
    area: Inner
    normal: Inner
    # The force of the fluid on that area, from its pressure and from its viscous stress.
    pressure_force: Inner
    viscous_force: Inner


class Diagnostics(eqx.Module):
    """What the entropy correction and the shock capturing do at one state, from `Scheme.diagnostics`.

    Entries that a scheme does not have are None.
    """

    alpha: Float[Array, "*elements"] | None
    """The correction's coefficient α: one number for the global correction, and otherwise one for each element."""
    theta: Scalar | None
    """The weight θ of the first correction in a `BlendedCorrection`."""
    correction_ratio: Scalar
    """The size of the correction c relative to the uncorrected right-hand side r: ‖c‖/‖r‖."""
    entropy_residual: Scalar
    """The norm ‖D_h‖ of the residual of the entropy equation, with the correction included."""
    viscosity: Float[Array, "*elements"] | None
    """The artificial viscosity ν of each element."""
    dissipation: Float[Array, "*elements"] | None
    """The rate at which the artificial viscosity removes entropy in each element: φ_diss = ν ∫∇w·∇u."""
    rough: Float[Array, "*elements"] | None = None
    """The troubled-cell flags of `SubcellDG`: 1 in the elements that take finite volumes, and 0 where DG is used."""
    force: Float[Array, " dim"] | None = None
    """The fluid's force on the obstacle."""


class RightHandSide(NamedTuple):
    """du/dt, the reciprocal of the largest stable step, and any diagnostics."""

    du: Inner
    rate: Scalar
    record: Diagnostics | None = None
    # The part of the rate that is due to diffusion.
    diffusion: Scalar | float = 0.0
    # For a step that asks for them apart: the strengths of the operator's `deferred` terms, one channel each.
    deferred: Inner | None = None
    # For water, the volume that enters in a unit of time: through each side by its name, as rain, and by the source.
    inflows: dict[str, Scalar] | None = None


class Limited(NamedTuple):
    """A stage made admissible. Its flags may have any shape, so that a step need reduce them only once."""

    u: Inner
    # Whether a longer step could undo what keeps it admissible.
    acted: Bool[Array, "..."]
    # Whether that could be done.
    positive: Bool[Array, "..."]


class AbstractOperator(abc.ABC):
    """A scheme's right-hand side, step limit and limiter.

    It works on arrays with the fields first, and otherwise in a layout of its own. Every term of
    the law belongs to `rhs`, and every measure of the domain to `totals`.
    """

    # The bed as the space sees it, and the share of each unknown's volume that is fluid; one channel each.
    bed: Inner | None = None
    fluid: Inner | None = None
    # The names of the terms that a step takes implicitly.
    deferred: tuple[str, ...] = ()
    is_fused = True

    def __init__(self, parts: Parts, geometry: Geometry) -> None:
        self.parts = parts
        self.ground = geometry.ground
        self.land = geometry.land
        self.balance = geometry.balance
        self.metrics = geometry.metrics
        self.bed = self.ground and self.ground.heights + self.ground.datum

    def share_of_limit(self, cfl: Scalar) -> Scalar:
        """The automatic step over the step limit, for a user's `cfl`. Up to 1 it promises stable steps."""
        return cfl

    def start_up(self, steps: Scalar) -> Scalar | float:
        """An automatic step over the usual one, after this many steps of a run."""
        return 1.0

    @property
    def is_short_line(self) -> bool:
        """Whether the mesh is a line of so few elements that a whole run is best made one kernel."""
        mesh = self.parts.space.mesh
        return mesh.dim == 1 and mesh.elements[0] <= _SHORT_LINE

    def unfused(self) -> Self:
        """The operator for code that is compiled whole, as one kernel. Its `fused` changes nothing."""
        operator = copy.copy(self)
        operator.is_fused = False
        return operator

    def fused(self, function: Traceable) -> Traceable:
        """A function of arrays in the operator's layout, run as kernels."""
        mesh = self.parts.space.mesh
        return fused(function, mesh.elements, self.parts.space.degree + 1) if self.is_fused else function

    @abc.abstractmethod
    def inward(self, u: State) -> Inner:
        """From the users' layout to the operator's. Leading axes are kept."""

    @abc.abstractmethod
    def outward(self, u: Inner) -> State:
        """The inverse of `inward`."""

    @abc.abstractmethod
    def rhs(self, t: Scalar, u: Inner, record: bool = False, split: bool = False) -> RightHandSide:
        """du/dt and the step limit at one state; with `record`, also its `Diagnostics`.

        With `split`, du/dt lacks the `deferred` terms.
        """

    def steady_rhs(self, u: Inner, troubled: Float[Array, "*elements"]) -> Inner:
        """du/dt at t = 0, in the form that a steady solve converges. The `troubled` elements take finite volumes."""
        return self.rhs(like(0.0, u), u).du

    def troubled_when_steady(self, u: Inner) -> Float[Array, "*elements"]:
        """1 in the elements that should take finite volumes in `steady_rhs`."""
        return jnp.zeros(self.parts.space.mesh.elements, u.dtype)

    @abc.abstractmethod
    def wetted(self, u: Inner, axis: int, end: int) -> Wetted:
        """What a fluid does to a boundary, from the numerical fluxes of `steady_rhs`."""

    @abc.abstractmethod
    def positions(self, u: Inner) -> list[Array]:
        """Those of the unknowns, in the users' layout."""

    def for_reading(self, u: Inner) -> State:
        """The state in the users' layout, as the space on the box takes it for values at points."""
        return self.outward(u)

    def advanced(self, u: Inner, change: Inner) -> tuple[Inner, dict[str, Scalar]]:
        """The state after a sum of right-hand sides, whose last channels are the `deferred` terms.

        Also gives the volume of water that each of those has taken.
        """
        return u + change, {}

    @abc.abstractmethod
    def limit(self, u: Inner) -> Limited:
        """A stage made admissible."""

    def admissible(self, u: Inner) -> Flag:
        """Whether the state is one that the space can hold. NaN passes; it is a blow-up."""
        return admissible(self.parts.equation, u)

    @abc.abstractmethod
    def totals(self, x: Inner) -> Float[Array, " channels"]:
        """The integral of each channel over the domain."""

    def integral(self, x: Inner) -> Scalar:
        """The integral over the domain, summed over channels."""
        return jnp.sum(self.totals(x))

    def entropy(self, u: Inner) -> Scalar:
        """∫U, with the potential energy of water over a bed."""
        density = entropy_of(self.parts.equation, u)
        if self.bed is not None:
            density += like(self.parts.equation.gravity, u) * u[:1] * self.bed  # type: ignore[attr-defined]
        return self.integral(density)

    def valid(self) -> Flag | bool:
        """Whether a mapping, a bed and an obstacle are usable, which cannot be checked while they are traced."""
        if self.metrics is not None:
            return jnp.all(jnp.stack([jnp.all(each.jacobian > 0) for each in self.metrics]))
        return True if self.bed is None else jnp.all(jnp.isfinite(self.bed))

    def balanced(self, du: Inner) -> Inner:
        """du/dt without the truncation error that it has on the atmosphere of a gas under gravity."""
        return du if self.balance is None or self.balance.residual is None else du - self.balance.residual

    def side_inflows(self, grid: Any, on_sides: Sequence[Sequence[Inner]]) -> dict[str, Scalar]:
        """The volume that enters through each side that is not periodic, from the flux at its points."""
        inflows = {}
        for axis, pair in enumerate(on_sides):
            for end, flux in () if grid.periodic[axis] else enumerate(pair):
                inflows[SIDES[axis][end]] = (1 - 2 * end) * jnp.sum(flux[:1] * grid.side_weights(axis, flux))
        return inflows


def wetted_side(grid: Any, axis: int, end: int, inviscid: Inner, viscous: Inner | None) -> Wetted:
    """From the fluxes along the axis at a boundary's points, per area of the box."""
    weights = grid.side_weights(axis, inviscid)
    outward = 2 * end - 1
    size = grid.side_area(axis, end)
    normal = [
        jnp.broadcast_to(like(n, weights), weights.shape[1:]) for n in axis_normal(grid.direction_on_side(axis, end))
    ]
    momentum = slice(1, 1 + grid.dim)
    pressure_force = outward * weights * inviscid[momentum]
    return Wetted(
        positions=jnp.stack([like(x, weights) for x in grid.side_coordinates(axis, end, inviscid)]),
        area=weights if size is None else weights * size,
        normal=-outward * jnp.stack(normal[: grid.dim]),
        pressure_force=pressure_force,
        viscous_force=jnp.zeros_like(pressure_force) if viscous is None else -outward * weights * viscous[momentum],
    )
