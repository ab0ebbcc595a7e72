"""Kernels in a program for several devices.

XLA can divide only its own operations among devices. So each device runs a kernel on its share of the members or of
the grid, under `shard_map`. XLA moves whatever a share needs from another device, such as a halo.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec
from jaxtyping import Array


def is_on_one_device(context: mlir.LoweringRuleContext) -> bool:
    """Whether the operation that is being lowered has a device to itself, as it has under `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes:
        return math.prod(size for axis, size in mesh.shape.items() if axis not in mesh.manual_axes) == 1
    return getattr(context.module_context.axis_context, "num_devices", 0) == 1


def device_mesh(context: mlir.LoweringRuleContext) -> Any:
    """The devices among which XLA divides the operation; or None if a caller has divided it among some already."""
    count = getattr(context.module_context.axis_context, "num_devices", None)
    meshes = [jax.sharding.get_abstract_mesh(), *(x.sharding.mesh for x in context.avals_in)]  # type: ignore[attr-defined]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if count is None or (mesh is not None and not mesh.are_all_axes_auto):
        return None
    return AbstractMesh((count,), ("devices",), (AxisType.Auto,)) if mesh is None else mesh


def in_shares(
    function: Callable[..., Sequence[Array]], mesh: Any, axis: int, size: int, arrays: Sequence[Array]
) -> list[Array]:
    """The results of `function(length, *parts)` on all devices, joined along an axis that has this `size`.

    Each device gets a part of that `length`. All get the whole of an array that has length 1 along the axis.
    """
    length = -(-size // mesh.size)

    def spec(x: Any) -> PartitionSpec:
        return PartitionSpec(*[None] * (axis % x.ndim), mesh.axis_names) if x.shape[axis] > 1 else PartitionSpec()

    def padded(x: Array) -> Array:
        widths = [(0, 0)] * x.ndim
        widths[axis] = (0, length * mesh.size - size)
        return jnp.pad(x, widths) if x.shape[axis] > 1 else x

    def share(*parts: Array) -> list[Array]:
        return [jnp.moveaxis(x, axis, 0) for x in function(length, *parts)]

    joined = PartitionSpec(mesh.axis_names if size > 1 else None)
    run = jax.shard_map(share, mesh=mesh, in_specs=tuple(map(spec, arrays)), out_specs=joined, check_vma=False)
    return [jnp.moveaxis(lax.slice_in_dim(x, 0, size), 0, axis) for x in run(*map(padded, arrays))]
