"""The seam between a space and the solver."""

import abc
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...equations.base import Equation, admissible, entropy_of
from ...equations.boundaries import Boundaries
from ...kernels import fused, without_repeats
from ...support.annotations import Flag, Function, Inner, Scalar, State, Traceable
from ...support.arrays import like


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
    """A scheme's bed and obstacle on its mesh. They cost more than many steps, so a run builds them once."""

    # A `Ground`, and on subcells a `Body`; or None.
    ground: Any
    body: Any = None


class Diagnostics(eqx.Module):
    """What the correction does at a state. Entries that a scheme does not have are None."""

    alpha: Float[Array, "*elements"] | None
    """α: one number for the global correction, else one an element."""
    theta: Scalar | None
    """The weight of a blend's first correction."""
    correction_ratio: Scalar
    """‖c‖/‖r‖."""
    entropy_residual: Scalar
    """‖D_h‖, with the correction included."""
    viscosity: Float[Array, "*elements"] | None
    """ν."""
    dissipation: Float[Array, "*elements"] | None
    """φ_diss = ν ∫∇w·∇u."""
    rough: Float[Array, "*elements"] | None = None
    """On subcells, 1 in the elements that take finite volumes, and 0 in those that take DG."""
    force: Float[Array, " dim"] | None = None
    """The fluid's force on the obstacle."""


class RightHandSide(NamedTuple):
    """du/dt, the reciprocal of the largest stable step, and any diagnostics."""

    du: Inner
    rate: Scalar
    record: Diagnostics | None = None
    # The part of the rate that is due to diffusion.
    diffusion: Scalar | float = 0.0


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

    # The first automatic step of a run, as a share of the usual one. Each later step gains a tenth.
    first_step: ClassVar[float] = 1.0

    # The bed as the space sees it, and the share of each unknown's volume that is fluid; one channel each.
    bed: Inner | None = None
    fluid: Inner | None = None

    def __init__(self, parts: Parts) -> None:
        self.parts = parts

    @property
    def stable_cfl(self) -> float:
        """The largest stable `cfl`. The step limit is that of upwind fluxes, and others may need a shorter step."""
        return 1.0

    @property
    def is_slight(self) -> bool:
        """Whether a stage has so little work that its cost is that of calling its kernels."""
        return False

    def fused(self, function: Traceable) -> Traceable:
        """A function of arrays in the operator's layout, run as kernels."""
        mesh = self.parts.space.mesh
        return (
            without_repeats(function) if self.is_slight else fused(function, mesh.elements, self.parts.space.degree + 1)
        )

    @abc.abstractmethod
    def inward(self, u: State) -> Inner:
        """From the users' layout to the operator's. Leading axes are kept."""

    @abc.abstractmethod
    def outward(self, u: Inner) -> State:
        """The inverse of `inward`."""

    @abc.abstractmethod
    def rhs(self, t: Scalar, u: Inner, record: bool = False) -> RightHandSide:
        """du/dt and the step limit at one state; with `record`, also its `Diagnostics`."""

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
        """Whether a bed and an obstacle are usable, which cannot be checked while their parameters are traced."""
        return True if self.bed is None else jnp.all(jnp.isfinite(self.bed))
