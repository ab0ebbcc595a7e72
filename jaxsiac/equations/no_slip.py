"""Walls to which a viscous fluid sticks."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..mesh.mesh import AXES
from ..support.annotations import Fields, Function, ScalarLike
from ..support.arguments import is_traced, numbers_of, parameter
from ..support.arrays import dot
from ..support.ranges import POSITIVE, Range
from ..support.trees import as_pytree
from .base import Equation, is_viscous
from .boundaries import AbstractBoundary, Side, Stress, on_side
from .euler import Euler, gas_constant_of
from .fluid import AbstractFluid
from .normals import Direction, component, with_component

# The share of a curved wall's velocity that may cross it.
_CROSSING = 0.2


class NoSlip(AbstractBoundary):
    """The no-slip wall boundary condition, adiabatic or isothermal, at rest or sliding.

    Use it for solid walls in a viscous fluid, such as `NavierStokes`. For an inviscid flow, use `Wall`.

    Args:
        velocity: the wall's velocity, with one entry for each axis; the normal component must be 0. In 2D one number is
            the speed along a straight wall. It may be a function `f(t, *x)` or `f(t)`. By default the wall is at rest.
        temperature: T = p/(ρR) at the wall, a number or such a function. By default the wall is adiabatic.

    Raises:
        ValueError: if the temperature is not positive; and, when the `Scheme` is built, if the law is
            inviscid or the wall moves across itself.
    """

    velocity: Function | Array | None
    temperature: Function | Array | None

    def __init__(
        self,
        velocity: ArrayLike | Sequence[ScalarLike] | Function | None = None,
        temperature: ScalarLike | Function | None = None,
    ) -> None:
        self.velocity = _given(velocity, lambda v: numbers_of("velocity", v))
        self.temperature = _given(temperature, lambda v: parameter("temperature", v, above=0))

    @property
    def passive(self) -> bool:
        """Whether it is at rest and adiabatic."""
        return self.velocity is None and self.temperature is None

    @property
    def is_wall(self) -> bool:
        """True."""
        return True

    def outside(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """The mirror image of `inside`: sticking is the work of the viscous flux."""
        return equation.reflect(inside, side.axis)

    def ghosts(self, equation: Equation, mirrored: Fields, side: Side) -> Fields:
        """The mirror image of every layer."""
        return self.outside(equation, mirrored, side)

    def surface(self, equation: Equation, inside: Fields, side: Side) -> Fields:
        """`inside`, at the wall's velocity and any temperature that it has."""
        assert isinstance(equation, AbstractFluid)
        density, *rest = equation.to_primitive(inside)
        rest[: len(side.x)] = self._velocity(inside, side)
        if self.temperature is not None:
            temperature = on_side(self.temperature, side, inside, "The wall's temperature")[0]
            rest[-1] = density * gas_constant_of(equation, inside) * temperature
        return equation.from_primitive([density, *rest])

    def viscous_flux(self, equation: Equation, stress: Stress, side: Side) -> Fields:
        """The stress inside, with the work that it does on the wall, and the heat flux unless it is adiabatic."""
        g = stress.flux
        u = stress.u
        moving = slice(1, 1 + len(side.x))
        rows = [jnp.zeros_like(g[:1]), g[moving]]
        if isinstance(equation, Euler):
            heat = 0.0 if self.temperature is None else g[-1:] - dot(u[moving] / u[:1], g[moving])
            rows.append(dot(self._velocity(u, side), g[moving]) + heat)
        return jnp.concatenate(rows)

    def check(self, equation: Equation, axis: int, dim: int) -> None:
        """Raise unless the law is a viscous fluid, and the wall moves along itself."""
        name = type(equation).__name__
        if not isinstance(equation, AbstractFluid):
            raise ValueError(f"NoSlip needs a viscous fluid, which {name} is not. Use Dirichlet, or NavierStokes.")
        if not is_viscous(equation):
            raise ValueError(f"NoSlip needs a viscous fluid, and {name} is inviscid. Use Wall(), or NavierStokes.")
        if self.temperature is not None and not isinstance(equation, Euler):
            raise ValueError(f"{name} has no temperature. Leave that of NoSlip out.")
        if self.velocity is None or callable(self.velocity):
            return
        _check_count(np.size(self.velocity), dim)
        if np.size(self.velocity) == dim and not is_traced(self.velocity) and np.ravel(self.velocity)[axis]:
            raise ValueError(
                f"A NoSlip wall across {AXES[axis]} cannot move along {AXES[axis]}. Make that entry of its velocity 0; "
                "for an inflow, use Dirichlet."
            )

    def parameter_ranges(self) -> dict[str, Range]:
        """T > 0."""
        return {"temperature": POSITIVE}

    def _velocity(self, u: Fields, side: Side) -> Fields:
        dim = len(side.x)
        if self.velocity is None:
            return jnp.zeros_like(u[:dim])
        velocity = on_side(self.velocity, side, u, "The wall's velocity")
        _check_count(len(velocity), dim)
        if isinstance(side.axis, Direction):
            return _along_curved_wall(velocity, side)
        is_across = (np.arange(dim) == side.axis).reshape(-1, *[1] * (u.ndim - 1))
        # A velocity that was not known before the run, and crosses the wall, fails it.
        crossing = is_across & (velocity != 0) & (len(velocity) == dim)
        return jnp.where(crossing, jnp.nan, jnp.where(is_across, 0.0, velocity))


def _along_curved_wall(velocity: Fields, side: Side) -> Fields:
    """Without the small part that crosses the elements' polynomial wall. A larger one fails the run."""
    if len(velocity) != len(side.x):
        raise ValueError(
            "On a mapped mesh, give the velocity of a NoSlip wall as a vector, with one entry for each axis."
        )
    is_crossing = component(list(velocity), side.normal) ** 2 > _CROSSING**2 * dot(velocity, velocity)[0]
    tangential = jnp.stack(with_component(list(velocity), jnp.zeros_like(velocity[0]), side.normal))
    return jnp.where(is_crossing[None], jnp.nan, tangential)


def _given(value: Any, checked: Callable[[Any], Any]) -> Any:
    return None if value is None else as_pytree(value) if callable(value) else checked(value)


def _check_count(count: int, dim: int) -> None:
    if count != dim and (count, dim) != (1, 2):
        raise ValueError(f"The wall's velocity has {count} entries, but the mesh is {dim}D. Give one for each axis.")
