"""How JAX differentiates and batches a kernel. Each rule gives kernels again, so that the rules compose.

The tangent kernel computes the forward values anew, so reverse mode keeps nothing but a kernel's operands.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad, batching
from jaxtyping import Array

from ..support.trees import merge
from .kernel import Body, Kernel, kernel_p
from .views import Piece, View, whole


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, kernel: Kernel) -> tuple[list[Array], list[Any]]:
    results = kernel(*primals)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    moving = [i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero) and t.dtype != jax.dtypes.float0]
    numbers = {source: len(primals) + rank for rank, source in enumerate(moving)}
    views = [view.renumbered(numbers.get) for view in kernel.views]
    varied = tuple(i for i, view in enumerate(views) if view.pieces)
    body, outputs = kernel.body.tangent(varied)
    if not outputs:
        return results, zeros
    tangent = dataclasses.replace(kernel, body=body, views=(*kernel.views, *(views[i] for i in varied)))
    return results, merge(zeros, outputs, tangent(*primals, *(tangents[i] for i in moving)))


def _transpose(cotangents: Sequence[Any], *operands: Any, kernel: Kernel) -> list[Array | None]:
    """One kernel finds the cotangent of each view, and then each operand gathers those of its pieces.

    Nothing is scattered, so no two threads write one entry, and no sum depends on their order.
    """
    is_linear = [ad.is_undefined_primal(x) for x in operands]
    linear = tuple(i for i, view in enumerate(kernel.views) if any(is_linear[piece.source] for piece in view.pieces))
    given = tuple(i for i, c in enumerate(cotangents) if not isinstance(c, ad.Zero))
    if not (linear and given):
        return [None] * len(operands)

    known = [i for i, flag in enumerate(is_linear) if not flag]
    numbers = {source: rank for rank, source in enumerate(known)}
    views = [view.renumbered(numbers.get) for i, view in enumerate(kernel.views) if i not in linear]
    for rank, i in enumerate(given):
        views.append(whole(len(known) + rank, cotangents[i].shape[len(kernel.batch) :], cotangents[i].dtype))
    transposed = dataclasses.replace(kernel, body=kernel.body.transpose(linear, given), views=tuple(views))
    of_views = transposed(*(operands[i] for i in known), *(cotangents[i] for i in given))

    shares: list[list[tuple[Piece, Array]]] = [[] for _ in operands]
    for i, cotangent in zip(linear, of_views, strict=True):
        view = kernel.views[i]
        for piece in filter(lambda piece: is_linear[piece.source], view.pieces):
            batch = operands[piece.source].aval.shape[: len(kernel.batch)]
            shares[piece.source].append((piece, _summed_to(batch + view.shape, cotangent)))
    return [_gathered(kernel, x.aval, own) if own else None for x, own in zip(operands, shares, strict=True)]


def _is_in_order(piece: Piece) -> bool:
    return list(piece.axes) == sorted(piece.axes)


def _summed_to(shape: tuple[int, ...], x: Array) -> Array:
    """The transpose of a broadcast."""
    axes = [axis for axis, size in enumerate(shape) if size != x.shape[axis]]
    return jnp.sum(x, axes, keepdims=True) if axes else x


def _gathered(kernel: Kernel, operand: Any, shares: list[tuple[Piece, Array]]) -> Array:
    """The cotangent of an operand, from that of each view that holds a piece of it."""
    batch = operand.shape[: len(kernel.batch)]
    shape = operand.shape[len(kernel.batch) :]
    piece, first = shares[0]
    if len(shares) == 1 and piece.size == shape and first.shape == operand.shape and _is_in_order(piece):
        return first
    views = tuple(View(shape, operand.dtype, (piece.inverse(rank),)) for rank, (piece, _) in enumerate(shares))
    rank_of_block = len(shape) - len(kernel.grid)
    body = _adder(len(shares), shape[:rank_of_block], operand.dtype)
    return dataclasses.replace(kernel, body=body, views=views, grid=shape[rank_of_block:], batch=batch)(
        *(x for _, x in shares)
    )[0]


@functools.lru_cache(maxsize=256)
def _adder(count: int, block: tuple[int, ...], dtype: Any) -> Body:
    blocks = [jax.ShapeDtypeStruct(block, dtype)] * count
    return Body("sum_of_cotangents", lambda *terms: [functools.reduce(operator.add, terms)], blocks)


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, kernel: Kernel) -> tuple[list[Array], list[int]]:
    if kernel.is_inner:
        # This is the plain form of the outer kernel, whose grid must stay on the last axes.
        results = jax.vmap(kernel.plain, tuple(axes), -1)(*operands)
        return results, [x.ndim - 1 for x in results]
    size, moved = with_batch_first(operands, axes)
    results = dataclasses.replace(kernel, batch=(size, *kernel.batch))(*moved)
    return results, [0] * len(results)


def with_batch_first(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[int, list[Array]]:
    """The size of a batch along these axes, and the operands with it first. A shared one has length 1 there."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return size, [jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]


def result_types(results: Sequence[Any], operands: Sequence[Any]) -> list[Any]:
    """JAX's types for results of these shapes. Within `shard_map`, they vary between devices as the operands do."""
    mesh = jax.sharding.get_abstract_mesh()
    placement: dict[str, Any] = {"sharding": jax.NamedSharding(mesh, jax.P())}
    if operands and mesh.manual_axes:
        placement["manual_axis_type"] = operands[0].manual_axis_type
    return [jax.core.ShapedArray(x.shape, x.dtype, **placement) for x in results]


def register_rules() -> None:
    """Tell JAX how to transform a kernel."""
    kernel_p.def_impl(lambda *operands, kernel: kernel.plain(*operands))
    kernel_p.def_abstract_eval(lambda *operands, kernel: result_types(kernel.results, operands))
    ad.primitive_jvps[kernel_p] = _jvp
    ad.primitive_transposes[kernel_p] = _transpose
    batching.primitive_batchers[kernel_p] = _batch
