"""A kernel: a traced function of one point of a grid, with the views that it reads. Also its derivatives."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jaxtyping import Array

from ..support.sharding import varying_like
from ..support.trees import merge
from .views import Shape, View, assemble
from .xla import Concatenate, stored

# How a kernel runs. "best" is machine code on a CPU and on a GPU that has been checked, and "arrays" elsewhere.
Form = Literal["best", "arrays", "plain", "gpu", "emulated"]
Places = tuple[int, ...]

kernel_p = Primitive("kernel")
kernel_p.multiple_results = True


class Body:
    """A function from the blocks of one point to blocks, traced once. It closes over nothing that JAX is tracing."""

    def __init__(self, name: str, function: Callable[..., Sequence[Array]], blocks: Sequence[Any]) -> None:
        closed = jax.make_jaxpr(function)(*blocks)
        self.name = name
        self.closed: Any = closed
        self.inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in blocks]
        self.outputs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in closed.out_avals]
        # What is derived from the body lives as long as it does.
        self.tangent = functools.cache(self._tangent)
        self.transpose = functools.cache(self._transpose)
        self.compiled: dict[Any, Any] = {}

    def __call__(self, *blocks: Array) -> list[Array]:
        """The results at one point."""
        return jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *blocks)

    @property
    def is_derived(self) -> bool:
        """Whether it is the derivative of another."""
        return self.name.endswith((":jvp", ":transposed"))

    def _tangent(self, varied: Places) -> tuple["Body", Places]:
        """From all inputs and the tangents of the `varied` ones, to the tangents of the outputs that it lists."""
        count = len(self.inputs)
        moving = self._outputs_reading(varied)

        def tangent(*blocks: Array) -> list[Array]:
            def outputs(*chosen: Array) -> list[Array]:
                results = self(*merge(blocks[:count], varied, chosen))
                return [results[i] for i in moving]

            return jax.jvp(outputs, [blocks[i] for i in varied], list(blocks[count:]))[1]

        return Body(f"{self.name}:jvp", tangent, [*self.inputs, *(self.inputs[i] for i in varied)]), moving

    def _transpose(self, linear: Places, given: Places) -> "Body":
        """From the other inputs and the cotangents of the `given` outputs, to the cotangents of the `linear` inputs."""
        known = tuple(i for i in range(len(self.inputs)) if i not in linear)

        def transpose(*blocks: Array) -> Sequence[Array]:
            fixed = merge(self.inputs, known, blocks[: len(known)])

            def outputs(*chosen: Array) -> list[Array]:
                results = self(*merge(fixed, linear, chosen))
                return [results[i] for i in given]

            return jax.linear_transpose(outputs, *(self.inputs[i] for i in linear))(list(blocks[len(known) :]))

        blocks = [*(self.inputs[i] for i in known), *(self.outputs[i] for i in given)]
        return Body(f"{self.name}:transposed", transpose, blocks)

    def _outputs_reading(self, varied: Places) -> Places:
        """The floating-point outputs that have a derivative by these inputs."""
        jaxpr = self.closed.jaxpr
        reached = {id(jaxpr.invars[i]) for i in varied}
        for equation in jaxpr.eqns:
            if equation.primitive.name != "stop_gradient" and any(id(x) in reached for x in equation.invars):
                reached.update(id(x) for x in equation.outvars if jnp.issubdtype(x.aval.dtype, jnp.floating))
        return tuple(i for i, x in enumerate(jaxpr.outvars) if id(x) in reached)


@dataclasses.dataclass(frozen=True)
class Kernel:
    """`body` at each point of `grid`, for each member of a batch. It has one view for each input of the body.

    An operand has the shape (*batch, *block, *grid), and so has a result. A view leaves out the batch. Where an
    operand's batch axis or a view's grid axis has length 1, all members or points share the value.
    """

    body: Body
    views: tuple[View, ...]
    grid: Shape
    batch: Shape = ()
    form: Form = "best"
    # Whether it is called within another kernel, with which it is then compiled.
    is_inner: bool = False
    # The grid's first axes may count the lines of nodes within an element, which are never divided among devices.
    line_axes: int = 0

    def __repr__(self) -> str:
        return f"{self.body.name}{[*self.batch, *self.grid]}"

    def __call__(self, *operands: Array) -> list[Array]:
        """The results, as one operation that JAX can transform."""
        return kernel_p.bind(*varying_like(operands, operands), kernel=self)

    @property
    def results(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes and dtypes of the results."""
        return [jax.ShapeDtypeStruct((*self.batch, *x.shape, *self.grid), x.dtype) for x in self.body.outputs]

    def gathered(self, operands: Sequence[Array], concatenate: Concatenate = jnp.concatenate) -> list[Array]:
        """Each view as an array. A view of several operands takes the whole batch."""
        arrays = []
        for view in self.views:
            is_one_box = len(view.pieces) == 1 and view.pieces[0].size == view.shape
            sources = list(operands)
            for source in () if is_one_box else {piece.source for piece in view.pieces}:
                sources[source] = jnp.broadcast_to(
                    sources[source], self.batch + sources[source].shape[len(self.batch) :]
                )

            def zeros(shape: Shape, view: View = view) -> Array:
                return jnp.zeros(self.batch + shape, view.dtype)

            arrays.append(assemble(view, sources, zeros, concatenate))
        return arrays

    def plain(self, *operands: Array) -> list[Array]:
        """The results by `jax.vmap`. This form defines what the others must compute."""
        outermost_first = [*((0, size) for size in self.batch), *((-1, size) for size in reversed(self.grid))]
        return [stored(x) for x in over_axes(self.body, outermost_first, *self.gathered(operands))]


def launch(kernel: Kernel, views: Sequence[View]) -> list[Array]:
    """The kernel's results, when it reads these views of arrays rather than its own."""
    arrays = list({id(piece.source): piece.source for view in views for piece in view.pieces}.values())
    numbers = {id(array): number for number, array in enumerate(arrays)}
    numbered = tuple(view.renumbered(lambda array: numbers[id(array)]) for view in views)
    return dataclasses.replace(kernel, views=numbered)(*arrays)


def over_axes(function: Callable[..., Any], axes: list[tuple[int, int]], *arrays: Array) -> Any:
    """`function` under one `vmap` for each (axis, size). An array of length 1 along an axis is shared."""
    if not axes:
        return function(*arrays)
    axis, size = axes[0]
    in_axes = [None if x.shape[axis] == 1 else axis for x in arrays]
    squeezed = [jnp.squeeze(x, axis) if x.shape[axis] == 1 else x for x in arrays]
    return jax.vmap(functools.partial(over_axes, function, axes[1:]), tuple(in_axes), axis, axis_size=size)(*squeezed)
