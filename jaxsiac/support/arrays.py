"""Array helpers whose values and derivatives stay finite for constant, zero and tiny data."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .annotations import Fields
from .primitives import is_at_top, larger, quotient, short_sum, smaller


def like(value: ArrayLike, x: Array) -> Array:
    """`value` in the dtype of `x`."""
    return jnp.asarray(value, x.dtype)


def offset_from(origin: float, x: ArrayLike, dtype: DTypeLike) -> Array:
    """x − origin in `dtype`. Known positions are subtracted in float64, so that map coordinates keep their digits."""
    if isinstance(x, jax.Array):
        own = jnp.asarray(x, jnp.result_type(x, float))
        rounded = float(own.dtype.type(origin))
        return ((own - rounded) + (rounded - origin)).astype(dtype)
    return jnp.asarray(np.asarray(x, float) - origin, dtype)


def epsilon(x: Array) -> float:
    """The rounding unit of the dtype of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def cut(x: Array, start: int | None, stop: int | None, axis: int) -> Array:
    """x[start:stop] along `axis`."""
    return lax.slice_in_dim(x, *slice(start, stop).indices(x.shape[axis])[:2], axis=axis)


def along(values: ArrayLike, axis: int, x: Array) -> Array:
    """A vector shaped to broadcast along one axis of `x`."""
    shape = [1] * x.ndim
    shape[axis] = -1
    return like(values, x).reshape(shape)


def divide(a: Array, b: Array, floor: Array | float = 0.0, otherwise: float = 0.0) -> Array:
    """a / b, or `otherwise` where |b| does not exceed `floor`. A NaN passes through."""
    small = jnp.abs(b) <= floor + float(jnp.finfo(b.dtype).tiny) / epsilon(b)
    return jnp.where(small, otherwise, quotient(a, jnp.where(small, 1.0, b)))


def root(x: Array) -> Array:
    """√x with a zero derivative at 0."""
    zero = x <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, x)))


def total(terms: Iterable[Array]) -> Array:
    """The sum of one or more arrays."""
    return functools.reduce(operator.add, terms)


def dot(a: Fields, b: Fields) -> Float[Array, "1 *points"]:
    """Σ a·b over the field axis, which is kept."""
    return short_sum(a * b, 0)


def pick_max(a: Array, b: Array | float) -> Array:
    """max(a, b) in one CPU instruction, where `larger` takes several to pass on a NaN from either side."""
    return jnp.where(a < b, b, a)


def pick_min(a: Array, b: Array | float) -> Array:
    """min(a, b), likewise."""
    return jnp.where(a > b, b, a)


def ramp(x: Array) -> Array:
    """x, kept within [0, 1]."""
    return pick_min(pick_max(x, 0.0), 1.0)


def clip(x: Array, low: Array | float, high: Array | float) -> Array:
    """x, kept within [low, high]."""
    return smaller(larger(x, low), high)


@jax.custom_jvp
def largest(x: Array) -> Array:
    """The maximum of all entries."""
    return jnp.max(x)


@largest.defjvp
def _largest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Computed a second time, with other rounding, no entry might equal the maximum.
    x = lax.optimization_barrier(primals[0])
    top = largest(x)
    chosen = is_at_top(x, top)
    return top, jnp.sum(chosen * tangents[0]) / jnp.maximum(jnp.sum(chosen), 1.0)


def as_fields(value: Any, shape: tuple[int, ...], dtype: DTypeLike, what: str) -> Fields:
    """What a user's function returned (one array, a stack, or constants) as (fields, *shape)."""
    if isinstance(value, list | tuple):
        return jnp.concatenate([as_fields(field, shape, dtype, what) for field in value])
    if value is None or jnp.iscomplexobj(value):
        raise ValueError(f"{what} must return real numbers; got {'None' if value is None else 'complex ones'}.")
    array = jnp.asarray(value, dtype)
    given = array.shape
    if array.ndim <= 1 and given != shape:
        array = array.reshape(-1, *[1] * len(shape))
    elif array.ndim == len(shape):
        array = array[None]
    if array.ndim != len(shape) + 1 or any(n not in (1, m) for n, m in zip(array.shape[1:], shape, strict=True)):
        raise ValueError(
            f"{what} returned shape {given} for points of shape {shape}. "
            "Return one array of the points' shape, or a stack of them with the fields first."
        )
    return jnp.broadcast_to(array, (len(array), *shape))
