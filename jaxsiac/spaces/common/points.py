"""Arrays with values at the same points of every element, of shape (rows, *elements, *points)."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from ...mesh.mesh import Mesh, axis_points, position_dtype, spread
from ...support.annotations import Function, Matrix, State, Vector
from ...support.arrays import along, as_fields, like


def as_blocks(lines: Array, points: int) -> Array:
    """The inverse of `as_lines`, for this many points an element."""
    split = lines.reshape(len(lines), *(size for n in lines.shape[1:] for size in (n // points, points)))
    return split.transpose(0, *range(1, split.ndim, 2), *range(2, split.ndim, 2))


def as_lines(values: Any, dim: int) -> Any:
    """(rows, *elements, *points), with each element axis joined to its point axis."""
    paired = values.transpose(0, *(1 + axis + dim * part for axis in range(dim) for part in (0, 1)))
    return paired.reshape(len(values), *(n * values.shape[-1] for n in values.shape[1 : 1 + dim]))


def points_of(mesh: Mesh, reference: Vector) -> tuple[np.ndarray, ...]:
    """Points of [-1, 1] in every element: one (*elements, *points) array an axis."""
    shape = mesh.elements + (len(reference),) * mesh.dim
    return tuple(np.broadcast_to(x, shape) for x in spread(axis_points(mesh, reference)))


def side_points_of(mesh: Mesh, reference: Vector, axis: int, end: int) -> list[np.ndarray]:
    """The points of one side at which those of `points_of` would meet it."""
    per_axis = axis_points(mesh, reference)
    per_axis[axis] = np.full((1, 1), mesh.bounds[axis][end])
    return list(np.broadcast_arrays(*spread(per_axis)))


def positions(mesh: Mesh, reference: Vector, x: Array) -> list[Array]:
    """`points_of` in the dtype of `x`, for compiled code, which then holds no constant of a state's size."""
    shape = mesh.elements + (len(reference),) * mesh.dim
    return [jnp.broadcast_to(like(a, x), shape) for a in spread(axis_points(mesh, reference))]


@functools.partial(jax.jit, static_argnums=2)
def on_each_axis(matrix: Matrix, u: Array, dim: int) -> Array:
    """Apply a matrix to each of the last `dim` axes."""
    for _ in range(dim):
        u = jnp.tensordot(u, like(matrix, u), ([u.ndim - dim], [1]), precision=lax.Precision.HIGHEST)
    return u


@functools.partial(jax.jit, static_argnums=0)
def integral(mesh: Mesh, weights: Vector, values: Array) -> Array:
    """The quadrature over the last axes, (*elements, *points)."""
    for axis, widths in enumerate(mesh.widths):
        values = values * along(widths / 2, axis - 2 * mesh.dim, values) * along(weights, axis - mesh.dim, values)
    return jnp.sum(values, axis=range(-2 * mesh.dim, 0))


def sampled(f: Function, mesh: Mesh, x: Sequence[np.ndarray], dtype: DTypeLike) -> State:
    """A user's function of position at these points of the mesh, with the fields first."""
    if not callable(f):
        raise TypeError(f"Expected a function of position, such as lambda x: jnp.sin(x); got {type(f).__name__}.")
    points = [axis.astype(position_dtype(mesh, dtype)) for axis in x]
    return as_fields(f(*points), x[0].shape, dtype, "The function")
