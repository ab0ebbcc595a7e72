"""Placing `once` in code that JAX derives, where there is no hand to do it.

A transposed stencil is a sum of padded slices, and a transposed broadcast is a reduction. XLA's CPU
compiler vectorises neither, and copies all the arithmetic that feeds them into one scalar kernel.
"""

import collections
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .fusion import once
from .linear import contract

# A value with several readers is stored once it has cost this many operations.
_COSTLY = 12
# Pads and sums along an axis up to this long are unrolled.
_SHORT = 8
_FREE = frozenset(["slice", "squeeze", "reshape", "broadcast_in_dim", "convert_element_type", "stop_gradient", "copy"])
_STORED = frozenset(["once", "scan", "while", "cond", "concatenate", "pad", "reduce_max", "gather"])
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}
_BODIES = {"scan": "jaxpr", "cond": "branches", "remat2": "jaxpr"}


def planned(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, with the same values and derivatives."""
    if jax.default_backend() != "cpu" or os.environ.get("JAXSIAC_PLAIN_XLA"):
        return function(*args)
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shape), _fenced(closed, *jax.tree.leaves(args)))


def _fenced(closed: Any, *args: Any) -> list[Any]:
    steps: list[Any] = []
    env: dict[int, Any] = {}
    results = _flattened(closed.jaxpr, closed.consts, args, steps)
    live = {id(x) for x in results}
    kept = []
    for equation, inputs, outputs in reversed(steps):
        if equation.effects or any(id(x) in live for x in outputs):
            kept.append((equation, inputs, outputs))
            live.update(map(id, inputs))
    readers = collections.Counter(i for _, inputs, _ in kept for i in set(map(id, inputs)))
    readers.update(map(id, results))
    costs: dict[int, int] = {}
    for equation, inputs, outputs in reversed(kept):
        name, cost = equation.primitive.name, sum(costs.get(i, 0) for i in set(map(id, inputs)))
        values = _applied(equation, [env.get(id(x), x) for x in inputs], cost)
        cost = 0 if name in _STORED else cost + (name not in _FREE)
        for slot, value in zip(outputs, values, strict=True):
            shared = readers[id(slot)] > 1 and cost >= _COSTLY and _is_real(value)
            env[id(slot)], costs[id(slot)] = (once(value), 0) if shared else (value, cost)
    return [env.get(id(x), x) for x in results]


def _flattened(jaxpr: Any, consts: Any, args: Any, steps: list[Any]) -> list[Any]:
    """Append (equation, inputs, outputs) for all work, with calls inlined. Each new value is a placeholder."""
    env = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else env[x] for x in atoms]

    for equation in jaxpr.eqns:
        if key := _CALLS.get(equation.primitive.name):
            inner = equation.params[key]
            outputs = _flattened(inner.jaxpr, inner.consts, read(equation.invars), steps)
        else:
            outputs = [object() for _ in equation.outvars]
            steps.append((equation, read(equation.invars), outputs))
        env.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _is_real(x: Any) -> bool:
    return np.size(x) > 1 and jnp.issubdtype(x.dtype, jnp.floating)


def _applied(equation: Any, inputs: list[Any], cost: int) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "reduce_sum" and _is_real(x := inputs[0]) and all(x.shape[a] <= _SHORT for a in params["axes"]):
        x = once(x) if cost else x
        for axis in params["axes"]:
            x = contract(np.ones((1, x.shape[axis])), x, axis)
        return [x.reshape(equation.outvars[0].aval.shape)]
    if name == "pad" and _is_real(x := inputs[0]):
        fill = equation.invars[1]
        x = once(x) if cost else x
        padded = [(a, c) for a, c in enumerate(params["padding_config"]) if any(c)]
        sizes = equation.outvars[0].aval.shape
        if (
            isinstance(fill, core.Literal)
            and fill.val == 0
            and all(sizes[a] <= _SHORT and min(c) >= 0 for a, c in padded)
        ):
            for axis, (low, _, gap) in padded:
                x = contract(np.eye(sizes[axis])[:, low :: gap + 1][:, : x.shape[axis]], x, axis)
            return [x]
        inputs = [x, inputs[1]]
    if key := _BODIES.get(name):
        params = params | {key: jax.tree.map(_replanned, params[key])}
    given = {atom: x for atom, x in zip(equation.invars, inputs, strict=True) if isinstance(atom, core.Var)}
    source = jax.api_util.debug_info("planned", lambda *_: None, tuple(given.values()), {}).with_unknown_names()
    alone = core.Jaxpr((), list(given), equation.outvars, [equation.replace(params=params)], equation.effects, source)
    return jax.core.eval_jaxpr(alone, (), *given.values())


def _replanned(body: Any) -> Any:
    closed = body if hasattr(body, "consts") else core.ClosedJaxpr(body, ())
    new = jax.make_jaxpr(lambda *args: _fenced(closed, *args))(*closed.in_avals)
    return new if hasattr(body, "consts") else new.jaxpr
