"""Work on one element within a kernel. A block has the shape (channels, *nodes)."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..annotations import Matrix
from ..jax_helpers.linear import contract
from ..kernels import map_over

Block: TypeAlias = Float[Array, "channels *nodes"]


def at_each_node(function: Callable[..., PyTree], *blocks: PyTree) -> PyTree:
    """A pointwise function of the blocks, as one loop. It gets and gives arrays of shape (channels, 1)."""
    nodes = jax.tree.leaves(blocks)[0].shape[1:]
    results = map_over(nodes, function, *jax.tree.map(lambda x: x[:, None], blocks))
    return jax.tree.map(lambda x: x[:, 0], results)


def along_axis(matrix: Matrix, block: Block, axis: int) -> Block:
    """The matrix times each line of nodes along `axis`, as one loop."""
    lines = jnp.moveaxis(block, 1 + axis, 0)
    return jnp.moveaxis(map_over(lines.shape[1:], functools.partial(contract, matrix, axis=0), lines), 0, 1 + axis)


def along_each_axis(matrix: Matrix, block: Block, skip: int | None = None) -> Block:
    """The matrix along every axis but `skip`, in turn."""
    for axis in range(block.ndim - 1):
        if axis != skip:
            block = along_axis(matrix, block, axis)
    return block
