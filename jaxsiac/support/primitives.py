"""Operations with derivatives of our own, as JAX primitives, which kernels can take in at any shape."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from .annotations import Matrix
from .sharding import varying_like

Rows = tuple[tuple[float, ...], ...]
# A difference below this many roundings of the data is noise.
NOISE = 64


def contract(matrix: Matrix, x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """y[..., i, ...] = Σ_j matrix[i, j] x[..., j, ...] along `axis`, for a small constant matrix."""
    matrix = np.asarray(matrix, float)
    if len(matrix) == 1 and np.count_nonzero(matrix) == 1 and matrix.max() == 1:
        chosen = int(matrix.argmax())
        return lax.slice_in_dim(x, chosen, chosen + 1, axis=axis)
    return _contract_p.bind(x, rows=tuple(map(tuple, matrix.tolist())), axis=axis % x.ndim)


def short_sum(x: Array, axis: int) -> Array:
    """The sum over a short axis, which is kept."""
    return contract(np.ones((1, x.shape[axis])), x, axis)


def short_max(x: Array, axis: int) -> Array:
    """The maximum over a short axis, which is kept. Entries that tie to rounding share its derivative."""
    return x if x.shape[axis] == 1 else _short_max_p.bind(x, axis=axis % x.ndim)


def quotient(a: Array, b: Array) -> Array:
    """a / b, where b is known not to vanish. JAX's own derivative forms 1/b², which overflows long before a/b does."""
    return _quotient_p.bind(*_alike(a, b))


def larger(a: Array, b: Array | float) -> Array:
    """max(a, b). JAX's own derivative tests the result for equality, which a compiler's rounding can defeat."""
    return _larger_p.bind(*_alike(a, b))


def smaller(a: Array, b: Array | float) -> Array:
    """min(a, b), with a derivative like that of `larger`."""
    return _smaller_p.bind(*_alike(a, b))


def is_at_top(x: Array, top: Array) -> Array:
    """1 where x is `top` but for rounding, and else 0."""
    return (x >= top - NOISE * float(jnp.finfo(x.dtype).eps) * jnp.abs(top)).astype(x.dtype)


def _alike(a: Array, b: Array | float) -> list[Array]:
    dtype = jnp.result_type(a, float)
    shape = np.broadcast_shapes(np.shape(a), np.shape(b))
    pair = [jnp.asarray(x, dtype) for x in (a, b)]
    pair = [
        x if x.shape == shape else lax.broadcast_in_dim(x, shape, range(len(shape) - x.ndim, len(shape))) for x in pair
    ]
    return varying_like(pair, pair)


def _primitive(name: str, formula: Callable[..., Array], length: Callable[..., int] | None = None) -> Primitive:
    """One that acts entry by entry on arrays of one shape; or along an `axis`, which it leaves with this `length`."""
    primitive = Primitive(name)

    def result_type(x: Any, *_: Any, **params: Any) -> Any:
        shape = list(x.shape)
        if length is not None:
            shape[params["axis"]] = length(**params)
        return x.update(shape=tuple(shape), weak_type=False)

    def batch(arrays: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[Array, int]:
        size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
        leading = [batching.bdim_at_front(x, axis, size) for x, axis in zip(arrays, axes, strict=True)]
        if length is not None:
            params["axis"] += 1
        return primitive.bind(*leading, **params), 0

    primitive.def_impl(lambda *arrays, **params: formula(*map(jnp.asarray, arrays), **params))
    primitive.def_abstract_eval(result_type)
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, mlir.lower_fun(formula, multiple_results=False))
    return primitive


def _unrolled_product(x: Array, *, rows: Rows, axis: int) -> Array:
    """XLA fuses this with its neighbours, which beats `dot` by a factor of two or more at these sizes."""
    matrix = np.array(rows, x.dtype)
    shape = (*x.shape[:axis], len(rows), *x.shape[axis + 1 :])
    terms = []
    for j, column in enumerate(matrix.T):
        if column.any():
            term = lax.broadcast_in_dim(lax.slice_in_dim(x, j, j + 1, axis=axis), shape, range(x.ndim))
            if len(set(column)) > 1:
                term = lax.mul(term, lax.broadcast_in_dim(column, shape, [axis]))
            elif column[0] != 1:
                term = lax.mul(term, column[0])
            terms.append(term)
    return functools.reduce(operator.add, terms) if terms else jnp.zeros_like(x, shape=shape)


def _unrolled_max(x: Array, *, axis: int) -> Array:
    return functools.reduce(lax.max, [lax.slice_in_dim(x, j, j + 1, axis=axis) for j in range(x.shape[axis])])


def _transposed_product(cotangent: Array, _: object, *, rows: Rows, axis: int) -> list[Array]:
    return [_contract_p.bind(cotangent, rows=tuple(zip(*rows, strict=True)), axis=axis)]


def _runner_up(x: Array, axis: int) -> Array:
    """The second largest entry along a short axis, which is kept."""
    a, b, *rest = (lax.slice_in_dim(x, j, j + 1, axis=axis) for j in range(x.shape[axis]))
    first = lax.max(a, b)
    second = lax.min(a, b)
    for entry in rest:
        second = lax.max(second, lax.min(first, entry))
        first = lax.max(first, entry)
    return second


def _short_max_tangent(tangent: Array, top: Array, x: Array, *, axis: int) -> Array:
    # A kernel may compute x a second time, with other rounding, and then no entry equals `top`.
    # The largest still lies nearer to it than the runner-up does.
    is_clear_leader = x > 0.5 * top + 0.5 * _runner_up(x, axis)
    chosen = jnp.maximum(is_at_top(x, top), is_clear_leader.astype(x.dtype))
    return short_sum(chosen * tangent, axis) / jnp.maximum(short_sum(chosen, axis), 1.0)


def _quotient_jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
    value = _quotient_p.bind(*primals)
    of_a, of_b = tangents
    if isinstance(of_b, ad.Zero):
        return value, of_a / primals[1]
    return value, (-value * of_b if isinstance(of_a, ad.Zero) else of_a - value * of_b) / primals[1]


def _choice_jvp(
    primitive: Primitive, is_first: Callable[..., Array], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    first, second = (0.0 if isinstance(tangent, ad.Zero) else tangent for tangent in tangents)
    return primitive.bind(*primals), jnp.where(is_first(*primals), first, second)


_contract_p = _primitive("contract", _unrolled_product, lambda rows, axis: len(rows))
_short_max_p = _primitive("short_max", _unrolled_max, lambda axis: 1)
_quotient_p = _primitive("quotient", lax.div)
_larger_p = _primitive("larger", lax.max)
_smaller_p = _primitive("smaller", lax.min)
ad.deflinear2(_contract_p, _transposed_product)
ad.defjvp2(_short_max_p, _short_max_tangent)
ad.primitive_jvps[_quotient_p] = _quotient_jvp
ad.primitive_jvps[_larger_p] = functools.partial(_choice_jvp, _larger_p, lax.gt)
ad.primitive_jvps[_smaller_p] = functools.partial(_choice_jvp, _smaller_p, lax.lt)
