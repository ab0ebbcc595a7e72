"""`once`: the identity, which tells XLA's CPU compiler to compute a value a single time.

XLA copies cheap arithmetic into every kernel that reads it. A DG stage reads its residual and its
face fluxes many times, and the copies more than double both its cost and its compile time.
"""

import os

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def once(x: jax.Array) -> jax.Array:
    """`x`, not to be recomputed by its readers. The same holds for its tangent and cotangent."""
    return _once_p.bind(x)


def _over_one(x: jax.Array) -> jax.Array:
    """x / 1. XLA never copies a division, and only LLVM, which runs later, sees that this one is void."""
    bits = lax.bitcast_convert_type(x, f"int{jnp.finfo(x.dtype).bits}")
    return x / ((bits | 1) & 1).astype(x.dtype)


_once_p = Primitive("once")
_once_p.def_impl(lambda x: x)
_once_p.def_abstract_eval(lambda x: x)
ad.deflinear2(_once_p, lambda cotangent, _: [once(cotangent)])
batching.defvectorized(_once_p)
mlir.register_lowering(_once_p, lambda context, x: [x])
if not os.environ.get("JAXSIAC_PLAIN_XLA"):
    # JAX 0.10 drops barriers before it fuses.
    _fence = _over_one if jax.__version_info__ < (0, 11) else lax.optimization_barrier
    mlir.register_lowering(_once_p, mlir.lower_fun(_fence, multiple_results=False), platform="cpu")
