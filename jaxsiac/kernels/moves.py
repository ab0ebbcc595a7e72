"""JAX's operations that only move entries, done with NumPy on arrays of node numbers."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import lax

from .program import Nodes, Unsupported

# One operation of a jaxpr. JAX's own annotations do not know that its values have shapes.
JaxprEqn: TypeAlias = Any


def _slice(x: Nodes, *, start_indices: Any, limit_indices: Any, strides: Any) -> Nodes:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _reshape(x: Nodes, *, new_sizes: Any, dimensions: Any, **_: Any) -> Nodes:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _broadcast(x: Nodes, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Nodes:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    ordered = x.transpose(np.argsort(broadcast_dimensions).astype(int))
    return np.broadcast_to(ordered.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _pad(x: Nodes, fill: Nodes, *, padding_config: Any) -> Nodes:
    """A negative width cuts entries off."""
    for axis, (low, high, gap) in enumerate(padding_config):
        rows = np.moveaxis(x, axis, 0)
        length = low + high + max(len(rows) * (gap + 1) - gap, 0)
        places = low + (gap + 1) * np.arange(len(rows))
        kept = (places >= 0) & (places < length)
        padded = np.full((length, *rows.shape[1:]), fill)
        padded[places[kept]] = rows[kept]
        x = np.moveaxis(padded, 0, axis)
    return x


MOVES: dict[str, Callable[..., Any]] = {
    "slice": _slice,
    "reshape": _reshape,
    "broadcast_in_dim": _broadcast,
    "pad": _pad,
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, tuple(dimensions)),
    "tile": lambda x, reps: np.tile(x, reps),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
}


class Indexed(NamedTuple):
    """Which arguments of an operation are its indices and its updates, and whether those are added."""

    indices: slice
    updates: int | None = None
    adds: bool = False


INDEXED = {
    "gather": Indexed(slice(1, 2)),
    "dynamic_slice": Indexed(slice(1, None)),
    "dynamic_update_slice": Indexed(slice(2, None), 1),
    "scatter": Indexed(slice(1, 2), 2),
    "scatter-add": Indexed(slice(1, 2), 2, adds=True),
}


def landing_places(equation: JaxprEqn, shape: tuple[int, ...], indices: Sequence[np.ndarray]) -> Nodes:
    """For each entry that one of `INDEXED` reads or writes, its place in the flattened array of this shape."""
    name = equation.primitive.name
    params = equation.params
    places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    if name.startswith("dynamic"):
        sizes = params.get("slice_sizes") or equation.invars[1].aval.shape if shape else ()
        starts = np.clip(np.array(indices, int), 0, np.subtract(shape, sizes))
        return places[tuple(slice(start, start + size) for start, size in zip(starts, sizes, strict=True))]
    numbers = params["dimension_numbers"]
    sizes = params.get("slice_sizes")
    if name != "gather":
        # A scatter writes where the gather with the same numbers reads.
        windows = iter(equation.invars[2].aval.shape[axis] for axis in numbers.update_window_dims)
        single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        sizes = tuple(1 if axis in single else next(windows) for axis in range(len(shape)))
        numbers = lax.GatherDimensionNumbers(*numbers)
    mode = "clip" if params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    with jax.ensure_compile_time_eval():
        found = np.asarray(lax.gather(places, indices[0], numbers, sizes, mode=mode, fill_value=-1))
    if (found < 0).any():
        raise Unsupported(f"it uses {name} at indices beyond the array")
    return found
