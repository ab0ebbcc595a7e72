"""A kernel as a call from XLA to machine code for this CPU."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir
from jaxtyping import Array

from . import machine
from .codegen import write_body
from .kernel import Kernel
from .program import Unsupported
from .tiling import Layout, Stored, plan, with_gaps
from .unrolling import filled_entries, unroll
from .views import Shape, View


class _Compiled(NamedTuple):
    """A body as machine code, which serves a grid of any size."""

    handler: str
    dtype: np.dtype[Any]
    # The slot of each (input, entry) that it reads.
    read: dict[tuple[int, int], int]
    layout: Layout
    scratch_bytes: int
    work: int


def lower_natively(context: mlir.LoweringRuleContext, operands: Sequence[Any], kernel: Kernel) -> list[Any]:
    """The kernel's results in XLA's program.

    Large results have gaps between their planes, and XLA gets slices of them. The next kernel looks behind
    such a slice, so it is copied only if XLA itself reads it.
    """
    types: Any = context.avals_in
    shared = tuple(_is_shared(kernel, view, [x.shape for x in types]) for view in kernel.views)
    key = (shared, *(filled_entries(view, len(kernel.grid)) for view in kernel.views))
    if key not in kernel.body.compiled:
        kernel.body.compiled[key] = _compile(kernel, shared)
    code: _Compiled = kernel.body.compiled[key]
    # XLA need not compute an operand that is not read.
    used = sorted({piece.source for i, _ in code.read for piece in kernel.views[i].pieces})
    found = {i: _behind_a_slice(operands[i], types[i].shape) for i in used}
    given = {i: stored for i, (_, stored) in found.items()}
    results = [with_gaps(x.shape, len(kernel.grid), code.dtype.itemsize) for x in kernel.results]
    table = plan(kernel, given, results, code.read, shared, code.layout, code.scratch_bytes, code.work)

    def call(*arrays: Array) -> list[Array]:
        function = jax.ffi.ffi_call(code.handler, [jax.ShapeDtypeStruct(_in_memory(x), code.dtype) for x in results])
        values = function(table, *(x.astype(code.dtype) for x in arrays))
        return [x.astype(wanted.dtype) for x, wanted in zip(values, kernel.results, strict=True)]

    in_memory = context.replace(
        avals_in=[jax.core.ShapedArray(_in_memory(given[i]), types[i].dtype) for i in used],
        avals_out=[jax.core.ShapedArray(_in_memory(x), y.dtype) for x, y in zip(results, kernel.results, strict=True)],
    )
    values = mlir.lower_fun(call, multiple_results=True)(in_memory, *(value for value, _ in found.values()))
    return list(map(_without_gaps, values, results))


def _is_shared(kernel: Kernel, view: View, shapes: Sequence[Shape]) -> bool:
    """Whether all points and members read the same block."""
    batches = [shapes[piece.source][: len(kernel.batch)] for piece in view.pieces]
    return all(math.prod(shape) == 1 for shape in [view.shape[len(view.shape) - len(kernel.grid) :], *batches])


def _compile(kernel: Kernel, shared: Sequence[bool]) -> _Compiled:
    program, outputs = unroll(kernel.body, kernel.views, len(kernel.grid))
    results = [number for nodes in outputs for number in nodes.ravel().tolist()]
    inputs = [number for number in sorted(program.live(results)[0]) if program.nodes[number].operation == "input"]
    dtypes = {program.nodes[number].dtype for number in inputs + results}
    if any(dtype.kind in "iu" for dtype in dtypes):
        raise Unsupported("it takes or gives integers, such as the indices of a table")
    dtype = np.result_type(np.float32, *dtypes)
    layout = Layout(len(inputs) + len(results), dtype.itemsize, machine.vector_bytes() // dtype.itemsize)
    slots = {number: slot for slot, number in enumerate(inputs)}
    stores = [(number, slot) for slot, number in enumerate(results, len(inputs))]
    numbers = {number for number in inputs if shared[program.nodes[number].data[0]]}
    assembly = write_body(program, slots, numbers, stores, dtype, layout.lanes)
    read = {program.nodes[number].data: slot for number, slot in slots.items()}
    return _Compiled(machine.handler_of(assembly.text), dtype, read, layout, assembly.scratch_bytes, assembly.work)


def _in_memory(array: Stored) -> Shape:
    return array.planes if array.gap else array.shape


def _without_gaps(value: Any, array: Stored) -> Any:
    if not array.gap:
        return value
    count, length = array.planes
    planes = stablehlo.slice(value, [0, 0], [count, length - array.gap], [1, 1])
    return stablehlo.reshape(ir.RankedTensorType.get(array.shape, value.type.element_type), planes)


def _behind_a_slice(value: Any, shape: Shape) -> tuple[Any, Stored]:
    """The array with gaps that `_without_gaps` has made this value of; or else the value itself."""
    reshape = _made_by("stablehlo.reshape", value)
    cut = reshape and _made_by("stablehlo.slice", reshape.operands[0])
    if cut and [list(cut.attributes[name]) for name in ("start_indices", "strides")] == [[0, 0], [1, 1]]:
        source = cut.operands[0]
        length = cut.results[0].type.shape[1]
        for grid_rank in range(len(shape) + 1):
            stored = Stored(shape, grid_rank, source.type.shape[1] - length)
            if stored.gap and stored.planes == tuple(source.type.shape):
                return source, stored
    return value, Stored(shape)


def _made_by(name: str, value: Any) -> Any:
    owner = getattr(value.owner, "operation", None)
    return owner if owner is not None and owner.name == name else None
