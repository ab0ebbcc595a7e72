"""A linear map with a hand-written transpose.

`jax.custom_vjp` would forbid forward mode, and `linear_call` has no rule for `vmap`.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .annotations import Traceable

Arrays = list[jax.Array]
Map = Callable[[Arrays, Arrays], Arrays]


def linear_map(forward: Traceable, backward: Traceable, known: PyTree, linear: PyTree, like: PyTree) -> PyTree:
    """`forward(known, linear)`, whose transpose is `backward(known, cotangents)`. Results are pytrees `like` this."""
    known_tree, in_tree, out_tree = map(jax.tree.structure, (known, linear, like))

    def flat(function: Traceable, tree: PyTree) -> Map:
        return lambda a, b: jax.tree.leaves(function(jax.tree.unflatten(known_tree, a), jax.tree.unflatten(tree, b)))

    results = _map_p.bind(
        *jax.tree.leaves((known, linear)),
        forward=flat(forward, in_tree),
        backward=flat(backward, out_tree),
        count=len(jax.tree.leaves(known)),
        shapes=tuple(map(jax.typeof, jax.tree.leaves(like))),
    )
    return jax.tree.unflatten(out_tree, results)


def _apply(*args: jax.Array, forward: Map, count: int, **_: object) -> Arrays:
    return forward(list(args[:count]), list(args[count:]))


def _transpose(cotangents: list[PyTree], *args: PyTree, backward: Map, count: int, **_: object) -> list[PyTree]:
    if all(isinstance(c, ad.Zero) for c in cotangents):
        return [None] * len(args)
    pulled = backward(list(args[:count]), [ad.instantiate_zeros(c) for c in cotangents])
    wanted = [c if ad.is_undefined_primal(x) else None for c, x in zip(pulled, args[count:], strict=True)]
    return [None] * count + wanted


def _jvp(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...], **params: Any) -> PyTree:
    varied = [i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)]

    def apply(*chosen: jax.Array) -> Arrays:
        given = dict(zip(varied, chosen, strict=True))
        return _apply(*(given.get(i, x) for i, x in enumerate(primals)), **params)

    return jax.jvp(apply, [primals[i] for i in varied], [tangents[i] for i in varied])


def _batch(args: PyTree, dims: PyTree, *, forward: Map, backward: Map, count: int, shapes: PyTree) -> PyTree:
    size = next(x.shape[d] for x, d in zip(args, dims, strict=True) if d is not None)
    linear = [batching.bdim_at_front(x, d, size) for x, d in zip(args[count:], dims[count:], strict=True)]
    axes = (list(dims[:count]), 0)
    results = _map_p.bind(
        *args[:count],
        *linear,
        forward=jax.vmap(forward, axes),
        backward=jax.vmap(backward, axes),
        count=count,
        shapes=tuple(_stacked(s, size) for s in shapes),
    )
    return results, [0] * len(results)


def _stacked(aval: Any, size: int) -> PyTree:
    return jax.core.ShapedArray((size, *aval.shape), aval.dtype, manual_axis_type=aval.manual_axis_type)


_map_p = Primitive("linear_map")
_map_p.multiple_results = True
_map_p.def_impl(_apply)
_map_p.def_abstract_eval(lambda *args, shapes, **_: list(shapes))
ad.primitive_transposes[_map_p] = _transpose
ad.primitive_jvps[_map_p] = _jvp
batching.primitive_batchers[_map_p] = _batch
mlir.register_lowering(_map_p, mlir.lower_fun(_apply, multiple_results=True))
