"""Which operations on whole arrays act on each point of a grid by itself, and how they read for one point.

The grid is the last `rank` axes of an array, and the axes before those hold a point's block.
"""

import dataclasses
from typing import Any, NamedTuple

from jax import lax

from ..support.annotations import Options
from .graph import Operation, Value
from .kernel import Kernel, launch
from .operations import ALONG_AN_AXIS, ENTRY_BY_ENTRY, REDUCTIONS
from .views import Shape, View, view, whole


class Local(NamedTuple):
    """An operation that is local: its grid, its parameters for one point, and the inputs that all points share."""

    grid: Shape
    params: Options
    shared: tuple[int, ...] = ()


def locality(operation: Operation, rank: int) -> Local | None:
    """None if the operation mixes points, or is unknown."""
    shapes = [x.shape for x in operation.outputs]
    if not shapes or len(shapes[0]) < rank or any(map(_is_foreign, operation.outputs)):
        return None
    grid = shapes[0][-rank:]
    found = _for_one_point(operation, rank)
    if found is None:
        return None
    changes, shared = found
    for number, x in enumerate(operation.inputs):
        fits = len(x.shape) >= rank and all(n in (1, size) for n, size in zip(x.shape[-rank:], grid, strict=True))
        if number not in shared and not fits:
            return None
    placings = dict.fromkeys(operation.params.keys() & {"sharding", "out_sharding"})
    return Local(grid, operation.params | changes | placings, shared)


def _is_foreign(x: Value) -> bool:
    return str(x.dtype) not in ("float32", "float64", "bool", "int32", "int64")


def _for_one_point(operation: Operation, rank: int) -> tuple[Options, tuple[int, ...]] | None:
    name = operation.name
    params = operation.params
    result = operation.outputs[0].shape
    first = operation.inputs[0].shape if operation.inputs else result
    # The number of the first axis of the grid, in the first input and in the result.
    before = len(first) - rank
    after = len(result) - rank
    keeps_grid = before >= 0 and first[before:] == result[after:]
    if name in ENTRY_BY_ENTRY:
        return {}, tuple(i for i, x in enumerate(operation.inputs) if not x.shape)
    if name in ALONG_AN_AXIS or name in ("split", "unstack", "stack"):
        return ({}, ()) if params["axis"] < (after if name == "stack" else before) else None
    if name in REDUCTIONS:
        return ({}, ()) if max(params["axes"], default=-1) < before else None
    match name:
        case "concatenate" if params["dimension"] < before:
            return {}, ()
        case "squeeze" if max(params["dimensions"]) < before:
            return {}, ()
        case "iota" if params["dimension"] < after:
            return {"shape": result[:after]}, ()
        case "slice" if keeps_grid:
            return {key: value and value[:before] for key, value in params.items()}, ()
        case "reshape" if keeps_grid and params["dimensions"] is None:
            return {"new_sizes": result[:after]}, ()
        case "transpose" if keeps_last_axes(params["permutation"], rank):
            return {"permutation": params["permutation"][:before]}, ()
        case "rev" if all(axis < before or first[axis] == 1 for axis in params["dimensions"]):
            return {"dimensions": tuple(axis for axis in params["dimensions"] if axis < before)}, ()
        case "pad" if not any(map(any, params["padding_config"][before:])):
            return {"padding_config": params["padding_config"][:before]}, (1,)
        case "broadcast_in_dim":
            axes = tuple(params["broadcast_dimensions"])
            kept = {"shape": result[:after], "broadcast_dimensions": tuple(axis for axis in axes if axis < after)}
            if axes == kept["broadcast_dimensions"]:
                return kept, (0,)
            return (kept, ()) if axes[-rank:] == tuple(range(after, len(result))) else None
        case "scatter" | "scatter-add":
            numbers = params["dimension_numbers"]
            indexed = (*numbers.scatter_dims_to_operand_dims, *numbers.inserted_window_dims)
            updates = operation.inputs[2].shape
            windows = numbers.update_window_dims
            is_last = windows[-rank:] == tuple(range(len(updates) - rank, len(updates)))
            if max(indexed, default=0) < before and is_last and updates[-rank:] == first[before:]:
                return {"dimension_numbers": numbers._replace(update_window_dims=windows[:-rank])}, (1,)
        case "launch" if len(params["kernel"].grid) == rank:
            return {"kernel": dataclasses.replace(params["kernel"], grid=(), is_inner=True)}, ()
    return None


def keeps_last_axes(order: Shape, rank: int) -> bool:
    """Whether a transposition leaves the grid where it is."""
    return len(order) >= rank and tuple(order[-rank:]) == tuple(range(len(order) - rank, len(order)))


def taken_apart(operation: Operation, rank: int) -> list[Operation]:
    """A reduction over the mesh as one in each block and one over the grid, and a kernel as its views and its work."""
    if operation.name == "kernel" and not operation.params["kernel"].batch:
        return _views_and_launch(operation)
    if operation.name not in REDUCTIONS:
        return [operation]
    (x,) = operation.inputs
    axes = operation.params["axes"]
    within = tuple(axis for axis in axes if axis < len(x.shape) - rank)
    if len(within) in (0, len(axes)):
        return [operation]
    partial = Value(tuple(size for axis, size in enumerate(x.shape) if axis not in within), x.dtype)
    rest = tuple(axis - len(within) for axis in axes if axis not in within)
    return [
        dataclasses.replace(operation, params=operation.params | {"axes": within}, outputs=[partial]),
        dataclasses.replace(operation, params=operation.params | {"axes": rest}, inputs=[partial]),
    ]


def _views_and_launch(operation: Operation) -> list[Operation]:
    kernel: Kernel = operation.params["kernel"]
    operations = []
    inputs = []
    for own in kernel.views:
        sources = list(dict.fromkeys(piece.source for piece in own.pieces))
        arrays = [operation.inputs[source] for source in sources]
        if len(sources) == 1 and own == whole(sources[0], arrays[0].shape, own.dtype):
            inputs.append(arrays[0])
            continue
        inputs.append(Value(own.shape, own.dtype))
        params = {"pieces": own.renumbered(sources.index)}
        operations.append(Operation("view", params, arrays, inputs[-1:], operation.scope, _view_as_array))
    return [*operations, Operation("launch", {"kernel": kernel}, inputs, operation.outputs, operation.scope, _launch)]


def _view_as_array(*arrays: Any, pieces: View) -> Any:
    return pieces.renumbered(lambda number: lax.convert_element_type(arrays[number], pieces.dtype)).array()


def _launch(*operands: Any, kernel: Kernel) -> Any:
    return launch(kernel, list(map(view, operands)))
