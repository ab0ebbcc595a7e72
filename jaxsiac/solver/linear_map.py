"""A linear map with a hand-written transpose.

`jax.custom_vjp` would forbid forward mode, and `linear_call` has no rule for `vmap`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Arrays = list[jax.Array]
Map = Callable[[Arrays, Arrays], Arrays]


def linear_map(forward: Map, backward: Map, known: Arrays, linear: Arrays, like: Sequence[Any]) -> Arrays:
    """`forward(known, linear)`, whose transpose is `backward(known, cotangents)`. Results are shaped `like`."""
    shapes = tuple(jax.typeof(x) for x in like)
    return _map_p.bind(*known, *linear, forward=forward, backward=backward, count=len(known), shapes=shapes)


def _apply(*args: jax.Array, forward: Map, count: int, **_: Any) -> Arrays:
    return forward(list(args[:count]), list(args[count:]))


def _transpose(cotangents: list[Any], *args: Any, backward: Map, count: int, **_: Any) -> list[Any]:
    pulled = backward(list(args[:count]), [ad.instantiate_zeros(c) for c in cotangents])
    wanted = [c if ad.is_undefined_primal(x) else None for c, x in zip(pulled, args[count:], strict=True)]
    return [None] * count + wanted


def _jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...], **params: Any) -> Any:
    dense = tuple(ad.instantiate_zeros(t) for t in tangents)
    return jax.jvp(lambda *args: _apply(*args, **params), tuple(primals), dense)


def _batch(args: Any, dims: Any, *, forward: Map, backward: Map, count: int, shapes: Any) -> Any:
    size = next(x.shape[d] for x, d in zip(args, dims, strict=True) if d is not None)
    linear = [batching.bdim_at_front(x, d, size) for x, d in zip(args[count:], dims[count:], strict=True)]
    axes = (list(dims[:count]), 0)
    results = _map_p.bind(
        *args[:count],
        *linear,
        forward=jax.vmap(forward, axes),
        backward=jax.vmap(backward, axes),
        count=count,
        shapes=tuple(jax.core.ShapedArray((size, *s.shape), s.dtype) for s in shapes),
    )
    return results, [0] * len(results)


_map_p = Primitive("linear_map")
_map_p.multiple_results = True
_map_p.def_impl(_apply)
_map_p.def_abstract_eval(lambda *args, shapes, **_: list(shapes))
ad.primitive_transposes[_map_p] = _transpose
ad.primitive_jvps[_map_p] = _jvp
batching.primitive_batchers[_map_p] = _batch
mlir.register_lowering(_map_p, mlir.lower_fun(_apply, multiple_results=True))
