"""A law as finite volumes see it at one stage: variables to reconstruct, their waves, and a Riemann solver."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...equations.base import Equation, derives_wave_speeds, sampled_speed
from ...equations.fluxes import AbstractFlux, LaxFriedrichs
from ...equations.normals import Direction, nonzero_components
from ...support.annotations import Fields, Flag, Single
from ...support.arrays import along, divide, epsilon, largest, like, total
from ...support.functions import jacobian_of
from ...support.primitives import NOISE, larger
from ...support.subclassing import inherits
from .lattice import Lattice

# Data are taken to vary by at least this many roundings, so that a share of their variation is not noise.
LEAST_VARIATION = 1e6
_SAMPLES = 64
# A speed from the flux's Jacobian costs more than the rest of a face, so it is taken at both states and halfway.
_COSTLY_SAMPLES = 3
# A face must keep this share of its cell's positive quantities.
_LEAST_SHARE = 0.05
# DG is trusted up to this ratio of them within an element.
WIDEST = 4.0


class Stencil(NamedTuple):
    """Lines of cells along the last axis. Fluxes are wanted on the faces of all but `margin` cells at each end."""

    u: Fields
    # The variables that are reconstructed.
    w: Fields
    # How far each cell lies in a strong shock that runs along the line.
    front: Single | None
    margin: int
    # How far the low face of each cell is open, beside an obstacle.
    open: Single | None = None

    def steps(self, x: Fields | None = None) -> Fields:
        """The differences of x, by default `w`, between neighbours. Behind a closed face it counts as constant."""
        steps = jnp.diff(self.w if x is None else x)
        return steps if self.open is None else steps * self.open[..., 1:]

    def at(self, x: Array, offset: int) -> Array:
        """For each face the cell at `offset`: −1 before it, 0 after it."""
        return x[..., self.margin + offset : x.shape[-1] - self.margin + 1 + offset]

    def near(self, x: Array, offset: int) -> Array:
        """For each cell that has one of the faces, the cell at `offset` from it."""
        return x[..., self.margin - 1 + offset : x.shape[-1] - self.margin + 1 + offset]

    def differences(self, steps: Array) -> list[Array]:
        """For each of those cells, the four `steps` between the five cells around it."""
        return [steps[..., self.margin - 3 + i : steps.shape[-1] - self.margin + i] for i in range(4)]


class Basis(NamedTuple):
    """The waves in each cell. An amplitude of 1 is a large wave, whatever the units."""

    # split(differences) gives amplitudes, and join(amplitudes) the reverse.
    split: Callable[[Fields], Fields]
    join: Callable[[Fields], Fields]
    # From the amplitudes across the cell: positive for shocks, negative for fans, and 0 for contacts.
    compression: Callable[[Fields], Fields]
    # Each wave's speed over the fastest one.
    drift: Fields | float = 1.0


class AbstractWaves(abc.ABC):
    """A law at one stage, whose state `u` and the states `outside` its boundaries set the scale of all waves.

    `w` holds the variables that are reconstructed, and `top` and `bottom` their extremes in each element.
    """

    # Whether jumps may be steepened.
    convex: Flag | bool
    # Whether it is water, whose depth may be 0.
    dries: bool = False
    # Whether the law has a `stiffness`, by which strong shocks are found.
    finds_shocks: bool = False

    def __init__(self, equation: Equation, lattice: Lattice, u: Fields, outside: list[Fields]) -> None:
        self.equation = equation
        self.axes = lattice.axes
        self.u = u
        self.outside = outside
        self.peak = lattice.peak
        self.w = self.primitive(u)
        self.top = lattice.peak(self.w)
        self.bottom = lattice.trough(self.w)

    @property
    def held(self) -> Fields:
        """`u`, with a film of water on dry land, so that the equation's own methods have finite derivatives."""
        return self.with_film(self.u)

    def with_film(self, u: Fields) -> Fields:
        """Any state as `held` has it."""
        return self.conserved(self.primitive(u)) if self.dries else u

    def primitive(self, u: Fields) -> Fields:
        """The variables that are reconstructed, from the conserved ones."""
        return u

    def conserved(self, w: Fields) -> Fields:
        """The inverse of `primitive`."""
        return w

    def positive(self, w: Fields) -> list[Single]:
        """The quantities that must stay positive."""
        return [q.reshape(1, *w.shape[1:]) for q in self.equation.positive(w).values()]

    def guarded(self, face: Fields, cell: Fields) -> Fields:
        """A face's values, or its cell's where they come close to losing positivity."""
        tests = [a > _LEAST_SHARE * b for a, b in zip(self.positive(face), self.positive(cell), strict=True)]
        return jnp.where(functools.reduce(jnp.logical_and, tests), face, cell) if tests else face

    def too_wide(self) -> Array:
        """The elements that span so wide a range that their polynomials might lose positivity."""
        tests = (self.peak(q) > -WIDEST * self.peak(-q) for q in self.positive(self.w))
        return functools.reduce(jnp.logical_or, tests, jnp.zeros(self.top[:1].shape, bool))

    def stiffness(self, w: Fields) -> Single:
        """A positive quantity that jumps at shocks alone. By default it is uniform, and marks none."""
        return jnp.ones_like(w[:1])

    def flow(self, w: Fields, axis: int) -> tuple[Single, Single]:
        """For a law that `finds_shocks`: the velocity along an axis, and the signal speed relative to it."""
        return jnp.zeros_like(w[:1]), self.speed(w, axis)

    @abc.abstractmethod
    def speed(self, w: Fields, axis: int) -> Single:
        """A bound on the speeds in each cell, and between it and its neighbours."""

    @abc.abstractmethod
    def units(self, w: Fields) -> Fields:
        """A change of each variable that counts as large near these states."""

    @abc.abstractmethod
    def basis(self, left: Fields, right: Fields, axis: int) -> Basis:
        """The waves between these states."""

    @abc.abstractmethod
    def upwind(self, left: Fields, right: Fields, axis: int) -> Fields:
        """The sharpest flux that suits the law."""

    def smooth_flux(self, flux: AbstractFlux | None, left: Fields, right: Fields, axis: int) -> Fields:
        """The flux that the user chose, or else `upwind`."""
        if flux is None:
            return self.upwind(left, right, axis)
        return flux(self.equation, self.conserved(left), self.conserved(right), axis)

    def troubled_flux(
        self, space: Any, left: Fields, right: Fields, axis: int, cells: Stencil, inviscid: Single | None = None
    ) -> Fields:
        """The numerical flux where there may be shocks. By default it is `smooth_flux`.

        As far as a face is `inviscid`, as where a shock lies within one cell, slow shocks get no viscosity.
        """
        return self.smooth_flux(space.flux, left, right, axis)


class ScalarWaves(AbstractWaves):
    """A scalar law. Whether its flux is convex over the range of the data is found by sampling."""

    def __init__(self, equation: Equation, lattice: Lattice, u: Fields, outside: list[Fields]) -> None:
        super().__init__(equation, lattice, u, outside)
        self.low, self.high = -_highest([-self.bottom, *(-x for x in outside)])[0], _highest([self.top, *outside])[0]
        samples = [] if equation.convex else self._sampled_velocities()
        self.convex = bool(equation.convex) or functools.reduce(jnp.logical_and, map(_is_monotone, samples))
        if lattice.is_mapped and samples:
            # A flux that is convex along each axis need not be so between them.
            self.convex = jnp.array(False)
        self._fastest = [largest(jnp.abs(velocities)) for velocities in samples]

    def speed(self, w: Fields, axis: int) -> Single:
        """|f′|; or for a non-convex flux, which can peak between two cells, its largest value over the range."""
        speed = jnp.abs(self._velocity(w, axis))
        return speed if self.convex is True else jnp.where(self.convex, speed, larger(speed, self._fastest_along(axis)))

    def units(self, w: Fields) -> Fields:
        """The range of the data."""
        size = self.high - self.low + LEAST_VARIATION * epsilon(w) * larger(self.high, -self.low)
        return jnp.where(size > jnp.finfo(w.dtype).tiny ** 0.5, size, 1.0).reshape((1,) * w.ndim)

    def basis(self, left: Fields, right: Fields, axis: int) -> Basis:
        """One wave, which is a shock where the characteristics meet."""
        unit = self.units(left)
        per_unit = divide(jnp.ones_like(unit), unit)
        compression = self._velocity(left, axis) - self._velocity(right, axis)
        return Basis(lambda d: d * per_unit, lambda a: a * unit, lambda _: compression)

    def upwind(self, left: Fields, right: Fields, axis: int) -> Fields:
        """The upwind side's flux, and HLL's in a sonic fan. Lax–Friedrichs for a flux that is not convex."""
        (f_l, f_r), (v_l, v_r) = ([get(u, axis) for u in (left, right)] for get in (self.equation.flux, self._velocity))
        from_left = (v_l > 0) & ((v_r >= 0) | ((f_r > f_l) == (right > left)))
        from_left |= (v_l == 0) & (v_r > 0)
        opening = (v_l < 0) & (v_r > 0)
        fan = divide(v_r * f_l - v_l * f_r + v_l * v_r * (right - left), jnp.where(opening, v_r - v_l, 0.0))
        sharp = jnp.where(opening, fan, jnp.where(from_left, f_l, f_r))
        if self.convex is True:
            return sharp
        return jnp.where(self.convex, sharp, 0.5 * (f_l + f_r - self._fastest_along(axis) * (right - left)))

    def _fastest_along(self, axis: int) -> Array:
        if not isinstance(axis, Direction):
            return self._fastest[axis]
        return total(jnp.abs(n)[None] * self._fastest[a] for a, n in nonzero_components(axis.normal))

    def _velocity(self, u: Fields, axis: int) -> Fields:
        return jacobian_of(lambda v: self.equation.flux(v, axis), u)[0]

    def _sampled_velocities(self) -> list[Float[Array, " samples"]]:
        between = self.low + (self.high - self.low) * like(np.linspace(0, 1, _SAMPLES), self.u)
        return [self._velocity(between[None], axis)[0] for axis in self.axes]


class SystemWaves(AbstractWaves):
    """A system without `normal_characteristics`, whose conserved fields are reconstructed in any `eigenvectors`."""

    def __init__(self, equation: Equation, lattice: Lattice, u: Fields, outside: list[Fields]) -> None:
        super().__init__(equation, lattice, u, outside)
        self.convex = bool(equation.convex)
        states = [u, *outside]
        # A field that is still at rest is measured by what its flux will make of it.
        carried = total(
            divide(_spread([equation.flux(x, a) for x in states]), _highest([self.speed(x, a) for x in states]))
            for a in self.axes
        )
        size = larger(_spread(states), carried * (0.5 / lattice.dim))
        self._units = jnp.where(size > jnp.finfo(size.dtype).tiny ** 0.5, size, 1.0)

    def speed(self, w: Fields, axis: int) -> Single:
        """The equation's own."""
        return self.equation.speed(w, axis).reshape(1, *w.shape[1:])

    def units(self, w: Fields) -> Fields:
        """The range of each field."""
        return along(self._units, 0, w)

    def basis(self, left: Fields, right: Fields, axis: int) -> Basis:
        """The kinds of the waves are unknown, so all count as fans."""
        unit = self.units(left)
        fields = range(len(left))

        def compression(amplitudes: Fields) -> Fields:
            return jnp.full_like(amplitudes, -1.0)

        if inherits(self.equation, Equation, "eigenvectors"):
            per_unit = divide(jnp.ones_like(unit), unit)
            return Basis(lambda d: d * per_unit, lambda a: a * unit, compression)
        rows, columns = self.equation.eigenvectors(0.5 * (left + right), axis)
        size = total(jnp.abs(rows[:, j]) * unit[j : j + 1] for j in fields)
        per_size = divide(jnp.ones_like(size), size)
        return Basis(
            lambda d: per_size * total(rows[:, j] * d[j : j + 1] for j in fields),
            lambda a: total(columns[:, j] * (a * size)[j : j + 1] for j in fields),
            compression,
        )

    def upwind(self, left: Fields, right: Fields, axis: int) -> Fields:
        """Lax–Friedrichs, with the speeds of the two states if the law is convex."""
        equation = self.equation
        if self.convex:
            speed = larger(self.speed(left, axis), self.speed(right, axis))
        elif derives_wave_speeds(equation, len(self.axes)) and inherits(equation, Equation, "face_speed"):
            speed = sampled_speed(equation, left, right, axis, _COSTLY_SAMPLES)[None]
        else:
            return LaxFriedrichs()(equation, left, right, axis)
        return 0.5 * (self.equation.flux(left, axis) + self.equation.flux(right, axis) - speed * (right - left))


def can_steepen(equation: Equation, dim: int) -> bool:
    """Whether the law is known to be convex, or will be checked as it runs."""
    return len(equation.fields(dim)) == 1 or bool(equation.convex)


def _highest(arrays: list[Fields]) -> Float[Array, " fields"]:
    return functools.reduce(larger, map(jax.vmap(largest), arrays))


def _spread(arrays: list[Fields]) -> Float[Array, " fields"]:
    high = _highest(arrays)
    low = -_highest([-x for x in arrays])
    return high - low + LEAST_VARIATION * epsilon(high) * larger(high, -low)


def _is_monotone(values: Array) -> Flag:
    values = lax.stop_gradient(values)
    steps = jnp.diff(values)
    slack = NOISE * epsilon(values) * jnp.max(jnp.abs(values))
    return jnp.all(steps >= -slack) | jnp.all(steps <= slack)
