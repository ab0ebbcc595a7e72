"""A complete discretisation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .compatibility import check_parts
from .core.arrays import as_fields, divide, like, root
from .core.checks import instance
from .core.fusion import once
from .core.printing import readable
from .core.trees import as_pytree, cast, named_leaves, resolve, with_leaves
from .core.types import Flag, Nodal, Scalar, ScalarLike, State
from .corrections.base import AbstractCorrection, Term
from .equations.base import Equation, jacobian_of
from .equations.boundaries import Boundaries, Periodic, by_side, named_sides, periodic_axes
from .spaces.dg import AbstractSpace
from .spaces.grid import Grid, grid_of
from .spaces.stage import Stage
from .steppers.step import Dynamics, Slope, attempt
from .steppers.tableau import SSPRK33, AbstractStepper, stability_limits
from .viscosity.indicators import viscosity_at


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


class Scheme(eqx.Module):
    """An equation and its discretisation: du/dt = r + c + source.

    Args:
        equation: the conservation law.
        space: `DGSEM` or `ModalDG`.
        correction: the entropy correction c, or None.
        viscosity: sets how much entropy the correction removes at shocks, or None.
        stepper: the Runge–Kutta method.
        boundary: one condition for all sides; a dict by side ("left", "right", "bottom", "top",
            "back", "front"); or a list with a (low, high) pair an axis.
        source: `f(u, t, *x)`, or None.
        limiter: whether to keep density, pressure or depth positive, where the equation has them.
    """

    equation: Equation
    space: AbstractSpace
    correction: AbstractCorrection | None
    viscosity: Any
    stepper: AbstractStepper
    boundary: Boundaries
    source: Callable[..., Any] | None
    limiter: bool = eqx.field(static=True)

    def __init__(
        self,
        equation: Equation,
        space: AbstractSpace,
        correction: AbstractCorrection | None = None,
        viscosity: Any = None,
        stepper: AbstractStepper = SSPRK33(),  # noqa: B008 (frozen)
        boundary: Any = Periodic(),  # noqa: B008 (frozen)
        source: Callable[..., Any] | None = None,
        limiter: bool = True,
    ) -> None:
        instance("equation", equation, Equation, "Burgers() or a subclass of Equation")
        instance("space", space, AbstractSpace, "DGSEM(mesh, degree=3)")
        instance("stepper", stepper, AbstractStepper, "SSPRK33()")
        if correction is not None:
            instance("correction", correction, AbstractCorrection, "PairwiseCorrection()")
        for name, part in (("viscosity", viscosity), ("source", source)):
            if part is not None and (isinstance(part, type) or not callable(part)):
                raise TypeError(f"{name} must be None, a function or a module that can be called; got {part!r}.")
        if viscosity is not None and correction is None:
            raise ValueError(
                "A viscosity acts through a correction, and correction is None. "
                "Add correction=PairwiseCorrection() or GlobalCorrection(SIAC())."
            )
        self.equation, self.space, self.correction, self.stepper = equation, space, correction, stepper
        self.viscosity = None if viscosity is None else as_pytree(viscosity)
        self.source = None if source is None else as_pytree(source)
        self.boundary, self.limiter = by_side(boundary, space.mesh.dim), bool(limiter)

    def __check_init__(self) -> None:
        check_parts(self)

    def __repr__(self) -> str:
        parts = {field.name: readable(getattr(self, field.name)) for field in dataclasses.fields(self)}
        sides = {name: readable(side) for name, side in named_sides(self.boundary).items()}
        parts["boundary"] = sides["left"] if len(set(sides.values())) == 1 else str(sides).replace("'", "")
        return "Scheme(\n" + "".join(f"    {name}={text},\n" for name, text in parts.items()) + ")"

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the conserved fields."""
        return tuple(self.equation.fields(self.space.mesh.dim))

    @property
    def parameters(self) -> dict[str, Any]:
        """The leaves that can be differentiated, tuned and batched, by name."""
        return named_leaves(self)

    def replace(self, **changes: Any) -> "Scheme":
        """A copy with other parts or parameters: `scheme.replace(stepper=RK4(), c_E=2.0)`."""
        parts = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        new_parts = {name: changes.pop(name) for name in list(changes) if name in parts}
        scheme = Scheme(**parts | new_parts) if new_parts else self
        values = {}
        for name, value in changes.items():
            (full,) = resolve(scheme, name)
            values[full] = value if isinstance(value, jax.Array) else np.asarray(value, float)
            if np.shape(value) != np.shape(scheme.parameters[full]):
                raise ValueError(f"{name} must have shape {np.shape(scheme.parameters[full])}; got {np.shape(value)}.")
        return with_leaves(scheme, values)

    def rhs(self, t: ScalarLike, u: State, args: Any = None) -> State:
        """du/dt. `args` is ignored; it lets the method serve as a Diffrax vector field."""
        return _rhs(*self._prepared(t, u))

    def step(self, t: ScalarLike, u: State, dt: ScalarLike) -> tuple[Scalar, State]:
        """One step, as (t + γ·dt, new state), where γ = 1 without relaxation. Nothing is checked."""
        return _step(*self._prepared(t, u), like(dt, self._checked(u)))

    def diagnostics(self, t: ScalarLike, u: State) -> Diagnostics:
        """α, θ, ‖c‖/‖r‖, ‖D_h‖, ν and φ_diss at one state."""
        return _diagnostics(*self._prepared(t, u))

    @property
    def _grid(self) -> Grid:
        return grid_of(self.space, periodic_axes(self.boundary))

    def _checked(self, u: Any) -> State:
        u = self.space._checked(u)
        if len(u) != len(self.fields):
            raise ValueError(
                f"The state has shape {u.shape}, with {len(u)} field(s), but {type(self.equation).__name__} "
                f"has {len(self.fields)}: {', '.join(self.fields)}."
            )
        if u.dtype not in (jnp.float32, jnp.float64):
            raise ValueError(f"The state has dtype {u.dtype}. Use float32 or float64.")
        return u

    def _prepared(self, t: ScalarLike, u: State) -> tuple["Scheme", Scalar, State]:
        u = self._checked(u)
        return cast(self, u.dtype), like(t, u), u

    def _in_range(self) -> Flag:
        parts: tuple[Any, ...] = (self.equation, self.correction, self.viscosity)
        checks = [part._in_range() for part in parts if hasattr(part, "_in_range")]
        checks += [jnp.all(jnp.isfinite(leaf)) for leaf in self.parameters.values()]
        return functools.reduce(jnp.logical_and, checks, jnp.array(True))

    def _dynamics(self, record: bool = False) -> Dynamics:
        slope = functools.partial(self._slope, record=record)
        return Dynamics(self.equation, self._grid, self.stepper, self.limiter, slope)

    def _slope(self, t: Scalar, u: Nodal, record: bool = False) -> Slope:
        stage = Stage(self.equation, self._grid, self.boundary, t, u)
        any_direction, decay = stability_limits(self.stepper)
        du, rate = stage.residual, stage.transport_rate / any_direction
        nu = dissipation = term = None
        if self.viscosity is not None:
            nu = viscosity_at(self.viscosity, stage)
            dissipation = nu * stage.gradient_energy
        if self.correction is not None:
            term = self.correction(stage, dissipation)
            du, rate = du + term.c, rate + term.rate / decay
        if self.source is not None:
            forcing, stiffness = self._forcing(t, self._grid.swap(u), self._grid.coordinates(u))
            du, rate = du + self._grid.swap(forcing), rate + stiffness / any_direction
        return Slope(
            du if du is stage.residual else once(du), rate, _describe(stage, term, nu, dissipation) if record else None
        )

    def _forcing(self, t: Scalar, u: State, x: list[Array]) -> tuple[State, Scalar]:
        """The source, and four times a bound on its eigenvalues, so that steps resolve it."""

        def source(v: State) -> State:
            assert self.source is not None
            value = as_fields(self.source(v, t, *x), v.shape[1:], v.dtype, "The source")
            if len(value) != len(v):
                raise ValueError(f"The source gave {len(value)} field(s), but the equation has {len(v)}.")
            return value

        jacobian = jnp.abs(lax.stop_gradient(jacobian_of(source, lax.stop_gradient(u))))
        coupling = jnp.nan_to_num(jnp.sqrt(jacobian * jacobian.swapaxes(0, 1)), posinf=0.0)
        return source(u), 4 * jnp.max(jnp.sum(coupling, axis=1))


def _describe(stage: Stage, term: Term | None, nu: Array | None, dissipation: Array | None) -> Diagnostics:
    grid = stage.grid
    c = jnp.zeros_like(stage.u) if term is None else term.c

    def norm(x: Nodal) -> Scalar:
        return root(grid.integral(x * x))

    def plain(x: Array | None) -> Array | None:
        return x if x is None or x.ndim == 0 else x.reshape(grid.mesh.elements)

    return Diagnostics(
        alpha=None if term is None else plain(term.alpha),
        theta=None if term is None else term.theta,
        correction_ratio=divide(norm(c), norm(stage.residual)),
        entropy_residual=norm(stage.entropy_residual(stage.residual + c)),
        viscosity=plain(nu),
        dissipation=plain(dissipation),
    )


@eqx.filter_jit
def _rhs(scheme: Scheme, t: Scalar, u: State) -> State:
    return scheme._grid.swap(scheme._slope(t, scheme._grid.swap(u)).du)


@eqx.filter_jit
def _diagnostics(scheme: Scheme, t: Scalar, u: State) -> Diagnostics:
    return scheme._slope(t, scheme._grid.swap(u), record=True).record


@eqx.filter_jit
def _step(scheme: Scheme, t: Scalar, u: State, dt: Scalar) -> tuple[Scalar, State]:
    result = attempt(scheme._dynamics(), t, scheme._grid.swap(u), lambda rate: dt)
    return t + result.gamma * dt, scheme._grid.swap(result.u)
