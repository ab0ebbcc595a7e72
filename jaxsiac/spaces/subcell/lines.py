"""Running a finite-volume flux along lines of subcells, as one kernel that skips the elements that take DG."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...kernels import select_work
from ...support.annotations import Lines, Nodal, PerElement
from ...support.arrays import cut
from .lattice import Fluxes, Lattice

# From a tuple of lines of cells to the fluxes on the low faces of the cells that lie between the two halos.
LineFlux = Callable[[PyTree], Lines]


def along_lines(
    lattice: Lattice, flux: LineFlux, cells: PyTree, channels: int, needed: PerElement, axis: int
) -> Fluxes:
    """The fluxes along `axis`, with this many channels, from a tuple of arrays with ghost elements.

    They are right on the faces between elements that are `needed`, and within an element between
    two such. Elsewhere they are 0 or mean nothing.
    """

    def skipped(windows: PyTree) -> Lines:
        return jnp.zeros((channels, lattice.count), needed.dtype)

    lines = (lattice.count,) * (lattice.dim - 1) + lattice.faces(axis)
    windows = jax.tree.map(lambda x: jnp.moveaxis(_windows(lattice, x, axis), 1 + axis, 1), cells)
    low = jnp.moveaxis(select_work(lines, needed, flux, skipped, windows), 1, 1 + axis)
    return Fluxes(cut(low, 0, -1, axis - lattice.dim), cut(low, 0, 1, 1 + axis))


def _windows(lattice: Lattice, padded: Nodal, axis: int) -> Array:
    """For each face between elements, the subcells of the element after it, between those of its halo."""
    place = axis - lattice.dim
    # The last face has no element after it, so nothing reads the far end of its window.
    padded = jnp.concatenate([padded, cut(padded, -1, None, place)], place)
    faces = padded.shape[place] - 2 * lattice.halo
    elements = [cut(padded, first, first + faces, place) for first in range(2 * lattice.halo + 1)]
    # The element's last face is the next one's first, so the last cell is not needed.
    return cut(jnp.concatenate(elements, 1 + axis), 0, -1, 1 + axis)
