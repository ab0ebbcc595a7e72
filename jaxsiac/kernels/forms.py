"""The forms in which a kernel runs, and the choice among them, which waits until the platform is known."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.interpreters import mlir
from jaxtyping import Array

from ..messages.printing import warn
from . import machine
from .codegen import write_body
from .kernel import Kernel, kernel_p
from .program import Unsupported
from .tiling import Layout, plan
from .unrolling import filled_entries, unroll
from .widening import widened


class _Compiled(NamedTuple):
    """A body as machine code, which serves a grid of any size."""

    handler: str
    dtype: np.dtype[Any]
    # The slot of each (input, entry) that it reads.
    read: dict[tuple[int, int], int]
    layout: Layout
    scratch_bytes: int
    work: int


def native(kernel: Kernel, *operands: Array) -> list[Array]:
    """The results from machine code for this CPU."""
    filled = tuple(filled_entries(view, len(kernel.grid)) for view in kernel.views)
    if filled not in kernel.body.compiled:
        kernel.body.compiled[filled] = _compile(kernel)
    code: _Compiled = kernel.body.compiled[filled]
    # XLA need not compute an operand that is not read.
    used = sorted({piece.source for i, _ in code.read for piece in kernel.views[i].pieces})
    table = plan(kernel, {i: operands[i].shape for i in used}, code.read, code.layout, code.scratch_bytes, code.work)
    call = jax.ffi.ffi_call(code.handler, [jax.ShapeDtypeStruct(x.shape, code.dtype) for x in kernel.results])
    results = call(table, *(operands[i].astype(code.dtype) for i in used))
    return [x.astype(wanted.dtype) for x, wanted in zip(results, kernel.results, strict=True)]


def _compile(kernel: Kernel) -> _Compiled:
    program, outputs = unroll(kernel.body, kernel.views, len(kernel.grid))
    results = [number for nodes in outputs for number in nodes.ravel().tolist()]
    inputs = [number for number in sorted(program.live(results)[0]) if program.nodes[number].operation == "input"]
    dtypes = {program.nodes[number].dtype for number in inputs + results}
    if any(dtype.kind == "i" for dtype in dtypes):
        raise Unsupported("it takes or gives integers")
    dtype = np.result_type(np.float32, *dtypes)
    layout = Layout(len(inputs) + len(results), dtype.itemsize, machine.vector_bytes() // dtype.itemsize)
    slots = {number: slot for slot, number in enumerate(inputs)}
    stores = [(number, slot) for slot, number in enumerate(results, len(inputs))]
    assembly = write_body(program, slots, stores, dtype, layout.lanes, layout.stride)
    read = {program.nodes[number].data: slot for number, slot in slots.items()}
    return _Compiled(machine.handler_of(assembly.text), dtype, read, layout, assembly.scratch_bytes, assembly.work)


@functools.cache
def say_once(cause: str) -> None:
    """Tell why a kernel is not machine code."""
    warn(f"Kernels run as plain JAX, which gives the same results more slowly, since {cause}.")


def _native_if_possible(kernel: Kernel, *operands: Array) -> Sequence[Array]:
    cause = machine.why_unavailable()
    if cause is None:
        try:
            return native(kernel, *operands)
        except Unsupported as error:
            cause = f"one cannot be compiled: {error}"
    say_once(cause)
    return widened(kernel, *operands)


def _lower(is_cpu: bool, context: mlir.LoweringRuleContext, *operands: Any, kernel: Kernel) -> Any:
    module = context.module_context
    # XLA splits only its own operations among devices, and an exported program cannot take our code along.
    is_whole = getattr(module.axis_context, "num_devices", 0) == 1
    can_call = is_cpu and is_whole and not module.lowering_parameters.for_export
    has_work = any(x.size for x in kernel.results)
    form: Callable[..., Sequence[Array]] = widened
    if kernel.form == "plain" or kernel.is_inner:
        form = Kernel.plain
    elif kernel.form == "best" and can_call and has_work:
        form = _native_if_possible
    return mlir.lower_fun(functools.partial(form, kernel), multiple_results=True)(context, *operands)


def register_forms() -> None:
    """Tell JAX how to lower a kernel."""
    mlir.register_lowering(kernel_p, functools.partial(_lower, False))
    mlir.register_lowering(kernel_p, functools.partial(_lower, True), platform="cpu")
