"""Convolutions as block stencils: one small matrix for each neighbouring element."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex, Float, Int

from ...mesh.basis import lagrange
from ...support.annotations import Matrix, Nodal, Vector
from ...support.arrays import along, cut, like, total
from ...support.primitives import contract
from . import kernel

# Beyond this many columns a matrix product compiles and runs faster than an unrolled sum.
_UNROLL_LIMIT = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Stencil:
    """(Ku)_e = Σ_s blocks[s] u_{e + offsets[s]}, acting on the nodes of the given mesh axes.

    The blocks are a NumPy array, or for a kernel with parameters a JAX array.
    """

    axes: tuple[int, ...]
    offsets: Int[np.ndarray, "blocks axes"]
    blocks: Float[np.ndarray, "blocks nodes nodes"]

    def __call__(self, u: Nodal, periodic: tuple[bool, ...]) -> Nodal:
        """Apply the stencil. Beyond a side that is not periodic the data are mirrored."""
        dim = len(periodic)
        counts = [u.shape[axis - dim] for axis in self.axes]
        folded = self._folded([n if periodic[a] else 2 * n for a, n in zip(self.axes, counts, strict=True)])
        reach = np.abs(folded.offsets).max(axis=0)
        for axis, width in zip(self.axes, reach, strict=True):
            u = _with_halo(u, axis, int(width), periodic)
        windows = []
        for starts in folded.offsets + reach:
            window = u
            for axis, start, n in zip(self.axes, starts.tolist(), counts, strict=True):
                window = cut(window, start, start + n, axis - dim)
            windows.append(window)
        pairs = zip(folded.blocks, windows, strict=True)
        if len(self.axes) == 1 and folded.blocks[:, 0].size <= _UNROLL_LIMIT:
            product = contract if isinstance(folded.blocks, np.ndarray) else _by_columns
            return functools.reduce(operator.add, (product(b, w, 1 + self.axes[0]) for b, w in pairs))
        return functools.reduce(operator.add, (self._product(b, w) for b, w in pairs))

    def symbol(self, phases: Float[np.ndarray, "waves axes"]) -> Complex[np.ndarray, "waves nodes nodes"]:
        """The matrix by which the stencil acts on a wave with these phase shifts between elements."""
        return np.einsum("ws,sij->wij", np.exp(1j * phases @ self.offsets.T), self.blocks)

    def _product(self, block: np.ndarray, window: Nodal) -> Nodal:
        own = [1 + axis for axis in self.axes]
        front = list(range(len(self.axes)))
        moved = jnp.moveaxis(window, own, front)
        flat = moved.reshape(len(block), -1)
        product = jnp.matmul(like(block, flat), flat, precision=lax.Precision.HIGHEST)
        return jnp.moveaxis(product.reshape(moved.shape), front, own)

    def _folded(self, periods: list[int]) -> "Stencil":
        """The stencil with offsets taken modulo the periods, for kernels wider than the mesh."""
        half = np.array(periods) // 2
        offsets = (self.offsets + half) % periods - half
        if isinstance(self.blocks, np.ndarray):
            return _merged(self.axes, offsets, self.blocks)
        return Stencil(self.axes, offsets, self.blocks)


def convolution(
    values: Callable[[np.ndarray], np.ndarray], breaks: Vector, degree: int, nodes: Vector, step: Vector
) -> Stencil:
    """∫ K(t) u_h(x + t·step) dt at every node, along the first axes. `step` is in element widths.

    It is exact if the kernel's `values` are a polynomial of `degree` between its `breaks`.
    """
    axes = tuple(range(len(step)))
    start = (np.array(list(itertools.product(nodes, repeat=len(axes)))).T + 1) / 2
    count = start.shape[1]
    reach = int(np.abs(breaks).max() * np.abs(step).max()) + 2
    t, weights = kernel.line_quadrature(
        np.tile(breaks, (count, 1)),
        start,
        np.tile(step[:, None], count),
        [np.arange(-reach, reach + 1.0)] * len(axes),
        degree=degree + len(axes) * (len(nodes) - 1),
    )
    position = start[..., None] + step[:, None, None] * t
    # A line that runs along a face belongs to its own element.
    element = np.where(step[:, None, None] == 0, 0, np.floor(position)).astype(int)
    entries = (weights * values(t))[..., None]
    for basis in lagrange(nodes, 2 * (position - element) - 1):
        entries = (entries[..., None] * basis[:, :, None]).reshape(*t.shape, -1)
    offsets, which = np.unique(element.reshape(len(axes), -1).T, axis=0, return_inverse=True)
    blocks = np.zeros((len(offsets), count, count))
    np.add.at(blocks, (which.reshape(t.shape), np.arange(count)[:, None]), entries)
    return _merged(axes, offsets, blocks)


def _by_columns(block: Matrix, x: Nodal, axis: int) -> Nodal:
    """`contract`, for a matrix that is traced."""
    return total(along(block[:, j], axis, x) * cut(x, j, j + 1, axis) for j in range(len(block)))


def _merged(axes: tuple[int, ...], offsets: np.ndarray, blocks: np.ndarray) -> Stencil:
    unique, which = np.unique(offsets, axis=0, return_inverse=True)
    summed = np.zeros((len(unique), *blocks.shape[1:]))
    np.add.at(summed, which.ravel(), blocks)
    used = np.abs(summed).max(axis=(1, 2)) > 1e-15
    return Stencil(axes, unique[used], summed[used])


def _with_halo(u: Nodal, axis: int, width: int, periodic: tuple[bool, ...]) -> Nodal:
    if width == 0:
        return u
    elements = axis - len(periodic)
    first = cut(u, 0, width, elements)
    last = cut(u, -width, None, elements)
    before, after = (last, first) if periodic[axis] else (jnp.flip(x, (1 + axis, elements)) for x in (first, last))
    return jnp.concatenate([before, u, after], elements)
