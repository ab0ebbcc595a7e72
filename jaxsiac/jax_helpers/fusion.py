"""`once`: the identity, which tells XLA's CPU compiler to compute a value a single time.

XLA copies cheap arithmetic into every kernel that reads it. A DG stage reads its residual and its
face fluxes many times, and the copies more than double both its cost and its compile time.
"""

import os
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# JAX 0.10 does so before it fuses.
_DROPS_BARRIERS = jax.__version_info__ < (0, 11)


def hints_wanted() -> bool:
    """Whether XLA gets any hints."""
    return not os.environ.get("JAXSIAC_PLAIN_XLA")


def once(x: jax.Array) -> jax.Array:
    """`x`, not to be recomputed by its readers. The same holds for its tangent and cotangent."""
    return _once_p.bind(x, derived=False)


def perhaps_once(x: jax.Array) -> jax.Array:
    """`once` for a cotangent, which may be too cheap to be worth it."""
    return _once_p.bind(x, derived=True)


def firmly_once(x: jax.Array) -> jax.Array:
    """`once` for code that is about to be compiled, which also keeps `x` out of the kernel of a single reader."""
    x = once(x)
    # XLA never merges a division into a kernel that reads one of its entries many times.
    return x * _one(lax.slice(x, [0] * x.ndim, [1] * x.ndim)) if _DROPS_BARRIERS else x


def _one(x: jax.Array) -> jax.Array:
    """1, as only LLVM can tell, which runs after XLA has made its kernels."""
    bits = lax.bitcast_convert_type(x, f"int{jnp.finfo(x.dtype).bits}")
    return ((bits | 1) & 1).astype(x.dtype)


def _as_written(x: jax.Array) -> jax.Array:
    """XLA's GPU compiler would give arrays with axes of length 1 other layouts, and transpose between them."""
    return with_layout_constraint(x, Layout(tuple(range(x.ndim)))) if x.ndim > 1 else x


def _lower_for_cuda(context: mlir.LoweringRuleContext, x: Any, derived: bool) -> Any:
    # `jax.export` refuses layouts, whose form may change between its versions.
    if context.module_context.lowering_parameters.for_export:
        return [x]
    return mlir.lower_fun(_as_written, multiple_results=False)(context, x)


_once_p = Primitive("once")
_once_p.def_impl(lambda x, derived: x)
_once_p.def_abstract_eval(lambda x, derived: x)
ad.deflinear2(_once_p, lambda cotangent, _, derived: [perhaps_once(cotangent)])
batching.defvectorized(_once_p)
mlir.register_lowering(_once_p, lambda context, x, derived: [x])
if hints_wanted():
    # XLA never copies a division.
    _fence: Any = (lambda x: x / _one(x)) if _DROPS_BARRIERS else lax.optimization_barrier
    mlir.register_lowering(
        _once_p, mlir.lower_fun(lambda x, derived: _fence(x), multiple_results=False), platform="cpu"
    )
    mlir.register_lowering(_once_p, _lower_for_cuda, platform="cuda")
