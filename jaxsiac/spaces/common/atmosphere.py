"""Well-balanced gravity for a gas, by the deviation from an atmosphere at rest.

A run fits to its initial state a polytropic atmosphere, in which the temperature is linear in the height. That covers
the isothermal and the adiabatic one. The truncation error of the scheme on it is then taken off every right-hand side,
as in Berberich, Chandrashekar and Klingenberg, Comput. Fluids 219 (2021) 104858.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...equations.base import is_built_in
from ...equations.boundaries import AbstractBoundary, Dirichlet, Wall, periodic_axes
from ...equations.euler import Euler, gravity_of
from ...equations.open_boundaries import FarField
from ...mesh.basis import gauss
from ...support.annotations import Fields, Flag, Inner, Pointwise, Scalar, State
from ...support.arrays import along, divide, like, total
from ...support.trees import copy_with
from .operator import Parts
from .points import positions

# Each pass gains the square of the spacing over the scale height.
_PASSES = 6
# A state whose pressure strays further from the fit, in the mean of the logarithm, is no atmosphere.
_MISFIT = 0.1
# Nor is one whose temperature would fall below this share of its mean, or whose pressure falls by more than this
# logarithm within an element.
_COLDEST = 0.02
_STEEPEST = 4.0


class Atmosphere(eqx.Module):
    """A gas at rest, whose p/ρ is `warmth` at the centre of the mesh and gains `lapse` times the potential."""

    gas: Euler
    centre: tuple[float, ...] = eqx.field(static=True)
    log_pressure: Scalar
    warmth: Scalar
    lapse: Scalar

    def __call__(self, t: Scalar | float, *x: Array) -> Fields:
        """The conserved fields at these points."""
        height = self.potential(*x) / self.warmth
        change = self.lapse * height
        is_small = jnp.abs(change) < 1e-4
        safe = jnp.where(is_small, 1.0, change)
        series = 1 - change * (1 / 2 - change * (1 / 3 - change / 4))
        pressure = jnp.exp(self.log_pressure - height * jnp.where(is_small, series, jnp.log1p(safe) / safe))
        return self.gas.from_primitive([pressure / (self.warmth * (1 + change)), *[0.0] * len(x), pressure])

    def potential(self, *x: Array) -> Pointwise:
        """−g·x, counted from the centre."""
        terms = zip(self.gas.gravity, x, self.centre, strict=True)  # type: ignore[arg-type]
        return total(like(centre - along_axis, g) * g for g, along_axis, centre in terms)


class Balance(NamedTuple):
    """The fitted atmosphere as a space sees it. If the state was none, it is a uniform gas without gravity."""

    atmosphere: Atmosphere
    state: Inner
    # 1 if the state was an atmosphere, and else 0.
    weight: Scalar
    # The right-hand side on it.
    residual: Inner | None = None


def needs_balance(parts: Parts) -> bool:
    """Whether the law is an ideal gas under gravity."""
    return gravity_of(parts.equation) is not None and is_built_in(parts.equation)


def fitted_balance(parts: Parts, u: State, fluid: State | None, inward: Callable[[State], Inner]) -> Balance:
    """The atmosphere that is nearest to a state, where there is `fluid`."""
    space = parts.space
    mesh = space.mesh
    gravity = like(gravity_of(parts.equation), u)  # type: ignore[arg-type]
    # No pressure can hold a gas against gravity along a periodic axis.
    gravity = gravity * like(np.logical_not(periodic_axes(parts.boundary)), u)
    gas = Euler(like(parts.equation.gamma, u), gravity)  # type: ignore[attr-defined]
    centre = tuple((low + high) / 2 for low, high in mesh.bounds)
    weights = jnp.ones_like(u[0]) if fluid is None else lax.stop_gradient(fluid[0])
    weights = weights / jnp.sum(weights)
    x = positions(mesh, space.rule()[0], u)
    potential = Atmosphere(gas, centre, *jnp.zeros(3, u.dtype)).potential(*x)
    mean_potential = jnp.sum(weights * potential)
    spread = potential - mean_potential
    reach = total(jnp.abs(g) * (high - low) / 2 for g, (low, high) in zip(gravity, mesh.bounds, strict=True))
    widest = total(jnp.abs(g) * float(widths.max()) for g, widths in zip(gravity, mesh.widths, strict=True))

    def moments(state: State) -> Float[Array, " 3"]:
        density, _, pressure = gas.unpack(state)
        warmth = pressure / density
        mean = jnp.sum(weights * warmth)
        lapse = divide(jnp.sum(weights * spread * (warmth - mean)), jnp.sum(weights * spread**2))
        return jnp.stack([jnp.sum(weights * jnp.log(pressure)), mean - lapse * mean_potential, lapse])

    def is_possible(numbers: Array) -> Flag:
        coldest = numbers[1] - jnp.abs(numbers[2]) * reach
        return (coldest > _COLDEST * numbers[1]) & (widest < _STEEPEST * coldest) & jnp.isfinite(numbers[0])

    def atmosphere_of(numbers: Array, is_one: Flag) -> Atmosphere:
        still = eqx.tree_at(lambda gas: gas.gravity, gas, jnp.where(is_one, gravity, 0.0))
        return Atmosphere(still, centre, *jnp.where(is_one, numbers, like(np.array([0, 1, 0]), u)))

    def corrected(numbers: Array, _: None) -> tuple[Array, None]:
        is_one = is_possible(numbers)
        found = moments(_on_space(space, atmosphere_of(numbers, is_one), u))
        return jnp.where(is_one, numbers + (wanted - found), numbers), None

    wanted = moments(u)
    numbers = lax.scan(jax.checkpoint(corrected), wanted, length=_PASSES)[0]
    trial = _on_space(space, atmosphere_of(numbers, is_possible(numbers)), u)
    misfit = jnp.sum(weights * jnp.abs(jnp.log(gas.unpack(u).pressure / gas.unpack(trial).pressure)))
    is_one = is_possible(numbers) & (misfit < _MISFIT)
    atmosphere = atmosphere_of(numbers, is_one)
    return Balance(atmosphere, inward(_on_space(space, atmosphere, u)), is_one.astype(u.dtype))


def at_rest(parts: Parts, atmosphere: Atmosphere) -> Parts:
    """The scheme on which the atmosphere is an exact steady state: inviscid, without a source or moving sides."""

    def held(condition: AbstractBoundary) -> AbstractBoundary:
        if all(part.is_wall for part in condition.conditions()):
            return Wall()
        if condition.passive:
            return condition
        return FarField(atmosphere) if isinstance(condition, FarField) else Dirichlet(atmosphere)

    boundary = tuple(tuple(map(held, pair)) for pair in parts.boundary)
    return copy_with(parts, equation=atmosphere.gas, source=None, boundary=boundary)


def _on_space(space: Any, atmosphere: Atmosphere, u: State) -> State:
    """Its values at the nodes, or its means over the subcells."""
    centres = space.rule()[0]
    if not space.holds_means:
        return atmosphere(0.0, *positions(space.mesh, centres, u))
    dim = space.mesh.dim
    nodes, weights = gauss(4)
    values = atmosphere(0.0, *positions(space.mesh, (centres[:, None] + nodes / len(centres)).ravel(), u))
    for axis in range(1 + dim, 1 + 2 * dim):
        parts = values.reshape(*values.shape[:axis], len(centres), len(nodes), *values.shape[axis + 1 :])
        values = jnp.sum(parts * along(weights / 2, axis + 1, parts), axis + 1)
    return values
