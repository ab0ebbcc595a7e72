"""Work within elements that is skipped where it is not needed, as on dry land."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...kernels import select_work
from ...support.annotations import PerElement
from ...support.trees import assign
from .lattice import Lattice

# From a lattice and arrays in its layout to more of those. It must not look beyond an element.
Local = Callable[..., PyTree]


def where_needed(
    lattice: Lattice, needed: PerElement, function: Local, *operands: PyTree, otherwise: Local | None = None
) -> PyTree:
    """`function(lattice, *operands)` in the elements or on the faces that are `needed`; elsewhere `otherwise`, or 0."""
    grid = needed.shape[-lattice.dim :]
    is_stretched = not lattice.mesh.uniform and grid == lattice.mesh.elements
    widths = [lattice.width(axis, needed) for axis in lattice.axes] if is_stretched else None

    def on_block(chosen: Local) -> Local:
        return lambda widths, *blocks: chosen(_of_one_element(lattice, widths), *blocks)

    def zeros(*blocks: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(on_block(function), *blocks))

    return select_work(grid, needed, on_block(function), on_block(otherwise) if otherwise else zeros, widths, *operands)


def _of_one_element(lattice: Lattice, widths: list[Array] | None) -> Lattice:
    """The lattice for arrays that have no axes of elements."""
    if widths is None:
        return lattice
    local: Any = copy.copy(lattice)
    local.gauss = copy.copy(lattice.gauss)
    for grid in (local, local.gauss):
        assign(grid, width=lambda axis, _: widths[axis])
    return local
