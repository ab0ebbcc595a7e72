"""Running a finite-volume flux along lines of subcells, as one kernel that skips the elements that take DG."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..annotations import Lines, PerElement
from ..kernels import View, join, map_over, view
from .lattice import Fluxes, Lattice

# From a tuple of arrays of cells to the fluxes on all faces of those that are not within the halo of an end.
LineFlux = Callable[[PyTree], Lines]


def along_lines(
    lattice: Lattice, flux: LineFlux, cells: PyTree, channels: int, needed: PerElement, axis: int
) -> Fluxes:
    """The fluxes along `axis`, with this many channels, from a tuple of arrays or views with ghost elements.

    They are right on the faces between elements that are `needed`, and within an element between
    two such. Elsewhere they are 0 or mean nothing.
    """

    def on_a_line(windows: PyTree) -> Lines:
        # The element's last face is the next one's first.
        return flux(windows)[:, :-1]

    def skipped(windows: PyTree) -> Lines:
        return jnp.zeros((channels, lattice.count), needed.dtype)

    def finite_volume_fluxes(is_needed: Lines, windows: PyTree) -> Lines:
        return lax.cond(is_needed.reshape(()) > 0, on_a_line, skipped, windows)

    lines = (lattice.count,) * (lattice.dim - 1) + lattice.faces(axis)
    windows = jax.tree.map(lambda x: _windows(lattice, view(x), axis).moved(1 + axis, 1), cells)
    low = view(map_over(lines, finite_volume_fluxes, needed, windows)).moved(1, 1 + axis)
    return Fluxes(low.cut(0, -1, axis - lattice.dim), low.cut(0, 1, 1 + axis))


def _windows(lattice: Lattice, padded: View, axis: int) -> View:
    """For each face between elements, the subcells of the element after it, between those of its halo."""
    place = axis - lattice.dim
    # The last face has no element after it, so nothing reads the far end of its window.
    padded = join([padded, padded.cut(-1, None, place)], place)
    faces = padded.shape[place] - 2 * lattice.halo
    return join([padded.cut(first, first + faces, place) for first in range(2 * lattice.halo + 1)], 1 + axis)
