"""`map_over`: a function of one face or element, run over all of them as one kernel."""

import contextlib
import contextvars
import os
import typing
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .forms import register_forms, say_once
from .kernel import Body, Form, Kernel, over_axes, stored
from .transforms import register_rules
from .unrolling import unknown_operation
from .views import Shape, View, view

register_rules()
register_forms()

# In reverse mode each point gives a term for each parameter, which takes too much memory for a large network.
_MOST_PARAMETERS = 256
_FORM: contextvars.ContextVar[str | None] = contextvars.ContextVar("form", default=None)
_IS_TRACING = contextvars.ContextVar("is_tracing", default=False)


def map_over(grid: Sequence[int], function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
    """`function` at every point of a grid, such as the elements of a mesh or the faces along one of its axes.

    It is `jax.vmap` over the last axes, run as one fused kernel. Within `function`, call `map_over` again for the
    work at each node or on each line: that stays a loop, so the code does not grow with the degree. A branch of
    `lax.cond` is skipped wherever no neighbouring point takes it.

    Args:
        grid: the number of points along each axis.
        function: plain JAX, from one block of each operand to a pytree of blocks. It may close over parameters.
        operands: pytrees of arrays or views, each of shape (*block, *grid). An axis of the grid may have length 1.

    Returns:
        The pytree of results, each of shape (*block, *grid).

    Raises:
        ValueError: if an operand's last axes do not fit the grid.
    """
    grid = tuple(grid)
    structure: Any
    leaves, structure = jax.tree.flatten(operands)
    views = [view(leaf) for leaf in leaves]
    result_structure: list[Any] = []

    def flat(*blocks: Array) -> list[Array]:
        results, tree = jax.tree.flatten(function(*structure.unflatten(blocks)))
        result_structure.append(tree)
        return [jnp.asarray(x) for x in results]

    name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
    blocks = [jax.ShapeDtypeStruct(_block_of(v, grid), v.dtype) for v in views]
    with jax.named_scope(name), _within_a_kernel() as is_inner:
        body = None if _is_split_by_type(views) else Body(name, flat, blocks)
        cause = body and _why_not_a_kernel(body)
        if body is None or cause:
            if cause and not is_inner:
                say_once(f"one cannot be compiled: {cause}")
            results = over_axes(flat, [(-1, size) for size in reversed(grid)], *(v.array() for v in views))
            return result_structure[-1].unflatten(map(stored, results))
    captured = [view(x.reshape(*x.shape, *[1] * len(grid))) for x in body.release_captured()]
    arrays = list({id(piece.source): piece.source for v in captured + views for piece in v.pieces}.values())
    numbers = {id(array): number for number, array in enumerate(arrays)}
    numbered = tuple(v.renumbered(lambda array: numbers[id(array)]) for v in captured + views)
    with jax.named_scope(name):
        results = Kernel(body, numbered, grid, form=_chosen_form(), is_inner=is_inner)(*arrays)
    return result_structure[-1].unflatten(results)


@contextlib.contextmanager
def in_form(form: Form) -> Iterator[None]:
    """Make the kernels that are traced within this block take one form. The default is that of JAXSIAC_KERNELS."""
    token = _FORM.set(form)
    try:
        yield
    finally:
        _FORM.reset(token)


def _chosen_form() -> Any:
    form = _FORM.get() or os.environ.get("JAXSIAC_KERNELS") or "best"
    if form not in typing.get_args(Form):
        raise ValueError(f"JAXSIAC_KERNELS is {form!r}. Choose from: {', '.join(typing.get_args(Form))}.")
    return form


def _block_of(operand: View, grid: Shape) -> Shape:
    rank = len(operand.shape) - len(grid)
    if rank < 0 or any(size not in (1, wanted) for size, wanted in zip(operand.shape[rank:], grid, strict=True)):
        raise ValueError(f"An operand has the shape {operand.shape}. Its last axes must be the grid's, {grid}, or 1.")
    return operand.shape[:rank]


@contextlib.contextmanager
def _within_a_kernel() -> Iterator[bool]:
    """It gives whether we were within one already."""
    token = _IS_TRACING.set(True)
    try:
        yield token.old_value is True
    finally:
        _IS_TRACING.reset(token)


def _is_split_by_type(views: list[View]) -> bool:
    """Whether types say how values lie on the devices, as in `shard_map`. Our rules do not follow those."""
    meshes = [jax.typeof(piece.source).sharding.mesh for v in views for piece in v.pieces]
    return any(mesh.explicit_axes or mesh.manual_axes for mesh in [jax.sharding.get_abstract_mesh(), *meshes])


def _why_not_a_kernel(body: Body) -> str | None:
    """Why JAX had better transform the function by itself."""
    if sum(x.size for x in body.captured) > _MOST_PARAMETERS:
        return f"it has more than {_MOST_PARAMETERS} parameters"
    name = unknown_operation(body.jaxpr)
    return name and f"it uses {name}"
