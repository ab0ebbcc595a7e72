"""Hints that make XLA's CPU code faster. None changes a result, and all are dropped where unknown.

Set JAXSIAC_PLAIN_XLA=1 to run without them.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTree

from ..annotations import Options, Traceable
from ..jax_helpers.functions import equations_of
from ..jax_helpers.fusion import hints_wanted
from .rewrites import SMALL_REDUCTION

# Library kernels for reductions pull the surrounding arithmetic out of XLA's own, faster, fusions.
_CPU_OPTIONS: Options = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_prefer_vector_width": 512}

# The time to compile one kernel grows much faster than its number of operations.
_LONGEST_KERNEL = 2500
_PLAIN_PRIMITIVES = frozenset(
    """abs add add_any and broadcast_in_dim ceil clamp closed_call concatenate cond contract
    convert_element_type copy cos custom_jvp_call custom_root div dynamic_slice dynamic_update_slice eq
    exp exp2 ge gt integer_pow iota is_finite jit le log lt max min mul ne neg not once or pad pow
    reduce_and reduce_max reduce_min reduce_or reduce_sum rem remat2 reshape rev rolled rsqrt scan select_n
    shift_left shift_right_arithmetic sign sin slice split sqrt square squeeze stack stop_gradient
    sub tanh transpose unstack unvmap_any while""".split()  # noqa: SIM905
)


@jax.jit
def _probe() -> jax.Array:
    return jnp.zeros((), jnp.int32)


def is_staged() -> bool:
    """Whether we are inside a caller's `jit`, `scan` or the like."""
    return isinstance(_probe(), jax.core.Tracer)


@functools.cache
def _options() -> Options:
    try:
        jax.jit(lambda: 0).lower().compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


def fast_jit(function: Traceable, **settings: Any) -> Any:
    """`jax.jit` with the CPU options. JAX allows them only outside every other transformation."""
    return jax.jit(
        function, compiler_options=_options() if hints_wanted() and jax.default_backend() == "cpu" else {}, **settings
    )


def _is_plain(equation: Any) -> bool:
    name = equation.primitive.name
    # These may go to a library, which a single kernel cannot call.
    large = name.startswith("reduce") and equation.invars[0].aval.size > SMALL_REDUCTION
    return name in _PLAIN_PRIMITIVES and not large


def as_one_kernel(function: Traceable, closed: ClosedJaxpr, size: int) -> Traceable:
    """`function`, which runs `closed`, compiled as a single CPU kernel if its states of `size` entries are small.

    JAX 0.10 launches each operation of a loop on its own, which doubles the cost on small meshes.
    Later versions merge them unasked.
    """
    if jax.__version_info__[:2] != (0, 10) or size > SMALL_REDUCTION:
        return function
    equations = list(equations_of(closed.jaxpr))
    if len(equations) > _LONGEST_KERNEL or not all(map(_is_plain, equations)):
        return function
    from jax.experimental.xla_metadata import set_xla_metadata

    # XLA aborts if a kernel has an argument that it does not use. So every one is also returned, and
    # passes a barrier first, lest XLA copy a constant into the kernel and orphan its argument.
    keeping = jax.jit(lambda *args: lax.optimization_barrier((function(*args), args)))

    def merged(*args: PyTree) -> PyTree:
        results = set_xla_metadata(
            keeping(*lax.optimization_barrier(args)), xla_cpu_small_call="true", inlineable="false"
        )
        return lax.optimization_barrier(results)[0]

    return merged
