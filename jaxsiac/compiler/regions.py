"""`planned`: a call that is left as traced until it is lowered, when the platform and all transformations are known."""

import functools
from typing import Any

import jax
from jax.extend import core
from jax.extend.core import ClosedJaxpr
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..annotations import Traceable
from ..jax_helpers.fusion import hints_wanted
from .planning import Plan
from .xla import as_one_kernel


def planned(function: Traceable, size: int, *args: PyTree) -> PyTree:
    """`function(*args)`, a loop over states of `size` entries. It closes over no tracer, and is never transposed."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*args)
    results = _planned_p.bind(*jax.tree.leaves(args), jaxpr=closed, size=size, batched=False)
    return jax.tree.unflatten(jax.tree.structure(shape), results)


def _as_traced(*args: PyTree, jaxpr: ClosedJaxpr, **_: object) -> list[Array]:
    return core.jaxpr_as_fun(jaxpr)(*args)


def _lower_for_cpu(
    context: mlir.LoweringRuleContext, *args: PyTree, jaxpr: ClosedJaxpr, size: int, batched: bool
) -> Any:
    axes, mesh = context.module_context.axis_context, jax.sharding.get_abstract_mesh()
    whole = mesh.are_all_axes_manual if mesh.axis_names else getattr(axes, "num_devices", 0) == 1
    function: Any = Plan(jaxpr, size, whole)
    if whole and not batched:
        function = as_one_kernel(function, jaxpr, size)
    return mlir.lower_fun(lambda *args: function(*args), multiple_results=True)(context, *args)


def _batch(args: Any, dims: Any, *, jaxpr: ClosedJaxpr, size: int, **_: object) -> Any:
    count, varies = next(x.shape[d] for x, d in zip(args, dims, strict=True) if d is not None), list[bool]()

    def member(*args: PyTree) -> list[Array]:
        results = _as_traced(*args, jaxpr=jaxpr)
        varies[:] = [getattr(x, "batch_dim", None) is not None for x in results]
        return results

    def batch(*args: PyTree) -> list[Array]:
        # Counters that all members share must stay single, or later loops over them would run masked.
        results = jax.vmap(member, tuple(dims))(*args)
        return [x if own else x[0] for x, own in zip(results, varies, strict=True)]

    results = _planned_p.bind(*args, jaxpr=jax.make_jaxpr(batch)(*args), size=size * count, batched=True)
    return results, [0 if own else None for own in varies]


def _expanded(*args: PyTree, jaxpr: ClosedJaxpr, **params: Any) -> list[Array]:
    """From JAX 0.11 on, a trace may hold high-level operations such as `searchsorted`, which expand before lowering."""
    traced: Any = jax.jit(core.jaxpr_as_fun(jaxpr)).trace(*jaxpr.in_avals)
    return _planned_p.bind(*args, jaxpr=traced.lojax.jaxpr, **params)


def _jvp(primals: PyTree, tangents: PyTree, **params: Any) -> Any:
    return jax.jvp(functools.partial(_as_traced, **params), list(primals), list(map(ad.instantiate_zeros, tangents)))


_planned_p = core.Primitive("planned")
_planned_p.multiple_results = True
_planned_p.def_impl(_as_traced)
_planned_p.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
_planned_p.to_lojax = _expanded  # type: ignore[method-assign]
ad.primitive_jvps[_planned_p] = _jvp
batching.primitive_batchers[_planned_p] = _batch
mlir.register_lowering(_planned_p, mlir.lower_fun(_as_traced, multiple_results=True))
if hints_wanted():
    mlir.register_lowering(_planned_p, _lower_for_cpu, platform="cpu")
