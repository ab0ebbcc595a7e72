"""`map_over`: a function of one face or element, run over all of them as one kernel."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..support.sharding import varying_like
from .forms import chosen_form, say_once
from .fusion import with_loops
from .graph import Graph
from .kernel import Body, Kernel, launch, over_axes
from .unrolling import unknown_operation
from .views import Shape, view

# In reverse mode each point gives a term for each parameter, which takes too much memory for a large network.
_MOST_PARAMETERS = 256
_IS_TRACING = contextvars.ContextVar("is_tracing", default=False)


def map_over(grid: Sequence[int], function: Callable[..., PyTree], *operands: PyTree, line_axes: int = 0) -> PyTree:
    """`function` at every point of a grid, such as the elements of a mesh or the faces along one of its axes.

    It is `jax.vmap` over the last axes, run as one kernel. Code on whole arrays needs only `fused`. This is for
    work that treats the nodes of a line one by one, and for a `lax.cond`, whose branch is skipped wherever no
    neighbouring point takes it.

    Args:
        grid: the number of points along each axis.
        function: plain JAX, from one block of each operand to a pytree of blocks. It may close over parameters.
        operands: pytrees of arrays, each of shape (*block, *grid). An axis of the grid may have length 1.
        line_axes: how many of the grid's first axes count lines within an element, rather than elements.

    Returns:
        The pytree of results, each of shape (*block, *grid).

    Raises:
        ValueError: if an operand's last axes do not fit the grid.
    """
    grid = tuple(grid)
    leaves, structure = jax.tree.flatten(operands)
    arrays = list(map(jnp.asarray, leaves))
    blocks = [jax.ShapeDtypeStruct(_block_of(x, grid), x.dtype) for x in arrays]

    def flat(*blocks: Array) -> PyTree:
        return function(*jax.tree.unflatten(structure, blocks))

    with _within_a_kernel() as is_inner:
        closed, result = jax.make_jaxpr(flat, return_shape=True)(*blocks)
        if cause := _why_not_a_kernel(closed):
            if not is_inner:
                say_once(f"one cannot be compiled: {cause}")
            return over_axes(flat, [(-1, size) for size in reversed(grid)], *arrays)
    captured = [x for x in closed.consts if isinstance(x, jax.core.Tracer)]
    node_axes = 0 if is_inner else max(max(block.ndim for block in blocks) - 1, 0)
    inputs = [*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in captured), *blocks]
    body = Body("kernel", with_loops(Graph.of(closed, is_within_kernel=True), node_axes), inputs)
    shared = [x.reshape(*x.shape, *[1] * len(grid)) for x in captured]
    kernel = Kernel(body, (), grid, form=chosen_form(), is_inner=is_inner, line_axes=line_axes)
    return jax.tree.unflatten(jax.tree.structure(result), launch(kernel, list(map(view, shared + arrays))))


def select_work(
    grid: Sequence[int], flag: Array, if_set: Callable[..., PyTree], otherwise: Callable[..., PyTree], *operands: PyTree
) -> PyTree:
    """One function in the elements or faces whose flag is positive, and another in the rest.

    Args:
        grid: as for `map_over`.
        flag: an operand with one number for each element or face. Its first axes have length 1 if they count lines.
        if_set: a function of one block of each operand, as for `map_over`.
        otherwise: another, with results of the same shapes.
        operands: pytrees of arrays.
    """

    def typed(branch: Callable[..., PyTree]) -> Callable[..., PyTree]:
        # Under `shard_map`, one branch may close over a parameter that differs between the devices.
        return lambda *blocks: varying_like(branch(*blocks), (flag, operands))

    def either(own: Array, *blocks: PyTree) -> Any:
        return lax.cond(own.reshape(()) > 0, typed(if_set), typed(otherwise), *blocks)

    line_axes = next((axis for axis, size in enumerate(flag.shape[-len(grid) :]) if size > 1), 0)
    return map_over(grid, either, flag, *operands, line_axes=line_axes)


def _block_of(operand: Array, grid: Shape) -> Shape:
    rank = operand.ndim - len(grid)
    if rank < 0 or any(size not in (1, wanted) for size, wanted in zip(operand.shape[rank:], grid, strict=True)):
        raise ValueError(f"An operand has the shape {operand.shape}. Its last axes must be the grid's, {grid}, or 1.")
    return operand.shape[:rank]


@contextlib.contextmanager
def _within_a_kernel() -> Iterator[bool]:
    """Note that a kernel is being traced, and give whether one was already."""
    token = _IS_TRACING.set(True)
    try:
        yield token.old_value is True
    finally:
        _IS_TRACING.reset(token)


def _why_not_a_kernel(closed: Any) -> str | None:
    """Why JAX had better transform the function by itself."""
    if sum(x.size for x in closed.consts if isinstance(x, jax.core.Tracer)) > _MOST_PARAMETERS:
        return f"it has more than {_MOST_PARAMETERS} parameters"
    name = unknown_operation(closed.jaxpr)
    return name and f"it uses {name}"
