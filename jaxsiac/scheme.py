"""A complete discretisation."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .compatibility import check_parts, warn_if_terrain_wraps
from .equations.base import Equation, derives_wave_speeds
from .equations.boundaries import Boundaries, Periodic, Sides, by_side, conditions_of, named_sides
from .equations.shallow_water import ShallowWater, bed_of, land_terms
from .equations.sources import is_on_cells
from .siac.corrections.base import AbstractCorrection
from .siac.corrections.paper import BlendedCorrection
from .siac.viscosity.indicators import Indicators, is_scale_free
from .spaces.common.atmosphere import at_rest, fitted_balance, needs_balance
from .spaces.common.base import SPACE_PARTS, AbstractSpace
from .spaces.common.bed import bed_on, check_bed
from .spaces.common.land import check_land
from .spaces.common.limiter import pulled_to_positive
from .spaces.common.openings import check_openings
from .spaces.common.operator import AbstractOperator, Diagnostics, Geometry
from .steppers.step import attempt
from .steppers.tableau import SSPRK33, SSPRK43, AbstractStepper
from .support.annotations import Function, Inner, Scalar, ScalarLike, State, Traceable
from .support.arguments import instance, is_traced, parameter
from .support.arrays import like
from .support.primitives import larger
from .support.printing import readable
from .support.progress import announce, announcing
from .support.sharding import varying_like, with_auto_axes
from .support.subclassing import is_users_part, overridden_methods
from .support.trees import as_parameter, as_pytree, cast, copy_with, named_leaves, resolve, split, with_leaves


class Scheme(eqx.Module):
    """A conservation law with its discretisation in space and time, and its boundary conditions.

    Build one for each problem, and give it to `solve`, `steady`, `tune` or `calibrate`. It defines the semi-discrete
    system du/dt = r + c + source, where r is the discontinuous Galerkin (DG) operator and c is the entropy correction.
    A scheme is an immutable JAX pytree, so results can be differentiated with respect to its `parameters`.

    Args:
        equation: the conservation law, such as `Euler()` or `ShallowWater()`.
        space: the spatial discretisation: `SubcellDG` for flows with shocks, or `DGSEM` or `ModalDG`.
        correction: the entropy correction c, or None.
        viscosity: the artificial viscosity, which sets how much entropy the correction removes at shocks; or None.
        stepper: the time integrator, an explicit Runge–Kutta method. The default is `SSPRK43()` on `SubcellDG`, except
            for shallow water, and `SSPRK33()` otherwise.
        boundary: the boundary conditions: one for all boundaries; a dict by the boundary's name ("left", "right",
            "bottom", "top", "back", "front"); or a list with a (low, high) pair for each axis.
        source: a source term `f(u, t, *x)`, or None. It gets the whole state, and may read other points of it.
        limiter: whether a positivity-preserving limiter keeps density, pressure or depth positive, where the equation
            has them.
        obstacle: an immersed solid, as a shape or a level set `obstacle(*x)` that is negative inside it; or None. It is
            treated by cut cells, and needs a fluid on `SubcellDG` in 2D or 3D.

    Raises:
        TypeError: if an argument is the wrong kind of object.
        ValueError: if parts cannot go together. The message names a combination that works.
    """

    equation: Equation
    space: AbstractSpace
    correction: AbstractCorrection | None
    viscosity: Any
    stepper: AbstractStepper
    boundary: Boundaries
    source: Function | None
    limiter: bool = eqx.field(static=True)
    obstacle: Function | None = None

    def __init__(
        self,
        equation: Equation,
        space: AbstractSpace,
        correction: AbstractCorrection | None = None,
        viscosity: Callable[[Indicators], Array] | None = None,
        stepper: AbstractStepper | None = None,
        boundary: Sides = Periodic(),  # noqa: B008 (frozen)
        source: Function | None = None,
        limiter: bool = True,
        obstacle: Function | None = None,
    ) -> None:
        instance("equation", equation, Equation, "Burgers() or a subclass of Equation")
        instance("space", space, AbstractSpace, "DGSEM(mesh, degree=3)")
        stepper = _default_stepper(space, equation) if stepper is None else stepper
        instance("stepper", stepper, AbstractStepper, "SSPRK33()")
        if correction is not None:
            instance("correction", correction, AbstractCorrection, "PairwiseCorrection()")
        for name, part in (("viscosity", viscosity), ("source", source), ("obstacle", obstacle)):
            if part is not None and (isinstance(part, type) or not callable(part)):
                raise TypeError(f"{name} must be None, a function or a module that can be called; got {part!r}.")
        if viscosity is not None and correction is None:
            raise ValueError(
                "A viscosity acts through a correction, and correction is None. "
                "Add correction=PairwiseCorrection() or GlobalCorrection(SIAC())."
            )
        self.equation = equation
        self.correction = correction
        self.stepper = stepper
        self.space = space.fitted(equation)
        self.viscosity = None if viscosity is None else as_pytree(viscosity)
        self.source = None if source is None else as_pytree(source)
        self.obstacle = None if obstacle is None else as_pytree(obstacle)
        self.boundary = by_side(boundary, space.mesh.dim)
        self.limiter = bool(limiter)
        if isinstance(boundary, Mapping):
            warn_if_terrain_wraps(equation, space.mesh, boundary)

    def __check_init__(self) -> None:
        check_parts(self)
        self.space.check(self)
        if is_traced(self.equation):
            return
        if (bed := bed_of(self.equation)) is not None:
            check_bed(self.space.bare(), bed)
        check_land(self.space.bare(), self.equation)
        check_openings(self)

    def __repr__(self) -> str:
        parts = {field.name: readable(getattr(self, field.name)) for field in dataclasses.fields(self)}
        if self.obstacle is None:
            del parts["obstacle"]
        sides = {name: readable(side) for name, side in named_sides(self.boundary).items()}
        parts["boundary"] = sides["left"] if len(set(sides.values())) == 1 else str(sides).replace("'", "")
        return "Scheme(\n" + "".join(f"    {name}={text},\n" for name, text in parts.items()) + ")"

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the conserved fields."""
        return tuple(self.equation.fields(self.space.mesh.dim))

    @property
    def parameters(self) -> dict[str, Any]:
        """The numbers in the scheme that can be differentiated, tuned and batched, by their dotted names."""
        return named_leaves(self)

    def replace(self, **changes: Any) -> "Scheme":
        """A copy with other parts or parameters: `scheme.replace(stepper=RK4(), c_E=2.0)`.

        Args:
            **changes: parts by their argument's name, and `parameters` by their full name or any ending that is not
                ambiguous. If the time integrator was the default, it becomes the default for the new space or equation.
                Likewise, constants of the space that were the old equation's defaults become the new one's.

        Returns:
            The new scheme. New parameters never recompile it.

        Raises:
            ValueError: if a name is unknown, a shape differs, or parts cannot go together.
        """
        parts = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        new_parts = {name: changes.pop(name) for name in list(changes) if name in parts}
        if self.stepper == _default_stepper(self.space, self.equation) and new_parts.keys() & {"space", "equation"}:
            parts["stepper"] = None
        if isinstance(new_parts.get("equation"), Equation):
            parts["space"] = self.space.refitted(self.equation, new_parts["equation"])
        scheme = Scheme(**parts | new_parts) if new_parts else self
        values = {}
        for name, value in changes.items():
            (full,) = resolve(scheme, name)
            old = scheme.parameters[full]
            is_ready = isinstance(value, jax.Array) and np.iscomplexobj(value) == np.iscomplexobj(old)
            precision = jax.dtypes.canonicalize_dtype(float) if is_traced(value) else float
            values[full] = value if is_ready else as_parameter(name, value, old, precision)
            if np.shape(values[full]) != np.shape(old):
                raise ValueError(f"{name} must have shape {np.shape(old)}; got {np.shape(values[full])}.")
        scheme = with_leaves(scheme, values)
        if any(name.startswith(("obstacle.", "equation.bed.", "space.mesh.")) for name in values) and not is_traced(
            scheme
        ):
            scheme.__check_init__()
        return scheme

    def rhs(self, t: ScalarLike, u: State, args: object = None) -> State:
        """The right-hand side du/dt of the semi-discrete system.

        Use it with a time integrator of your own. It has the signature of a Diffrax vector field.

        Args:
            t: the time.
            u: a state.
            args: ignored.

        Returns:
            An array shaped like `u`.
        """
        return _rhs(*_prepared(self, t, u))

    def step(self, t: ScalarLike, u: State, dt: ScalarLike) -> tuple[Scalar, State]:
        """Take one time step, without any check of its stability or its result.

        Use it in a time loop of your own. Otherwise use `solve`, which chooses the step and reports failures.

        Args:
            t: the time.
            u: a state.
            dt: the time step.

        Returns:
            (t + γ·dt, the new state), where γ = 1 without relaxation.
        """
        return _step(*_prepared(self, t, u), like(dt, checked_state(self, u)))

    def diagnostics(self, t: ScalarLike, u: State) -> Diagnostics:
        """Evaluate the entropy correction, the artificial viscosity and the troubled-cell flags at one state.

        Use it to see where the scheme adds dissipation. `solve(..., history=True)` records the same at every step.

        Args:
            t: the time.
            u: a state.

        Returns:
            The `Diagnostics`.
        """
        return _diagnostics(*_prepared(self, t, u))


def _default_stepper(space: AbstractSpace, equation: Equation) -> AbstractStepper:
    """On subcells one that allows long steps, unless the law is water, which cannot take them."""
    return SSPRK43() if space.holds_means and not equation.has_dry_states else SSPRK33()


def operator_of(
    scheme: Scheme, dtype: DTypeLike = float, geometry: Geometry | None = None, u: State | None = None
) -> AbstractOperator:
    """What the time loop needs of a scheme. Unless its geometry is given, that is built, for a run from `u`."""
    if geometry is None:
        geometry = _geometry_for(scheme, jax.dtypes.canonicalize_dtype(dtype), u)
    return scheme.space.operator(scheme, geometry)


def _geometry_for(scheme: Scheme, dtype: DTypeLike, u: State | None) -> Geometry:
    space = scheme.space
    geometry = space.geometry(scheme, dtype)
    if u is None or not needs_balance(scheme):
        return geometry
    plain = space.operator(scheme, geometry)
    balance = fitted_balance(scheme, u, None if plain.fluid is None else plain.outward(plain.fluid), plain.inward)
    still = space.operator(at_rest(scheme, balance.atmosphere), geometry._replace(balance=balance))
    residual = still.fused(lambda state: still.rhs(like(0.0, state), state).du)(balance.state)
    return geometry._replace(balance=balance._replace(residual=balance.weight * residual))


def built_geometry(scheme: Scheme, u0: State) -> Geometry | None:
    """The scheme's metric terms, bed, land, obstacle and atmosphere, from one compiled call; or None if it has none."""
    has_land = any(map(callable, land_terms(scheme.equation).values()))
    has_solid = scheme.obstacle is not None or bed_of(scheme.equation) is not None
    if not (has_solid or has_land or needs_balance(scheme) or scheme.space.mesh.mapping is not None):
        return None
    return _geometry(scheme, np.dtype(u0.dtype), u0 if needs_balance(scheme) else None)


@eqx.filter_jit
def _geometry(scheme: Scheme, dtype: np.dtype, u0: State | None) -> Geometry:
    announce_compilation(scheme)
    if u0 is None:
        return _geometry_for(scheme, dtype, None)
    return with_auto_axes(lambda u: _geometry_for(scheme, dtype, u), u0)


def with_element_nodes(scheme: Scheme) -> Scheme:
    """The scheme with its mapping as the elements' nodes, so that all shapes on one box share a compilation."""
    if scheme.space.mesh.mapping is None:
        return scheme
    return copy_with(scheme, space=copy_with(scheme.space, mesh=scheme.space.kept().mesh))


def announce_compilation(scheme: Scheme) -> None:
    """Tell a person who is waiting. It is called while the scheme is traced, which only a compilation does."""
    space = scheme.space
    law = type(scheme.equation).__name__
    elements = " × ".join(map(str, space.mesh.elements))
    text = f"Compiling {law} on {type(space).__name__} with {elements} elements. Later calls reuse it."
    if derives_wave_speeds(scheme.equation, space.mesh.dim):
        text += f" Its wave speeds come from autodiff; define {law}.speed, and it runs several times faster."
    announce(text)


def parts_of(scheme: Scheme) -> list[object]:
    """The equation, the space's parts, corrections, viscosity and sides, with those that others are made of."""

    def flat(part: object) -> list[object]:
        return [part, *flat(part.first), *flat(part.second)] if isinstance(part, BlendedCorrection) else [part]

    of_space = [getattr(scheme.space, name, None) for name in SPACE_PARTS]
    sides = [*named_sides(scheme.boundary).values(), *conditions_of(scheme.boundary)]
    parts = [scheme.equation, *of_space, *flat(scheme.correction), scheme.viscosity, *sides]
    return [part for part in parts if part is not None]


def has_own_parts(scheme: Scheme) -> bool:
    """Whether any of `parts_of` runs a user's code, of which nothing can be assumed."""
    # Any callable may serve as a viscosity, without overriding anything.
    has_own_viscosity = scheme.viscosity is not None and not is_scale_free(scheme.viscosity)
    return has_own_viscosity or any(overridden_methods(type(part)) for part in parts_of(scheme))


def has_nonlocal_source(scheme: Scheme) -> bool:
    """Whether the source reads the state at other points than its own, or holds values for the cells of this mesh."""
    if scheme.source is None:
        return False
    space = scheme.space
    u = jnp.zeros((len(scheme.fields), *space.shape))
    return is_on_cells(cast(scheme.source, u.dtype), like(0.0, u), u, [like(x, u) for x in space.coordinates])


def closes_over_tracers(scheme: Scheme, u: State) -> bool:
    """Whether a user's function or class in the scheme holds a value that the caller's `grad` or `vmap` traces."""
    functions = jax.tree.leaves(scheme, is_leaf=lambda x: isinstance(x, jax.tree_util.Partial))
    nested = [
        scheme.source,
        scheme.obstacle,
        scheme.space.mesh.mapping,
        bed_of(scheme.equation),
        *land_terms(scheme.equation).values(),
    ]
    sides = [*named_sides(scheme.boundary).values(), *conditions_of(scheme.boundary)]
    nested += [value for side in sides for value in vars(side).values()]
    has_users_code = has_own_parts(scheme) or any(map(_runs_users_code, [*functions, *nested]))
    return has_users_code and is_traced(jax.make_jaxpr(lambda v: scheme.rhs(0.0, v))(u).consts)


def _runs_users_code(part: object) -> bool:
    return callable(part) and (isinstance(part, jax.tree_util.Partial) or is_users_part(part))


def checked_state(scheme: Scheme, u: ArrayLike) -> State:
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


def resampled(scheme: Scheme, f: Function, dtype: DTypeLike = float) -> State:
    """The state for a function that another run's polynomials give, which may ring below zero between their nodes."""
    u = checked_state(scheme, scheme.space.interpolate(f, dtype))
    equation = cast(scheme.equation, u.dtype)
    return pulled_to_positive(u, scheme.space.rule()[1], lambda v: equation.positive(v).values())


def still_water(scheme: Scheme, level: ScalarLike | Function, dtype: DTypeLike = float) -> State:
    """The lake-at-rest state of `ShallowWater`, with the depth h = max(0, level − b) over the discretised bed b.

    Use it as the initial condition over any bathymetry. The scheme is well-balanced, so with a constant level this
    state stays at rest to round-off. It is differentiable with respect to the level and the bed.

    Args:
        scheme: a scheme for `ShallowWater`.
        level: the free-surface elevation: a number, or a function `level(*x)`.
        dtype: float32 or float64; by default JAX's.

    Returns:
        A state, of shape (fields, *elements, *nodes).

    Raises:
        ValueError: if the law is not shallow water, the level is not finite, or land stays dry on a
            space other than `SubcellDG`.
    """
    instance("scheme", scheme, Scheme, "Scheme(equation, space)")
    if not isinstance(scheme.equation, ShallowWater):
        raise ValueError(f"still_water needs a scheme for ShallowWater, not for {type(scheme.equation).__name__}.")
    space = scheme.space.bare()
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    bed = bed_of(cast(scheme.equation, dtype))
    surface = space.interpolate(level, dtype) if callable(level) else jnp.asarray(parameter("level", level), dtype)
    if surface.ndim and (len(surface) != 1 or not (is_traced(surface) or jnp.isfinite(surface).all())):
        raise ValueError("level must give one finite height a point. Correct it.")
    depth = jnp.broadcast_to(
        larger(surface - (0.0 if bed is None else bed_on(space, bed, dtype)), 0.0), (1, *space.shape)
    )
    if not (space.holds_means or is_traced(depth) or depth.min() > 0):
        raise ValueError(
            f"This level leaves dry land, which {type(space).__name__} cannot hold. "
            "Use SubcellDG(mesh, degree=3), or raise the level."
        )
    return jnp.concatenate([depth, *[jnp.zeros_like(depth)] * space.mesh.dim])


def fluid_of(scheme: Scheme) -> Float[Array, "*shape"] | None:
    """Around an obstacle, the share of each subcell that counts as fluid."""
    has_solid = scheme.obstacle is not None or getattr(bed_of(scheme.equation), "solid", None) is not None
    operator = operator_of(scheme) if has_solid else None
    return None if operator is None or operator.fluid is None else operator.outward(operator.fluid)[0]


def force_of(scheme: Scheme, u: State) -> Float[Array, " dim"]:
    """The fluid's force on the scheme's obstacle."""
    return _force(*_prepared(scheme, 0.0, u))


def _prepared(scheme: Scheme, t: ScalarLike, u: State) -> tuple[Scheme, Scalar, State]:
    u = checked_state(scheme, u)
    return cast(scheme, u.dtype), like(t, u), u


def _compiled(function: Traceable) -> Traceable:
    """From a function of (operator, t, u, ...) in the operator's layout to a compiled one of (scheme, t, u, ...)."""

    @eqx.filter_jit
    def run(scheme: Scheme, t: Scalar, u: State, *rest: Scalar) -> Any:
        announce_compilation(scheme)
        leaves, skeleton = split(scheme)

        def placed(*given: Any) -> Any:
            u, leaves, t, *rest = varying_like(given, given)
            operator = operator_of(skeleton.fill(leaves), u.dtype, u=u)
            return operator.fused(functools.partial(function, operator))(t, operator.inward(u), *rest)

        return with_auto_axes(placed, u, leaves, t, *rest)

    return announcing(None)(run)


@_compiled
def _rhs(operator: AbstractOperator, t: Scalar, u: Inner) -> State:
    return operator.outward(operator.rhs(t, u).du)


@_compiled
def _diagnostics(operator: AbstractOperator, t: Scalar, u: Inner) -> Diagnostics:
    record = operator.rhs(t, u, record=True).record
    assert record is not None
    return record


@_compiled
def _step(operator: AbstractOperator, t: Scalar, u: Inner, dt: Scalar) -> tuple[Scalar, State]:
    result = attempt(operator, t, u, lambda rate: dt)
    return t + result.gamma * dt, operator.outward(result.u)


@_compiled
def _force(operator: Any, t: Scalar, u: Inner) -> Float[Array, " dim"]:
    return operator.force(u)
