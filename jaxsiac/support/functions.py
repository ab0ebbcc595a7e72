"""What can be told of a user's function from its trace, and derivatives for one that JAX has none for."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, PyTree

from .annotations import Fields, Scalar, Traceable
from .arrays import epsilon, like, total

# Finite differences take two calls for each number that varies.
_MOST_NUMBERS = 32


def equations_of(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All equations, also those within loops and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations_of(inner)


def reads_first(function: Traceable, *args: PyTree) -> bool:
    """Whether the result is computed from the first argument, an array."""
    jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    reached = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if any(id(atom) in reached for atom in equation.invars):
            reached.update(map(id, equation.outvars))
    return any(id(atom) in reached for atom in jaxpr.outvars)


def frozen(function: Traceable, *args: PyTree) -> PyTree:
    """`function(*args)`, which no derivative enters, not even through what it closes over."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*args)
    consts, leaves = lax.stop_gradient((closed.consts, jax.tree.leaves(args)))
    return jax.tree.unflatten(jax.tree.structure(shape), jax.core.eval_jaxpr(closed.jaxpr, consts, *leaves))


def rule_of(function: Traceable, *args: PyTree) -> str:
    """'forward' if JAX can differentiate it both ways, 'reverse' if only backwards, or 'none'."""
    closed = jax.make_jaxpr(function)(*args)
    names = {equation.primitive.name for equation in equations_of(closed.jaxpr)}
    if not any("callback" in name or "custom_vjp" in name or "ffi" in name for name in names):
        return "forward"
    try:
        tangent = jax.make_jaxpr(lambda *x: jax.jvp(function, x, x))(*args)
    except (ValueError, TypeError, NotImplementedError):
        return "none"
    return "reverse" if any(e.primitive.name == "custom_lin" for e in equations_of(tangent.jaxpr)) else "forward"


def jacobian_of(function: Callable[[Fields], Array], u: Fields) -> Array:
    """∂function_i/∂u_j at every point, with shape (i, j, *points). Without a forward rule, by central differences."""
    if rule_of(function, u) != "forward":
        return _differences(function, u)
    return jnp.stack([jax.jvp(function, (u,), (unit,))[1] for unit in _units(u)], axis=1)


def differentiable(function: Callable[[Scalar, Fields], Fields], t: Scalar, u: Fields) -> Fields:
    """`function(t, u)`, which acts point by point. If JAX cannot differentiate it, central differences do."""
    if rule_of(function, t, u) != "none":
        return function(t, u)
    closed = jax.make_jaxpr(function)(t, u)
    jaxpr = closed.jaxpr

    @jax.custom_jvp
    def call(u: Fields, *numbers: PyTree) -> Fields:
        return jax.core.eval_jaxpr(jaxpr, numbers[1:], numbers[0], u)[0]

    def rule(primals: PyTree, tangents: PyTree) -> tuple[Fields, Fields]:
        u, *numbers = primals
        terms = []
        if not isinstance(tangents[0], SymbolicZero):
            terms.append(jnp.sum(_differences(lambda v: call(v, *numbers), u) * tangents[0][None], axis=1))
        for i, (x, dx) in enumerate(zip(numbers, tangents[1:], strict=True)):
            if isinstance(dx, SymbolicZero) or dx.dtype == jax.dtypes.float0:
                continue
            if x.size > _MOST_NUMBERS:
                raise ValueError(
                    f"A source or side has no derivative in JAX, and reads {x.size} numbers that vary, which is "
                    f"more than the {_MOST_NUMBERS} that finite differences serve. Give it a jax.custom_vjp."
                )
            for j, unit in enumerate(np.eye(x.size).reshape(-1, *x.shape)):
                h = _step(x).ravel()[j]
                up, down = (call(u, *numbers[:i], x + s * like(unit, x), *numbers[i + 1 :]) for s in (h, -h))
                terms.append((up - down) / (2 * h) * dx.ravel()[j])
        value = call(*primals)
        return value, total([*terms, jnp.zeros_like(value)])

    call.defjvp(rule, symbolic_zeros=True)
    return call(u, t, *map(jnp.asarray, closed.consts))


def _units(u: Fields) -> list[Fields]:
    return [
        jnp.broadcast_to(like(unit, u), u.shape) for unit in np.eye(len(u)).reshape(len(u), -1, *[1] * (u.ndim - 1))
    ]


def _differences(function: Callable[[Fields], Array], u: Fields) -> Array:
    steps = [_step(u[j : j + 1]) for j in range(len(u))]
    columns = [(function(u + h * e) - function(u - h * e)) / (2 * h) for h, e in zip(steps, _units(u), strict=True)]
    return jnp.stack(columns, axis=1)


def _step(x: Array) -> Array:
    size = jnp.abs(lax.stop_gradient(x))
    size += 1e-3 * jnp.max(size)
    return epsilon(x) ** (1 / 3) * jnp.where(size > 0, size, 1.0)
