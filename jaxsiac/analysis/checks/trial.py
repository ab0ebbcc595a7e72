"""A small scheme around one part, and data to try it on."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...equations.base import Equation, admissible
from ...equations.boundaries import AbstractBoundary
from ...equations.euler import Euler
from ...equations.fluid import AbstractFluid
from ...equations.fluxes import AbstractFlux
from ...mesh.mesh import Mesh
from ...mesh.obstacles.shapes import AbstractShape
from ...scheme import Scheme
from ...siac.corrections.base import AbstractCorrection
from ...siac.corrections.pairwise import PairwiseCorrection
from ...siac.corrections.paper import GlobalCorrection
from ...siac.filters.base import AbstractFilter
from ...siac.viscosity.entropy import EntropyViscosity
from ...spaces.common.grid import grid_of
from ...spaces.common.limiter import limit
from ...spaces.dg.space import DGSEM, ModalDG
from ...spaces.subcell.space import SubcellDG
from ...support.annotations import Fields, Numeric, Options, State
from ...support.arrays import epsilon
from ...support.subclassing import inherits
from ...support.trees import cast

# The counts differ, so that a part which mixes up the axes fails.
_ELEMENTS = (5, 4, 3)
_DEGREE = 2
_STATES = 64
SPACES = (DGSEM, ModalDG, SubcellDG)
_KINDS = (Equation, AbstractFlux, AbstractBoundary, AbstractFilter, AbstractCorrection)


class Inapplicable(Exception):
    """A property has no meaning for this part. The message says why."""


class Trial:
    """`states` has the shape (fields, count); `rough` is a state of `space` drawn from them."""

    def __init__(self, part: Any, equation: Equation, dim: int, states: Numeric | None, kind: type) -> None:
        if isinstance(part, type | AbstractShape) or not (isinstance(part, _KINDS) or callable(part)):
            raise TypeError(
                f"check_part takes an equation, flux, side, filter, correction or viscosity; got {part!r}."
                + " Call it." * isinstance(part, type)
            )
        self.dim = dim
        self.space = kind(Mesh([(0, 1)] * dim, _ELEMENTS[:dim]), _DEGREE)
        fields = len(equation.fields(dim))
        given = _typical(equation, fields) if states is None else jnp.asarray(np.asarray(states), float)
        if given.ndim > 1 and len(given) != fields or given.size % fields:
            raise ValueError(f"states has shape {given.shape}. Put the law's {fields} field(s) on its first axis.")
        self.states = given.reshape(fields, -1)
        self.part, self.equation = cast((part, equation), self.states.dtype)
        if not (jnp.isfinite(self.states).all() and admissible(self.equation, self.states)):
            raise ValueError(f"These states are not physical for {type(equation).__name__}. Give others, as states=.")
        drawn = np.random.default_rng(0).integers(self.states.shape[1], size=math.prod(self.space.shape))
        self.rough = self.states[:, drawn].reshape(fields, *self.space.shape)
        if kind is ModalDG:
            # Its fluxes are taken between and beyond its nodes, where a run's limiter keeps the state physical.
            grid = grid_of(self.space, (True,) * dim)
            self.rough = grid.swap(limit(self.equation, grid, grid.swap(self.rough)).u)
        self.tolerance = 10 * epsilon(self.states) ** 0.6

    @functools.cached_property
    def scheme(self) -> Scheme:
        """The part in its place. It is periodic, unless the part is a side."""
        part = self.part
        space = self.space
        others: Options = {}
        if isinstance(part, AbstractFlux):
            space = type(space)(space.mesh, space.degree, part)
        elif isinstance(part, AbstractBoundary):
            others = {"boundary": part}
        elif isinstance(part, AbstractFilter | AbstractCorrection):
            correction = GlobalCorrection(part) if isinstance(part, AbstractFilter) else part
            others = {"correction": correction, "viscosity": EntropyViscosity()}
        elif not isinstance(part, Equation):
            others = {"correction": PairwiseCorrection(), "viscosity": part}
        return Scheme(self.equation, space, **others)

    @property
    def is_first(self) -> bool:
        """Whether this is the space on which the part is also tested by itself, point by point."""
        return isinstance(self.space, SPACES[0])

    def refusal(self) -> str | None:
        """Why this space does not take the part, if it does not."""
        try:
            _ = self.scheme
        except ValueError as error:
            return str(error)
        return None

    def on_another_space(self, kind: type) -> "Trial":
        """A trial of the same part and states on this kind of space."""
        return Trial(self.part, self.equation, self.dim, self.states, kind)

    def smooth(self, *x: Array) -> Fields:
        """A periodic function that stays between two of the states, and is not flat at the sides."""
        share = 0.5 + 0.1 * jnp.sin(2 * np.pi * sum(x) + 1).astype(self.states.dtype)
        first, last = (self.states[:, i].reshape(-1, *[1] * share.ndim) for i in (0, -1))
        return first + share[None] * (last - first)

    def uniform(self, at_rest: bool = False) -> State:
        """The first state everywhere; if `at_rest`, without its velocity, where that is known to be physical."""
        state = self.states[:, :1]
        if at_rest and isinstance(self.equation, AbstractFluid):
            state = self.equation.from_primitive(self.equation.to_primitive(state).at[1 : 1 + self.dim].set(0.0))
        elif at_rest and self.states.min() < 0 < self.states.max() and len(state) == 1:
            state = 0 * state
        return jnp.broadcast_to(state.reshape(-1, *[1] * (2 * self.dim)), self.rough.shape)

    def mirror(self, axis: int) -> Callable[[Fields], Fields]:
        """The image of states in a plane across `axis`."""
        equation = self.equation
        u = self.states
        if not inherits(equation, Equation, "reflect"):
            return lambda v: equation.reflect(v, axis)
        is_even = self.gap(equation.flux(-u, axis), equation.flux(u, axis)) == 0 and admissible(equation, -u)
        if self.dim == 1 and is_even and self.gap(equation.entropy(-u), equation.entropy(u)) == 0:
            return jnp.negative
        remedy = "Define reflect(u, axis) if it has one" if isinstance(self.part, Equation) else "Try it with Euler()"
        raise Inapplicable(f"{type(equation).__name__} has no mirror image in {self.dim}D. {remedy}")

    def gap(self, found: Array, wanted: Array, size: float = 0.0) -> float:
        """The largest difference over the size of the values; 0 if rounding explains it, and ∞ if it is not finite."""
        error = float(jnp.abs(found - wanted).max())
        size = max(size, float(jnp.abs(wanted).max()))
        return 0.0 if error <= self.tolerance * size else error / size if size and math.isfinite(error) else math.inf


def _typical(equation: Equation, fields: int) -> Fields:
    values = np.random.default_rng(0).uniform(-1, 1, (fields, _STATES))
    if isinstance(equation, AbstractFluid):
        # Some faces are supersonic.
        values = 1.5 * values
        for row in (0, -1) if isinstance(equation, Euler) else (0,):
            values[row] = 1 + values[row] / 3
        return equation.from_primitive(values)
    if admissible(equation, jnp.asarray(values)):
        return jnp.asarray(values)
    # The first field and the last are the ones that usually must be positive.
    return jnp.asarray(values / 5).at[0].add(1.0).at[-1].add(2.0 * (fields > 2))
