"""Small constant matrices along one axis, and rolls, as JAX primitives.

XLA fuses an unrolled product with its neighbours, which beats `dot` by a factor of two or more at
these sizes. JAX would transpose the unrolled slices into padded sums; a primitive transposes into
another unrolled product, and is one equation to trace instead of dozens.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from ..annotations import Matrix
from .fusion import perhaps_once

Rows = tuple[tuple[float, ...], ...]


def contract(matrix: Matrix, x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """y[..., i, ...] = Σ_j matrix[i, j] x[..., j, ...] along `axis`."""
    rows = tuple(map(tuple, np.asarray(matrix, float).tolist()))
    if rows == ((1.0,),):
        return x
    return _contract_p.bind(x, rows=rows, axis=axis % x.ndim - x.ndim)


def _unrolled(x: Array, *, rows: Rows, axis: int) -> Array:
    matrix = np.array(rows, x.dtype)
    shape = _shape(x, rows, axis)
    terms = []
    for j, column in enumerate(matrix.T):
        if column.any():
            term = lax.broadcast_in_dim(lax.slice_in_dim(x, j, j + 1, axis=axis), shape, range(x.ndim))
            if len(set(column)) > 1:
                term = lax.mul(term, lax.broadcast_in_dim(column, shape, [x.ndim + axis]))
            elif column[0] != 1:
                term = lax.mul(term, column[0])
            terms.append(term)
    return functools.reduce(operator.add, terms) if terms else jnp.zeros(shape, x.dtype)


def _shape(x: Any, rows: Rows, axis: int) -> tuple[int, ...]:
    shape = list(x.shape)
    assert shape[axis] == len(rows[0]), (shape, axis, len(rows[0]))
    shape[axis] = len(rows)
    return tuple(shape)


def _transpose(cotangent: Array, _: object, *, rows: Rows, axis: int) -> list[Array]:
    # Every row of the result reads the cotangent, and transposed code has no hand to place `once`.
    cotangent = perhaps_once(cotangent) if len(rows[0]) > 1 else cotangent
    return [_contract_p.bind(cotangent, rows=tuple(zip(*rows, strict=True)), axis=axis)]


def _batch(args: tuple[Array], dims: tuple[int], **params: Any) -> tuple[Array, int]:
    return _contract_p.bind(jnp.moveaxis(args[0], dims[0], 0), **params), 0


def _eager(x: Array, **params: Any) -> Array:
    return _unrolled(jnp.asarray(x), **params)


_contract_p = Primitive("contract")
_contract_p.def_impl(_eager)
_contract_p.def_abstract_eval(lambda x, rows, axis: x.update(shape=_shape(x, rows, axis)))
ad.deflinear2(_contract_p, _transpose)
batching.primitive_batchers[_contract_p] = _batch
mlir.register_lowering(_contract_p, mlir.lower_fun(_unrolled, multiple_results=False))


def rolled(x: Float[Array, "..."], shift: int, axis: int) -> Float[Array, "..."]:
    """`jnp.roll`, whose transpose is a roll too, and which on a GPU merges with its readers."""
    shift %= x.shape[axis]
    return _rolled_p.bind(x, shift=shift, axis=axis % x.ndim - x.ndim) if shift else x


def _joined(x: Array, *, shift: int, axis: int) -> Array:
    return jnp.roll(x, shift, axis)


def _selected(x: Array, *, shift: int, axis: int) -> Array:
    """Each of the two parts is shifted in place, and padded with zeros."""
    shifts = (shift, shift - x.shape[axis])
    configs = ([(s, -s, 0) if a - x.ndim == axis else (0, 0, 0) for a in range(x.ndim)] for s in shifts)
    return operator.add(*(lax.pad(x, np.zeros((), x.dtype), config) for config in configs))


_rolled_p = Primitive("rolled")
_rolled_p.def_impl(_joined)
_rolled_p.def_abstract_eval(lambda x, **_: x)
ad.deflinear2(_rolled_p, lambda cotangent, _, shift, axis: [rolled(perhaps_once(cotangent), -shift, axis)])
batching.primitive_batchers[_rolled_p] = lambda args, dims, **params: (
    _rolled_p.bind(jnp.moveaxis(args[0], dims[0], 0), **params),
    0,
)
mlir.register_lowering(_rolled_p, mlir.lower_fun(_joined, multiple_results=False))
mlir.register_lowering(_rolled_p, mlir.lower_fun(_selected, multiple_results=False), platform="cuda")
