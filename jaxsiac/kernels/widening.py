"""A kernel as operations on whole arrays, for GPUs, for sharded meshes and for exported programs.

Each of the body's operations is widened by the axes of the grid, which stay last. `jax.vmap` gives the same
values, but moves those axes to and fro, and XLA then spends most of its time on transposes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .kernel import Body, Kernel, over_axes
from .moves import JaxprEqn
from .operations import ALONG_AN_AXIS, ENTRY_BY_ENTRY, REDUCTIONS
from .unrolling import CALLS
from .views import Shape
from .xla import Concatenate, stored

# Their parameters count axes from the first, so they hold for wider arrays too.
_ON_LEADING_AXES = {"squeeze", "rev", "split", "unstack", *ALONG_AN_AXIS, *REDUCTIONS}


def widened(kernel: Kernel, concatenate: Concatenate, *operands: Array) -> list[Array]:
    """The kernel's results. Arrays are joined by `concatenate`, whose best form depends on the device."""

    def member(*arrays: Array) -> list[Array]:
        return _results(kernel.body, arrays, kernel.grid, concatenate)

    return over_axes(member, [(0, size) for size in kernel.batch], *kernel.gathered(operands, concatenate))


def _results(body: Body, arrays: Sequence[Array], grid: Shape, concatenate: Concatenate) -> list[Array]:
    results = _Widener(len(grid), concatenate).run_closed(body.closed, arrays)
    return [stored(jnp.broadcast_to(x, block.shape + grid)) for x, block in zip(results, body.outputs, strict=True)]


class _Widener:
    """Every value has `rank` more axes than in the body. One that is the same at all points has length 1 along them."""

    def __init__(self, rank: int, concatenate: Concatenate) -> None:
        self.rank = rank
        self.concatenate = concatenate

    def constant(self, value: Any, dtype: Any = None) -> Array:
        """A value that all points share."""
        array = jnp.asarray(value, dtype)
        return array.reshape(array.shape + (1,) * self.rank)

    def run(self, jaxpr: Any, constants: Sequence[Array], arguments: Sequence[Array]) -> list[Array]:
        """The outputs of a jaxpr."""
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> Array:
            return self.constant(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, jax.tree.leaves(results), strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def run_closed(self, closed: Any, arguments: Sequence[Array]) -> list[Array]:
        constants = [self.constant(c) for c in getattr(closed, "consts", ())]
        return self.run(getattr(closed, "jaxpr", closed), constants, arguments)

    def _equation(self, equation: JaxprEqn, xs: list[Array]) -> Any:
        name = equation.primitive.name
        params = equation.params
        bind: Callable[..., Any] = functools.partial(equation.primitive.bind, **params)
        if name in CALLS:
            return self.run_closed(params[CALLS[name]], xs)
        if name == "cond":
            branches = [self.run_closed(branch, xs[1:]) for branch in params["branches"]]
            return [lax.select_n(*self._alike([xs[0], *choices])) for choices in zip(*branches, strict=True)]
        if name in ENTRY_BY_ENTRY:
            return bind(*self._alike(xs))
        grid = np.broadcast_shapes((1,) * self.rank, *(x.shape[x.ndim - self.rank :] for x in xs))
        if name == "kernel":
            return self._inner(params["kernel"], xs, grid)
        if name == "pad" and xs[1].size == 1:
            return lax.pad(xs[0], xs[1].reshape(()), [*params["padding_config"], *[(0, 0, 0)] * self.rank])
        xs = [self._on(grid, x) for x in xs]
        if name in _ON_LEADING_AXES:
            return bind(*xs)
        last = range(equation.invars[0].aval.ndim, xs[0].ndim) if xs else ()
        shape = equation.outvars[0].aval.shape
        match name:
            case "concatenate":
                return self.concatenate(xs, params["dimension"])
            case "stack":
                return self.concatenate([jnp.expand_dims(x, params["axis"]) for x in xs], params["axis"])
            case "slice":
                strides = params["strides"] and [*params["strides"], *[1] * self.rank]
                return lax.slice(
                    xs[0], [*params["start_indices"], *[0] * self.rank], [*params["limit_indices"], *grid], strides
                )
            case "reshape" if params["dimensions"] is None:
                return xs[0].reshape(shape + grid)
            case "transpose":
                return xs[0].transpose(*params["permutation"], *last)
            case "broadcast_in_dim":
                axes = [*params["broadcast_dimensions"], *range(len(shape), len(shape) + self.rank)]
                return lax.broadcast_in_dim(xs[0], shape + grid, axes)
        return over_axes(bind, [(-1, size) for size in reversed(grid)], *xs)

    def _inner(self, kernel: Kernel, operands: list[Array], grid: Shape) -> list[Array]:
        """An inner kernel's grid goes before ours. What all our points share stays small."""
        arrays = []
        for view in kernel.views:
            sources = [operands[piece.source] for piece in view.pieces]
            own = np.broadcast_shapes((1,) * self.rank, *(x.shape[x.ndim - self.rank :] for x in sources))
            arrays.append(view.widened(own).renumbered(lambda i, own=own: self._on(own, operands[i])).array())
        return _results(kernel.body, arrays, kernel.grid + grid, self.concatenate)

    def _on(self, grid: Shape, x: Array) -> Array:
        return jnp.broadcast_to(x, x.shape[: x.ndim - self.rank] + grid)

    def _alike(self, xs: list[Array]) -> list[Array]:
        shape = np.broadcast_shapes(*(x.shape for x in xs))
        return [lax.broadcast_in_dim(x, shape, range(len(shape) - x.ndim, len(shape))) for x in xs]
