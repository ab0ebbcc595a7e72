"""Running a finite-volume flux along lines of subcells: on all of them, or only where it is needed."""

import math
from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..annotations import Lines, Nodal, PerElement
from ..compiler.graph import without_repeats
from ..jax_helpers.arrays import cut
from ..jax_helpers.fusion import once
from .lattice import Fluxes, Lattice

# A chunk has about this many cells, so that its work stays within a CPU core's cache.
_CHUNK_CELLS = 512
# Fewer chunks than this save less than it costs to gather them.
_FEWEST_CHUNKS = 3

# From a tuple of arrays of cells to the fluxes on all faces of those that are not within the halo of an end.
LineFlux = Callable[[PyTree], Lines]


def along_lines(
    lattice: Lattice, flux: LineFlux, cells: PyTree, channels: int, needed: PerElement, axis: int
) -> Fluxes:
    """The fluxes along `axis`, with this many channels, from a tuple of arrays with ghost elements.

    They are right on the faces between elements that are `needed`, and within an element between
    two such. Elsewhere they are finite, and may mean nothing.
    """
    if jax.device_count() > 1 or jax.default_backend() != "cpu" or cells[0][0].size < _FEWEST_CHUNKS * _CHUNK_CELLS:
        return _everywhere(lattice, flux, cells, axis)
    return _where_needed(lattice, flux, cells, channels, needed, axis)


def _everywhere(lattice: Lattice, flux: LineFlux, cells: PyTree, axis: int) -> Fluxes:
    own = (axis - lattice.dim, 1 + axis)
    moved = jax.tree.map(lambda x: jnp.moveaxis(x, own, (-2, -1)), cells)
    result = once(flux(jax.tree.map(lambda x: once(x.reshape(*x.shape[:-2], -1)), moved)))
    low = result[..., :-1].reshape(*result.shape[:-1], -1, lattice.count)
    between = lax.slice_in_dim(result, 0, None, lattice.count, -1)[..., None]
    return Fluxes(*(jnp.moveaxis(x, (-2, -1), own) for x in (low, between)))


def _where_needed(
    lattice: Lattice, flux: LineFlux, cells: PyTree, channels: int, needed: PerElement, axis: int
) -> Fluxes:
    """Strings the elements near needed faces into one line, of which only the chunks in use are computed.

    Each run of elements brings its own halo, so what joins two runs is never read.
    """
    dim, count, halo = lattice.dim, lattice.count, lattice.halo
    faces = jnp.moveaxis(needed.reshape(needed.shape[-dim:]) > 0, axis, -1)
    widened = jnp.pad(faces, [(0, 0)] * (dim - 1) + [(2 * halo - 1, 2 * halo - 1)])
    length = faces.shape[-1] + 2 * halo - 1
    used = jnp.stack([widened[..., i : i + length] for i in range(2 * halo)]).any(0)
    slots = jnp.cumsum(used.ravel(), dtype=jnp.int32) - 1

    size = max(_CHUNK_CELLS // count**dim, 4 * halo, 64 // count)
    chunks = -(-used.size // size)
    elements = cells[0].shape[-dim:]
    numbers = np.moveaxis(np.arange(math.prod(elements), dtype=np.int32).reshape(elements), axis, -1).ravel()
    order = jnp.zeros(chunks * size + 2 * halo + 1, jnp.int32)
    order = order.at[jnp.where(used.ravel(), slots + halo, len(order) - 1)].set(numbers, mode="promise_in_bounds")
    chosen = order[np.arange(chunks)[:, None] * size + np.arange(size + 2 * halo)]

    def gathered(x: Nodal) -> Array:
        """(chunks, channels, subcells across, cells along)."""
        rows = once(jnp.moveaxis(x, 1 + axis, dim).reshape(-1, count, math.prod(elements)).transpose(2, 0, 1))
        lines = rows.at[chosen].get(mode="promise_in_bounds").transpose(0, 2, 1, 3)
        return once(lines).reshape(chunks, len(x), count ** (dim - 1), -1)

    @jax.checkpoint
    @without_repeats
    def work(lines: PyTree) -> Lines:
        return flux(lines)[..., :-1]

    def idle(lines: PyTree) -> Lines:
        return jnp.zeros_like(lines[0], shape=(channels, count ** (dim - 1), size * count))

    def step(_: None, chunk: tuple[Array, PyTree]) -> tuple[None, Lines]:
        start, lines = chunk
        # Under vmap a plain test would run both branches.
        wanted = eqxi.unvmap_any(start <= slots[-1])
        return None, lax.cond(wanted, work, idle, lines)

    results = lax.scan(step, None, (np.arange(chunks, dtype=np.int32) * size, jax.tree.map(gathered, cells)))[1]
    rows = once(results.reshape(chunks, -1, size, count).transpose(0, 2, 1, 3)).reshape(chunks * size, -1)
    found = jnp.maximum(jnp.moveaxis(slots.reshape(used.shape)[..., halo : halo + faces.shape[-1]], -1, axis), 0)
    blocks = rows.at[found].get(mode="promise_in_bounds").reshape(*found.shape, -1, *[count] * dim)
    low = once(jnp.moveaxis(jnp.moveaxis(blocks, range(dim), range(-dim, 0)), dim, 1 + axis))
    return Fluxes(cut(low, 0, -1, axis - dim), cut(low, 0, 1, 1 + axis))
