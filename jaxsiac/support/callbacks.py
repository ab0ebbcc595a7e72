"""Calling NumPy code from a compiled program on any device."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

_callback_p = Primitive("host_callback")
_callback_p.multiple_results = True


def host_callback(
    function: Callable[..., PyTree], results: PyTree, *arguments: PyTree, at_once: bool = False
) -> PyTree:
    """`function(*arguments)` on NumPy arrays. No derivative may enter.

    `jax.pure_callback` hands its function arrays on a CPU device, and so fails under `JAX_PLATFORMS=cuda`. In a program
    for several devices, each of them makes the call.

    Args:
        function: it must not call JAX.
        results: the shapes and dtypes of what it returns.
        arguments: pytrees of arrays.
        at_once: whether under `vmap` it gets all members in one call, on a leading axis, rather than one at a time.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(map(np.asarray, jax.tree.leaves(function(*jax.tree.unflatten(structure, arrays)))))

    types = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in jax.tree.leaves(results))
    values = _callback_p.bind(*map(jnp.asarray, leaves), function=flat, types=types, at_once=at_once)
    return jax.tree.unflatten(jax.tree.structure(results), values)


def _lower(context: mlir.LoweringRuleContext, *operands: Any, function: Any, **_: Any) -> Any:
    types: Any = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, function, None, operands, *types, has_side_effect=False, returns_token=False
    )[0]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    members = [batching.bdim_at_front(x, axis, size) for x, axis in zip(operands, axes, strict=True)]
    if params["at_once"]:
        types = tuple(jax.core.ShapedArray((size, *x.shape), x.dtype) for x in params["types"])
        results = _callback_p.bind(*members, **params | {"types": types})
    else:
        results = lax.map(lambda member: _callback_p.bind(*member, **params), members)
    return results, [0] * len(results)


_callback_p.def_impl(lambda *operands, **params: jax.jit(functools.partial(_callback_p.bind, **params))(*operands))
_callback_p.def_abstract_eval(lambda *_, types, **__: list(types))
batching.primitive_batchers[_callback_p] = _batch
mlir.register_lowering(_callback_p, _lower, cacheable=False)
