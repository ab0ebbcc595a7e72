"""Loops over very little data, for which XLA's own code beats calls to ours."""

import collections
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..support.annotations import Traceable
from ..support.functions import equations_of
from .graph import Graph, Value
from .operations import MOVES, REDUCTIONS, SIMPLE
from .xla import stored

# A value with several readers is stored once it has cost this many operations.
_COSTLY = 8
# The time to compile one kernel grows much faster than its number of operations.
_MOST_OPERATIONS = 2500
# Larger reductions may go to a library, which a single kernel cannot call.
_LONGEST_REDUCTION = 2048
_CONTROL = frozenset(
    [
        *("stored", "jit", "closed_call", "cond", "while", "scan", "remat2", "custom_jvp_call", "custom_root"),
        *("dynamic_slice", "dynamic_update_slice", "unvmap_any"),
    ]
)


def without_repeats(function: Traceable) -> Traceable:
    """`function`, with each costly value computed once. XLA would copy its arithmetic into each of its readers."""

    def marked(*arguments: PyTree) -> PyTree:
        closed, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        captured = [x for x in closed.consts if isinstance(x, jax.core.Tracer)]
        results = _marked(Graph.of(closed, merges_all=True), *captured, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(result), results)

    return marked


def _marked(graph: Graph, *arguments: Array) -> list[Array]:
    arrays = graph.constants | dict(zip(graph.arguments, arguments, strict=True))
    readers = collections.Counter([*(x for op in graph.operations for x in set(op.inputs)), *graph.results])
    costs: dict[Value, int] = collections.defaultdict(int)
    for operation in graph.operations:
        name = operation.name
        own = len(operation.params["rows"][0]) if name == "contract" else int(name not in MOVES)
        cost = own + sum(costs[x] for x in set(operation.inputs))
        changes = {}
        if name == "scan" and operation.params["reverse"]:
            # The stages of a step, in reverse mode.
            body = operation.params["jaxpr"]
            changes["jaxpr"] = jax.make_jaxpr(functools.partial(_marked, Graph.of(body, merges_all=True)))(
                *body.in_avals
            )
        results = operation.apply([arrays[x] for x in operation.inputs], **changes)
        for x, array in zip(operation.outputs, results, strict=True):
            is_kept = readers[x] > 1 and cost >= _COSTLY and math.prod(x.shape) > 1
            arrays[x] = stored(array) if is_kept else array
            ends_a_kernel = is_kept or name not in SIMPLE or name in REDUCTIONS
            costs[x] = 0 if ends_a_kernel else cost
    return [jnp.asarray(arrays[x]) for x in graph.results]


def as_one_kernel(function: Traceable) -> Traceable:
    """`function`, which closes over no tracer and is never transposed, as a single kernel on a CPU.

    JAX 0.10 launches each operation of a loop on its own, at several times the cost. Later versions merge them unasked.
    """
    if jax.__version_info__ >= (0, 11):
        return function

    def merged(*arguments: PyTree) -> PyTree:
        closed, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(jax.tree.structure(result), _loop_p.bind(*jax.tree.leaves(arguments), jaxpr=closed))

    return merged


def _as_traced(*arguments: Array, jaxpr: core.ClosedJaxpr) -> list[Array]:
    return core.jaxpr_as_fun(jaxpr)(*arguments)


def _in_one_call(*arguments: Array, jaxpr: core.ClosedJaxpr) -> list[Array]:
    from jax.experimental.xla_metadata import set_xla_metadata

    # XLA aborts if a kernel has an argument that it does not use. So every one is also returned, and
    # passes a barrier first, lest XLA copy a constant into the kernel and orphan its argument.
    keeping = jax.jit(lambda *given: lax.optimization_barrier((_as_traced(*given, jaxpr=jaxpr), given)))
    results = keeping(*lax.optimization_barrier(arguments))
    return lax.optimization_barrier(set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false"))[0]


def _can_merge(equation: Any) -> bool:
    name = equation.primitive.name
    is_long = name.startswith("reduce") and equation.invars[0].aval.size > _LONGEST_REDUCTION
    return (name in SIMPLE or name in _CONTROL) and not (is_long or name.startswith("scatter"))


def _lower_for_cpu(context: mlir.LoweringRuleContext, *arguments: Any, jaxpr: core.ClosedJaxpr) -> Any:
    is_whole = getattr(context.module_context.axis_context, "num_devices", 0) == 1
    equations = list(equations_of(jaxpr.jaxpr))
    fits = is_whole and len(equations) <= _MOST_OPERATIONS and all(map(_can_merge, equations))
    return mlir.lower_fun(_in_one_call if fits else _as_traced, multiple_results=True)(context, *arguments, jaxpr=jaxpr)


def _batch(arguments: Any, axes: Any, *, jaxpr: core.ClosedJaxpr) -> Any:
    varies: list[bool] = []

    def member(*given: Array) -> list[Array]:
        results = _as_traced(*given, jaxpr=jaxpr)
        varies.extend(getattr(x, "batch_dim", None) is not None for x in results)
        return results

    # Counters that all members share must stay single, or later loops over them would run masked.
    results = jax.vmap(member, tuple(axes))(*arguments)
    return [x if own else x[0] for x, own in zip(results, varies, strict=True)], [0 if own else None for own in varies]


def _jvp(primals: PyTree, tangents: PyTree, **params: Any) -> Any:
    return jax.jvp(functools.partial(_as_traced, **params), list(primals), list(map(ad.instantiate_zeros, tangents)))


_loop_p = core.Primitive("small_loop")
_loop_p.multiple_results = True
_loop_p.def_impl(_as_traced)
_loop_p.def_effectful_abstract_eval(lambda *_, jaxpr: (jaxpr.out_avals, jaxpr.effects))
ad.primitive_jvps[_loop_p] = _jvp
batching.primitive_batchers[_loop_p] = _batch
mlir.register_lowering(_loop_p, mlir.lower_fun(_as_traced, multiple_results=True))
mlir.register_lowering(_loop_p, _lower_for_cpu, platform="cpu")
