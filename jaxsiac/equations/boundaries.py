"""Boundary conditions, as the state beyond a side."""

import abc
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..support.annotations import Fields, Function, Numeric, Scalar
from ..support.arguments import instance, suggest
from ..support.arrays import as_fields
from ..support.functions import differentiable, frozen
from ..support.primitives import larger
from ..support.subclassing import inherits, replace_shortcuts
from ..support.trees import as_pytree
from .base import Equation
from .normals import Normal, axis_normal
from .series import TimeSeries

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


class Side(NamedTuple):
    """The boundary (side), the points and the time at which a boundary condition is evaluated.

    The methods of an `AbstractBoundary` are given one. You need it only for a boundary condition of your own.

    Attributes:
        axis: the axis that the boundary lies across. On a mapped mesh it is not a number, but the law's methods accept
            it.
        outward: −1 on the low boundary of the axis, and +1 on the high one.
        t: the time.
        x: the points, as one array for each axis.
        mean: the state averaged across the elements that touch the boundary, or on `SubcellDG` the state of the last
            cell.
    """

    axis: int
    outward: int | Array
    t: Scalar
    x: Sequence[Array]
    mean: Fields

    @property
    def normal(self) -> Normal:
        """The unit normal as three components, towards the high side. Times `outward` it points out of the mesh."""
        return axis_normal(self.axis)


class Stress(NamedTuple):
    """The viscous flux just inside a boundary, which `AbstractBoundary.viscous_flux` is given.

    You need it only for a viscous boundary condition of your own. Each array has the shape (fields, *points).

    Attributes:
        u: the state just inside.
        flux: the viscous flux g there.
        level: the viscous flux that there would be if the fields had no gradient across the boundary.
    """

    u: Fields
    flux: Fields
    level: Fields


class AbstractBoundary(eqx.Module):
    """The base class of boundary conditions. Subclass it for one that is not built in.

    Define `outside`; the other methods have defaults. All act point by point. Floating-point fields are parameters.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        replace_shortcuts(cls, AbstractBoundary, ["passive"], ["outside", "ghosts", "surface", "viscous_flux"])
        replace_shortcuts(cls, AbstractBoundary, ["ghosts"], ["outside"])

    @abc.abstractmethod
    def outside(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """The exterior (ghost) state. The numerical flux between it and `inside` is the flux through the boundary.

        Args:
            equation: the law.
            inside: the states just inside, of shape (fields, *points).
            side: the `Side`, which gives the boundary's position and the time.

        Returns:
            An array shaped like `inside`.
        """

    def ghosts(self, equation: Equation, mirrored: Fields, side: Side) -> Fields:
        """The layers of ghost cells for `SubcellDG`. By default each is `outside` applied to its mirror image.

        If `outside` returns `inside` as it is, every layer copies the last cell, which is what finite volumes
        mean by a zero gradient.

        Args:
            equation: the law.
            mirrored: the layers inside, in mirrored order, of shape (fields, *points).
            side: the `Side`, which gives the boundary's position and the time.

        Returns:
            An array shaped like `mirrored`.
        """
        state = self.outside(equation, mirrored, across_layers(side, mirrored))
        return jnp.broadcast_to(side.mean if state is mirrored else state, mirrored.shape)

    def surface(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """The state on the boundary, from which a viscous law takes its gradients. By default it is `outside`.

        Args:
            equation: the law.
            inside: the states just inside, of shape (fields, *points).
            side: the `Side`, which gives the boundary's position and the time.

        Returns:
            An array shaped like `inside`.
        """
        return self.outside(equation, inside, side)

    def viscous_flux(self, equation: Equation, stress: Stress, side: Side) -> Fields:
        """The viscous flux g on the boundary, along its axis. By default it is the flux just inside.

        Args:
            equation: the law.
            stress: the flux just inside.
            side: the `Side`, which gives the boundary's position and the time.

        Returns:
            An array shaped like `stress.flux`.
        """
        return stress.flux

    def check(self, equation: Equation, axis: int, dim: int) -> None:
        """Refuse an equation that the condition does not suit. A `Scheme` calls it when built; the default accepts all.

        Args:
            equation: the law.
            axis: the axis that the boundary lies across.
            dim: the number of space dimensions.

        Raises:
            ValueError: if the boundary condition does not suit the equation, the axis or the dimension.
        """

    @property
    def passive(self) -> bool:
        """Whether it brings in no values of its own, so that the state alone sets the step."""
        return False

    @property
    def is_wall(self) -> bool:
        """Whether no mass crosses the boundary, so that data sets list it as a wall. By default it counts as open."""
        return False

    def conditions(self) -> tuple["AbstractBoundary", ...]:
        """The plain conditions that make up this one."""
        return (self,)


class _AbstractPassive(AbstractBoundary):
    @property
    def passive(self) -> bool:
        return True


class Periodic(_AbstractPassive):
    """The periodic boundary condition, which is the default. The opposite boundary must be periodic too."""

    def outside(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """`inside`, which the caller takes from the opposite side."""
        return inside

    def check(self, equation: Equation, axis: int, dim: int) -> None:
        """Raise if a subclass has changed what lies beyond the side."""
        if not self.passive:
            raise ValueError(
                f"{type(self).__name__} changes the state beyond a periodic side, but the spaces join such sides "
                "directly. Subclass AbstractBoundary, or put the difference between the two sides into a source."
            )


class Outflow(_AbstractPassive):
    """A transmissive (extrapolation) boundary condition, which needs no data.

    Use it for a supersonic outlet, or for the ends of a shock tube. It holds no pressure and no water level, so prefer
    `FarField`, `PressureOutlet` or `NormalDepth` if one fits.

    Outgoing waves leave freely, and incoming ones take the mean of the element beside the boundary. A plain copy of the
    value inside would let the element's polynomial flow in, and grow without bound. For a viscous law, all gradients
    across the boundary are zero. Over a bed it keeps a lake at rest, and passes a uniform river.
    """

    def outside(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """`inside` for outgoing waves, and the mean for incoming ones."""
        if side.mean is inside:
            return inside
        return equation.open_state(inside, side.mean, side.axis, side.outward)

    def ghosts(self, equation: Equation, mirrored: Fields, side: Side) -> Fields:
        """Copies of the last cell."""
        return jnp.broadcast_to(side.mean, mirrored.shape)

    def surface(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """`inside`."""
        return inside

    def viscous_flux(self, equation: Equation, stress: Stress, side: Side) -> Fields:
        """What the gradients along the side give."""
        return stress.level


class Wall(_AbstractPassive):
    """The slip-wall (reflecting) boundary condition.

    Use it for an inviscid wall or a plane of symmetry; for a viscous wall, use `NoSlip`. No mass, energy or entropy
    passes through it, and it has no shear stress.
    """

    @property
    def is_wall(self) -> bool:
        """True."""
        return True

    def outside(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """The mirror image of `inside`."""
        return equation.reflect(inside, side.axis)

    def ghosts(self, equation: Equation, mirrored: Fields, side: Side) -> Fields:
        """The mirror image of every layer."""
        return self.outside(equation, mirrored, side)

    def surface(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """Halfway to the mirror image."""
        return 0.5 * (inside + self.outside(equation, inside, side))

    def viscous_flux(self, equation: Equation, stress: Stress, side: Side) -> Fields:
        """The normal stress alone."""
        return 0.5 * (stress.flux - equation.reflect(stress.flux, side.axis))

    def check(self, equation: Equation, axis: int, dim: int) -> None:
        """Raise unless the law has a mirror image."""
        if inherits(equation, Equation, "reflect"):
            equation.reflect(jnp.zeros(()), axis)


class Dirichlet(AbstractBoundary):
    """A boundary condition that prescribes the whole state outside the boundary.

    Use it for a supersonic inflow, or where an exact solution is known. It is imposed weakly, so the numerical flux
    takes from it only what flows in. For a viscous law the values also hold on the boundary itself. Where waves must
    leave as well, prefer `FarField`.

    Args:
        f: the state: `f(t, *x)`, `f(t)`, a `TimeSeries`, or one number for each field. Numbers, and the fields of a
            module, are parameters.
        primitive: whether the values are a fluid's primitive variables, rather than the conserved ones.

    Raises:
        ValueError: in a run, if the number of fields is not the equation's.
    """

    f: Function | Array
    primitive: bool = eqx.field(static=True)

    def __init__(self, f: Function | Numeric, primitive: bool = False) -> None:
        self.primitive = bool(primitive)
        self.f = as_pytree(f) if callable(f) else jnp.asarray(f, float)

    def outside(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """f at this time and these points."""
        return given_state("Dirichlet", self.f, self.primitive, equation, inside, side)

    def ghosts(self, equation: Equation, mirrored: Fields, side: Side) -> Fields:
        """The given state, in every layer of ghost cells."""
        return jnp.broadcast_to(self.outside(equation, side.mean, side), mirrored.shape)

    def check(self, equation: Equation, axis: int, dim: int) -> None:
        """Raise if the values are primitive ones, and the law has none."""
        if self.primitive and not hasattr(equation, "from_primitive"):
            raise ValueError(
                f"{type(equation).__name__} has no primitive variables. Give Dirichlet the conserved ones."
            )


class Where(AbstractBoundary):
    """A boundary that is split between two boundary conditions.

    Use it for an inlet in part of a wall, or for a wall that starts part of the way along a boundary.

    Args:
        test: `test(t, *x)` or `test(t)`, which gives one truth value for each point.
        first: the boundary condition where the test holds. It may be another `Where`.
        second: the boundary condition on the rest of the boundary.

    Raises:
        TypeError: if `test` cannot be called, or `first` or `second` is not a boundary condition.
        ValueError: if either is `Periodic`.
    """

    test: Function
    first: AbstractBoundary
    second: AbstractBoundary

    def __init__(self, test: Function, first: AbstractBoundary, second: AbstractBoundary) -> None:
        if not callable(test):
            raise TypeError(f"test must be a function such as lambda t, x, y: x < 0.5; got {test!r}.")
        for name, condition in (("first", first), ("second", second)):
            instance(name, condition, AbstractBoundary, "Wall() or Outflow()")
            if isinstance(condition, Periodic):
                raise ValueError("A side is periodic as a whole or not at all. Give Where other conditions.")
        self.test = as_pytree(test)
        self.first = first
        self.second = second

    def outside(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """The outer state of one condition or the other, point by point."""
        return self.either(side, lambda c: c.outside(equation, inside, side))

    def ghosts(self, equation: Equation, mirrored: Fields, side: Side) -> Fields:
        """The ghost cells of one condition or the other, point by point."""
        return self.either(side, lambda c: c.ghosts(equation, mirrored, side))

    def surface(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """The state on the surface of one condition or the other, point by point."""
        return self.either(side, lambda c: c.surface(equation, inside, side))

    def viscous_flux(self, equation: Equation, stress: Stress, side: Side) -> Fields:
        """The viscous flux of one condition or the other, point by point."""
        return self.either(side, lambda c: c.viscous_flux(equation, stress, side))

    def conditions(self) -> tuple[AbstractBoundary, ...]:
        """The conditions of both parts of the boundary."""
        return self.first.conditions() + self.second.conditions()

    def either(self, side: Side, of: Callable[[AbstractBoundary], Array]) -> Array:
        """`of(first)` where the test holds, and else `of(second)`."""
        return jnp.where(self.holds(side), of(self.first), of(self.second))

    def holds(self, side: Side) -> Array:
        """The test at the side's points, with one channel."""

        def at(t: Scalar) -> Fields:
            value = self.test(t, *(side.x if takes_positions(self.test) else ()))
            return as_fields(value, side.mean.shape[1:], side.mean.dtype, "The test of Where")

        holds = frozen(at, side.t)
        if len(holds) != 1:
            raise ValueError(f"The test of Where gave {len(holds)} values at each point. Return one truth value.")
        return holds != 0


def is_outflow(condition: AbstractBoundary) -> bool:
    """Whether the ghost cells copy the last cell anywhere on a side."""
    return any(inherits(part, Outflow, "ghosts") for part in condition.conditions())


def on_outflow(condition: AbstractBoundary, side: Side, values: Fields) -> Fields:
    """The values at the points of a side where that is so, and elsewhere 0."""
    if isinstance(condition, Where):
        return condition.either(side, lambda part: on_outflow(part, side, values))
    return values if is_outflow(condition) else jnp.zeros_like(values)


def across_layers(side: Side, layers: Fields) -> Side:
    """The side with its points and its mean repeated for each layer of cells."""
    points = [(np if isinstance(x, np.ndarray) else jnp).broadcast_to(x, layers.shape[1:]) for x in side.x]
    return side._replace(x=points, mean=jnp.broadcast_to(side.mean, layers.shape))


def given_state(name: str, f: Function | Array, primitive: bool, equation: Any, inside: Fields, side: Side) -> Fields:
    """The conserved state that a condition of this name was given, at the points of `inside`."""
    state = on_side(f, side, inside, f"The {name} function")
    if len(state) != len(inside):
        raise ValueError(f"{name} gave {len(state)} field(s), but the equation has {len(inside)}.")
    if getattr(f, "has_level", False):
        # A case's formulas may give the water level in the place of the depth.
        bed = 0.0 if equation.bed is None else as_fields(equation.bed(*side.x), state.shape[1:], state.dtype, "The bed")
        depth = larger(state[:1] - bed, 0.0)
        state = jnp.concatenate([depth, jnp.where(depth > 0, state[1:], 0.0)])
    return equation.from_primitive(state) if primitive else state


def on_side(f: Function | Array, side: Side, inside: Fields, what: str) -> Fields:
    """A constant, a series, `f(t)` or `f(t, *x)` at the points of `inside`, with the fields first."""
    if isinstance(f, TimeSeries):
        # `solve` has checked that it covers the times at which it is in force.
        return as_fields(list(jnp.atleast_1d(f.held(side.t))), inside.shape[1:], inside.dtype, what)

    def at(t: Scalar, _: Fields) -> Fields:
        value = f(t, *(side.x if takes_positions(f) else ())) if callable(f) else f
        return as_fields(value, inside.shape[1:], inside.dtype, what)

    return differentiable(at, side.t, jnp.zeros((), inside.dtype))


# One condition for all, or conditions by side, or by axis.
Sides = AbstractBoundary | Mapping[str, AbstractBoundary] | Sequence[AbstractBoundary | Sequence[AbstractBoundary]]
Boundaries = tuple[tuple[AbstractBoundary, AbstractBoundary], ...]


def by_side(boundary: Any, dim: int) -> Boundaries:
    """One (low, high) pair an axis, from any of the forms that `Scheme` accepts."""
    names = [name for pair in SIDES[:dim] for name in pair]
    if isinstance(boundary, Mapping):
        for name in boundary:
            if name not in names:
                raise ValueError(f"A {dim}D mesh has no side {name!r}. {suggest(str(name), names)}")
        sides = [boundary.get(name, Periodic()) for name in names]
    elif isinstance(boundary, list | tuple) and len(boundary) == dim:
        sides = [side for axis in boundary for side in (axis if isinstance(axis, list | tuple) else [axis] * 2)]
    else:
        sides = list(boundary) if isinstance(boundary, list | tuple) else [boundary] * 2 * dim
    if len(sides) != len(names):
        raise ValueError(f"boundary must be one condition, or one for each of {', '.join(names)}.")
    for name, side in zip(names, sides, strict=True):
        instance(f"The {name} boundary", side, AbstractBoundary, "Periodic() or Outflow()")
    for i, side in enumerate(sides):
        if isinstance(side, Periodic) and not isinstance(sides[i ^ 1], Periodic):
            raise ValueError(
                f"The {names[i]} side is periodic, but the {names[i ^ 1]} side is not. "
                "Make both periodic, or give both another condition."
            )
    return tuple(zip(sides[::2], sides[1::2], strict=True))


def named_sides(boundaries: Boundaries) -> dict[str, AbstractBoundary]:
    """The conditions by the names of their sides."""
    return {SIDES[axis][end]: side for axis, pair in enumerate(boundaries) for end, side in enumerate(pair)}


def periodic_axes(boundaries: Boundaries) -> tuple[bool, ...]:
    """Which axes wrap around."""
    return tuple(isinstance(low, Periodic) for low, _ in boundaries)


def conditions_of(boundaries: Boundaries) -> list[AbstractBoundary]:
    """Every plain condition on any side."""
    return [condition for pair in boundaries for side in pair for condition in side.conditions()]


def is_closed(boundaries: Boundaries) -> bool:
    """Whether nothing can enter or leave."""
    return all(c.passive and not isinstance(c, Outflow) for c in conditions_of(boundaries))


def takes_positions(f: Function) -> bool:
    """Whether a function on a side is `f(t, *x)`, and not `f(t)`."""
    if isinstance(f, jax.tree_util.Partial):
        f = functools.partial(f.func, *f.args, **f.keywords)
    try:
        inspect.signature(f).bind(0.0)
    except TypeError:
        return True
    except ValueError:
        return False
    return any(p.kind is p.VAR_POSITIONAL for p in inspect.signature(f).parameters.values())
