"""Friction, rain and infiltration on a mesh."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ...equations.base import Equation
from ...equations.beds import AbstractRaster
from ...equations.shallow_water import land_terms
from ...equations.varying import arguments_of, value_at
from ...mesh.mesh import axis_points, position_dtype, spread
from ...support.annotations import Nodal, Scalar
from ...support.arguments import is_traced
from ...support.arrays import like
from .base import AbstractSpace
from .bed import first_place, sampled_field
from .grid import Grid


def land_of(space: AbstractSpace, grid: Grid, equation: Equation, dtype: DTypeLike) -> dict[str, Nodal]:
    """The terms that vary in space alone, by name. A run samples them once."""
    terms = land_terms(equation).items()
    fixed = {name: value for name, value in terms if arguments_of(value, grid.dim) == (False, True)}
    return {name: grid.swap(sampled_field(space, value, dtype, name)) for name, value in fixed.items()}


def land_at(equation: Equation, land: dict[str, Nodal], grid: Grid, t: Scalar, u: Nodal) -> dict[str, Nodal]:
    """Each term that the law has, at a time, to broadcast against one field of `u`."""
    per_axis = [x.T.astype(position_dtype(grid.mesh, u.dtype)) for x in axis_points(grid.mesh, grid.nodes)]
    x = [jnp.broadcast_to(like(a, u), u.shape[1:]) for a in spread(per_axis)]
    values = {}
    for name, term in land_terms(equation).items():
        value = land[name] if name in land else value_at(name, term, t, x, u[:1])
        # A negative value that could not be seen before the run fails it.
        values[name] = jnp.where(value < 0, jnp.nan, value) if callable(term) and name not in land else value
    return values


def is_valid(land: dict[str, Nodal]) -> Any:
    """Whether no term is negative, or not a number."""
    return jnp.all(jnp.array([jnp.all((x >= 0) & jnp.isfinite(x)) for x in land.values()], bool))


def check_land(space: AbstractSpace, equation: Equation) -> None:
    """Raise, naming the place, unless each term that varies in space alone is finite and not negative."""
    for name, term in land_terms(equation).items():
        if isinstance(term, AbstractRaster):
            term.check(space.mesh.bounds, name)
        if arguments_of(term, space.mesh.dim) != (False, True):
            continue
        sampled = sampled_field(space, term, float, name)
        if is_traced(sampled):
            continue
        values = np.asarray(sampled)
        if (wrong := ~(np.isfinite(values) & (values >= 0))).any():
            raise ValueError(
                f"The {name} is {values[wrong][0]:g} near {first_place(space, wrong)}, but must be finite "
                "and not negative. Correct it there, or give 0."
            )
