"""Telling a function that acts point by point from one that reads the state at other points."""

import concurrent.futures
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from .annotations import Fields
from .functions import equations_of, reads_first

CELLS_SCOPE = "means over cells"
# These may pass values between points, even where their results keep the points' axes.
_MIXING = ("rev", "transpose", "reshape", "pad", "gather", "scatter", "dynamic", "dot", "conv", "fft", "sort", "cum")
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_MOST_REMEMBERED = 64
_VERDICTS: dict[tuple[Any, ...], bool] = {}


def reads_neighbours(function: Callable[[Fields], Fields], u: Fields | jax.ShapeDtypeStruct) -> bool:
    """Whether the result at some point depends on `u` at another, for any values of the function's parameters.

    A function that leaves JAX through a callback cannot be examined, and is taken to act point by point.
    """
    state = jax.ShapeDtypeStruct(u.shape, u.dtype)
    if not reads_first(function, state):
        return False
    closed = jax.make_jaxpr(function)(state)
    equations = list(equations_of(closed.jaxpr))
    if any("callback" in equation.primitive.name for equation in equations):
        return False
    if not any(_may_mix(equation, u.shape[1:]) for equation in equations):
        return False
    constants = [_stand_in(x) for x in closed.consts]
    key = (str(closed.jaxpr), *(x.tobytes() for x in constants if isinstance(x, np.ndarray) and x.dtype.kind != "f"))
    if key not in _VERDICTS:
        if len(_VERDICTS) > _MOST_REMEMBERED:
            _VERDICTS.clear()
        x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        # Another thread is outside the caller's trace, so it computes numbers.
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            _VERDICTS[key] = pool.submit(_spreads, closed.jaxpr, constants, state, x64).result()
    return _VERDICTS[key]


def knows_cells(function: Callable[..., Fields], u: Fields, x: Sequence[Array]) -> bool:
    """Whether `function(u, *x)` holds a value for each cell, or lays the state out as cells within `CELLS_SCOPE`."""
    closed = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (u, *x)))
    has_table = any(np.shape(constant)[1 - u.ndim :] == u.shape[1:] for constant in closed.consts)
    return has_table or any(CELLS_SCOPE in str(each.source_info.name_stack) for each in equations_of(closed.jaxpr))


def _may_mix(equation: JaxprEqn, points: tuple[int, ...]) -> bool:
    """Whether an operation takes an array over the points apart, or rearranges one."""

    def is_over_points(atom: Any) -> bool:
        return getattr(atom.aval, "shape", ())[-len(points) :] == points

    if not any(map(is_over_points, equation.invars)):
        return False
    name = equation.primitive.name
    is_known_to_keep = not name.startswith((*_MIXING, "reduce", "scan", "while", "custom_linear", "triangular"))
    return not (is_known_to_keep and all(map(is_over_points, equation.outvars)))


def _stand_in(constant: Any) -> Any:
    """Random numbers for weights, which may be traced or still zero. Indices that are known stay."""
    if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        return jax.ShapeDtypeStruct(constant.shape, constant.dtype)
    if jnp.issubdtype(constant.dtype, jnp.inexact):
        return np.random.default_rng(0).uniform(0.2, 1.0, constant.shape).astype(constant.dtype)
    return np.ones(constant.shape, constant.dtype) if isinstance(constant, jax.core.Tracer) else np.asarray(constant)


def _spreads(jaxpr: Jaxpr, constants: list[Any], state: jax.ShapeDtypeStruct, x64: bool) -> bool:
    """Whether changing the state at half of the points, or spoiling it there, shows at the others."""
    random = np.random.default_rng(1)
    u, other = random.uniform(-1, 2, (2, *state.shape)).astype(state.dtype)
    is_changed = random.permutation(u[0].size).reshape(u.shape[1:]) % 2 == 0

    @jax.jit
    def run(known: list[Any], u: Fields) -> Fields:
        values = [
            jnp.zeros(like.shape, like.dtype) if x is None else x for x, like in zip(known, constants, strict=True)
        ]
        return _through_all_branches(jaxpr, values, [u])[0]

    known = [None if isinstance(x, jax.ShapeDtypeStruct) else x for x in constants]
    with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
        states = (u, np.where(is_changed, other, u), np.where(is_changed, np.nan, u))
        before, *after = (np.asarray(run(known, v))[:, ~is_changed] for v in states)
    return not all(np.array_equal(before, values, equal_nan=True) for values in after)


def _through_all_branches(jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
    """Evaluate with each choice replaced by the sum of its branches, so that a switch in time hides nothing."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inputs = list(map(read, equation.invars))
        is_real = all(jnp.issubdtype(getattr(x.aval, "dtype", int), jnp.inexact) for x in equation.outvars)
        if name in _CALLS:
            inner = equation.params[_CALLS[name]]
            results = _through_all_branches(inner.jaxpr, inner.consts, inputs)
        elif name == "select_n" and is_real:
            results = [sum(inputs[1:], equation.primitive.bind(*inputs))]
        elif name == "cond" and is_real:
            branches = [_through_all_branches(x.jaxpr, x.consts, inputs[1:]) for x in equation.params["branches"]]
            results = [sum(values[1:], values[0]) for values in zip(*branches, strict=True)]
        elif name == "pvary":
            results = inputs
        else:
            result = equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))
            results = result if equation.primitive.multiple_results else [result]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
