"""A complete discretisation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .compatibility import check_parts
from .core.arrays import like
from .core.checks import instance
from .core.printing import readable
from .core.sharding import varying_like, with_auto_axes
from .core.trees import as_pytree, cast, named_leaves, resolve, split, with_leaves
from .core.types import Flag, Inner, Scalar, ScalarLike, State
from .corrections.base import AbstractCorrection
from .equations.base import Equation
from .equations.boundaries import Boundaries, Periodic, by_side, named_sides
from .spaces.base import AbstractSpace
from .spaces.limiter import pulled_to_positive
from .spaces.operator import AbstractOperator, Diagnostics
from .steppers.step import attempt
from .steppers.tableau import SSPRK33, AbstractStepper


class Scheme(eqx.Module):
    """An equation and its discretisation: du/dt = r + c + source.

    Args:
        equation: the conservation law.
        space: `SubcellDG`, `DGSEM` or `ModalDG`.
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
        self.equation, self.correction, self.stepper = equation, correction, stepper
        self.space = space.fitted(equation)
        self.viscosity = None if viscosity is None else as_pytree(viscosity)
        self.source = None if source is None else as_pytree(source)
        self.boundary, self.limiter = by_side(boundary, space.mesh.dim), bool(limiter)

    def __check_init__(self) -> None:
        check_parts(self)
        operator_of(self).check()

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
        return _rhs(*_prepared(self, t, u))

    def step(self, t: ScalarLike, u: State, dt: ScalarLike) -> tuple[Scalar, State]:
        """One step, as (t + γ·dt, new state), where γ = 1 without relaxation. Nothing is checked."""
        return _step(*_prepared(self, t, u), like(dt, checked_state(self, u)))

    def diagnostics(self, t: ScalarLike, u: State) -> Diagnostics:
        """α, θ, ‖c‖/‖r‖, ‖D_h‖, ν and φ_diss at one state."""
        return _diagnostics(*_prepared(self, t, u))


def operator_of(scheme: Scheme) -> AbstractOperator:
    """What the time loop needs of a scheme."""
    return scheme.space.operator(scheme)


def checked_state(scheme: Scheme, u: Any) -> State:
    """`u` as an array, or an error unless it is a state of this scheme."""
    u = scheme.space.checked(u)
    if len(u) != len(scheme.fields):
        raise ValueError(
            f"The state has shape {u.shape}, with {len(u)} field(s), but {type(scheme.equation).__name__} "
            f"has {len(scheme.fields)}: {', '.join(scheme.fields)}."
        )
    if u.dtype not in (jnp.float32, jnp.float64):
        raise ValueError(f"The state has dtype {u.dtype}. Use float32 or float64.")
    return u


def resampled(scheme: Scheme, f: Callable[..., Any], dtype: Any = float) -> State:
    """The state for a function that another run's polynomials give, which may ring below zero between their nodes."""
    u = checked_state(scheme, scheme.space.interpolate(f, dtype))
    equation = cast(scheme.equation, u.dtype)
    return pulled_to_positive(u, scheme.space.rule()[1], lambda v: equation.positive(v).values())


def parameters_in_range(scheme: Scheme) -> Flag:
    """Whether the parameters are valid, which could not be checked if they were traced when it was built."""
    parts: tuple[Any, ...] = (scheme.equation, scheme.space, scheme.correction, scheme.viscosity)
    checks = [part._in_range() for part in parts if hasattr(part, "_in_range")]
    checks += [jnp.all(jnp.isfinite(leaf)) for leaf in scheme.parameters.values()]
    return functools.reduce(jnp.logical_and, checks, jnp.array(True))


def _prepared(scheme: Scheme, t: ScalarLike, u: State) -> tuple[Scheme, Scalar, State]:
    u = checked_state(scheme, u)
    return cast(scheme, u.dtype), like(t, u), u


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """From a function of (operator, t, u, ...) in the operator's layout to a compiled one of (scheme, t, u, ...)."""

    @eqx.filter_jit
    def run(scheme: Scheme, t: Scalar, u: State, *rest: Scalar) -> Any:
        leaves, skeleton = split(scheme)

        def placed(*given: Any) -> Any:
            u, leaves, t, *rest = varying_like(given, given)
            operator = operator_of(skeleton.fill(leaves))
            return function(operator, t, operator.inward(u), *rest)

        return with_auto_axes(placed, u, leaves, t, *rest)

    return run


@_compiled
def _rhs(operator: AbstractOperator, t: Scalar, u: Inner) -> State:
    return operator.outward(operator.slope(t, u).du)


@_compiled
def _diagnostics(operator: AbstractOperator, t: Scalar, u: Inner) -> Diagnostics:
    return operator.slope(t, u, record=True).record


@_compiled
def _step(operator: AbstractOperator, t: Scalar, u: Inner, dt: Scalar) -> tuple[Scalar, State]:
    result = attempt(operator, t, u, lambda rate: dt)
    return t + result.gamma * dt, operator.outward(result.u)
