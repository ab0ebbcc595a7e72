"""Running under JAX's ways to spread work: explicit meshes, `shard_map`, and several hosts."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

T = TypeVar("T")


def varying_like(tree: T, other: PyTree) -> T:
    """Inside `shard_map`, `tree` typed as varying wherever any leaf of `other` does, as a loop's carry must be."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(other)))
    return jax.tree.map(
        lambda x: lax.pcast(x, tuple(missing), to="varying") if (missing := axes - _varying_axes(x)) else x, tree
    )


def _varying_axes(x: object) -> frozenset[str]:
    return jax.typeof(x).manual_axis_type.varying


def _explicit_mesh(x: Any) -> Any:
    """The mesh with explicit axes that `x`, or else the context, has; or None."""
    meshes = (jax.typeof(x).sharding.mesh, jax.sharding.get_abstract_mesh())
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_auto_axes(function: Callable[..., T], u: Any, *rest: Any) -> T:
    """`function(u, *rest)` under `jit`, with the compiler placing its values even if the mesh is explicit.

    Results that end in the shape of `u` are laid out like it, and the others are replicated.
    """
    if (mesh := _explicit_mesh(u)) is None:
        return function(u, *rest)
    spec = jax.typeof(u).sharding.spec
    rank = np.ndim(u)

    def place(x: Any) -> NamedSharding:
        like_u = x.shape[x.ndim - rank :] == np.shape(u)
        return NamedSharding(mesh, PartitionSpec(*[None] * (x.ndim - rank), *spec) if like_u else PartitionSpec())

    with jax.sharding.use_abstract_mesh(mesh):
        shapes = jax.eval_shape(jax.sharding.auto_axes(function, out_sharding=PartitionSpec()), u, *rest)
        return jax.sharding.auto_axes(function, out_sharding=jax.tree.map(place, shapes))(u, *rest)


def spans_hosts(x: object) -> bool:
    """Whether parts of `x` lie on other hosts, so that all must take the same decisions."""
    return isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer) and not x.is_fully_addressable


def on_host(x: Any) -> np.ndarray:
    """`x` as a NumPy array. If it spans hosts, all of them must call this together."""
    if not spans_hosts(x):
        return np.asarray(x)
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(x, tiled=True))


def agreed(values: T) -> T:
    """The first host's values. All hosts must call this together."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    return broadcast_one_to_all(values)
