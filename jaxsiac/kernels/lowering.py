"""A kernel over a mesh in XLA's program: as a call to the code of a back end, or else as XLA's own operations."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.interpreters import mlir
from jaxtyping import Array

from .forms import BackEnd, back_end_for, say_once
from .gpu import LAUNCHERS
from .gpu.teams import team_kernel
from .kernel import Kernel, kernel_p
from .native import lower_natively
from .program import Unsupported
from .spreading import device_mesh, in_shares, is_on_one_device
from .views import whole
from .widening import widened
from .xla import sum_of_padded


def _lower(context: mlir.LoweringRuleContext, *operands: Any, kernel: Kernel) -> Any:
    def by_xla(function: Any, *first: Any) -> Any:
        return mlir.lower_fun(functools.partial(function, *first), multiple_results=True)(context, *operands)

    if kernel.form == "plain" or kernel.is_inner:
        return by_xla(kernel.plain)
    back_end = back_end_for(context, kernel.form) if any(x.size for x in kernel.results) else None
    try:
        if back_end and is_on_one_device(context):
            return (
                lower_natively(context, operands, kernel) if back_end == "cpu" else by_xla(_by_teams, kernel, back_end)
            )
        if back_end and (mesh := device_mesh(context)) is not None:
            return by_xla(_on_all_devices, kernel, mesh)
    except Unsupported as error:
        say_once(f"one cannot be compiled: {error}")
    is_for_cpu = set(context.module_context.platforms) == {"cpu"} and kernel.form != "arrays"
    return by_xla(widened, kernel, jnp.concatenate if is_for_cpu else sum_of_padded)


def _by_teams(kernel: Kernel, back_end: BackEnd, *operands: Array) -> list[Array]:
    key = ("teams", kernel.views, kernel.grid, kernel.batch, *(x.shape for x in operands))
    if key not in kernel.body.compiled:
        kernel.body.compiled[key] = team_kernel(kernel, operands)
    code, blocks, used = kernel.body.compiled[key]
    return LAUNCHERS[back_end](code, blocks, kernel.results, [operands[i] for i in used])


def _on_all_devices(kernel: Kernel, mesh: Any, *operands: Array) -> list[Array]:
    """Each device takes some members, if there are enough; and else a slab of the grid."""
    if kernel.batch and kernel.batch[0] >= mesh.size:

        def members(length: int, *parts: Array) -> Sequence[Array]:
            return dataclasses.replace(kernel, batch=(length, *kernel.batch[1:]))(*parts)

        return in_shares(members, mesh, 0, kernel.batch[0], operands)

    # The compiler tells nobody how it lays out an array. Where this guess is wrong, it lays the whole loop out anew.
    axes = range(kernel.line_axes, len(kernel.grid))
    axis = next((axis for axis in axes if kernel.grid[axis] >= mesh.size), axes[-1])

    def slab(length: int, *parts: Array) -> Sequence[Array]:
        views = tuple(whole(i, x.shape[len(kernel.batch) :], x.dtype) for i, x in enumerate(parts))
        grid = (*kernel.grid[:axis], length, *kernel.grid[axis + 1 :])
        return dataclasses.replace(kernel, views=views, grid=grid)(*parts)

    # XLA joins sharded arrays by moving all of both, but pads one by moving a halo.
    arrays = kernel.gathered(operands, sum_of_padded)
    return in_shares(slab, mesh, axis - len(kernel.grid), kernel.grid[axis], arrays)


def register_lowering() -> None:
    """Tell JAX how to lower a kernel."""
    mlir.register_lowering(kernel_p, _lower, cacheable=False)
