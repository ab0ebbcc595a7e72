"""The habits of XLA's compilers, and the hints that get round them. None changes a result."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..support.annotations import Options, Traceable
from ..support.devices import is_on_cpu

Concatenate = Callable[[Sequence[Array], int], Array]

# Library kernels for reductions pull the surrounding arithmetic out of XLA's own, faster, fusions.
_CPU_OPTIONS: Options = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_prefer_vector_width": 512}


@jax.jit
def _probe() -> Array:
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
    return jax.jit(function, compiler_options=_options() if is_on_cpu() else {}, **settings)


def sum_of_padded(arrays: Sequence[Array], axis: int) -> Array:
    """`jnp.concatenate` in a form that XLA's GPU compiler fuses into its readers. It would store a concatenation."""
    axis %= arrays[0].ndim
    length = sum(x.shape[axis] for x in arrays)
    padded = []
    before = 0
    for x in arrays:
        widths = [(0, 0, 0)] * x.ndim
        widths[axis] = (before, length - before - x.shape[axis], 0)
        padded.append(lax.pad(x, jnp.zeros((), x.dtype), widths))
        before += x.shape[axis]
    return functools.reduce(operator.or_ if arrays[0].dtype == bool else operator.add, padded)


def stored(x: Array) -> Array:
    """A kernel's result, which XLA must not compute again in each of its readers."""
    return _stored_p.bind(x) if jnp.issubdtype(x.dtype, jnp.floating) else x


def _fenced(x: Array) -> Array:
    """JAX 0.10 drops barriers before it fuses, but never copies a division. Only LLVM can tell that this is by 1."""
    if jax.__version_info__ >= (0, 11):
        return lax.optimization_barrier(x)
    bits = lax.bitcast_convert_type(x, f"int{jnp.finfo(x.dtype).bits}")
    return x / ((bits | 1) & 1).astype(x.dtype)


def _as_written(x: Array) -> Array:
    """XLA's GPU compiler would give arrays with axes of length 1 other layouts, and transpose between them."""
    return with_layout_constraint(x, Layout(tuple(range(x.ndim)))) if x.ndim > 1 else x


def _lower_for_cuda(context: mlir.LoweringRuleContext, x: Any) -> Any:
    # `jax.export` refuses layouts, whose form may change between its versions.
    if context.module_context.lowering_parameters.for_export:
        return [x]
    return mlir.lower_fun(_as_written, multiple_results=False)(context, x)


_stored_p = Primitive("stored")
_stored_p.def_impl(lambda x: x)
_stored_p.def_abstract_eval(lambda x: x)
ad.deflinear2(_stored_p, lambda cotangent, _: [stored(cotangent)])
batching.defvectorized(_stored_p)
mlir.register_lowering(_stored_p, lambda context, x: [x])
mlir.register_lowering(_stored_p, mlir.lower_fun(_fenced, multiple_results=False), platform="cpu")
mlir.register_lowering(_stored_p, _lower_for_cuda, platform="cuda")
